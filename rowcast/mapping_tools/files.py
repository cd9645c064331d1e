"""Writes mapping files."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path

from applier.mapping.files.inferred_fields import (
    INFERRED_FOR,
    fields_of,
    inferred_fields_file,
    read_inferred_fields,
)
from applier.mapping.files.loading import parse_file
from outbox.common.errors import UsageError


def write_file(path: Path, text: str | None) -> None:
    """Replace a file atomically, creating its folder if need be. With None, remove the file."""
    try:
        if text is None:
            path.unlink()
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.new")
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(path)
    except OSError as error:
        raise UsageError(
            f"Cannot write {path}: {error.strerror}. Give --mappings another folder."
        ) from None


def record_inferred_fields(
    path: Path, job: str, written: Mapping[str, str], new: Collection[str] = ()
) -> None:
    """Record the fields of the files just written, so that one the user then removes stays out.

    What was recorded under the name of a `new` file is dropped: it was of an earlier file.
    """
    recorded = read_inferred_fields(path)
    fields = {name: paths for name, paths in recorded.items() if name not in new}
    for name, text in written.items():
        mapping = parse_file(name, text).mapping
        if mapping and mapping.roots:
            fields[name] = sorted({*fields.get(name, ()), *fields_of(mapping)})
    fields[INFERRED_FOR] = sorted({*fields.get(INFERRED_FOR, ()), job})
    write_file(inferred_fields_file(path), json.dumps(fields, indent=1) + "\n")
