-- name: begin
-- Keeps a stricter synchronous_commit, such as remote_apply.
SELECT set_config('idle_in_transaction_session_timeout', %(timeout)s, true),
       CASE WHEN current_setting('synchronous_commit') = 'off'
            THEN set_config('synchronous_commit', 'on', true) END

-- name: lock_migrations
SELECT pg_advisory_xact_lock(hashtext('rowcast migrate'), hashtext(%(schema)s))

-- name: has_schema
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = %(schema)s)

-- name: has_migrations
SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = %(schema)s AND tablename = 'migrations')

-- name: schema_version
SELECT coalesce(max(version), 0) FROM {schema}.migrations

-- name: identity
SELECT id::text FROM {schema}.identity

-- name: last_version
SELECT last_value FROM {schema}.outbox_sequence_id_seq
