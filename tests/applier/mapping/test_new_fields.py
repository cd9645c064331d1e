"""What a mapping does with values that no column takes: `new_fields`, `_rest` and `exclude`."""

import json

import pytest

from applier.mapping.leftovers.search import LeftoverSearch
from outbox.database import Database
from rowcast.verify.verification import verification
from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.rig import rowcast


def carts(new_fields=None, columns=None, **keys):
    own = {"owner": "$.owner.name", "n": typed("$.n", "bigint"), **(columns or {})}
    lines = child("lines", "carts", "$.lines", {"at": {"position": True}, "sku": "$.sku"})
    policy = {"new_fields": new_fields} if new_fields else {}
    return mapping(parent("carts", columns=own), lines, kind="cart") | policy | keys


def cart(doc_id="c", **fields):
    return {"_id": doc_id, "type": "cart", **fields}


def rests(rig, table="carts", key="doc_id"):
    rows = rig.target.rows(
        f"SELECT {key}, {rig.target.quote('_rest')} FROM {rig.target.quote(table)}"
    )
    return {name: rest and json.loads(rest) for name, rest in rows}


def test_keep_holds_each_value_at_its_own_place(anywhere):
    rig = anywhere
    rig.use(carts("keep"))
    lines = [{"sku": "x"}, {"sku": "y", "gift": {"to": "Bo"}}, "loose", [1]]
    rig.apply(
        cart("plain", owner={"name": "Al", "tags": []}, n=1, nothing=None, empty={"a": {}}),
        cart("more", owner={"name": "Al", "age": 0}, coupon=False, lines=lines),
        cart("shapes", owner="Al", n={"exact": 1}, lines="none"),
    )
    assert rests(rig) == {
        "plain": None,
        "more": {"owner": {"age": 0}, "coupon": False},
        "shapes": {"owner": "Al", "n": {"exact": 1}, "lines": "none"},
    }
    assert rests(rig, "lines", rig.target.quote("at")) == {
        0: None,
        1: {"gift": {"to": "Bo"}},
        2: "loose",
        3: [1],
    }
    assert rig.target.rows("SELECT doc_id, owner, n FROM carts") == [
        ("more", "Al", None),
        ("plain", "Al", 1),
        ("shapes", None, None),
    ]


EXACT = {
    "text": (["01067", " a ", "é\n"], [1067, True, [1], {"a": 1}]),
    "varchar(3)": (["abc"], ["abcd"]),
    "bigint": ([7, 7.0, -(2**63)], ["7", "01067", "1E3", "", 7.5, True, 2**63]),
    "numeric(6,2)": ([7, 19.99], ["19.99", 19.999, 10_000]),
    "double precision": ([0.1, 3], ["0.1", 2**53 + 1]),
    "boolean": ([True, False], ["No", "true", 0, 1, ""]),
    "date": (["2026-03-05"], ["2026-03-05T10:00:00Z", "Mar 5, 2026", "20260305", 5, "2026-02-30"]),
    "timestamp": (["2026-03-05 10:00:00"], ["2026-03-05T10:00:00+02:00", "2026-03-05"]),
    "timestamptz": (
        ["2026-03-05T10:00:00.123456+02:00"],
        ["2026-03-05T10:00:00", "2026-03-05T10:00:00.1234567Z"],
    ),
    "uuid": (["0b5b0c1e-8a35-4f0e-9d55-3c4d1a1f2e3d"], ["0B5B0C1E8A354F0E9D553C4D1A1F2E3D"]),
    "jsonb": (["x", 1, [1, {"a": "b"}]], []),
}


def test_a_column_takes_only_what_it_can_give_back(on_a_server):
    rig = on_a_server
    names = {sql: f"c{number}" for number, sql in enumerate(EXACT)}
    rig.use_as_inferred(
        carts("keep", {name: typed(f"$.{name}", sql) for sql, name in names.items()})
    )
    cases = {
        f"{sql} {value!r}": (names[sql], value, fits)
        for sql, (good, bad) in EXACT.items()
        for fits, values in ((True, good), (False, bad))
        for value in values
    }
    documents = [cart(doc_id, **{name: value}) for doc_id, (name, value, _) in cases.items()]
    documents.append(cart("blank date", **{names["date"]: " "}))
    rig.apply(*documents)
    kept = rests(rig)
    assert kept.pop("blank date") is None
    assert kept == {id_: None if fits else {name: v} for id_, (name, v, fits) in cases.items()}
    for name in names.values():
        filled = rig.target.column(f"SELECT doc_id FROM carts WHERE {name} IS NOT NULL")
        assert set(filled) == {id_ for id_, case in cases.items() if case[0] == name and case[2]}
    assert "no differences" in rig.cli("verify", "--deep", "--source", rig.file(documents)).stdout


