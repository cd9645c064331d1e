-- A running job checks its own copy, and has one way to write a document again.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
-- In the order in which running nodes take them.
LOCK TABLE outbox, jobs, nodes;
INSERT INTO migrations (version) VALUES (11);

-- Reading the feed again

ALTER TABLE jobs ADD watermark bigint, ADD reread_reason text;
COMMENT ON COLUMN jobs.watermark IS 'A document last written at or below this sequence_id is out of date: its next change writes every table.';
COMMENT ON COLUMN jobs.rereading IS 'True while the feed is read again from its start.';
COMMENT ON COLUMN jobs.reread_reason IS 'Why it is, or last was: resync, emptied, target, replica, keys, restored, selector or channels.';
COMMENT ON COLUMN outbox.rewrite IS 'Write every table, even those that the ledger holds for unchanged. Only earlier releases set it.';
UPDATE jobs
SET watermark = (SELECT last_value FROM outbox_sequence_id_seq),
    reread_reason = CASE WHEN resync IS NULL THEN 'emptied' ELSE 'resync' END
WHERE rereading;

-- Requests

ALTER TABLE backfill_requests
    ADD reason text NOT NULL DEFAULT 'backfill', ADD sequence_ids bigint[], ADD drawn_at timestamptz;
COMMENT ON TABLE backfill_requests IS 'Internal. The documents that the relay is asked to fetch again, for any reason.';
COMMENT ON COLUMN backfill_requests.revs IS 'The revision that is wanted of each. Any other is left to the feed.';
COMMENT ON COLUMN backfill_requests.reason IS 'backfill, repair, retry, or removal: a repair that wants to hear that the document is gone.';
COMMENT ON COLUMN backfill_requests.sequence_ids IS 'The place of each answer among its document''s changes. If null, it takes the place of the same revision in the ledger.';
COMMENT ON COLUMN backfill_requests.drawn_at IS 'When those were drawn.';
COMMENT ON COLUMN outbox.backfill IS 'Fetched again. It applies only while the ledger has this same revision.';

WITH waiting AS (DELETE FROM outbox WHERE refetch RETURNING *)
INSERT INTO backfill_requests (job, doc_ids, revs, last_try, reason, sequence_ids, drawn_at)
SELECT job, ARRAY[doc_id], ARRAY[rev], true, 'retry', CASE WHEN NOT backfill THEN ARRAY[sequence_id] END, created_at
FROM waiting;
DROP INDEX outbox_refetch;
COMMENT ON COLUMN outbox.refetch IS 'Not used any more.';

CREATE FUNCTION _draw_sequence_ids(count integer) RETURNS bigint[]
LANGUAGE sql SECURITY DEFINER SET search_path FROM CURRENT AS $$
    SELECT ARRAY(SELECT nextval('outbox_sequence_id_seq') FROM generate_series(1, least(count, 100000)));
$$;
COMMENT ON FUNCTION _draw_sequence_ids IS 'Internal. Reserves places for repairs, below every change that is stored later.';

CREATE FUNCTION _waiting_bytes(for_job text) RETURNS bigint
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
    -- A body's length is known without reading it.
    SELECT (SELECT coalesce(sum(octet_length(body)), 0) FROM outbox
            WHERE job = for_job AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL)
         + (SELECT coalesce(sum(octet_length(body)), 0) FROM outbox WHERE job = for_job AND channel IS NOT NULL);
$$;
COMMENT ON FUNCTION _waiting_bytes IS 'Internal. The size of a job''s backlog, for a relay whose role may read no document.';

CREATE OR REPLACE VIEW backfill_progress AS
SELECT job, version, started_at, documents,
       least(documents,
             CASE pass WHEN 1 THEN documents - found ELSE 0 END
             + (SELECT coalesce(sum(cardinality(doc_ids)), 0) FROM backfill_requests AS r
                WHERE r.job = b.job AND reason = 'backfill')
             + (SELECT count(*) FROM outbox AS o WHERE o.job = b.job AND backfill AND failed_at IS NULL)) AS remaining
FROM backfills AS b;

-- Failed changes

