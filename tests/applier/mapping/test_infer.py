import json
import shutil
from datetime import date, datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.spec import Inference
from applier.mapping.values.json_values import from_json, to_json
from applier.mapping.values.paths import compile_path
from applier.mapping.values.scope import Document
from bench.orders.generate import orders
from tests.support.documents import expected_orders, stored_orders
from tests.support.rig import ROOT
from tests.support.strategies import field_names, json_values


def inferred(*bodies):
    documents = [Document(body.get("_id", f"{n}"), None, body) for n, body in enumerate(bodies)]
    return {
        name: json.loads(result.text)
        for name, result in infer_mappings(documents, {}, {}, [], Inference("shop")).items()
    }


def columns_of(*bodies, table=0):
    (only,) = inferred(*bodies).values()
    return only["tables"][table]["columns"]


def source_file(rig, documents):
    (rig.folder / "in.jsonl").write_text("".join(json.dumps(d) + "\n" for d in documents))
    return "in.jsonl"


def test_the_next_run_goes_on_with_the_inferred_mappings(on_a_server, couch):
    rig = on_a_server
    couch.save({"_id": "a", "type": "order"})
    rig.once("--infer", "--source", couch.url)
    couch.save({"_id": "b", "type": "order"})
    rig.once("--source", couch.url)
    assert (rig.target.count("orders"), rig.target.count("documents")) == (2, 0)


def test_one_command_takes_an_unknown_database_to_related_tables(on_a_server, couch):
    rig = on_a_server
    couch.save(*orders(20, False), {"_id": "c1", "type": "customer", "vip": True}, {"_id": "odd"})
    rig.cli("run", "--once", "--infer", "--source", couch.url)
    assert sorted(path.name for path in (rig.folder / "mappings").glob("[!.]*")) == [
        "customer.json",
        "order.json",
    ]
    total = rig.target.value(
        "SELECT sum(qty * price) FROM order_items JOIN orders o ON o.doc_id = order_items.doc_id"
    )
    assert total == sum(
        i["qty"] * Decimal(str(i["price"])) for d in orders(20, False) for i in d["items"]
    )
    assert isinstance(rig.target.value("SELECT max(order_date) FROM orders"), date)
    assert (rig.target.rows("SELECT vip FROM customers"), rig.target.count("documents")) == (
        [(True,)],
        1,
    )


@pytest.mark.parametrize(
    ("bodies", "rules"),
    [
        (
            [{"docType": "a", "x": 1}, {"docType": "b", "y": 1}],
            [{"field": "docType", "value": v} for v in "ab"],
        ),
        (
            [{"_id": "a::1", "x": 1}, {"_id": "b::1", "y": 1}],
            [{"id_prefix": p} for p in ("a::", "b::")],
        ),
        (
            [{"art": v, v: 1, f"{v}2": 1, f"{v}3": 1} for v in "aaabbb"],
            [{"field": "art", "value": v} for v in "ab"],
        ),
        (
            [{"_id": f"{p}:{t}", "type": t, p: 1, f"{p}2": 1} for p in "ab" for t in "xy"],
            [{"id_prefix": p} for p in ("a:", "b:")],
        ),
        ([{"status": v, "n": 1} for v in "aaabbb"], [None]),
        ([{"_id": "abcdefab-1234"}, {"_id": "fedcbafe-1234"}], [None]),
    ],
)
def test_what_tells_kinds_apart(bodies, rules):
    assert [m.get("source", {}).get("match") for m in inferred(*bodies).values()] == rules


def test_types_are_cautious():
    columns = columns_of(
        {
            "n": 1,
            "big": 2**63,
            "zip": "007",
            "mixed": 1,
            "day": "2026-01-02",
            "odd": "2026-01-02",
            "by_id": {"u-101": 1},
            "grid": [[1]],
            "a": {"b": True},
        },
        {"n": Decimal("1.5"), "mixed": "1", "odd": "soon", "by_id": {"u-202": 1}},
    )
    types = {
        name: column["type"] if isinstance(column, dict) else "text"
        for name, column in columns.items()
    }
    assert types == {
        **dict.fromkeys(("doc_id", "rev", "zip", "odd"), "text"),
        **dict.fromkeys(("mixed", "by_id", "grid"), "jsonb"),
        **{"n": "numeric", "big": "numeric", "day": "date", "a_b": "boolean"},
    }


def test_names_that_would_collide_are_distinct_and_stable():
    keys = ["unit-price", "unit_price", "unitPrice", "k" * 69 + "a", "k" * 69 + "b"]
    forwards, backwards = (columns_of(dict.fromkeys(order, "v")) for order in (keys, keys[::-1]))
    assert forwards == backwards
    assert (len(forwards), forwards["unit_price"]) == (7, "$.unit_price")
    assert max(map(len, forwards)) <= 63


def test_an_array_that_is_empty_at_first_still_gets_its_table():
    (only,) = inferred({"boxes": [{"parts": []}, {"parts": [{"sku": "x"}]}]}).values()
    assert only["tables"][2]["name"].endswith("parts")
    assert only["tables"][2]["columns"]["sku"] == "$.sku"


