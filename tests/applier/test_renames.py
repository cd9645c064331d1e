"""`was`, conversion by a written type, and `mappings revert`."""

import json
import sys
from decimal import Decimal

import pytest

from applier.schema_changes import pushing
from applier.schema_changes.runner import Runner
from tests.support import shop
from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.shop import editing, retype, write

REVERT = ("mappings", "revert")


def rename_everything(rig):
    with editing(rig, "order.json") as order:
        orders, items = order["tables"]
        orders |= {"name": "purchases", "was": "orders", "primary_key": "id"}
        names = {"doc_id": "id", "status": "state"}
        orders["columns"] = {
            names.get(name, name): {"path": column, "was": name} if name in names else column
            for name, column in orders["columns"].items()
        }
        items |= {"name": "purchase_lines", "was": "order_items", "parent": "purchases"}
        items["foreign_key"] = {"column": "purchase", "was": "doc_id", "references": "id"}


def rows(rig, orders="orders", items="order_items"):
    return rig.target.rows(f"SELECT * FROM {orders}"), rig.target.rows(f"SELECT * FROM {items}")


def test_was_renames_in_place_and_revert_renames_back(anywhere, couch):
    rig = shop.loaded(anywhere, couch)
    before, files = rows(rig), shop.files(rig.folder)
    rename_everything(rig)
    assert "backfill" not in rig.cli("mappings", "push").stdout
    assert rows(rig, "purchases", "purchase_lines") == before and not rig.target.exists("orders")
    assert "renamed the table orders to purchases" in rig.cli("mappings", "log").stdout
    rig.cli("verify", "--deep")

    couch.save(shop.documents()[1] | {"status": "sent", "items": []}, gone("order::2"))
    assert "No mapping fills" not in rig.once().stderr
    assert rig.target.column("SELECT id FROM purchases WHERE state = 'sent'") == ["order::1"]
    assert rig.target.count("purchase_lines WHERE purchase IS NOT NULL") == 36
    rig.cli("verify", "--deep")

    after = rows(rig, "purchases", "purchase_lines")
    rig.cli(*REVERT)
    assert rows(rig) == after and shop.files(rig.folder) == files
    assert rig.target.count("orders WHERE status = 'sent' AND doc_id = 'order::1'") == 1
    assert "nothing has changed" in rig.cli("mappings", "push").stdout
    rig.cli("verify", "--deep")
    rig.cli("jobs", "remove", "default", "--drop-tables", "--yes")
    assert not rig.target.exists("orders")


def test_views_and_the_owners_keys_follow_a_rename_on_postgres(rig, couch):
    shop.loaded(rig, couch)
    rig.target.run("CREATE VIEW paid AS SELECT doc_id FROM orders WHERE status = 'paid'")
    rename_everything(rig)
    couch.save(shop.documents()[0] | {"status": "paid"})
    assert "The mappings fit: purchases" in rig.cli("check").stdout
    assert 'INTO "public"."purchases"' in rig.cli("run", "--dry-run").stdout
    assert "warning" not in rig.once().stderr
    assert rig.target.count("paid") == 11
    assert rig.state("created_tables") == [
        "public.documents", "public.purchase_lines", "public.purchases", "public.refunds",
    ]  # fmt: skip


def test_views_that_would_break_are_named(anywhere, couch):
    rig = shop.loaded(anywhere, couch)
    rig.target.run("CREATE VIEW paid AS SELECT doc_id FROM orders")
    rename_everything(rig)
    broken = [each["text"] for each in shop.plan(rig)["effects"] if each["code"] == "views_break"]
    assert [text.endswith(": paid") for text in broken] == [True] * (
        rig.target.engine != "postgres"
    )


