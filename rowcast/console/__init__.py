"""`rowcast console`: a page, and the JSON that it asks for."""
