"""Finds the values of a document that no column takes. These are its leftovers."""
