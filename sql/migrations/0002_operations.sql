-- Views and functions with which an operator inspects and repairs the outbox.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
INSERT INTO migrations (version) VALUES (2);

CREATE VIEW backlog AS
SELECT job,
       coalesce(state, 'running') AS state,
       coalesce(waiting, 0) AS waiting,
       coalesce(claimed, 0) AS claimed,
       coalesce(delayed, 0) AS delayed,
       coalesce(failed, 0) AS failed,
       clock_timestamp() - oldest AS oldest_age
FROM jobs FULL JOIN (
    SELECT job,
           count(*) FILTER (WHERE failed_at IS NULL AND retry_at IS NULL AND locked_by IS NULL) AS waiting,
           count(*) FILTER (WHERE locked_by IS NOT NULL) AS claimed,
           count(*) FILTER (WHERE retry_at IS NOT NULL) AS delayed,
           count(*) FILTER (WHERE failed_at IS NOT NULL) AS failed,
           min(created_at) FILTER (WHERE failed_at IS NULL) AS oldest
    FROM outbox GROUP BY job
) AS counts USING (job);
COMMENT ON VIEW backlog IS 'How many rows each job has in each state.';
COMMENT ON COLUMN backlog.job IS 'The job.';
COMMENT ON COLUMN backlog.state IS 'running or halted.';
COMMENT ON COLUMN backlog.waiting IS 'Rows that an applier can claim.';
COMMENT ON COLUMN backlog.claimed IS 'Rows that an applier holds.';
COMMENT ON COLUMN backlog.delayed IS 'Rows that will be tried again later.';
COMMENT ON COLUMN backlog.failed IS 'Rows that need an operator or a newer revision.';
COMMENT ON COLUMN backlog.oldest_age IS 'The age of the oldest row that has not failed.';

CREATE VIEW claims AS
SELECT locked_by AS node, job, count(*) AS rows, now() - min(locked_at) AS held_for,
       EXISTS (SELECT FROM nodes WHERE id = locked_by AND expiry > now()) AS alive
FROM outbox WHERE locked_by IS NOT NULL GROUP BY locked_by, job;
COMMENT ON VIEW claims IS 'Who holds what, and for how long.';
COMMENT ON COLUMN claims.node IS 'The holder; see nodes.';
COMMENT ON COLUMN claims.job IS 'The job of the rows.';
COMMENT ON COLUMN claims.rows IS 'How many it holds.';
COMMENT ON COLUMN claims.held_for IS 'The age of its oldest claim.';
COMMENT ON COLUMN claims.alive IS 'Whether its heartbeat is current.';

CREATE VIEW stuck AS
SELECT sequence_id, job, doc_id, locked_by, now() - locked_at AS held_for,
       now() - created_at AS age, attempts, retry_at, error
FROM outbox
WHERE failed_at IS NULL
  AND (locked_at < now() - interval '1 minute'
       OR (lock_expiry < now() AND locked_by NOT IN (SELECT id FROM nodes WHERE expiry > now()))
       OR attempts >= 3
       OR (error IS NOT NULL AND created_at < now() - interval '1 minute'));
COMMENT ON VIEW stuck IS 'Rows held by a dead node, held or retried for over a minute, or tried three times.';
COMMENT ON COLUMN stuck.sequence_id IS 'The row of the outbox.';
COMMENT ON COLUMN stuck.job IS 'Its job.';
COMMENT ON COLUMN stuck.doc_id IS 'Its document.';
COMMENT ON COLUMN stuck.locked_by IS 'The node that holds it, if any.';
COMMENT ON COLUMN stuck.held_for IS 'For how long.';
COMMENT ON COLUMN stuck.age IS 'The time since it entered the outbox.';
COMMENT ON COLUMN stuck.attempts IS 'Tries that count towards failing.';
COMMENT ON COLUMN stuck.retry_at IS 'The next try, if it is delayed.';
COMMENT ON COLUMN stuck.error IS 'Why the last try did not succeed.';

