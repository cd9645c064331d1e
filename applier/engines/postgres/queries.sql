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

-- name: lock_schema
SELECT pg_advisory_xact_lock(hashtext('rowcast tables'))

-- name: has_schema
SELECT 1 FROM pg_namespace WHERE nspname = $1

-- name: table_names
SELECT c.relname::text FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE n.nspname = $1 AND c.relkind IN ('r', 'p') AND NOT c.relispartition

-- name: names_in_use
SELECT relname::text FROM pg_class WHERE relnamespace = to_regnamespace(quote_ident($1))
UNION SELECT typname::text FROM pg_type WHERE typnamespace = to_regnamespace(quote_ident($1))

-- name: table
SELECT c.oid::bigint, c.relkind IN ('r', 'p') AND NOT c.relhasrules AND NOT c.relrowsecurity
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE n.nspname = $1 AND c.relname = $2 AND c.relkind IN ('r', 'p', 'v', 'f')

-- name: columns
-- Steps through domains and arrays down to each column's base type.
WITH RECURSIVE steps (attnum, type, modifier, is_array, not_null, has_default) AS (
    SELECT attnum, atttypid, atttypmod, false, attnotnull, atthasdef OR attidentity <> ''
    FROM pg_attribute WHERE attrelid = $1::bigint::oid AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT s.attnum, CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.typelem END,
           greatest(s.modifier, t.typtypmod), s.is_array OR t.typtype <> 'd',
           s.not_null OR (t.typnotnull AND NOT s.is_array), s.has_default OR t.typdefault IS NOT NULL
    FROM steps AS s JOIN pg_type AS t ON t.oid = s.type
    WHERE t.typtype = 'd' OR t.typcategory = 'A')
SELECT a.attname::text,
       format_type(s.type, CASE WHEN s.modifier >= 0 THEN s.modifier ELSE -1 END),
       s.is_array,
       CASE WHEN a.atttypid NOT IN (t.oid, t.typarray) THEN format_type(a.atttypid, NULL) ELSE '' END,
       ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = s.type ORDER BY enumsortorder),
       t.typname = 'citext'
           OR EXISTS (SELECT FROM pg_collation WHERE oid = a.attcollation AND NOT collisdeterministic),
       s.not_null, s.has_default, a.attgenerated <> '' OR a.attidentity = 'a'
FROM steps AS s
JOIN pg_type AS t ON t.oid = s.type AND t.typtype <> 'd' AND t.typcategory <> 'A'
JOIN pg_attribute AS a ON a.attrelid = $1::bigint::oid AND a.attnum = s.attnum
ORDER BY s.attnum

-- name: column_mark
SELECT sum(hashtext(attname) # (atttypid::bigint << 32) # atttypmod)::text FROM pg_attribute
WHERE attrelid = to_regclass($1::text) AND attnum > 0

-- name: indexes
-- ON CONFLICT can use neither a partial nor a deferrable index.
SELECT indisprimary AND indimmediate, indisunique AND indimmediate,
       ARRAY(SELECT coalesce(attname::text, '')
             FROM unnest(indkey) WITH ORDINALITY AS k (attnum, position)
             LEFT JOIN pg_attribute AS a ON a.attrelid = indrelid AND a.attnum = k.attnum
             WHERE position <= indnkeyatts ORDER BY position)
FROM pg_index WHERE indrelid = $1::bigint::oid AND indisvalid AND indpred IS NULL
ORDER BY indexrelid

-- name: foreign_keys
SELECT ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY (conkey)
             ORDER BY array_position(conkey, attnum)),
       n.nspname::text, c.relname::text,
       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = confrelid AND attnum = ANY (confkey)
             ORDER BY array_position(confkey, attnum)),
       conname::text
FROM pg_constraint AS k
JOIN pg_class AS c ON c.oid = k.confrelid JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE k.conrelid = $1::bigint::oid AND k.contype = 'f' AND k.conparentid = 0 AND k.convalidated
ORDER BY k.oid

-- name: check
SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint
WHERE conrelid = $1::text::regclass AND conname = $2 AND contype = 'c'

-- name: end_connections
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE starts_with(application_name, $1) AND application_name <> ALL ($2)
  AND usename = session_user AND xact_start < now() - interval '1 second' AND pid <> pg_backend_pid()
