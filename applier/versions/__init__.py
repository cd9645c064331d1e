"""The versions of a job's mappings: what they hold, which one to use, and how they differ."""
