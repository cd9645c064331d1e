"""`rowcast demo`."""
