"""Real processes under faults, a source that keeps changing, and a reader that checks as they go."""
