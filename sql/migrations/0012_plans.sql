-- What a plan needs to know of a job's past.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (12);

ALTER TABLE jobs ADD login text;
COMMENT ON COLUMN jobs.login IS 'The user name that the relay last read the source with. Empty if it gave none, and null if that is not known.';

ALTER TABLE mappings ADD alterations jsonb NOT NULL DEFAULT '{}';
COMMENT ON COLUMN mappings.alterations IS 'The tables and columns that were renamed for this version, and the former types of those that were converted.';

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
