-- Mappings that grow with their documents, and a count of the values that have no column.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (6);

ALTER TABLE mappings ADD offered jsonb, ADD growth json;
COMMENT ON COLUMN mappings.offered IS 'The files as they were offered, if earlier growth was then added to them.';
COMMENT ON COLUMN mappings.growth IS 'For a version that an applier made: what it added, and which documents must be fetched again.';

CREATE TABLE proposals (
    job        text NOT NULL,
    file       text NOT NULL,
    additions  json NOT NULL,
    summary    text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (job, file)
);
COMMENT ON TABLE proposals IS 'Columns and tables that are being added. Once the target has them, they become the next version of the mappings.';
COMMENT ON COLUMN proposals.job IS 'The job.';
COMMENT ON COLUMN proposals.file IS 'The mapping file that grows, or that is new.';
COMMENT ON COLUMN proposals.additions IS 'What is added to it.';
COMMENT ON COLUMN proposals.summary IS 'The same in words.';
COMMENT ON COLUMN proposals.created_at IS 'When it was proposed. An old one is waiting for a lock in the target.';

CREATE TABLE unmapped_paths (
    job        text NOT NULL,
    id         bigint NOT NULL,
    mapping    text NOT NULL,
    path       text NOT NULL,
    kept       boolean NOT NULL,
    reason     text NOT NULL,
    documents  bigint NOT NULL DEFAULT 0,
    example_id text,
    last_seen  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (job, id)
) WITH (fillfactor = 50);
COMMENT ON TABLE unmapped_paths IS 'Internal. The rows of the view unmapped, and those that no document has any more.';
COMMENT ON COLUMN unmapped_paths.job IS 'The job.';
COMMENT ON COLUMN unmapped_paths.id IS 'A hash of the mapping, path and reason. The ledger lists these for each document.';
COMMENT ON COLUMN unmapped_paths.mapping IS 'The mapping.';
COMMENT ON COLUMN unmapped_paths.path IS 'Where the values are in the documents.';
COMMENT ON COLUMN unmapped_paths.kept IS 'False if the values are not in the target.';
COMMENT ON COLUMN unmapped_paths.reason IS 'Why they have no column.';
COMMENT ON COLUMN unmapped_paths.documents IS 'How many documents have such a value.';
COMMENT ON COLUMN unmapped_paths.example_id IS 'The last document that was written with one.';
COMMENT ON COLUMN unmapped_paths.last_seen IS 'When that was.';

CREATE VIEW unmapped AS
SELECT job, mapping, path,
       CASE WHEN NOT kept THEN 'left out: ' WHEN mapping = '(json table)' THEN 'kept as JSON: '
            ELSE 'kept in _rest: ' END || reason AS reason,
       documents, example_id, last_seen, kept
FROM unmapped_paths WHERE documents > 0;
COMMENT ON VIEW unmapped IS 'The values that have no column: those kept in _rest, and those left out.';
COMMENT ON COLUMN unmapped.job IS 'The job.';
COMMENT ON COLUMN unmapped.mapping IS 'The mapping.';
COMMENT ON COLUMN unmapped.path IS 'Where the values are in the documents. * stands for many keys, and # for a number in a key.';
COMMENT ON COLUMN unmapped.reason IS 'What became of them, and why.';
COMMENT ON COLUMN unmapped.documents IS 'How many documents have such a value.';
COMMENT ON COLUMN unmapped.example_id IS 'The last document that was written with one.';
COMMENT ON COLUMN unmapped.last_seen IS 'When that was.';
COMMENT ON COLUMN unmapped.kept IS 'False if the values are not in the target.';

-- A role gets the rights on the new objects that go with those it has on the old.
DO $$
DECLARE
    needed record;
BEGIN
    FOR needed IN
        SELECT DISTINCT rights, objects,
               CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END AS role
        FROM (VALUES
            -- Whoever may read the status.
            ('backlog', 'SELECT', 'SELECT', 'unmapped, proposals'),
            -- Appliers.
            ('receipts', 'INSERT', 'SELECT, INSERT, UPDATE', 'unmapped_paths'),
            ('receipts', 'INSERT', 'SELECT, INSERT, DELETE', 'proposals')
        ) AS rule (old_object, old_right, rights, objects)
        JOIN pg_class AS c ON c.oid = old_object::regclass,
        aclexplode(c.relacl) AS held
        WHERE held.privilege_type = old_right AND held.grantee <> c.relowner
    LOOP
        EXECUTE format('GRANT %s ON %s TO %s', needed.rights, needed.objects, needed.role);
    END LOOP;
END $$;

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
