"""`rowcast demo`: a tour of the whole pipeline on sample documents."""
