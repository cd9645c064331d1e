"""Outbox to an HTTP target: every row is delivered, in order within its channel."""
