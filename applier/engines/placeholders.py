"""Marks where values go in a statement, until a driver writes its own kind of parameter."""

from collections.abc import Callable


def placeholder(index: int) -> str:
    """No name can hold NUL, so a statement's text shows its placeholders without doubt."""
    return f"\0{index}\0"


def split_placeholders(sql: str) -> tuple[list[str], list[int]]:
    """The text around the placeholders, and the index that each stands for."""
    pieces = sql.split("\0")
    return pieces[::2], [*map(int, pieces[1::2])]


def fill_placeholders(sql: str, written: Callable[[int], str]) -> str:
    pieces = sql.split("\0")
    pieces[1::2] = [written(int(index)) for index in pieces[1::2]]
    return "".join(pieces)
