"""Conversion by the real column's type, and the limits."""

import json
import tracemalloc
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from applier.mapping.files.mapping_set import JsonTable, mapping_set
from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.rows.trees import Tree
from applier.mapping.target_tables.design import design_tables
from applier.mapping.values.convert import Cleaner
from applier.mapping.values.scope import Document, Scope
from outbox.common.errors import DocumentError
from relay.parsing.json_stream import JsonStream, Oversized
from tests.support.documents import child, mapping, parent
from tests.support.strategies import json_values

FAILS = None
CASES = {
    "integer": [
        ('"42"', "42"),
        ("42.0", "42"),
        ("1e2", "100"),
        ('""', "NULL"),
        ("1.6", FAILS),
        ('"n/a"', FAILS),
        ("true", FAILS),
        ("2147483648", FAILS),
        ('"1_0"', FAILS),
    ],
    "numeric(5,2)": [
        ("1.005", "1.01"),
        ("-1.005", "-1.01"),
        ("999.995", FAILS),
        ('"NaN"', FAILS),
        ("1e999999999", FAILS),
    ],
    "numeric": [("1e30", "1" + "0" * 30), ("9" * 5000, "9" * 5000), ("0.10", "0.10")],
    "real": [("1.5", "1.5"), ("1e39", FAILS), ("1e-60", FAILS)],
    "boolean": [('"No"', "false"), ("1", "true"), ("2", FAILS), ('"maybe"', FAILS)],
    "date": [
        ('"Mar 5, 2026"', "2026-03-05"),
        ('""', "NULL"),
        ('"03/04/2026"', FAILS),
        ('"today"', FAILS),
    ],
    "timestamp(0)": [('"2026-03-05T10:00:00.9+02:00"', "2026-03-05 08:00:00")],
    "time": [('"10:30"', "10:30:00"), ('"25:00"', FAILS)],
    "text": [
        ('"2026-03-05T10:00:00+02:00"', "2026-03-05T10:00:00+02:00"),
        ('{"a": [1.10]}', '{"a":[1.10]}'),
        ("true", "true"),
        ('""', ""),
        ('"NULL"', "NULL"),
        ('"a\\tb\\\\n\\"{}"', 'a\tb\\n"{}'),
    ],
    "varchar(3)": [('"abc"', "abc"), ('"abc "', FAILS)],
    "char(3)": [('"ab"', "ab"), ('"abcd"', FAILS)],
    "jsonb": [('"x"', '"x"'), ('{"k\\u0000": "\\ud800"}', '{"k␛0000": "\ufffd"}')],
    "uuid": [
        ('"A0EEBC999C0B4EF8BB6D6BB9BD380A11"', "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        ('"x"', FAILS),
    ],
    "mood": [('"glad"', "glad"), ('"sad"', FAILS)],
    "mood[]": [('["glad"]', "{glad}")],
    "short": [('"ab"', "ab"), ('"abc"', FAILS)],
    "positive": [('"3"', "3"), ("-3", FAILS)],
    "integer[]": [
        ('[1, "2", null]', "{1,2,NULL}"),
        ("[[1], [2]]", "{{1},{2}}"),
        ("7", "{7}"),
        ("[1.5]", FAILS),
    ],
    "text[]": [('["a,b", "\\"", "NULL", {"a": 1}]', '{"a,b","\\"","NULL","{\\"a\\":1}"}')],
    "varchar(2)[]": [('["ab"]', "{ab}"), ('["abc"]', FAILS)],
    "bytea": [('"é"', "\\xc3a9")],
    "inet": [('"127.0.0.1"', "127.0.0.1/32"), ('"home"', FAILS)],
    "tsvector": [('"a b"', "'a' 'b'"), ('"at 10:pm"', FAILS)],
    "bit(2)": [('"10"', "10"), ('"101"', FAILS)],
}


@pytest.mark.parametrize("copies", [1, 300], ids=["insert", "copy"])
@pytest.mark.parametrize("type_", CASES)
def test_conversion(rig, type_, copies):
    rig.target.run(f"""
        CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN short AS varchar(2);
        CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
        CREATE TABLE kept (doc_id text, v {type_})""")
    rig.use(mapping(parent("docs"), child("kept", "docs", "$.all", {"v": "$.v"})))
    arrays = {text: ",".join([f'{{"v": {text}}}'] * copies) for text, _ in CASES[type_]}
    rig.apply(*((text, f'{{"all": [{array}]}}') for text, array in arrays.items()))
    stored = dict(rig.target.rows("SELECT DISTINCT doc_id, coalesce(v::text, 'NULL') FROM kept"))
    assert [(text, stored.get(text)) for text, _ in CASES[type_]] == CASES[type_]
    assert all("kept.v" in error for error in rig.failures().values()), rig.failures()


def test_every_column_key(rig):
    columns = {
        "own": "$.name",
        "inner_id": {"path": "$._id", "from": "element"},
        "outer_id": "$._id",
        "box": {"path": "$.name", "from": "parent"},
        "top": {"path": "$.name", "from": "root"},
        "n": {"position": True},
        "fixed": {"value": True},
        "filled": {"path": "$.missing", "default": "none"},
        "forgiven": {"path": "$.name", "type": "integer", "on_error": "null"},
    }
    rig.use(
        mapping(
            parent("extra.docs"),
            child(
                "extra.boxes",
                "extra.docs",
                "$.box",
                {"needed": {"path": "$.name", "nullable": False}},
            ),
            child("parts", "extra.boxes", "$.parts", columns),
            child("notes", "extra.docs", None, {"note": "$.name"}),
        )
    )
    rig.apply(
        {
            "_id": "a",
            "name": "doc",
            "box": {"name": "box", "parts": [{"_id": "p", "name": "part"}, {}]},
        },
        {"_id": "b", "box": {}},
    )
    assert [row[:-1] for row in rig.target.rows("SELECT * FROM parts")] == [
        ("a", "part", "p", "a", "box", "doc", 0, True, "none", None),
        ("a", None, None, "a", "box", "doc", 1, True, "none", None),
    ]
    assert rig.target.rows("SELECT * FROM notes") == [("a", "doc", 1)]
    assert "extra.boxes.needed: $.name is missing" in rig.failures()["b"]


def test_children_follow_a_referenced_column_that_is_not_the_key(rig):
    rig.use(
        mapping(
            parent("docs", columns={"no": "$.no"}),
            child("tags", "docs", "$.tags", {"tag": "$"}, "no", "no"),
        )
    )
    rig.apply({"_id": "a", "no": "1", "tags": ["x"]}, {"_id": "b", "tags": ["x"]})
    rig.apply({"_id": "a", "no": "2", "tags": ["x"]})
    assert ([row[:-1] for row in rig.target.rows("SELECT * FROM tags")], list(rig.failures())) == (
        [("2", "x")],
        ["b"],
    )


def test_a_key_type_that_merges_ids_overwrites_and_deletes_nothing(rig):
    rig.target.run("CREATE TABLE docs (doc_id char(5) PRIMARY KEY, n text)")
    rig.use(mapping(parent("docs", columns={"n": "$.n"})))
    rig.apply({"_id": "ab", "n": 1}, {"_id": "ab ", "n": 2})
    assert "another row's key" in rig.failures()["ab "]
    rig.apply({"_id": "ab ", "_deleted": True})
    assert rig.target.column("SELECT n FROM docs") == ["1"]


@pytest.mark.parametrize(
    ("rule", "taken"),
    [
        ({"field": "meta.kind", "value": ["a", 1]}, ["one::1", "two::2"]),
        ({"id_prefix": "two::"}, ["two::2"]),
        ({"expression": 'split($._id,"::")[0]', "value": "one"}, ["one::1"]),
        ({}, ["one::1", "three", "two::2"]),
    ],
)
def test_match_rules(rig, rule, taken):
    rig.use(
        {"source": {"match": rule}, **mapping(parent("docs"))},
        {**mapping(parent("never")), "meta": {"active": False}},
    )
    (rig.folder / "mappings" / "0.meta.json").write_text("no mapping")
    rig.apply(
        {"_id": "one::1", "meta": {"kind": "a"}},
        {"_id": "two::2", "meta": {"kind": 1}},
        {"_id": "three", "meta": 3},
    )
    assert (rig.target.column("SELECT doc_id FROM docs"), rig.target.exists("never")) == (
        taken,
        False,
    )


def test_each_limit_fails_the_document_past_it_and_names_itself(rig):
    rig.use(
        mapping(
            parent("docs", columns={"v": {"path": "$.v", "type": "jsonb"}}),
            child("each", "docs", "$.all", {"v": "$"}),
        )
    )
    rig.configure(limits={"document_bytes": 5000, "rows_per_document": 100})

    def nested(levels):
        return '{"v":' + "[" * (levels - 1) + '"\\u0000"' + "]" * (levels - 1) + "}"

    rig.apply(
        ("200 levels", nested(200)),
        ("nesting", nested(201)),
        ("100 rows", json.dumps({"all": [0] * 99})),
        ("rows_per_document", json.dumps({"all": [0] * 100})),
        ("document_bytes", json.dumps({"v": "x" * 5000})),
    )
    assert rig.target.column("SELECT doc_id FROM docs") == ["100 rows", "200 levels"]
    assert [f"limits.{key}" in error for key, error in rig.failures().items()] == [True] * 3


def test_an_oversized_value_is_stepped_over_without_being_kept():
    chunks = (
        b'{"v":"' if n == 0 else b'"} 7 ' if n == 1000 else b"x" * 65_536 for n in range(1001)
    )
    stream = JsonStream(chunks, 100_000)
    tracemalloc.start()
    try:
        assert isinstance(stream.value(), Oversized)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()
    assert stream.value() == b"7"


COLUMNS = ["text", "varchar(2)", "smallint", "numeric(4,1)", "numeric", "boolean", "date", "jsonb"]
CHAINS = [
    None,
    "trim().upper()",
    "toFixed(1)",
    "json_parse().length()",
    "to_date()",
    "urldecode()",
    "coalesce(7)",
]


@settings(max_examples=600)
@given(
    st.sampled_from(COLUMNS),
    st.sampled_from(CHAINS),
    st.fixed_dictionaries(
        {}, optional={"default": st.just(1), "nullable": st.booleans(), "on_error": st.just("null")}
    ),
    st.booleans(),
    json_values
    | st.sampled_from(
        ["%00", "null", " ", "a\0", "␛0000", Decimal("999.9"), Decimal("999.95"), 32768]
    ),
)
def test_generated_shortcuts_agree_with_the_general_way(type_, chain, keys, is_key, value):
    column = {"path": "$.a.v", "type": type_, "transform": chain, **keys}
    spec = parse_mapping(
        mapping(parent("t", "v" if is_key else "doc_id", {"v": column})), "m", "m", []
    )
    mappings = mapping_set([spec], [], JsonTable(), "skip", lambda _: None)
    tree = Tree(spec.roots[0], design_tables(mappings), Cleaner(), naming=mappings.naming)
    document = Document("a", None, {"a": {"v": value}})

    def outcome(make):
        try:
            return repr(make())
        except DocumentError as error:
            return str(error)

    general = outcome(lambda: tree.root.cells[-1].value(Scope(document, document.body)))
    assert outcome(lambda: tree.rows(document, 9).tables[0][0][-1]) == general


@pytest.mark.parametrize(
    "rule",
    ["ADD CHECK (v <> 'bad')", "ADD FOREIGN KEY (v) REFERENCES known", "ALTER v SET NOT NULL"],
)
def test_a_broken_rule_is_traced_to_its_documents_without_halving(rig, rule):
    rig.use(mapping(parent("docs", columns={"v": "$.v"})))
    rig.configure(processing={"max_attempts": 1})
    rig.apply()
    rig.target.run(
        "CREATE TABLE known AS SELECT 'good' AS v; ALTER TABLE known ADD PRIMARY KEY (v); ALTER "
        f"TABLE docs {rule}"
    )
    bad = None if "NULL" in rule else "bad"
    rig.apply(*({"_id": str(n), "v": "good" if n % 100 else bad} for n in range(300)))
    assert set(rig.failures()) == {"0", "100", "200"}
    assert rig.target.rows("SELECT count(*), count(DISTINCT xmin::text) FROM docs") == [(297, 1)]


def test_a_scale_that_was_just_widened_loses_no_digit(rig):
    rig.use(mapping(parent("docs", columns={"v": {"path": "$.v", "type": "numeric(10,2)"}})))
    with rig.hand() as hand:
        rig.target.run("ALTER TABLE docs ALTER v TYPE numeric(10,4)")
        rig.enqueue({"_id": "a", "v": 1.2345})
        hand.settle(hand.claim())
    assert rig.target.value("SELECT v FROM docs") == Decimal("1.2345")


def test_documents_that_need_each_other_all_arrive_beside_one_that_cannot(rig):
    rig.use(mapping(parent("staff", columns={"boss": "$.boss"})))
    rig.apply()
    rig.target.run("ALTER TABLE staff ADD FOREIGN KEY (boss) REFERENCES staff")
    rig.apply(
        *({"_id": str(n), "boss": str(n + 1)} for n in range(12)),
        {"_id": "12"},
        {"_id": "x", "boss": "nobody"},
    )
    assert (rig.target.count("staff"), list(rig.failures())) == (13, ["x"])
