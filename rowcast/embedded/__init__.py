"""The Postgres that is bundled with Rowcast, for users who name no database."""
