-- Documents and events that applications write in their own transactions.
BEGIN;
SET LOCAL search_path = rowcast, pg_temp;
INSERT INTO migrations (version) VALUES (3);

CREATE UNLOGGED TABLE turns (subject bigint PRIMARY KEY);
COMMENT ON TABLE turns IS 'Internal, and empty outside a transaction. Unlike advisory locks, rows do not run out.';
COMMENT ON COLUMN turns.subject IS 'A hash of the job and the document or channel.';

CREATE FUNCTION _take_turn(job text, subject text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path FROM CURRENT AS $$
    INSERT INTO turns VALUES (hashtextextended($2, hashtext($1))) ON CONFLICT DO NOTHING;
$$;
COMMENT ON FUNCTION _take_turn IS 'Internal. Waits for other writers of a document or channel, so that versions follow commits.';

CREATE FUNCTION _end_turn() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off AS $$
BEGIN
    DELETE FROM turns WHERE subject = NEW.subject;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION _end_turn IS 'Internal.';
CREATE CONSTRAINT TRIGGER end_turn AFTER INSERT ON turns DEFERRABLE INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION _end_turn();

CREATE FUNCTION enqueue(
    doc_id text, body text, rev text DEFAULT NULL, deleted boolean DEFAULT false, job text DEFAULT 'default'
) RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    version bigint;
BEGIN
    PERFORM _take_turn(job, doc_id);
    INSERT INTO outbox (job, doc_id, rev, deleted, body) VALUES (job, doc_id, rev, deleted, body)
    RETURNING sequence_id INTO version;
    RETURN version;
END $$;
COMMENT ON FUNCTION enqueue(text, text, text, boolean, text) IS 'Adds a document, or with deleted a tombstone. Writers of one document apply in commit order. Returns its version.';

CREATE FUNCTION enqueue(
    doc_id text, body jsonb, rev text DEFAULT NULL, deleted boolean DEFAULT false, job text DEFAULT 'default'
) RETURNS bigint LANGUAGE sql SET search_path FROM CURRENT AS $$
    SELECT enqueue(doc_id, body::text, rev, deleted, job);
$$;
COMMENT ON FUNCTION enqueue(text, jsonb, text, boolean, text) IS 'The same, for a jsonb body.';

CREATE FUNCTION publish(
    channel text, name text, data jsonb DEFAULT NULL, mutation_id text DEFAULT NULL,
    headers jsonb DEFAULT NULL, rejected boolean DEFAULT false, job text DEFAULT 'default'
) RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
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
COMMENT ON FUNCTION publish IS 'Adds an event for a job with an HTTP target. A channel''s events go out in commit order. Returns its sequence_id.';

-- A trigger before the insert would be simpler, but would slow the relay's COPY.
CREATE FUNCTION _order_event() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off AS $$
BEGIN
    PERFORM _take_turn(NEW.job, NEW.channel);
    UPDATE outbox SET doc_id = channel, sequence_id = DEFAULT, created_at = DEFAULT
    WHERE sequence_id = NEW.sequence_id;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION _order_event IS 'Internal. At commit, puts an event from a plain INSERT at the end of its channel.';
CREATE CONSTRAINT TRIGGER order_event AFTER INSERT ON outbox DEFERRABLE INITIALLY DEFERRED
FOR EACH ROW WHEN (NEW.doc_id IS NULL) EXECUTE FUNCTION _order_event();

CREATE INDEX outbox_channels ON outbox (job, hashtextextended(channel, 0), sequence_id) WHERE channel IS NOT NULL;
COMMENT ON INDEX outbox_channels IS 'Finds the first row of each channel.';

CREATE FUNCTION _claim_heads(
    for_job text, node text, after bigint, most_rows integer, in_flight bigint[], lease interval
) RETURNS SETOF outbox LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off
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
COMMENT ON FUNCTION _claim_heads IS 'Internal. Claims the first row of channels, which makes each the node''s until that row is gone.';

COMMIT;
