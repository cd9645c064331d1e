"""`rowcast db`: a loopback port to the embedded Postgres, for programs that cannot use its socket.

Connections are passed on to the socket, so a running server needs no restart, and the port closes
with the command. The socket trusts every role but one, so only that one is let through.
"""

import os
import secrets
import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress
from typing import NamedTuple

import psycopg
from psycopg import sql

from outbox.common.errors import RowcastError, UsageError
from rowcast.embedded.folder import EmbeddedPostgres

ROLE = "analyst"

_RULE = f"local all {ROLE} scram-sha-256\n"
_RELOAD_SECONDS = 10.0

# The codes that a greeting has in place of a protocol version.
_CANCEL = 80877102
_ENCRYPTION_REQUESTS = (80877103, 80877104)
_PROTOCOL_MAJOR_VERSION = 3
_LONGEST_GREETING = 10_000
_GREETING_SECONDS = 10.0


def prepare_role(embedded: EmbeddedPostgres) -> str:
    """Returns its password, which stays the same from one start to the next."""
    password = _kept_password(embedded)
    rules = embedded.home / "data" / "pg_hba.conf"
    if not rules.read_text().startswith(_RULE):
        rules.write_text(_RULE + rules.read_text())
    _set_up_role(embedded, password)
    deadline = time.monotonic() + _RELOAD_SECONDS
    while _takes_any_password(embedded):
        if time.monotonic() > deadline:
            raise RowcastError(f"The embedded Postgres asks for no password. Check {rules}.")
        time.sleep(0.05)
    return password


def _kept_password(embedded: EmbeddedPostgres) -> str:
    file = embedded.home / f"{ROLE}.password"
    if not (file.exists() and file.read_text().strip()):
        file.touch(0o600)
        file.write_text(secrets.token_urlsafe(18))
    return file.read_text().strip()


def _set_up_role(embedded: EmbeddedPostgres, password: str) -> None:
    try:
        with psycopg.connect(embedded.url, autocommit=True) as connection:
            with suppress(psycopg.errors.DuplicateObject):
                connection.execute(f"CREATE ROLE {ROLE} LOGIN IN ROLE pg_read_all_data")
            # Hashed here, so that the server's log could never show it.
            hashed = connection.pgconn.encrypt_password(password.encode(), ROLE.encode()).decode()
            connection.execute(sql.SQL(f"ALTER ROLE {ROLE} PASSWORD {{}}").format(hashed))
            connection.execute(f"GRANT CREATE ON DATABASE postgres TO {ROLE}")
            connection.execute("SELECT pg_reload_conf()")
    except psycopg.Error as error:
        raise RowcastError(f'Cannot set up the role "{ROLE}": {error}') from None


def _takes_any_password(embedded: EmbeddedPostgres) -> bool:
    with suppress(psycopg.OperationalError):
        psycopg.connect(embedded.url, user=ROLE, password=secrets.token_hex()).close()
        return True
    return False


class Port(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True
    # How long `handle_request` waits.
    timeout = 1.0

    def __init__(self, embedded: EmbeddedPostgres, number: int) -> None:
        self.socket_path = os.fspath(embedded.sockets / ".s.PGSQL.5432")
        try:
            super().__init__(("127.0.0.1", number), _ClientForwarder)
        except OSError as error:
            raise UsageError(
                f"Cannot listen on port {number}: {error.strerror}. Give another --port."
            ) from None

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is no error of ours."""


class _Greeting(NamedTuple):
    """The first message of Postgres's protocol."""

    # A request, or the protocol's version with the major number in the upper half.
    code: int
    # Names and values in turn, each ended by a zero byte.
    body: bytes

    def is_allowed(self) -> bool:
        if self.code == _CANCEL:
            return True
        words = self.body.split(b"\0")
        parameters = zip(words[::2], words[1::2], strict=False)
        users = [value for name, value in parameters if name == b"user"]
        return self.code >> 16 == _PROTOCOL_MAJOR_VERSION and users == [ROLE.encode()]

    def encoded(self) -> bytes:
        return struct.pack("!ii", 8 + len(self.body), self.code) + self.body


class _ClientForwarder(socketserver.BaseRequestHandler):
    """Checks one client's greeting, then passes bytes between it and the server's socket."""

    server: Port

    def handle(self) -> None:
        client: socket.socket = self.request
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        client.settimeout(_GREETING_SECONDS)
        greeting = _read_greeting(client)
        while greeting.code in _ENCRYPTION_REQUESTS:
            client.sendall(b"N")
            greeting = _read_greeting(client)
        if not greeting.is_allowed():
            refusal = b'SFATAL\0C28000\0Mthis port takes only the user "%b"\0\0' % ROLE.encode()
            client.sendall(struct.pack("!ci", b"E", 4 + len(refusal)) + refusal)
            return
        client.settimeout(None)
        with socket.socket(socket.AF_UNIX) as postgres:
            postgres.connect(self.server.socket_path)
            postgres.sendall(greeting.encoded())
            answers = threading.Thread(target=_pass_on, args=(postgres, client), daemon=True)
            answers.start()
            _pass_on(client, postgres)
            answers.join()


def _read_greeting(client: socket.socket) -> _Greeting:
    length, code = struct.unpack("!ii", _read_exactly(client, 8))
    if not 8 <= length <= _LONGEST_GREETING:
        raise ConnectionError
    return _Greeting(code, _read_exactly(client, length - 8))


def _read_exactly(client: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        more = client.recv(size - len(data))
        if not more:
            raise ConnectionError
        data += more
    return data


def _pass_on(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
