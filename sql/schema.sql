-- The whole outbox schema, to read. `make generated` writes it from the migrations.

CREATE SCHEMA rowcast;

CREATE FUNCTION rowcast._acknowledge(for_job text, node text, ids bigint[]) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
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

COMMENT ON FUNCTION rowcast._acknowledge(for_job text, node text, ids bigint[]) IS 'Internal. Deletes a node''s applied rows and the failures that they supersede.';

CREATE FUNCTION rowcast._claim(for_job text, node text, above bigint, most_rows integer, most_bytes bigint, lease interval, durable boolean) RETURNS TABLE(sequence_id bigint, created_at timestamp with time zone, doc_id text, rev text, deleted boolean, rewrite boolean, attempts integer, crashes integer, defect text, body text, backfill boolean, failed_before boolean, mappings_version text, edited boolean, watermark bigint)
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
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
              -- Read in the same snapshot as the rows, so they are at least as new as any of them.
              (SELECT version || '-' || tag FROM mappings WHERE job = for_job ORDER BY version DESC LIMIT 1),
              edited, (SELECT watermark FROM jobs WHERE job = for_job);
    IF NOT FOUND THEN
        SELECT version || '-' || tag INTO mappings_version FROM mappings
        WHERE job = for_job ORDER BY version DESC LIMIT 1;
        RETURN NEXT;
    END IF;
END $$;

COMMENT ON FUNCTION rowcast._claim(for_job text, node text, above bigint, most_rows integer, most_bytes bigint, lease interval, durable boolean) IS 'Internal. Stamps the next batch of a job with a node''s id and returns it. With no batch, one row holds only the version of the mappings.';

CREATE TABLE rowcast.outbox (
    sequence_id bigint NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    job text DEFAULT 'default'::text NOT NULL,
    doc_id text,
    rev text,
    deleted boolean DEFAULT false NOT NULL,
    rewrite boolean DEFAULT false NOT NULL,
    locked_by text,
    locked_at timestamp with time zone,
    lock_expiry timestamp with time zone,
    attempts integer DEFAULT 0 NOT NULL,
    crashes integer DEFAULT 0 NOT NULL,
    retry_at timestamp with time zone,
    failed_at timestamp with time zone,
    error text,
    defect text,
    body text,
    channel text,
    name text,
    data jsonb,
    mutation_id text,
    headers jsonb,
    rejected boolean,
    backfill boolean DEFAULT false NOT NULL,
    tried_with text,
    refetch boolean DEFAULT false NOT NULL,
    defect_code text,
    edited boolean DEFAULT false NOT NULL,
    error_code text,
    tried_under text,
    CONSTRAINT document_or_event CHECK (
CASE
    WHEN (name IS NULL) THEN (doc_id IS NOT NULL)
    ELSE (channel IS NOT NULL)
END)
)
WITH (fillfactor='50', autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='20000', autovacuum_vacuum_cost_delay='0', toast.autovacuum_vacuum_scale_factor='0', toast.autovacuum_vacuum_threshold='20000');

COMMENT ON TABLE rowcast.outbox IS 'Changes on their way to a target. Writers only append; applied rows are deleted.';

COMMENT ON COLUMN rowcast.outbox.sequence_id IS 'Of two rows for one document, the higher wins.';

COMMENT ON COLUMN rowcast.outbox.created_at IS 'When the sequence id was drawn. Leave it to the default: it reveals a restore.';

COMMENT ON COLUMN rowcast.outbox.job IS 'The job whose appliers take the row.';

COMMENT ON COLUMN rowcast.outbox.doc_id IS 'The document''s id. NUL and lone surrogates stand as U+241B and four hex digits.';

COMMENT ON COLUMN rowcast.outbox.rev IS 'The document''s revision. It orders nothing.';

COMMENT ON COLUMN rowcast.outbox.deleted IS 'True for a tombstone.';

COMMENT ON COLUMN rowcast.outbox.rewrite IS 'Write every table, even those that the ledger holds for unchanged. Only earlier releases set it.';

COMMENT ON COLUMN rowcast.outbox.locked_by IS 'The node that has claimed the row.';

COMMENT ON COLUMN rowcast.outbox.locked_at IS 'When it did.';

COMMENT ON COLUMN rowcast.outbox.lock_expiry IS 'The claim stands until then, and beyond while its node is alive.';

COMMENT ON COLUMN rowcast.outbox.attempts IS 'Tries that count towards failing. Outages and lock waits do not.';

COMMENT ON COLUMN rowcast.outbox.crashes IS 'How often a node died holding the row.';

COMMENT ON COLUMN rowcast.outbox.retry_at IS 'Set while the row is delayed.';

COMMENT ON COLUMN rowcast.outbox.failed_at IS 'Set once the row has failed. It stays until retried, discarded or superseded.';

COMMENT ON COLUMN rowcast.outbox.error IS 'Why the last try did not succeed.';

COMMENT ON COLUMN rowcast.outbox.defect IS 'Why the relay could not store the body as it came. Such a row fails.';

COMMENT ON COLUMN rowcast.outbox.body IS 'The document as the source sent it. Text, since jsonb refuses some JSON.';

COMMENT ON COLUMN rowcast.outbox.channel IS 'For an HTTP target: the rows of one channel go out in order. doc_id repeats it.';

COMMENT ON COLUMN rowcast.outbox.name IS 'An event''s name. A row that has one is an event.';

COMMENT ON COLUMN rowcast.outbox.data IS 'An event''s content.';

COMMENT ON COLUMN rowcast.outbox.mutation_id IS 'The application''s id for the change behind an event.';

COMMENT ON COLUMN rowcast.outbox.headers IS 'Further facts for an event''s receiver. They travel in the request''s body.';

COMMENT ON COLUMN rowcast.outbox.rejected IS 'True for an event which says that a change was turned down.';

COMMENT ON COLUMN rowcast.outbox.backfill IS 'Fetched again. It applies only while the ledger has this same revision.';

COMMENT ON COLUMN rowcast.outbox.tried_with IS 'The mappings and columns with which it failed. It is retried when they change.';

COMMENT ON COLUMN rowcast.outbox.refetch IS 'Not used any more.';

COMMENT ON COLUMN rowcast.outbox.defect_code IS 'The defect that it came with, as a code: too_large, no_body, not_at_source, no_id or unreadable.';

COMMENT ON COLUMN rowcast.outbox.edited IS 'Someone has changed the body, so its rows will differ from the source on purpose.';

COMMENT ON COLUMN rowcast.outbox.error_code IS 'Set if the error may pass with no change to the row: dependency, for a foreign or unique key.';

COMMENT ON COLUMN rowcast.outbox.tried_under IS 'Internal. For such an error, a hash of what may cure it, as of the last try.';

CREATE FUNCTION rowcast._claim_heads(for_job text, node text, after bigint, most_rows integer, in_flight bigint[], lease interval) RETURNS SETOF rowcast.outbox
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    AS $$
DECLARE
    head record;
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true) FROM jobs WHERE job = for_job AND state = 'running';
    IF NOT FOUND THEN
        RETURN;
    END IF;
    -- One step per channel, however many rows wait behind its first.
    WHILE most_rows > 0 LOOP
        SELECT sequence_id, hashtextextended(channel, 0) AS hash INTO head FROM outbox
        WHERE job = for_job AND channel IS NOT NULL AND hashtextextended(channel, 0) > after
        ORDER BY hashtextextended(channel, 0), sequence_id LIMIT 1;
        EXIT WHEN NOT FOUND;
        after := head.hash;
        CONTINUE WHEN head.sequence_id = ANY (in_flight);
        RETURN QUERY
        UPDATE outbox SET locked_by = node, locked_at = now(), lock_expiry = now() + lease, retry_at = NULL
        WHERE sequence_id = (
            SELECT sequence_id FROM outbox
            WHERE sequence_id = head.sequence_id AND failed_at IS NULL AND coalesce(retry_at <= now(), true)
              AND (locked_by IS NULL OR locked_by = node
                   OR (coalesce(lock_expiry < now(), true)
                       AND locked_by NOT IN (SELECT id FROM nodes WHERE expiry > now())))
            FOR UPDATE SKIP LOCKED)
        RETURNING *;
        most_rows := most_rows - FOUND::integer;
    END LOOP;
