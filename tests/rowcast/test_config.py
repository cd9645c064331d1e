import json
import logging
from pathlib import Path

import pytest

from outbox.common.errors import UsageError
from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options
from tests.support.rig import DATA, rowcast


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PGHOST", "PGUSER", "PGSERVICE"):
        monkeypatch.delenv(name, raising=False)


def jobs_of(content, **options):
    Path("c.json").write_bytes(
        content if isinstance(content, bytes) else json.dumps(content).encode()
    )
    return load_jobs(Options(Path("c.json"), **options))


def job_of(content, **options):
    (job,) = jobs_of(content, **options)
    return job


@pytest.mark.parametrize("name", ["flat-output", "json-table", "mapped-with-fallback"])
def test_pouchpipes_files_load_without_a_warning(name, caplog):
    (job,) = load_jobs(Options(DATA / "compatibility" / f"{name}.json"))
    target = job.applier.target
    assert (target.host, target.database, target.username) == ("127.0.0.1", "shop", "loader")
    assert not job.applier.load_mappings().warnings
    assert not caplog.records


def test_the_keys_of_pouchpipes_files_take_effect():
    (job,) = load_jobs(Options(DATA / "compatibility" / "mapped-with-fallback.json"))
    assert job.relay.source.url == "http://127.0.0.1:4984/shop.eu.orders"
    assert (job.relay.source.credentials.username, job.relay.feed.page_size) == ("reader", 10_000)
    assert job.applier.halt_on_failure
    assert [str(name) for name in job.applier.load_mappings().tables] == [
        "products",
        "couchbase_docs",
    ]
    (job,) = load_jobs(Options(DATA / "compatibility" / "json-table.json"))
    (table,) = job.applier.load_mappings().tables.values()
    assert (table.name.name, table.written) == ("couchbase_docs", ("id", "revision", "doc"))


@pytest.mark.parametrize(
    ("output", "host"),
    [
        ({"db": {"host": "a"}, "postgres": {"host": "b"}, "host": "c"}, "a"),
        ({"postgres": {"host": "b"}, "host": "c"}, "b"),
        ({"mode": "mysql", "postgres": {"host": "b"}, "mysql": {"host": "m"}}, "m"),
        ({"host": "c"}, "c"),
        ({"url": "postgresql://d/x"}, "d"),
        ({"mode": "postgres"}, "localhost"),
    ],
)
def test_the_connection_is_the_first_layout_given(output, host):
    assert job_of({"output": output}).applier.target.host == host


def test_connection_defaults_give_way_to_libpq_variables(monkeypatch):
    parameters = job_of({"database": "x", "ssl": True}).outbox.address.parameters
    assert parameters == {
        "host": "localhost",
        "dbname": "x",
        "user": "postgres",
        "sslmode": "require",
    }
    monkeypatch.setenv("PGHOST", "elsewhere")
    assert "host" not in job_of({"database": "x"}).outbox.address.parameters


def test_where_the_outbox_is():
    assert job_of({}).embedded_target and job_of({}).applier.shares_outbox
    assert job_of({}, target="postgresql://h/x").applier.shares_outbox
    assert job_of({}, target="mysql://h/x").embedded_outbox
    apart = job_of({}, target="postgresql://h/x", outbox="postgresql://h/y")
    assert not (apart.applier.shares_outbox or apart.embedded_outbox)


def test_flags_win_over_variables_which_win_over_the_file(tmp_path):
    Path("rowcast.json").write_text('{"output": {"url": "postgresql://127.0.0.1:1/file"}}')

    def database(*flags, **env):
        return rowcast("status", *flags, cwd=tmp_path, env=env, status=1).stderr

    variable = {"ROWCAST_TARGET": "postgresql://127.0.0.1:1/variable"}
    assert "/file" in database()
    assert "/variable" in database(**variable)
    assert "/flag" in database("--target", "postgresql://127.0.0.1:1/flag", **variable)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_commas_and_variables(monkeypatch, encoding):
    monkeypatch.setenv("PORT", "6000")
    text = (
        '// mine\r\n{"output": {"port": "${PORT}", /* é */ "password": "a//b,}", "database": '
        '"${NO:-x}",},}'
    )
    target = job_of(text.encode(encoding)).applier.target
    assert (target.port, target.password, target.database) == ("6000", "a//b,}", "x")


