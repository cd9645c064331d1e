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

import psycopg
from psycopg import sql

from outbox.common.errors import RowcastError, UsageError
from rowcast.embedded.folder import EmbeddedPostgres

ROLE = "analyst"

_RULE = f"local all {ROLE} scram-sha-256\n"
_CANCEL, _ENCRYPTION_REQUESTS = 80877102, (80877103, 80877104)
_LONGEST_GREETING = 10_000
_GREETING_SECONDS = _RELOAD_SECONDS = 10.0


def prepare_role(embedded: EmbeddedPostgres) -> str:
    """Returns its password, which stays the same from one start to the next."""
    file, rules = embedded.home / f"{ROLE}.password", embedded.home / "data" / "pg_hba.conf"
    if not (file.exists() and file.read_text().strip()):
        file.touch(0o600)
        file.write_text(secrets.token_urlsafe(18))
    password = file.read_text().strip()
    if not rules.read_text().startswith(_RULE):
        rules.write_text(_RULE + rules.read_text())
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
    deadline = time.monotonic() + _RELOAD_SECONDS
    while _takes_any_password(embedded):
        if time.monotonic() > deadline:
            raise RowcastError(f"The embedded Postgres asks for no password. Check {rules}.")
        time.sleep(0.05)
    return password


def _takes_any_password(embedded: EmbeddedPostgres) -> bool:
    with suppress(psycopg.OperationalError):
        psycopg.connect(embedded.url, user=ROLE, password=secrets.token_hex()).close()
        return True
    return False


class Port(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    # How long `handle_request` waits.
    timeout = 1.0

    def __init__(self, embedded: EmbeddedPostgres, number: int) -> None:
        self.socket_path = os.fspath(embedded.sockets / ".s.PGSQL.5432")
        try:
            super().__init__(("127.0.0.1", number), _Connection)
        except OSError as error:
            raise UsageError(
                f"Cannot listen on port {number}: {error.strerror}. Give another --port."
            ) from None

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is no error of ours."""


class _Connection(socketserver.BaseRequestHandler):
    server: Port

    def handle(self) -> None:
        client: socket.socket = self.request
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        client.settimeout(_GREETING_SECONDS)
        code, rest = _greeting(client)
        while code in _ENCRYPTION_REQUESTS:
            client.sendall(b"N")
            code, rest = _greeting(client)
        words = rest.split(b"\0")
        users = [
            value for key, value in zip(words[::2], words[1::2], strict=False) if key == b"user"
        ]
        if code != _CANCEL and (code >> 16, users) != (3, [ROLE.encode()]):
            refusal = b'SFATAL\0C28000\0Mthis port takes only the user "%b"\0\0' % ROLE.encode()
            client.sendall(struct.pack("!ci", b"E", 4 + len(refusal)) + refusal)
            return
        client.settimeout(None)
        with socket.socket(socket.AF_UNIX) as postgres:
            postgres.connect(self.server.socket_path)
            postgres.sendall(struct.pack("!ii", 8 + len(rest), code) + rest)
            answers = threading.Thread(target=_pass_on, args=(postgres, client), daemon=True)
            answers.start()
            _pass_on(client, postgres)
            answers.join()


def _greeting(client: socket.socket) -> tuple[int, bytes]:
    """The first message of Postgres's protocol: its code, and what follows that."""
    length, code = struct.unpack("!ii", _exactly(client, 8))
    if not 8 <= length <= _LONGEST_GREETING:
        raise ConnectionError
    return code, _exactly(client, length - 8)


def _exactly(client: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := client.recv(size - len(data))):
            raise ConnectionError
        data += more
    return data


def _pass_on(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
