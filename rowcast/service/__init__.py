"""`run`, `relay` and `apply`: a supervisor, and the node processes that it keeps running."""
