"""What `rowcast plan`, `ddl`, a dry run and `status` show."""

import json

from rowcast.plans import of_mappings
from tests.support import shop
from tests.support.documents import mapping, parent, typed
from tests.support.shop import editing, effects, plan, retype, write


def test_the_plan_in_words(loaded):
    with editing(loaded, "order.json") as order:
        order["tables"][0]["columns"] |= {
            "status": "$.stauts",
            "rate": typed("$.rate", "numeric(10,2)"),
            "buyer": "$.buyer",
        }
    before = shop.everything(loaded), shop.files(loaded.folder)
    lines = [" ".join(line.split()) for line in loaded.cli("plan").stdout.splitlines()]
    assert (shop.everything(loaded), shop.files(loaded.folder)) == before
    without_examples = [line.partition(" See '")[0].partition(" (see '")[0] for line in lines]
    assert without_examples == [
        "Job default:",
        "orders ! status emptied in 20 rows: no document has $.stauts. Did you mean $.status?",
        "~ rate numeric(10,4) -> numeric(10,2) 20 rows; 20 would be rounded",
        "+ buyer text filled in 19 of 20 rows",
        "",
        "Tried on all that the change can affect: 20 documents.",
        "This looks like a mistake: see orders.status.",
        "Nothing was changed. A command that does this asks first, or in a script needs --force.",
    ]
    found = plan(loaded)
    assert found["has_mistake"] and found["needs_force"] and not found["sampled"]
    assert all(each["example"] for each in found["effects"] if each["weight"] != "change")
    assert len(found["statements"]) == 2


def test_no_edit_has_no_effect(loaded):
    assert loaded.cli("plan").stdout == "Job default: no table and no row would change.\n"


def test_a_plan_before_the_first_run_creates_nothing(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    assert effects(rig, "--infer")["create_table", "order_items"] == ("change", 40)
    assert not rig.outbox.exists("rowcast.jobs") and not (rig.folder / "mappings").exists()


def test_a_change_that_cannot_work_is_a_mistake(loaded):
    loaded.target.run("ALTER TABLE orders ADD state text")
    with editing(loaded, "order.json") as order:
        columns = order["tables"][0]["columns"]
        columns["state"] = {"path": columns.pop("status"), "was": "status"}
    assert effects(loaded) == {("cannot_work", "table orders"): ("mistake", None)}


def test_what_a_conversion_would_take_or_meet(rig, couch):
    fields = {"zip": "01067", "at": "2024-01-02T10:11:12Z", "qty": "20"}
    couch.save({"_id": "a", "type": "t", **fields}, {"_id": "b", "type": "t", "qty": "n/a"})
    rig.follow(couch)
    rig.once("--infer")
    with editing(rig, "t.json") as things:
        (table,) = things["tables"]
        types = {"zip": "integer", "at": "date", "qty": "integer"}
        table["columns"] |= {name: typed(f"$.{name}", sql) for name, sql in types.items()}
    found, name = effects(rig), table["name"]
    assert (
        found["change_type", f"{name}.zip"] == found["change_type", f"{name}.at"] == ("warning", 1)
    )
    assert found["values_emptied", f"{name}.qty"] == ("mistake", 1)
    rig.target.run(f"CREATE VIEW report AS SELECT zip FROM {name}")
    assert "a view uses the column zip. Drop report" in rig.cli("plan").stdout


def test_a_conversion_that_no_backfill_can_undo_is_a_loss(rig):
    write(rig, "order.json", shop.order_mapping())
    rig.apply(*shop.documents())
    retype(rig, "order.json", "numeric(10,4)", "numeric(12,5)")
    assert not plan(rig)["has_loss"]
    retype(rig, "order.json", "numeric(12,5)", "numeric(10,1)")
    assert effects(rig)["converted_for_good", "orders.rate"] == ("loss", 20)


def test_a_sample_says_so_and_misses_no_rare_kind(rig, couch, monkeypatch):
    monkeypatch.setattr(of_mappings, "_MOST_TRIED", 100)
    couch.save(*({"_id": f"o{n}", "type": "order", "status": "new"} for n in range(3000)))
    couch.save({"_id": "rare", "type": "order", "qty": "7"})
    couch.save({"_id": "r", "type": "refund", "amount": 1})
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping())
    write(rig, "refund.json", shop.refund_mapping())
    rig.once()
    retype(rig, "order.json", "$.status", "$.stauts")
    retype(rig, "order.json", "$.qty", "$.quantity")
    retype(rig, "refund.json", "$.amount", "$.amuont")
    found = plan(rig)
    assert found["sampled"] and found["sample"]["of"] == 3002 and found["sample"]["documents"] < 200
    found = effects(rig)
    assert found["values_emptied", "orders.status"] == ("mistake", 3001)
    assert found["values_emptied", "refunds.amount"] == ("mistake", 1)
    assert found["values_may_be_emptied", "orders.qty"] == ("loss", None)
    said = rig.cli("plan").stdout
    assert "emptied in about 3,001 rows" in said and "Tried on a random sample of" in said


