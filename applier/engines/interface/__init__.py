"""What an engine must supply."""
