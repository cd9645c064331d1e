"""Writes mappings, from sample documents or from tables."""
