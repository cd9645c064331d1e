"""Outbox to target: claims changes, maps them to rows and writes those."""
