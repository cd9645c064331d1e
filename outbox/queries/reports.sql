-- name: job_status
SELECT job, b.state, waiting, claimed, delayed, failed,
       extract(epoch FROM oldest_age)::float8 AS oldest_age_seconds,
       halted_by, extract(epoch FROM clock_timestamp() - read_at)::float8 AS seconds_since_read,
       extract(epoch FROM clock_timestamp() - caught_up_at)::float8 AS seconds_since_caught_up,
       coalesce(rereading OR loaded_at IS NULL OR clock_timestamp() - oldest_age < loaded_at, false) AS loading,
       pending, caught_up, checkpoint, source, resync IS NOT NULL AS resyncing, mappings,
       coalesce(mappings_changed, false) AS mappings_changed, mappings_version,
       (SELECT json_build_object('version', version, 'documents', documents, 'remaining', remaining)
        FROM {schema}.backfill_progress AS p WHERE p.job = b.job) AS backfill,
       (SELECT json_build_object(
                   'kept', count(*) FILTER (WHERE kept), 'left_out', count(*) FILTER (WHERE NOT kept),
                   'commonest', json_agg(
                       json_build_object('mapping', mapping, 'path', path, 'reason', u.reason,
                                         'documents', documents, 'example_id', example_id, 'kept', kept)
                       ORDER BY kept, rank) FILTER (WHERE rank <= 10))
        FROM (SELECT *, row_number() OVER (PARTITION BY kept ORDER BY documents DESC, mapping, path) AS rank
              FROM {schema}.unmapped AS all_jobs WHERE all_jobs.job = b.job AND path <> '$') AS u
        HAVING count(*) > 0) AS unmapped,
       (SELECT json_agg(json_build_object('reason', u.reason, 'documents', documents, 'example_id', example_id)
                        -- The most telling first, as `status` shows only three. These texts are stored
                        -- codes (`NearMisses` and `Reason`), which the view puts after a prefix.
                        ORDER BY CASE WHEN u.reason LIKE '%%: no mapping matches, as %%' THEN 1
                                      WHEN u.reason LIKE '%%: there is no room for more columns or tables' THEN 2
                                      WHEN u.reason LIKE '%%: the database refused to change the tables' THEN 3
                                      ELSE 4 END,
                                 -- Of several near misses, those with a longer field and value come first.
                                 length(u.reason) DESC, documents DESC)
        FROM {schema}.unmapped AS u WHERE u.job = b.job AND path = '$') AS unmatched,
       (SELECT json_build_object(
                   'followed', count(*) FILTER (WHERE lost IS DISTINCT FROM 'gone'),
                   'failing', coalesce(json_object_agg(name, error ORDER BY name) FILTER (WHERE error IS NOT NULL), '{}'),
                   'gone', coalesce(json_agg(name ORDER BY name) FILTER (WHERE lost = 'gone'), '[]'),
                   'replaced', coalesce(json_agg(name ORDER BY name) FILTER (WHERE lost = 'replaced'), '[]'))
        FROM {schema}.databases AS d WHERE d.job = b.job HAVING many_databases) AS databases,
       (SELECT string_agg(summary, '; ') FROM {schema}.proposals AS p
        WHERE p.job = b.job AND created_at < now() - interval '3 seconds') AS proposed,
       CASE WHEN lease_expiry > now() THEN relay END AS relay, reason, warning,
       coalesce(source_warnings, '{}') AS source_warnings,
       CASE WHEN failed = 0 THEN 0 ELSE (
           SELECT count(*) FROM {schema}.outbox AS o
           WHERE o.job = b.job AND failed_at IS NULL AND channel IN (
               SELECT channel FROM {schema}.outbox AS f
               WHERE f.job = b.job AND failed_at IS NOT NULL AND channel IS NOT NULL)) END AS held,
       (SELECT coalesce(sum(changes), 0)::bigint FROM {schema}.receipts AS r WHERE r.job = b.job) AS applied,
       CASE WHEN rereading AND source IS NOT NULL THEN reread_reason END AS reread_reason
FROM {schema}.backlog AS b LEFT JOIN {schema}.jobs USING (job)
WHERE job = coalesce(%(job)s, job) ORDER BY job

-- name: may_read_proofs
SELECT has_table_privilege(format('%%I.proof_status', %(schema)s::text), 'SELECT') AS counts,
       has_table_privilege(format('%%I.differences', %(schema)s::text), 'SELECT') AS differences

-- name: proof_status
SELECT p.*, has_tables, verify,
       extract(epoch FROM now() - checked_at)::float8 AS seconds_since_checked,
       extract(epoch FROM now() - p.spot_checked_at)::float8 AS seconds_since_spot_check,
       -- A job that an earlier release loaded could have no pass before the upgrade.
       extract(epoch FROM now() - coalesce(
           checked_at, running_since,
           CASE WHEN loaded_at IS NULL AND source IS NOT NULL THEN now() END,
           greatest(loaded_at, (SELECT applied_at FROM {schema}.migrations WHERE version = 11))
       ))::float8 AS seconds_unchecked
