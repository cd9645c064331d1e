"""`rowcast console`: a web dashboard and the JSON API behind it."""