def test_a_running_job_goes_on_through_a_rename(on_a_server, couch):
    rig = shop.loaded(on_a_server, couch)
    rig.serve(workers=2)
    rename_everything(rig)
    for number in range(100, 300):
        couch.save(shop.documents()[1] | {"_id": f"order::{number}"})
    rig.cli("mappings", "push")
    couch.save(shop.documents()[1] | {"_id": "order::last"})
    rig.await_drained(couch)
    assert (rig.target.count("purchases"), rig.failures()) == (221, {})
    assert not rig.target.exists("orders") and rig.state("mappings_version") == 2


def test_a_shared_key_goes_back_to_its_other_document_after_a_rename(rig):
    people = parent("people", "email", {"email": "$.email", "name": "$.name"})
    write(rig, "all.json", mapping(people))
    rig.apply({"_id": "a", "email": "x", "name": "Ann"})
    rig.apply({"_id": "b", "email": "x", "name": "Bob"})
    columns = {"email": "$.email", "called": {"path": "$.name", "was": "name"}}
    write(rig, "all.json", mapping(parent("users", "email", columns, was="people")))
    rig.apply(gone("b"))
    assert rig.target.rows("SELECT email, called FROM users") == [("x", "Ann")]
    rig.apply(gone("a"))
    assert rig.target.count("users") == 0


def test_a_freed_name_can_be_used_again(rig, couch):
    shop.loaded(rig, couch)
    retype(rig, "refund.json", '"name": "refunds"', '"name": "returns", "was": "refunds"')
    rig.once()
    write(rig, "customer.json", mapping(parent("refunds"), kind="customer"))
    rig.once()
    couch.delete("refund::1", "customer::1")
    rig.once()
    assert (rig.target.count("returns"), rig.target.count("refunds")) == (3, 5)
    rig.cli("verify", "--deep")


def test_growth_that_the_files_lack_follows_a_rename(rig, couch):
    shop.inferred(rig, couch)
    couch.save({"_id": "refund::9", "type": "refund", "coupon": "X", "notes": [{"text": "hi"}]})
    rig.once()
    retype(rig, "refund.json", '"name": "refunds"', '"name": "returns", "was": "refunds"')
    couch.save({"_id": "refund::8", "type": "refund", "coupon": "Y", "notes": [{"text": "ho"}]})
    rig.once()
    assert rig.target.column("SELECT coupon FROM returns WHERE coupon IS NOT NULL") == ["X", "Y"]
    assert rig.target.count("refund_notes") == 2
    rig.cli(*REVERT)
    rig.once()
    assert rig.target.count("refunds WHERE coupon IS NOT NULL") == 2
    rig.cli("verify", "--deep")


def test_without_was_a_new_parent_table_works(anywhere, couch):
    rig = shop.loaded(anywhere, couch)
    retype(rig, "order.json", '"orders"', '"purchases"')
    said = rig.once().stderr
    assert 'add "was": "orders"' in said and "no foreign key to its new parent" in said
    counts = [rig.target.count(name) for name in ("orders", "purchases", "order_items")]
    assert (counts, rig.failures()) == ([0, 20, 40], {})
    rig.cli("verify", "--deep")


def test_the_owners_foreign_key_to_a_former_parent_is_not_dropped(rig, couch):
    write(rig, "order.json", shop.order_mapping())
    rig.target.psql(rig.cli("ddl").stdout)
    rig.apply(*shop.documents()[:3])
    retype(rig, "order.json", '"orders"', '"purchases"')
    said = rig.cli("mappings", "push", "--create-tables", status=2).stderr
    assert '"was": "orders"' in said and "DROP CONSTRAINT" in said


# Conversion


