"""Reads configuration and mapping files."""

import difflib
import json
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

from outbox.common.errors import UsageError
from outbox.common.limits import Limits
from outbox.common.text_files import read_chunks, strict_json

_FILE_BYTES = Limits().file_bytes


def read_json(path: Path, most_bytes: int = _FILE_BYTES) -> Any:
    return parse_json(read_text(path, most_bytes), str(path))


def read_text(path: Path, most_bytes: int = _FILE_BYTES) -> str:
    chunks = []
    size = 0
    for chunk in read_chunks(path):
        size += len(chunk.encode())
        if size > most_bytes:
            raise UsageError(
                f"{path} is larger than the limit of {most_bytes:,} bytes for a configuration "
                "or mapping file. Check that it is the right file, or raise limits.file_bytes."
            )
        chunks.append(chunk)
    return "".join(chunks)


def parse_json(text: str, origin: str) -> Any:
    """Parse JSON that may have comments and trailing commas."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found and found[key] != value:
                raise UsageError(f'{origin}: the key "{key}" stands twice in one object. Keep one.')
            found[key] = value
        return found

    try:
        return json.loads(strict_json(text), parse_float=Decimal, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise UsageError(
            f"{origin}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
        ) from None
    except (RecursionError, ValueError, ArithmeticError):
        raise UsageError(f"{origin}: nested too deeply, or holds an enormous number.") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    nearest = difflib.get_close_matches(word[:200], list(known), n=1, cutoff=0.5)
    return f' Did you mean "{nearest[0]}"?' if nearest else ""
