"""Descriptions of SQL tables and column types, alike for every engine."""
