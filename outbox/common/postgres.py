"""Connecting to Postgres, for the outbox and for a target."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import psycopg

from outbox.common.errors import Outage, Refused

PostgresConnection = psycopg.Connection[tuple[Any, ...]]

# Without these, a connection across a network partition hangs for a quarter of an hour.
_DEFAULTS = {
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "25000",
}
# Under a stricter default, nodes that update the same rows would fail to serialize.
_READ_COMMITTED = """SELECT set_config('default_transaction_isolation', 'read committed', false)
    WHERE current_setting('default_transaction_isolation') <> 'read committed'"""
# The server may spend a second compiling a query of ours that then runs in a millisecond.
_NO_JIT = "; SET jit = off"
# libpq gives no SQLSTATE for a failed login.
_REFUSALS = ("authentication failed", "no password supplied", "does not exist", "pg_hba.conf")


class Address(msgspec.Struct, frozen=True):
    """A Postgres database. libpq's variables and `.pgpass` fill in what `parameters` leaves out."""

    parameters: Mapping[str, str]
    prepared_statements: bool = True

    def __repr__(self) -> str:
        host = self.parameters.get("host", "localhost")
        port = self.parameters.get("port")
        database = self.parameters.get("dbname", "")
        if port:
            return f"{host}:{port}/{database}"
        return f"{host}/{database}"

    def connect(self, name: str) -> PostgresConnection:
        """An autocommit connection that shows as `name` in pg_stat_activity."""
        parameters = {**_DEFAULTS, **self.parameters}
        parameters.update(application_name=name, client_encoding="UTF8")
        try:
            connection = psycopg.connect(
                psycopg.conninfo.make_conninfo(**parameters),
                autocommit=True,
                prepare_threshold=1 if self.prepared_statements else None,
            )
            set_up = _READ_COMMITTED
            # Behind a pooler, a setting would stay for others, so only the needed one is made.
            if self.prepared_statements:
                set_up += _NO_JIT
            connection.execute(set_up, prepare=False)
            return connection
        except psycopg.Error as error:
            raise self._why_not_connected(error) from None

    def _why_not_connected(self, error: psycopg.Error) -> Outage:
        # libpq's message starts with the address that it tried.
        _, _, cause = explain(error).rpartition("failed: ")
        if "root certificate file" in str(error):
            return Refused(f"Postgres at {self} cannot be verified: {cause} Check ssl_ca.")
        if any(words in str(error) for words in _REFUSALS):
            return Refused(
                f"Postgres at {self} refused the login: {cause} "
                "Check the user, password and database."
            )
        return Outage(f"Cannot reach Postgres at {self}: {cause}")


def explain(error: psycopg.Error) -> str:
    """The error as one sentence."""
    message = error.diag.message_primary
    if not message:
        message, _, _ = str(error).strip().partition("\n")
    return sentence(message, error.diag.message_detail)


def sentence(message: str, detail: str | None) -> str:
    within = f" ({detail[:300]})" if detail else ""
    return " ".join(f"{message[:500].rstrip('.')}{within}.".split())


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def integer_array(numbers: list[int]) -> str:
    """An array literal. psycopg's own list adapter takes twenty times as long."""
    return "{" + msgspec.json.encode(numbers)[1:-1].decode() + "}"


def named_queries(*files: Path) -> dict[str, str]:
    """The statements of `.sql` files, each introduced by a `-- name:` line."""
    queries = {}
    for file in files:
        for block in file.read_text(encoding="utf-8").split("-- name: ")[1:]:
            name, *lines = block.splitlines()
            queries[name] = "\n".join(line for line in lines if not line.startswith("--")).strip()
    return queries
