-- name: begin
-- A plan made while a table was empty would scan it for every row once it is full, foreign key
-- checks included. Every statement here goes by key, so an index is always right.
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL enable_seqscan = off;
SET LOCAL jit = off;
SET LOCAL plan_cache_mode = force_generic_plan;
SET LOCAL synchronous_commit = {synchronous_commit};
SET LOCAL lock_timeout = {lock_ms};
SET LOCAL idle_in_transaction_session_timeout = {idle_ms}

-- name: session
SELECT current_setting('synchronous_commit') AS synchronous_commit,
       (extract(epoch FROM current_setting('statement_timeout')::interval) * 1000)::bigint AS statement_timeout_ms,
       current_user::text AS role

-- name: lock_schema
SELECT pg_advisory_xact_lock(hashtext('rowcast tables'))

-- name: has_schema
SELECT 1 FROM pg_namespace WHERE nspname = $1

-- name: table_names
SELECT c.relname::text FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE n.nspname = $1 AND c.relkind IN ('r', 'p') AND NOT c.relispartition

-- name: names_in_use
-- A table named like one of the catalog's would be hidden by it.
SELECT relname::text FROM pg_class WHERE relnamespace IN (to_regnamespace(quote_ident($1)), 'pg_catalog'::regnamespace)
UNION SELECT typname::text FROM pg_type WHERE typnamespace = to_regnamespace(quote_ident($1))

-- name: schemas_with
-- Those on the role's search_path come first.
SELECT n.nspname::text FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE c.relname = $1 AND c.relkind IN ('r', 'p') AND has_schema_privilege(n.oid, 'USAGE')
ORDER BY array_position(current_schemas(false), n.nspname), 1

-- name: table
-- The bits of tgtype: 1 for each row, 2 before, 64 instead of.
SELECT c.oid::bigint AS oid, c.relkind = 'v' AS is_view,
       c.relkind IN ('r', 'p') AND NOT c.relhasrules AND NOT c.relrowsecurity AS allows_bulk_load,
       c.relhasrules OR (c.relrowsecurity AND row_security_active(c.oid)) OR EXISTS (
           SELECT FROM pg_trigger
           WHERE tgrelid = ANY (c.oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(c.oid) WHERE c.relkind = 'p'))
             AND tgenabled <> 'D' AND tgtype & 1 > 0 AND tgtype & 66 > 0) AS has_hooks,
       ARRAY(SELECT command
             FROM (VALUES ('r', 'SELECT'), ('a', 'INSERT'), ('w', 'UPDATE'), ('d', 'DELETE')) AS v (letter, command)
             WHERE c.relrowsecurity AND row_security_active(c.oid) AND NOT EXISTS (
                 SELECT FROM pg_policy, unnest(polroles) AS role
                 WHERE polrelid = c.oid AND polpermissive AND polcmd::text IN ('*', letter)
                   AND CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)) AS without_policy,
       coalesce(obj_description(c.oid, 'pg_class'), '') AS comment
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE n.nspname = $1 AND c.relname = $2 AND c.relkind IN ('r', 'p', 'v', 'f')

-- name: columns
-- Goes through domains and arrays down to each column's base type.
WITH RECURSIVE layers (attnum, type, modifier, is_array, not_null, has_default) AS (
    SELECT attnum, atttypid, atttypmod, false, attnotnull, atthasdef OR attidentity <> ''
    FROM pg_attribute WHERE attrelid = $1::bigint::oid AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT s.attnum, CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.typelem END,
           greatest(s.modifier, t.typtypmod), s.is_array OR t.typtype <> 'd',
           s.not_null OR (t.typnotnull AND NOT s.is_array), s.has_default OR t.typdefault IS NOT NULL
    FROM layers AS s JOIN pg_type AS t ON t.oid = s.type
    WHERE t.typtype = 'd' OR (t.typcategory = 'A' AND t.typname NOT IN ('int2vector', 'oidvector')))
SELECT a.attname::text AS name,
       format_type(s.type, CASE WHEN s.modifier >= 0 THEN s.modifier ELSE -1 END) AS base_type,
       s.is_array,
       CASE WHEN a.atttypid NOT IN (t.oid, t.typarray) THEN format_type(a.atttypid, NULL) ELSE '' END AS domain,
       ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = s.type ORDER BY enumsortorder) AS labels,
       t.typname = 'citext'
           OR EXISTS (SELECT FROM pg_collation WHERE oid = a.attcollation AND NOT collisdeterministic) AS is_loose,
       s.not_null, s.has_default, a.attgenerated <> '' OR a.attidentity = 'a' AS read_only
FROM layers AS s
JOIN pg_type AS t ON t.oid = s.type AND t.typtype <> 'd'
                 AND (t.typcategory <> 'A' OR t.typname IN ('int2vector', 'oidvector'))
JOIN pg_attribute AS a ON a.attrelid = $1::bigint::oid AND a.attnum = s.attnum
ORDER BY s.attnum

-- name: money_has_cents
SELECT 1234.567::money::numeric = 1234.57 AND 1234.56::money::text LIKE '%.56%'

