-- name: start_backfill
-- One that is under way starts over, and what it had asked for is found again.
WITH dropped AS (DELETE FROM {schema}.backfill_requests WHERE job = %(job)s AND reason = 'backfill')
INSERT INTO {schema}.backfills (job, version)
SELECT job, mappings_version FROM {schema}.jobs WHERE job = %(job)s AND mappings_version IS NOT NULL
ON CONFLICT (job) DO UPDATE
SET version = excluded.version, started_at = now(), pass = 1, position = NULL, found = 0,
    documents = NULL, barrier = 0, scanner = NULL

-- name: recheck_changed_mappings
INSERT INTO {schema}.backfills (job, version)
SELECT job, mappings_version FROM {schema}.jobs
WHERE job = %(job)s AND mappings_changed AND mappings_version IS NOT NULL
ON CONFLICT DO NOTHING

-- name: backfill
SELECT version, started_at, pass AS pass_number, position, found, documents,
       (SELECT count(*) FROM {schema}.backfill_requests WHERE job = %(job)s AND reason = 'backfill') AS open_requests,
       coalesce(scanner <> %(node)s AND scanned_at > now() - interval '2 seconds', false) AS another_is_searching,
       source IS NOT NULL AS has_feed, caught_up
FROM {schema}.backfills JOIN {schema}.jobs USING (job) WHERE job = %(job)s

-- name: backfill_settled
-- Whether all that the last pass asked for, and all that was in flight then, is written or has failed.
SELECT NOT EXISTS (SELECT FROM {schema}.backfill_requests WHERE job = %(job)s AND reason = 'backfill')
   AND NOT EXISTS (SELECT FROM {schema}.outbox
                   WHERE job = %(job)s AND failed_at IS NULL AND channel IS NULL
                     AND (backfill OR sequence_id <= barrier))
FROM {schema}.backfills WHERE job = %(job)s

-- name: failed_among
SELECT doc_id FROM {schema}.outbox
WHERE hashtext(doc_id) = ANY (ARRAY(SELECT hashtext(unnest(%(doc_ids)s::text[]))))
  AND error IS NOT NULL AND failed_at IS NOT NULL AND job = %(job)s

-- name: advance_backfill
-- With no next position, the pass has ended. Changes nothing if another applier got there first.
UPDATE {schema}.backfills
SET position = %(next_position)s, scanner = %(node)s, scanned_at = now(),
    documents = CASE pass WHEN 1 THEN %(estimate)s ELSE documents END,
    pass = pass + (%(next_position)s::bytea IS NULL)::int,
    found = CASE WHEN %(next_position)s::bytea IS NULL THEN 0 ELSE %(found)s END,
    barrier = (SELECT last_value FROM {schema}.outbox_sequence_id_seq)
WHERE (job, started_at, pass) = (%(job)s, %(started_at)s, %(pass_number)s)
  AND position IS NOT DISTINCT FROM %(position)s

-- name: end_backfill
WITH ended AS (
    DELETE FROM {schema}.backfills
    WHERE (job, started_at, pass) = (%(job)s, %(started_at)s, %(pass_number)s) RETURNING job)
UPDATE {schema}.jobs SET mappings_changed = %(incomplete)s WHERE job IN (SELECT job FROM ended)

-- name: backfill_progress
SELECT version, documents, remaining FROM {schema}.backfill_progress WHERE job = %(job)s
