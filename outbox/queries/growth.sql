-- name: lock_mappings
SELECT mappings_version FROM {schema}.jobs WHERE job = %(job)s FOR UPDATE

-- name: proposals
SELECT file, additions::text AS additions_json FROM {schema}.proposals
WHERE job = %(job)s ORDER BY created_at, file

-- name: propose
INSERT INTO {schema}.proposals (job, file, additions, summary)
VALUES (%(job)s, %(file)s, %(additions)s::json, %(summary)s)

-- name: remove_proposal
DELETE FROM {schema}.proposals
WHERE job = %(job)s AND file = %(file)s AND additions::text = %(additions)s

-- name: others_hold_claims
SELECT EXISTS (SELECT FROM {schema}.outbox WHERE job = %(job)s AND locked_by <> %(node)s)

-- name: unmapped_paths
SELECT mapping, path, kept, reason, documents > 0 OR last_seen > now() - interval '1 hour' AS in_use
FROM {schema}.unmapped_paths WHERE job = %(job)s

-- name: add_unmapped_paths
INSERT INTO {schema}.unmapped_paths (job, id, mapping, path, kept, reason)
SELECT %(job)s, * FROM unnest(%(ids)s::bigint[], %(mappings)s::text[], %(paths)s::text[],
                              %(kept)s::boolean[], %(reasons)s::text[])
ON CONFLICT DO NOTHING

-- name: count_unmapped
-- Locks in one order, since every applier counts the same paths.
WITH locked AS MATERIALIZED (
    SELECT id FROM {schema}.unmapped_paths WHERE job = %(job)s AND id = ANY (%(ids)s::bigint[])
    ORDER BY id FOR UPDATE)
UPDATE {schema}.unmapped_paths AS u
SET documents = greatest(documents + change, (example IS NOT NULL)::int),
    example_id = coalesce(example, example_id),
    last_seen = CASE WHEN example IS NULL THEN last_seen ELSE now() END
FROM locked JOIN unnest(%(ids)s::bigint[], %(changes)s::bigint[], %(examples)s::text[])
                 AS counted (id, change, example) USING (id)
WHERE job = %(job)s AND u.id = locked.id

-- name: reset_unmapped
UPDATE {schema}.unmapped_paths SET documents = 0 WHERE job = %(job)s
