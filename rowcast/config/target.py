"""Builds a SQL target's connection settings from a URL or from the `output` section."""

import os
from pathlib import Path
from typing import Any

import msgspec

from applier.engines.settings import TargetSettings
from outbox.common.errors import UsageError
from rowcast.config.files import merged, parse_sections, resolve_path
from rowcast.config.sections import Connection, Sections
from rowcast.config.tls import ssl_mode
from rowcast.config.urls import ENGINES, database_url


def connection_keys(output: dict[str, Any], origin: str) -> tuple[Connection, bool]:
    """Return the connection's keys, and whether the file names a database at all.

    The keys are read from `output.db`, the engine's own block (such as `output.postgres`) or
    `output` itself, in that order.
    """
    mode = output.get("mode") if output.get("mode") != "http" else None
    names = (
        "db",
        mode if mode not in (None, "db") else ENGINES.get(output.get("engine", ""), "postgres"),
    )
    block = next((output[name] for name in names if name in output), None)
    if block is None:
        named = bool(mode or output.keys() & {"url", "host", "port", "database"})
        return parse_sections({"output": output}, origin).output, named
    # These keys do not locate the database, so they may also be given outside the block.
    outer: dict[str, Any] = {
        key: output[key]
        for key in ("engine", "table", "mapping", "schema_mappings")
        if key in output
    }
    return parse_sections({"output": merged(outer, block)}, origin).output, True


def target_settings(
    connection: Connection, sections: Sections, url_flag: str | None, origin: str, folder: Path
) -> TargetSettings:
    """Build the target's settings. `url_flag`, from `--target`, overrides the file's address."""
    mode = sections.output.mode
    named = (None if mode in ("db", "http") else mode) or connection.engine or "postgres"
    if named not in ENGINES:
        raise UsageError(
            f'{origin}: engine "{named}" is not one of postgres, mysql, mssql, oracle.'
        )
    fields: dict[str, Any] = {
        "engine": ENGINES[named],
        "username": connection.username or connection.user,
        "password": connection.password,
        "schema": connection.schema or None,
        "ssl_mode": connection.ssl_mode,
        "ssl_ca": connection.ssl_ca and str(resolve_path(folder, connection.ssl_ca)),
        "sync_commit": connection.sync_commit,
        "prepared_statements": connection.prepared_statements,
    }
    if url := url_flag or connection.url:
        fields |= database_url(url, "the target")
    else:
        libpq = os.environ if fields["engine"] == "postgres" else {}
        fields["host"] = connection.host or (
            "" if libpq.keys() & {"PGHOST", "PGSERVICE"} else "localhost"
        )
        fields["username"] = fields["username"] or (
            "" if libpq.keys() & {"PGUSER", "PGSERVICE"} else "postgres"
        )
        fields |= {"port": str(connection.port or ""), "database": connection.database}
    # PouchPipes writes "public" whatever the engine.
    if fields["engine"] != "postgres" and fields["schema"] == "public":
        fields["schema"] = None
    fields["ssl_mode"] = ssl_mode(fields, "the target", encrypt=connection.ssl)
    try:
        return msgspec.convert(fields, TargetSettings)
    except msgspec.ValidationError as error:
        raise UsageError(f"The target's connection is not valid: {error}.") from None
