"""Every column type of each server either gives back what was written, or is refused by `check`."""

import re
from contextlib import closing

import pytest

from tests.conftest import rig_with_target
from tests.support.documents import mapping, parent
from tests.support.targets.postgres import Postgres, full_build

pytestmark = pytest.mark.slow

UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
MOMENT = "2026-03-05T10:20:30.123456Z"
# By type: a value, the server's text for it if that differs, and values that the type cannot hold.
POSTGRES = {
    "bool": (True, "true", "maybe"),
    "int2": (-32768, "-32768", 32768, 1.5),
    "int4": (2**31 - 1, "2147483647", 2**31),
    "int8": (2**63 - 1, "9223372036854775807", 2**63),
    "numeric": (1.25, "1.25"),
    "numeric(5,2)": (123.45, "123.45", 1234.5),
    "float4": (0.5, "0.5", 1e39),
    "float8": (0.1, "0.1"),
    "money": (12.34, "$12.34"),
    "text": ("é🧾 ", None),
    "varchar": ("é🧾 ", None),
    "varchar(3)": ("é🧾 ", None, "abc "),
    "bpchar": ("ab", None),
    "char(4)": ("ab", None, "abcde"),
    '"char"': ("a", None, "ab"),
    "name": ("n" * 63, None, "é" * 32),
    "bytea": ("ab", "\\x6162"),
    "date": ("2026-03-05", None, "2026-02-30"),
    "time": ("10:20:30.123456", None),
    "timetz": ("10:20:30+02", None),
    "timestamp": (MOMENT, "2026-03-05 10:20:30.123456"),
    "timestamptz": (MOMENT, "2026-03-05 10:20:30.123456+00"),
    "interval": ("P1DT2H", "1 day 02:00:00"),
    "json": ({"a": [1]}, '{"a":[1]}'),
    "jsonb": ({"a": [1]}, '{"a": [1]}'),
    "jsonpath": ('$."a"', None),
    "xml": ("<a>é</a>", None, "<a>"),
    "uuid": (UUID, None, "nope"),
    "bit(3)": ("101", None, "1010"),
    "bit": ("1", None, "10"),
    "varbit": ("10110", None),
    "varbit(3)": ("10", None, "1010"),
    "inet": ("10.0.0.1/8", None),
    "cidr": ("10.0.0.0/8", None, "10.0.0.1/8"),
    "macaddr": ("08:00:2b:01:02:03", None),
    "macaddr8": ("08:00:2b:01:02:03:04:05", None),
    "point": ("(1,2.5)", None),
    "line": ("{1,2,3}", None),
    "lseg": ("[(0,0),(1,1)]", None),
    "box": ("(1,1),(0,0)", None),
    "path": ("[(0,0),(1,1)]", None),
    "polygon": ("((0,0),(1,1),(2,0))", None),
    "circle": ("<(0,0),2>", None),
    "tsvector": ("'a' 'b'", None),
    "tsquery": ("'a' & 'b'", None, "& &"),
    "tid": ("(1,2)", None),
    "pg_lsn": ("16/B374D848", None),
    "pg_snapshot": ("10:20:14", None),
    "txid_snapshot": ("10:20:14", None),
    "refcursor": ("c", None),
    "int4range": ("[1,5)", None),
    "int8range": ("[1,5)", None),
    "numrange": ("[1.5,5]", None),
    "daterange": ("[2026-01-01,2026-02-01)", None),
    "tsrange": ('["2026-01-01 00:00:00",)', None),
    "tstzrange": ('["2026-01-01 00:00:00+00",)', None),
    "int4multirange": ("{[1,5)}", None),
    "int8multirange": ("{[1,5)}", None),
    "nummultirange": ("{[1.5,5]}", None),
    "datemultirange": ("{[2026-01-01,2026-02-01)}", None),
    "tsmultirange": ("{}", None),
    "tstzmultirange": ("{}", None),
    "int4[]": ([1, None], "{1,NULL}", ["x"]),
    "varchar(2)[]": (["a,", '"'], '{"a,","\\""}', ["abc"]),
    "mood": ("glad", None, "sad"),
    "small": (5, "5", 50),
    "pair": ("(1,x)", None),
}
POSTGRES_REFUSED = ["interval day", "interval(0)", "timetz(0)", "money[]", "box[]"]
MYSQL = {
    "tinyint": (-128, "-128", 128),
    "tinyint(1)": (True, "1"),
    "smallint unsigned": (65535, "65535", -1),
    "mediumint": (2**23 - 1, "8388607", 2**23),
    "int(5) zerofill": (42, "00042", -1),
    "bigint unsigned": (2**64 - 1, "18446744073709551615"),
    "decimal(5,2)": (123.45, "123.45", 1234.5),
    "float": (0.1, "0.1", 1e39),
    "float(7,2)": (12345.67, "12345.67", 123456.7),
    "double": (0.1, "0.1"),
    "double(7,2)": (1.1, "1.10"),
    "bit(1)": (True, "\x01"),
    "bit(8)": (5, "\x05", 256),
    "char(4)": ("é🧾", None, "abcde"),
    "varchar(3)": ("é🧾 ", None, "abc "),
    "tinytext": ("é🧾 ", None, "é" * 128, "x" * 255 + " "),
    "text": ("é🧾 ", None),
    "mediumtext": ("é🧾 ", None),
    "longtext": ("é🧾 ", None),
    "binary(4)": ("ab", "ab\0\0", "abcde"),
    "varbinary(4)": ("ab", None, "abcde"),
    "tinyblob": ("ab", None, "x" * 256),
    "blob": ("ab", None),
    "mediumblob": ("ab", None),
    "longblob": ("ab", None),
    "enum('2','1')": ("1", None, "3"),
    "set('a','b','c')": (["c", "a"], "a,c", ["d"]),
    "date": ("2026-03-05", None),
    "time(6)": ("10:20:30.123456", None),
    "datetime": (MOMENT, "2026-03-05 10:20:30"),
    "datetime(6)": (MOMENT, "2026-03-05 10:20:30.123456"),
    "timestamp(6) NULL": (MOMENT, "2026-03-05 10:20:30.123456", "1960-01-01"),
    "year": (2026, "2026", 5),
    "json": ([1], "[1]"),
}
MARIADB_ONLY = {
    "uuid": (UUID, None),
    "inet6": ("2001:DB8:0::1", "2001:db8::1"),
    "inet4": ("10.0.0.1", None),
}
MYSQL_REFUSED = ["geometry", "point", "linestring", "polygon", "multipoint", "multilinestring"]
MYSQL_REFUSED += ["multipolygon", "geometrycollection"]


