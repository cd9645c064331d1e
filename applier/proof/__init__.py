"""Checking the copy with no source: the ledger against the tables. `rowcast/verify/` builds on it."""
