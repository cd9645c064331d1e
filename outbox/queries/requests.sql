-- name: draw_sequence_ids
SELECT clock_timestamp() AS drawn_at, {schema}._draw_sequence_ids(%(count)s) AS sequence_ids

-- name: add_request
INSERT INTO {schema}.backfill_requests (job, reason, doc_ids, revs, sequence_ids, drawn_at, last_try)
VALUES (%(job)s, %(reason)s, %(doc_ids)b::text[], %(revs)b::text[], %(sequence_ids)s::bigint[],
        %(drawn_at)s, %(last_try)s)

-- name: next_request
-- A halted job's source may have been replaced, so nothing is fetched from it.
SELECT id, reason, doc_ids, revs, sequence_ids, drawn_at, last_try FROM {schema}.backfill_requests
WHERE job = %(job)s AND job IN (SELECT job FROM {schema}.jobs WHERE state = 'running')
ORDER BY reason = 'backfill' LIMIT 1

-- name: source_warning_topics
SELECT jsonb_object_keys(source_warnings) FROM {schema}.jobs WHERE job = %(job)s

-- name: remove_request
DELETE FROM {schema}.backfill_requests WHERE job = %(job)s AND id = %(id)s

-- name: insert_ranked
INSERT INTO {schema}.outbox (sequence_id, created_at, job, doc_id, rev, deleted, body, defect, defect_code)
VALUES (%(sequence_id)s, %(created_at)s, %(job)s, %(doc_id)s, %(rev)s, %(deleted)s, %(body)s, %(defect)s,
        %(defect_code)s)
ON CONFLICT DO NOTHING

-- name: raise_watermark
UPDATE {schema}.jobs SET watermark = (SELECT last_value FROM {schema}.outbox_sequence_id_seq) WHERE job = %(job)s

-- name: restart_feed
-- A resync of a file counts as reading again too, though a file has no checkpoint.
UPDATE {schema}.jobs
SET checkpoint = NULL, caught_up = false, rereading = true, lease_term = lease_term + 1,
    -- Only for more channels does it go back no further than changes_feed.since.
    reread_reason = CASE WHEN rereading AND %(reason)s = 'channels' THEN reread_reason ELSE %(reason)s END
WHERE job = %(job)s AND (source IS NOT NULL OR %(reason)s = 'resync')
