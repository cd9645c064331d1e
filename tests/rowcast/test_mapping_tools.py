"""validate, check and ddl."""

import json

import pytest

from tests.support.docs import code_blocks
from tests.support.documents import child, mapping, order, parent
from tests.support.rig import EXAMPLES, rowcast


def write(folder, **files):
    (folder / "mappings").mkdir(exist_ok=True)
    for name, content in files.items():
        text = content if isinstance(content, str) else json.dumps(content)
        (folder / "mappings" / f"{name}.json").write_text(text)


def test_validate_lists_every_problem_at_once(tmp_path):
    columns = {
        "bad_path": "$.[",
        "bad_call": {"path": "$.a", "transform": "tirm()"},
        "x" * 64: "$.a",
        "typo": {"path": "$.a", "transfrom": "trim()"},
        "evil": {"path": "$.a", "type": "text); DROP TABLE x; --"},
    }
    write(
        tmp_path,
        a=mapping(
            parent("things", columns=columns),
            child("orphans", "thing", "$.a", {"v": "$"}),
            kind="a",
        ),
        b=mapping(
            parent("things"),
            {"name": "keyless", "columns": {"v": "$.v"}},
            parent("wrong_key", "id", {"ids": "$._id"}),
            kind="b",
        ),
        c=mapping(
            child("hen", "egg", "$.a", {"v": "$"}), child("egg", "hen", "$.a", {"v": "$"}), kind="c"
        ),
        d='{\n"tables": [}',
    )
    lines = rowcast("validate", cwd=tmp_path, status=2).stderr.splitlines()
    for expected in (
        ("a.json: tables[things].columns.bad_path.path", "is not a JSONPath", "looks like"),
        ("a.json: tables[things].columns.bad_call.transform", 'Did you mean "trim"?'),
        ("a.json: tables[things]", "is too long", "63 bytes"),
        ("warning", "columns.typo.transfrom", 'Did you mean "transform"?'),
        ("columns.evil.type", "is not the name of a type"),
        ("a.json: tables[orphans].parent", 'Did you mean "things"?'),
        ("b.json: tables[things]", "claimed twice", "a.json"),
        ("b.json: tables[keyless].primary_key", "needs a key"),
        ("b.json: tables[wrong_key].primary_key", 'Did you mean "ids"?'),
        ("c.json: tables[hen].parent", "cycle"),
        ("d.json, line 2",),
    ):
        assert any(all(part in line for part in expected) for line in lines), (expected, lines)


@pytest.mark.parametrize(
    "content",
    [
        [],
        {"tables": 3},
        {"tables": [3, {"name": 4, "columns": []}]},
        {"source": "order", "tables": [parent("t")]},
        {"source": {"match": {"feild": "type"}}, "tables": [parent("t")]},
        mapping(parent("t", [1])),
        mapping(parent("t\0")),
        mapping(parent("t", columns={"c": None})),
        mapping(parent("t"), {**child("c", "t", "$.a", {"v": "$"}), "foreign_key": "x"}),
    ],
)
def test_a_mapping_of_the_wrong_form_is_refused(tmp_path, content):
    write(tmp_path, a=content)
    assert "a.json" in rowcast("validate", cwd=tmp_path, status=2).stderr


def test_a_sample_shows_rows_statements_batching_and_what_is_left(tmp_path):
    data = json.loads(*code_blocks("docs/mappings.md", "json"))
    data["tables"][1]["columns"]["state"] = "$.status"
    write(tmp_path, order=data)
    (tmp_path / "sample.json").write_text(
        json.dumps(order(1, 1, 2, 3, 4, customer={"email": " A@B.c"}), indent=2)
    )
    output = rowcast("validate", "--sample", "sample.json", cwd=tmp_path).stdout
    assert "a@b.c" in output
    assert "-- 4 rows batched" in output
    assert "6 statements → 3" in output
    assert "No column takes: $.type, $.status, $.items[*].product_id, $.items[*].price\n" in output
    assert (
        "order_items.state: no element has this field, but the document has. To read that, add "
        '"from": "root"' in output
    )
    assert [path.name for path in sorted(tmp_path.iterdir())] == ["mappings", "sample.json"]

    (tmp_path / "sample.json").write_text(json.dumps(order(1, "x")))
    assert (
        "order_items.qty"
        in rowcast("validate", "--sample", "sample.json", cwd=tmp_path, status=3).stdout
    )


def test_the_printed_ddl_is_all_that_a_run_needs(on_a_server):
    rig = on_a_server
    rig.use(EXAMPLES)
    for statement in rig.cli("ddl", "--ledger").stdout.split(";\n")[:-1]:
        rig.target.run(statement)
    assert "error" not in rig.cli("check").stdout
    rig.enqueue(order(1, 1))
    assert "created" not in rig.cli("apply", "--once").stderr
    assert rig.target.count("order_items") == 1


def test_check_and_run_find_what_does_not_fit(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES / "order.json")
    rig.target.run("""
        CREATE TABLE orders (doc_id text, rev text, state text, customer_id text, customer_name text,
                             customer_email text, order_date date, owner text NOT NULL);
        CREATE TABLE order_tags (order_doc_id text, tag text)""")
    report = rig.cli("check", status=2).stdout
    assert not rig.outbox.exists("rowcast.outbox")
    rig.enqueue(order(1))
    for output in (report, rig.cli("run", status=2).stderr):
        assert 'no column "status". Did you mean "state"?' in output
        assert 'Nothing fills "owner"' in output
        assert "No unique index stands behind the upsert" in output
        assert "table order_items: The table does not exist" in output
    assert "table order_tags: Its foreign key has no index" in report
    assert "CouchDB at" in report
    assert rig.outbox.rows("SELECT locked_by, attempts FROM rowcast.outbox") == [(None, 0)]


def test_check_names_missing_privileges_and_servers(rig):
    rig.apply()
    rig.target.run(
        f"CREATE ROLE {rig.target.name} LOGIN; GRANT USAGE ON SCHEMA rowcast TO PUBLIC; GRANT "
        "SELECT ON ALL TABLES IN SCHEMA rowcast, public TO PUBLIC"
    )
    weak = rig.target.server.url(rig.target.name, rig.target.name)
    report = rig.cli(
        "check", "--target", weak, "--source", "http://127.0.0.1:1/shop", status=1
    ).stdout
    assert "Cannot read from the source" in report
    assert "DELETE on outbox" in report
    assert "Cannot write documents" in report
