-- A job can be paused, and records when its source was last read.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (9);

ALTER TABLE jobs ADD read_at timestamptz, ADD caught_up_at timestamptz, ADD loaded_at timestamptz;
COMMENT ON COLUMN jobs.read_at IS 'When the source last answered the relay, if only with a heartbeat.';
COMMENT ON COLUMN jobs.caught_up_at IS 'When the relay last reached, or fell behind, the end of the feed.';
COMMENT ON COLUMN jobs.loaded_at IS 'When the relay first reached the end of the feed.';
COMMENT ON COLUMN jobs.halted_by IS 'What halted it: document, outbox, target, source, or pause for an operator.';
UPDATE jobs SET loaded_at = '-infinity' WHERE caught_up AND checkpoint IS NOT NULL;

CREATE FUNCTION pause(job text DEFAULT NULL) RETURNS bigint
LANGUAGE sql SET search_path FROM CURRENT AS $$
    WITH changed AS (
        UPDATE jobs AS j
        SET state = 'halted', halted_by = 'pause', reason = '`rowcast resume` lets it go on.'
        WHERE j.state = 'running' AND j.job = coalesce(pause.job, j.job)
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;
COMMENT ON FUNCTION pause IS 'Stops reading and applying until resume(). A batch that is being written is finished.';

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
