"""Tables that follow their documents while the job runs."""

import itertools
import sys
from decimal import Decimal

import pytest

from applier.bound_mappings import OutOfDate
from applier.schema_changes.growth.altering import Alteration
from applier.schema_changes.growth.proposals import Proposals
from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.rebuild import differences, rebuilt, stored_mappings


def thing(doc_id, kind="order", **fields):
    return {"_id": str(doc_id), "type": kind, **fields}


def growing(name="orders", kind="order", **columns):
    return mapping(parent(name, columns={"type": "$.type", **columns}), kind=kind) | {
        "new_fields": "add"
    }


def columns(rig, table="orders"):
    tables = (t for m in stored_mappings(rig).values() for t in m["tables"])
    return set(next(t for t in tables if t["name"] == table)["columns"]) - {"doc_id", "type"}


def summaries(rig):
    return [text for _, text in rig.outbox.rows("SELECT version, summary FROM rowcast.mappings")]


def assert_complete(rig, documents):
    assert (rig.failures(), differences(rebuilt(rig), documents)) == ({}, [])


def test_a_field_an_array_and_a_wider_number_get_their_place(anywhere):
    rig = anywhere
    rig.use(growing(price=typed("$.price", "bigint")))
    rig.apply(thing(1, price=5))
    rig.apply(
        thing(2, price=3.7, coupon="X", lines=[{"sku": "a", "parts": ["p"]}]), create_tables=False
    )
    assert rig.target.rows("SELECT doc_id, price, coupon FROM orders ORDER BY 1") == [
        ("1", 5, None),
        ("2", Decimal("3.7"), "X"),
    ]
    assert rig.target.rows("SELECT doc_id, line_position FROM order_line_parts") == [("2", 0)]
    assert summaries(rig)[1:] == [
        "added orders.coupon; added the table order_lines; added the table order_line_parts; "
        "widened orders.price to numeric"
    ]
    assert (
        rig.unmapped(),
        rig.outbox.count("rowcast.backfills"),
        rig.state("mappings_changed"),
    ) == ({}, 0, False)
    rig.apply(gone("2"))
    assert rig.target.count("order_line_parts") == 0


def test_a_change_of_shape_or_type_is_kept_as_it_is(on_a_server):
    rig = on_a_server
    documents = [thing(1, owner={"name": "X"}, child={"age": 1}, zip=10115, kids=[{"age": 2}])]
    rig.apply(*documents, infer=True)
    later = [
        thing(2, owner="Z", child=[{"age": 1}, {"age": 2}], zip="01067", kids={"age": 3}),
        thing(3, zip="1E3"),
    ]
    rig.apply(*later)
    assert_complete(rig, documents + later)
    assert rig.target.column("SELECT zip FROM orders WHERE zip IS NOT NULL") == [10115]
    assert rig.target.column("SELECT age FROM order_kids") == [2, 3]
    assert rig.unmapped() == {"$.owner": 1, "$.child": 1, "$.zip": 2}


@pytest.mark.parametrize("length", [18, 23, 40])
def test_a_survey_too_wide_for_a_row_loads(on_a_server, length):
    rig = on_a_server
    sizes = {"about": 3, **{f"part_{letter}": 100 for letter in "abcdef"}}
    documents = [
        thing(
            n,
            "survey",
            **{
                g: {f"q{q:03}": f"{n}{g}{q}".ljust(length, "!") for q in range(size)}
                for g, size in sizes.items()
            },
        )
        for n in range(3)
    ]
    rig.apply(*documents, infer=True)
    assert_complete(rig, documents)
    groups = {name.rpartition("_q")[0] for name in columns(rig, "surveys") if "_q" in name}
    assert {"about", "part_a"} <= groups and len(groups) + len(rig.unmapped()) == 7
    assert rig.state("mappings_version") == 2


def test_a_full_table_still_takes_every_document(on_a_server):
    rig = on_a_server
    # Each value is as long as it can be without being moved out of its row.
    length = 40 if rig.target.engine == "mysql" else 23
    words = ["".join(chr(103 + int(digit)) for digit in f"{n:03}") for n in range(600)]
    document = thing("i" * 100, **{word: word.ljust(length, "!") for word in words})
    rig.apply(document, infer=True)
    assert_complete(rig, [document])
    assert 150 < len(columns(rig)) < 300


