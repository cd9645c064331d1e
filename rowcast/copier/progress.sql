-- name: begun
SELECT to_regclass($1) IS NOT NULL

-- name: create_schema
CREATE SCHEMA {schema}

-- name: create_progress
-- One row for each table, inserted in the extract's transaction, so an empty table means that the
-- extract has not finished. last_row is null until the table's pour has begun.
CREATE TABLE {schema}._progress (
    place         integer PRIMARY KEY,
    plan          text NOT NULL,
    source_table  text NOT NULL,
    holding_table text NOT NULL,
    last_row      bigint,
    poured        bigint NOT NULL DEFAULT 0
)

-- name: add_table
INSERT INTO {schema}._progress (place, plan, source_table, holding_table) VALUES ($1, $2, $3, $4)

-- name: progress
SELECT plan AS fingerprint, source_table, holding_table, last_row, poured
FROM {schema}._progress ORDER BY place

-- name: advance
UPDATE {schema}._progress SET last_row = $2, poured = poured + $3 WHERE place = $1

-- name: drop_schema
DROP SCHEMA {schema} CASCADE