@pytest.fixture(scope="module")
def full_postgres():
    with closing(Postgres(full_build())) as server:
        yield server


@pytest.fixture(params=["shared", "full_postgres", "mariadb", "mysql"])
def server(request):
    """A rig, the types that are written exactly, and those that are refused."""
    for rig in rig_with_target(request, request.param):
        if rig.target.engine != "postgres":
            yield rig, MYSQL | (MARIADB_ONLY if request.param == "mariadb" else {}), MYSQL_REFUSED
            continue
        rig.target.run("""
            CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN small AS int CHECK (VALUE < 10);
            CREATE TYPE pair AS (n int, t text); SET timezone = 'UTC'""")
        built_in = rig.target.column("""
            SELECT quote_ident(typname) FROM pg_type WHERE typnamespace = 'pg_catalog'::regnamespace
            AND typtype IN ('b', 'r', 'm') AND typname !~ '^_'""")
        others = [t for t in built_in if t not in POSTGRES and t.strip('"') not in POSTGRES]
        exact = {t: case for t, case in POSTGRES.items() if t != "xml" or request.param != "shared"}
        yield rig, exact, POSTGRES_REFUSED + others


def table_of(rig, types):
    names = {f"c{number}": type_ for number, type_ in enumerate(types)}
    columns = ", ".join(f"{name} {type_}" for name, type_ in names.items())
    rig.target.run(f"CREATE TABLE docs (doc_id varchar(50) PRIMARY KEY, {columns})")
    rig.use(mapping(parent("docs", columns={name: f"$.{name}" for name in names})))
    return names


def test_a_value_comes_back_exactly_or_fails_its_document(server):
    rig, cases, _ = server
    names = table_of(rig, cases)
    good = [{"_id": "null"}, *({"_id": name, name: cases[t][0]} for name, t in names.items())]
    bad = [
        {"_id": f"{t} {n}", name: value}
        for name, t in names.items()
        for n, value in enumerate(cases[t][2:])
    ]
    rig.apply(*good, *bad)
    assert set(rig.failures()) == {document["_id"] for document in bad}
    as_text = "{}::text" if rig.target.engine == "postgres" else "CAST({} AS CHAR)"
    stored = {
        t: rig.target.value(f"SELECT {as_text.format(name)} FROM docs WHERE doc_id = '{name}'")
        for name, t in names.items()
    }
    assert stored == {t: text or value for t, (value, text, *_) in cases.items()}
    rig.outbox.run("DELETE FROM rowcast.outbox")
    rig.cli("verify", "--deep", "--source", rig.file(good))


def test_every_other_type_is_refused_by_check(server):
    rig, _, refused = server
    names = table_of(rig, refused)
    named = re.findall(r'"(c\d+)" is of the type', rig.cli("check", status=2).stdout)
    assert [names[name] for name in named] == refused
