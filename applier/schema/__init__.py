"""Descriptions of SQL tables and column types, shared by every engine."""
