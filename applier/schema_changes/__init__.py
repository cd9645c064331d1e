"""Changes mappings and tables. Pushing and growing each plan steps, and one runner takes them."""
