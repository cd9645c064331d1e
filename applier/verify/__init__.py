"""Compares a target with its source, document by document."""
