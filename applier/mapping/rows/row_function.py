"""Generates the Python function that makes a tree's rows, as dataclasses does for `__init__`.

This is for speed: a function call for each step of each value is five times as slow. The generated
code handles only the common cases, and falls back to `Cell.value` for anything unusual and for
every error. Nothing from a mapping enters the source text; names and constants are passed in as
objects.
"""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from time import time_ns
from typing import Any

from xxhash import xxh3_64_digest

from applier.mapping.leftovers.layout import Place
from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.cells import Cell
from applier.mapping.values.exact import meant_kind
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import Document, Scope, document_field
from applier.schema.tables import TreeRows, as_lines

_ORIGIN_VARIABLES = {None: "element", "element": "element", "parent": "parent", "root": "body"}
_NO_SCOPE = Scope(Document("", None, {}), None)
_TEMPORAL = ("date", "timestamp", "timestamptz")


def row_maker(
    branches: Sequence[Branch], search: LeftoverSearch | None
) -> Callable[[Document, int], TreeRows]:
    """Compile the function that makes a document's rows for these tables.

    It takes the document and a limit on the number of rows, and raises OverflowError beyond it.
    If the document may have a value that no column takes, it sets `search.suspected`.
    """
    source = _CodeGenerator(search)
    lines = ["def make(document, rows_left):", *_indented(source.tree(branches))]
    exec("\n".join(lines), source.names)
    make: Callable[[Document, int], TreeRows] = source.names["make"]
    return make


