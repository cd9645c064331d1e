"""What an applier does besides applying. Each task is a file, and `background.py` lists them."""
