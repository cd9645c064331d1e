"""The Postgres in ./.rowcast, and the demo."""

import os
import re
import stat

import psycopg
import pytest

from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.embedded.server import PostgresServer
from tests.support.rig import ROWCAST, Process, rowcast
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow


def running(folder):
    return (folder / ".rowcast" / "postgres" / "data" / "postmaster.pid").exists()


def count(folder):
    return rowcast("sql", "-Atc", "SELECT count(*) FROM documents", cwd=folder, status=None).stdout


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "a folder, with an é"
    folder.mkdir()
    yield folder
    if running(folder):
        PostgresServer(folder / ".rowcast" / "postgres").stop("immediate")


def test_a_source_alone_is_mirrored_and_other_commands_share_the_server(folder, couch):
    couch.save({"_id": "a"})
    service = Process(["run", "--source", couch.url], folder, folder / "log")
    try:
        service.says("psql '")
        wait_until(lambda: count(folder) == "1\n")
        with psycopg.connect(re.search("psql '(.*)'", service.output)[1]) as connection:
            assert connection.execute("SHOW listen_addresses").fetchone() == ("",)
        assert "applier-" in rowcast("status", cwd=folder).stdout
        assert stat.S_IMODE(EmbeddedPostgres(folder / ".rowcast").sockets.stat().st_mode) == 0o700
        assert service.stop() == 0
    finally:
        service.kill()
    assert not running(folder)
    assert count(folder) == "1\n"
    assert not running(folder)


def test_the_next_command_stops_a_server_that_a_killed_one_left(folder, couch):
    service = Process(["run", "--source", couch.url], folder, folder / "log")
    try:
        wait_until(lambda: count(folder) == "0\n")
    finally:
        service.kill()
    assert running(folder)
    wait_until(lambda: count(folder) == "0\n" and not running(folder))


def test_a_folder_of_another_major_version_is_refused(folder):
    data = folder / ".rowcast" / "postgres" / "data"
    data.mkdir(parents=True)
    (data / "PG_VERSION").write_text("9\n")
    assert "Postgres 9" in rowcast("status", cwd=folder, status=1).stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="the other tests already run as an ordinary user")
def test_it_runs_for_a_user_who_is_not_root(folder, couch):
    couch.save({"_id": "a"})
    # Another id, but one that can still read this checkout and its Python.
    command = ["unshare", "--user", "--map-user=1000", "--map-group=1000", *ROWCAST]
    assert (
        "1 written"
        in rowcast("run", "--once", "--source", couch.url, cwd=folder, command=command).stdout
    )


def test_the_demo_tells_its_story_and_leaves_nothing(folder):
    output = rowcast(
        "demo", cwd=folder, env={"ROWCAST_TARGET": "postgresql://127.0.0.1:1/x"}
    ).stdout
    load, edit, growth, odd = re.split(r"(?m)^[1-4]\. ", output)[1:]
    assert "Oak stool" in load and "Oak stool" not in edit
    assert "order::2   " in load and "order::2   " not in edit
    assert "SPRING" in growth and re.search("refund::1 +19.99", growth)
    assert '{"qty": "a few"}' in odd and "$.items[*].qty" in odd
    assert not list(folder.iterdir())
