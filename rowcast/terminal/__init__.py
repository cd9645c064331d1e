"""What a person sees in a terminal: logs, progress, tables and psql."""
