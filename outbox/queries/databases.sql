-- name: begin_many_databases
-- Only a job that has stored no mappings and read no source can still become one.
UPDATE {schema}.jobs SET many_databases = true
WHERE job = %(job)s AND mappings_version IS NULL AND mappings IS NULL AND source IS NULL

-- name: lock_job
SELECT FROM {schema}.jobs WHERE job = %(job)s FOR UPDATE

-- name: positions
SELECT name, checkpoint, identity, error, lost FROM {schema}.databases WHERE job = %(job)s

-- name: save_positions
-- Only an operator's command clears `lost`.
INSERT INTO {schema}.databases AS d (job, name, checkpoint, identity, error, lost)
SELECT %(job)s, key, value ->> 0, value ->> 1, value ->> 2, value ->> 3 FROM json_each(%(positions)s::json)
ON CONFLICT (job, name) DO UPDATE
SET checkpoint = excluded.checkpoint, identity = excluded.identity, error = excluded.error, changed_at = now(),
    lost = coalesce(excluded.lost,
                    CASE WHEN d.lost = 'gone' AND excluded.checkpoint IS NOT NULL THEN 'replaced' ELSE d.lost END)

-- name: rewind_positions
UPDATE {schema}.databases SET checkpoint = NULL, changed_at = now() WHERE job = %(job)s AND checkpoint IS NOT NULL

-- name: forget_lost_databases
WITH forgotten AS (DELETE FROM {schema}.databases WHERE job = %(job)s AND lost = 'gone' AND error IS NULL)
UPDATE {schema}.databases SET lost = NULL WHERE job = %(job)s AND (lost = 'replaced' OR error IS NOT NULL)

-- name: forget_databases
DELETE FROM {schema}.databases WHERE job = %(job)s

-- name: is_congested
-- With no applier, waiting would not help.
SELECT EXISTS (SELECT FROM {schema}.outbox
               WHERE job = %(job)s AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL OFFSET %(rows)s)
   AND EXISTS (SELECT FROM {schema}.nodes WHERE role = 'applier' AND %(job)s = ANY (jobs) AND expiry > now())