ALTER TABLE outbox ADD edited boolean NOT NULL DEFAULT false, ADD error_code text, ADD tried_under text;
COMMENT ON COLUMN outbox.edited IS 'Someone has changed the body, so its rows will differ from the source on purpose.';
COMMENT ON COLUMN outbox.error_code IS 'Set if the error may pass with no change to the row: dependency, for a foreign or unique key.';
COMMENT ON COLUMN outbox.tried_under IS 'Internal. For such an error, a hash of what may cure it, as of the last try.';
CREATE INDEX outbox_dependent ON outbox (job, sequence_id) WHERE error_code = 'dependency' AND failed_at IS NOT NULL;
COMMENT ON INDEX outbox_dependent IS 'Finds the failures that another row may cure.';
-- Only a key or a deadlock was worth a second attempt.
UPDATE outbox SET error_code = 'dependency' WHERE failed_at IS NOT NULL AND attempts > 1 AND channel IS NULL;

CREATE FUNCTION _note_edit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.edited := true;
    NEW.defect := NULL;
    NEW.defect_code := NULL;
    RETURN NEW;
END $$;
COMMENT ON FUNCTION _note_edit IS 'Internal. A body that was edited no longer has the defect that it came with.';
CREATE TRIGGER note_edit BEFORE UPDATE OF body ON outbox
FOR EACH ROW WHEN (OLD.body IS DISTINCT FROM NEW.body) EXECUTE FUNCTION _note_edit();
COMMENT ON TRIGGER note_edit ON outbox IS 'Only an edit cures a defect. A retry alone does not.';

CREATE OR REPLACE FUNCTION retry(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    chosen bigint[];
    too_large bigint[];
BEGIN
    PERFORM pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE outbox AS o
        SET failed_at = NULL, error = NULL, error_code = NULL, retry_at = NULL, attempts = 0, crashes = 0,
            locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        WHERE CASE WHEN retry.node IS NULL THEN o.failed_at IS NOT NULL OR o.retry_at IS NOT NULL
                   ELSE o.locked_by = retry.node END
          AND o.job = coalesce(retry.job, o.job) AND o.doc_id = coalesce(retry.doc_id, o.doc_id)
        RETURNING o.sequence_id,
                  o.body IS NULL AND o.defect_code = 'too_large'
                  AND o.job IN (SELECT j.job FROM jobs AS j WHERE source IS NOT NULL) AS lacks_body)
    SELECT array_agg(sequence_id), array_agg(sequence_id) FILTER (WHERE lacks_body)
    INTO chosen, too_large FROM changed;
    -- The relay fetches these again, and each keeps its place among its document's changes.
    IF too_large IS NOT NULL THEN
        WITH removed AS (DELETE FROM outbox WHERE sequence_id = ANY (too_large) RETURNING *)
        INSERT INTO backfill_requests (job, doc_ids, revs, last_try, reason, sequence_ids, drawn_at)
        SELECT r.job, ARRAY[r.doc_id], ARRAY[rev], true, 'retry',
               CASE WHEN NOT backfill THEN ARRAY[sequence_id] END, created_at
        FROM removed AS r;
    END IF;
    RETURN coalesce(cardinality(chosen), 0);
END $$;

-- A claim also gives the job's watermark, and says which bodies were edited.
DROP FUNCTION _claim;
CREATE FUNCTION _claim(for_job text, node text, above bigint, most_rows integer, most_bytes bigint,
                       lease interval, durable boolean)
RETURNS TABLE (sequence_id bigint, created_at timestamptz, doc_id text, rev text, deleted boolean,
               rewrite boolean, attempts integer, crashes integer, defect text, body text,
               backfill boolean, failed_before boolean, mappings_version text, edited boolean,
               watermark bigint)
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off AS $$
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
              -- Read in the same snapshot as the rows, so they are at least as new as any of them.
              (SELECT version || '-' || tag FROM mappings WHERE job = for_job ORDER BY version DESC LIMIT 1),
              edited, (SELECT watermark FROM jobs WHERE job = for_job);
    IF NOT FOUND THEN
        SELECT version || '-' || tag INTO mappings_version FROM mappings
        WHERE job = for_job ORDER BY version DESC LIMIT 1;
        RETURN NEXT;
    END IF;
END $$;
COMMENT ON FUNCTION _claim IS 'Internal. Stamps the next batch of a job with a node''s id and returns it. With no batch, one row holds only the version of the mappings.';

-- Proof

ALTER TABLE jobs ADD verify jsonb NOT NULL DEFAULT '{}', ADD spot_checked_at timestamptz,
    ADD has_tables boolean NOT NULL DEFAULT true;
