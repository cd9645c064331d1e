"""`rowcast jobs`: renaming and removing a job, in the outbox and in the target."""
