"""`rowcast init`: writes a first configuration from the flags, with a variable for each password."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from outbox.common.errors import UsageError
from rowcast.config.jobs import DEFAULT_FILE, job_from_flags
from rowcast.config.json_schemas import SCHEMA_NAMES, schema_text
from rowcast.config.options import DEFAULT_JOB, Options

_SCHEMAS = "schemas"
_PASSWORD = re.compile(r"(?<=://)(?P<user>[^:/]*):[^/]*(?=@)")
_PASSWORD_PARAMETER = re.compile(r"(?P<separator>[?&])(?P<name>(?:ssl)?password)=[^&]*")


class _ConfigLine(NamedTuple):
    """A top-level key. With no comment, it is written right under the one before."""

    key: str
    value: object
    comment: str = ""


def write_first_file(options: Options) -> Iterator[str]:
    """Yields lines for the user."""
    file = options.config or DEFAULT_FILE
    if file.exists():
        raise UsageError(f"{file} exists. Edit it, or name another file with --config.")
    if not options.source or options.source == "-":
        raise UsageError(
            "Give the source, as in --source http://user:password@localhost:5984/shop."
        )
    # This refuses whatever a later command would.
    job_from_flags(options)
    text = _file_text(_config_lines(options, file.parent))
    schemas = file.parent / _SCHEMAS
    try:
        schemas.mkdir(exist_ok=True)
        for name in SCHEMA_NAMES:
            (schemas / f"{name}.json").write_text(schema_text(name), encoding="utf-8")
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {error.filename}: {error.strerror}.") from None
    yield f"Wrote {file}, and in {schemas} the JSON Schemas for your editor."
    variables = re.findall(r"\$\{(\w+)\}", text)
    if variables:
        yield f"It holds no password. Set these variables: {', '.join(variables)}."
    yield "Next, `rowcast check` tests the connections, and `rowcast run --infer` starts copying."


def _file_text(config_lines: Iterable[_ConfigLine]) -> str:
    lines = ["{"]
    for line in config_lines:
        if line.comment:
            lines += ["", f"  // {line.comment}"]
        lines.append(f'  "{line.key}": {json.dumps(line.value, ensure_ascii=False)},')
    return "\n".join(lines).removesuffix(",") + "\n}\n"


def _config_lines(options: Options, folder: Path) -> Iterator[_ConfigLine]:
    yield _ConfigLine("$schema", f"{_SCHEMAS}/config.json")

    source = options.source
    assert source
    if "://" not in source:
        source = os.path.relpath(source, folder)
    comment = "The database to copy, a pattern such as userdb-*, or a file."
    yield _ConfigLine("source", _without_password(source), comment)
    if _PASSWORD.search(source):
        yield _ConfigLine("auth", {"password": "${SOURCE_PASSWORD}"})
    if options.id_field:
        yield _ConfigLine("gateway", {"id_field": options.id_field})

    target = options.target or ""
    comment = "The SQL database. If this is empty, it is an embedded Postgres in ./.rowcast."
    yield _ConfigLine("target", _with_variables(_without_password(target), "TARGET"), comment)
    if _PASSWORD.search(target):
        yield _ConfigLine("output", {"password": "${TARGET_PASSWORD}"})

    if options.outbox:
        url = _PASSWORD.sub(r"\g<user>:${OUTBOX_PASSWORD}", options.outbox, count=1)
        comment = "The Postgres that queues the changes. In a URL, a password is percent-encoded."
        yield _ConfigLine("outbox", {"url": _with_variables(url, "OUTBOX")}, comment)

    mappings = os.path.relpath(options.mappings, folder) if options.mappings else ""
    comment = "The files that turn documents into rows. If this is empty, ./mappings is looked for."
    yield _ConfigLine("mappings", mappings, comment)

    comment = "A command that would lose many rows or values then needs --force, or your yes."
    yield _ConfigLine("processing", {"confirm_losses": True}, comment)

    if options.job not in (None, DEFAULT_JOB):
        comment = "Each entry is a job, and may override any key above."
        yield _ConfigLine("jobs", [{"id": options.job}], comment)


def _without_password(url: str) -> str:
    return _PASSWORD.sub(r"\g<user>", url, count=1)


def _with_variables(url: str, prefix: str) -> str:
    """Turn a parameter such as `?password=secret` into `?password=${PREFIX_PASSWORD}`."""

    def with_variable(parameter: re.Match[str]) -> str:
        name = parameter["name"]
        variable = f"{prefix}_{name.upper()}"
        return f"{parameter['separator']}{name}=${{{variable}}}"

    return _PASSWORD_PARAMETER.sub(with_variable, url)
