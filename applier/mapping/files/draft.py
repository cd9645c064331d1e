"""`Draft`: a folder of mappings with edits that have not been written yet."""

import json
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from applier.mapping.files.inferred_fields import (
    CHOSEN_TYPES,
    INFERRED_FOR,
    TYPES_KNOWN,
    fields_of,
    inferred_fields_file,
    read_inferred_fields,
    types_of,
)
from applier.mapping.files.loading import parse_file, read_files
from outbox.common.errors import UsageError
from outbox.common.limits import Limits


@dataclass
class Draft:
    """The guard sees the edits first. `path` is a folder, or the one file."""

    path: Path
    files_on_disk: dict[str, str]
    files: dict[str, str]
    # What `.inferred.json` holds, or will.
    inferred_fields: dict[str, list[str]]
    # What to tell the user once it is saved.
    remarks: list[str] = field(default_factory=list)
    _has_new_record: bool = False

    @classmethod
    def read(cls, path: Path, limits: Limits) -> "Draft":
        files = read_files(path, limits) if path.exists() else {}
        return cls(path, files, dict(files), read_inferred_fields(path))

    @property
    def is_one_file(self) -> bool:
        return self.path.suffix.lower() == ".json" and not self.path.is_dir()

    @property
    def folder(self) -> Path:
        return self.path.parent if self.is_one_file else self.path

    def record_as_inferred(
        self, job: str, names: Collection[str], new: Collection[str] = (), *, types: bool
    ) -> None:
        """Record the fields of those files, so that one which the user then removes stays out.

        What was recorded under the name of a `new` file is dropped: it was of an earlier file.
        With `types`, those that are not in the files on disk are recorded as Rowcast's choice.
        """
        record = {key: each for key, each in self.inferred_fields.items() if key not in new}

        def add(key: str, values: Collection[str]) -> None:
            if values:
                record[key] = sorted({*record.get(key, ()), *values})

        for name in names:
            mapping = parse_file(name, self.files[name]).mapping
            if not (mapping and mapping.roots):
                continue
            record.setdefault(name, [])
            add(name, fields_of(mapping))
            if types:
                add(CHOSEN_TYPES, types_of(mapping) - self._types_on_disk(name))
        if types:
            add(TYPES_KNOWN, new)
        add(INFERRED_FOR, [job])
        self._has_new_record |= record != self.inferred_fields
        self.inferred_fields = record

    def _types_on_disk(self, name: str) -> set[str]:
        if name not in self.files_on_disk:
            return set()
        mapping = parse_file(name, self.files_on_disk[name]).mapping
        return types_of(mapping) if mapping else set()

    def save(self) -> list[str]:
        """Write what has changed. Returns the remarks, the first time."""
        for name in sorted({*self.files, *self.files_on_disk}):
            if self.files.get(name) != self.files_on_disk.get(name):
                write_file(self.folder / name, self.files.get(name))
        if self._has_new_record:
            text = json.dumps(self.inferred_fields, indent=1) + "\n"
            write_file(inferred_fields_file(self.path), text)
        remarks, self.remarks = self.remarks, []
        return remarks


def write_file(path: Path, text: str | None) -> None:
    """Replace a file atomically, creating its folder if need be. With None, remove the file."""
    try:
        if text is None:
            path.unlink(missing_ok=True)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f".{path.name}.{os.getpid()}.new")
        unfinished.write_text(text, encoding="utf-8", newline="")
        unfinished.replace(path)
    except OSError as error:
        raise UsageError(
            f"Cannot write {path}: {error.strerror}. Give --mappings another folder."
        ) from None
