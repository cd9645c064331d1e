from tests.contract.copies import assert_copied, note


def test_a_database_that_was_created_again_halts_the_job(rig, couchdb):
    couchdb.save(note("a"))
    rig.once()
    couchdb.start_over()
    couchdb.save(note("b"), note("c"))
    assert "was dropped and created again" in rig.once(status=1).stdout
    rig.cli("resync", "--force")
    assert_copied(rig, couchdb, "b", "c")
