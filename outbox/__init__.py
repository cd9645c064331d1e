"""What the relay and the appliers share: the Postgres outbox, its nodes and its jobs."""
