"""`rowcast status`: the state of jobs and nodes, and what is wrong with them."""