@pytest.mark.parametrize(
    "own_key",
    [
        lambda n: {f"k{n}": 1},
        lambda n: {"by_day": {f"{2000 + n}-01-01": 1}},
        lambda n: {"".join(chr(103 + int(digit)) for digit in str(n)) + "_x": 1},
    ],
    ids=["numbered", "dates", "words"],
)
def test_documents_that_each_have_a_key_of_their_own(rig, own_key):
    rig.use(growing())
    documents = [thing(n, **own_key(n)) for n in range(10_000)]
    for batch in (documents[:1], documents[1:3], documents[3:9990], documents[9990:]):
        rig.apply(*batch)
    assert len(columns(rig)) <= 100 and rig.state("mappings_version") <= 8
    assert len(rig.unmapped()) <= 1 and not rig.state("mappings_changed")
    assert_complete(rig, documents)


def test_keys_that_come_one_at_a_time_are_bounded_too(rig):
    rig.use(growing())
    rig.configure(processing={"minimum_batch_size": 1, "max_batch_size": 1})
    documents = [thing(n, **{f"user_{n}": 1}) for n in range(40)] + [thing("x", coupon="X")]
    rig.apply(*documents)
    assert len(columns(rig)) == 20 and "coupon" in columns(rig)
    assert rig.unmapped() == {"$['user_#']": 21}
    assert_complete(rig, documents)


def test_a_field_past_the_sample_and_a_new_kind_arrive_on_a_node_with_no_files(rig, couch):
    rig.follow(couch)
    couch.save(thing(1, total=1), {"_id": "settings", "currency": "EUR"})
    rig.once("--infer")
    (rig.folder / "mappings").rename(rig.folder / "elsewhere")
    service = rig.start("run")
    couch.save(thing(2, coupon="X"), thing(3, "refund", reason="late", notes=["a"]))
    rig.await_drained(couch)
    assert rig.target.rows(
        "SELECT reason, value FROM refunds JOIN refund_notes USING (doc_id)"
    ) == [("late", "a")]
    assert_complete(rig, couch.documents().values())
    log = rig.cli("mappings", "log").stdout
    assert (
        "added orders.coupon" in log and "added the mapping refund (refunds, refund_notes)" in log
    )
    assert "no differences in 4 documents" in rig.cli("verify", "--deep").stdout
    assert service.stop() == 0 and "backfill" not in service.output


def test_kinds_still_get_tables_after_a_first_document_that_has_none(rig, couch):
    rig.follow(couch)
    couch.save({"_id": "settings", "currency": "EUR"}, {"_id": "user::0"})
    rig.once("--infer", "--mappings", "mappings")
    before = set(stored_mappings(rig))
    couch.save(
        thing(1, "zebra", legs=4), {"_id": "note::1", "text": "x"}, {"_id": "ann-lee", "n": 1}
    )
    rig.once()
    assert set(stored_mappings(rig)) - before == {"zebra.json", "note.json"}
    assert_complete(rig, couch.documents().values())
    rig.cli("verify", "--deep")


def test_a_kind_whose_mapping_was_removed_does_not_come_back(rig, couch):
    rig.follow(couch)
    couch.save(thing(1, total=1), thing(2, "user", name="Al"))
    rig.once("--infer")
    couch.save(thing(3, "login", ip="x"))
    rig.once()
    rig.cli("mappings", "pull")
    for name in ("user", "login"):
        (rig.folder / "mappings" / f"{name}.json").unlink()
    rig.once("--infer")
    assert rig.target.column("SELECT doc_id FROM documents") == ["2", "3"]
    rig.once("--no-infer")
    couch.save(thing(4, "refund", total=1))
    rig.once()
    assert (set(stored_mappings(rig)), rig.target.count("documents")) == ({"order.json"}, 3)


