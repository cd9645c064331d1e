"""Turns a document into the rows of its tables."""
