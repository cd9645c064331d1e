"""What is particular to MySQL and MariaDB."""

import re
import sys

import pytest

from tests.conftest import rig_with_target
from tests.support.documents import child, gone, mapping, order, parent
from tests.support.rig import EXAMPLES, Rig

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
        == rig.target.rows("SELECT doc_id, tag FROM tags")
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


@pytest.fixture
def on_mysql(request):
    yield from rig_with_target(request, "mysql")


@pytest.mark.parametrize("counter", ["id bigint AUTO_INCREMENT PRIMARY KEY,", ""])
def test_on_mysql_children_get_the_generated_column_that_they_name(on_mysql, counter):
    rig = on_mysql
    rig.target.run(
        f"CREATE TABLE cart_lines ({counter} doc_id varchar(50), v varchar(9), "
        "uid varchar(20) AS (concat('u-', v)) STORED UNIQUE)"
    )
    lines = child("cart_lines", "carts", "$.lines", {"v": "$"}, primary_key="uid")
    rig.use(
        mapping(
            parent("carts"), lines, child("parts", "cart_lines", "$", {"w": "$"}, "line", "uid")
        )
    )
    rig.enqueue({"_id": "a", "lines": ["x", "y"]})
    if counter:
        rig.apply()
        assert rig.target.rows("SELECT line, w FROM parts") == [("u-x", "x"), ("u-y", "y")]
    else:
        assert "AUTO_INCREMENT" in rig.once(status=2).stderr


def test_created_tables_suit_a_server_that_demands_primary_keys(rig):
    rig.use(mapping(parent("docs"), child("tags", "docs", "$.tags", {"tag": "$"})))
    rig.target.run("SET GLOBAL innodb_force_primary_key = 1")
    try:
        rig.apply({"_id": "a", "tags": ["x", "x"]})
    finally:
        rig.target.run("SET GLOBAL innodb_force_primary_key = 0")
    assert rig.target.rows("SELECT doc_id, tag FROM tags") == [("a", "x")] * 2


def test_a_row_is_measured_in_bytes_against_a_small_packet(rig):
    rig.apply()
    rig.target.run("SET GLOBAL max_allowed_packet = 262144")
    try:
        rig.apply({"_id": "wide", "v": "漢" * 95_000}, {"_id": "fine", "v": "漢" * 50_000})
    finally:
        rig.target.run("SET GLOBAL max_allowed_packet = DEFAULT")
    assert rig.target.column("SELECT doc_id FROM documents") == ["fine"]
    assert "max_allowed_packet" in rig.failures()["wide"]


def test_an_error_of_no_known_number_fails_only_its_documents(rig):
    rig.use(EXAMPLES)
    rig.apply()
    rig.target.run(
        "CREATE TRIGGER odd BEFORE INSERT ON orders FOR EACH ROW IF NEW.status = 'odd' THEN "
        "SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 7777, MESSAGE_TEXT = 'not this one'; END IF"
    )
    rig.apply(*(order(n, 1, status="odd" if n % 30 == 7 else "new") for n in range(90)))
    assert rig.failures() == {f"order::{n}": "table orders: not this one" for n in (7, 37, 67)}
    assert rig.target.count("order_items") == 87


def test_a_missing_privilege_ends_once_at_once_with_a_grant_that_works(rig):
    name = rig.target.name
    rig.target.run(f"CREATE USER w{name}@localhost")
    rig.target.run(f"GRANT SELECT, INSERT, UPDATE, DELETE ON {name}.* TO w{name}@localhost")
    rig.use(EXAMPLES)
    rig.enqueue(order(1, 1))
    limited = "--target", rig.target.url.replace("root", f"w{name}")
    assert "GRANT CREATE" in rig.cli("check", *limited, status=None).stdout
    said = rig.once(*limited, status=1).stderr
    assert "Trying again" not in said
    rig.target.run(re.search("Run: (GRANT [^;]+);", said)[1])
    rig.once(*limited)
    assert rig.target.count("order_items") == 1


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