def test_a_failed_transform_keeps_its_input_and_a_key_must_fit(rig):
    total = {"path": "$.total", "transform": "toFixed(,2)"}
    code = typed("$.code", "integer", nullable=False)
    rig.use_as_inferred(
        carts("keep", {"total": total, "code": code, "size": typed("$.size", "text", default=0)})
    )
    rig.apply(
        cart("a", total="1.005", code=1), cart("b", total="free", code=1), cart("c", code="01")
    )
    assert rests(rig) == {"a": None, "b": {"total": "free"}}
    assert rig.target.rows("SELECT total::text, size FROM carts") == [("1.01", "0"), (None, "0")]
    assert "carts.code" in rig.failures()["c"]


def test_paths_that_may_read_nothing_lose_nothing(rig):
    tables = carts("keep", {"first": "$.tags[0]"})
    tables["tables"][1] |= {"source_array": "$.lines[*]"}
    tables["tables"][1]["columns"]["shop"] = {"path": "$.shop", "from": "root"}
    rig.use(tables)
    documents = [
        cart("a", tags=["x", "y"], shop="Cork"),
        cart("b", lines=[{"sku": "x", "qty": 2}]),
        cart("c", lines={"one": {"sku": "x"}}),
    ]
    rig.apply(*documents)
    assert rests(rig) == {
        "a": {"tags": ["x", "y"], "shop": "Cork"},
        "b": None,
        "c": {"lines": {"one": {"sku": "x"}}},
    }
    assert rests(rig, "lines") == {"b": {"qty": 2}, "c": None}
    rig.cli("verify", "--deep", "--source", rig.file(documents))


def test_fail_names_the_field_and_the_way_out(rig):
    rig.use(carts("fail", {"first": "$.tags[0]"}, exclude=["$.note"]))
    rig.apply(
        cart("good", n="7", note="x", nothing=None, tags=["x"], lines={"sku": "x"}),
        cart("field", lines=[{"sku": "x", "qty": 1}]),
        cart("shape", owner="Al"),
        cart("unread", tags=["x", "y"]),
        cart("value", n="many"),
    )
    failures = rig.failures()
    assert rig.target.column("SELECT doc_id FROM carts") == ["good"]
    assert (
        "no column takes $.lines[*].qty" in failures["field"] and '"exclude"' in failures["field"]
    )
    assert "$.owner" in failures["shape"] and "$.tags[*]" in failures["unread"]
    assert "carts.n" in failures["value"]


def test_ignore_counts_the_documents_that_have_each_field_now(either):
    rig = either
    rig.use(carts(None, {"price": typed("$.price", "integer", on_error="null")}))
    rig.apply(*(cart(f"c{n}", coupon="X") for n in range(5)), cart("odd", owner="Al", price="?"))
    assert not rig.target.rows(
        "SELECT 1 FROM information_schema.columns WHERE column_name = '_rest'"
    )
    assert rig.outbox.rows(
        "SELECT job, mapping, path, reason, documents, example_id FROM rowcast.unmapped"
    ) == [
        ("default", "0", "$.coupon", "left out: no column takes it", 5, "c4"),
        ("default", "0", "$.owner", "left out: it does not fit its column", 1, "odd"),
        ("default", "0", "$.price", "left out: it does not fit its column", 1, "odd"),
    ]
    rig.apply(cart("c0", coupon="Y"), cart("c1"), gone("c2"), cart("odd"))
    assert rig.unmapped() == {"$.coupon": 3}


