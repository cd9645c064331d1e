-- name: begin
-- Keeps a stricter synchronous_commit, such as remote_apply.
SELECT set_config('idle_in_transaction_session_timeout', %(timeout)s, true),
       CASE WHEN current_setting('synchronous_commit') = 'off'
            THEN set_config('synchronous_commit', 'on', true) END

-- name: lock_migrations
SELECT pg_advisory_xact_lock(hashtext('rowcast migrate'), hashtext(%(schema)s))

-- name: encoding
SELECT current_setting('server_encoding')

-- name: has_schema
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = %(schema)s)

-- name: has_migrations
SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = %(schema)s AND tablename = 'migrations')

-- name: schema_version
SELECT coalesce(max(version), 0) FROM {schema}.migrations

-- name: last_sequence_id
SELECT last_value FROM {schema}.outbox_sequence_id_seq

-- name: may_migrate
SELECT coalesce((SELECT has_schema_privilege(oid, 'CREATE') FROM pg_namespace WHERE nspname = %(schema)s),
                has_database_privilege(current_database(), 'CREATE'))

-- name: missing_privileges
SELECT purpose, string_agg(privilege || ' on ' || name, ', ') AS privileges
FROM (VALUES ('relay', 'outbox', '{INSERT}'::text[]),
             ('relay', 'jobs', '{SELECT,INSERT,UPDATE}'),
             ('relay', 'nodes', '{SELECT,INSERT,UPDATE,DELETE}'),
             ('relay', 'backfills', '{SELECT}'),
             ('relay', 'backfill_requests', '{SELECT,DELETE}'),
             ('requests', 'backfill_requests', '{INSERT}'),
             ('apply', 'mappings', '{SELECT,INSERT}'),
             ('apply', 'proposals', '{SELECT,INSERT,DELETE}'),
             ('apply', 'unmapped_paths', '{SELECT,INSERT,UPDATE}'),
             ('apply', 'backfills', '{SELECT,INSERT,UPDATE,DELETE}'),
             ('apply', 'backfill_requests', '{SELECT,INSERT,DELETE}'),
             ('apply', 'outbox', '{SELECT,UPDATE,DELETE}'),
             ('apply', 'outbox_sequence_id_seq', '{SELECT}'),
             ('apply', 'jobs', '{SELECT,INSERT,UPDATE}'),
             ('apply', 'nodes', '{SELECT,INSERT,UPDATE,DELETE}'),
             ('proof', 'proofs', '{SELECT,INSERT,UPDATE,DELETE}'),
             ('proof', 'differences', '{SELECT,INSERT,UPDATE,DELETE}'),
             ('status', 'proof_status', '{SELECT}'),
             ('apply', 'receipts', '{SELECT,INSERT,UPDATE,DELETE}')) AS needs (purpose, name, privileges),
     unnest(privileges) AS privilege
WHERE NOT has_table_privilege(format('%%I.%%I', %(schema)s::text, name), privilege)
GROUP BY purpose