END $$;

COMMENT ON FUNCTION rowcast._claim_heads(for_job text, node text, after bigint, most_rows integer, in_flight bigint[], lease interval) IS 'Internal. Claims the first row of channels, which makes each the node''s until that row is gone.';

CREATE FUNCTION rowcast._draw_sequence_ids(count integer) RETURNS bigint[]
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    SELECT ARRAY(SELECT nextval('outbox_sequence_id_seq') FROM generate_series(1, least(count, 100000)));
$$;

COMMENT ON FUNCTION rowcast._draw_sequence_ids(count integer) IS 'Internal. Reserves places for repairs, below every change that is stored later.';

CREATE FUNCTION rowcast._end_turn() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    SET enable_seqscan TO 'off'
    AS $$
BEGIN
    DELETE FROM turns WHERE subject = NEW.subject;
    RETURN NULL;
END $$;

COMMENT ON FUNCTION rowcast._end_turn() IS 'Internal.';

CREATE FUNCTION rowcast._note_edit() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    NEW.edited := true;
    NEW.defect := NULL;
    NEW.defect_code := NULL;
    RETURN NEW;
END $$;

COMMENT ON FUNCTION rowcast._note_edit() IS 'Internal. A body that was edited no longer has the defect that it came with.';

CREATE FUNCTION rowcast._order_event() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    SET enable_seqscan TO 'off'
    AS $$
BEGIN
    PERFORM _take_turn(NEW.job, NEW.channel);
    UPDATE outbox SET doc_id = channel, sequence_id = DEFAULT, created_at = DEFAULT
    WHERE sequence_id = NEW.sequence_id;
    RETURN NULL;
END $$;

COMMENT ON FUNCTION rowcast._order_event() IS 'Internal. At commit, puts an event from a plain INSERT at the end of its channel.';

CREATE FUNCTION rowcast._refuse_old_node() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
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

COMMENT ON FUNCTION rowcast._refuse_old_node() IS 'Internal. Fails the work of a node whose release is older than the schema. The node then connects again, sees the new version and stops.';

CREATE FUNCTION rowcast._take_turn(job text, subject text) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    AS $_$
    INSERT INTO turns VALUES (hashtextextended($2, hashtext($1))) ON CONFLICT DO NOTHING;
$_$;

COMMENT ON FUNCTION rowcast._take_turn(job text, subject text) IS 'Internal. Waits for other writers of a document or channel, so that sequence ids follow commits.';

CREATE FUNCTION rowcast._waiting_bytes(for_job text) RETURNS bigint
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    -- A body's length is known without reading it.
    SELECT (SELECT coalesce(sum(octet_length(body)), 0) FROM outbox
            WHERE job = for_job AND failed_at IS NULL AND retry_at IS NULL AND channel IS NULL)
         + (SELECT coalesce(sum(octet_length(body)), 0) FROM outbox WHERE job = for_job AND channel IS NOT NULL);
$$;

COMMENT ON FUNCTION rowcast._waiting_bytes(for_job text) IS 'Internal. The size of a job''s backlog, for a relay whose role may read no document.';

CREATE FUNCTION rowcast._wake_appliers() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM pg_notify(TG_TABLE_SCHEMA, '');
    RETURN NULL;
END $$;

COMMENT ON FUNCTION rowcast._wake_appliers() IS 'Internal. Sends an empty NOTIFY on the channel named like this schema.';

CREATE FUNCTION rowcast.discard(job text DEFAULT NULL::text, doc_id text DEFAULT NULL::text, node text DEFAULT NULL::text) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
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

COMMENT ON FUNCTION rowcast.discard(job text, doc_id text, node text) IS 'Deletes failed rows for good; with doc_id also a delayed one, and with doc_id and node one that is held. Each becomes a row of differences. Returns how many.';

CREATE FUNCTION rowcast.enqueue(doc_id text, body jsonb, rev text DEFAULT NULL::text, deleted boolean DEFAULT false, job text DEFAULT 'default'::text) RETURNS bigint
    LANGUAGE sql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    SELECT enqueue(doc_id, body::text, rev, deleted, job);
$$;

COMMENT ON FUNCTION rowcast.enqueue(doc_id text, body jsonb, rev text, deleted boolean, job text) IS 'The same, for a jsonb body.';

CREATE FUNCTION rowcast.enqueue(doc_id text, body text, rev text DEFAULT NULL::text, deleted boolean DEFAULT false, job text DEFAULT 'default'::text) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
DECLARE
    version bigint;
BEGIN
    PERFORM _take_turn(job, doc_id);
    INSERT INTO outbox (job, doc_id, rev, deleted, body) VALUES (job, doc_id, rev, deleted, body)
    RETURNING sequence_id INTO version;
    RETURN version;
END $$;

COMMENT ON FUNCTION rowcast.enqueue(doc_id text, body text, rev text, deleted boolean, job text) IS 'Adds a document, or with deleted a tombstone. Writers of one document apply in commit order. Returns its sequence_id.';

