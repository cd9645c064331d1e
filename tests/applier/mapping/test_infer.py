import json
from datetime import date, datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.spec import Inference
from applier.mapping.values.scope import Document
from bench.orders.generate import orders
from tests.support.documents import expected_orders, stored_orders
from tests.support.rebuild import differences, rebuilt
from tests.support.rig import ROOT, rowcast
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
        if name != "_synced_at"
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
    assert (len(forwards), forwards["unit_price"]) == (8, "$.unit_price")
    assert max(map(len, forwards)) <= 63


def test_an_array_that_is_empty_at_first_still_gets_its_table():
    (only,) = inferred({"boxes": [{"parts": []}, {"parts": [{"sku": "x"}]}]}).values()
    assert only["tables"][2]["name"].endswith("parts")
    assert only["tables"][2]["columns"]["sku"] == "$.sku"


def test_a_second_run_adds_new_fields_and_keeps_edits(rig):
    first = {"_id": "1", "type": "cart", "email": "a", "secret": "s", "lines": [{"sku": "x"}]}
    rig.cli("infer", "--source", rig.file([first]))
    file = rig.folder / "mappings" / "cart.json"
    edited = file.read_text().replace(
        '"email": "$.email",', '"mail": {"path": "$.email", "transform": "upper()"},'
    )
    file.write_text(edited.replace('"secret": "$.secret",', "// no secrets, please"))

    second = {**first, "total": 2, "lines": [{"sku": "x", "qty": 1, "parts": ["p"]}]}
    report = rig.cli("infer", "--source", rig.file([second, {"_id": "2", "type": "user"}])).stdout
    assert "added cart_lines.qty, carts.total, cart_line_parts" in report
    text = file.read_text()
    assert "// no secrets, please" in text
    assert "nothing to add" in rig.cli("infer", "--source", "in.jsonl").stdout
    assert file.read_text() == text
    rig.once("--source", "in.jsonl", "--mappings", "mappings")
    assert rig.target.rows("SELECT type, mail, total, _rest FROM carts") == [("cart", "A", 2, None)]
    assert '"s"' not in rig.target.value("SELECT to_jsonb(carts) FROM carts")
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
        rig.file(documents),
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


def tables_of(*bodies):
    """Each table's own columns, with their type or transform."""
    return {
        table["name"]: {
            name: "text" if isinstance(column, str) else column.get("type", column.get("transform"))
            for name, column in table["columns"].items()
            if name not in ("doc_id", "rev", "_synced_at", "position")
        }
        for mapping in inferred(*bodies).values()
        for table in mapping["tables"]
    }


def test_a_kind_field_beats_an_id_prefix():
    items = [
        {"_id": f"{p}_000{n}", "jsonType": "item", "owner": "a"}
        for p in ("Rope", "Lamp")
        for n in "12"
    ]
    assert list(tables_of(*items, {"_id": "Aaron0", "jsonType": "player", "level": 1})) == [
        "items",
        "players",
    ]


def test_kinds_of_one_shape_are_one_kind():
    things = [{"_id": f"{p}_000{n}", "owner": "a"} for p in ("Rope", "Lamp") for n in "12"]
    assert list(tables_of(*things)) == ["shop"]
    pets = [{"type": kind, "name": "x", "age": 1} for kind in ("cat", "cat", "dog")]
    mappings = inferred(*pets, {"type": "vet", "name": "x", "town": "y"})
    assert {name: m["source"]["match"]["value"] for name, m in mappings.items()} == {
        "cat_or_dog.json": ["cat", "dog"],
        "vet.json": "vet",
    }


def test_a_field_that_only_sounds_like_a_kind_divides_nothing():
    cars = [{"model": model, "year": 2020, "price": 1} for model in ("Golf", "Polo", "Up")]
    orders = [{"type": "order", "status": "new", "total": 1}] * 9
    orders += [{"type": "order", "status": "sent", "total": 1, "by": "a", "on": "b", "to": "c"}] * 9
    assert (list(tables_of(*cars)), list(tables_of(*orders))) == (["shop"], ["orders"])


def report(form, **fields):
    return {
        "type": "data_record",
        "form": form,
        "reported_date": 1_700_000_000_123,
        "fields": fields,
    }


def test_forms_get_a_table_each_with_dates_and_timestamps(on_a_server, couch):
    rig = on_a_server
    rig.follow(couch)
    couch.save(
        *({"_id": f"b{n}", **report("birth", born=day)} for n, day in enumerate(["", "2026-03-05"]))
    )
    rig.once("--infer")
    couch.save(
        {"_id": "v", **report("visit", weight=3.5)},
        {"_id": "sms", "type": "data_record", "text": "hi"},
    )
    couch.save({"_id": "seconds", **report("birth"), "reported_date": 1_700_000_000})
    rig.once()
    births = rig.target.rows("SELECT doc_id, fields_born, reported_date FROM data_record_birth")
    moment = datetime(2023, 11, 14, 22, 13, 20, 123_000)
    assert [(id_, born, at and at.replace(tzinfo=None)) for id_, born, at in births] == [
        ("b0", None, moment),
        ("b1", date(2026, 3, 5), moment),
        ("seconds", None, None),
    ]
    assert (rig.target.count("data_record_visit"), rig.target.count("data_record")) == (1, 1)
    assert differences(rebuilt(rig), couch.documents().values()) == []


