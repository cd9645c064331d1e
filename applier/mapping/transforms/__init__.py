"""The transform language, as in `trim().lower()`. Add new transforms in `functions/`."""
