"""Clones interlinked rows inside a Postgres database, through holding tables."""
