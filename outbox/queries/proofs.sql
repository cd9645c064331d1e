-- name: store_verify_rules
UPDATE {schema}.jobs SET verify = verify || %(stated)s::jsonb
WHERE job = %(job)s AND verify <> verify || %(stated)s::jsonb

-- name: assume_verify_rules
UPDATE {schema}.jobs SET verify = %(assumed)s::jsonb || verify WHERE job = %(job)s

-- name: take_spot_check
-- Gives no row if another applier has just had its turn, or is locking the job.
UPDATE {schema}.jobs SET spot_checked_at = now()
WHERE job IN (SELECT job FROM {schema}.jobs
              WHERE job = %(job)s AND coalesce(spot_checked_at <= now() - %(gap)s * interval '1 second', true)
              FOR UPDATE SKIP LOCKED)

-- name: samples
SELECT samples FROM {schema}.jobs WHERE job = %(job)s

-- name: save_samples
UPDATE {schema}.jobs SET samples = samples || %(samples)s::jsonb WHERE job = %(job)s

-- name: queued_among
-- Those with a change in the outbox, failed or not, or a request. No index serves this, so it runs only for suspects.
-- That a backfill could not fetch a document is no change, but a sign of a purge or of a lost one.
SELECT doc_id FROM {schema}.outbox WHERE job = %(job)s AND doc_id = ANY (%(doc_ids)b::text[])
  AND NOT (backfill AND failed_at IS NOT NULL AND defect_code IS NOT DISTINCT FROM 'not_at_source')
UNION
SELECT doc_id FROM {schema}.backfill_requests, unnest(doc_ids) AS doc_id
WHERE job = %(job)s AND doc_id = ANY (%(doc_ids)b::text[])

-- name: note_differences
-- A discarded change stays the reason for whatever else differs in its document.
INSERT INTO {schema}.differences AS d (job, kind, doc_id, table_name, row_key, detail, found_by, proof)
SELECT %(job)s, kind, doc_id, table_name, row_key, detail, %(found_by)s, %(proof)s::bigint
FROM json_to_recordset(%(found)s::json) AS (kind text, doc_id text, table_name text, row_key text, detail text)
ON CONFLICT (job, subject) WHERE state IN ('open', 'accepted') DO UPDATE
SET kind = CASE WHEN d.kind = 'discarded' THEN d.kind ELSE excluded.kind END,
    detail = CASE WHEN d.kind = 'discarded' THEN d.detail ELSE excluded.detail END,
    -- Only a comparison as deep as the deepest that found it may close it.
    found_by = CASE WHEN d.found_by IN ('discard', 'full pass') THEN d.found_by ELSE excluded.found_by END,
    proof = CASE WHEN d.state = 'open' THEN coalesce(excluded.proof, d.proof) END
RETURNING id, state, kind, doc_id, table_name, row_key, sequence_id, repair_asked_at IS NOT NULL AS was_asked_for

-- name: take_due_differences
-- The next look comes after half the time since it was found or mended, but within the hour.
UPDATE {schema}.differences
SET look_again_at = now() + least(interval '1 hour', (now() - coalesce(repair_asked_at, found_at)) / 2)
WHERE id IN (SELECT id FROM {schema}.differences
             WHERE job = %(job)s AND state IN ('open', 'accepted') AND kind <> 'emptied'
               AND found_by = ANY (%(found_by)s) AND look_again_at <= now()
             ORDER BY look_again_at LIMIT %(most)s FOR UPDATE SKIP LOCKED)
RETURNING id, state, kind, doc_id, table_name, row_key, sequence_id, repair_asked_at IS NOT NULL AS was_asked_for

-- name: standing_differences
SELECT id, state, kind, doc_id, table_name, row_key, sequence_id, repair_asked_at IS NOT NULL AS was_asked_for
FROM {schema}.differences
WHERE job = %(job)s AND state IN ('open', 'accepted') AND kind <> 'emptied' AND id > %(after)s
  AND found_at < %(before)s
ORDER BY id LIMIT 1000

-- name: extras_of_proof
SELECT id, state, kind, doc_id, table_name, row_key, sequence_id, repair_asked_at IS NOT NULL AS was_asked_for
FROM {schema}.differences
WHERE job = %(job)s AND proof = %(proof)s AND state = 'open' AND kind = 'extra' AND id > %(after)s
ORDER BY id LIMIT 1000

-- name: make_differences_due
UPDATE {schema}.differences SET look_again_at = now() WHERE job = %(job)s AND state IN ('open', 'accepted')

-- name: standing_of_kind
SELECT id, state, kind, doc_id, table_name, row_key, sequence_id, repair_asked_at IS NOT NULL AS was_asked_for FROM {schema}.differences
WHERE job = %(job)s AND state IN ('open', 'accepted') AND kind IN ('emptied', 'discarded') AND kind = %(kind)s
ORDER BY random() LIMIT 1000

