"""Following a server's `_changes` feed from a checkpoint."""
