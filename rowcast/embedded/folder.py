"""The `./.rowcast/` folder, whose embedded Postgres runs for as long as any command uses it."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import quote

from outbox.common.errors import RowcastError, UsageError
from rowcast.embedded.server import PostgresServer

log = logging.getLogger(__name__)

# A Unix socket's whole path must fit in about 100 bytes.
_MAX_SOCKET_FOLDER_BYTES = 80


class EmbeddedPostgres:
    """The embedded Postgres of one folder: its address, and its shared use by commands."""

    def __init__(self, folder: Path = Path(".rowcast")) -> None:
        self.folder = folder.resolve()
        self.home = self.folder / "postgres"

    @property
    def exists(self) -> bool:
        return (self.home / "data").exists()

    @property
    def sockets(self) -> Path:
        """The folder for the server's socket: its own, or one in /tmp if that path won't do.

        The server has no password and no TCP port, so only users who may enter this folder can
        connect.
        """
        path = os.fsencode(self.home)
        # The server's setting is a list of quoted folders.
        is_plain = path.isascii() and b"," not in path and b'"' not in path
        if is_plain and len(path) <= _MAX_SOCKET_FOLDER_BYTES:
            return self.home
        return Path("/tmp") / f"rowcast-{sha256(path).hexdigest()[:16]}"

    @property
    def url(self) -> str:
        return f"postgresql://postgres@:5432/postgres?host={quote(str(self.sockets))}"

    def connection_fields(self) -> dict[str, Any]:
        """Return the fields of `TargetSettings` that connect to this server."""
        return {
            "engine": "postgres",
            "ssl_mode": None,
            "host": str(self.sockets),
            "port": "5432",
            "database": "postgres",
            "username": "postgres",
        }

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the server running inside a `with` block, starting it if need be.

        Every process that uses the server holds a shared file lock, which is released even if the
        process is killed. The last one to leave stops the server.
        """
        try:
            self.folder.mkdir(exist_ok=True)
            self.home.mkdir(mode=0o700, exist_ok=True)
            self.sockets.mkdir(mode=0o700, exist_ok=True)
            (self.folder / ".gitignore").write_text("*\n")
            server = PostgresServer(self.home)
        except OSError as error:
            raise UsageError(
                f"Cannot use {error.filename} for the embedded Postgres: {error.strerror}. "
                "Run this in a folder of your own, or name a database with --target."
            ) from None
        if self.sockets.lstat().st_uid not in (os.geteuid(), self.home.stat().st_uid):
            raise RowcastError(f"{self.sockets} belongs to another user. Remove it.")
        with (self.folder / "users.lock").open("w") as users:
            try:
                with self._start_stop_lock():
                    fcntl.flock(users, fcntl.LOCK_SH)
                    self._start_if_down(server)
                yield
            finally:
                if self.folder.exists():
                    self._stop_if_last_user(users.fileno(), server)

    def restart_if_dead(self) -> None:
        """For a command that goes on inside `running`. It is cheap enough to call every second."""
        with suppress(OSError):
            server = PostgresServer(self.home)
            if self.exists and not server.has_process():
                try:
                    with self._start_stop_lock():
                        self._start_if_down(server)
                    log.warning("The embedded Postgres had died, and was started again.")
                except RowcastError as error:
                    log.warning("%s", error)

    def _start_if_down(self, server: PostgresServer) -> None:
        server.forget_the_original()
        if not server.running():
            server.start(self.sockets, {"max_wal_size": "2GB"})

    def _stop_if_last_user(self, users: int, server: PostgresServer) -> None:
        with self._start_stop_lock():
            fcntl.flock(users, fcntl.LOCK_UN)
            try:
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return
            server.stop()
            fcntl.flock(users, fcntl.LOCK_UN)
            if self.sockets != self.home and not any(self.sockets.iterdir()):
                self.sockets.rmdir()

    @contextmanager
    def _start_stop_lock(self) -> Iterator[None]:
        """Let only one process at a time start or stop the server."""
        with (self.folder / "start.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self.sockets.mkdir(mode=0o700, exist_ok=True)
            yield
