"""Makes ids and other text storable in Postgres, which holds no NUL and no lone surrogate."""

import re

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_CODE = "0000|d[89a-f][0-9a-f]{2}|241b"
# The mark itself is escaped only where it would read as an escape, so other ids stay as they are.
_TO_ESCAPE = re.compile(f"[\x00\ud800-\udfff]|␛(?={_CODE})")
_ESCAPED = re.compile(f"␛({_CODE})")


def escape_key(key: str) -> str:
    """Make a key storable, keeping distinct keys distinct."""
    if key.isascii() and "\x00" not in key:
        return key
    return _TO_ESCAPE.sub(lambda found: f"␛{ord(found[0]):04x}", key)


def unescape_key(key: str) -> str:
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), key) if "␛" in key else key


def replace_unstorable(text: str) -> tuple[str, int]:
    """The text with U+FFFD for what cannot be stored, and how many characters that were."""
    return _UNSTORABLE.subn("\ufffd", text)
