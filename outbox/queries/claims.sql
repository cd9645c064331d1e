-- name: claim
-- With nothing to claim it still gives one row, which has only the stamp.
SELECT sequence_id, created_at, doc_id, rev, deleted, rewrite, attempts, crashes, defect,
       CASE WHEN octet_length(body) <= %(document_bytes)s THEN body END AS body,
       octet_length(body) AS size, (SELECT id::text FROM {schema}.identity) AS outbox,
       backfill, failed_before, mappings_version AS mappings_stamp, edited, watermark
FROM {schema}._claim(%(job)s, %(node)s, %(above)s, %(most_rows)s, %(most_bytes)s, %(lease)s, %(durable)s)

-- name: last_write_if_dependents
-- Gives no row unless a document has failed on a key.
SELECT concat((SELECT extract(epoch FROM max(acknowledged_at)) FROM {schema}.receipts WHERE job = %(job)s))
WHERE (SELECT min(sequence_id) FROM {schema}.outbox
       WHERE job = %(job)s AND error_code = 'dependency' AND failed_at IS NOT NULL) IS NOT NULL

-- name: claim_dependents
-- They stay failed, so that the job's status changes only if one is written.
WITH free AS MATERIALIZED (
    SELECT sequence_id, coalesce(octet_length(body), 0) AS bytes FROM {schema}.outbox
    WHERE job = %(job)s AND error_code = 'dependency' AND failed_at IS NOT NULL AND sequence_id > %(above)s
      AND tried_under IS DISTINCT FROM %(circumstances)s AND crashes < %(alone_after)s
      AND (locked_by IS NULL OR locked_by = %(node)s
           OR lock_expiry < now() AND locked_by NOT IN (SELECT id FROM {schema}.nodes WHERE expiry > now()))
      AND EXISTS (SELECT FROM {schema}.jobs
                  WHERE job = %(job)s AND state = 'running' AND mappings_version = %(mappings_version)s)
    ORDER BY sequence_id LIMIT %(most_rows)s FOR UPDATE SKIP LOCKED
), weighed AS (
    SELECT sequence_id, sum(bytes) OVER (ORDER BY sequence_id) - bytes AS bytes_before FROM free
)
UPDATE {schema}.outbox SET locked_by = %(node)s, locked_at = now(), lock_expiry = now() + %(lease)s
WHERE sequence_id = ANY (ARRAY(SELECT sequence_id FROM weighed WHERE bytes_before < %(most_bytes)s))
RETURNING sequence_id, created_at, doc_id, rev, deleted, rewrite, attempts, crashes, defect,
          CASE WHEN octet_length(body) <= %(document_bytes)s THEN body END AS body,
          octet_length(body) AS size, (SELECT id::text FROM {schema}.identity) AS outbox,
          backfill, true AS failed_before, NULL AS mappings_stamp, edited,
          (SELECT watermark FROM {schema}.jobs WHERE job = %(job)s) AS watermark,
          %(circumstances)s::text AS tried_under

-- name: count_remaining
SELECT count(*) FROM {schema}.outbox WHERE sequence_id = ANY (%(ids)s::bigint[])

-- name: peek
-- What a claim would return, for a dry run.
SELECT sequence_id, created_at, doc_id, rev, deleted, rewrite, attempts, crashes, defect,
       CASE WHEN octet_length(body) <= %(document_bytes)s THEN body END AS body,
       octet_length(body) AS size, '' AS outbox
FROM {schema}.outbox WHERE job = %(job)s AND failed_at IS NULL AND name IS NULL AND sequence_id > %(above)s
ORDER BY sequence_id LIMIT 100

-- name: count_held
SELECT count(*) FROM {schema}.outbox
WHERE sequence_id = ANY (%(ids)s::bigint[]) AND locked_by = %(node)s

-- name: acknowledge
WITH receipt AS (
    INSERT INTO {schema}.receipts AS r (job, node, doc_id, version, created_at, changes)
    SELECT %(job)s, %(node)s, %(doc_id)s, %(sequence_id)s, %(created_at)s, %(count)s::bigint
    WHERE %(doc_id)s::text IS NOT NULL AND %(outbox)s = (SELECT id::text FROM {schema}.identity)
    ON CONFLICT (job, node) DO UPDATE
    SET doc_id = excluded.doc_id, version = excluded.version, created_at = excluded.created_at,
        acknowledged_at = now(), changes = r.changes + excluded.changes)
SELECT {schema}._acknowledge(%(job)s, %(node)s, %(ids)s::bigint[])

-- name: put_back
UPDATE {schema}.outbox SET locked_by = NULL, locked_at = NULL, lock_expiry = NULL
WHERE sequence_id = ANY (%(ids)s::bigint[]) AND locked_by = %(node)s

-- name: set_crashes
UPDATE {schema}.outbox SET crashes = %(crashes)s WHERE sequence_id = %(id)s AND locked_by = %(node)s

