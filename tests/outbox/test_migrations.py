import re
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

from outbox.migrate import migrations
from tests.support.generated import full_schema
from tests.support.rig import ROOT

# A released migration never changes. Add a new one, and its hash here.
RELEASED = {
    "0001_outbox": "8f72a63c3811be75",
    "0002_operations": "9a4dea1433945d6b",
    "0003_applications": "3d867c7d98f6c461",
    "0004_source_warnings": "2a18d2ab24c752eb",
    "0005_mapping_versions": "c99d2975d74e87dc",
    "0006_growth": "1c17dc11d0245b4c",
    "0007_refetch_and_samples": "3d122de7022d95b7",
    "0008_many_databases": "8149e6abae3c8ee4",
    "0009_pause_and_reading_times": "2993702ce8166200",
    "0010_codes_beside_messages": "24c4b030779d6a4f",
    "0011_proof": "24907ce57cb622d2",
    "0012_plans": "11c710b46fed4abe",
}


def test_released_migrations_are_unchanged():
    found = {each.name: sha256(each.template.encode()).hexdigest()[:16] for each in migrations()}
    assert found == RELEASED


def test_psql_can_run_the_files(rig):
    for file in sorted((ROOT / "sql" / "migrations").iterdir()):
        rig.outbox.psql(file.read_text())
    assert "up to date" in rig.cli("migrate").stdout
    assert full_schema(rig.outbox) == (ROOT / "sql" / "schema.sql").read_text()


def test_an_older_outbox_is_upgraded_with_its_rows(rig):
    rig.outbox.psql(migrations()[0].sql("rowcast"))
    rig.outbox.run("INSERT INTO rowcast.outbox (doc_id, body) VALUES ('a', '{}')")
    rig.cli("apply", "--once")
    assert rig.target.column("SELECT doc_id FROM documents") == ["a"]


def test_racing_migrators_take_turns(rig):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda _: rig.migrate(), range(6)))
    assert rig.outbox.count("rowcast.migrations") == len(migrations())


def test_the_schema_can_have_any_name(rig, couch):
    rig.configure(outbox={"schema": 'It\'s 100% "odd" $$', "auto_create": False})
    rig.follow(couch)
    couch.save({"_id": "a"})
    assert "rowcast migrate" in rig.once(status=1).stderr
    rig.outbox.psql(rig.cli("migrate", "--print").stdout)
    rig.once()
    assert (rig.target.count("documents"), rig.outbox.exists("rowcast.outbox")) == (1, False)
    assert rig.cli("retry").stdout == "Retrying 0 rows.\n"


def test_a_newer_schema_is_refused(rig):
    rig.migrate()
    rig.outbox.run("INSERT INTO rowcast.migrations (version) VALUES (999)")
    for command in (["migrate"], ["apply", "--once"], ["status"]):
        assert re.search("999, newer than.*Upgrade", rig.cli(*command, status=1).stderr)


def test_every_object_and_column_has_a_comment(rig):
    rig.migrate()
    assert not rig.outbox.rows("""
        WITH own AS (SELECT * FROM pg_class WHERE relnamespace = 'rowcast'::regnamespace)
        SELECT relname FROM own WHERE obj_description(oid, 'pg_class') IS NULL AND relname NOT LIKE '%pkey'
        UNION ALL
        SELECT relname || '.' || attname FROM own JOIN pg_attribute ON attrelid = oid
        WHERE relkind IN ('r', 'v') AND attnum > 0 AND col_description(oid, attnum) IS NULL
        UNION ALL
        SELECT proname FROM pg_proc
        WHERE pronamespace = 'rowcast'::regnamespace AND obj_description(oid, 'pg_proc') IS NULL""")


def test_a_database_that_cannot_hold_every_character_is_refused(rig):
    name = f"{rig.outbox.name}_latin"
    rig.outbox.run(
        f"CREATE DATABASE {name} TEMPLATE template0 ENCODING LATIN1 LOCALE_PROVIDER libc"
    )
    assert "LATIN1" in rig.cli("migrate", "--target", rig.outbox.server.url(name), status=2).stderr