def test_additions_survive_an_edit_and_a_removed_one_stays_out(rig, couch):
    rig.follow(couch)
    couch.save(thing(1, total=1, secret="S3"))
    rig.cli("infer")
    file = rig.folder / "mappings" / "order.json"
    file.write_text(file.read_text().replace('"secret": "$.secret",', "// no secrets"))
    rig.once("--infer")
    couch.save(thing(2, total=1.5, coupon="X", tags=["a"], pin="S3"), thing(3, "user", name="Al"))
    rig.once()
    version = rig.state("mappings_version")
    rig.once("--infer")
    assert rig.state("mappings_version") == version and "differ" not in rig.cli("status").stdout

    file.write_text(file.read_text().replace('"rev":', '"mine": {"value": 1}, "rev":'))
    assert "differ" in rig.cli("status").stdout
    rig.cli("mappings", "push", "--create-tables")
    assert summaries(rig)[-1] == "added orders.mine" and "differ" not in rig.cli("status").stdout
    rig.cli("mappings", "pull")
    assert "// no secrets" in file.read_text() and '"coupon"' in file.read_text()
    file.write_text(file.read_text().replace(',\n        "pin": "$.pin"', ""))
    rig.once()
    # It stays out even where the files come without their notes.
    (rig.folder / "mappings" / ".inferred.json").unlink()
    couch.save(thing(4, secret="S3", pin="S3"))
    rig.once()
    assert rig.target.rows("SELECT doc_id FROM orders AS o WHERE o::text LIKE '%S3%'") == [("2",)]
    assert (rig.target.count("order_tags"), rig.target.count("users"), rig.unmapped()) == (1, 1, {})
    rig.cli("verify", "--deep")