COMMENT ON COLUMN jobs.has_tables IS 'False once it has run with an HTTP target, which leaves no copy to check.';
COMMENT ON COLUMN jobs.verify IS 'The keys of the configuration''s verify section that were ever given. Every node goes by these.';
COMMENT ON COLUMN jobs.spot_checked_at IS 'When an applier last began a spot check.';
COMMENT ON COLUMN jobs.samples IS 'For each table, a few documents that have rows in it. Each spot check looks for those too.';
-- Their owners may have edited rows on purpose.
UPDATE jobs SET verify = '{"repair": "none"}';

CREATE TABLE proofs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    job text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    documents bigint NOT NULL DEFAULT 0,
    in_flight bigint NOT NULL DEFAULT 0,
    differences bigint NOT NULL DEFAULT 0,
    with_source boolean NOT NULL,
    unchecked text,
    error text,
    node text,
    place jsonb,
    touched_at timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX proofs_under_way ON proofs (job) WHERE finished_at IS NULL;
CREATE INDEX proofs_finished ON proofs (job, finished_at);
COMMENT ON TABLE proofs IS 'The full passes, in which a running job compares every document with its rows.';
COMMENT ON SEQUENCE proofs_id_seq IS 'Numbers the passes.';
COMMENT ON COLUMN proofs.id IS 'Names the pass.';
COMMENT ON COLUMN proofs.job IS 'The job.';
COMMENT ON COLUMN proofs.started_at IS 'When it began.';
COMMENT ON COLUMN proofs.finished_at IS 'When it ended. Null while it is under way.';
COMMENT ON COLUMN proofs.documents IS 'How many documents it has compared.';
COMMENT ON COLUMN proofs.in_flight IS 'How many of them it passed over, as a change was on its way.';
COMMENT ON COLUMN proofs.differences IS 'How many differences it found, mended or not. Set when it ends.';
COMMENT ON COLUMN proofs.with_source IS 'False if it could compare the tables only with the ledger.';
COMMENT ON COLUMN proofs.unchecked IS 'What it did not check, and why.';
COMMENT ON COLUMN proofs.error IS 'What keeps it from going on.';
COMMENT ON COLUMN proofs.node IS 'The applier that is at it. Another goes on from its place if that dies.';
COMMENT ON COLUMN proofs.place IS 'Internal. How far it has got.';
COMMENT ON COLUMN proofs.touched_at IS 'When it last moved on, or was stopped by an error.';
COMMENT ON INDEX proofs_under_way IS 'A job has one pass at a time.';
COMMENT ON INDEX proofs_finished IS 'Finds a job''s last pass.';