def test_a_written_type_converts_and_taking_it_out_converts_back(anywhere, couch):
    rig = shop.inferred(anywhere, couch)
    query = "SELECT qty, rate FROM orders WHERE doc_id = 'order::0'"
    original = shop.files(rig.folder)["order.json"]
    assert rig.target.rows(query) == [("20", Decimal("0.255"))]

    for undo in ("restore the file", "revert"):
        with editing(rig, "order.json") as order:
            columns = order["tables"][0]["columns"]
            columns |= {"qty": typed("$.qty", "integer"), "rate": typed("$.rate", "numeric(10,2)")}
        rig.once("--infer")
        assert rig.target.rows(query) == [(20, Decimal("0.26"))]
        rig.cli("verify", "--deep")
        if undo == "revert":
            rig.cli(*REVERT)
        else:
            (rig.folder / "mappings/order.json").write_bytes(original)
            assert "rounded" not in rig.cli("plan").stdout
        rig.once("--infer")
        assert rig.target.rows(query) == [("20", Decimal("0.255"))]
        rig.cli("verify", "--deep")


def test_only_a_type_that_a_person_wrote_converts(rig, couch):
    couch.save({"_id": "a", "type": "thing", "qty": "20", "zip": 12345})
    rig.follow(couch)
    rig.cli("infer")
    with editing(rig, "thing.json") as thing:
        thing["tables"][0]["columns"]["qty"] = typed("$.qty", "bigint")
    couch.save({"_id": "b", "type": "thing", "qty": "n/a", "zip": "01067"})
    rig.once()
    found = rig.target.rows("SELECT qty, zip, _rest FROM things")
    assert found[0] == (20, 12345, None)
    assert (*found[1][:2], json.loads(found[1][2])) == (None, None, {"qty": "n/a", "zip": "01067"})


def test_inferred_files_without_their_record_convert_nothing(rig, couch):
    couch.save({"_id": "a", "type": "thing", "zip": 12345})
    rig.follow(couch)
    rig.cli("infer")
    (rig.folder / "mappings/.inferred.json").unlink()
    couch.save({"_id": "b", "type": "thing", "zip": "01067"})
    rig.once()
    assert rig.target.column("SELECT zip FROM things") == [12345, None]


def test_a_mapping_that_a_job_runs_keeps_its_meaning_until_the_column_is_edited(rig):
    def keeping(qty):
        things = parent(
            "things", columns={"qty": typed("$.qty", qty), "n": typed("$.n", "integer")}
        )
        return mapping(things) | {"new_fields": "keep"}

    write(rig, "all.json", keeping("integer"))
    rig.apply()
    # As an earlier release stored it.
    rig.outbox.run("UPDATE rowcast.mappings SET rules = rules - 'converted'")
    rig.apply({"_id": "a", "qty": "20", "n": "3"})
    assert rig.target.rows("SELECT qty, n FROM things") == [(None, None)]
    write(rig, "all.json", keeping("bigint"))
    rig.apply({"_id": "a", "qty": "20", "n": "3"})
    assert rig.target.rows("SELECT qty, n FROM things") == [(20, None)]


# Interruptions


def rename_and_convert(rig):
    rename_everything(rig)
    retype(rig, "order.json", "numeric(10,4)", "numeric(10,2)")


def die_after(patch, steps):
    """The connection goes without a word, as that of a killed process does.

    With None for `steps`, that happens when the version is stored, just before the target commits.
    """
    taken = []
    take, store = Runner._take, pushing._Attempt._store_if_due

    def die(target):
        target.close()
        sys.exit(1)

    def take_and_count(self, step):
        take(self, step)
        taken.append(self._target)
        if len(taken) == steps:
            die(self._target)

    def store_and_die(self, *arguments):
        store(self, *arguments)
        die(self._target)

    patch.setattr(Runner, "_take", take_and_count)
    if steps is None:
        patch.setattr(pushing._Attempt, "_store_if_due", store_and_die)


@pytest.mark.parametrize("steps", [1, 3, 6])
def test_an_interrupted_push_is_undone_by_the_next_node(anywhere, couch, monkeypatch, steps):
    rig = shop.loaded(anywhere, couch)
    before, files = rows(rig), shop.files(rig.folder)
    rename_and_convert(rig)
    with monkeypatch.context() as patch:
        die_after(patch, steps)
        rig.cli("mappings", "push", "--create-tables", status=1)
    edited = shop.files(rig.folder)["order.json"]

    (rig.folder / "mappings/order.json").write_bytes(files["order.json"])
    rig.cli("run", "--once")
    assert rows(rig) == before and not rig.target.exists("purchases")
    rig.cli("verify", "--deep")

    (rig.folder / "mappings/order.json").write_bytes(edited)
    rig.once()
    assert rig.target.column("SELECT DISTINCT rate FROM purchases") == [Decimal("0.26")]


