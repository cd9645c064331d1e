-- name: add_job
INSERT INTO {schema}.jobs (job) VALUES (%(job)s) ON CONFLICT DO NOTHING

-- name: job
SELECT job, state, halted_by, halted_source, reason, adopt, warning, checkpoint, source_identity, caught_up,
       rereading, reread_reason, resync, relay, lease_term, lease_expiry,
       (SELECT id::text FROM {schema}.identity) AS outbox,
       source, mappings, mappings_version, created_tables,
       EXISTS (SELECT FROM {schema}.backfills WHERE job = %(job)s) AS backfilling, many_databases,
       watermark, spot_checked_at, verify, loaded_at IS NOT NULL AS has_loaded,
       channels, selector, login
FROM {schema}.jobs WHERE job = %(job)s

-- name: forget_unused_job
DELETE FROM {schema}.jobs
WHERE job = %(job)s AND mappings IS NULL AND source IS NULL AND relay IS NULL
  AND NOT EXISTS (SELECT FROM {schema}.outbox WHERE job = %(job)s)

-- name: note_has_tables
UPDATE {schema}.jobs SET has_tables = %(has_tables)s WHERE job = %(job)s AND has_tables <> %(has_tables)s

-- name: outbox_id
SELECT id::text FROM {schema}.identity

-- name: tables_by_job
SELECT relname::text FROM pg_class AS c JOIN pg_attribute ON attrelid = c.oid AND attname = 'job'
WHERE relnamespace = to_regnamespace(quote_ident(%(schema)s)) AND relkind = 'r' ORDER BY 1

-- name: clear_source_halt
UPDATE {schema}.jobs SET state = 'running', halted_by = NULL, reason = NULL
WHERE job = %(job)s AND halted_by = 'source' AND halted_source IS NOT DISTINCT FROM %(halted_source)s

-- name: halt
-- A changed outbox or target that `resume` has just accepted is no cause any more.
UPDATE {schema}.jobs
SET state = 'halted', halted_by = %(halted_by)s, reason = %(reason)s,
    halted_source = %(halted_source)s
WHERE job = %(job)s AND state = 'running' AND adopt IS DISTINCT FROM %(halted_by)s

-- name: adopted
WITH forgotten AS (DELETE FROM {schema}.receipts WHERE job = %(job)s)
UPDATE {schema}.jobs SET adopt = NULL WHERE job = %(job)s

-- name: set_warning
UPDATE {schema}.jobs SET warning = %(warning)s
WHERE job = %(job)s AND warning IS DISTINCT FROM %(warning)s

-- name: take_lease
UPDATE {schema}.jobs
SET relay = %(node)s, lease_term = lease_term + 1, lease_expiry = now() + %(timeout)s,
    caught_up = false
WHERE job IN (
    SELECT job FROM {schema}.jobs
    WHERE job = %(job)s AND state = 'running'
      AND (relay IS NULL OR relay = %(node)s OR lease_expiry <= now())
    FOR UPDATE SKIP LOCKED)
RETURNING lease_term, checkpoint, source_identity, rereading, reread_reason, channels, selector

-- name: note_channels
UPDATE {schema}.jobs SET channels = %(channels)s WHERE job = %(job)s AND relay = %(node)s

-- name: note_selector
UPDATE {schema}.jobs SET selector = %(selector)s WHERE job = %(job)s AND relay = %(node)s

-- name: note_login
UPDATE {schema}.jobs SET login = %(login)s
WHERE job = %(job)s AND relay = %(node)s AND login IS DISTINCT FROM %(login)s

-- name: release_lease
UPDATE {schema}.jobs SET relay = NULL, lease_expiry = NULL, caught_up = caught_up AND NOT %(failed)s
WHERE job = %(job)s AND relay = %(node)s

-- name: append
COPY {schema}.outbox (job, doc_id, rev, deleted, body, backfill, defect, defect_code) FROM STDIN (FORMAT binary)

-- name: checkpoint
-- The old checkpoint is compared too, so that one set by hand is not written over.
UPDATE {schema}.jobs
SET checkpoint = %(checkpoint)s, pending = %(pending)s, caught_up = %(caught_up)s,
    read_at = CASE WHEN %(source)s::text IS NULL THEN read_at ELSE clock_timestamp() END,
    caught_up_at = CASE WHEN caught_up OR %(caught_up)s THEN clock_timestamp() ELSE caught_up_at END,
    loaded_at = coalesce(loaded_at, CASE WHEN %(caught_up)s THEN clock_timestamp() END),
    rereading = rereading AND NOT (%(complete)s AND %(checkpoint)s::text IS NOT NULL),
    source = coalesce(%(source)s, source), source_identity = coalesce(%(identity)s, source_identity),
    source_warnings = jsonb_strip_nulls(source_warnings || %(warnings)s::jsonb),
    lease_expiry = clock_timestamp() + %(timeout)s
WHERE job = %(job)s AND relay = %(node)s AND lease_term = %(term)s AND state = 'running'
  AND checkpoint IS NOT DISTINCT FROM %(previous)s

-- name: waiting_bytes
SELECT {schema}._waiting_bytes(%(job)s)

-- name: count_waiting
-- Each half has an index of its own.
SELECT (SELECT count(*) FROM {schema}.outbox
        WHERE job = %(job)s AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL)
     + (SELECT count(*) FROM {schema}.outbox WHERE job = %(job)s AND channel IS NOT NULL)
