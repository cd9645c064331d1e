-- What Rowcast acts on gets a column of its own, so that no message has to be read as state.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (10);

ALTER TABLE nodes ADD troubled_jobs text[] NOT NULL DEFAULT '{}';
COMMENT ON COLUMN nodes.troubled_jobs IS 'The jobs that it cannot work for, because of that outage.';

ALTER TABLE jobs ADD halted_source text;
COMMENT ON COLUMN jobs.halted_source IS 'If the source halted it: the address that was being read.';
UPDATE jobs SET halted_source = substring(reason FROM '^The source (\S+) ') WHERE halted_by = 'source';

ALTER TABLE outbox ADD defect_code text;
COMMENT ON COLUMN outbox.defect_code IS 'The defect that it came with, as a code: too_large, no_body, not_at_source, no_id or unreadable.';
UPDATE outbox SET defect_code = CASE
    WHEN defect LIKE '%raise limits.document_bytes' THEN 'too_large'
    WHEN defect LIKE 'the mappings changed, and the source no longer gives%' THEN 'not_at_source'
    WHEN defect LIKE 'the source lists the document but did not give its body%' THEN 'no_body'
    ELSE 'unreadable' END
WHERE defect IS NOT NULL;

CREATE OR REPLACE FUNCTION retry(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT pg_notify(current_schema, '');
    WITH chosen AS (
        SELECT o.sequence_id,
               coalesce(o.body IS NULL AND o.defect_code = 'too_large'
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
            defect_code = CASE WHEN o.body IS NULL THEN o.defect_code END,
            locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        FROM chosen AS c WHERE o.sequence_id = c.sequence_id
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;

-- A version is now always one of the mappings.
COMMENT ON COLUMN outbox.sequence_id IS 'Of two rows for one document, the higher wins.';
COMMENT ON COLUMN outbox.created_at IS 'When the sequence id was drawn. Leave it to the default: it reveals a restore.';
COMMENT ON COLUMN identity.id IS 'Targets remember it, since sequence ids compare within one outbox only.';
COMMENT ON SEQUENCE outbox_sequence_id_seq IS 'The source of sequence ids. Never set it back or give it a cache.';
COMMENT ON FUNCTION _take_turn IS 'Internal. Waits for other writers of a document or channel, so that sequence ids follow commits.';
COMMENT ON FUNCTION enqueue(text, text, text, boolean, text) IS 'Adds a document, or with deleted a tombstone. Writers of one document apply in commit order. Returns its sequence_id.';

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