CREATE TABLE differences (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    job text NOT NULL,
    state text NOT NULL DEFAULT 'open' CHECK (state IN ('open', 'accepted', 'mended', 'gone')),
    kind text NOT NULL,
    doc_id text,
    detail text NOT NULL,
    found_by text NOT NULL,
    found_at timestamptz NOT NULL DEFAULT now(),
    repair_asked_at timestamptz,
    not_repaired text,
    closed_at timestamptz,
    table_name text,
    row_key text,
    proof bigint,
    sequence_id bigint,
    look_again_at timestamptz NOT NULL DEFAULT now(),
    subject bigint GENERATED ALWAYS AS (
        hashtextextended(coalesce('d' || doc_id, 't' || table_name || ' ' || coalesce(row_key, '')), 0)) STORED
);
CREATE UNIQUE INDEX differences_standing ON differences (job, subject) WHERE state IN ('open', 'accepted');
CREATE INDEX differences_due ON differences (job, look_again_at) WHERE state IN ('open', 'accepted');
CREATE INDEX differences_of_spot_checks ON differences (job, found_at) WHERE found_by = 'spot check';
CREATE INDEX differences_not_compared ON differences (job)
WHERE state IN ('open', 'accepted') AND kind IN ('emptied', 'discarded');
CREATE INDEX differences_by_proof ON differences (proof, state);
CREATE INDEX differences_by_state ON differences (job, state, id);
COMMENT ON TABLE differences IS 'Where the copy was found to be wrong, and what became of that. Closed ones are kept for 90 days.';
COMMENT ON SEQUENCE differences_id_seq IS 'Numbers the differences.';
COMMENT ON COLUMN differences.id IS 'Names the difference.';
COMMENT ON COLUMN differences.job IS 'The job.';
COMMENT ON COLUMN differences.state IS 'open; mended by Rowcast; gone by other means; or accepted. Set it to accepted to have it left alone.';
COMMENT ON COLUMN differences.kind IS 'missing, stale or extra, as verify says; emptied for a whole table; discarded for a change that was dropped.';
COMMENT ON COLUMN differences.doc_id IS 'The document. Null for an emptied table, and for a row whose key is not an id.';
COMMENT ON COLUMN differences.detail IS 'What is wrong.';
COMMENT ON COLUMN differences.found_by IS 'spot check, full pass, ledger pass (one with no source) or discard.';
COMMENT ON COLUMN differences.found_at IS 'When it was first found.';
COMMENT ON COLUMN differences.repair_asked_at IS 'When Rowcast last set out to mend it.';
COMMENT ON COLUMN differences.not_repaired IS 'Why Rowcast leaves it to you.';
COMMENT ON COLUMN differences.closed_at IS 'When the copy was seen to be right again.';
COMMENT ON COLUMN differences.table_name IS 'The table, where there is no doc_id.';
COMMENT ON COLUMN differences.row_key IS 'The key of that row, as JSON.';
COMMENT ON COLUMN differences.proof IS 'The last pass that found it.';
COMMENT ON COLUMN differences.sequence_id IS 'That of the change that was discarded.';
COMMENT ON COLUMN differences.look_again_at IS 'Internal. When it is next compared.';
COMMENT ON COLUMN differences.subject IS 'Internal. A hash of what it is about.';
COMMENT ON INDEX differences_standing IS 'A document has one at a time.';
COMMENT ON INDEX differences_due IS 'Finds those to compare again.';
COMMENT ON INDEX differences_of_spot_checks IS 'Finds a reason for an early pass.';
COMMENT ON INDEX differences_not_compared IS 'Finds those that each spot check looks at.';
COMMENT ON INDEX differences_by_state IS 'Counts those that stand, and finds the latest.';
COMMENT ON INDEX differences_by_proof IS 'Counts what a pass found and mended.';

CREATE OR REPLACE FUNCTION discard(job text DEFAULT NULL, doc_id text DEFAULT NULL, node text DEFAULT NULL)
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_column
DECLARE
    removed outbox[];
BEGIN
    IF num_nonnulls(discard.job, discard.doc_id, discard.node) = 0 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'discard() needs job, doc_id or node',
            HINT = 'For every failure of a job: discard(job => ''default'')';
    END IF;
    WITH deleted AS (
        DELETE FROM outbox AS o
        WHERE o.failed_at IS NOT NULL AND discard.node IS NULL
          AND o.job = coalesce(discard.job, o.job) AND o.doc_id = coalesce(discard.doc_id, o.doc_id)
           -- A row that has not failed goes only when it is named.
           OR o.doc_id = discard.doc_id AND o.job = coalesce(discard.job, o.job)
          AND coalesce(o.locked_by = discard.node, discard.node IS NULL AND o.retry_at IS NOT NULL)
        RETURNING o.sequence_id, o.job, o.doc_id, o.rev, o.error, o.channel)
    SELECT array_agg(jsonb_populate_record(NULL::outbox, to_jsonb(deleted))) INTO removed FROM deleted;
    -- The tables now lack these changes. A job that sends HTTP requests has channels, and no tables.
    IF has_table_privilege('differences', 'INSERT') THEN
        INSERT INTO differences AS d (job, kind, doc_id, detail, found_by, sequence_id, not_repaired)
        SELECT DISTINCT ON (r.job, r.doc_id) r.job, 'discarded', r.doc_id,
               concat('its change', ' to revision ' || r.rev, ' was discarded', ' after: ' || r.error),
               'discard', r.sequence_id, 'it was discarded on purpose'
        FROM unnest(removed) AS r WHERE r.channel IS NULL ORDER BY r.job, r.doc_id, r.sequence_id DESC
        ON CONFLICT (job, subject) WHERE state IN ('open', 'accepted') DO UPDATE
        SET state = 'open', kind = excluded.kind, detail = excluded.detail, found_by = excluded.found_by,
            sequence_id = excluded.sequence_id, not_repaired = excluded.not_repaired, repair_asked_at = NULL;
    END IF;
    PERFORM pg_notify(current_schema, '');
    RETURN coalesce(cardinality(removed), 0);
END $$;
COMMENT ON FUNCTION discard IS 'Deletes failed rows for good; with doc_id also a delayed one, and with doc_id and node one that is held. Each becomes a row of differences. Returns how many.';

