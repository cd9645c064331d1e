-- name: heartbeat
-- Also rejoins, if the node was taken for dead.
INSERT INTO {schema}.nodes (id, expiry, role, jobs, host, pid, version, mappings, trouble, troubled_jobs,
                            schema_version)
VALUES (%(node)s, now() + %(timeout)s, %(role)s, %(jobs)s, %(host)s, %(pid)s, %(version)s,
        %(mappings)s, %(trouble)s, %(troubled_jobs)s, %(schema_version)s)
ON CONFLICT (id) DO UPDATE
SET expiry = excluded.expiry, trouble = excluded.trouble, troubled_jobs = excluded.troubled_jobs,
    mappings = excluded.mappings

-- name: renew_leases
-- A row that is locked is being renewed by its checkpoint.
-- `silences` says for each job how many seconds ago its source last answered, if it has.
UPDATE {schema}.jobs
SET lease_expiry = now() + %(timeout)s,
    read_at = greatest(read_at, now() - (%(silences)s::jsonb ->> job)::float8 * interval '1 second')
WHERE job IN (
    SELECT job FROM {schema}.jobs WHERE relay = %(node)s AND job = ANY (%(jobs)s) FOR UPDATE SKIP LOCKED)

-- name: expiries
SELECT id, extract(epoch FROM expiry - now())::float8 AS seconds_left FROM {schema}.nodes

-- name: end_connections
-- A frozen node keeps its locks until its connections end. A role may end only its own.
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE application_name LIKE 'rowcast %%' AND right(application_name, length(%(node)s)) = %(node)s
  AND xact_start IS NOT NULL AND pid <> pg_backend_pid() AND usename = session_user

-- name: remove_node
DELETE FROM {schema}.nodes WHERE id = %(node)s AND (expiry <= now() OR NOT %(if_expired)s)

-- name: release_claims
-- Deaths are counted up to the point where a row is tried alone. From there it counts its own.
WITH released AS (
    UPDATE {schema}.outbox
    SET locked_by = NULL, locked_at = NULL, lock_expiry = NULL,
        crashes = crashes + (%(crashed)s AND crashes < %(alone_after)s)::int
    WHERE sequence_id IN (
        SELECT sequence_id FROM {schema}.outbox WHERE locked_by = %(node)s FOR UPDATE SKIP LOCKED)
    RETURNING 1)
SELECT pg_notify(%(channel)s, '') FROM released LIMIT 1

-- name: release_leases
UPDATE {schema}.jobs SET relay = NULL, lease_expiry = NULL
WHERE job IN (SELECT job FROM {schema}.jobs WHERE relay = %(node)s FOR UPDATE SKIP LOCKED)

-- name: watch_for_applier
-- For each job, a text that changes with its state, and whether it has work. Each min() has an index.
SELECT job,
       concat((SELECT max(version) FROM {schema}.migrations), state, adopt, mappings_version, caught_up) AS state,
       state IS DISTINCT FROM 'halted' AND (
           resync IS NOT NULL
           OR job IN (SELECT job FROM {schema}.backfills)
           OR job IN (SELECT job FROM {schema}.outbox WHERE channel IS NOT NULL AND failed_at IS NULL)
           OR (SELECT min(retry_at) FROM {schema}.outbox AS o WHERE o.job = own.job) <= now()
           OR EXISTS (SELECT FROM {schema}.outbox AS o
                      WHERE (o.job, sequence_id) > (own.job, -9223372036854775808) AND o.job <= own.job
                        AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL
                      ORDER BY o.job, sequence_id OFFSET 0)) AS has_work
FROM unnest(%(jobs)s::text[]) AS own (job) LEFT JOIN {schema}.jobs USING (job)

-- name: watch_for_relay
SELECT job, concat(state, relay, lease_term, hashtext(checkpoint)) AS state,
       (state = 'running' AND coalesce(lease_expiry <= now(), true))
       OR job IN (SELECT job FROM {schema}.backfill_requests) AS has_work
FROM unnest(%(jobs)s::text[]) AS own (job) LEFT JOIN {schema}.jobs USING (job)