CREATE FUNCTION rowcast.pause(job text DEFAULT NULL::text) RETURNS bigint
    LANGUAGE sql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    WITH changed AS (
        UPDATE jobs AS j
        SET state = 'halted', halted_by = 'pause', reason = '`rowcast resume` lets it go on.'
        WHERE j.state = 'running' AND j.job = coalesce(pause.job, j.job)
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;

COMMENT ON FUNCTION rowcast.pause(job text) IS 'Stops reading and applying until resume(). A batch that is being written is finished.';

CREATE FUNCTION rowcast.publish(channel text, name text, data jsonb DEFAULT NULL::jsonb, mutation_id text DEFAULT NULL::text, headers jsonb DEFAULT NULL::jsonb, rejected boolean DEFAULT false, job text DEFAULT 'default'::text) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
DECLARE
    version bigint;
BEGIN
    IF channel IS NULL OR name IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'publish() needs a channel and a name';
    END IF;
    PERFORM _take_turn(job, channel);
    INSERT INTO outbox (job, doc_id, channel, name, data, mutation_id, headers, rejected)
    VALUES (job, channel, channel, name, data, mutation_id, headers, rejected)
    RETURNING sequence_id INTO version;
    RETURN version;
END $$;

COMMENT ON FUNCTION rowcast.publish(channel text, name text, data jsonb, mutation_id text, headers jsonb, rejected boolean, job text) IS 'Adds an event for a job with an HTTP target. A channel''s events go out in commit order. Returns its sequence_id.';

CREATE FUNCTION rowcast.release(job text DEFAULT NULL::text, doc_id text DEFAULT NULL::text, node text DEFAULT NULL::text) RETURNS bigint
    LANGUAGE sql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    SELECT pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE outbox AS o SET locked_by = NULL, locked_at = NULL, lock_expiry = NULL
        WHERE o.locked_by = coalesce(release.node, o.locked_by)
          AND o.job = coalesce(release.job, o.job) AND o.doc_id = coalesce(release.doc_id, o.doc_id)
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;

COMMENT ON FUNCTION rowcast.release(job text, doc_id text, node text) IS 'Takes claims back. Safe on a live node, which then drops its batch. Returns how many.';

CREATE FUNCTION rowcast.resume(job text DEFAULT NULL::text, doc_id text DEFAULT NULL::text, node text DEFAULT NULL::text) RETURNS bigint
    LANGUAGE sql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
    SELECT pg_notify(current_schema, '');
    WITH changed AS (
        UPDATE jobs AS j
        SET state = 'running', halted_by = NULL, reason = NULL,
            adopt = CASE WHEN j.halted_by IN ('outbox', 'target') THEN j.halted_by ELSE j.adopt END
        WHERE j.state = 'halted' AND j.job = coalesce(resume.job, j.job)
          AND (resume.doc_id IS NULL OR j.job IN (SELECT f.job FROM failed AS f WHERE f.doc_id = resume.doc_id))
          AND (resume.node IS NULL OR j.job IN (SELECT unnest(n.jobs) FROM nodes AS n WHERE n.id = resume.node))
        RETURNING 1)
    SELECT count(*) FROM changed;
$$;

COMMENT ON FUNCTION rowcast.resume(job text, doc_id text, node text) IS 'Lets halted jobs go on, accepting a changed outbox or target. Returns how many.';

CREATE FUNCTION rowcast.retry(job text DEFAULT NULL::text, doc_id text DEFAULT NULL::text, node text DEFAULT NULL::text) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'rowcast', 'pg_temp'
    AS $$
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

COMMENT ON FUNCTION rowcast.retry(job text, doc_id text, node text) IS 'Gives failed and delayed rows a fresh start; with node, the rows that it holds. Returns how many.';

CREATE TABLE rowcast.backfill_requests (
    job text NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    doc_ids text[] NOT NULL,
    revs text[] NOT NULL,
    last_try boolean NOT NULL,
    reason text DEFAULT 'backfill'::text NOT NULL,
    sequence_ids bigint[],
    drawn_at timestamp with time zone
);

COMMENT ON TABLE rowcast.backfill_requests IS 'Internal. The documents that the relay is asked to fetch again, for any reason.';

COMMENT ON COLUMN rowcast.backfill_requests.job IS 'The job.';

COMMENT ON COLUMN rowcast.backfill_requests.id IS 'Names the request.';

COMMENT ON COLUMN rowcast.backfill_requests.doc_ids IS 'The documents.';

COMMENT ON COLUMN rowcast.backfill_requests.revs IS 'The revision that is wanted of each. Any other is left to the feed.';

COMMENT ON COLUMN rowcast.backfill_requests.last_try IS 'If the source lacks that revision again, the document fails.';

COMMENT ON COLUMN rowcast.backfill_requests.reason IS 'backfill, repair, retry, or removal: a repair that wants to hear that the document is gone.';

COMMENT ON COLUMN rowcast.backfill_requests.sequence_ids IS 'The place of each answer among its document''s changes. If null, it takes the place of the same revision in the ledger.';

COMMENT ON COLUMN rowcast.backfill_requests.drawn_at IS 'When those were drawn.';

CREATE TABLE rowcast.backfills (
    job text NOT NULL,
    version integer NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    pass integer DEFAULT 1 NOT NULL,
    "position" bytea,
    found bigint DEFAULT 0 NOT NULL,
    documents bigint,
    barrier bigint DEFAULT 0 NOT NULL,
    scanner text,
    scanned_at timestamp with time zone
);

COMMENT ON TABLE rowcast.backfills IS 'Internal. How far the appliers have searched the ledger for documents that older mappings wrote.';

COMMENT ON COLUMN rowcast.backfills.job IS 'The job.';

COMMENT ON COLUMN rowcast.backfills.version IS 'The version of the mappings that the documents are brought to.';

COMMENT ON COLUMN rowcast.backfills.started_at IS 'When it began.';

COMMENT ON COLUMN rowcast.backfills.pass IS 'The first pass finds the documents. The backfill ends with a later pass that finds none.';

COMMENT ON COLUMN rowcast.backfills."position" IS 'The last key of the ledger that this pass has read. Null before it begins.';

COMMENT ON COLUMN rowcast.backfills.found IS 'How many documents this pass has found.';

COMMENT ON COLUMN rowcast.backfills.documents IS 'How many the first pass finds in all. An estimate until it ends.';

COMMENT ON COLUMN rowcast.backfills.barrier IS 'This pass begins once the outbox rows up to this sequence_id are settled.';

COMMENT ON COLUMN rowcast.backfills.scanner IS 'The applier that read the last page. The others leave the search to it.';

COMMENT ON COLUMN rowcast.backfills.scanned_at IS 'When it did.';

CREATE VIEW rowcast.backfill_progress AS
 SELECT job,
    version,
    started_at,
    documents,
    LEAST(documents, ((
        CASE pass
            WHEN 1 THEN (documents - found)
            ELSE (0)::bigint
        END + ( SELECT COALESCE(sum(cardinality(r.doc_ids)), (0)::bigint) AS "coalesce"
           FROM rowcast.backfill_requests r
          WHERE ((r.job = b.job) AND (r.reason = 'backfill'::text)))) + ( SELECT count(*) AS count
           FROM rowcast.outbox o
          WHERE ((o.job = b.job) AND o.backfill AND (o.failed_at IS NULL))))) AS remaining
   FROM rowcast.backfills b;

COMMENT ON VIEW rowcast.backfill_progress IS 'The backfills that are under way. A job''s copy is not complete while it is listed.';

COMMENT ON COLUMN rowcast.backfill_progress.job IS 'The job.';

COMMENT ON COLUMN rowcast.backfill_progress.version IS 'The version of the mappings that the documents are brought to.';

COMMENT ON COLUMN rowcast.backfill_progress.started_at IS 'When it began.';

COMMENT ON COLUMN rowcast.backfill_progress.documents IS 'About how many documents it has to write. Null until an applier has looked.';

COMMENT ON COLUMN rowcast.backfill_progress.remaining IS 'About how many of them are left.';

CREATE TABLE rowcast.jobs (
    job text NOT NULL,
    state text DEFAULT 'running'::text NOT NULL,
    halted_by text,
    reason text,
    adopt text,
    warning text,
    checkpoint text,
    source text,
    source_identity text,
    pending bigint,
    caught_up boolean DEFAULT true NOT NULL,
    rereading boolean DEFAULT false NOT NULL,
    resync text,
    mappings text,
    mappings_changed boolean DEFAULT false NOT NULL,
    relay text,
    lease_term bigint DEFAULT 0 NOT NULL,
    lease_expiry timestamp with time zone,
    source_warnings jsonb DEFAULT '{}'::jsonb NOT NULL,
    channels text[],
    mappings_version integer,
    created_tables text[] DEFAULT '{}'::text[] NOT NULL,
    samples jsonb DEFAULT '{}'::jsonb NOT NULL,
    many_databases boolean DEFAULT false NOT NULL,
    selector text,
    read_at timestamp with time zone,
    caught_up_at timestamp with time zone,
    loaded_at timestamp with time zone,
    halted_source text,
    watermark bigint,
    reread_reason text,
    verify jsonb DEFAULT '{}'::jsonb NOT NULL,
    spot_checked_at timestamp with time zone,
    has_tables boolean DEFAULT true NOT NULL,
    login text,
    CONSTRAINT jobs_state_check CHECK ((state = ANY (ARRAY['running'::text, 'halted'::text])))
);

COMMENT ON TABLE rowcast.jobs IS 'One row per job: its state, its place in the feed and its relay''s lease.';

COMMENT ON COLUMN rowcast.jobs.job IS 'The name of the job.';

COMMENT ON COLUMN rowcast.jobs.state IS 'running, or halted until resume() is called.';

COMMENT ON COLUMN rowcast.jobs.halted_by IS 'What halted it: document, outbox, target, source, or pause for an operator.';

COMMENT ON COLUMN rowcast.jobs.reason IS 'Why it halted, and the way out.';

COMMENT ON COLUMN rowcast.jobs.adopt IS 'Set by resume(): an applier is to accept the changed outbox or target.';

COMMENT ON COLUMN rowcast.jobs.warning IS 'Something wrong with the copy that does not halt the job.';

COMMENT ON COLUMN rowcast.jobs.checkpoint IS 'The feed''s sequence up to which every change was stored. Opaque.';

COMMENT ON COLUMN rowcast.jobs.source IS 'Where the feed was last read, without credentials.';

COMMENT ON COLUMN rowcast.jobs.source_identity IS 'What tells the source database from a re-created one.';

COMMENT ON COLUMN rowcast.jobs.pending IS 'Changes that the source said were still to come.';

COMMENT ON COLUMN rowcast.jobs.caught_up IS 'False while the relay is behind the end of the feed.';

COMMENT ON COLUMN rowcast.jobs.rereading IS 'True while the feed is read again from its start.';

COMMENT ON COLUMN rowcast.jobs.resync IS 'Set, to the fingerprint of its mappings, while a resync is unfinished.';

COMMENT ON COLUMN rowcast.jobs.mappings IS 'The fingerprint of the current mappings.';

COMMENT ON COLUMN rowcast.jobs.mappings_changed IS 'Older mappings wrote some documents, and no backfill can fetch them. A resync clears this.';

COMMENT ON COLUMN rowcast.jobs.relay IS 'The node that holds the lease. Other relays stand by.';

COMMENT ON COLUMN rowcast.jobs.lease_term IS 'Rises with each new lease. A relay of an earlier term commits nothing.';

COMMENT ON COLUMN rowcast.jobs.lease_expiry IS 'A standby may take over from then on.';

COMMENT ON COLUMN rowcast.jobs.source_warnings IS 'Doubts about the source that do not halt the job, by topic.';

COMMENT ON COLUMN rowcast.jobs.channels IS 'The channels that the checkpoint holds for. Empty for all.';

COMMENT ON COLUMN rowcast.jobs.mappings_version IS 'The version of the mappings that nodes obey.';

COMMENT ON COLUMN rowcast.jobs.created_tables IS 'The tables that Rowcast created for the job, and so may alter.';

COMMENT ON COLUMN rowcast.jobs.samples IS 'For each table, a few documents that have rows in it. Each spot check looks for those too.';

COMMENT ON COLUMN rowcast.jobs.many_databases IS 'Its documents are named DATABASE/ID, and its checkpoints are in the table databases.';

COMMENT ON COLUMN rowcast.jobs.selector IS 'The selector that the feed was read with, up to the checkpoint.';

COMMENT ON COLUMN rowcast.jobs.read_at IS 'When the source last answered the relay, if only with a heartbeat.';

COMMENT ON COLUMN rowcast.jobs.caught_up_at IS 'When the relay last reached, or fell behind, the end of the feed.';

COMMENT ON COLUMN rowcast.jobs.loaded_at IS 'When the relay first reached the end of the feed.';

COMMENT ON COLUMN rowcast.jobs.halted_source IS 'If the source halted it: the address that was being read.';

COMMENT ON COLUMN rowcast.jobs.watermark IS 'A document last written at or below this sequence_id is out of date: its next change writes every table.';

COMMENT ON COLUMN rowcast.jobs.reread_reason IS 'Why it is, or last was: resync, emptied, target, replica, keys, restored, selector or channels.';

COMMENT ON COLUMN rowcast.jobs.verify IS 'The keys of the configuration''s verify section that were ever given. Every node goes by these.';

COMMENT ON COLUMN rowcast.jobs.spot_checked_at IS 'When an applier last began a spot check.';

COMMENT ON COLUMN rowcast.jobs.has_tables IS 'False once it has run with an HTTP target, which leaves no copy to check.';

COMMENT ON COLUMN rowcast.jobs.login IS 'The user name that the relay last read the source with. Empty if it gave none, and null if that is not known.';

CREATE VIEW rowcast.backlog AS
 SELECT job,
    COALESCE(jobs.state, 'running'::text) AS state,
    COALESCE(counts.waiting, (0)::bigint) AS waiting,
    COALESCE(counts.claimed, (0)::bigint) AS claimed,
    COALESCE(counts.delayed, (0)::bigint) AS delayed,
    COALESCE(counts.failed, (0)::bigint) AS failed,
    (clock_timestamp() - counts.oldest) AS oldest_age
   FROM (rowcast.jobs
     FULL JOIN ( SELECT outbox.job,
            count(*) FILTER (WHERE ((outbox.failed_at IS NULL) AND (outbox.retry_at IS NULL) AND (outbox.locked_by IS NULL))) AS waiting,
            count(*) FILTER (WHERE (outbox.locked_by IS NOT NULL)) AS claimed,
            count(*) FILTER (WHERE (outbox.retry_at IS NOT NULL)) AS delayed,
            count(*) FILTER (WHERE (outbox.failed_at IS NOT NULL)) AS failed,
            min(outbox.created_at) FILTER (WHERE (outbox.failed_at IS NULL)) AS oldest
           FROM rowcast.outbox
          GROUP BY outbox.job) counts USING (job));

COMMENT ON VIEW rowcast.backlog IS 'How many rows each job has in each state.';

COMMENT ON COLUMN rowcast.backlog.job IS 'The job.';

COMMENT ON COLUMN rowcast.backlog.state IS 'running or halted.';

COMMENT ON COLUMN rowcast.backlog.waiting IS 'Rows that an applier can claim.';

COMMENT ON COLUMN rowcast.backlog.claimed IS 'Rows that an applier holds.';

COMMENT ON COLUMN rowcast.backlog.delayed IS 'Rows that will be tried again later.';

COMMENT ON COLUMN rowcast.backlog.failed IS 'Rows that need an operator or a newer revision.';

COMMENT ON COLUMN rowcast.backlog.oldest_age IS 'The age of the oldest row that has not failed.';

CREATE TABLE rowcast.nodes (
    id text NOT NULL,
    expiry timestamp with time zone NOT NULL,
    role text DEFAULT 'applier'::text NOT NULL,
    jobs text[] DEFAULT '{}'::text[] NOT NULL,
    host text,
    pid integer,
    version text,
    mappings text,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    trouble text,
    schema_version integer DEFAULT 3 NOT NULL,
    troubled_jobs text[] DEFAULT '{}'::text[] NOT NULL
);

COMMENT ON TABLE rowcast.nodes IS 'The running relays and appliers. Any node removes an expired one.';

COMMENT ON COLUMN rowcast.nodes.id IS 'Unique to one process; also ends its application_name.';

COMMENT ON COLUMN rowcast.nodes.expiry IS 'The node counts as dead from then on. Its heartbeat moves this.';

COMMENT ON COLUMN rowcast.nodes.role IS 'relay or applier.';

COMMENT ON COLUMN rowcast.nodes.jobs IS 'The jobs that it works for.';

COMMENT ON COLUMN rowcast.nodes.host IS 'The machine that it runs on.';

COMMENT ON COLUMN rowcast.nodes.pid IS 'Its process id there.';

COMMENT ON COLUMN rowcast.nodes.version IS 'Its release of Rowcast.';

COMMENT ON COLUMN rowcast.nodes.mappings IS 'The fingerprint of the mappings that it uses, for each of its jobs.';

COMMENT ON COLUMN rowcast.nodes.started_at IS 'When it joined.';

COMMENT ON COLUMN rowcast.nodes.trouble IS 'The outage that it is waiting out, if any.';

COMMENT ON COLUMN rowcast.nodes.schema_version IS 'The latest migration that its release knows.';

COMMENT ON COLUMN rowcast.nodes.troubled_jobs IS 'The jobs that it cannot work for, because of that outage.';

CREATE VIEW rowcast.claims AS
 SELECT locked_by AS node,
    job,
    count(*) AS rows,
    (now() - min(locked_at)) AS held_for,
    (EXISTS ( SELECT
           FROM rowcast.nodes
          WHERE ((nodes.id = outbox.locked_by) AND (nodes.expiry > now())))) AS alive
   FROM rowcast.outbox
  WHERE (locked_by IS NOT NULL)
  GROUP BY locked_by, job;

COMMENT ON VIEW rowcast.claims IS 'Who holds what, and for how long.';

COMMENT ON COLUMN rowcast.claims.node IS 'The holder; see nodes.';

COMMENT ON COLUMN rowcast.claims.job IS 'The job of the rows.';

COMMENT ON COLUMN rowcast.claims.rows IS 'How many it holds.';

COMMENT ON COLUMN rowcast.claims.held_for IS 'The age of its oldest claim.';

COMMENT ON COLUMN rowcast.claims.alive IS 'Whether its heartbeat is current.';

CREATE TABLE rowcast.databases (
    job text NOT NULL,
    name text NOT NULL,
    checkpoint text,
    identity text,
    error text,
    lost text,
    changed_at timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT databases_lost_check CHECK ((lost = ANY (ARRAY['gone'::text, 'replaced'::text])))
)
WITH (fillfactor='50');

COMMENT ON TABLE rowcast.databases IS 'The databases or collections of a job that reads many.';

COMMENT ON COLUMN rowcast.databases.job IS 'The job.';

COMMENT ON COLUMN rowcast.databases.name IS 'The database, or database.scope.collection.';

COMMENT ON COLUMN rowcast.databases.checkpoint IS 'The sequence up to which its changes have been stored.';

COMMENT ON COLUMN rowcast.databases.identity IS 'What tells it from another database of the same name.';

COMMENT ON COLUMN rowcast.databases.error IS 'Why it cannot be read now.';

COMMENT ON COLUMN rowcast.databases.lost IS 'Set if the tables may hold documents that it no longer has: it is gone, or was replaced. A resync removes those.';

COMMENT ON COLUMN rowcast.databases.changed_at IS 'When this row last changed.';

CREATE TABLE rowcast.differences (
    id bigint NOT NULL,
    job text NOT NULL,
    state text DEFAULT 'open'::text NOT NULL,
    kind text NOT NULL,
    doc_id text,
    detail text NOT NULL,
    found_by text NOT NULL,
    found_at timestamp with time zone DEFAULT now() NOT NULL,
    repair_asked_at timestamp with time zone,
    not_repaired text,
    closed_at timestamp with time zone,
    table_name text,
    row_key text,
    proof bigint,
    sequence_id bigint,
    look_again_at timestamp with time zone DEFAULT now() NOT NULL,
    subject bigint GENERATED ALWAYS AS (hashtextextended(COALESCE(('d'::text || doc_id), ((('t'::text || table_name) || ' '::text) || COALESCE(row_key, ''::text))), (0)::bigint)) STORED,
    CONSTRAINT differences_state_check CHECK ((state = ANY (ARRAY['open'::text, 'accepted'::text, 'mended'::text, 'gone'::text])))
);

COMMENT ON TABLE rowcast.differences IS 'Where the copy was found to be wrong, and what became of that. Closed ones are kept for 90 days.';

COMMENT ON COLUMN rowcast.differences.id IS 'Names the difference.';

COMMENT ON COLUMN rowcast.differences.job IS 'The job.';

COMMENT ON COLUMN rowcast.differences.state IS 'open; mended by Rowcast; gone by other means; or accepted. Set it to accepted to have it left alone.';

COMMENT ON COLUMN rowcast.differences.kind IS 'missing, stale or extra, as verify says; emptied for a whole table; discarded for a change that was dropped.';

COMMENT ON COLUMN rowcast.differences.doc_id IS 'The document. Null for an emptied table, and for a row whose key is not an id.';

COMMENT ON COLUMN rowcast.differences.detail IS 'What is wrong.';

COMMENT ON COLUMN rowcast.differences.found_by IS 'spot check, full pass, ledger pass (one with no source) or discard.';

COMMENT ON COLUMN rowcast.differences.found_at IS 'When it was first found.';

COMMENT ON COLUMN rowcast.differences.repair_asked_at IS 'When Rowcast last set out to mend it.';

COMMENT ON COLUMN rowcast.differences.not_repaired IS 'Why Rowcast leaves it to you.';

COMMENT ON COLUMN rowcast.differences.closed_at IS 'When the copy was seen to be right again.';

COMMENT ON COLUMN rowcast.differences.table_name IS 'The table, where there is no doc_id.';

COMMENT ON COLUMN rowcast.differences.row_key IS 'The key of that row, as JSON.';

COMMENT ON COLUMN rowcast.differences.proof IS 'The last pass that found it.';

COMMENT ON COLUMN rowcast.differences.sequence_id IS 'That of the change that was discarded.';

COMMENT ON COLUMN rowcast.differences.look_again_at IS 'Internal. When it is next compared.';

COMMENT ON COLUMN rowcast.differences.subject IS 'Internal. A hash of what it is about.';

ALTER TABLE rowcast.differences ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME rowcast.differences_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

COMMENT ON SEQUENCE rowcast.differences_id_seq IS 'Numbers the differences.';

CREATE VIEW rowcast.failed AS
 SELECT sequence_id,
    job,
    doc_id,
    error,
    body,
    rev,
    attempts,
    failed_at,
    name,
    data
   FROM rowcast.outbox
  WHERE (failed_at IS NOT NULL);

COMMENT ON VIEW rowcast.failed IS 'The dead-letter queue. UPDATE a body here, or mend the table, then call retry().';

COMMENT ON COLUMN rowcast.failed.sequence_id IS 'The row of the outbox.';

COMMENT ON COLUMN rowcast.failed.job IS 'Its job.';

COMMENT ON COLUMN rowcast.failed.doc_id IS 'Its document.';

COMMENT ON COLUMN rowcast.failed.error IS 'Why it failed.';

COMMENT ON COLUMN rowcast.failed.body IS 'The document.';

COMMENT ON COLUMN rowcast.failed.rev IS 'Its revision.';

COMMENT ON COLUMN rowcast.failed.attempts IS 'How often it was tried.';

COMMENT ON COLUMN rowcast.failed.failed_at IS 'When it failed.';

COMMENT ON COLUMN rowcast.failed.name IS 'For an event, its name. doc_id is then its channel.';

COMMENT ON COLUMN rowcast.failed.data IS 'For an event, its content.';

CREATE TABLE rowcast.identity (
    id uuid DEFAULT gen_random_uuid() NOT NULL
);

COMMENT ON TABLE rowcast.identity IS 'One row that tells this outbox from any other.';

COMMENT ON COLUMN rowcast.identity.id IS 'Targets remember it, since sequence ids compare within one outbox only.';

CREATE TABLE rowcast.mappings (
    job text NOT NULL,
    version integer NOT NULL,
    files jsonb NOT NULL,
    rules jsonb NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    created_by text NOT NULL,
    summary text NOT NULL,
    tag text DEFAULT "left"((gen_random_uuid())::text, 6) NOT NULL,
    rewrites text[] DEFAULT '{}'::text[] NOT NULL,
    lagging text[] DEFAULT '{}'::text[] NOT NULL,
    inherited boolean DEFAULT false NOT NULL,
    offered jsonb,
    growth json,
    alterations jsonb DEFAULT '{}'::jsonb NOT NULL
);

COMMENT ON TABLE rowcast.mappings IS 'Every version of each job''s mappings. A version never changes, and the ledger refers to old ones.';

COMMENT ON COLUMN rowcast.mappings.job IS 'The job.';

COMMENT ON COLUMN rowcast.mappings.version IS 'Counts from 1. jobs.mappings_version names the current one.';

COMMENT ON COLUMN rowcast.mappings.files IS 'The text of each mapping file, by its name.';

COMMENT ON COLUMN rowcast.mappings.rules IS 'The settings that go with the files: the JSON table, unmatched documents and backfill.';

COMMENT ON COLUMN rowcast.mappings.created_at IS 'When it was stored.';

COMMENT ON COLUMN rowcast.mappings.created_by IS 'The user, machine and command that offered it.';

COMMENT ON COLUMN rowcast.mappings.summary IS 'What changed, in words.';

COMMENT ON COLUMN rowcast.mappings.tag IS 'Random. It tells this version from one of the same number in a restored or other outbox.';

COMMENT ON COLUMN rowcast.mappings.rewrites IS 'Tables that were altered for this version, so that their older rows cannot be trusted.';

COMMENT ON COLUMN rowcast.mappings.lagging IS 'Tables in which a column lacked its declared type. Altering it leads to the next version.';

COMMENT ON COLUMN rowcast.mappings.inherited IS 'True if the job already ran with these mappings before versions were stored.';

COMMENT ON COLUMN rowcast.mappings.offered IS 'The files as they were offered, if earlier growth was then added to them.';

COMMENT ON COLUMN rowcast.mappings.growth IS 'For a version that an applier made: what it added, and which documents must be fetched again.';

COMMENT ON COLUMN rowcast.mappings.alterations IS 'The tables and columns that were renamed for this version, and the former types of those that were converted.';

CREATE TABLE rowcast.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

COMMENT ON TABLE rowcast.migrations IS 'The migrations that this schema has had.';

COMMENT ON COLUMN rowcast.migrations.version IS 'The number of the migration file.';

COMMENT ON COLUMN rowcast.migrations.applied_at IS 'When it ran.';

ALTER TABLE rowcast.outbox ALTER COLUMN sequence_id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME rowcast.outbox_sequence_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

COMMENT ON SEQUENCE rowcast.outbox_sequence_id_seq IS 'The source of sequence ids. Never set it back or give it a cache.';

CREATE TABLE rowcast.proofs (
    id bigint NOT NULL,
    job text NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    finished_at timestamp with time zone,
    documents bigint DEFAULT 0 NOT NULL,
    in_flight bigint DEFAULT 0 NOT NULL,
    differences bigint DEFAULT 0 NOT NULL,
    with_source boolean NOT NULL,
    unchecked text,
    error text,
    node text,
    place jsonb,
    touched_at timestamp with time zone DEFAULT now() NOT NULL
);

COMMENT ON TABLE rowcast.proofs IS 'The full passes, in which a running job compares every document with its rows.';

COMMENT ON COLUMN rowcast.proofs.id IS 'Names the pass.';

COMMENT ON COLUMN rowcast.proofs.job IS 'The job.';

COMMENT ON COLUMN rowcast.proofs.started_at IS 'When it began.';

COMMENT ON COLUMN rowcast.proofs.finished_at IS 'When it ended. Null while it is under way.';

COMMENT ON COLUMN rowcast.proofs.documents IS 'How many documents it has compared.';

COMMENT ON COLUMN rowcast.proofs.in_flight IS 'How many of them it passed over, as a change was on its way.';

COMMENT ON COLUMN rowcast.proofs.differences IS 'How many differences it found, mended or not. Set when it ends.';

COMMENT ON COLUMN rowcast.proofs.with_source IS 'False if it could compare the tables only with the ledger.';

COMMENT ON COLUMN rowcast.proofs.unchecked IS 'What it did not check, and why.';

COMMENT ON COLUMN rowcast.proofs.error IS 'What keeps it from going on.';

COMMENT ON COLUMN rowcast.proofs.node IS 'The applier that is at it. Another goes on from its place if that dies.';

COMMENT ON COLUMN rowcast.proofs.place IS 'Internal. How far it has got.';

COMMENT ON COLUMN rowcast.proofs.touched_at IS 'When it last moved on, or was stopped by an error.';

CREATE VIEW rowcast.proof_status AS
 SELECT j.job,
    last.finished_at AS checked_at,
    last.documents,
    last.differences,
    ( SELECT count(*) AS count
           FROM ( SELECT
                   FROM rowcast.differences
                  WHERE ((differences.proof = last.id) AND ((differences.state >= 'mended'::text) AND (differences.state <= 'mended'::text)))
                  ORDER BY differences.state) d) AS mended,
    last.in_flight,
    last.unchecked,
    ( SELECT count(*) AS count
           FROM ( SELECT
                   FROM rowcast.differences
                  WHERE ((differences.job = j.job) AND ((differences.state >= 'open'::text) AND (differences.state <= 'open'::text)))
                  ORDER BY differences.state) d) AS open,
    ( SELECT count(*) AS count
           FROM ( SELECT
                   FROM rowcast.differences
                  WHERE ((differences.job = j.job) AND ((differences.state >= 'accepted'::text) AND (differences.state <= 'accepted'::text)))
                  ORDER BY differences.state) d) AS accepted,
    running.started_at AS running_since,
    running.documents AS running_documents,
    running.error,
    j.spot_checked_at,
    ( SELECT COALESCE(sum(cardinality(r.doc_ids)), (0)::bigint) AS "coalesce"
           FROM rowcast.backfill_requests r
          WHERE ((r.job = j.job) AND (r.reason <> 'backfill'::text))) AS requested,
    ( SELECT COALESCE(sum(cardinality(r.doc_ids)), (0)::bigint) AS "coalesce"
           FROM rowcast.backfill_requests r
          WHERE ((r.job = j.job) AND (r.reason = 'retry'::text))) AS requested_retries
   FROM ((rowcast.jobs j
     LEFT JOIN LATERAL ( SELECT p.id,
            p.job,
            p.started_at,
            p.finished_at,
            p.documents,
            p.in_flight,
            p.differences,
            p.with_source,
            p.unchecked,
            p.error,
            p.node,
            p.place,
            p.touched_at
           FROM rowcast.proofs p
          WHERE ((p.job = j.job) AND (p.finished_at IS NOT NULL))
          ORDER BY p.finished_at DESC
         LIMIT 1) last ON (true))
     LEFT JOIN rowcast.proofs running ON (((running.job = j.job) AND (running.finished_at IS NULL))));

COMMENT ON VIEW rowcast.proof_status IS 'When each job last checked its copy, and what is open.';

COMMENT ON COLUMN rowcast.proof_status.job IS 'The job.';

COMMENT ON COLUMN rowcast.proof_status.checked_at IS 'When its last full pass ended.';

COMMENT ON COLUMN rowcast.proof_status.documents IS 'How many documents that compared.';

COMMENT ON COLUMN rowcast.proof_status.differences IS 'How many differences it found.';

COMMENT ON COLUMN rowcast.proof_status.mended IS 'How many of those Rowcast has mended.';

COMMENT ON COLUMN rowcast.proof_status.in_flight IS 'How many documents it passed over, as a change was on its way or had failed.';

COMMENT ON COLUMN rowcast.proof_status.unchecked IS 'What it did not check.';

COMMENT ON COLUMN rowcast.proof_status.open IS 'How many differences are open, whatever found them.';

COMMENT ON COLUMN rowcast.proof_status.accepted IS 'How many the owner has accepted.';

COMMENT ON COLUMN rowcast.proof_status.running_since IS 'When the pass that is under way began.';

COMMENT ON COLUMN rowcast.proof_status.running_documents IS 'How many documents that has compared so far.';

COMMENT ON COLUMN rowcast.proof_status.error IS 'What keeps it from going on.';

COMMENT ON COLUMN rowcast.proof_status.spot_checked_at IS 'When the last spot check began.';

COMMENT ON COLUMN rowcast.proof_status.requested IS 'How many documents the relay has yet to fetch for repairs and retries.';

COMMENT ON COLUMN rowcast.proof_status.requested_retries IS 'How many of those failed as too large, and are being retried.';

ALTER TABLE rowcast.proofs ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME rowcast.proofs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

COMMENT ON SEQUENCE rowcast.proofs_id_seq IS 'Numbers the passes.';

CREATE TABLE rowcast.proposals (
    job text NOT NULL,
    file text NOT NULL,
    additions json NOT NULL,
    summary text NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);

COMMENT ON TABLE rowcast.proposals IS 'Columns and tables that are being added. Once the target has them, they become the next version of the mappings.';

COMMENT ON COLUMN rowcast.proposals.job IS 'The job.';

COMMENT ON COLUMN rowcast.proposals.file IS 'The mapping file that grows, or that is new.';

COMMENT ON COLUMN rowcast.proposals.additions IS 'What is added to it.';

COMMENT ON COLUMN rowcast.proposals.summary IS 'The same in words.';

COMMENT ON COLUMN rowcast.proposals.created_at IS 'When it was proposed. An old one is waiting for a lock in the target.';

CREATE TABLE rowcast.receipts (
    job text NOT NULL,
    node text NOT NULL,
    doc_id text NOT NULL,
    version bigint NOT NULL,
    created_at timestamp with time zone NOT NULL,
    acknowledged_at timestamp with time zone DEFAULT now() NOT NULL,
    changes bigint DEFAULT 0 NOT NULL
);

COMMENT ON TABLE rowcast.receipts IS 'Each applier''s last write. A target whose ledger lacks one was restored or replaced.';

COMMENT ON COLUMN rowcast.receipts.job IS 'The job written for.';

COMMENT ON COLUMN rowcast.receipts.node IS 'The applier, which may have left since.';

COMMENT ON COLUMN rowcast.receipts.doc_id IS 'One document of its last transaction.';

COMMENT ON COLUMN rowcast.receipts.version IS 'The sequence_id of that change.';

COMMENT ON COLUMN rowcast.receipts.created_at IS 'The created_at of that change.';

COMMENT ON COLUMN rowcast.receipts.acknowledged_at IS 'When it left the outbox.';

COMMENT ON COLUMN rowcast.receipts.changes IS 'How many the applier has settled so far, which gives its rate.';

CREATE VIEW rowcast.stuck AS
 SELECT sequence_id,
    job,
    doc_id,
    locked_by,
    (now() - locked_at) AS held_for,
    (now() - created_at) AS age,
    attempts,
    retry_at,
    error
   FROM rowcast.outbox
  WHERE ((failed_at IS NULL) AND ((locked_at < (now() - '00:01:00'::interval)) OR ((lock_expiry < now()) AND (NOT (locked_by IN ( SELECT nodes.id
           FROM rowcast.nodes
          WHERE (nodes.expiry > now()))))) OR (attempts >= 3) OR ((error IS NOT NULL) AND (created_at < (now() - '00:01:00'::interval)))));

COMMENT ON VIEW rowcast.stuck IS 'Rows held by a dead node, held or retried for over a minute, or tried three times.';

COMMENT ON COLUMN rowcast.stuck.sequence_id IS 'The row of the outbox.';

COMMENT ON COLUMN rowcast.stuck.job IS 'Its job.';

COMMENT ON COLUMN rowcast.stuck.doc_id IS 'Its document.';

COMMENT ON COLUMN rowcast.stuck.locked_by IS 'The node that holds it, if any.';

COMMENT ON COLUMN rowcast.stuck.held_for IS 'For how long.';

COMMENT ON COLUMN rowcast.stuck.age IS 'The time since it entered the outbox.';

COMMENT ON COLUMN rowcast.stuck.attempts IS 'Tries that count towards failing.';

COMMENT ON COLUMN rowcast.stuck.retry_at IS 'The next try, if it is delayed.';

COMMENT ON COLUMN rowcast.stuck.error IS 'Why the last try did not succeed.';

CREATE UNLOGGED TABLE rowcast.turns (
    subject bigint NOT NULL
);

COMMENT ON TABLE rowcast.turns IS 'Internal, and empty outside a transaction. Unlike advisory locks, rows do not run out.';

COMMENT ON COLUMN rowcast.turns.subject IS 'A hash of the job and the document or channel.';

CREATE TABLE rowcast.unmapped_paths (
    job text NOT NULL,
    id bigint NOT NULL,
    mapping text NOT NULL,
    path text NOT NULL,
    kept boolean NOT NULL,
    reason text NOT NULL,
    documents bigint DEFAULT 0 NOT NULL,
    example_id text,
    last_seen timestamp with time zone DEFAULT now() NOT NULL
)
WITH (fillfactor='50');

COMMENT ON TABLE rowcast.unmapped_paths IS 'Internal. The rows of the view unmapped, and those that no document has any more.';

COMMENT ON COLUMN rowcast.unmapped_paths.job IS 'The job.';

COMMENT ON COLUMN rowcast.unmapped_paths.id IS 'A hash of the mapping, path and reason. The ledger lists these for each document.';

COMMENT ON COLUMN rowcast.unmapped_paths.mapping IS 'The mapping.';

COMMENT ON COLUMN rowcast.unmapped_paths.path IS 'Where the values are in the documents.';

COMMENT ON COLUMN rowcast.unmapped_paths.kept IS 'False if the values are not in the target.';

COMMENT ON COLUMN rowcast.unmapped_paths.reason IS 'Why they have no column.';

COMMENT ON COLUMN rowcast.unmapped_paths.documents IS 'How many documents have such a value.';

COMMENT ON COLUMN rowcast.unmapped_paths.example_id IS 'The last document that was written with one.';

COMMENT ON COLUMN rowcast.unmapped_paths.last_seen IS 'When that was.';

CREATE VIEW rowcast.unmapped AS
 SELECT job,
    mapping,
    path,
    (
        CASE
            WHEN (NOT kept) THEN 'left out: '::text
            WHEN (mapping = '(json table)'::text) THEN 'kept as JSON: '::text
            ELSE 'kept in _rest: '::text
        END || reason) AS reason,
    documents,
    example_id,
    last_seen,
    kept
   FROM rowcast.unmapped_paths
  WHERE (documents > 0);

COMMENT ON VIEW rowcast.unmapped IS 'The values that have no column: those kept in _rest, and those left out.';

COMMENT ON COLUMN rowcast.unmapped.job IS 'The job.';

COMMENT ON COLUMN rowcast.unmapped.mapping IS 'The mapping.';

COMMENT ON COLUMN rowcast.unmapped.path IS 'Where the values are in the documents. * stands for many keys, and # for a number in a key.';

COMMENT ON COLUMN rowcast.unmapped.reason IS 'What became of them, and why.';

COMMENT ON COLUMN rowcast.unmapped.documents IS 'How many documents have such a value.';

COMMENT ON COLUMN rowcast.unmapped.example_id IS 'The last document that was written with one.';

COMMENT ON COLUMN rowcast.unmapped.last_seen IS 'When that was.';

COMMENT ON COLUMN rowcast.unmapped.kept IS 'False if the values are not in the target.';

ALTER TABLE ONLY rowcast.backfill_requests
    ADD CONSTRAINT backfill_requests_pkey PRIMARY KEY (job, id);

ALTER TABLE ONLY rowcast.backfills
    ADD CONSTRAINT backfills_pkey PRIMARY KEY (job);

ALTER TABLE ONLY rowcast.databases
    ADD CONSTRAINT databases_pkey PRIMARY KEY (job, name);

ALTER TABLE ONLY rowcast.differences
    ADD CONSTRAINT differences_pkey PRIMARY KEY (id);

ALTER TABLE ONLY rowcast.identity
    ADD CONSTRAINT identity_pkey PRIMARY KEY (id);

ALTER TABLE ONLY rowcast.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (job);

ALTER TABLE ONLY rowcast.mappings
    ADD CONSTRAINT mappings_pkey PRIMARY KEY (job, version);

ALTER TABLE ONLY rowcast.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY rowcast.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);

