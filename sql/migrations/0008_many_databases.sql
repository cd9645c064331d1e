-- A job may read many databases, each with a checkpoint of its own, and may have a selector.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (8);

ALTER TABLE jobs ADD many_databases boolean NOT NULL DEFAULT false, ADD selector text;
COMMENT ON COLUMN jobs.many_databases IS 'Its documents are named DATABASE/ID, and its checkpoints are in the table databases.';
COMMENT ON COLUMN jobs.selector IS 'The selector that the feed was read with, up to the checkpoint.';

CREATE TABLE databases (
    job        text NOT NULL,
    name       text NOT NULL,
    checkpoint text,
    identity   text,
    error      text,
    lost       text CHECK (lost IN ('gone', 'replaced')),
    changed_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (job, name)
) WITH (fillfactor = 50);
COMMENT ON TABLE databases IS 'The databases or collections of a job that reads many.';
COMMENT ON COLUMN databases.job IS 'The job.';
COMMENT ON COLUMN databases.name IS 'The database, or database.scope.collection.';
COMMENT ON COLUMN databases.checkpoint IS 'The sequence up to which its changes have been stored.';
COMMENT ON COLUMN databases.identity IS 'What tells it from another database of the same name.';
COMMENT ON COLUMN databases.error IS 'Why it cannot be read now.';
COMMENT ON COLUMN databases.lost IS 'Set if the tables may hold documents that it no longer has: it is gone, or was replaced. A resync removes those.';
COMMENT ON COLUMN databases.changed_at IS 'When this row last changed.';

-- A role gets the rights on the new table that go with those it has on the old.
DO $$
DECLARE
    needed record;
BEGIN
    FOR needed IN
        SELECT DISTINCT rights, CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END AS role
        FROM (VALUES ('backlog', 'SELECT', 'SELECT'), ('jobs', 'UPDATE', 'SELECT, INSERT, UPDATE, DELETE'))
             AS rule (old_object, old_right, rights)
        JOIN pg_class AS c ON c.oid = old_object::regclass,
        aclexplode(c.relacl) AS held
        WHERE held.privilege_type = old_right AND held.grantee <> c.relowner
    LOOP
        EXECUTE format('GRANT %s ON databases TO %s', needed.rights, needed.role);
    END LOOP;
END $$;

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