-- The relay's role and the observer's get the status from here, which names no document.
-- Each count asks for its index's order. Otherwise, where one job has most rows, all are read for every job.
CREATE VIEW proof_status AS
SELECT j.job, last.finished_at AS checked_at, last.documents, last.differences,
       (SELECT count(*) FROM (SELECT FROM differences WHERE proof = last.id AND state BETWEEN 'mended' AND 'mended'
                              ORDER BY state) AS d) AS mended,
       last.in_flight, last.unchecked,
       (SELECT count(*) FROM (SELECT FROM differences WHERE job = j.job AND state BETWEEN 'open' AND 'open'
                              ORDER BY state) AS d) AS open,
       (SELECT count(*) FROM (SELECT FROM differences WHERE job = j.job AND state BETWEEN 'accepted' AND 'accepted'
                              ORDER BY state) AS d) AS accepted,
       running.started_at AS running_since, running.documents AS running_documents, running.error,
       j.spot_checked_at,
       (SELECT coalesce(sum(cardinality(doc_ids)), 0)::bigint FROM backfill_requests AS r
        WHERE r.job = j.job AND reason <> 'backfill') AS requested,
       (SELECT coalesce(sum(cardinality(doc_ids)), 0)::bigint FROM backfill_requests AS r
        WHERE r.job = j.job AND reason = 'retry') AS requested_retries
FROM jobs AS j
LEFT JOIN LATERAL (SELECT * FROM proofs AS p WHERE p.job = j.job AND finished_at IS NOT NULL
                   ORDER BY finished_at DESC LIMIT 1) AS last ON true
LEFT JOIN proofs AS running ON running.job = j.job AND running.finished_at IS NULL;
COMMENT ON VIEW proof_status IS 'When each job last checked its copy, and what is open.';
COMMENT ON COLUMN proof_status.job IS 'The job.';
COMMENT ON COLUMN proof_status.checked_at IS 'When its last full pass ended.';
COMMENT ON COLUMN proof_status.documents IS 'How many documents that compared.';
COMMENT ON COLUMN proof_status.differences IS 'How many differences it found.';
COMMENT ON COLUMN proof_status.mended IS 'How many of those Rowcast has mended.';
COMMENT ON COLUMN proof_status.in_flight IS 'How many documents it passed over, as a change was on its way or had failed.';
COMMENT ON COLUMN proof_status.unchecked IS 'What it did not check.';
COMMENT ON COLUMN proof_status.open IS 'How many differences are open, whatever found them.';
COMMENT ON COLUMN proof_status.accepted IS 'How many the owner has accepted.';
COMMENT ON COLUMN proof_status.running_since IS 'When the pass that is under way began.';
COMMENT ON COLUMN proof_status.running_documents IS 'How many documents that has compared so far.';
COMMENT ON COLUMN proof_status.error IS 'What keeps it from going on.';
COMMENT ON COLUMN proof_status.spot_checked_at IS 'When the last spot check began.';
COMMENT ON COLUMN proof_status.requested IS 'How many documents the relay has yet to fetch for repairs and retries.';
COMMENT ON COLUMN proof_status.requested_retries IS 'How many of those failed as too large, and are being retried.';

-- A role gets the rights on the new objects that go with those it has on the old.
DO $$
DECLARE
    needed record;
BEGIN
    FOR needed IN
        SELECT DISTINCT rights, CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END AS role
        FROM (VALUES ('backlog', 'SELECT', 'SELECT ON proof_status'),
                     ('backfill_requests', 'DELETE', 'INSERT ON backfill_requests'),
                     ('outbox', 'SELECT', 'SELECT ON proofs, differences'),
                     ('outbox', 'DELETE', 'SELECT, INSERT, UPDATE, DELETE ON proofs, differences'))
             AS rule (old_object, old_right, rights)
        JOIN pg_class AS c ON c.oid = old_object::regclass,
        aclexplode(c.relacl) AS held
        WHERE held.privilege_type = old_right AND held.grantee <> c.relowner
    LOOP
        EXECUTE format('GRANT %s TO %s', needed.rights, needed.role);
    END LOOP;
END $$;

-- An idle relay of an older release would not notice the upgrade, so end its term.
UPDATE jobs SET lease_term = lease_term + 1 WHERE relay IS NOT NULL;

COMMIT;