ALTER TABLE ONLY rowcast.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (sequence_id);

ALTER TABLE ONLY rowcast.proofs
    ADD CONSTRAINT proofs_pkey PRIMARY KEY (id);

ALTER TABLE ONLY rowcast.proposals
    ADD CONSTRAINT proposals_pkey PRIMARY KEY (job, file);

ALTER TABLE ONLY rowcast.receipts
    ADD CONSTRAINT receipts_pkey PRIMARY KEY (job, node);

ALTER TABLE ONLY rowcast.turns
    ADD CONSTRAINT turns_pkey PRIMARY KEY (subject);

ALTER TABLE ONLY rowcast.unmapped_paths
    ADD CONSTRAINT unmapped_paths_pkey PRIMARY KEY (job, id);

CREATE INDEX differences_by_proof ON rowcast.differences USING btree (proof, state);

COMMENT ON INDEX rowcast.differences_by_proof IS 'Counts what a pass found and mended.';

CREATE INDEX differences_by_state ON rowcast.differences USING btree (job, state, id);

COMMENT ON INDEX rowcast.differences_by_state IS 'Counts those that stand, and finds the latest.';

CREATE INDEX differences_due ON rowcast.differences USING btree (job, look_again_at) WHERE (state = ANY (ARRAY['open'::text, 'accepted'::text]));

