"""The Postgres that Rowcast brings along, for users who name no database."""
