-- name: table
SELECT c.oid::bigint AS oid, n.nspname::text AS schema, c.relname::text AS name,
       ARRAY(SELECT attname::text FROM pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
             ORDER BY attnum) AS columns,
       ARRAY(SELECT attname::text FROM pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND attnotnull) AS not_null,
       ARRAY(SELECT attname::text FROM pg_constraint
             JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
             WHERE conrelid = c.oid AND contype = 'p' ORDER BY array_position(conkey, attnum)) AS key
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE c.oid = to_regclass(%s) AND c.relkind IN ('r', 'p')

-- name: foreign_keys
SELECT ARRAY(SELECT attname::text FROM pg_attribute
             WHERE attrelid = conrelid AND attnum = ANY (conkey)
             ORDER BY array_position(conkey, attnum)) AS columns,
       confrelid::bigint AS parent,
       ARRAY(SELECT attname::text FROM pg_attribute
             WHERE attrelid = confrelid AND attnum = ANY (confkey)
             ORDER BY array_position(confkey, attnum)) AS parent_columns
FROM pg_constraint WHERE conrelid = %s::oid AND contype = 'f' AND conparentid = 0 ORDER BY oid

-- name: key_default
-- The expression for a new key: an identity column's sequence, or a nextval or UUID default.
SELECT CASE WHEN attidentity <> ''
            THEN format('nextval(%%L)', pg_get_serial_sequence(attrelid::regclass::text, attname))
            WHEN pg_get_expr(adbin, adrelid) ~ 'nextval|uuid' THEN pg_get_expr(adbin, adrelid) END
FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
WHERE attrelid = %s::oid AND attname = %s

-- name: sequence
SELECT format('nextval(%%L)', oid::regclass)
FROM pg_class WHERE oid = to_regclass(%s) AND relkind = 'S'