COMMENT ON INDEX rowcast.differences_due IS 'Finds those to compare again.';

CREATE INDEX differences_not_compared ON rowcast.differences USING btree (job) WHERE ((state = ANY (ARRAY['open'::text, 'accepted'::text])) AND (kind = ANY (ARRAY['emptied'::text, 'discarded'::text])));

COMMENT ON INDEX rowcast.differences_not_compared IS 'Finds those that each spot check looks at.';

CREATE INDEX differences_of_spot_checks ON rowcast.differences USING btree (job, found_at) WHERE (found_by = 'spot check'::text);

COMMENT ON INDEX rowcast.differences_of_spot_checks IS 'Finds a reason for an early pass.';

CREATE UNIQUE INDEX differences_standing ON rowcast.differences USING btree (job, subject) WHERE (state = ANY (ARRAY['open'::text, 'accepted'::text]));

COMMENT ON INDEX rowcast.differences_standing IS 'A document has one at a time.';

CREATE INDEX outbox_channels ON rowcast.outbox USING btree (job, hashtextextended(channel, (0)::bigint), sequence_id) WHERE (channel IS NOT NULL);

COMMENT ON INDEX rowcast.outbox_channels IS 'Finds the first row of each channel.';

CREATE INDEX outbox_claimable ON rowcast.outbox USING btree (job, sequence_id) WHERE ((failed_at IS NULL) AND (retry_at IS NULL) AND (channel IS NULL));

