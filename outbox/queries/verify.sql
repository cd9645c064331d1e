-- name: in_flight
SELECT doc_id FROM {schema}.outbox WHERE job = %(job)s AND failed_at IS NULL
UNION ALL
SELECT unnest(doc_ids) FROM {schema}.backfill_requests WHERE job = %(job)s AND reason = 'retry'

-- name: failures
SELECT job, doc_id, coalesce(error, '') AS error, attempts, failed_at FROM {schema}.failed
WHERE job = coalesce(%(job)s, job) ORDER BY sequence_id

-- name: not_at_source
-- The documents that failed because a backfill could not fetch them.
SELECT doc_id FROM {schema}.outbox
WHERE job = %(job)s AND error IS NOT NULL AND failed_at IS NOT NULL AND defect_code = 'not_at_source'

-- name: discards
SELECT doc_id, detail FROM {schema}.differences
WHERE job = %(job)s AND state IN ('open', 'accepted') AND kind = 'discarded'

-- name: delivery
-- A node is at work for a job if it is alive, and reports no trouble with that job.
WITH at_work AS (
    SELECT id, role FROM {schema}.nodes
    WHERE %(job)s = ANY (jobs) AND expiry > now() AND %(job)s <> ALL (troubled_jobs))
SELECT checkpoint,
       coalesce(state = 'running' AND lease_expiry > now() AND relay IN (SELECT id FROM at_work), false)
           AS relay_at_work,
       state = 'running' AND EXISTS (SELECT FROM at_work WHERE role = 'applier') AS applier_at_work,
       caught_up, channels, source_warnings, selector
FROM {schema}.jobs WHERE job = %(job)s

-- name: unapplied_repairs
SELECT EXISTS (SELECT FROM {schema}.outbox
               WHERE job = %(job)s AND failed_at IS NULL AND sequence_id BETWEEN %(lowest)s AND %(highest)s)

-- name: withdraw_warnings
-- Those about the copy, which has proved right.
UPDATE {schema}.jobs SET source_warnings = source_warnings - ARRAY(
    SELECT topic FROM jsonb_object_keys(source_warnings) AS topic WHERE topic ~ '^(restored|fewer_channels)')
WHERE job = %(job)s

-- name: begin_resync
UPDATE {schema}.jobs
SET resync = coalesce(mappings, 'unknown'), mappings_changed = false, warning = NULL,
    source_warnings = source_warnings - ARRAY(
        SELECT topic FROM jsonb_object_keys(source_warnings) AS topic
        WHERE topic ~ '^(restored|fewer_channels|resync)'),
    source_identity = NULL,
    state = CASE halted_by WHEN 'source' THEN 'running' ELSE state END,
    reason = CASE WHEN halted_by <> 'source' THEN reason END, halted_by = nullif(halted_by, 'source')
WHERE job = %(job)s

-- name: cancel_backfill
WITH dropped AS (DELETE FROM {schema}.backfill_requests WHERE job = %(job)s AND reason <> 'retry')
DELETE FROM {schema}.backfills WHERE job = %(job)s

-- name: resync_command_runs
SELECT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = %(name)s AND datname = current_database())

-- name: warn_of_resync
UPDATE {schema}.jobs SET source_warnings = source_warnings || jsonb_build_object('resync', %(warning)s::text)
WHERE job = %(job)s AND resync IS NOT NULL

-- name: end_resync
-- A file has no relay to say that it is caught up.
UPDATE {schema}.jobs
SET resync = NULL, rereading = false, caught_up = caught_up OR checkpoint IS NULL,
    source_warnings = source_warnings - 'resync'
WHERE job = %(job)s AND resync = %(resync)s

-- name: now
SELECT now()