def test_only_a_field_named_like_a_time_is_an_epoch_time():
    values = dict.fromkeys(("createdAt", "updated_by", "phone", "last_seen"), 1_700_000_000)
    assert tables_of(values | {"time": 12, "sent_date": "1700000000123", "born": "2014/06/28"}) == {
        "shop": {
            **dict.fromkeys(("created_at", "last_seen"), 'epoch_time(,"s")'),
            **dict.fromkeys(("updated_by", "phone", "time"), "bigint"),
            **{"sent_date": 'to_float().epoch_time(,"ms")', "born": "date"},
        }
    }


def test_a_repeat_that_is_one_object_or_an_array_is_a_child_table():
    assert tables_of({"kids": {"age": 1}}, {"kids": [{"age": 2}, {"name": "x"}]}, {"kids": ""}) == {
        "shop": {},
        "shop_kids": {"age": "bigint", "name": "text"},
    }


def test_a_wrapper_is_left_out_of_the_names_now_and_later(rig):
    rig.apply({"_id": "patient_2_X", "data": {"name": "Al", "home": {"city": "Cork"}}}, infer=True)
    rig.apply(
        {"_id": "patient_2_Y", "data": {"age": 3, "tags": ["a"]}},
        {"_id": "visit_2_Z", "data": {"n": 1}},
    )
    assert rig.target.rows("SELECT name, home_city, age FROM patients") == [
        ("Al", "Cork", None),
        (None, None, 3),
    ]
    assert (rig.target.count("patient_tags"), rig.target.column("SELECT n FROM visits")) == (1, [1])


def test_long_names_keep_their_telling_words():
    answers = {"how_many_visits_did_the_mother_make": 1, "who_attended_the_birth": "x"}
    deep = {"pregnancy_follow_up": {"danger_signs_screening_group": {"follow_up_details": answers}}}
    assert list(tables_of(deep)["shop"]) == [
        "pregnancy_follow_up_how_many_visits_did_the_mother_make",
        "pregnancy_follow_up_follow_up_details_who_attended_the_birth",
    ]


def test_the_flags_decide_outright_now_and_later(rig, couch):
    rig.follow(couch)
    alike = {"type": "t", "a": {"b": {"c": 1}}, "list": [{"x": [1]}]}
    couch.save(
        {"_id": "1", "meta": {"app": "crm"}, "v": 1, **alike},
        {"_id": "2", "meta": {"app": "crm"}, "v": 2, **alike},
    )
    assert "Add --infer" in rig.once("--kind-by", "v", status=2).stderr
    rig.once("--infer", "--kind-by", "meta.app,v", "--max-depth", 2)
    couch.save({"_id": "3", "meta": {"app": "shop"}, **alike}, {"_id": "4", **alike})
    rig.once()
    for table in ("crm_1", "crm_2", "shop"):
        assert rig.target.rows(f"SELECT a_b, x FROM {table} JOIN {table}_list USING (doc_id)") == [
            ('{"c": 1}', "[1]")
        ]
    assert rig.target.column("SELECT doc_id FROM documents") == ["4"]


def test_synced_at_moves_when_only_a_child_row_changes(rig):
    rig.apply(*({"_id": id_, "type": "cart", "tags": ["a"]} for id_ in "ab"), infer=True)
    before = rig.target.value("SELECT max(_synced_at) FROM carts")
    rig.apply({"_id": "a", "type": "cart", "tags": ["b"]})
    assert rig.target.column("SELECT doc_id FROM carts WHERE _synced_at > %s", before) == ["a"]


def test_inference_leaves_the_tables_of_others_alone(on_a_server, couch, tmp_path_factory):
    rig = on_a_server
    rig.follow(couch)
    rig.target.run("CREATE TABLE orders (doc_id varchar(20) PRIMARY KEY, mine int)")
    rig.target.run("INSERT INTO orders VALUES ('1', 7), ('other', 8)")
    rig.target.run("CREATE VIEW customers AS SELECT * FROM orders")
    couch.save({"_id": "1", "type": "order", "total": 1})
    # Files that were inferred with no target in sight are refused.
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    rowcast("infer", "--source", couch.url, cwd=elsewhere)
    assert "another name" in rig.once("--mappings", elsewhere / "mappings", status=2).stderr

    rig.once("--infer")
    couch.save({"_id": "2", "type": "customer", "name": "Al"})
    rig.once()
    rig.cli("verify", "--deep", "--repair", "--force")
    assert rig.target.rows("SELECT * FROM orders") == [("1", 7), ("other", 8)]
    assert (rig.target.count("orders_2"), rig.target.count("customers_2")) == (1, 1)


@settings(max_examples=150)
@given(st.lists(st.dictionaries(field_names, json_values, max_size=5), min_size=1, max_size=4))
def test_any_sample_gives_valid_mappings_with_nothing_left_to_add(bodies):
    documents = [Document(str(n), None, body) for n, body in enumerate(bodies)]
    first = {n: r.text for n, r in infer_mappings(documents, {}, {}, [], Inference()).items()}
    second = infer_mappings(documents, first, {}, [], Inference())
    assert first and {name: result.text for name, result in second.items()} == first
