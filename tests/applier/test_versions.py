"""Storing a version: what is checked and altered first, and which documents it can affect."""

import json
from decimal import Decimal

import pytest

from applier.engines.settings import TargetSettings
from applier.mapping.spec import MappingError
from applier.settings import ApplierSettings
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.rules import Rules
from applier.versions.wording import in_words
from outbox.common.errors import UsageError
from tests.support.documents import mapping, parent, typed

SETTINGS = ApplierSettings("default", TargetSettings("postgres"))
JSON = "(json table)"


def parsed(unmatched="jsonb", **mappings):
    files = {f"{name}.json": json.dumps(each) for name, each in mappings.items()}
    return Content(files, Rules(SETTINGS.json_table, unmatched, backfill=True)).parse(SETTINGS)


def kind(name, rule=None, **columns):
    rule = rule or {"field": "type", "value": name}
    return {"source": {"match": rule}, "tables": [parent(name, columns=columns)]}


@pytest.mark.parametrize(
    ("new", "spared"),
    [
        ({"m": kind("m") | {"meta": {"note": "no effect"}}, "n": kind("n")}, {"m", "n", JSON}),
        ({"m": kind("m", x="$.x"), "n": kind("n")}, {"n", JSON}),
        ({"n": kind("n")}, {"n", JSON}),
        ({"a": kind("a"), "m": kind("m"), "n": kind("n")}, {"m", "n"}),
        ({"a": kind("a", {"id_prefix": "x"}), "m": kind("m"), "n": kind("n")}, set()),
        ({"m": kind("m"), "n": kind("n"), "z": kind("z", {"id_prefix": "x"})}, {"m", "n"}),
        ({"m": kind("m", {"field": "type", "value": ["m", "n"]}), "n": kind("n")}, set()),
        ({"m": kind("m"), "n": kind("n"), "unmatched": "skip"}, {"m", "n", None}),
    ],
)
def test_only_documents_that_a_change_can_reach_are_fetched_again(new, spared):
    assert unaffected(parsed(m=kind("m"), n=kind("n")), parsed(**new), ()) == spared


def test_a_change_is_put_into_words():
    old = parsed(m=kind("m", x="$.x", y="$.y"), n=kind("n"))
    new = parsed("skip", m=kind("m", x="$.other", z="$.z"))
    assert in_words(old, new) == [
        *("removed the mapping n", "added m.z", "removed m.y", "changed m.x"),
        "unmatched documents are now skipped",
    ]


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"on_delete": "ignore"}, "keeps the rows under the old key"),
        ({"on_conflict": "ignore"}, "the rows that it has do not change"),
    ],
)
def test_rows_that_a_table_keeps_on_purpose_are_warned_of(rig, keys, warning):
    """Even with no source to try."""
    rig.use(mapping(parent("t", "id", {"id": "$._id"}, **keys)))
    rig.apply({"_id": "a", "no": "1"})
    rig.use(mapping(parent("t", "id", {"id": "$.no"}, **keys)))
    assert warning in rig.cli("mappings", "push").stderr


def stock(sql, **more):
    return mapping(parent("stock", columns={"qty": typed("$.qty", sql), **more}))


def version(rig):
    return rig.state("mappings_version")


def test_a_changed_type_is_applied_and_its_failures_are_retried(on_a_server):
    rig = on_a_server
    rig.configure(output={"halt_on_failure": True})
    rig.use(stock("bigint"))
    rig.apply({"_id": "a", "qty": 1})
    for document in ({"_id": "b", "qty": 1.5}, {"_id": "c", "qty": "many"}):
        rig.apply(document)
        rig.outbox.run("SELECT rowcast.resume()")
    assert "ALTER TABLE" in rig.push(stock("numeric"), create_tables=False)
    assert "ALTER TABLE" not in rig.push()
    rig.apply()
    assert rig.target.column("SELECT qty FROM stock") == [1, Decimal("1.5")]
    # One that fails again has been seen already, and does not halt the job a second time.
    assert (list(rig.failures()), rig.state()) == (["c"], "running")


