"""Turns flags, environment variables and a configuration file into each job's typed settings."""
