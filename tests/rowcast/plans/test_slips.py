"""A slip in the mappings or the flags destroys nothing."""

import json
import shutil

import pytest

from tests.support import shop
from tests.support.documents import mapping, parent
from tests.support.loopback import Reply
from tests.support.shop import editing, effects, refused, retype, write

RUN = ("run", "--once", "--create-tables")
INFER = ("run", "--once", "--infer")
PUSH = ("mappings", "push", "--create-tables")


@pytest.mark.parametrize("command", [RUN, PUSH, ("resync",), ("apply", "--once"), ("run",)])
def test_a_mistyped_match_is_refused_by_every_command(loaded, command):
    retype(loaded, "order.json", '"value": "order"', '"value": "ordr"')
    said = refused(loaded, *command)
    assert 'no document matches it, where 20 did. Did you mean "order" for "ordr"?' in said
    assert "whole into documents, with the excluded $.secret" in said and "'order::" in said


def test_force_goes_ahead_and_revert_brings_the_rows_back(loaded):
    def rows():
        # A child's generated key is new each time.
        items = loaded.target.rows("SELECT doc_id, sku, count FROM order_items")
        return items, shop.everything(loaded, ["orders", "refunds", "documents"])[0]

    before = rows()
    files = shop.files(loaded.folder)
    retype(loaded, "order.json", '"value": "order"', '"value": "ordr"')
    assert "20 of 20 rows would be deleted" in loaded.once("--force").stderr
    assert loaded.target.count("orders") == 0
    loaded.cli("mappings", "revert")
    loaded.once()
    assert (rows(), shop.files(loaded.folder)) == (before, files)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"field": "type"', '"field": "tpye"', 'Did you mean "type" for "tpye"?'),
        ('"field": "type"', '"field": ""', 'an empty "field"'),
        ('"$.items"', '"$.itmes"', "no document has $.itmes. Did you mean $.items?"),
        ('"$.sku"', '"$.skew"', "order_items.sku: emptied in 40 rows"),
        ('"$.secret"', '"$.secrte"', "Did you mean $.secret?"),
        ('"$._id"', '"$._di"', "20 documents would fail"),
    ],
)
def test_other_slips_in_a_file(rig, couch, old, new, said):
    couch.save(*shop.documents())
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping() | {"new_fields": "keep"})
    rig.once()
    retype(rig, "order.json", old, new)
    assert said in refused(rig, *RUN)


def test_a_mistyped_path_is_seen_behind_a_default(loaded):
    with editing(loaded, "order.json") as order:
        order["tables"][0]["columns"]["status"] = {"path": "$.stauts", "default": "new"}
    assert "no document has $.stauts. Did you mean $.status?" in refused(loaded, *PUSH)


def test_a_mistyped_path_in_an_inferred_file(inferred):
    retype(inferred, "order.json", "$.status", "$.stauts")
    said = refused(inferred, *INFER)
    assert "emptied in 20 rows: no document has $.stauts. Did you mean $.status?" in said
    inferred.cli(*INFER, "--force")
    assert "leaves out $.status, as order.json" in inferred.cli("status").stdout
    (job,) = json.loads(inferred.cli("status", "--json").stdout)["jobs"]
    assert job["removed_fields"] == {"order.json": ["$.status"]}


@pytest.mark.parametrize("kinds", ["ordr", "order,refnud"])
def test_a_mistyped_kind(inferred, kinds):
    assert "Did you mean" in refused(inferred, *INFER, "--only", kinds)


