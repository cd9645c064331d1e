"""General helpers that every package uses. None of them knows of the outbox."""