COMMENT ON INDEX rowcast.outbox_claimable IS 'Serves claims.';

CREATE INDEX outbox_delayed ON rowcast.outbox USING btree (job, retry_at) WHERE (retry_at IS NOT NULL);

COMMENT ON INDEX rowcast.outbox_delayed IS 'Finds the delayed rows that are due.';

CREATE INDEX outbox_dependent ON rowcast.outbox USING btree (job, sequence_id) WHERE ((error_code = 'dependency'::text) AND (failed_at IS NOT NULL));

COMMENT ON INDEX rowcast.outbox_dependent IS 'Finds the failures that another row may cure.';

CREATE INDEX outbox_troubled ON rowcast.outbox USING btree (hashtext(doc_id)) WHERE (error IS NOT NULL);

COMMENT ON INDEX rowcast.outbox_troubled IS 'Finds the failures that a newer change supersedes. Ids may outgrow an index entry.';

CREATE INDEX proofs_finished ON rowcast.proofs USING btree (job, finished_at);

COMMENT ON INDEX rowcast.proofs_finished IS 'Finds a job''s last pass.';

CREATE UNIQUE INDEX proofs_under_way ON rowcast.proofs USING btree (job) WHERE (finished_at IS NULL);

COMMENT ON INDEX rowcast.proofs_under_way IS 'A job has one pass at a time.';