-- name: column_signature
SELECT sum(hashtext(attname) # (atttypid::bigint << 32) # atttypmod)::text FROM pg_attribute
WHERE attrelid = to_regclass($1::text) AND attnum > 0

-- name: indexes
-- ON CONFLICT can use neither a partial nor a deferrable index.
SELECT indisprimary AND indimmediate AS is_primary, indisunique AND indimmediate AS is_unique,
       ARRAY(SELECT coalesce(attname::text, '')
             FROM unnest(indkey) WITH ORDINALITY AS k (attnum, position)
             LEFT JOIN pg_attribute AS a ON a.attrelid = indrelid AND a.attnum = k.attnum
             WHERE position <= indnkeyatts ORDER BY position) AS columns
FROM pg_index WHERE indrelid = $1::bigint::oid AND indisvalid AND indpred IS NULL
ORDER BY indexrelid

-- name: foreign_keys
SELECT ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY (conkey)
             ORDER BY array_position(conkey, attnum)) AS columns,
       n.nspname::text AS parent_schema, c.relname::text AS parent_table,
       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = confrelid AND attnum = ANY (confkey)
             ORDER BY array_position(confkey, attnum)) AS parent_columns,
       conname::text AS name
FROM pg_constraint AS k
JOIN pg_class AS c ON c.oid = k.confrelid JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE k.conrelid = $1::bigint::oid AND k.contype = 'f' AND k.conparentid = 0 AND k.convalidated
ORDER BY k.oid

-- name: referring_columns
SELECT conname::text AS key_name, n.nspname::text AS schema, c.relname::text AS "table",
       own.attname::text AS "column", referred.attname::text AS parent_column,
       CASE confdeltype WHEN 'c' THEN 'CASCADE' WHEN 'n' THEN 'SET NULL' WHEN 'd' THEN 'SET DEFAULT'
                        ELSE 'NO ACTION' END AS on_delete
FROM pg_constraint AS k
JOIN pg_class AS c ON c.oid = k.conrelid JOIN pg_namespace AS n ON n.oid = c.relnamespace
CROSS JOIN unnest(conkey, confkey) WITH ORDINALITY AS pair (own, referred, position)
JOIN pg_attribute AS own ON own.attrelid = conrelid AND own.attnum = pair.own
JOIN pg_attribute AS referred ON referred.attrelid = confrelid AND referred.attnum = pair.referred
WHERE k.confrelid = to_regclass($1::text) AND k.contype = 'f' AND k.conparentid = 0
ORDER BY k.oid, position

-- name: column_names
SELECT attname::text FROM pg_attribute
WHERE attnum > 0 AND NOT attisdropped
  AND attrelid = (SELECT oid FROM pg_class
                  WHERE relnamespace = to_regnamespace(quote_ident($1)) AND relname = $2 AND relkind IN ('r', 'p', 'v', 'f'))

-- name: views_of_column
SELECT DISTINCT r.ev_class::regclass::text
FROM pg_depend AS d JOIN pg_rewrite AS r ON r.oid = d.objid AND d.classid = 'pg_rewrite'::regclass
JOIN pg_attribute AS a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
WHERE d.refobjid = to_regclass($1::text) AND a.attname = $2 ORDER BY 1

-- name: table_identity
SELECT oid::text FROM pg_class WHERE oid = to_regclass($1::text)

-- name: new_foreign_key
-- The one that this transaction has added.
SELECT conname::text FROM pg_constraint
WHERE conrelid = $1::text::regclass AND contype = 'f' AND xmin::text::bigint = txid_current() % (1::bigint << 32)

-- name: has_constraint
SELECT 1 FROM pg_constraint WHERE conrelid = $1::text::regclass AND conname = $2::text

-- name: take_table
SELECT pg_try_advisory_xact_lock(hashtext('rowcast table'), hashtext($1::text))

-- name: quote
SELECT quote_nullable($1::text)

-- name: hand_over
-- A DO block takes no parameters and returns nothing, so a setting carries both.
SELECT length(set_config('rowcast.trial', $1, true))

-- name: try_each
DECLARE
    rowcast_given json;
    rowcast_number integer := 0;
    rowcast_refusals json[] := '{}';
    rowcast_detail text;
    rowcast_table text;
    rowcast_column text;
BEGIN
    FOR rowcast_given IN SELECT json_array_elements(current_setting('rowcast.trial')::json) LOOP
        BEGIN
            {statement};
        EXCEPTION
            WHEN lock_not_available OR transaction_rollback OR disk_full THEN RAISE;
            WHEN OTHERS OR assert_failure THEN
                GET STACKED DIAGNOSTICS rowcast_detail = PG_EXCEPTION_DETAIL, rowcast_table = TABLE_NAME,
                                        rowcast_column = COLUMN_NAME;
                rowcast_refusals := array_append(rowcast_refusals, json_build_array(
                    rowcast_number, SQLSTATE, SQLERRM, rowcast_detail, rowcast_table, rowcast_column));
        END;
        rowcast_number := rowcast_number + 1;
    END LOOP;
    PERFORM set_config('rowcast.trial', to_json(rowcast_refusals)::text, true);
END

-- name: take_back
SELECT current_setting('rowcast.trial')

-- name: end_connections
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE starts_with(application_name, $1) AND application_name <> ALL ($2)
  AND usename = session_user AND xact_start < now() - interval '1 second' AND pid <> pg_backend_pid()