-- name: set_aside
-- Delays each row by its number of seconds, or fails it where that is null.
-- `decisions` has an error, attempts, seconds, code and circumstances for each id.
-- A join would often be planned as quadratic.
UPDATE {schema}.outbox AS o
SET locked_by = NULL, locked_at = NULL, lock_expiry = NULL,
    (error, attempts, retry_at, failed_at, error_code, tried_under, tried_with) = (
        SELECT s ->> 0, (s ->> 1)::int, now() + (s ->> 2)::float8 * interval '1 second',
               CASE WHEN s ->> 2 IS NULL THEN coalesce(o.failed_at, now()) END, s ->> 3, s ->> 4,
               CASE WHEN s ->> 2 IS NULL THEN %(tried_with)s WHEN o.error IS NOT NULL THEN o.tried_with END
        FROM jsonb_extract_path(%(decisions)s::jsonb, o.sequence_id::text) AS s)
WHERE o.sequence_id = ANY (%(ids)s::bigint[]) AND o.locked_by = %(node)s
RETURNING o.sequence_id

-- name: keep_latest_failures
DELETE FROM {schema}.outbox WHERE sequence_id = ANY (ARRAY(
    SELECT older.sequence_id FROM unnest(%(doc_ids)s::text[]) AS named (doc_id), LATERAL (
        SELECT sequence_id, locked_by FROM {schema}.outbox
        WHERE hashtext(doc_id) = hashtext(named.doc_id) AND error IS NOT NULL
          AND doc_id = named.doc_id AND job = %(job)s AND channel IS NULL
        ORDER BY backfill, sequence_id DESC OFFSET 1) AS older
    WHERE older.locked_by IS NULL))

-- name: latest_changes
-- No index serves this. It runs only before a halt.
SELECT doc_id, max(sequence_id) AS sequence_id FROM {schema}.outbox
WHERE job = %(job)s AND doc_id = ANY (%(doc_ids)s) AND NOT backfill GROUP BY doc_id

-- name: retry_after_change
-- The error stays, which tells this retry from an operator's. No mapping cures a defect or a crash.
UPDATE {schema}.outbox SET failed_at = NULL, attempts = 0, tried_with = coalesce(tried_with, '')
WHERE sequence_id = ANY (ARRAY(
    SELECT sequence_id FROM {schema}.outbox
    WHERE error IS NOT NULL AND failed_at IS NOT NULL AND job = %(job)s AND name IS NULL AND locked_by IS NULL
      AND defect IS NULL AND crashes <= %(most_crashes)s AND tried_with IS DISTINCT FROM %(tried_with)s
      AND %(mappings_version)s = (SELECT mappings_version FROM {schema}.jobs WHERE job = %(job)s)
    FOR UPDATE SKIP LOCKED))

-- name: wake_delayed
UPDATE {schema}.outbox SET retry_at = NULL
WHERE sequence_id = ANY (ARRAY(
    SELECT sequence_id FROM {schema}.outbox WHERE job = %(job)s AND retry_at <= now()
    ORDER BY retry_at LIMIT %(most_rows)s FOR UPDATE SKIP LOCKED))

-- name: caught_up
-- Whether anything new may still come before this node's rows are tried again.
SELECT (caught_up OR %(feed_ended)s) AND (
    SELECT sequence_id FROM {schema}.outbox
    WHERE job = %(job)s AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL AND error IS NULL
      AND locked_by IS DISTINCT FROM %(node)s
    ORDER BY sequence_id DESC LIMIT 1) IS NULL
FROM {schema}.jobs WHERE job = %(job)s

-- name: drained
SELECT (SELECT max(sequence_id) FROM {schema}.outbox
        WHERE job = %(job)s AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL) IS NULL
   AND (SELECT max(retry_at) FROM {schema}.outbox WHERE job = %(job)s) IS NULL

-- name: receipts
SELECT doc_id, version AS sequence_id, created_at FROM {schema}.receipts WHERE job = %(job)s AND version <> 0

-- name: forget_receipts
-- If a much later write is in the target, so are the earlier ones.
DELETE FROM {schema}.receipts
WHERE job = %(job)s AND acknowledged_at < (
    SELECT max(acknowledged_at) - interval '10 minutes' FROM {schema}.receipts WHERE job = %(job)s)

-- name: prune_horizon
-- Tombstones before this time can go: no outbox row or request is older, and no receipt names them.
SELECT least(
    now() - %(retention)s,
    (SELECT min(created_at) - %(slack)s FROM {schema}.outbox WHERE job = %(job)s),
    (SELECT min(drawn_at) - %(slack)s FROM {schema}.backfill_requests WHERE job = %(job)s),
    (SELECT min(created_at) - %(slack)s FROM {schema}.receipts WHERE job = %(job)s))
