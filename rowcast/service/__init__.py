"""`run`, `relay` and `apply`: a supervisor, and the nodes that it keeps running."""
