-- Warnings about a job's source, and a stop for nodes that are older than the schema.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (4);

ALTER TABLE jobs ADD source_warnings jsonb NOT NULL DEFAULT '{}';
COMMENT ON COLUMN jobs.source_warnings IS 'Doubts about the source that do not halt the job, by topic.';
ALTER TABLE jobs ADD channels text[];
COMMENT ON COLUMN jobs.channels IS 'The channels that the checkpoint holds for. Empty for all.';

ALTER TABLE nodes ADD schema_version integer NOT NULL DEFAULT 3;
COMMENT ON COLUMN nodes.schema_version IS 'The latest migration that its release knows.';

CREATE FUNCTION _refuse_old_node() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM FROM nodes
    WHERE right(current_setting('application_name'), length(id)) = id
      AND schema_version < (SELECT max(version) FROM migrations);
    IF FOUND THEN
        RAISE object_not_in_prerequisite_state
        USING MESSAGE = 'its schema was upgraded, and is newer than this program';
    END IF;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION _refuse_old_node IS 'Internal. Fails the work of a node whose release is older than the schema. The node then connects again, sees the new version and stops.';

CREATE TRIGGER refuse_old_applier BEFORE UPDATE OF locked_by ON outbox
FOR EACH STATEMENT EXECUTE FUNCTION _refuse_old_node();
COMMENT ON TRIGGER refuse_old_applier ON outbox IS 'An applier of an older release claims nothing.';
CREATE TRIGGER refuse_old_relay BEFORE UPDATE OF checkpoint, lease_term ON jobs
FOR EACH STATEMENT EXECUTE FUNCTION _refuse_old_node();
COMMENT ON TRIGGER refuse_old_relay ON jobs IS 'A relay of an older release takes no lease and stores nothing.';

-- An idle relay would not write until the next change, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
