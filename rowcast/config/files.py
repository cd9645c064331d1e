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

_VARIABLE = re.compile(r"\$\{(?P<name>\w+)(?::-(?P<default>[^}]*))?\}")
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

# Each job's sections before they are validated, by the job's id.
RawJobs = dict[str | None, dict[str, Any]]


def read_jobs(path: Path) -> RawJobs:
    """Return each job's sections, merged over the shared ones, by the job's id.

    A file without `jobs` describes a single job, whose id is None.
    """
    data = read_json(path)
    if not isinstance(data, dict):
        raise UsageError(f"{path}: a configuration is a JSON object, with sections such as output.")
    if _holds_only_output_keys(data):
        data = {"output": data}
    listed = data.pop("jobs", None) or []
    reader = _ConfigReader(path)
    shared = reader.known_keys(data, Sections, "")
    if not isinstance(listed, list):
        raise _job_needs_id(path, 0)

    jobs: RawJobs = {}
    for number, own in enumerate(listed):
        if not isinstance(own, dict):
            raise _job_needs_id(path, number)
        name = reader.expand_variables(own.pop("id", None), "jobs")
        if not name or not isinstance(name, str) or name in jobs:
            raise _job_needs_id(path, number)
        jobs[name] = merged(shared, reader.known_keys(own, Sections, "", f"jobs[{name}]."))
    if reader.ignored:
        log.info(
            "%s: ignoring what has no meaning in Rowcast: %s.", path, ", ".join(reader.ignored)
        )
    return jobs or {None: shared}


def _holds_only_output_keys(data: dict[str, Any]) -> bool:
    """Whether the file is the inside of an `output` section, with no sections around it."""
    has_sections = any(key in data for key in (*Sections.__struct_fields__, "jobs"))
    return not has_sections and any(key in data for key in Output.__struct_fields__)


def _job_needs_id(path: Path, number: int) -> UsageError:
    return UsageError(
        f'{path}: jobs is a list of objects, and jobs[{number}] needs an "id" of its own.'
    )


def resolve_path(folder: Path, name: str) -> Path:
    """Resolve a path that the configuration names, relative to the configuration's `folder`.

    If the path exists only relative to the working directory, that one is used.
    """
    if not (folder / name).exists() and Path(name).exists():
        return Path(name)
    return folder / name


def merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Merge two dictionaries recursively. Values in `over` win."""
    result = dict(base)
    for key, value in over.items():
        below = result.get(key)
        if isinstance(value, dict) and isinstance(below, dict):
            result[key] = merged(below, value)
        else:
            result[key] = value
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


def _main_type(annotation: Any) -> Any:
    """`X` for the annotation `X | None`, and for `X` itself."""
    members = typing.get_args(annotation) or [annotation]
    return next(member for member in members if member is not type(None))


def _choices(key: str) -> tuple[str, ...]:
    """The values that a dotted key with a `Literal` type allows."""
    annotation: Any = Sections
    for name in key.split("."):
        annotation = typing.get_type_hints(annotation)[name]
        if typing.get_origin(annotation) is not typing.Literal:
            annotation = _main_type(annotation)
    return typing.get_args(annotation)


def _resembles_locating_key(key: str) -> bool:
    return bool(difflib.get_close_matches(key[:200], _LOCATING_KEYS, cutoff=0.65))


class _ConfigReader:
    """Cleans the raw JSON of one file, and collects the PouchPipes keys that it ignores."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.ignored: list[str] = []

    def known_keys(
        self, data: dict[str, Any], struct: Any, section: str, job_prefix: str = ""
    ) -> dict[str, Any]:
        """Keep the keys that `struct` has, with variables expanded, and warn of unknown ones.

        Null and "" count as not given. `job_prefix` goes before each key in messages.
        """
        fields = typing.get_type_hints(struct)
        kept: dict[str, Any] = {}
        for key, value in data.items():
            place = f"{section}.{key}".lstrip(".")
            full_place = job_prefix + place
            if key in IGNORED_KEYS.get(section, "").split():
                self.ignored.append(place)
            elif key in fields:
                inner = _main_type(fields[key])
                if isinstance(value, dict) and hasattr(inner, "__struct_fields__"):
                    kept[key] = self.known_keys(value, inner, place, job_prefix)
                    continue
                expanded = self.expand_variables(value, full_place)
                if expanded is not None and (expanded != "" or key in _MAY_BE_EMPTY):
                    kept[key] = expanded
            elif key in REFUSED_KEYS.get(section, "").split() and value:
                raise UsageError(
                    f"{self._path}: Rowcast cannot honour {full_place}. Use changes_feed.selector on "
                    "CouchDB, changes_feed.channels on Couchbase, or source.match in a mapping."
                )
            elif not key.startswith(("_", "$")):
                unknown = f"{self._path}: {full_place} is not a known key."
                if section in ("", "output") and _resembles_locating_key(key):
                    kept[MISSPELT] = unknown + suggestion(key, fields)
                log.warning("%s%s", unknown, suggestion(key, [*fields, "jobs"]))
        return kept

    def expand_variables(self, value: Any, place: str) -> Any:
        """Replace `${NAME}` and `${NAME:-default}` in every string inside `value`."""
        if isinstance(value, list):
            return [self.expand_variables(item, place) for item in value]
        if isinstance(value, dict):
            return {key: self.expand_variables(item, place) for key, item in value.items()}
        if isinstance(value, float) and not math.isfinite(value):
            raise UsageError(
                f"{self._path}: {place} is NaN or Infinity, which JSON does not have. Give a number."
            )
        if isinstance(value, Decimal):
            return float(value)
        if not isinstance(value, str):
            return value
        _, unstorable = replace_unstorable(value)
        if unstorable:
            raise UsageError(f"{self._path}: {place} holds NUL or a lone surrogate. Remove it.")
        return _VARIABLE.sub(lambda variable: self._value_of(variable, place), value)

    def _value_of(self, variable: re.Match[str], place: str) -> str:
        name, default = variable["name"], variable["default"]
        if name not in os.environ and default is None:
            raise UsageError(
                f"{self._path}: {place} uses ${{{name}}}, which is not set. "
                f"Set it, or write ${{{name}:-default}}."
            )
        return os.environ.get(name) or default or ""
