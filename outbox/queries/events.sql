-- name: give_channels
-- Each document becomes a row of the channel of its id. No row is skipped, so none overtakes.
UPDATE {schema}.outbox SET channel = doc_id
WHERE sequence_id = ANY (ARRAY(
    SELECT sequence_id FROM {schema}.outbox
    WHERE job = %(job)s AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL
    ORDER BY sequence_id LIMIT %(most_rows)s FOR UPDATE))

-- name: claim_heads
SELECT hashtextextended(channel, 0) AS channel_hash,
       CASE WHEN name IS NOT NULL THEN json_build_object(
           'sequence_id', sequence_id, 'channel', channel, 'name', name, 'data', data,
           'mutation_id', mutation_id, 'headers', headers, 'rejected', coalesce(rejected, false))::text
       END AS event,
       sequence_id, created_at, channel AS doc_id, rev, deleted, rewrite, attempts, crashes, defect,
       CASE WHEN octet_length(body) <= %(document_bytes)s THEN body END AS body,
       octet_length(body) AS size, (SELECT id::text FROM {schema}.identity) AS outbox,
       backfill, tried_with IS NOT NULL AND error IS NOT NULL AS failed_before
FROM {schema}._claim_heads(%(job)s, %(node)s, %(after)s, %(most_rows)s, %(in_flight)s::bigint[], %(lease)s)

-- name: delivered
DELETE FROM {schema}.outbox WHERE sequence_id = ANY (%(ids)s::bigint[]) AND locked_by = %(node)s

-- name: note_deliveries
-- Only for the rate that status shows.
INSERT INTO {schema}.receipts AS r (job, node, doc_id, version, created_at, changes)
VALUES (%(job)s, %(node)s, '', 0, now(), %(count)s)
ON CONFLICT (job, node) DO UPDATE SET acknowledged_at = now(), changes = r.changes + excluded.changes

-- name: fresh_attempts
UPDATE {schema}.outbox SET attempts = 0 WHERE job = %(job)s AND retry_at IS NOT NULL

-- name: channels_left
-- Whether anything may still be delivered, and the error of a channel whose retries are used up.
SELECT EXISTS (SELECT FROM {schema}.outbox WHERE job = %(job)s AND channel IS NULL AND failed_at IS NULL)
       OR coalesce(bool_or(failed_at IS NULL AND attempts <= %(max_retries)s), false) AS can_go_on,
       min(error) FILTER (WHERE failed_at IS NULL) AS error
FROM (SELECT DISTINCT ON (hashtextextended(channel, 0)) failed_at, attempts, error
      FROM {schema}.outbox WHERE job = %(job)s AND channel IS NOT NULL
      ORDER BY hashtextextended(channel, 0), sequence_id) AS heads