@pytest.mark.parametrize("steps", [2, 6, None])
def test_an_interrupted_push_is_finished(anywhere, couch, monkeypatch, steps):
    """By the same push, or by any node if its version was stored."""
    rig = shop.loaded(anywhere, couch)
    rename_and_convert(rig)
    with monkeypatch.context() as patch:
        die_after(patch, steps)
        rig.cli("mappings", "push", "--create-tables", status=1)
    assert rig.state("mappings_version") == (1 if steps else 2)
    rig.cli("run", "--once", *["--create-tables"] * bool(steps))
    assert rig.target.column("SELECT DISTINCT rate FROM purchases") == [Decimal("0.26")]
    assert rig.target.count("purchase_lines") == 40 and not rig.target.exists("orders")
    rig.cli("verify", "--deep")


def test_a_conversion_that_is_refused_undoes_the_renames_before_it(on_a_server, couch):
    rig = shop.loaded(on_a_server, couch)
    before = rows(rig)
    rename_everything(rig)
    retype(rig, "order.json", '"was": "status"', '"was": "status", "type": "integer"')
    said = rig.cli("mappings", "push", "--create-tables", "--force", status=2).stderr
    assert "It cannot be altered" in said
    assert rows(rig) == before and not rig.target.exists("purchases")
    assert rig.target.count("orders WHERE status = 'paid'") == 10


# Reverting


def test_revert_names_what_is_in_its_way(rig, couch):
    shop.loaded(rig, couch)
    assert "never been edited" in rig.cli(*REVERT, status=2).stderr
    assert "has no version 7" in rig.cli(*REVERT, 7, status=2).stderr
    retype(rig, "order.json", '"status": "$.status"', '"status": "$.status", "buyer": "$.buyer"')
    rig.once()
    retype(rig, "refund.json", '"amount":', '"sum":')
    assert "never pushed" in rig.cli(*REVERT, status=2).stderr
    assert rig.state("mappings_version") == 2
    assert "No mapping fills orders.buyer" in rig.cli(*REVERT, 1, "--force").stdout
    assert b'"sum"' not in shop.files(rig.folder)["refund.json"]


def test_a_rename_whose_former_name_was_used_again_can_be_reverted_twice(rig, couch):
    shop.loaded(rig, couch)
    both = '"state": {"path": "$.status", "was": "status"}, "status": "$.type"'
    retype(rig, "order.json", '"status": "$.status"', both)
    rig.once()
    for expected in (["new", "paid"], ["order"]):
        rig.cli(*REVERT)
        rig.once()
        assert rig.target.column("SELECT DISTINCT status FROM orders") == expected
    rig.cli("verify", "--deep")


def test_remove_drops_no_table_that_the_owner_has_put_in_its_place(anywhere):
    rig = anywhere
    lines = child("lines", "things", "$.lines", {"n": "$"})
    write(rig, "a.json", mapping(parent("things"), lines, kind="thing"))
    write(rig, "b.json", mapping(parent("orders"), kind="order"))
    rig.apply({"_id": "a", "type": "order"})
    rig.target.run("DROP TABLE orders")
    rig.target.run("CREATE TABLE orders (doc_id varchar(50) PRIMARY KEY)")
    rig.apply({"_id": "b", "type": "order"})
    said = rig.cli("jobs", "remove", "default", "--drop-tables", "--yes").stdout
    assert "may not be the tables that Rowcast created" in said
    assert rig.target.count("orders") == 1 and not rig.target.exists("things")
