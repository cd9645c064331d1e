"""The small language of transforms, such as `trim().lower()`. They are in `functions/`."""
