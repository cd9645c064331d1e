-- Oracle's dictionary views, as far as the engine reads them, over H2's information schema.
CREATE VIEW all_tables AS
SELECT USER AS owner, table_name FROM information_schema.tables
WHERE table_schema = 'PUBLIC' AND table_type = 'BASE TABLE';

CREATE VIEW all_tab_cols AS
SELECT USER AS owner, table_name, column_name, ordinal_position AS column_id, 'NO' AS hidden_column,
       CASE data_type
           WHEN 'CHARACTER VARYING' THEN 'VARCHAR2' WHEN 'CHARACTER' THEN 'CHAR'
           WHEN 'CHARACTER LARGE OBJECT' THEN 'CLOB' WHEN 'BINARY LARGE OBJECT' THEN 'BLOB'
           WHEN 'BINARY VARYING' THEN 'RAW' WHEN 'NUMERIC' THEN 'NUMBER' WHEN 'DECFLOAT' THEN 'NUMBER'
           WHEN 'DOUBLE PRECISION' THEN 'BINARY_DOUBLE'
           WHEN 'TIMESTAMP' THEN DECODE(datetime_precision, 0, 'DATE', 'TIMESTAMP(6)')
           WHEN 'TIMESTAMP WITH TIME ZONE' THEN 'TIMESTAMP(6) WITH TIME ZONE'
       END AS data_type,
       character_maximum_length AS char_length, character_maximum_length AS data_length,
       numeric_precision AS data_precision, numeric_scale AS data_scale,
       LEFT(is_nullable, 1) AS nullable, LENGTH(column_default) AS default_length,
       is_identity AS identity_column, 'NO' AS virtual_column
FROM information_schema.columns WHERE table_schema = 'PUBLIC';

CREATE VIEW all_indexes AS
SELECT USER AS owner, USER AS table_owner, table_name, index_name,
       DECODE(index_type_name, 'INDEX', 'NONUNIQUE', 'UNIQUE') AS uniqueness
FROM information_schema.indexes;

CREATE VIEW all_ind_columns AS
SELECT USER AS index_owner, index_name, column_name, ordinal_position AS column_position
FROM information_schema.index_columns;

CREATE VIEW all_constraints AS
SELECT USER AS owner, USER AS r_owner, c.constraint_name, table_name, index_name,
       DECODE(constraint_type, 'PRIMARY KEY', 'P', 'FOREIGN KEY', 'R') AS constraint_type,
       r.unique_constraint_name AS r_constraint_name, r.delete_rule
FROM information_schema.table_constraints c
LEFT JOIN information_schema.referential_constraints r ON r.constraint_name = c.constraint_name;

-- H2 has no object ids, so a table is told from another by its columns.
CREATE VIEW all_objects AS
SELECT USER AS owner, table_name AS object_name, 'TABLE' AS object_type,
       ORA_HASH(LISTAGG(column_name || NVL(character_maximum_length, 0))) AS object_id
FROM information_schema.columns WHERE table_schema = 'PUBLIC' GROUP BY table_name;

CREATE VIEW all_dependencies AS
SELECT v.table_name AS name, 'VIEW' AS type, USER AS referenced_owner, t.table_name AS referenced_name
FROM information_schema.views v
JOIN information_schema.tables t ON LOCATE('"PUBLIC"."' || t.table_name || '"', v.view_definition) > 0;

CREATE VIEW all_cons_columns AS
SELECT USER AS owner, constraint_name, table_name, column_name, ordinal_position AS position
FROM information_schema.key_column_usage