def test_a_mistyped_kind_to_skip_ends_no_exclusion(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    rig.cli(*INFER, "--skip", "customer")
    assert 'Did you mean "customer"?' in refused(rig, *INFER, "--skip", "custmer")
    assert not rig.target.exists("customers")


def test_another_pipelines_folder(inferred):
    shutil.rmtree(inferred.folder / "mappings")
    write(
        inferred, "ticket.json", mapping(parent("tickets"), kind="ticket") | {"new_fields": "add"}
    )
    said = refused(inferred, *INFER)
    assert "Are these the files of another job?" in said and "DROP TABLE" not in said
    assert not inferred.target.exists("tickets")


def notes_that_cascade(rig):
    rig.target.run(
        "CREATE TABLE refund_notes (refund text REFERENCES refunds ON DELETE CASCADE);"
        "INSERT INTO refund_notes SELECT doc_id FROM refunds, generate_series(1, 2)"
    )


def test_one_file_of_several_is_a_loss(loaded):
    notes_that_cascade(loaded)
    one_file = ("--mappings", "mappings/order.json")
    found = effects(loaded, *one_file)
    assert found["rows_leave", "refunds"] == ("loss", 4)
    assert found["owners_rows_lost", "refunds"] == ("loss", 8)
    assert found["exclusion_ends", "refund.json"] == ("loss", 4)

    loaded.configure(processing={"confirm_losses": True})
    assert "your table refund_notes would lose 8 rows" in refused(loaded, *RUN, *one_file)
    loaded.configure(processing={"confirm_losses": False})
    assert "warning: Job default: refunds: 4 of 4 rows" in loaded.once(*one_file).stderr
    assert loaded.target.count("refunds") == loaded.target.count("refund_notes") == 0


def test_every_engine_sees_the_owners_rows_that_cascade(anywhere, couch):
    rig = anywhere
    couch.save(*({"_id": f"r{n}", "type": "refund", "n": n} for n in range(3)))
    rig.follow(couch)
    key = {"n": {"path": "$.n", "type": "bigint"}}
    write(rig, "refund.json", mapping(parent("refunds", "n", key), kind="refund"))
    write(rig, "rest.json", mapping(parent("others"), kind="other"))
    rig.once()
    number = "NUMBER(19)" if rig.target.engine == "oracle" else "bigint"
    rig.target.run(
        f"CREATE TABLE notes (n {number}, FOREIGN KEY (n) REFERENCES refunds (n) ON DELETE CASCADE)"
    )
    rig.target.run("INSERT INTO notes (n) VALUES (1)")
    (rig.folder / "mappings/refund.json").unlink()
    assert effects(rig)["owners_rows_lost", "refunds"] == ("loss", 1)


def test_soft_deletes_are_a_loss(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping())
    write(rig, "refund.json", mapping(parent("refunds", on_delete="soft"), kind="refund"))
    rig.once()
    (rig.folder / "mappings/refund.json").unlink()
    assert effects(rig)["rows_leave", "refunds"] == ("loss", 4)


def test_a_key_that_many_documents_share_is_a_loss(loaded):
    with editing(loaded, "refund.json") as refund:
        refund["tables"][0] = parent("refunds", "kind", {"doc_id": "$._id", "kind": "$.type"})
    assert effects(loaded)["rows_displaced", "refunds"] == ("loss", 3)


def test_a_shadowed_mapping_is_named(loaded):
    rule = {"all": [{"field": "type", "value": "order"}, {"field": "status", "value": "new"}]}
    write(loaded, "order_draft.json", {"source": {"match": rule}, "tables": [parent("drafts")]})
    assert effects(loaded)["shadowed", "order_draft.json"] == ("warning", 10)
    assert "it is shadowed, and gets nothing: order.json comes first" in loaded.once().stderr


def test_rows_that_stay_as_they_are_get_counted(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    order = shop.order_mapping()
    order["tables"][0]["on_conflict"] = "ignore"
    order["tables"][1] |= {"replace_strategy": "merge", "primary_key": ["doc_id", "sku"]}
    write(rig, "order.json", order)
    rig.once()
    with editing(rig, "order.json") as order:
        order["tables"][0]["columns"]["buyer"] = "$.buyer"
        order["tables"][1]["columns"]["sku"] = {"path": "$.sku", "transform": "toUpperCase()"}
    found = effects(rig)
    assert found["rows_stay_old", "orders"] == ("warning", 20)
    assert found["rows_under_old_key", "order_items"] == ("warning", 40)
    rig.once()
    assert rig.target.count("order_items") == 80


# What was left out on purpose


def has_an_email(rig):
    tables = rig.target.column("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    return any(rig.target.count(f"{name} t WHERE t::text LIKE '%@example.com%'") for name in tables)


@pytest.mark.parametrize("has_run", [False, True])
def test_a_deleted_file_stays_out(rig, couch, has_run):
    couch.save(*shop.documents())
    rig.follow(couch)
    rig.configure(output={"schema_mappings": {"default_mode": "skip"}})
    rig.cli("infer")
    if has_run:
        rig.once()
    (rig.folder / "mappings/customer.json").unlink()
    rig.once()
    for number in (98, 99):
        couch.save({"_id": f"customer::{number}", "type": "customer", "email": "z@example.com"})
        rig.cli(*INFER)
        assert not has_an_email(rig) and "customer.json" not in shop.files(rig.folder)
    couch.save({"_id": "ticket::1", "type": "ticket", "topic": "late"})
    rig.cli(*INFER)
    assert rig.target.count("tickets") == 1


@pytest.mark.parametrize("by_exclude", [False, True])
def test_an_older_checkout_ends_no_exclusion(inferred, by_exclude):
    rig = inferred
    shutil.copytree(rig.folder / "mappings", rig.folder / "older")
    with editing(rig, "order.json") as order:
        del order["tables"][0]["columns"]["secret"]
        if by_exclude:
            order["exclude"] = ["$.secret"]
    rig.cli(*INFER)
    rig.target.run("ALTER TABLE orders DROP COLUMN secret")

    for _ in range(2):
        assert "still leaves out $.secret" in rig.cli(*INFER, "--mappings", "older").stderr
        assert not rig.target.count("orders t WHERE t::text LIKE '%s3cret%'")
        assert not rig.target.count("information_schema.columns WHERE column_name = 'secret'")
    assert rig.state("mappings_version") <= 3
    assert "$.secret is no longer excluded" in rig.cli(*PUSH, "--mappings", "older").stderr
    rig.cli(*INFER, "--mappings", "older")
    assert rig.target.count("orders WHERE secret LIKE 's3cret%'") == 20


def test_an_older_checkout_that_lacks_a_mapping_copies_no_excluded_field(rig, couch):
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping())
    rig.once()
    write(rig, "refund.json", shop.refund_mapping())
    rig.cli(*PUSH)
    (rig.folder / "mappings/refund.json").unlink()
    couch.save(*shop.documents())
    rig.once()
    assert (rig.target.count("refunds"), rig.target.count("documents")) == (4, shop.CUSTOMERS)


# A first run


def test_a_refused_first_run_leaves_no_job(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping())
    assert "does not exist" in rig.cli("run", "--once", status=2).stderr
    assert not rig.outbox.count("rowcast.jobs")
    rig.cli(*RUN, "--source", couch.url + "p", status=1)
    assert not rig.outbox.count("rowcast.jobs")
    retype(rig, "order.json", '"value": "order"', '"value": "ordr"')
    assert 'Did you mean "order"' in rig.cli(*RUN, status=2).stderr
    assert not rig.outbox.count("rowcast.jobs") and not rig.target.exists("orders")


def test_a_refused_first_inference_writes_no_file(rig, couch):
    couch.save(*shop.documents())
    rig.follow(couch)
    assert 'Did you mean "order"?' in rig.cli(*INFER, "--only", "ordr", status=2).stderr
    assert not (rig.folder / "mappings").exists() and not rig.outbox.count("rowcast.jobs")


def test_a_first_run_may_wait_for_its_kind(rig, couch):
    couch.save({"_id": "settings", "type": "config"})
    rig.follow(couch)
    write(rig, "order.json", shop.order_mapping())
    rig.once()
    assert rig.target.count("orders") == 0


# Where the plan cannot be made at the start


def test_a_node_that_starts_during_an_outage_still_meets_the_guard(loaded, couch):
    retype(loaded, "order.json", '"value": "order"', '"value": "ordr"')
    before = shop.everything(loaded)
    couch.gate = lambda request: Reply({"error": "maintenance"}, 503)
    service = loaded.start("run", "--create-tables", "--workers", 1)
    service.says("503")
    couch.gate = lambda request: None
    service.says("looks like a mistake")
    assert service.wait() == 2 and shop.everything(loaded) == before


def test_a_push_with_no_source_tries_the_jobs_own(loaded):
    loaded.configure(gateway={"url": ""})
    retype(loaded, "order.json", "$.status", "$.stauts")
    assert "Did you mean $.status?" in refused(loaded, *PUSH)


def test_a_push_that_cannot_read_the_source_says_what_may_be_lost(loaded, couch):
    couch.gate = lambda request: Reply({"error": "unauthorized"}, 401)
    retype(loaded, "order.json", "$.status", "$.phase")
    retype(loaded, "refund.json", '"value": "refund"', '"value": "credit"')
    loaded.configure(processing={"confirm_losses": True})
    said = refused(loaded, *PUSH)
    assert "orders.status: up to 20 values may be lost" in said
    assert "refunds: up to 4 documents may leave" in said and "cannot be read" in said


@pytest.mark.parametrize(
    ("old", "new"),
    [("$.status", "$.stauts"), ('"value": "order"', '"value": "ordr"'), ('"type",', '"tpye",')],
)
def test_a_near_miss_is_a_mistake_even_with_no_document_to_try(loaded, couch, old, new):
    loaded.configure(gateway={"url": ""})
    couch.gate = lambda request: Reply({"error": "unauthorized"}, 401)
    retype(loaded, "order.json", old, new)
    assert "Did you mean" in refused(loaded, *PUSH)


def test_a_path_that_the_job_has_met_is_no_near_miss(rig):
    write(rig, "all.json", mapping(parent("things", columns={"status": "$.status"})))
    rig.apply({"_id": "a", "status": "new", "status2": "paid"})
    retype(rig, "all.json", "$.status", "$.status2")
    assert "may be lost" in rig.cli(*PUSH).stderr


# Edits that are meant


@pytest.mark.parametrize("has_run", [False, True])
def test_a_mistyped_new_exclusion_is_named(rig, couch, has_run):
    couch.save(*shop.documents())
    rig.follow(couch)
    rig.configure(processing={"confirm_losses": True})
    if has_run:
        rig.once()
    customers = mapping(parent("customers"), kind="customer") | {"new_fields": "add"}
    write(rig, "customer.json", customers | {"exclude": ["$.emial"]})
    assert "the excluded $.emial. Did you mean $.email?" in rig.cli(*RUN, status=2).stderr
    write(rig, "customer.json", customers | {"exclude": ["$.email", "$.password"]})
    assert "warning" not in rig.once().stderr and not has_an_email(rig)


def test_a_removed_mapping_that_comes_back_ends_an_exclusion(inferred):
    inferred.configure(output={"schema_mappings": {"default_mode": "skip"}})
    file = inferred.folder / "mappings/customer.json"
    text = file.read_text()
    file.unlink()
    inferred.once()
    file.write_text(text)
    inferred.configure(processing={"confirm_losses": True})
    assert "it was removed, and is back, so 6 documents" in refused(inferred, *RUN)


def test_an_old_file_beside_an_edited_one_ends_no_exclusion(loaded):
    old = shop.files(loaded.folder)["order.json"]
    retype(loaded, "order.json", '"$.secret"', '"$.secret", "$.qty"')
    loaded.once()
    (loaded.folder / "mappings/order.json").write_bytes(old)
    retype(loaded, "refund.json", '"$.amount"', '"$.amount", "kind": "$.type"')
    assert "still leaves out $.qty" in loaded.once().stderr
    assert loaded.target.count("orders WHERE qty IS NOT NULL") == 0
    assert loaded.target.count("refunds WHERE kind = 'refund'") == 4
