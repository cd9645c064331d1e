"""Feed to outbox: reads a `_changes` feed or a file, and stores the changes as they came."""