def _indented(lines: Iterator[str] | Sequence[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


class _CodeGenerator:
    """Generates the function's source, line by line. `names` holds its globals."""

    def __init__(self, search: LeftoverSearch | None) -> None:
        self._search = search
        self.names: dict[str, Any] = {"as_lines": as_lines, "digest": xxh3_64_digest}
        self.names |= {"search": search, "rests": search and search.rests, "has_more": _has_more}
        self.names |= {kind.__name__: kind for kind in (Decimal, Scope, TreeRows)}

    def name(self, value: object) -> str:
        """Make `value` a global of the generated code, and return its name there."""
        name = f"given{len(self.names)}"
        self.names[name] = value
        return name

    def tree(self, branches: Sequence[Branch]) -> Iterator[str]:
        yield "element = body = document.body"
        yield "parent, position, rows_left = None, 0, rows_left - 1"
        yield from self.row(branches[0])
        yield "rows0, elements0 = [row], [body]"
        for branch in branches[1:]:
            assert branch.parent
            own, above = branch.index, branch.parent.index
            yield f"rows{own}, elements{own} = [], []"
            yield f"for number, parent in enumerate(elements{above}):"
            yield from _indented(self.children(branch, f"rows{above}[number]"))
        yield f"tables = [{', '.join(f'rows{branch.index}' for branch in branches)}]"
        yield f"lines = [{', '.join(f'as_lines(rows{branch.index})' for branch in branches)}]"
        digests = ", ".join(
            f"{self.name(b.layout_hash)}, digest(lines[{b.index}])" for b in branches
        )
        yield f"return TreeRows(tables, lines, b''.join(({digests})))"

    def children(self, branch: Branch, parent_row: str) -> Iterator[str]:
        array = branch.spec.source_array
        yield from (
            self.lookup("found", "parent", array)
            if array and _is_keys_only(array)
            else ["found = None"]
        )
        yield "if type(found) is not list:"
        yield f"    found = {self.name(branch.elements)}(parent)"
        yield "rows_left -= len(found)"
        yield "if rows_left < 0: raise OverflowError"
        yield "if not found: continue"
        links = [f"link{n}" for n in range(len(branch.spec.link))]
        fallback = f"{', '.join(links)}, = {self.name(branch.link_to)}({parent_row}, number)"
        if (positions := branch.copied_link) is None:
            yield fallback
        else:
            yield from (
                f"{link} = {parent_row}[{at}]" for link, at in zip(links, positions, strict=True)
            )
            yield f"if {' or '.join(f'{link} is None' for link in links)}: {fallback}"
        if branch.spec.children:
            yield f"elements{branch.index} += found"
        yield "for position, element in enumerate(found):"
        yield from _indented(self.row(branch, links))
        yield f"    rows{branch.index}.append(row)"

    def row(self, branch: Branch, links: Sequence[str] = ()) -> Iterator[str]:
        values = [f"value{n}" for n in range(len(branch.cells))]
        if any(cell.column.path and cell.column.path.steps for cell in branch.cells):
            yield "fields = element if type(element) is dict else {}"
        for value, cell in zip(values, branch.cells, strict=True):
            yield from (self.rest if cell.column.is_rest else self.cell)(value, cell, branch)
        if self._search and self._search.layout.holds_leftovers(branch.spec):
            yield from self.suspicion("element", self._search.layout.element_of[branch.spec])
        yield f"row = ({', '.join([*links, *values])},)"

    def rest(self, value: str, cell: Cell, branch: Branch) -> Iterator[str]:
        yield f"{value} = rests.get(({self.name(branch.spec)}, id(element))) if rests else None"
        yield f"if {value} is not None: {value} = {self.name(cell.convert)}({value})"

    def suspicion(self, value: str, place: Place) -> Iterator[str]:
        """Check that a value has no more than the mapping reads. Cells and arrays check their own."""
        assert self._search
        if place.taken or (place.elements and not place.searched):
            return
        if place.elements or not place.fields:
            if self._search.keeps or not place.searched:
                not_rows = f" and type({value}) is not list" * bool(place.elements)
                yield f"if {value} is not None{not_rows}: search.suspected = True"
            return
        known = frozenset(place.fields)
        more = (
            f"not {self.name(known.issuperset)}({value}) and has_more({value}, {self.name(known)})"
        )
        yield f"if ({more}) if type({value}) is dict else {value} is not None: search.suspected = True"
        for key, inner in place.fields.items():
            if not inner.taken:
                within = f"within{len(inner.steps)}"
                yield f"{within} = {value}.get({self.name(key)}) if type({value}) is dict else None"
                yield from self.suspicion(within, inner)

    def cell(self, value: str, cell: Cell, _: Branch) -> Iterator[str]:
        column, chain = cell.column, cell.column.chain
        fallback = f"{value} = {self.name(cell.value)}(Scope(document, element, parent, position))"
        if chain and chain.is_now and cell.type.family.startswith("timestamp"):
            yield f"{value} = {self.name(_clock(cell))}()"
            return
        if chain and (chain.volatile or not chain.direct):
            yield fallback
            return
        if column.is_position:
            yield f"{value} = position"
        elif column.path and (field := document_field(column.path, column.origin)):
            yield f"{value} = document.{field}"
        elif column.path and _is_keys_only(column.path):
            yield from self.lookup(value, _ORIGIN_VARIABLES[column.origin], column.path)
        else:
            yield fallback
            return
        yield "try:"
        yield from _indented(self.conversion(value, cell))
        yield "except Exception:"
        yield f"    {fallback}"
        if cell.required or column.default is not None:
            yield f"if {value} is None: {fallback}"

    def lookup(self, value: str, start: str, path: Path) -> Iterator[str]:
        for step in path.steps or ():
            if start == "element":
                yield f"{value} = fields.get({self.name(step)})"
            else:
                yield f"{value} = {start}.get({self.name(step)}) if type({start}) is dict else None"
            start = value
        if not path.steps:
            yield f"{value} = {start}"

    def conversion(self, value: str, cell: Cell) -> Iterator[str]:
        if cell.type.family in _TEMPORAL:
            # Dates repeat and parse slowly, so cache them. An unhashable value takes the fallback.
            yield f"if {value} is not None: {value} = {self.name(_cached_converter(cell))}({value})"
            return
        for call in cell.column.chain.direct if cell.column.chain else ():
            read = (
                f"{value} if type({value}) is {self.name(call.accepted_type)} else "
                f"{self.name(call.read)}({value})"
            )
            arguments = ", ".join([read, *map(self.name, call.constants)])
            yield f"if {value} is not None: {value} = {self.name(call.function)}({arguments})"
        yield f"if not ({self.fits(value, cell)}) and {value} is not None:"
        yield f"    {value} = {self.name(cell.convert)}({value})"

    def fits(self, value: str, cell: Cell) -> str:
        """Return an expression that is true only if the value needs no conversion."""
        type_, declared = cell.type, cell.column.type
        if cell.is_exact and (type_.padded or meant_kind(type_, declared) != type_.family):
            return "False"
        if (
            type_.family == "text"
            and not (type_.codec or type_.byte_length)
            and (not declared or declared.family not in ("json", "array", "uuid"))
        ):
            tests = [f"type({value}) is str", f"{value}.isprintable()"]
            tests += [f"{value}.isascii()"] * cell.is_key + [value] * type_.empty_is_null
            return " and ".join(
                tests + [f"len({value}) <= {self.name(type_.length)}"] * (type_.length is not None)
            )
        if type_.family == "integer" and type_.bounds:
            low, high = map(self.name, type_.bounds)
            return f"type({value}) is int and {low} <= {value} <= {high}"
        if type_.family == "decimal" and type_.precision and type_.scale is not None:
            step, whole_digits = (
                self.name(Decimal(1).scaleb(-type_.scale)),
                self.name(type_.precision - type_.scale),
            )
            return (
                f"type({value}) is Decimal and {value}.same_quantum({step}) and "
                f"{value}.adjusted() < {whole_digits}"
            )
        if type_.family == "decimal" and not type_.precision:
            return f"type({value}) is Decimal and -999 < {value}.adjusted() < 999"
        return f"type({value}) is bool" if type_.family == "boolean" else "False"


def _has_more(fields: dict[str, Any], known: frozenset[str]) -> bool:
    return not all(is_empty(fields[key]) for key in fields.keys() - known)


def _is_keys_only(path: Path) -> bool:
    """Whether the path consists of object keys alone, so that `dict.get` can follow it."""
    return path.steps is not None and all(type(step) is str for step in path.steps)


def _cached_converter(cell: Cell) -> Callable[[Any], Any]:
    """Return the cell's transforms and conversion as one function with a cache."""

    @lru_cache(maxsize=2048, typed=True)
    def convert(value: Any) -> Any:
        if len(str(value)) > 100:
            raise ValueError("too long to keep")
        value = cell.column.chain.apply(value, _NO_SCOPE) if cell.column.chain else value
        return None if value is None else cell.convert(value)

    return convert


def _clock(cell: Cell) -> Callable[[], Any]:
    """Return a function that gives the cell's `now()`, converted anew every hundredth of a second."""

    @lru_cache(maxsize=1)
    def at(_: int) -> Any:
        return cell.value(_NO_SCOPE)

    return lambda: at(time_ns() // 10_000_000)
