-- name: mapping_versions
SELECT version AS number, files, rules, created_at, created_by, summary, tag, rewrites, lagging, inherited,
       offered, growth::text, alterations
FROM {schema}.mappings WHERE job = %(job)s AND version >= %(first)s ORDER BY version

-- name: add_mapping_version
-- Adds nothing unless the version before it is still current.
WITH before AS (
    SELECT mappings = %(fingerprint)s AND NOT mappings_changed AS same_mappings FROM {schema}.jobs
    WHERE job = %(job)s AND coalesce(mappings_version, 0) = %(version)s - 1
      AND many_databases = (%(rules)s::jsonb ? 'many_databases') FOR UPDATE
), made_current AS (
    UPDATE {schema}.jobs SET mappings_version = %(version)s, mappings = %(fingerprint)s
    FROM before WHERE job = %(job)s
    RETURNING pg_notify(%(channel)s, '')
)
INSERT INTO {schema}.mappings (job, version, files, rules, created_by, summary, rewrites, lagging,
                               inherited, offered, growth, alterations)
SELECT %(job)s, %(version)s, %(files)s::jsonb, %(rules)s::jsonb, %(created_by)s, %(summary)s,
       %(rewrites)s::text[], %(lagging)s::text[], %(version)s = 1 AND coalesce(same_mappings, false),
       %(offered)s::jsonb, %(growth)s::json, %(alterations)s::jsonb
FROM before

-- name: note_created_tables
UPDATE {schema}.jobs
SET created_tables = ARRAY(SELECT DISTINCT unnest(created_tables || %(tables)s::text[]) ORDER BY 1)
WHERE job = %(job)s

-- name: note_renamed_table
UPDATE {schema}.jobs
SET created_tables = array_replace(created_tables, %(old_in_full)s, %(new_in_full)s),
    verify = CASE WHEN verify -> 'allow_missing' ? %(old)s
                  THEN jsonb_set(verify, ARRAY['allow_missing'],
                                 (verify -> 'allow_missing') - %(old)s::text || to_jsonb(%(new)s::text))
                  ELSE verify END
WHERE job = %(job)s

-- name: note_fingerprint
-- An earlier release may have worked it out otherwise.
UPDATE {schema}.jobs SET mappings = %(fingerprint)s WHERE job = %(job)s AND mappings_version = %(version)s

-- name: note_node_mappings
UPDATE {schema}.nodes SET mappings = %(mappings)s WHERE id = %(node)s

-- name: ran_with_others
-- For a job that an earlier release ran, which stored only a fingerprint.
SELECT mappings <> %(mappings)s OR mappings_changed FROM {schema}.jobs WHERE job = %(job)s

-- name: has_other_files
-- Files that the job has only grown from since are no others.
SELECT NOT bool_or(files = %(files)s::jsonb OR offered IS NOT DISTINCT FROM %(files)s::jsonb)
FROM {schema}.mappings
WHERE job = %(job)s AND version >= (SELECT max(version) FROM {schema}.mappings
                                    WHERE job = %(job)s AND growth IS NULL)

-- name: jobs_with_files
-- Those whose current version has a file of one of the names.
SELECT job FROM {schema}.jobs JOIN {schema}.mappings USING (job)
WHERE version = mappings_version AND files ?| %(names)s::text[]

-- name: removed_fields
SELECT rules -> 'removed' FROM {schema}.jobs JOIN {schema}.mappings USING (job)
WHERE job = %(job)s AND version = mappings_version
