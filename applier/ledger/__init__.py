"""What the target remembers of each document, in the same transactions as its rows."""
