"""Builds a SQL target's connection settings from a URL or from the `output` section."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from applier.engines.settings import EngineName, TargetSettings
from outbox.common.errors import UsageError
from rowcast.config.files import merged, parse_sections, resolve_path
from rowcast.config.sections import ConnectionKeys, Sections
from rowcast.config.tls import ssl_mode
from rowcast.config.urls import ENGINES, database_url

# Outside a block, any of these keys of `output` names a database.
_ADDRESS_KEYS = ("url", "host", "port", "database")
# These keys do not locate the database, so they may also be given outside the block.
_OUTER_KEYS = ("engine", "table", "mapping", "schema_mappings")


class ConfiguredTarget(NamedTuple):
    """What a file says of its SQL target."""

    keys: ConnectionKeys
    names_a_database: bool


def connection_keys(output: dict[str, Any], origin: str) -> ConfiguredTarget:
    """Read the connection's keys from the raw `output` section.

    They are taken from `output.db`, the engine's own block (such as `output.postgres`) or
    `output` itself, in that order.
    """
    mode = output.get("mode")
    if mode in (None, "db", "http"):
        engine = ENGINES.get(output.get("engine", ""), "postgres")
    else:
        engine = output["mode"]
    block = output["db"] if "db" in output else output.get(engine)

    if block is None:
        has_sql_mode = bool(mode) and mode != "http"
        has_address = any(key in output for key in _ADDRESS_KEYS)
        keys = parse_sections({"output": output}, origin).output
        return ConfiguredTarget(keys, names_a_database=has_sql_mode or has_address)
    outer = {key: output[key] for key in _OUTER_KEYS if key in output}
    keys = parse_sections({"output": merged(outer, block)}, origin).output
    return ConfiguredTarget(keys, names_a_database=True)


def target_settings(
    connection: ConnectionKeys, sections: Sections, url_flag: str | None, origin: str, folder: Path
) -> TargetSettings:
    """Build the target's settings. `url_flag`, from `--target`, overrides the file's address."""
    engine = _engine(connection, sections, origin)
    ssl_ca = str(resolve_path(folder, connection.ssl_ca)) if connection.ssl_ca else ""
    fields: dict[str, Any] = {
        "engine": engine,
        "username": connection.username or connection.user,
        "password": connection.password,
        "schema": connection.schema or None,
        "ssl_mode": connection.ssl_mode,
        "ssl_ca": ssl_ca,
        "sync_commit": connection.sync_commit,
        "prepared_statements": connection.prepared_statements,
    }
    url = url_flag or connection.url
    if url:
        fields |= database_url(url, "the target")
    else:
        fields["host"] = connection.host
        fields["port"] = str(connection.port or "")
        fields["database"] = connection.database
        if not fields["host"] and not _libpq_supplies(engine, "PGHOST"):
            fields["host"] = "localhost"
        if not fields["username"] and not _libpq_supplies(engine, "PGUSER"):
            fields["username"] = "postgres"
    # PouchPipes writes "public" whatever the engine.
    if fields["engine"] != "postgres" and fields["schema"] == "public":
        fields["schema"] = None
    fields["ssl_mode"] = ssl_mode(fields, "the target", encrypt=connection.ssl)
    try:
        return msgspec.convert(fields, TargetSettings)
    except msgspec.ValidationError as error:
        raise UsageError(f"The target's connection is not valid: {error}.") from None


def _engine(connection: ConnectionKeys, sections: Sections, origin: str) -> EngineName:
    name: str | None = sections.output.mode
    if name is None or name in ("db", "http"):
        name = connection.engine or "postgres"
    if name not in ENGINES:
        raise UsageError(f'{origin}: engine "{name}" is not one of postgres, mysql, mssql, oracle.')
    return ENGINES[name]


def _libpq_supplies(engine: EngineName, variable: str) -> bool:
    """Whether libpq takes a value from the environment, which a default of ours would hide."""
    return engine == "postgres" and (variable in os.environ or "PGSERVICE" in os.environ)
