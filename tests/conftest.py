import gc
import os
import tempfile
from contextlib import closing, suppress

import pytest
from hypothesis import HealthCheck, settings

from tests.support import in_process
from tests.support.rig import Rig
from tests.support.sources.couchdb import Couch
from tests.support.targets.given import REAL_SERVERS, GivenServer
from tests.support.targets.h2 import H2
from tests.support.targets.mariadb import MariaDb, MySql
from tests.support.targets.postgres import Postgres

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The tests create hundreds of databases, which is quicker in memory, where there is room.
with suppress(OSError):
    _memory = os.statvfs("/dev/shm")
    if _memory.f_bavail * _memory.f_frsize > 8 << 30 and not _memory.f_flag & os.ST_NOEXEC:
        tempfile.tempdir = os.environ.setdefault("TMPDIR", "/dev/shm")

# These are slow to start, so one worker runs all the tests of each.
_ONE_PER_RUN = {"mysql", "oracle_on_h2"}
_SERVER_FIXTURES = {"postgres", "mariadb", "mysql", "either", "apart", "anywhere", "on_a_server"}


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "processes: its commands run as real processes, with the default intervals"
    )


def pytest_collection_finish():
    # Commands run in this process, so it collects garbage nearly as rarely as theirs would.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test is quick if it is marked so, or needs no database server and is not marked slow."""
    for item in items:
        if not (_SERVER_FIXTURES & set(item.fixturenames) or item.get_closest_marker("slow")):
            item.add_marker("quick")
        given = getattr(item, "callspec", None)
        for server in _ONE_PER_RUN & {
            *item.fixturenames,
            *map(str, given.params.values() if given else ()),
        }:
            item.add_marker(pytest.mark.xdist_group(server))
    # The long ones first, so that no worker is left alone with them at the end.
    items.sort(key=lambda item: "system" not in item.path.parts)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Code that runs in the test's process must not find the repository's `./mappings`."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _commands_in_process(request, monkeypatch):
    if request.node.get_closest_marker("processes"):
        yield
    else:
        with in_process.allowed(monkeypatch):
            yield


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="session")
def second_postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="session")
def mariadb():
    with closing(MariaDb()) as server:
        yield server


@pytest.fixture(scope="session")
def mysql():
    with closing(MySql()) as server:
        yield server


@pytest.fixture
def oracle_on_h2(monkeypatch):
    return H2(monkeypatch)


@pytest.fixture
def mssql():
    return GivenServer("mssql")


@pytest.fixture
def oracle():
    return GivenServer("oracle")


@pytest.fixture
def database(postgres):
    with closing(postgres.new_database()) as database:
        yield database


@pytest.fixture
def rig(tmp_path, database):
    """The outbox is in the target database."""
    with closing(Rig(tmp_path, database, database)) as rig:
        yield rig


def rig_with_target(request, server_fixture):
    folder, outbox = request.getfixturevalue("tmp_path"), request.getfixturevalue("database")
    if server_fixture == "shared":
        with closing(Rig(folder, outbox, outbox)) as rig:
            yield rig
        return
    server = request.getfixturevalue(server_fixture)
    with closing(server.new_database()) as target, closing(Rig(folder, outbox, target)) as rig:
        yield rig


@pytest.fixture(params=["shared", "second_postgres"])
def either(request):
    """The outbox is in the target database, and then on another server."""
    yield from rig_with_target(request, request.param)


@pytest.fixture
def apart(request):
    yield from rig_with_target(request, "second_postgres")


@pytest.fixture(params=["shared", "mariadb", "mysql", "oracle_on_h2", *REAL_SERVERS])
def anywhere(request):
    """A target of each engine."""
    yield from rig_with_target(request, request.param)


@pytest.fixture(params=["shared", "mariadb", *REAL_SERVERS])
def on_a_server(request):
    """The same without H2, which other processes cannot reach."""
    yield from rig_with_target(request, request.param)


@pytest.fixture
def couch():
    with closing(Couch()) as source:
        yield source
