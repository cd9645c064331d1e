"""Generates mappings from sample documents or from existing tables."""
