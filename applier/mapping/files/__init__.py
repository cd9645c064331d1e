"""Reads mapping files, and reports each mistake in them with its place."""
