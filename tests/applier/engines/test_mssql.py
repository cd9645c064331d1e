"""SQL Server without a server: what the engine hands its driver must pass Microsoft's grammar."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pymssql
import pytest

from applier.bound_mappings import bind
from applier.engines.errors import Conflict, Dependency, LockWait, Unexplained
from applier.ledger.schema import LEDGER, OWN_TABLES, OWNERS
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import ColumnInfo, TableName
from applier.schema.types import BIGINT
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.writing.edits import apply_edits
from applier.writing.planner import EditPlanner, entry_for
from applier.writing.preview import as_claimed
from outbox.changes import Change
from outbox.common.errors import DocumentError, Outage, Refused
from tests.support.documents import child, mapping, parent, typed

TYPES = [
    "integer",
    "numeric(10,2)",
    "double precision",
    "boolean",
    "date",
    "time",
    "timestamp",
    "timestamptz",
    "jsonb",
    "uuid",
    "bytea",
    "varchar(9)",
]
MAPPING = mapping(
    parent(
        "Order [100%s]",
        columns={"note": "$.note", **{f"c{n}": typed(f"$.v[{n}]", t) for n, t in enumerate(TYPES)}},
        on_delete="soft",
    ),
    child("lines", "Order [100%s]", "$.lines", {"a": "$", "b": "$"}, primary_key="id"),
    child("parts", "lines", "$", {"v": "$"}, "line", "id"),
    child(
        "seen",
        "Order [100%s]",
        "$.lines",
        {"v": "$"},
        primary_key=["doc_id", "v"],
        replace_strategy="merge",
    ),
)
BODY = rb"""{"note": "it's \\\nnext", "lines": [%b], "v": [1, 1.5, 1e-7, true, "2026-03-05", "10:00",
    "2026-03-05T10:00:00.123456", "2026-03-05T10:00:00+02:00", {},
    "a0eebc999c0b4ef8bb6d6bb9bd380a11", "ab", null]}"""
_real_connect = pymssql.connect


class Recorder:
    """Stands where the driver's connection would, and answers only what the engine cannot do without."""

    def __init__(self, **given):
        inspect.signature(_real_connect).bind(**given)
        self.given = given
        self.tls_file = (
            os.environ.get("FREETDSCONF") and Path(os.environ["FREETDSCONF"]).read_text()
        )
        self.statements, self.answers, self.description = [], {}, None

    def cursor(self):
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def execute(self, sql):
        self.statements.append(sql)
        numbered = (
            [(int(n) + 1,) for n in re.findall(r"\((\d+), N'", sql)] if "@made" in sql else []
        )
        answers = {
            "sp_getapplock": [(0,)],
            "delayed_durability": [(1,)],
            "@made": numbered,
            **self.answers,
        }
        self.description = next((rows for word, rows in answers.items() if word in sql), None)

    def fetchall(self):
        return self.description

    def fetchmany(self, _count):
        return []


@pytest.fixture
def target(rig, monkeypatch):
    monkeypatch.setattr(pymssql, "connect", Recorder)
    rig.use(MAPPING)
    rig.configure(
        output={"url": "mssql://u:p@127.0.0.1/x?ssl_ca=ca.pem&ssl_mode=verify-full"},
        outbox={"url": rig.outbox.url},
    )
    settings = rig.job().applier
    target = Target(settings)
    target.engine.connect("test", 5)
    return target


def designs(target):
    return design_tables(target.settings.load_mappings())


def bound_to(target, catalog=None):
    versions = MappingVersions().followed_by(target.settings.load_mappings())
    return bind(versions, catalog or designs(target), target.settings.limits)


def write(target, change, catalog=None):
    bound = bound_to(target, catalog)
    mapped = bound.mapper.map(as_claimed(change))
    entry = entry_for(mapped, "default", 1, ignore_delete=False)
    plan = EditPlanner(bound, skip_unchanged=False)
    plan.add(mapped, entry, None)
    with target.engine.transaction():
        target.ledger.lock([entry])
        target.ledger.write([entry])
        apply_edits(target.engine, plan.edits_for_preview())


