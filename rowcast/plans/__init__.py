"""Works out what a command would do to a job, and puts that before the guard."""
