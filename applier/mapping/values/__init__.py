"""Finds a value in a document, and converts it to the type of a column."""
