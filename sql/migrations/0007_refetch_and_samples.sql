-- Retrying a document that was too large fetches it again. Jobs keep samples for their audit.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (7);

ALTER TABLE jobs ADD samples jsonb NOT NULL DEFAULT '{}';
COMMENT ON COLUMN jobs.samples IS 'For each child table, a few documents that have rows in it. If those are gone, the table was emptied.';

ALTER TABLE outbox ADD refetch boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN outbox.refetch IS 'It was too large to store, and has been retried. It stays failed until the relay has fetched its body.';
CREATE INDEX outbox_refetch ON outbox (job) WHERE refetch;
COMMENT ON INDEX outbox_refetch IS 'The rows that wait for the relay.';

CREATE OR REPLACE FUNCTION retry(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT pg_notify(current_schema, '');
    WITH chosen AS (
        SELECT o.sequence_id,
               coalesce(o.body IS NULL AND o.defect LIKE '%raise limits.document_bytes'
                        AND o.job IN (SELECT j.job FROM jobs AS j WHERE source IS NOT NULL), false) AS refetch
        FROM outbox AS o
        WHERE CASE WHEN retry.node IS NULL THEN o.failed_at IS NOT NULL OR o.retry_at IS NOT NULL
                   ELSE o.locked_by = retry.node END
          AND o.job = coalesce(retry.job, o.job) AND o.doc_id = coalesce(retry.doc_id, o.doc_id)
        FOR UPDATE
    ), changed AS (
        UPDATE outbox AS o
        SET refetch = c.refetch, failed_at = CASE WHEN c.refetch THEN now() END,
            error = CASE WHEN c.refetch THEN 'it was too large, and waits for a relay to fetch it again' END,
            retry_at = NULL, attempts = 0, crashes = 0,
            defect = CASE WHEN o.body IS NULL THEN o.defect END,
            locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        FROM chosen AS c WHERE o.sequence_id = c.sequence_id
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;

-- A relay's role gets what it needs to put such a body in place.
DO $$
DECLARE
    role text;
BEGIN
    FOR role IN
        SELECT DISTINCT CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END
        FROM pg_class AS c, aclexplode(c.relacl) AS held
        WHERE c.oid = 'outbox'::regclass AND held.privilege_type = 'INSERT' AND held.grantee <> c.relowner
          AND held.grantee IN (SELECT grantee FROM pg_class, aclexplode(relacl)
                               WHERE oid = 'nodes'::regclass AND privilege_type = 'INSERT')
    LOOP
        EXECUTE format('GRANT SELECT (sequence_id, doc_id, rev, refetch), '
                       'UPDATE (body, defect, refetch, failed_at, error) ON outbox TO %s', role);
    END LOOP;
END $$;

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