CREATE CONSTRAINT TRIGGER end_turn AFTER INSERT ON rowcast.turns DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION rowcast._end_turn();

CREATE TRIGGER note_edit BEFORE UPDATE OF body ON rowcast.outbox FOR EACH ROW WHEN ((old.body IS DISTINCT FROM new.body)) EXECUTE FUNCTION rowcast._note_edit();

COMMENT ON TRIGGER note_edit ON rowcast.outbox IS 'Only an edit cures a defect. A retry alone does not.';

CREATE CONSTRAINT TRIGGER order_event AFTER INSERT ON rowcast.outbox DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN ((new.doc_id IS NULL)) EXECUTE FUNCTION rowcast._order_event();

CREATE TRIGGER refuse_old_applier BEFORE UPDATE OF locked_by ON rowcast.outbox FOR EACH STATEMENT EXECUTE FUNCTION rowcast._refuse_old_node();

COMMENT ON TRIGGER refuse_old_applier ON rowcast.outbox IS 'An applier of an older release claims nothing.';

CREATE TRIGGER refuse_old_relay BEFORE UPDATE OF checkpoint, lease_term ON rowcast.jobs FOR EACH STATEMENT EXECUTE FUNCTION rowcast._refuse_old_node();

COMMENT ON TRIGGER refuse_old_relay ON rowcast.jobs IS 'A relay of an older release takes no lease and stores nothing.';

CREATE TRIGGER wake_appliers AFTER INSERT ON rowcast.outbox FOR EACH STATEMENT WHEN ((current_setting('rowcast.notify'::text, true) IS DISTINCT FROM 'off'::text)) EXECUTE FUNCTION rowcast._wake_appliers();

COMMENT ON TRIGGER wake_appliers ON rowcast.outbox IS 'Only a hint: appliers also poll. SET rowcast.notify = off silences it.';
