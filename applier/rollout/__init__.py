"""Brings a version of the mappings into use: checks it, changes the tables, and stores it."""