@pytest.mark.parametrize("dies_in", [(Alteration, "run"), (Proposals, "settle")])
def test_whoever_comes_next_finishes_a_proposal(on_a_server, monkeypatch, dies_in):
    rig = on_a_server
    rig.use(growing())
    rig.enqueue(thing(1, coupon="X", tags=["a"]))
    with rig.hand() as hand, monkeypatch.context() as patch:
        patch.setattr(*dies_in, lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            hand.settle(hand.claim())
    assert (rig.outbox.count("rowcast.proposals"), rig.state("mappings_version")) == (1, 1)
    rig.outbox.run("DELETE FROM rowcast.outbox")
    rig.apply(thing(2, other=1))
    assert (columns(rig), columns(rig, "order_tags")) == (
        {"coupon", "other"},
        {"position", "value"},
    )
    assert rig.outbox.count("rowcast.proposals") == 0


def test_two_appliers_that_meet_the_same_field_add_it_once(rig):
    rig.use(growing())
    documents = [thing(1, coupon="X"), thing(2, coupon=5)]
    rig.enqueue(*documents)
    with rig.hand() as one, rig.hand() as other:
        for hand, rows in [(one, one.claim(1)), (other, other.claim(1))]:
            with pytest.raises(OutOfDate):
                hand.settle(rows)
    rig.apply()
    assert (columns(rig), rig.state("mappings_version")) == ({"coupon"}, 2)
    assert_complete(rig, documents)


def test_a_long_query_holds_up_only_the_documents_that_need_its_table_changed(on_a_server):
    rig = on_a_server
    rig.use(growing(), growing("users", "user"))
    rig.apply(thing(1))
    service = rig.serve("apply")
    impatient = {
        "postgres": "SET LOCAL lock_timeout = '800ms'; ",
        "mysql": "SET STATEMENT max_statement_time = 0.8 FOR ",
    }.get(rig.target.engine, "")
    reader = rig.target
    with reader.reading("orders"):
        rig.enqueue(thing(2, coupon="X"), thing(3), thing(4, "user", name="Al"))

        def others_went_on():
            # This fails if it has to queue behind the ALTER.
            reader.run(f"{impatient}SELECT 1 FROM orders")
            return service.output.count("to be tried again") > 3 and reader.count("users")

        rig.await_(others_went_on)
        assert rig.target.column("SELECT doc_id FROM orders") == ["1", "3"]
        rig.await_(lambda: "added orders.coupon" in " ".join(rig.cli("status").stdout.split()))
    rig.await_drained()
    assert (rig.target.value("SELECT max(coupon) FROM orders"), rig.failures()) == ("X", {})


def test_without_the_privilege_add_acts_as_keep_until_it_is_granted(rig, couch):
    rig.follow(couch)
    couch.save(thing(0), thing(1))
    rig.once("--infer")
    role = f"{rig.target.name}_writer"
    rig.target.run(
        f"CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA rowcast TO {role}; "
        f"GRANT ALL ON ALL TABLES IN SCHEMA rowcast, public TO {role}; "
        f"GRANT ALL ON ALL SEQUENCES IN SCHEMA rowcast TO {role}"
    )
    couch.save(thing(2, coupon="X"), thing(3, "user", name="Al"))
    done = rig.cli("run", "--once", "--target", rig.target.server.url(rig.target.name, role))
    assert "must be owner" in done.stderr and 'ADD "coupon" text' in done.stderr
    assert "keeps 1 unmapped field" in done.stdout and "1 document kept as JSON" in done.stdout
    assert rig.outbox.column("SELECT reason FROM rowcast.unmapped") == [
        "kept as JSON: the database refused to change the tables",
        "kept in _rest: the database refused to change the tables",
    ]
    assert_complete(rig, couch.documents().values())
    rig.cli("verify", "--deep")

    couch.save(thing(4, coupon="Y"), thing(5, "user", name="Bo"))
    assert "2 backfilled" in rig.once().stdout
    assert rig.target.column("SELECT coupon FROM orders WHERE doc_id > '1'") == ["X", "Y"]
    assert (rig.target.count("users"), rig.target.count("documents"), rig.unmapped()) == (2, 0, {})
    rig.cli("verify", "--deep")


def test_a_view_that_blocks_widening_blocks_nothing_else(rig):
    rig.use(growing(price=typed("$.price", "bigint")))
    rig.apply()
    rig.target.run("CREATE VIEW order_tags AS SELECT price FROM orders")
    documents = [thing(1, price=3.7, coupon="X", tags=["a"])]
    rig.apply(*documents)
    assert_complete(rig, documents)
    assert (rig.unmapped(), rig.target.count("order_tags_2")) == ({"$.price": 1}, 1)


def test_a_column_of_the_owners_is_not_written(rig):
    rig.use(growing())
    rig.apply(thing(1))
    rig.target.run("ALTER TABLE orders ADD note text; UPDATE orders SET note = 'mine'")
    rig.apply(thing(1, note="theirs"))
    assert rig.target.rows("SELECT note, note_2 FROM orders") == [("mine", "theirs")]


def test_a_document_that_shares_a_key_gets_its_row_back_after_growth(rig, couch):
    rig.follow(couch)
    rig.use(
        mapping(parent("stock", "code", {"code": "$.code", "who": "$._id"})) | {"new_fields": "add"}
    )
    couch.save({"_id": "a", "code": "k"})
    rig.once()
    couch.save({"_id": "b", "code": "k", "shelf": 1})
    rig.once()
    couch.delete("b")
    rig.once()
    assert rig.target.rows("SELECT who, shelf FROM stock") == [("a", None)]


def test_a_table_that_is_emptied_after_it_grew_is_noticed(rig):
    rig.use(growing())
    rig.apply(*(thing(n, tags=[{"a": 1}]) for n in range(5)))
    rig.apply(thing(9, coupon="X", tags=[{"b": 1}]))
    rig.apply(gone("9"))
    rig.target.run("TRUNCATE order_tags")
    rig.cli("apply", "--once")
    assert "order_tags" in rig.state("warning")


def test_new_values_go_to_the_table_that_is_keyed_by_the_document(rig):
    customers = parent("customers", "id", {"id": "$.customer"})
    products = child(
        "products",
        "orders",
        "$.items",
        {"sku": "$.sku"},
        primary_key="sku",
        replace_strategy="merge",
    )
    rig.use(mapping(customers, parent("orders"), products, kind="order") | {"new_fields": "add"})
    documents = [
        thing(n, customer="c", coupon=f"C{n}", items=[{"sku": "a", "tags": [n]}]) for n in (1, 2)
    ]
    rig.apply(*documents)
    assert rig.target.rows("SELECT coupon, _rest #>> '{items,0,tags,0}' FROM orders") == [
        ("C1", "1"),
        ("C2", "2"),
    ]
    assert (rig.failures(), rig.target.count("products")) == ({}, 1)
    rig.cli("verify", "--deep", "--source", rig.file(documents))


def test_an_excluded_value_stays_out_when_arrays_and_objects_change_places(rig):
    rig.use(growing() | {"exclude": ["$.users.*.email", "$.cards[*].pan"]})
    rig.apply(
        thing(1, users={"al": {"email": "S3", "n": 1}}, cards=[{"pan": "S3", "bank": {"pan": 1}}])
    )
    rig.apply(
        thing(2, users=[{"email": "S3"}, {"bo": {"email": "S3"}}], cards={"visa": {"pan": "S3"}}),
        thing(3, cards={"pan": "S3"}),
    )
    assert "S3" not in rig.target.tool("pg_dump", "--data-only", "--table", "order*")
    assert rig.target.column("SELECT bank_pan FROM order_cards WHERE doc_id = '1'") == [1]


@pytest.mark.parametrize(
    ("first", "later", "table"),
    [
        ({"type": "record", "form": "birth"}, {"type": "record", "form": "visit"}, "record_visit"),
        ({}, {"type": "user"}, "users"),
    ],
)
def test_a_new_mapping_excludes_what_its_kin_do(rig, couch, first, later, table):
    rig.follow(couch)
    couch.save({"_id": "a", "ssn": "S3", "weight": 1, **first})
    rig.cli("infer")
    (file,) = (rig.folder / "mappings").glob("[a-z]*.json")
    file.write_text(file.read_text().replace('"ssn": "$.ssn",', ""))
    rig.once("--infer")
    assert "leaves out $.ssn" in summaries(rig)[0]
    couch.save({"_id": "b", "ssn": "S3", "age": 3, **later})
    rig.once()
    assert rig.target.rows(f"SELECT age, t::text LIKE '%S3%' FROM {table} AS t") == [(3, False)]


def test_a_removed_field_stays_out_of_a_renamed_file_but_not_of_a_new_one(rig, couch):
    rig.follow(couch)
    couch.save(thing(1, total=1), thing(2, total=1, secret="S3"), thing(3, "user", pin="1"))
    rig.cli("infer")
    folder = rig.folder / "mappings"
    (folder / "order.json").unlink()
    assert "order.json was deleted, and is back" in rig.cli("infer", "--limit", 1).stdout
    text = (folder / "user.json").read_text()
    (folder / "user.json").write_text(text.replace('"pin": "$.pin",', ""))
    rig.once("--infer")
    (folder / "user.json").rename(folder / "people.json")
    couch.save(thing(4, "user", pin="2"))
    rig.once()
    assert "secret" in columns(rig)
    assert rig.target.column("SELECT _rest FROM users") == [None, None]
    assert "pin" not in columns(rig, "users")


def test_after_a_burst_of_odd_keys_an_ordinary_field_still_gets_its_column(rig):
    rig.use(growing())
    keys = ["k" + "".join(letters) for letters in itertools.product("ghijk", repeat=3)]
    rig.apply(*(thing(key, **{key: 1}) for key in keys))
    rig.configure(processing={"max_batch_size": 1})
    rig.apply(*(thing(n, coupon="X") for n in range(12)))
    assert columns(rig) == {"coupon"}


def test_names_that_a_server_keeps_for_itself_are_avoided(on_a_server):
    rig = on_a_server
    rig.use(growing())
    documents = [thing(1, db_row_id=1, xmin=2, **{"नाम": "x"})]
    rig.apply(*documents)
    assert columns(rig) == {"db_row_id_2", "xmin_2", "नाम"}
    assert_complete(rig, documents)


def test_a_kind_that_is_spelled_otherwise_keeps_the_exclusions(rig, couch):
    rig.follow(couch)
    rig.use(mapping(parent("users"), kind="user") | {"new_fields": "add", "exclude": ["$.email"]})
    rig.once("--infer")
    couch.save(thing(1, "User", email="al@example.com", name="Al"))
    rig.once()
    assert rig.target.column("SELECT name FROM users_2") == ["Al"]
    assert not rig.target.count("users_2 WHERE users_2::text ~ '@'")
