"""Each TLS mode, against servers with and without a certificate."""

import socket
import ssl
import struct
import threading
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

from applier.engines import open_engine
from outbox.common.errors import Outage, UsageError
from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options
from tests.support.certificates import self_signed
from tests.support.rig import Rig
from tests.support.targets.mariadb import MariaDb
from tests.support.targets.postgres import Postgres, full_build

pytestmark = pytest.mark.slow

_IS_ENCRYPTED = {
    "postgres": "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
    "mysql": "SELECT variable_value <> '' FROM information_schema.session_status "
    "WHERE variable_name = 'Ssl_version'",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    folder.chmod(0o755)
    ours, key = self_signed(folder, host="DNS:localhost")
    return SimpleNamespace(
        ours=ours, key=key, stranger=self_signed(folder, "stranger")[0], missing=folder / "none.pem"
    )


@pytest.fixture(scope="module")
def secure_mariadb(files):
    with closing(MariaDb(f"--ssl-cert={files.ours}", f"--ssl-key={files.key}")) as server:
        yield server.url("mysql")


@pytest.fixture(scope="module")
def secure_postgres(files):
    with closing(Postgres(full_build())) as server:
        server.use_certificate(files.ours, files.key)
        yield server.url("postgres")


def target(folder, url, **output):
    """The settings that a user gets from this URL and these keys in a file."""
    place = SimpleNamespace(url=url)
    rig = Rig(folder, SimpleNamespace(url="postgresql://127.0.0.1:1/unused"), place)
    rig.configure(output=output)
    return load_jobs(Options(folder / "rowcast.json"))[0].applier.target


def outcome(settings):
    with closing(open_engine(settings)) as engine:
        try:
            engine.connect("tests", 60)
        except (Outage, UsageError):
            return "refused"
        return "encrypted" if engine.execute(_IS_ENCRYPTED[settings.engine])[0][0] else "plain"


# What is said, the host's name, and the outcome with a server that has a certificate and one that has none.
CASES = [
    ({}, "localhost", "encrypted", "plain"),
    ({"ssl_mode": "disable"}, "localhost", "plain", "plain"),
    ({"ssl_mode": "prefer"}, "localhost", "encrypted", "plain"),
    ({"ssl_mode": "require"}, "localhost", "encrypted", "refused"),
    ({"ssl_mode": "require", "ssl_ca": "stranger"}, "localhost", "refused", "refused"),
    ({"ssl_mode": "prefer", "ssl_ca": "stranger"}, "localhost", "refused", "refused"),
    ({"ssl_mode": "verify-ca", "ssl_ca": "ours"}, "127.0.0.1", "encrypted", "refused"),
    ({"ssl_mode": "verify-ca", "ssl_ca": "stranger"}, "localhost", "refused", "refused"),
    ({"ssl_mode": "verify-full"}, "localhost", "refused", "refused"),
    ({"ssl_ca": "ours"}, "localhost", "encrypted", "refused"),
    ({"ssl_ca": "ours"}, "127.0.0.1", "refused", "refused"),
    ({"ssl_ca": "stranger"}, "localhost", "refused", "refused"),
    ({"ssl_ca": "missing"}, "localhost", "refused", "refused"),
]


def spellings(folder, files, url, said):
    """The same settings in the URL, in the file, and half in each."""
    said = {key: str(getattr(files, v)) if key == "ssl_ca" else v for key, v in said.items()}
    for in_url in dict.fromkeys([(), (*said,)[:1], (*said,)]):
        query = "&".join(f"{key}={said[key]}" for key in in_url)
        in_file = {key: value for key, value in said.items() if key not in in_url}
        yield target(folder, url + f"?{query}" * bool(query), **in_file)


@pytest.mark.parametrize("name", ["postgres", "mariadb"])
def test_each_mode_against_a_real_server(request, tmp_path, files, name):
    plain = request.getfixturevalue(name).url("postgres" if name == "postgres" else "mysql")
    urls = request.getfixturevalue(f"secure_{name}"), plain
    wrong = [
        (said, host, expected, found)
        for said, host, *outcomes in CASES
        for url, expected in zip(urls, outcomes, strict=True)
        for settings in spellings(tmp_path, files, url.replace("127.0.0.1", host), said)
        if (found := outcome(settings)) != expected
    ]
    assert wrong == []


def test_settings_that_contradict_each_other_are_refused(tmp_path, files):
    for keys in ({"ssl": True}, {"ssl_ca": str(files.ours)}):
        with pytest.raises(UsageError, match="Remove one of the two"):
            target(tmp_path, "mysql://u@127.0.0.1/x?ssl_mode=disable", **keys)


class Listener:
    """Goes as far as each protocol's TLS handshake, and notes whether the client then went on."""

    def __init__(self, engine, files, *, offers_tls=True):
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(files.ours, files.key)
        self._offers_tls = offers_tls
        self.url = f"{engine}://u:secret@127.0.0.1:{self._socket.getsockname()[1]}/x"
        self.heard = []
        self._thread = threading.Thread(target=self._serve, args=[getattr(self, f"_{engine}")])
        self._thread.start()

    def close(self):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._socket.close()

    def _serve(self, talk):
        with suppress(OSError):
            while client := self._socket.accept()[0]:
                with client, suppress(OSError, EOFError):
                    client.settimeout(20)
                    self.heard.append(talk(client))

    def _oracle(self, client):
        if client.recv(1, socket.MSG_PEEK) != b"\x16":
            return "plain"
        with self._context.wrap_socket(client, server_side=True) as secure:
            return "encrypted" if secure.recv(1) else None

    def _mssql(self, client):
        """By MS-TDS: PRELOGIN's option 1 is 0 for "login only", 1 or 3 for "all" and 2 for "none"."""
        asked = _packet(client)
        offset = next(
            struct.unpack_from(">H", asked, n + 1)[0] for n in range(0, 40, 5) if asked[n] == 1
        )
        answer = 2 if not self._offers_tls or asked[offset] == 2 else int(asked[offset] > 0)
        options = struct.pack(">BHHBHHB", 0, 11, 6, 1, 17, 1, 255)
        _send(client, 4, options + bytes([16, 0, 0, 0, 0, 0, answer]))
        if answer == 2:
            return "plain" if client.recv(1) else None
        self._context.maximum_version = ssl.TLSVersion.TLSv1_2
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        session = self._context.wrap_bio(incoming, outgoing, server_side=True)
        while not session.version():
            incoming.write(_packet(client))
            with suppress(ssl.SSLWantReadError):
                session.do_handshake()
            if outgoing.pending:
                _send(client, 18, outgoing.read())
        is_data = client.recv(1) == b"\x17"
        return ("encrypted" if answer else "login only") if is_data else None


def _packet(client):
    if len(header := client.recv(8, socket.MSG_WAITALL)) < 8:
        raise EOFError
    return client.recv(struct.unpack_from(">H", header, 2)[0] - 8, socket.MSG_WAITALL)


def _send(client, kind, data):
    client.sendall(struct.pack(">BBHI", kind, 1, 8 + len(data), 0) + data)


def heard(folder, files, engine, said, host="localhost", **listening):
    with closing(Listener(engine, files, **listening)) as listener:
        *_, settings = spellings(folder, files, listener.url.replace("127.0.0.1", host), said)
        with closing(open_engine(settings)) as opened, pytest.raises((Outage, UsageError)):
            opened.connect("tests", 60)
    return set(listener.heard) - {None}


@pytest.mark.parametrize("engine", ["mssql", "oracle"])
@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ({"ssl_mode": "disable"}, {"plain"}),
        ({"ssl_mode": "require"}, {"encrypted"}),
        ({"ssl_ca": "ours"}, {"encrypted"}),
        ({"ssl_ca": "stranger"}, set()),
        ({"ssl_ca": "missing"}, set()),
        ({"ssl_mode": "verify-full"}, set()),
    ],
    ids=str,
)
def test_the_login_goes_only_to_a_listener_that_satisfies_the_mode(
    tmp_path, files, engine, said, expected
):
    assert heard(tmp_path, files, engine, said) == expected


@pytest.mark.parametrize(
    ("said", "offers_tls", "expected"),
    [({}, True, {"encrypted"}), ({}, False, {"plain"}), ({"ssl_mode": "require"}, False, set())],
)
def test_sql_server_gets_all_data_encrypted_if_it_can(tmp_path, files, said, offers_tls, expected):
    assert heard(tmp_path, files, "mssql", said, offers_tls=offers_tls) == expected


@pytest.mark.parametrize("engine", ["mssql", "oracle"])
def test_a_certificate_for_another_host_passes_only_under_verify_ca(tmp_path, files, engine):
    for mode, expected in (("verify-full", set()), ("verify-ca", {"encrypted"})):
        said = {"ssl_ca": "ours", "ssl_mode": mode}
        assert heard(tmp_path, files, engine, said, "127.0.0.1") == expected
