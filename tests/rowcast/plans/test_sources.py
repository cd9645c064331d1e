"""A source, login or list that is not the job's changes nothing."""

from contextlib import closing

import pytest

from tests.support import shop
from tests.support.shop import effects, refused
from tests.support.sources.couchdb import Couch

RUN = ("run", "--once", "--create-tables")
REPAIR = ("verify", "--deep", "--repair")


@pytest.fixture
def staging(couch):
    """It has the same ids, so no limit on deletions would stop it."""
    with closing(Couch()) as other:
        other.created += 1
        other.save({"_id": "ticket::1", "type": "ticket"})
        other.save(*(each | {"status": "test"} for each in shop.documents()))
        yield other


@pytest.mark.parametrize("command", [RUN, REPAIR, ("resync",), ("relay", "--once")])
def test_another_database_is_refused(loaded, staging, command):
    said = refused(loaded, *command, "--source", staging.url)
    assert "the job has read" in said and staging.url in said
    loaded.once()


def test_a_resync_from_another_database_creates_no_table(inferred, staging):
    refused(inferred, "resync", "--source", staging.url)
    assert not inferred.target.exists("tickets")
    inferred.cli("resync", "--source", staging.url, "--force")
    assert inferred.target.column("SELECT DISTINCT status FROM orders") == ["test"]


def test_another_database_is_known_by_its_documents_where_it_has_no_identity(
    loaded, staging, couch
):
    staging.created = couch.created
    assert "has 30 in an older revision" in refused(loaded, *RUN, "--source", staging.url)


def test_another_database_at_the_jobs_address_is_no_source_for_a_repair(loaded, couch):
    couch.recreate()
    couch.save(*(each | {"status": "test"} for each in reversed(shop.documents())))
    assert "dropped and created again" in refused(loaded, *REPAIR)


def test_a_resync_from_a_faithful_replica_goes_ahead(loaded, couch):
    with closing(Couch()) as replica:
        replica.created += 1
        replica.save(*couch.documents().values())
        loaded.cli("resync", "--source", replica.url)
        assert loaded.state("source") == replica.url


def test_another_address_of_the_same_database_goes_ahead(loaded, couch):
    url = couch.url.replace("127.0.0.1", "localhost")
    assert effects(loaded, "--source", url) == {("other_address", "source"): ("change", None)}
    assert "warning" not in loaded.once("--source", url).stderr


def test_a_mistyped_database(loaded, couch):
    assert "has no database" in refused(loaded, *RUN, "--source", couch.url + "p")


@pytest.mark.parametrize("command", [RUN, REPAIR, ("resync",)])
def test_a_file_is_no_source_for_a_job_with_a_feed(loaded, command):
    file = loaded.file(each | {"status": "old", "_rev": "1-0"} for each in shop.documents())
    assert "is a file" in refused(loaded, *command, "--source", file)


@pytest.mark.parametrize("command", [RUN, ("relay", "--once"), ("resync",)])
def test_a_mistyped_selector(loaded, command):
    loaded.configure(changes_feed={"selector": {"type": "ordr"}})
    assert "No document is selected now" in refused(loaded, *command)


def test_a_relay_that_knows_no_target_sees_a_mistyped_selector(loaded, couch):
    (loaded.folder / "relay.json").write_text('{"changes_feed": {"selector": {"type": "ordr"}}}')
    flags = ("--config", "relay.json", "--outbox", loaded.outbox.url, "--source", couch.url)
    assert "No document is selected now" in refused(loaded, "relay", "--once", *flags)


def test_a_narrower_selector_is_a_loss(loaded):
    loaded.configure(changes_feed={"selector": {"type": "refund"}})
    found = effects(loaded)
    assert found["rows_leave", "orders"] == ("loss", 20)
    assert found["rows_leave", "order_items"] == ("loss", 40)
    assert "would delete 20 of the 20 rows" in loaded.once().stderr
    assert (loaded.target.count("orders"), loaded.target.count("refunds")) == (0, 4)


def test_a_repair_counts_child_rows(loaded, couch):
    many = [{"sku": f"s{n}"} for n in range(30)]
    couch.save({"_id": "order::big", "type": "order", "items": many})
    loaded.once()
    couch.purge("order::big")
    loaded.configure(processing={"confirm_losses": True})
    assert "30 of the 70 rows of order_items" in refused(loaded, *REPAIR)
    loaded.configure(processing={"confirm_losses": False})
    assert "30 of the 70 rows" in loaded.cli(*REPAIR).stderr


def test_the_jobs_own_repair_takes_no_row_of_the_owners(loaded, couch):
    loaded.target.run(
        "CREATE TABLE notes (o text REFERENCES orders ON DELETE CASCADE);"
        "INSERT INTO notes VALUES ('order::1')"
    )
    couch.purge("order::1")
    loaded.configure(verify={"every_seconds": 1})
    loaded.serve()
    why = loaded.await_(lambda: loaded.outbox.value("SELECT not_repaired FROM rowcast.differences"))
    assert "your table notes would lose 1 row" in why and loaded.target.count("notes") == 1
