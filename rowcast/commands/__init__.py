"""The commands: their flags and help. The work is done elsewhere."""