def test_a_second_run_adds_new_fields_and_keeps_edits(rig):
    first = {"_id": "1", "type": "cart", "email": "a", "secret": "s", "lines": [{"sku": "x"}]}
    rig.cli("infer", "--source", source_file(rig, [first]))
    file = rig.folder / "mappings" / "cart.json"
    edited = file.read_text().replace(
        '"email": "$.email",', '"mail": {"path": "$.email", "transform": "upper()"},'
    )
    file.write_text(edited.replace('"secret": "$.secret"', "// no secrets, please"))

    second = {**first, "total": 2, "lines": [{"sku": "x", "qty": 1, "parts": ["p"]}]}
    report = rig.cli(
        "infer", "--source", source_file(rig, [second, {"_id": "2", "type": "user"}])
    ).stdout
    assert "added cart_lines.qty, carts.total, cart_line_parts" in report
    text = file.read_text()
    assert "// no secrets, please" in text
    assert "nothing to add" in rig.cli("infer", "--source", "in.jsonl").stdout
    assert file.read_text() == text
    rig.once("--source", "in.jsonl", "--mappings", "mappings")
    assert rig.target.rows("SELECT * FROM carts") == [("1", None, "cart", "A", 2)]
    assert (rig.target.count("cart_line_parts"), rig.target.count("users")) == (1, 1)


@pytest.mark.parametrize("start", ["ddl", "pg_dump", "tables"])
def test_existing_tables_get_a_mapping_that_fills_them(rig, start):
    schema = (ROOT / "bench" / "orders" / "schema.sql").read_text()
    rig.target.run(f"{schema}; CREATE TABLE keyless (v text)")
    rig.migrate()
    (rig.folder / "schema.sql").write_text(
        schema if start == "ddl" else rig.target.tool("pg_dump", "-s")
    )
    documents = list(orders(20, False))
    for document in documents:
        document["customer"]["email"] = document["customer"]["email"].lower()
    rig.cli(
        "infer",
        *(["--tables"] if start == "tables" else ["--ddl", "schema.sql"]),
        "--source",
        source_file(rig, documents),
    )
    rig.cli("run", "--source", "in.jsonl", "--mappings", "mappings")
    assert stored_orders(rig.target) == expected_orders(documents)


def test_a_reference_makes_no_child_and_bad_ddl_names_its_line(rig):
    (rig.folder / "a.sql").write_text("""
        CREATE TABLE customers (id text PRIMARY KEY, name text);
        CREATE TABLE orders (id text PRIMARY KEY, customer_id text REFERENCES customers);""")
    rig.cli("infer", "--ddl", "a.sql")
    assert "orders" in rig.cli("validate").stdout
    assert len(list((rig.folder / "mappings").iterdir())) == 2
    (rig.folder / "a.sql").write_text("CREATE TABLE a (é text);\nCREATE TABEL b ();")
    assert "a.sql, line 2" in rig.cli("infer", "--ddl", "a.sql", status=2).stderr


def flattened(value, place=()):
    if isinstance(value, dict | list):
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flattened(item, (*place, step))
    elif value is not None:
        yield place, value


def read_back(database, mappings):
    """Every value in the tables, by its document and its place there."""
    found = {}
    for tables in (m["tables"] for m in mappings):
        routes = {}
        for table in tables:
            route = routes[table["name"]] = (
                [*routes[table["parent"]], compile_path(table["source_array"]).steps]
                if "parent" in table
                else []
            )
            key = table["primary_key"] if route else ["doc_id"]
            for name, column in table["columns"].items():
                column = {"path": column} if isinstance(column, str) else column
                if "path" not in column or (not route and name in ("doc_id", "rev")):
                    continue
                listed = ", ".join(map(database.quote, [*key, name]))
                for doc_id, *positions, value in database.run(
                    f"SELECT {listed} FROM {database.quote(table['name'])}"
                ):
                    base = [
                        step
                        for steps, n in zip(route, positions, strict=True)
                        for step in (*steps, n)
                    ]
                    value = from_json(value) if column.get("type") == "jsonb" and value else value
                    found |= flattened(value, (doc_id, *base, *compile_path(column["path"]).steps))
    return found


def same(stored, given):
    if isinstance(stored, date):
        return stored == (datetime if isinstance(stored, datetime) else date).fromisoformat(given)
    return stored == given and isinstance(stored, bool) == isinstance(given, bool)


def test_any_documents_load_through_their_inferred_mapping_with_no_value_lost(rig):
    @settings(max_examples=80)
    @given(
        st.lists(
            st.dictionaries(
                field_names.filter(lambda k: k not in ("_id", "_rev")), json_values, max_size=5
            ),
            min_size=1,
            max_size=4,
        )
    )
    def check(bodies):
        rig.target.run("DROP SCHEMA IF EXISTS rowcast, public CASCADE")
        shutil.rmtree(rig.folder / "mappings", ignore_errors=True)
        mappings = inferred(*bodies).values()
        rig.use(*mappings)
        rig.apply(*((str(n), to_json(body)) for n, body in enumerate(bodies)))
        assert rig.failures() == {}
        found = read_back(rig.target, mappings)
        for doc_id, body in (
            rig.target.run("SELECT doc_id, body FROM documents")
            if rig.target.exists("documents")
            else ()
        ):
            found |= flattened(from_json(body), (doc_id,))
        given = dict(flattened({str(n): body for n, body in enumerate(bodies)}))
        assert found.keys() == given.keys()
        assert all(same(found[place], given[place]) for place in given)

    check()
