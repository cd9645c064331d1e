"""`run`, `relay` and `apply`: a supervisor, and the processes that it keeps going."""