def test_a_rename_is_suggested(loaded):
    retype(loaded, "order.json", '"status":', '"state":')
    retype(loaded, "refund.json", '"name": "refunds"', '"name": "returns"')
    said = loaded.cli("plan").stdout
    assert 'add "was": "status"' in said and 'add "was": "refunds"' in said


def test_a_mistyped_former_name_is_a_mistake(loaded):
    retype(loaded, "refund.json", '"name": "refunds"', '"name": "returns", "was": "refnds"')
    assert 'Did you mean "refunds"?' in shop.refused(loaded, "run", "--once", "--create-tables")


def test_an_http_job_sends_no_excluded_field_after_a_slip(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    rig.configure(mappings="mappings", output={"mode": "http", "target_url": f"{couch.root}/hook"})
    shape = {"output_format": "json", "mapping": {"amount": "$.amount"}, "exclude": ["$.iban"]}
    write(rig, "refund.json", {"source": {"match": {"field": "type", "value": "refund"}}} | shape)
    rig.migrate()
    rig.cli("mappings", "push")
    retype(rig, "refund.json", '"value": "refund"', '"value": "refnd"')
    assert "with the excluded $.iban" in shop.refused(rig, "mappings", "push")


def test_ddl_and_a_dry_run_show_what_growth_would_add(inferred, couch):
    couch.save({"_id": "order::99", "type": "order", "coupon": "X"})
    couch.save({"_id": "ticket::1", "type": "ticket", "topic": "late"})
    before = shop.everything(inferred)
    for command in (["ddl"], ["run", "--dry-run"]):
        said = inferred.cli(*command).stdout
        assert '-- ALTER TABLE "public"."orders" ADD "coupon" text;' in said
        assert '-- CREATE TABLE "public"."tickets" (' in said
    assert 'INSERT INTO "public"."tickets"' in said
    assert shop.everything(inferred) == before and not inferred.target.exists("tickets")


def test_a_named_jobs_unpushed_edits_show_in_status(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    rig.once("--infer", "--job", "shop")
    assert "differ from its version" not in rig.cli("status").stdout
    retype(rig, "order.json", '"status":', '"state":')
    for flags in ([], ["--job", "shop"]):
        (problem,) = json.loads(rig.cli("status", "--json", *flags).stdout)["problems"]
        assert "`rowcast mappings push --job shop` stores them" in problem


def test_a_schema_key_changes_no_fingerprint_and_starts_no_backfill(rig, couch):
    couch.save({"_id": "a"})
    rig.follow(couch)
    write(rig, "all.json", mapping(parent("things")))
    rig.once()
    fingerprint = rig.state("mappings")
    write(rig, "all.json", {"$schema": "../schemas/mapping.json"} | mapping(parent("things")))
    assert "backfill" not in rig.cli("mappings", "push").stdout
    assert rig.state("mappings") == fingerprint
