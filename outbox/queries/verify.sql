-- name: in_flight
SELECT doc_id FROM {schema}.outbox WHERE job = %(job)s AND failed_at IS NULL

-- name: failures
SELECT job, doc_id, coalesce(error, '') FROM {schema}.failed WHERE job = coalesce(%(job)s, job)
ORDER BY sequence_id

-- name: relay_at_work
SELECT state = 'running' AND lease_expiry > now() FROM {schema}.jobs WHERE job = %(job)s

-- name: draw_versions
SELECT nextval(format('%%I.outbox_sequence_id_seq', %(schema)s::text)), clock_timestamp()
FROM generate_series(1, %(count)s)

-- name: insert_repair
INSERT INTO {schema}.outbox (sequence_id, created_at, job, doc_id, rev, deleted, body, defect, rewrite)
VALUES (%(version)s, %(created_at)s, %(job)s, %(doc_id)s, %(rev)s, %(deleted)s, %(body)s, %(defect)s, true)

-- name: repairs
SELECT count(*) FILTER (WHERE failed_at IS NULL), count(*) FILTER (WHERE failed_at IS NOT NULL),
       EXISTS (SELECT FROM {schema}.nodes JOIN {schema}.jobs ON job = ANY (jobs)
               WHERE job = %(job)s AND role = 'applier' AND expiry > now() AND trouble IS NULL
                 AND state = 'running')
FROM {schema}.outbox WHERE job = %(job)s AND rewrite AND sequence_id BETWEEN %(lowest)s AND %(highest)s

-- name: begin_resync
-- The new term deposes whichever relay is reading on from the old checkpoint.
UPDATE {schema}.jobs
SET resync = %(mappings)s, mappings = %(mappings)s, mappings_changed = false, warning = NULL,
    checkpoint = NULL, source_identity = NULL, caught_up = false, rereading = true,
    lease_term = lease_term + 1,
    state = CASE halted_by WHEN 'source' THEN 'running' ELSE state END,
    reason = CASE WHEN halted_by <> 'source' THEN reason END, halted_by = nullif(halted_by, 'source')
WHERE job = %(job)s

-- name: end_resync
-- A file has no relay to say that it is caught up.
UPDATE {schema}.jobs SET resync = NULL, rereading = false, caught_up = caught_up OR checkpoint IS NULL
WHERE job = %(job)s