def test_a_table_that_rowcast_did_not_create_gets_the_statement_printed(rig):
    rig.target.run("CREATE TABLE stock (doc_id text PRIMARY KEY, qty bigint)")
    rig.use(stock("bigint"))
    rig.apply({"_id": "b", "qty": 1.5})
    statement = rig.push(stock("numeric")).partition("run: ")[2].partition("\n")[0]
    rig.apply()
    assert list(rig.failures()) == ["b"]
    rig.target.run(statement)
    rig.apply()
    assert (rig.target.column("SELECT qty FROM stock"), rig.failures()) == ([Decimal("1.5")], {})


def test_a_type_that_an_operator_chose_is_left_alone(rig):
    rig.use(stock("integer"))
    rig.apply()
    rig.push(stock("bigint"))
    rig.target.run("ALTER TABLE stock ALTER qty TYPE numeric")
    rig.apply({"_id": "b", "qty": 1.5})
    assert rig.failures() == {}


@pytest.mark.parametrize(
    ("old", "value", "new"),
    [("numeric(10,2)", 1.5, "bigint"), ("text", "many", "bigint"), ("text", "long", "varchar(2)")],
)
def test_a_type_that_would_lose_a_stored_value_is_refused(on_a_server, old, value, new):
    rig = on_a_server
    rig.use(stock(old))
    rig.apply({"_id": "a", "qty": value})
    with pytest.raises(MappingError, match="cannot be altered"):
        rig.push(stock(new))
    assert (rig.target.column("SELECT qty FROM stock"), version(rig)) == ([value], 1)


def test_mappings_that_do_not_fit_change_nothing(rig):
    rig.use(stock("bigint", name={"path": "$.name", "nullable": False}))
    rig.apply()
    with pytest.raises(MappingError, match='Nothing fills "name"'):
        rig.push(stock("bigint", colour="$.colour"))
    with pytest.raises(MappingError, match='no column "colour"'):
        rig.push(stock("bigint", name="$.name", colour="$.colour"), create_tables=False)
    assert (version(rig), rig.target.count("pg_attribute WHERE attname = 'colour'")) == (1, 0)


def test_a_dropped_column_is_named_and_stays(rig):
    rig.use(stock("bigint", name="$.name"))
    rig.apply({"_id": "a", "name": "kept"})
    assert 'ALTER TABLE "public"."stock" DROP COLUMN "name";' in rig.push(stock("bigint"))
    assert rig.target.column("SELECT name FROM stock") == ["kept"]


def test_a_column_that_was_dropped_by_hand_and_comes_back_empty_is_noticed(rig):
    rig.use(stock("bigint"))
    rig.apply({"_id": "a", "qty": 1})
    rig.target.run("ALTER TABLE stock DROP qty")
    rig.apply()
    assert (version(rig), rig.state("mappings_changed")) == (2, True)
    rig.apply({"_id": "a", "qty": 1})
    assert (rig.target.column("SELECT qty FROM stock"), rig.state("mappings_changed")) == (
        [1],
        False,
    )


def test_a_comment_makes_a_version_but_no_backfill(rig):
    rig.use(stock("bigint"))
    rig.apply({"_id": "a"})
    assert "nothing has changed" in rig.push()
    file = rig.folder / "mappings" / "0.json"
    file.write_text(f"// why\n{file.read_text()}")
    assert (rig.push(), rig.outbox.count("rowcast.backfills")) == (
        "Job default: version 2 is now current.",
        0,
    )


def test_a_push_to_another_target_is_refused(apart):
    apart.use(stock("bigint"))
    apart.apply({"_id": "a"})
    apart.configure(output={"url": apart.outbox.url})
    with pytest.raises(UsageError, match="does not write to"):
        apart.push(stock("numeric"))
    assert not apart.outbox.exists("stock")


def test_an_empty_folder_does_not_take_the_mappings_away(rig):
    rig.use(stock("bigint"))
    rig.apply()
    (rig.folder / "mappings" / "0.json").unlink()
    with pytest.raises(UsageError, match="holds no mapping"):
        rig.apply()
    assert version(rig) == 1


def test_a_push_that_names_another_jobs_table_changes_nothing(rig):
    rig.use(stock("bigint"))
    rig.apply()
    rig.configure(jobs=[{"id": "other"}])
    with pytest.raises(UsageError, match="overwrite each other"):
        rig.push(stock("bigint", colour="$.colour"))
    assert rig.target.count("pg_attribute WHERE attname = 'colour'") == 0
