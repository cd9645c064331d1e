"""Single requests to a source server, and what its answers mean."""
