"""Text"""

import re
from typing import Annotated, Any
from urllib.parse import quote, unquote

from applier.mapping.transforms.registry import PATTERN, Count, Text, Whole, transform
from applier.mapping.values.json_values import BadValue, as_text
from applier.mapping.values.patterns import TimedPattern, timed_pattern
from applier.schema.types import JSON, TEXT


def _as_regex(value: object) -> TimedPattern:
    return timed_pattern(as_text(value))


Regex = Annotated[TimedPattern, _as_regex, PATTERN]


@transform("trim", TEXT, ("  a b ", "trim()", "a b"))
def trim(value: Text) -> str:
    """Removes white space from both ends."""
    return value.strip()


@transform("trimStart ltrim", TEXT, (" a ", "trimStart()", "a "))
def trim_start(value: Text) -> str:
    """Removes white space from the start."""
    return value.lstrip()


@transform("trimEnd rtrim", TEXT, (" a ", "trimEnd()", " a"))
def trim_end(value: Text) -> str:
    """Removes white space from the end."""
    return value.rstrip()


@transform("strip_chars", TEXT, ("#7#-", 'strip_chars(,"#-")', "7"))
def strip_chars(value: Text, chars: Text) -> str:
    """Removes these characters from both ends."""
    return value.strip(chars)


@transform("toUpperCase uppercase upper", TEXT, ("sku-9", "toUpperCase()", "SKU-9"))
def upper(value: Text) -> str:
    """Capitals."""
    return value.upper()


@transform("toLowerCase lowercase lower", TEXT, ("Ann@X.org", "toLowerCase()", "ann@x.org"))
def lower(value: Text) -> str:
    """Small letters."""
    return value.lower()


@transform("toTitleCase propercase", TEXT, ("ana souza", "toTitleCase()", "Ana Souza"))
def title(value: Text) -> str:
    """One capital at the start of each word."""
    return re.sub(r"\w[\w']*", lambda word: word.group().capitalize(), value)


@transform("camelcase", TEXT, ("ship_to", "camelcase()", "shipTo"))
def camelcase(value: Text) -> str:
    """Joins the words, each after the first with a capital."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", " ", value)
    words: list[str] = re.findall(r"[^\W_]+", spaced)
    if not words:
        return ""
    first, *others = words
    return first.lower() + "".join(word.capitalize() for word in others)


@transform("concat", TEXT, ("a", 'concat(,"-",null,"b")', "a-b"), takes_null=True)
def concat(value: Any, sep: Text = "", *further: Any) -> str:
    """Joins the value, or its elements, and any further arguments. Nulls are skipped."""
    parts = []
    for item in (value, *further):
        if isinstance(item, list):
            parts += item
        else:
            parts.append(item)
    return sep.join(as_text(part) for part in parts if part is not None)


@transform("join", TEXT, (["a", None, 2], 'join(,", ")', "a, 2"))
def join(value: Any, sep: Text = ",", *further: Any) -> str:
    """As `concat`, but null stays null."""
    return concat(value, sep, *further)


@transform("replace", TEXT, ("a.b.c", 'replace(,".","/")', "a/b/c"))
def replace(value: Text, old: Text, new: Text = "") -> str:
    """Replaces every occurrence."""
    return value.replace(old, new)


@transform("replace_regex", TEXT, ("ab12", r'replace_regex(,"(\D+)(\d+)","$2$1")', "12ab"))
def replace_regex(value: Text, pattern: Regex, new: Text = "") -> str:
    """Replaces every match of a Python regular expression, within 1 s. Groups are `$1`, `$2`."""

    def filled(match: re.Match[str]) -> str:
        def group(reference: re.Match[str]) -> str:
            symbol = reference[1]
            if symbol == "$":
                return "$"
            number = int(symbol)
            if number > pattern.groups:
                return reference.group()
            return match[number] or ""

        return re.sub(r"\$([0-9]|\$)", group, new)

    return pattern.sub(filled, value)


def _filler(value: str, length: int, char: str) -> str:
    missing = max(0, length - len(value))
    if not char:
        return ""
    # `char` may be several characters, of which the last repeat is cut.
    repeats = missing // len(char) + 1
    return (char[:missing] * repeats)[:missing]


@transform("padStart pad_left", TEXT, (7, 'padStart(,3,"0")', "007"))
def pad_start(value: Text, length: Count, char: Text = " ") -> str:
    """Fills up to a length, at the start."""
    return _filler(value, length, char) + value


@transform("padEnd pad_right", TEXT, ("a", 'padEnd(,3,".")', "a.."))
def pad_end(value: Text, length: Count, char: Text = " ") -> str:
    """Fills up to a length, at the end."""
    return value + _filler(value, length, char)


@transform("substring substr", TEXT, ("abcdef", "substring(,1,3)", "bcd"))
def substring(value: Text, start: Whole, length: Count = -1) -> str:
    """`length` characters, or the rest. `start` counts from 0, or from the end if negative."""
    rest = value[start:]
    if length < 0:
        return rest
    return rest[:length]


@transform("left", TEXT, ("abcdef", "left(,2)", "ab"))
def left(value: Text, n: Count) -> str:
    """The first characters."""
    return value[:n]


@transform("right", TEXT, ("abcdef", "right(,2)", "ef"))
def right(value: Text, n: Count) -> str:
    """The last characters."""
    if n == 0:
        return ""
    return value[-n:]


@transform("split", JSON, ("a, b", 'split(,",")[1].trim()', "b"))
def split(value: Text, sep: Text = ",") -> list[str]:
    """An array of the parts. An index past its end gives null."""
    if not sep:
        return list(value)
    return value.split(sep)


@transform(
    "encodeURIComponent urlencode", TEXT, ("a b/é", "encodeURIComponent()", "a%20b%2F%C3%A9")
)
def encode_uri_component(value: Text) -> str:
    """As in JavaScript."""
    return quote(value, safe="!'()*")


@transform("decodeURIComponent urldecode", TEXT, ("a%20b+c", "decodeURIComponent()", "a b+c"))
def decode_uri_component(value: Text) -> str:
    """As in JavaScript: a broken escape fails."""
    if re.search(r"%(?![0-9A-Fa-f]{2})", value):
        raise BadValue(value, "has a broken escape")
    return unquote(value, errors="strict")


@transform("toString to_string", TEXT, (True, "toString()", "true"))
def to_string(value: Text) -> str:
    """Text stays as it is; anything else is written as JSON."""
    return value