-- name: note_repair
UPDATE {schema}.differences SET repair_asked_at = now(), look_again_at = now(), not_repaired = NULL
WHERE job = %(job)s AND id = ANY (%(ids)s::bigint[])

-- name: leave_differences
UPDATE {schema}.differences SET not_repaired = %(why)s, repair_asked_at = NULL
WHERE job = %(job)s AND id = ANY (%(ids)s::bigint[])

-- name: close_differences
UPDATE {schema}.differences
SET state = CASE WHEN repair_asked_at IS NULL THEN 'gone' ELSE 'mended' END, closed_at = now()
WHERE job = %(job)s AND id = ANY (%(ids)s::bigint[]) AND state IN ('open', 'accepted')
RETURNING state

-- name: proof_work
-- A pass is due after the interval, and sooner if a spot check has found something since the last began.
-- One that is under way is due if no live applier is at it.
SELECT %(every_seconds)s > 0 AND coalesce(
           CASE WHEN running.id IS NULL THEN
               now() - %(patience)s * interval '1 second' >= least(
                   CASE WHEN last.finished_at IS NULL THEN coalesce(j.loaded_at, '-infinity')
                        ELSE last.finished_at + %(every_seconds)s * interval '1 second' END,
                   (SELECT min(found_at) FROM {schema}.differences AS d
                    WHERE d.job = j.job AND found_by = 'spot check' AND found_at > last.started_at))
           ELSE (running.node IS NULL OR running.node = %(node)s
                 OR running.node NOT IN (SELECT id FROM {schema}.nodes WHERE expiry > now()))
                AND (running.error IS NULL OR running.touched_at <= now() - %(retry_seconds)s * interval '1 second')
                AND (running.with_source = %(with_source)s
                     OR running.touched_at <= now() - %(patience)s * interval '1 second')
           END, false) AS pass_is_due,
       EXISTS (SELECT FROM {schema}.differences
               WHERE job = %(job)s AND state IN ('open', 'accepted') AND kind <> 'emptied'
                 AND found_by = ANY (%(found_by)s) AND look_again_at <= now()) AS differences_are_due
FROM {schema}.jobs AS j
LEFT JOIN LATERAL (SELECT started_at, finished_at FROM {schema}.proofs AS p
                   WHERE p.job = j.job AND finished_at IS NOT NULL ORDER BY finished_at DESC LIMIT 1) AS last ON true
LEFT JOIN {schema}.proofs AS running ON running.job = j.job AND running.finished_at IS NULL
WHERE j.job = %(job)s

-- name: take_proof
-- A pass with the source and one without have different places, so a change between them starts over.
INSERT INTO {schema}.proofs AS p (job, node, with_source) VALUES (%(job)s, %(node)s, %(with_source)s)
ON CONFLICT (job) WHERE finished_at IS NULL DO UPDATE
SET node = excluded.node, with_source = excluded.with_source,
    place = CASE WHEN p.with_source = excluded.with_source THEN p.place END,
    documents = CASE WHEN p.with_source = excluded.with_source THEN p.documents ELSE 0 END,
    in_flight = CASE WHEN p.with_source = excluded.with_source THEN p.in_flight ELSE 0 END
WHERE p.node IS NULL OR p.node = excluded.node
   OR p.node NOT IN (SELECT id FROM {schema}.nodes WHERE expiry > now())
RETURNING id, documents, in_flight, place

-- name: save_proof
UPDATE {schema}.proofs
SET documents = %(documents)s, in_flight = %(in_flight)s, place = %(place)s::jsonb, touched_at = now(), error = NULL
WHERE id = %(id)s AND job = %(job)s AND node = %(node)s AND finished_at IS NULL

-- name: finish_proof
UPDATE {schema}.proofs
SET finished_at = now(), touched_at = now(), place = NULL, error = NULL, unchecked = %(unchecked)s,
    differences = (SELECT count(*) FROM {schema}.differences WHERE proof = %(id)s)
WHERE id = %(id)s AND job = %(job)s AND node = %(node)s AND finished_at IS NULL
RETURNING differences

-- name: release_proof
UPDATE {schema}.proofs
SET node = NULL, error = coalesce(%(error)s, error), touched_at = CASE WHEN %(error)s::text IS NULL THEN touched_at ELSE now() END
WHERE job = %(job)s AND node = %(node)s AND finished_at IS NULL

-- name: forget_old_proofs
WITH closed AS (
    DELETE FROM {schema}.differences WHERE job = %(job)s AND closed_at < now() - interval '90 days')
DELETE FROM {schema}.proofs WHERE id IN (
    SELECT id FROM {schema}.proofs WHERE job = %(job)s AND finished_at IS NOT NULL ORDER BY id DESC OFFSET 1000)
