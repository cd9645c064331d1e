"""Turns flags, variables and a configuration file into each side's typed settings."""