def parses(folder, statements):
    for number, statement in enumerate(statements):
        (folder / f"{number}.sql").write_text(statement)
    command = [
        Path(sys.executable).with_name("maxdop"),
        "--parser-version",
        "2016",
        "--write",
        folder,
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode == 0 or print(result.stdout, result.stderr)


def test_every_kind_of_statement_passes_the_grammar(target, rig, tmp_path_factory):
    engine, lines = target.engine, bound_to(target).mapper.trees["Order [100%s]"].branches[3].table
    with engine.changing_schema():
        for info in [own.info for own in OWN_TABLES] + [*designs(target).values()]:
            for statement in engine.dialect.create_table(info):
                engine.execute(statement)
    write(target, Change("o'1", "1-a", False, BODY % b'"x", "y"'))
    write(target, Change("o'1", "2-a", True, None))
    target.ledger.adopt("outbox", 1, [])
    with engine.transaction(durable=False):
        engine.table_names()
        engine.connection.answers = {
            "FROM sys.columns": [("v", "nvarchar", 20, 0, 0, "X", 1252, 0, 0, 0)]
        }
        lines.info.columns |= engine.describe(TableName(None, "seen")).columns
        engine.select(lines, lines.columns, lines.key, [("a", "b"), ("c", "d")])
        engine.execute(engine.dialect.add_column(OWNERS.info, "epoch"))
        engine.execute(engine.dialect.change_type(OWNERS.info, "epoch", ColumnInfo(BIGINT, True)))
        engine.execute(engine.dialect.find_fraction(OWNERS.info, "epoch"))
        engine.execute(engine.dialect.create_index(OWNERS.name, ("epoch",), unique=True))
        target.ledger.page(None, 5)
        list(engine.scan(LEDGER, LEDGER.columns, {"job": "j", "state": "s"}, 5))
    with engine.transaction(commit=False):
        pass
    (rig.folder / "sample.json").write_bytes(b"[%b]" % (BODY % b"1, 2"))
    printed = rig.cli("validate", "--sample", "sample.json").stdout
    statements = [
        *engine.connection.statements,
        rig.cli("ddl", "--ledger").stdout,
        printed[printed.index("DELETE") : printed.index("Batching")],
    ]

    assert parses(tmp_path_factory.mktemp("valid"), statements)
    assert not parses(tmp_path_factory.mktemp("invalid"), ["SET DELAYED_DURABILITY = ON"])
    everything = "\n".join(statements)
    for part in (
        "WITH (HOLDLOCK)",
        "UPDLOCK",
        "OUTPUT s.",
        "TOP (5)",
        "DURABILITY = ON",
        "sp_flush_log",
        "XACT_ABORT",
        "ROLLBACK",
        "UPDATE [dbo]",
        "varbinary(max))",
        "sys.foreign_key",
    ):
        assert part in everything
    assert all(f"CREATE TABLE [dbo].[{table.name}]" in everything for table in OWN_TABLES)


def test_values_are_written_so_that_the_server_changes_none(target):
    write(target, Change("a", None, False, BODY % b""))
    (merge,) = [
        s for s in target.engine.connection.statements if s.startswith("MERGE [dbo].[Order")
    ]
    assert "it's \\\nnext".encode("utf-16-le").hex() in merge
    for part in (
        "CAST(N'2026-03-05T10:00:00.123456' AS datetime2(6))",
        "N'2026-03-05T08:00:00.000' AS datetimeoffset",
        "0x6162",
        "1.50",
    ):
        assert part in merge


def test_800_children_of_three_columns_are_split_within_one_transaction(target):
    del target.engine.connection.statements[:]
    write(target, Change("a", None, False, BODY % b",".join(b'"%d"' % n for n in range(800))))
    statements = target.engine.connection.statements
    sizes = [s.count("N'a'") for s in statements if "MERGE [dbo].[lines]" in s]
    assert (sum(sizes), max(sizes) * 3 <= 2100) == (800, True)
    assert (
        sum("BEGIN TRANSACTION" in s for s in statements)
        == sum("COMMIT" in s for s in statements)
        == 1
    )


def test_a_narrow_column_refuses_what_it_would_turn_into_question_marks(target):
    target.engine.connection.answers = {
        "FROM sys.columns": [("note", "varchar", 9, 0, 0, "X", 1252, 1, 0, 0)]
    }
    catalog = designs(target)
    name = TableName(None, "Order [100%s]")
    catalog[name].columns |= target.engine.describe(name).columns
    with pytest.raises(DocumentError, match=r"note: .* varchar\(9\) cannot hold"):
        write(target, Change("a", None, False, '{"note": "é 日本"}'.encode()), catalog)


def test_encryption_is_demanded_and_the_certificate_checked(target):
    connection = target.engine.connection
    assert connection.given["encryption"] == "require"
    assert "ca file = ca.pem\ncheck certificate hostname = yes" in connection.tls_file
    assert "FREETDSCONF" not in os.environ


@pytest.mark.parametrize(
    ("number", "text", "kind"),
    [
        (1205, "", Conflict),
        (1222, "", LockWait),
        (547, "the FOREIGN KEY constraint", Dependency),
        (547, "the CHECK constraint", DocumentError),
        (2628, "", DocumentError),
        (208, "", Unexplained),
        (20047, "", Outage),
        (18456, "", Refused),
    ],
)
def test_errors_are_classified_by_number(target, number, text, kind):
    for arguments in ((number, text.encode()), ((number, text.encode()),)):
        assert type(target.engine.driver.classify(pymssql.OperationalError(*arguments))) is kind
