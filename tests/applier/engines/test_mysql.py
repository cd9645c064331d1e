"""What is particular to MySQL and MariaDB."""

import sys
from contextlib import closing

import pytest

from applier.engines.mysql.driver import MysqlDriver
from tests.conftest import rig_with_target
from tests.support.certificates import self_signed
from tests.support.documents import child, gone, mapping, order, parent
from tests.support.rig import EXAMPLES, Rig
from tests.support.targets.mariadb import MariaDb

pytestmark = pytest.mark.slow


@pytest.fixture
def rig(request):
    yield from rig_with_target(request, "mariadb")


@pytest.mark.parametrize("collation", ["utf8mb4_general_ci", "utf8mb4_bin", "latin1_swedish_ci"])
def test_a_table_that_would_merge_ids_gives_a_clear_error_and_no_overwrite(rig, collation):
    rig.target.run(
        f"CREATE TABLE docs (Doc_Id varchar(50) COLLATE {collation} PRIMARY KEY, n text)"
    )
    rig.use(
        mapping(parent("docs", columns={"n": "$.n"}), child("tags", "docs", "$.n", {"tag": "$"}))
    )
    rivals = ["ab "] if collation.endswith("bin") else ["AB", "áb", "ab "]
    rig.apply(*({"_id": doc_id, "n": n} for n, doc_id in enumerate(["ab", *rivals])))
    assert set(rig.failures()) == set(rivals)
    assert all("docs.doc_id" in error and "collation" in error for error in rig.failures().values())
    rig.apply(*map(gone, rivals))
    assert (
        rig.target.rows("SELECT * FROM docs")
        == rig.target.rows("SELECT * FROM tags")
        == [("ab", "0")]
    )


def test_four_appliers_replace_the_children_of_neighbouring_ids(rig):
    rig.use(EXAMPLES)
    rig.configure(processing={"max_batch_size": 7})
    for quantity in (1, 2, 3):
        rig.enqueue(
            *(order(f"{n:04}", quantity, quantity, tags=[str(quantity)]) for n in range(400))
        )
    rig.once("--workers", 4)
    assert rig.target.rows("SELECT count(*), min(qty) FROM order_items") == [(800, 3)]


def test_the_servers_own_types_and_a_lax_mode_change_no_value(rig):
    rig.target.run("""
        CREATE TABLE docs (doc_id varbinary(50) PRIMARY KEY, small tinyint unsigned, mood enum('a', 'it''s'),
                           words tinytext, latin varchar(9) CHARSET latin1, moment timestamp NULL, j json)""")
    rig.use(
        mapping(
            parent(
                "docs",
                columns={c: f"$.{c}" for c in ("small", "mood", "words", "latin", "moment", "j")},
            )
        )
    )
    bad = {"small": -1, "mood": "b", "words": "x" * 300, "latin": "🧾", "moment": "2040-01-01"}
    rig.target.run("SET GLOBAL sql_mode = ''")
    try:
        rig.apply(
            {"_id": "good", "small": 255, "mood": "it's", "j": "text"},
            *({"_id": c, c: v} for c, v in bad.items()),
        )
    finally:
        rig.target.run("SET GLOBAL sql_mode = DEFAULT")
    assert rig.target.rows("SELECT small, mood, j FROM docs") == [(255, "it's", '"text"')]
    assert {column: column in error for column, error in rig.failures().items()} == dict.fromkeys(
        bad, True
    )


def test_statements_are_split_at_the_packet_size_and_a_row_beyond_it_fails(rig):
    rig.apply(
        *({"_id": str(n), "v": "é'" * 1_000_000} for n in range(6)),
        {"_id": "huge", "v": "x" * 17_000_000},
    )
    assert rig.target.count("documents") == 6
    assert "max_allowed_packet" in rig.failures()["huge"]


def test_generated_keys_without_returning_as_on_mysql(rig, monkeypatch):
    monkeypatch.setattr(
        MysqlDriver, "is_mariadb", property(lambda _: False, lambda *_: None), raising=False
    )
    lines = child("cart_lines", "carts", "$.lines", {"v": "$"}, primary_key="id")
    rig.use(
        mapping(parent("carts"), lines, child("parts", "cart_lines", "$", {"w": "$"}, "line", "id"))
    )
    rig.apply({"_id": "a", "lines": ["x", "y"]})
    assert rig.target.rows("SELECT v, w FROM cart_lines JOIN parts ON line = id") == [
        ("x", "x"),
        ("y", "y"),
    ]


