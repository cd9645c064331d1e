"""Following many databases as one source."""
