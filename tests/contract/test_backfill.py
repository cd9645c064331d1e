"""A backfill fetches the same revisions as the feed gave."""

from tests.contract.copies import note, stored
from tests.support.documents import mapping, parent

NOTES = mapping(parent("notes", columns={"text": "$.text"}))


def notes(rig):
    return dict(rig.target.rows("SELECT doc_id, text FROM notes"))


def test_older_documents_move_to_new_tables(rig, source):
    wanted = {doc_id: doc_id for doc_id in ["o'brien/é +?", *map(str, range(600))]}
    source.save(*(note(doc_id, text=doc_id) for doc_id in wanted))
    if source.allows_conflicts:
        source.add_leaves(*(note("c", _rev=rev, text=rev) for rev in ("2-ab", "2-bb")))
        wanted["c"] = "2-bb"
    rig.once()
    source.save(note("1", text="edited"))
    source.delete("2")
    del wanted["2"]
    rig.use(NOTES)
    rig.once()
    assert (notes(rig), stored(rig)) == (wanted | {"1": "edited"}, {})
    rig.cli("verify", "--deep")


def test_a_document_that_ignore_remove_keeps_does_not_hold_up_a_backfill(rig, gateway):
    rig.configure(processing={"ignore_remove": True})
    gateway.save(note("away", text="a"), note("here", text="b"))
    rig.once()
    gateway.save(note("away", "X"))
    rig.use(NOTES)
    rig.once()
    assert (notes(rig), list(stored(rig)), rig.failures()) == ({"here": "b"}, ["away"], {})
    rig.cli("verify", "--deep")