def test_a_table_without_transactions_is_refused(rig):
    rig.target.run(
        "CREATE TABLE documents (doc_id varchar(50) PRIMARY KEY, rev text, body text) ENGINE=MyISAM"
    )
    assert "ENGINE=InnoDB" in rig.once(status=2).stderr


def test_a_read_only_target_is_an_outage(rig):
    rig.apply()
    rig.target.run(f"CREATE USER {rig.target.name}@localhost IDENTIFIED BY 'pässword'")
    rig.target.run(f"GRANT ALL ON {rig.target.name}.* TO {rig.target.name}@localhost")
    url = rig.target.url.replace("root", f"{rig.target.name}:p%C3%A4ssword")
    assert (
        "refused the login" in rig.once("--target", url.replace("word", "phrase"), status=1).stderr
    )
    rig.enqueue({"_id": "a"})
    rig.target.run("SET GLOBAL read_only = 1")
    try:
        assert "read-only" in rig.once("--target", url, status=1).stderr
    finally:
        rig.target.run("SET GLOBAL read_only = 0")
    rig.once("--target", url)
    assert rig.target.count("documents") == 1


def test_a_dry_run_prints_sql_that_the_server_takes(rig):
    rig.use(EXAMPLES)
    rig.apply()
    rig.enqueue(order(1, 1, 2, status="back\\slash 'quote'", order_date="2026-03-05"))
    for statement in rig.cli("apply", "--dry-run").stdout.split(";\n")[:-1]:
        rig.target.run(statement)
    assert (rig.target.value("SELECT status FROM orders"), rig.target.count("order_items")) == (
        "back\\slash 'quote'",
        2,
    )


def test_tls(tmp_path, database, rig):
    certificate, key = self_signed(tmp_path)
    stranger, _ = self_signed(tmp_path, "stranger")
    rig.configure(output={"ssl": True})
    assert "SSL is required" in rig.cli("check", status=1).stdout
    with closing(MariaDb(f"--ssl-cert={certificate}", f"--ssl-key={key}")) as server:
        secure = Rig(tmp_path, database, server.new_database())
        secure.configure(output={"ssl_ca": str(stranger)})
        assert "CERTIFICATE_VERIFY_FAILED" in secure.cli("check", status=1).stdout
        secure.configure(output={"ssl_ca": str(certificate)})
        with secure.hand() as hand:
            assert hand.target.engine.execute("SHOW STATUS LIKE 'Ssl_version'")[0][1].startswith(
                "TLS"
            )


@pytest.mark.parametrize(
    ("engine", "driver"), [("mysql", "pymysql"), ("mssql", "pymssql"), ("oracle", "oracledb")]
)
def test_a_missing_driver_gives_the_command_that_installs_it(tmp_path, database, engine, driver):
    rig = Rig(tmp_path, database, database)
    rig.use(EXAMPLES)
    without = [
        sys.executable,
        "-c",
        f"import sys; sys.modules['{driver}'] = None; from rowcast.cli import main; main()",
    ]
    arguments = ["--target", f"{engine}://u@127.0.0.1:1/x", "--outbox", database.url]
    assert f'pip install ".[{engine}]"' in rig.once(*arguments, command=without, status=2).stderr
    assert "CREATE TABLE" in rig.cli("ddl", *arguments, command=without).stdout
    assert "127.0.0.1:1/x failed" in rig.cli("check", *arguments, status=1).stdout


@pytest.mark.parametrize("charset", ["latin1", "utf8mb3"])
def test_an_id_that_the_tables_character_set_lacks_fails_alone(rig, charset):
    rig.target.run(f"CREATE TABLE docs (doc_id varchar(50) PRIMARY KEY) CHARSET {charset}")
    rig.use(mapping(parent("docs")))
    rig.apply({"_id": "é"}, {"_id": "b🧾"}, gone("c🧾"))
    assert (rig.target.column("SELECT doc_id FROM docs"), list(rig.failures())) == (["é"], ["b🧾"])
