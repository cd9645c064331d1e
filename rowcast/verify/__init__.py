"""`rowcast verify`, `--repair` and `resync`: comparing the target with the source."""
