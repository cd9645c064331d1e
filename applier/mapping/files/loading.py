"""Finds a job's mapping files, reads them, and parses each one by itself."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PurePath
from typing import NamedTuple

from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.spec import MappingError, MappingSpec, Problem
from outbox.common.errors import UsageError
from outbox.common.json_files import parse_json, read_text
from outbox.common.limits import Limits
from outbox.ids import replace_unstorable


class ParsedMapping(NamedTuple):
    """What one file holds. `mapping` is None if the file is not JSON."""

    mapping: MappingSpec | None
    problems: list[Problem]


def read_mappings(path: Path | None, limits: Limits, problems: list[Problem]) -> list[MappingSpec]:
    """Parse the active mappings at `path`, adding any mistakes to `problems`."""
    if path is None:
        return []
    files = read_files(path, limits)
    folder = path if path.is_dir() else path.parent
    return parse_files(files, folder, problems)


def mapping_files(path: Path) -> list[Path]:
    """List the mapping files in a folder, sorted by name. A path to a file gives that file."""
    if not path.exists():
        raise UsageError(
            f"There are no mappings at {path}. Check the path, or write some with `rowcast infer`."
        )
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if _is_mapping_file(file))


def _is_mapping_file(file: Path) -> bool:
    name = file.name.lower()
    return name.endswith(".json") and not name.endswith(".meta.json") and not name.startswith(".")


def read_files(path: Path | None, limits: Limits) -> dict[str, str]:
    """The text of each mapping file at `path`, by its name."""
    if path is None:
        return {}
    files = {}
    problems = []
    for file in mapping_files(path):
        try:
            files[_storable(file.name)] = _storable(read_text(file, limits.file_bytes))
        except UsageError as error:
            problems.append(Problem("", "", str(error)))
    if problems:
        raise MappingError(problems)
    return files


def _storable(text: str) -> str:
    storable, _ = replace_unstorable(text)
    return storable


def parse_files(
    files: Mapping[str, str], folder: PurePath, problems: list[Problem]
) -> list[MappingSpec]:
    """Parse the active mappings among the files, adding any mistakes to `problems`."""
    mappings = []
    for name in sorted(files):
        parsed = parse_file(name, files[name])
        if parsed.problems:
            # Once more, for messages that name the folder.
            parsed = _parse(files[name], folder / name)
        problems += parsed.problems
        if parsed.mapping and parsed.mapping.active:
            mappings.append(replace(parsed.mapping, file=str(folder / name)))
    return in_order(mappings)


def valid_mappings(files: Mapping[str, str]) -> list[MappingSpec]:
    """Those that have no mistakes, switched off or not."""
    mappings = []
    for name, text in files.items():
        mapping, problems = parse_file(name, text)
        if mapping and not any(problem.fatal for problem in problems):
            mappings.append(mapping)
    return mappings


def in_order(mappings: Iterable[MappingSpec]) -> list[MappingSpec]:
    """One that grows to take any document comes last, so that new kinds can go before it."""
    return sorted(mappings, key=_grows_to_take_any_document)


def _grows_to_take_any_document(mapping: MappingSpec) -> bool:
    return mapping.matches_all and mapping.new_fields == "add"


@lru_cache(maxsize=4096)
def parse_file(name: str, text: str) -> ParsedMapping:
    """Cached, since most files are the same in every version. The result must not be changed."""
    return _parse(text, PurePath(name))


def _parse(text: str, file: PurePath) -> ParsedMapping:
    try:
        data = parse_json(text, str(file))
    except UsageError as error:
        return ParsedMapping(None, [Problem("", "", str(error))])
    problems: list[Problem] = []
    mapping = parse_mapping(data, file.stem, str(file), problems)
    if mapping:
        return ParsedMapping(mapping, problems)
    # It is switched off. Read it as if it were on, but its mistakes do not count.
    mapping = parse_mapping({**data, "meta": None}, file.stem, str(file), problems)
    assert mapping
    return ParsedMapping(replace(mapping, active=False), [])
