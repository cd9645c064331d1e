"""One claim of outbox rows: its size, and what happens when some of them fail."""
