"""The Postgres in ./.rowcast, and the demo."""

import os
import re
import signal
import stat
import subprocess
from urllib.parse import urlsplit

import psycopg
import pytest

from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.embedded.server import PostgresServer
from tests.support.rig import ROWCAST, Process, rowcast
from tests.support.waiting import accepts, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.processes]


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
    load, edit, growth, odd, damage = re.split(r"(?m)^[1-5]\. ", output)[1:]
    assert "Oak stool" in load and "Oak stool" not in edit
    assert "order::2   " in load and "order::2   " not in edit
    assert "SPRING" in growth and re.search("refund::1 +19.99", growth)
    assert '{"qty": "a few"}' in odd and "$.items[*].qty" in odd
    assert re.search('(?s)order::1 +orders.status is "lost".* mended.*order::1 +shipped', damage)
    assert damage.count("full pass") == 1
    assert not list(folder.iterdir())


@pytest.fixture
def service(folder, couch):
    couch.save({"_id": "a"})
    service = Process(["run", "--source", couch.url, "--workers", 1], folder, folder / "log")
    try:
        wait_until(lambda: count(folder) == "1\n")
        yield service
    finally:
        service.kill()


def postmaster(folder):
    return int((folder / ".rowcast/postgres/data/postmaster.pid").read_text().split()[0])


def test_a_copy_leaves_the_original_alone_and_a_killed_server_is_restarted(folder, couch, service):
    copy, pid = folder.with_name("copy"), postmaster(folder)
    copy.mkdir()
    subprocess.run(["cp", "-a", folder / ".rowcast", copy], check=False)
    assert "default" in rowcast("status", cwd=copy).stdout
    assert (postmaster(folder), running(copy)) == (pid, False)

    os.kill(pid, signal.SIGKILL)
    service.says("was started again")
    couch.save({"_id": "b"})
    service.says("the applier is working again")
    wait_until(lambda: count(folder) == "2\n")


def test_db_opens_a_port_for_one_reader_with_a_password(folder, service):
    def open_port():
        process = Process(["db", "--port", 0], folder, folder / f"{len(ports)}.log")
        ports.append(process)
        process.says("Ctrl-C")
        return re.search(r"postgresql://\S+", process.output)[0]

    ports = []
    try:
        url = open_port()
        with psycopg.connect(url, autocommit=True) as connection:
            assert connection.execute("SELECT doc_id FROM documents").fetchall() == [("a",)]
            connection.execute("CREATE SCHEMA mine; CREATE VIEW mine.all_ AS TABLE documents")
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute("DELETE FROM documents")
            assert len(connection.execute("SELECT repeat('x', 3000000)").fetchone()[0]) == 3_000_000
        for login, refusal in (
            ({"password": "x"}, "password"),
            ({"user": "postgres"}, "only the user"),
        ):
            with pytest.raises(psycopg.OperationalError, match=refusal):
                psycopg.connect(url, **login)
        port, password = urlsplit(url).port, urlsplit(url).password
        assert "another --port" in rowcast("db", "--port", port, cwd=folder, status=2).stderr
        assert urlsplit(open_port()).password == password
        assert [process.stop() for process in ports] == [0, 0]
    finally:
        for process in ports:
            process.kill()
    assert not accepts(port) and count(folder) == "1\n"
    assert password not in (folder / ".rowcast/postgres/postgres.log").read_text()
