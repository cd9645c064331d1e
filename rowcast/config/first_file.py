"""`rowcast init`: writes a first configuration from the flags, with a variable for each password."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from outbox.common.errors import UsageError
from rowcast.config.jobs import DEFAULT_FILE, job_from_flags
from rowcast.config.json_schemas import KINDS, schema_text
from rowcast.config.options import DEFAULT_JOB, Options

_SCHEMAS = "schemas"
_PASSWORD = re.compile(r"(?<=://)([^:/]*):[^/]*(?=@)")
_PASSWORD_PARAMETER = re.compile(r"([?&])((?:ssl)?password)=[^&]*")

# A comment, a key and its value. With no comment, it belongs to the entry above.
_Entry = tuple[str, str, object]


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
    entries = [("", "$schema", f"{_SCHEMAS}/config.json"), *_entries(options, file.parent)]
    lines = []
    for comment, key, value in entries:
        lines += ["", f"  // {comment}"] if comment else []
        lines.append(f'  "{key}": {json.dumps(value, ensure_ascii=False)},')
    text = "\n".join(["{", *lines]).removesuffix(",") + "\n}\n"
    try:
        (file.parent / _SCHEMAS).mkdir(exist_ok=True)
        for kind in KINDS:
            (file.parent / _SCHEMAS / f"{kind}.json").write_text(
                schema_text(kind), encoding="utf-8"
            )
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {error.filename}: {error.strerror}.") from None
    yield f"Wrote {file}, and in {file.parent / _SCHEMAS} the JSON Schemas for your editor."
    if variables := re.findall(r"\$\{(\w+)\}", text):
        yield f"It holds no password. Set these variables: {', '.join(variables)}."
    yield "Next, `rowcast check` tests the connections, and `rowcast run --infer` starts copying."


def _entries(options: Options, folder: Path) -> Iterator[_Entry]:
    assert options.source
    is_file = "://" not in options.source
    source = os.path.relpath(options.source, folder) if is_file else options.source
    yield "The database to copy, a pattern such as userdb-*, or a file.", "source", _bare(source)
    if _PASSWORD.search(source):
        yield "", "auth", {"password": "${SOURCE_PASSWORD}"}
    if options.id_field:
        yield "", "gateway", {"id_field": options.id_field}
    target = options.target or ""
    comment = "The SQL database. If this is empty, it is an embedded Postgres in ./.rowcast."
    yield comment, "target", _with_variables(_bare(target), "TARGET")
    if _PASSWORD.search(target):
        yield "", "output", {"password": "${TARGET_PASSWORD}"}
    if options.outbox:
        url = _PASSWORD.sub(r"\1:${OUTBOX_PASSWORD}", options.outbox, count=1)
        comment = "The Postgres that queues the changes. In a URL, a password is percent-encoded."
        yield comment, "outbox", {"url": _with_variables(url, "OUTBOX")}
    mappings = os.path.relpath(options.mappings, folder) if options.mappings else ""
    comment = "The files that turn documents into rows. If this is empty, ./mappings is looked for."
    yield comment, "mappings", mappings
    if options.job not in (None, DEFAULT_JOB):
        yield "Each entry is a job, and may override any key above.", "jobs", [{"id": options.job}]


def _bare(url: str) -> str:
    return _PASSWORD.sub(r"\1", url, count=1)


def _with_variables(url: str, prefix: str) -> str:
    return _PASSWORD_PARAMETER.sub(lambda p: f"{p[1]}{p[2]}=${{{prefix}_{p[2].upper()}}}", url)
