-- The versions of each job's mappings, and the backfill that follows a change to them.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (5);

CREATE TABLE mappings (
    job        text NOT NULL,
    version    integer NOT NULL,
    files      jsonb NOT NULL,
    rules      jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    created_by text NOT NULL,
    summary    text NOT NULL,
    tag        text NOT NULL DEFAULT left(gen_random_uuid()::text, 6),
    rewrites   text[] NOT NULL DEFAULT '{}',
    lagging    text[] NOT NULL DEFAULT '{}',
    inherited  boolean NOT NULL DEFAULT false,
    PRIMARY KEY (job, version)
);
COMMENT ON TABLE mappings IS 'Every version of each job''s mappings. A version never changes, and the ledger refers to old ones.';
COMMENT ON COLUMN mappings.job IS 'The job.';
COMMENT ON COLUMN mappings.version IS 'Counts from 1. jobs.mappings_version names the current one.';
COMMENT ON COLUMN mappings.files IS 'The text of each mapping file, by its name.';
COMMENT ON COLUMN mappings.rules IS 'The settings that go with the files: the JSON table, unmatched documents and backfill.';
COMMENT ON COLUMN mappings.created_at IS 'When it was stored.';
COMMENT ON COLUMN mappings.created_by IS 'The user, machine and command that offered it.';
COMMENT ON COLUMN mappings.summary IS 'What changed, in words.';
COMMENT ON COLUMN mappings.tag IS 'Random. It tells this version from one of the same number in a restored or other outbox.';
COMMENT ON COLUMN mappings.rewrites IS 'Tables that were altered for this version, so that their older rows cannot be trusted.';
COMMENT ON COLUMN mappings.lagging IS 'Tables in which a column lacked its declared type. Altering it leads to the next version.';
COMMENT ON COLUMN mappings.inherited IS 'True if the job already ran with these mappings before versions were stored.';

ALTER TABLE jobs ADD mappings_version integer;
COMMENT ON COLUMN jobs.mappings_version IS 'The version of the mappings that nodes obey.';
ALTER TABLE jobs ADD created_tables text[] NOT NULL DEFAULT '{}';
COMMENT ON COLUMN jobs.created_tables IS 'The tables that Rowcast created for the job, and so may alter.';
COMMENT ON COLUMN jobs.mappings IS 'The fingerprint of the current mappings.';
COMMENT ON COLUMN jobs.mappings_changed IS 'Older mappings wrote some documents, and no backfill can fetch them. A resync clears this.';
COMMENT ON COLUMN nodes.mappings IS 'The fingerprint of the mappings that it uses, for each of its jobs.';

CREATE TABLE backfills (
    job        text PRIMARY KEY,
    version    integer NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    pass       integer NOT NULL DEFAULT 1,
    position   bytea,
    found      bigint NOT NULL DEFAULT 0,
    documents  bigint,
    barrier    bigint NOT NULL DEFAULT 0,
    scanner    text,
    scanned_at timestamptz
);
COMMENT ON TABLE backfills IS 'Internal. How far the appliers have searched the ledger for documents that older mappings wrote.';
COMMENT ON COLUMN backfills.job IS 'The job.';
COMMENT ON COLUMN backfills.version IS 'The version of the mappings that the documents are brought to.';
COMMENT ON COLUMN backfills.started_at IS 'When it began.';
COMMENT ON COLUMN backfills.pass IS 'The first pass finds the documents. The backfill ends with a later pass that finds none.';
COMMENT ON COLUMN backfills.position IS 'The last key of the ledger that this pass has read. Null before it begins.';
COMMENT ON COLUMN backfills.found IS 'How many documents this pass has found.';
COMMENT ON COLUMN backfills.documents IS 'How many the first pass finds in all. An estimate until it ends.';
COMMENT ON COLUMN backfills.barrier IS 'This pass begins once the outbox rows up to this sequence_id are settled.';
COMMENT ON COLUMN backfills.scanner IS 'The applier that read the last page. The others leave the search to it.';
COMMENT ON COLUMN backfills.scanned_at IS 'When it did.';

CREATE TABLE backfill_requests (
    job      text NOT NULL,
    id       uuid NOT NULL DEFAULT gen_random_uuid(),
    doc_ids  text[] NOT NULL,
    revs     text[] NOT NULL,
    last_try boolean NOT NULL,
    PRIMARY KEY (job, id)
);
COMMENT ON TABLE backfill_requests IS 'Internal. Documents that the appliers ask the relay to fetch again.';
COMMENT ON COLUMN backfill_requests.job IS 'The job.';
COMMENT ON COLUMN backfill_requests.id IS 'Names the request.';
COMMENT ON COLUMN backfill_requests.doc_ids IS 'The documents.';
COMMENT ON COLUMN backfill_requests.revs IS 'The revision that the ledger has of each.';
COMMENT ON COLUMN backfill_requests.last_try IS 'If the source lacks that revision again, the document fails.';

ALTER TABLE outbox ADD backfill boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN outbox.backfill IS 'Fetched again for newer mappings. It applies only while the ledger has this same revision.';
ALTER TABLE outbox ADD tried_with text;
COMMENT ON COLUMN outbox.tried_with IS 'The mappings and columns with which it failed. It is retried when they change.';

CREATE VIEW backfill_progress AS
SELECT job, version, started_at, documents,
       least(documents,
             CASE pass WHEN 1 THEN documents - found ELSE 0 END
             + (SELECT coalesce(sum(cardinality(doc_ids)), 0) FROM backfill_requests AS r WHERE r.job = b.job)
             + (SELECT count(*) FROM outbox AS o WHERE o.job = b.job AND backfill AND failed_at IS NULL)
       ) AS remaining