def test_a_write_that_was_not_acknowledged_is_still_counted(apart, monkeypatch):
    rig = apart
    rig.use(carts())
    rig.enqueue(cart(coupon="X"))
    with rig.hand() as hand:
        monkeypatch.setattr(hand.claims, "acknowledge", lambda *_: True)
        hand.settle(hand.claim())
    assert (rig.target.count("carts"), rig.unmapped()) == (1, {})
    rig.apply()
    assert rig.unmapped() == {"$.coupon": 1}


def test_endless_keys_give_a_bounded_view(rig):
    rig.use(carts("keep"))
    words = ["".join(chr(103 + int(digit)) for digit in str(n)) + "_x" for n in range(1300)]
    rig.apply(*(cart(word, **{word: 1}) for word in words), cart("all", **dict.fromkeys(words, 1)))
    found = rig.unmapped()
    assert 990 < len(found) <= 1001 and found["$..*"] > 300
    assert len(rests(rig)["all"]) == 1300


def test_every_command_mentions_what_is_left_out_and_none_fails_for_it(rig, couch):
    rig.follow(couch)
    rig.use(carts())
    couch.save(cart("a", coupon="X"), cart("b", coupon="Y"), cart("c"))
    notice = "leaves out 1 unmapped field: $.coupon of 0 in 2 documents."
    for command in (["run", "--once", "--create-tables"], ["status"], ["verify", "--deep"]):
        assert notice in " ".join(rig.cli(*command).stdout.split()), command
    status = json.loads(rig.cli("status", "--json").stdout)
    assert (status["problems"], status["jobs"][0]["unmapped"]["left_out"]) == ([], 1)


@pytest.mark.parametrize("new_fields", ["ignore", "keep", "add"])
def test_an_excluded_path_goes_nowhere(rig, new_fields):
    exclude = ["$.secret", "$.owner.pin", "$.lines[*].cost", "$.blob.*.pin"]
    rig.use(carts(new_fields, {"blob": typed("$.blob", "jsonb")}, exclude=exclude))
    documents = [
        cart(
            "a",
            secret="S3",
            owner={"pin": "S3"},
            lines=[{"cost": "S3"}],
            blob={"x": {"pin": "S3", "n": 1}},
        ),
        cart("b", owner=[{"pin": "S3", "name": "Al"}], lines={"cost": "S3", "sku": "x"}),
    ]
    rig.apply(*documents)
    assert "S3" not in rig.target.tool("pg_dump")
    assert rig.unmapped() == {"$.owner": 1}
    assert rig.target.value("SELECT blob FROM carts WHERE doc_id = 'a'") == '{"x": {"n": 1}}'
    assert "pin" not in rig.cli("verify", "--deep", "--source", rig.file(documents)).stdout


def test_verify_finds_a_value_that_the_mapper_itself_drops(rig, couch, monkeypatch):
    """The tables then agree with the mapper, so only a walk of the document can tell."""
    monkeypatch.setattr(LeftoverSearch, "run", lambda *_: [])
    rig.follow(couch)
    rig.use_as_inferred(carts("keep"))
    couch.save(cart("a", lines=[{"sku": "x", "qty": 2}]), cart("b", n="01"), cart("c", n=1))
    rig.cli("relay", "--once")
    rig.apply()
    job = rig.job()
    with Database(job.outbox) as database, verification(job, database, deep=True) as found:
        assert sorted((f.doc_id, f.detail) for f in found.findings) == [
            ("a", "no column holds $.lines[0].qty"),
            ("b", "no column holds $.n"),
        ]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"new_fields": "kepe"}, 'new_fields: "kepe" is not one of ignore, add, keep, fail'),
        ({"exclude": "$.a"}, "exclude: This must be a list"),
        ({"exclude": ["$.a[0]"]}, "exclude[0]: Give a path of keys"),
        ({"exclude": ["$..a"]}, "exclude[0]: Give a path of keys"),
        ({"exclude": ["$.["]}, "is not a JSONPath"),
        ({"max_depth": 0}, "max_depth: This must be at least 1"),
        (carts("keep", {"_rest": "$.rest"}), "columns._rest: With"),
        ({"new_fields": "keep", "output_format": "json", "mapping": {"a": "$.a"}}, "needs tables"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, said):
    (tmp_path / "cart.json").write_text(json.dumps(carts() | keys))
    assert said in rowcast("validate", "--mappings", "cart.json", cwd=tmp_path, status=2).stderr
