"""Reads a configuration file: expands variables, warns of unknown keys, and splits it into jobs."""

import difflib
import logging
import math
import os
import re
import typing
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from outbox.common.errors import UsageError
from outbox.common.json_files import read_json, suggestion
from outbox.ids import replace_unstorable
from rowcast.config.sections import IGNORED_KEYS, REFUSED_KEYS, Output, Sections

log = logging.getLogger(__name__)

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
# For these keys "" is a real value, which means that there is no such column.
_MAY_BE_EMPTY = ("rev_column",)
# Under this key, a section notes an unknown one that may have been meant to name the target.
MISSPELT = "(misspelt)"
_LOCATING_KEYS = (
    "output",
    "target",
    "url",
    "host",
    "database",
    "mode",
    "postgres",
    "mysql",
    "mssql",
    "oracle",
)


def read_jobs(path: Path) -> dict[str | None, dict[str, Any]]:
    """Return each job's sections, merged over the shared ones, by the job's id.

    A file without `jobs` describes a single job, whose id is None.
    """
    data = read_json(path)
    if not isinstance(data, dict):
        raise UsageError(f"{path}: a configuration is a JSON object, with sections such as output.")
    reader = _Reader(path)
    if not data.keys() & {*Sections.__struct_fields__, "jobs"} and data.keys() & set(
        Output.__struct_fields__
    ):
        data = {"output": data}
    listed = data.pop("jobs", None) or []
    shared = reader.known_keys(data, Sections, "")
    jobs: dict[str | None, dict[str, Any]] = {}
    for number, entry in enumerate(listed if isinstance(listed, list) else [{}]):
        name = (
            reader.expand_variables(entry.pop("id", None), "jobs")
            if isinstance(entry, dict)
            else None
        )
        if not name or not isinstance(name, str) or name in jobs:
            raise UsageError(
                f'{path}: jobs is a list of objects, and jobs[{number}] needs an "id" of its own.'
            )
        jobs[name] = merged(shared, reader.known_keys(entry, Sections, "", f"jobs[{name}]."))
    if reader.ignored:
        log.info(
            "%s: ignoring what has no meaning in Rowcast: %s.", path, ", ".join(reader.ignored)
        )
    return jobs or {None: shared}


def resolve_path(folder: Path, name: str) -> Path:
    """Resolve a path that the configuration names, relative to the configuration's `folder`.

    If the path exists only relative to the working directory, that one is used.
    """
    return Path(name) if not (folder / name).exists() and Path(name).exists() else folder / name


def merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Merge two dictionaries recursively. Values in `over` win."""
    result = dict(base)
    for key, value in over.items():
        below = result.get(key)
        result[key] = (
            merged(below, value) if isinstance(value, dict) and isinstance(below, dict) else value
        )
    return result


def parse_sections(data: dict[str, Any], origin: str) -> Sections:
    """Validate raw sections and convert them to `Sections`. `origin` names the file in errors.

    Numbers and booleans may be given as text, because variables expand to text.
    """
    try:
        return msgspec.convert(data, Sections, strict=False)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
        key = place.rstrip("`")
        if problem.startswith("Invalid enum value"):
            problem += f". It is one of {', '.join(_choices(key))}"
        raise UsageError(f"{origin}: {key}: {problem.replace('`', '')}.") from None


def _non_null_types(annotation: Any) -> tuple[Any, ...]:
    return tuple(
        kind for kind in typing.get_args(annotation) or [annotation] if kind is not type(None)
    )


def _choices(key: str) -> tuple[str, ...]:
    """The values that a dotted key with a `Literal` type allows."""
    kind: Any = Sections
    for name in key.split("."):
        annotation = typing.get_type_hints(kind)[name]
        kind = (
            annotation
            if typing.get_origin(annotation) is typing.Literal
            else _non_null_types(annotation)[0]
        )
    return typing.get_args(kind)


class _Reader:
    """Cleans the raw JSON of one file, and collects the PouchPipes keys that it ignores."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.ignored: list[str] = []

    def known_keys(
        self, data: dict[str, Any], struct: Any, section: str, job: str = ""
    ) -> dict[str, Any]:
        """Keep the keys that `struct` has, with variables expanded, and warn of unknown ones.

        Null and "" count as not given.
        """
        fields = typing.get_type_hints(struct)
        kept: dict[str, Any] = {}
        for key, value in data.items():
            place = f"{section}.{key}".lstrip(".")
            if key in IGNORED_KEYS.get(section, "").split():
                self.ignored.append(place)
            elif key in fields:
                inner = _non_null_types(fields[key])[0]
                if isinstance(value, dict) and hasattr(inner, "__struct_fields__"):
                    kept[key] = self.known_keys(value, inner, place, job)
                elif (value := self.expand_variables(value, job + place)) is not None and (
                    value != "" or key in _MAY_BE_EMPTY
                ):
                    kept[key] = value
            elif key in REFUSED_KEYS.get(section, "").split() and value:
                raise UsageError(
                    f"{self._path}: Rowcast cannot honour {job}{place}. Use changes_feed.selector on "
                    "CouchDB, changes_feed.channels on Couchbase, or source.match in a mapping."
                )
            elif not key.startswith(("_", "$")):
                if section in ("", "output") and difflib.get_close_matches(
                    key[:200], _LOCATING_KEYS, cutoff=0.65
                ):
                    kept[MISSPELT] = (
                        f"{self._path}: {job}{place} is not a known key.{suggestion(key, fields)}"
                    )
                log.warning(
                    "%s: %s%s is not a known key.%s",
                    self._path,
                    job,
                    place,
                    suggestion(key, [*fields, "jobs"]),
                )
        return kept

    def expand_variables(self, value: Any, place: str) -> Any:
        """Replace `${NAME}` and `${NAME:-default}` in every string inside `value`."""

        def variable(found: re.Match[str]) -> str:
            if found[1] not in os.environ and found[2] is None:
                raise UsageError(
                    f"{self._path}: {place} uses ${{{found[1]}}}, which is not set. "
                    f"Set it, or write ${{{found[1]}:-default}}."
                )
            return os.environ.get(found[1]) or found[2] or ""

        if isinstance(value, list):
            return [self.expand_variables(item, place) for item in value]
        if isinstance(value, dict):
            return {key: self.expand_variables(item, place) for key, item in value.items()}
        if isinstance(value, float) and not math.isfinite(value):
            raise UsageError(
                f"{self._path}: {place} is NaN or Infinity, which JSON does not have. Give a number."
            )
        if not isinstance(value, str):
            return float(value) if isinstance(value, Decimal) else value
        if replace_unstorable(value)[1]:
            raise UsageError(f"{self._path}: {place} holds NUL or a lone surrogate. Remove it.")
        return _VARIABLE.sub(variable, value)