FROM {schema}.proof_status AS p JOIN {schema}.jobs USING (job)
WHERE job = coalesce(%(job)s, job)

-- name: why_not_repaired
-- The commonest reason among each job's latest open differences.
-- Here and below, BETWEEN asks for an order that the primary key cannot serve: that would walk other jobs' rows.
SELECT own.job, not_repaired, is_discard
FROM unnest(%(jobs)s::text[]) AS own (job), LATERAL (
    SELECT not_repaired, kind = 'discarded' AS is_discard
    FROM (SELECT not_repaired, kind FROM {schema}.differences AS d
          WHERE d.job = own.job AND state BETWEEN 'open' AND 'open'
          ORDER BY state DESC, id DESC LIMIT 1000) AS latest
    WHERE not_repaired IS NOT NULL GROUP BY 1, 2 ORDER BY count(*) DESC, 1 LIMIT 1) AS commonest

-- name: latest_differences
-- Of each job and state the latest. Each job's first come before any job's second, so that none hides another.
SELECT job, state, kind, left(doc_id, %(characters)s) AS doc_id, table_name,
       left(row_key, %(characters)s) AS row_key, left(detail, %(characters)s) AS detail,
       found_by, found_at, not_repaired, closed_at
FROM (SELECT latest.*, place
      FROM {schema}.jobs AS j,
           unnest('{open,accepted,mended,gone}'::text[]) WITH ORDINALITY AS states (state, place),
           LATERAL (SELECT * FROM {schema}.differences AS d
                    WHERE d.job = j.job AND d.state BETWEEN states.state AND states.state
                    ORDER BY d.state DESC, id DESC LIMIT %(of_each)s) AS latest
      WHERE j.job = coalesce(%(job)s, j.job)) AS chosen
ORDER BY place, row_number() OVER (PARTITION BY job, state ORDER BY id DESC), job LIMIT %(most)s

-- name: difference_of
SELECT state, kind, detail, found_by, found_at, not_repaired FROM {schema}.differences
WHERE job = %(job)s AND subject = hashtextextended('d' || %(doc_id)s::text, 0) AND doc_id = %(doc_id)s
  AND state IN ('open', 'accepted')

-- name: requests_for
SELECT DISTINCT reason FROM {schema}.backfill_requests
WHERE job = %(job)s AND %(doc_id)s = ANY (doc_ids) ORDER BY reason

-- name: node_status
SELECT id, role, jobs, host, pid, version, mappings, trouble, troubled_jobs, expiry > now() AS alive,
       extract(epoch FROM now() - started_at)::float8 AS uptime_seconds
FROM {schema}.nodes WHERE %(job)s::text IS NULL OR %(job)s = ANY (jobs) ORDER BY role DESC, id

-- name: oldest_transaction
-- What keeps vacuum from removing applied rows. A role sees the age of its own sessions only,
-- unless it has pg_read_all_stats.
SELECT pid, usename AS user, application_name, state,
       extract(epoch FROM now() - xact_start)::float8 AS age_seconds,
       greatest(age(backend_xmin), age(backend_xid)) AS transactions_behind
FROM pg_stat_activity
WHERE (backend_xmin IS NOT NULL OR backend_xid IS NOT NULL) AND pid <> pg_backend_pid()
  AND (datname = current_database() OR backend_xid IS NOT NULL)
  AND backend_type IS DISTINCT FROM 'autovacuum worker'
ORDER BY transactions_behind DESC, xact_start LIMIT 1

-- name: failed
SELECT sequence_id, job, doc_id, rev, error, attempts, failed_at,
       CASE WHEN %(bodies)s THEN coalesce(body, data::text) END AS body
FROM {schema}.failed
WHERE job = coalesce(%(job)s, job) AND doc_id = coalesce(%(doc_id)s, doc_id)
ORDER BY sequence_id LIMIT %(limit)s

-- name: changes_to
SELECT sequence_id, rev, deleted, error, attempts,
       CASE WHEN failed_at IS NOT NULL THEN 'failed' WHEN retry_at IS NOT NULL THEN 'delayed'
            WHEN locked_by IS NOT NULL THEN 'claimed' ELSE 'waiting' END AS state
FROM {schema}.outbox WHERE job = %(job)s AND doc_id = %(doc_id)s ORDER BY sequence_id

-- name: edit_failed
UPDATE {schema}.outbox SET body = %(body)s
WHERE sequence_id = %(id)s AND job = %(job)s AND failed_at IS NOT NULL AND body IS NOT NULL

-- name: pause
SELECT {schema}.pause(%(job)s)

-- name: retry
SELECT {schema}.retry(%(job)s, %(doc_id)s, %(node)s)

-- name: discard
SELECT {schema}.discard(%(job)s, %(doc_id)s, %(node)s)

-- name: release
SELECT {schema}.release(%(job)s, %(doc_id)s, %(node)s)

-- name: resume
SELECT {schema}.resume(%(job)s, %(doc_id)s, %(node)s)