CREATE VIEW failed AS
SELECT sequence_id, job, doc_id, error, body, rev, attempts, failed_at, name, data
FROM outbox WHERE failed_at IS NOT NULL;
COMMENT ON VIEW failed IS 'The dead-letter queue. UPDATE a body here, or mend the table, then call retry().';
COMMENT ON COLUMN failed.sequence_id IS 'The row of the outbox.';
COMMENT ON COLUMN failed.job IS 'Its job.';
COMMENT ON COLUMN failed.doc_id IS 'Its document.';
COMMENT ON COLUMN failed.error IS 'Why it failed.';
COMMENT ON COLUMN failed.body IS 'The document.';
COMMENT ON COLUMN failed.rev IS 'Its revision.';
COMMENT ON COLUMN failed.attempts IS 'How often it was tried.';
COMMENT ON COLUMN failed.failed_at IS 'When it failed.';
COMMENT ON COLUMN failed.name IS 'For an event, its name. doc_id is then its channel.';
COMMENT ON COLUMN failed.data IS 'For an event, its content.';

CREATE FUNCTION retry(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE outbox AS o
        SET failed_at = NULL, retry_at = NULL, error = NULL, attempts = 0, crashes = 0,
            defect = CASE WHEN o.body IS NULL THEN o.defect END,
            locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        WHERE CASE WHEN retry.node IS NULL THEN o.failed_at IS NOT NULL OR o.retry_at IS NOT NULL
                   ELSE o.locked_by = retry.node END
          AND o.job = coalesce(retry.job, o.job) AND o.doc_id = coalesce(retry.doc_id, o.doc_id)
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;
COMMENT ON FUNCTION retry IS 'Gives failed and delayed rows a fresh start; with node, the rows that it holds. Returns how many.';

CREATE FUNCTION discard(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    removed bigint;
BEGIN
    IF num_nonnulls(job, doc_id, node) = 0 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'discard() needs job, doc_id or node',
            HINT = 'For every failure of a job: discard(job => ''default'')';
    END IF;
    DELETE FROM outbox AS o
    WHERE o.failed_at IS NOT NULL AND discard.node IS NULL
      AND o.job = coalesce(discard.job, o.job) AND o.doc_id = coalesce(discard.doc_id, o.doc_id)
       -- A row that has not failed goes only when it is named.
       OR o.doc_id = discard.doc_id AND o.job = coalesce(discard.job, o.job)
      AND coalesce(o.locked_by = discard.node, discard.node IS NULL AND o.retry_at IS NOT NULL);
    GET DIAGNOSTICS removed = ROW_COUNT;
    PERFORM pg_notify(current_schema, '');
    RETURN removed;
END $$;
COMMENT ON FUNCTION discard IS 'Deletes failed rows for good; with doc_id also a delayed one, and with doc_id and node one that is held. Returns how many.';

CREATE FUNCTION release(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE outbox AS o SET locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        WHERE o.locked_by = coalesce(release.node, o.locked_by)
          AND o.job = coalesce(release.job, o.job) AND o.doc_id = coalesce(release.doc_id, o.doc_id)
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;
COMMENT ON FUNCTION release IS 'Takes claims back. Safe on a live node, which then drops its batch. Returns how many.';

CREATE FUNCTION resume(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE jobs AS j
        SET state = 'running', halted_by = NULL, reason = NULL,
            adopt = CASE WHEN j.halted_by IN ('outbox', 'target') THEN j.halted_by ELSE j.adopt END
        WHERE j.state = 'halted' AND j.job = coalesce(resume.job, j.job)
          AND (resume.doc_id IS NULL OR j.job IN (SELECT f.job FROM failed AS f WHERE f.doc_id = resume.doc_id))
          AND (resume.node IS NULL OR j.job IN (SELECT unnest(n.jobs) FROM nodes AS n WHERE n.id = resume.node))
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;
COMMENT ON FUNCTION resume IS 'Lets halted jobs go on, accepting a changed outbox or target. Returns how many.';

COMMIT;
