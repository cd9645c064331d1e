"""Writes the Python function that makes a tree's rows, as dataclasses does for `__init__`.

A call for every step of every value cost five times as much. The code only takes shortcuts: for
anything unusual, and for every error, it asks `Cell.value`. Nothing from a mapping enters the
source text; names and constants are passed in as objects.
"""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from xxhash import xxh3_64_digest

from applier.mapping.rows.branches import Branch
from applier.mapping.rows.cells import Cell
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import Document, Scope, document_field
from applier.schema.tables import TreeRows, as_lines

_STARTS = {None: "element", "element": "element", "parent": "parent", "root": "body"}
_TEMPORAL = ("date", "timestamp", "timestamptz")


def row_maker(branches: Sequence[Branch]) -> Callable[[Document, int], TreeRows]:
    """The function takes a document and a limit on its rows, past which it raises OverflowError."""
    source = _Source()
    lines = ["def make(document, room):", *_indented(source.tree(branches))]
    exec("\n".join(lines), source.names)
    make: Callable[[Document, int], TreeRows] = source.names["make"]
    return make


def _indented(lines: Iterator[str] | Sequence[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


class _Source:
    def __init__(self) -> None:
        self.names: dict[str, Any] = {"as_lines": as_lines, "digest": xxh3_64_digest}
        self.names |= {kind.__name__: kind for kind in (Decimal, Scope, TreeRows)}

    def name(self, value: object) -> str:
        name = f"given{len(self.names)}"
        self.names[name] = value
        return name

    def tree(self, branches: Sequence[Branch]) -> Iterator[str]:
        yield "element = body = document.body"
        yield "parent, position, room = None, 0, room - 1"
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
        digests = ", ".join(f"{self.name(b.mark)}, digest(lines[{b.index}])" for b in branches)
        yield f"return TreeRows(tables, lines, b''.join(({digests})))"

    def children(self, branch: Branch, parent_row: str) -> Iterator[str]:
        array = branch.spec.source_array
        yield from (
            self.lookup("found", "parent", array)
            if array and _is_direct(array)
            else ["found = None"]
        )
        yield "if type(found) is not list:"
        yield f"    found = {self.name(branch.elements)}(parent)"
        yield "room -= len(found)"
        yield "if room < 0: raise OverflowError"
        yield "if not found: continue"
        links = [f"link{n}" for n in range(len(branch.spec.link))]
        general = f"{', '.join(links)}, = {self.name(branch.link_to)}({parent_row}, number)"
        if (positions := branch.copied_link) is None:
            yield general
        else:
            yield from (
                f"{link} = {parent_row}[{at}]" for link, at in zip(links, positions, strict=True)
            )
            yield f"if {' or '.join(f'{link} is None' for link in links)}: {general}"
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
            yield from self.cell(value, cell)
        yield f"row = ({', '.join([*links, *values])},)"

    def cell(self, value: str, cell: Cell) -> Iterator[str]:
        column, chain = cell.column, cell.column.chain
        general = f"{value} = {self.name(cell.value)}(Scope(document, element, parent, position))"
        if chain and (chain.volatile or not chain.direct):
            yield general
            return
        if column.is_position:
            yield f"{value} = position"
        elif column.path and (field := document_field(column.path, column.origin)):
            yield f"{value} = document.{field}"
        elif column.path and _is_direct(column.path):
            yield from self.lookup(value, _STARTS[column.origin], column.path)
        else:
            yield general
            return
        yield "try:"
        yield from _indented(self.conversion(value, cell))
        yield "except Exception:"
        yield f"    {general}"
        if cell.required or column.default is not None:
            yield f"if {value} is None: {general}"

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
        if cell.type.kind in _TEMPORAL:
            # Days repeat, and are slow to read. What cannot be a cache's key goes the general way.
            yield f"if {value} is not None: {value} = {self.name(_remembering(cell))}({value})"
            return
        for call in cell.column.chain.direct if cell.column.chain else ():
            read = (
                f"{value} if type({value}) is {self.name(call.takes)} else "
                f"{self.name(call.read)}({value})"
            )
            arguments = ", ".join([read, *map(self.name, call.constants)])
            yield f"if {value} is not None: {value} = {self.name(call.function)}({arguments})"
        yield f"if not ({self.fits(value, cell)}) and {value} is not None:"
        yield f"    {value} = {self.name(cell.convert)}({value})"

    def fits(self, value: str, cell: Cell) -> str:
        """A test for values that the converter would give back as they are."""
        type_, declared = cell.type, cell.column.type
        if (
            type_.kind == "text"
            and not type_.codec
            and (not declared or declared.kind not in ("json", "array", "uuid"))
        ):
            tests = [f"type({value}) is str", f"{value}.isprintable()"]
            tests += [f"{value}.isascii()"] * cell.is_key + [value] * type_.empty_is_null
            return " and ".join(
                tests + [f"len({value}) <= {self.name(type_.length)}"] * (type_.length is not None)
            )
        if type_.kind == "integer" and type_.bounds:
            low, high = map(self.name, type_.bounds)
            return f"type({value}) is int and {low} <= {value} <= {high}"
        if type_.kind == "decimal" and type_.precision and type_.scale is not None:
            step, whole_digits = (
                self.name(Decimal(1).scaleb(-type_.scale)),
                self.name(type_.precision - type_.scale),
            )
            return (
                f"type({value}) is Decimal and {value}.same_quantum({step}) and "
                f"{value}.adjusted() < {whole_digits}"
            )
        return f"type({value}) is bool" if type_.kind == "boolean" else "False"


def _is_direct(path: Path) -> bool:
    return path.steps is not None and all(type(step) is str for step in path.steps)


def _remembering(cell: Cell) -> Callable[[Any], Any]:
    nowhere = Scope(Document("", None, {}), None)

    @lru_cache(maxsize=2048, typed=True)
    def convert(value: Any) -> Any:
        if len(str(value)) > 100:
            raise ValueError("too long to keep")
        value = cell.column.chain.apply(value, nowhere) if cell.column.chain else value
        return None if value is None else cell.convert(value)

    return convert