FROM backfills AS b;
COMMENT ON VIEW backfill_progress IS 'The backfills that are under way. A job''s copy is not complete while it is listed.';
COMMENT ON COLUMN backfill_progress.job IS 'The job.';
COMMENT ON COLUMN backfill_progress.version IS 'The version of the mappings that the documents are brought to.';
COMMENT ON COLUMN backfill_progress.started_at IS 'When it began.';
COMMENT ON COLUMN backfill_progress.documents IS 'About how many documents it has to write. Null until an applier has looked.';
COMMENT ON COLUMN backfill_progress.remaining IS 'About how many of them are left.';

DROP FUNCTION _claim;
CREATE FUNCTION _claim(for_job text, node text, above bigint, most_rows integer, most_bytes bigint,
                       lease interval, durable boolean)
RETURNS TABLE (sequence_id bigint, created_at timestamptz, doc_id text, rev text, deleted boolean,
               rewrite boolean, attempts integer, crashes integer, defect text, body text,
               backfill boolean, failed_before boolean, mappings_version text)
LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off
AS $$
#variable_conflict use_column
BEGIN
    IF NOT durable THEN
        PERFORM set_config('synchronous_commit', 'off', true);
    END IF;
    RETURN QUERY
    WITH free AS MATERIALIZED (
        SELECT sequence_id, coalesce(octet_length(body), 0) AS bytes
        FROM outbox
        -- A row comparison, which the primary key cannot serve: that would walk other jobs' rows.
        WHERE (job, sequence_id) > (for_job, above) AND job <= for_job
          AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL
          AND (locked_by IS NULL OR locked_by = node
               OR (coalesce(lock_expiry < now(), true)
                   AND locked_by NOT IN (SELECT id FROM nodes WHERE expiry > now())))
          AND NOT EXISTS (SELECT FROM jobs WHERE job = for_job AND state = 'halted')
        ORDER BY job, sequence_id
        LIMIT most_rows
        FOR UPDATE SKIP LOCKED
    ), weighed AS (
        SELECT sequence_id, sum(bytes) OVER (ROWS UNBOUNDED PRECEDING) - bytes AS bytes_before
        FROM free
    )
    UPDATE outbox
    SET locked_by = node, locked_at = now(), lock_expiry = now() + lease
    WHERE sequence_id = ANY (ARRAY(SELECT sequence_id FROM weighed WHERE bytes_before < most_bytes))
    RETURNING sequence_id, created_at, doc_id, rev, deleted, rewrite, attempts, crashes, defect, body,
              backfill, tried_with IS NOT NULL AND error IS NOT NULL,
              -- Read in the same snapshot as the rows, so it is at least as new as any of them.
              (SELECT version || '-' || tag FROM mappings WHERE job = for_job ORDER BY version DESC LIMIT 1);
    IF NOT FOUND THEN
        SELECT version || '-' || tag INTO mappings_version FROM mappings
        WHERE job = for_job ORDER BY version DESC LIMIT 1;
        RETURN NEXT;
    END IF;
END $$;
COMMENT ON FUNCTION _claim IS 'Internal. Stamps the next batch of a job with a node''s id and returns it. With no batch, one row holds only the version of the mappings.';

CREATE OR REPLACE FUNCTION _acknowledge(for_job text, node text, ids bigint[]) RETURNS bigint
LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off SET enable_mergejoin = off
AS $$
DECLARE
    removed bigint;
BEGIN
    PERFORM FROM outbox WHERE error IS NOT NULL ORDER BY hashtext(doc_id) LIMIT 1;
    IF FOUND THEN
        DELETE FROM outbox WHERE sequence_id = ANY (ARRAY(
            SELECT older.sequence_id
            FROM outbox AS done, LATERAL (
                SELECT * FROM outbox
                WHERE hashtext(doc_id) = hashtext(done.doc_id) AND error IS NOT NULL
                OFFSET 0
            ) AS older
            WHERE done.sequence_id = ANY (ids) AND done.locked_by = node
              AND older.job = for_job AND older.doc_id = done.doc_id AND older.locked_by IS NULL
              -- A backfill row ranks below every change, whatever its sequence_id.
              AND (NOT older.backfill, older.sequence_id) < (NOT done.backfill, done.sequence_id)));
    END IF;
    DELETE FROM outbox WHERE sequence_id = ANY (ids) AND locked_by = node;
    GET DIAGNOSTICS removed = ROW_COUNT;
    RETURN removed;
END $$;

-- A role gets the rights on the new objects that go with those it has on the old.
DO $$
DECLARE
    needed record;
BEGIN
    FOR needed IN
        SELECT DISTINCT rights, objects,
               CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END AS role
        FROM (VALUES
            -- Observers and appliers.
            ('outbox', 'SELECT', 'SELECT', 'mappings, backfills, backfill_requests, backfill_progress'),
            ('backlog', 'SELECT', 'SELECT', 'backfill_progress'),
            -- Relays and appliers.
            ('nodes', 'INSERT', 'SELECT', 'backfills, backfill_progress'),
            ('nodes', 'INSERT', 'SELECT, DELETE', 'backfill_requests'),
            -- Appliers.
            ('receipts', 'INSERT', 'SELECT, INSERT', 'mappings, backfill_requests'),
            ('receipts', 'INSERT', 'INSERT, UPDATE, DELETE', 'backfills')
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