def test_foreign_keys_give_one_notice_and_typos_a_warning(caplog):
    caplog.set_level(logging.INFO)
    job_of({"admin_ui": {}, "threads": 4, "output": {"s3": {}, "halt_on_failur": True}})
    warning, notice = caplog.records
    assert "output.halt_on_failur" in warning.message
    assert 'Did you mean "halt_on_failure"?' in warning.message
    assert (notice.levelname, "admin_ui, threads, output.s3" in notice.message) == ("INFO", True)


def test_jobs_override_the_sections_above():
    file = {
        "output": {"database": "x"},
        "processing": {"max_attempts": 9},
        "jobs": [
            {"id": "a"},
            {"id": "b", "output": {"database": "y"}},
            {"id": "c", "output": {"enabled": False}},
        ],
    }
    found = [
        (
            j.name,
            j.applier.target.database,
            j.applier.json_table.name,
            j.applier.processing.max_attempts,
        )
        for j in jobs_of(file)
    ]
    assert found == [("a", "x", "a_documents", 9), ("b", "y", "b_documents", 9)]
    assert job_of(file, job="b").name == "b"


def test_the_workers_are_the_pool():
    assert job_of({"database": "x", "pool_min": 6}).workers == 6
    assert job_of({"database": "x", "pool_max": 3}, workers=8).workers == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{\n"output": {"host" "x"}}', "c.json, line 2"),
        ('{\n"output": {"name": "café"}}'.encode("cp1252"), "line 2.*Save it as UTF-8"),
        (b"[]", "JSON object"),
        (b'{"port": 1, "port": 2}', "twice"),
        (b" " * (9 << 20), "limit of 8,388,608 bytes"),
        (b"[" * 100_000, "too deeply"),
        ({"output": {"port": "many"}}, "output.port: Expected int"),
        ({"output": []}, "output: Expected object"),
        (
            {"changes_feed": {"feed_type": "push"}},
            "changes_feed.feed_type.*one of normal, longpoll",
        ),
        ({"output": {"db": {"ssl_mode": "on"}}}, "one of disable"),
        ({"processing": {"max_batch_size": 0}}, "processing.max_batch_size"),
        ({"output": {"password": "${UNSET_VARIABLE}"}}, "output.password uses"),
        ({"output": {"mode": "db", "db": {"engine": "db2"}}}, "db2"),
        ({"jobs": [{}]}, r'jobs\[0\] needs an "id"'),
        ({"gateway": {"url": "http://h"}}, "names no database"),
        ({"outbox": {"url": "mysql://h/x"}}, "lives in Postgres"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(content, message):
    with pytest.raises(UsageError, match=message):
        jobs_of(content)


@pytest.mark.parametrize(
    ("flag", "url"),
    [
        ("--target", "postgresql://u:hunter2@127.0.0.1:1/x"),
        ("--target", "postgresql://u:x@hunter2@127.0.0.1:1/x"),
        ("--target", "postgresql://u:hunter2/x@127.0.0.1:1/x"),
        ("--target", "postgresql://u:hunter2%zz@127.0.0.1:1/x"),
        ("--target", "db2://u:hunter2@127.0.0.1:1/x"),
        ("--target", "mysql://u:hunter2#@127.0.0.1:1/x"),
        ("--source", "http://u:hunter2/x@127.0.0.1:1/x"),
        ("--source", "u:hunter2@127.0.0.1:1/x"),
    ],
)
def test_no_error_shows_a_password(tmp_path, flag, url):
    result = rowcast("status", flag, url, cwd=tmp_path, status=None)
    assert result.returncode in (1, 2)
    assert "hunter2" not in result.stdout + result.stderr
