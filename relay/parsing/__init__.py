"""Reads the JSON that sources send, and leaves each document's bytes as they came."""
