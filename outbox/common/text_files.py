"""Reads text files as people save them."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from outbox.common.errors import UsageError

_CHUNK_BYTES = 1 << 16
_GZIP = b"\x1f\x8b"
# No pattern is possessive: Python before 3.11.5 gets some of those wrong.
_STRING = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
# These also match strings, so that nothing inside one is taken for a comment or a comma.
_COMMENT = re.compile(rf"{_STRING}|(?P<blanked>//[^\n]*|/\*.*?(?:\*/|\Z))", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|(?P<blanked>,)(?=\s*[\]}}])", re.DOTALL)


def read_chunks(path: Path) -> Iterator[str]:
    """The file's text, from UTF-8, UTF-16 or UTF-32, with no byte-order mark. It may be gzipped."""
    line = 1
    try:
        with _open_unzipped(path) as file:
            data = file.read(_CHUNK_BYTES)
            encoding = _encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)()
            while True:
                text = decoder.decode(data, final=not data)
                line += text.count("\n")
                yield text
                if not data:
                    return
                data = file.read(_CHUNK_BYTES)
    except UnicodeDecodeError as error:
        line += error.object[: error.start].decode(encoding, "ignore").count("\n")
        raise UsageError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02x} is not valid "
            f"{encoding.removesuffix('-sig').upper()}. The file may use a Windows code page, "
            "and which one cannot be told. Save it as UTF-8."
        ) from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise UsageError(
            f"{path} is a gzip file that is damaged or cut short. Export it again."
        ) from None
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


@contextmanager
def _open_unzipped(path: Path) -> Iterator[BufferedIOBase]:
    with path.open("rb") as file:
        if file.peek(2).startswith(_GZIP):
            with gzip.open(file) as unzipped:
                yield unzipped
        else:
            yield file


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # JSON starts with ASCII, so zero bytes give away UTF-16 that has no BOM.
    if head[:1] == b"\0":
        return "utf-16-be"
    if head[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def strict_json(text: str) -> str:
    """Blank out comments and trailing commas. Lines and columns stay where they were."""

    def blank(found: re.Match[str]) -> str:
        if found["blanked"]:
            return re.sub(r"[^\n]", " ", found["blanked"])
        return found.group()

    return _TRAILING_COMMA.sub(blank, _COMMENT.sub(blank, text))
