"""The tables that mappings need: designs new ones, and checks those that exist."""
