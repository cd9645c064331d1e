"""Generates the Python function that makes a tree's rows, as dataclasses does for `__init__`.

This is for speed: calling functions to read, transform and convert each value is five times as
slow. The generated code handles only the common cases, and falls back to `Cell.value` for anything
unusual and for every error. Nothing from a mapping enters the source text; names and constants are
passed in as globals, called `given8`, `given9` and so on.

For a parent with one child table, the function has this outline:

    def make(document, rows_left):
        element = body = document.body
        ...                                     # value0, value1, ...: one for each column
        row = (value0, value1,)
        rows0, elements0 = [row], [body]
        rows1, elements1 = [], []
        for number, parent in enumerate(elements0):
            found = ...                         # the child's array
            link0 = rows0[number][0]            # its foreign key
            for position, element in enumerate(found):
                ...
                row = (link0, value0,)
                rows1.append(row)
        ...
        return TreeRows(tables, lines, ...)
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache
from time import time_ns
from typing import Any

from xxhash import xxh3_64_digest

from applier.mapping.leftovers.layout import LayoutNode
from applier.mapping.leftovers.search import LeftoverSearch
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.cells import Cell
from applier.mapping.spec import ColumnSpec
from applier.mapping.transforms.chain import DirectCall
from applier.mapping.values.exact import meant_family
from applier.mapping.values.json_values import is_empty
from applier.mapping.values.paths import Path
from applier.mapping.values.scope import Document, Scope, document_field
from applier.schema.tables import TreeRows, as_lines

# The variable of the generated code at which a path starts.
_ORIGIN_VARIABLES = {None: "element", "element": "element", "parent": "parent", "root": "body"}
_NO_SCOPE = Scope(Document("", None, {}), None)
_TIMESTAMPS = ("timestamp", "timestamptz")
_TEMPORAL = ("date", *_TIMESTAMPS)


def row_maker(
    branches: Sequence[Branch], search: LeftoverSearch | None
) -> Callable[[Document, int], TreeRows]:
    """Compile the function that makes a document's rows for these tables.

    It takes the document and a limit on the number of rows, and raises OverflowError beyond it.
    If the document may have a value that no column takes, it sets `search.suspected`.
    """
    generator = _CodeGenerator(search)
    generator.write_function(branches)
    exec("\n".join(generator.lines), generator.globals)
    make: Callable[[Document, int], TreeRows] = generator.globals["make"]
    return make


class _CodeGenerator:
    """Writes the function's source into `lines`, and collects the `globals` that it needs.

    A parameter called `value` is the name of a variable of the generated code.
    """

    def __init__(self, search: LeftoverSearch | None) -> None:
        self._search = search
        self._indent = ""
        self.lines: list[str] = []
        self.globals: dict[str, Any] = {
            "as_lines": as_lines,
            "digest": xxh3_64_digest,
            "search": search,
            "rests": search.rests if search else None,
            "has_more": _has_more,
            "Decimal": Decimal,
            "Scope": Scope,
            "TreeRows": TreeRows,
        }

    def _line(self, code: str) -> None:
        self.lines.append(self._indent + code)

    @contextmanager
    def _block(self, heading: str) -> Iterator[None]:
        """Write `heading`, and indent what is written inside the `with`."""
        self._line(heading)
        outer = self._indent
        self._indent += "    "
        yield
        self._indent = outer

    def _global(self, thing: object) -> str:
        """Make `thing` a global of the generated code, and return its name there."""
        name = f"given{len(self.globals)}"
        self.globals[name] = thing
        return name

    # Tables

    def write_function(self, branches: Sequence[Branch]) -> None:
        root, *children = branches
        with self._block("def make(document, rows_left):"):
            self._line("element = body = document.body")
            self._line("parent, position, rows_left = None, 0, rows_left - 1")
            self._write_row(root, links=[])
            self._line("rows0, elements0 = [row], [body]")
            for branch in children:
                self._write_child_table(branch)
            self._write_return(branches)

    def _write_child_table(self, branch: Branch) -> None:
        assert branch.parent
        rows = f"rows{branch.index}"
        elements = f"elements{branch.index}"
        self._line(f"{rows}, {elements} = [], []")
        with self._block(f"for number, parent in enumerate(elements{branch.parent.index}):"):
            self._write_array(branch)
            links = self._write_link(branch, parent_row=f"rows{branch.parent.index}[number]")
            if branch.spec.children:
                self._line(f"{elements} += found")
            with self._block("for position, element in enumerate(found):"):
                self._write_row(branch, links)
                self._line(f"{rows}.append(row)")

    def _write_array(self, branch: Branch) -> None:
        """Set `found` to the elements that become rows, and count them against the limit."""
        array = branch.spec.source_array
        if array and array.is_keys_only:
            self._write_lookup("found", "parent", array)
        else:
            self._line("found = None")
        with self._block("if type(found) is not list:"):
            self._line(f"found = {self._global(branch.elements)}(parent)")
        self._line("rows_left -= len(found)")
        self._line("if rows_left < 0: raise OverflowError")
        self._line("if not found: continue")

    def _write_link(self, branch: Branch, parent_row: str) -> list[str]:
        """Set a variable for each column of the foreign key, and return their names."""
        links = [f"link{number}" for number in range(len(branch.spec.link))]
        fallback = f"{', '.join(links)}, = {self._global(branch.link_to)}({parent_row}, number)"
        if branch.copied_link is None:
            self._line(fallback)
            return links
        for link, position in zip(links, branch.copied_link, strict=True):
            self._line(f"{link} = {parent_row}[{position}]")
        any_is_null = " or ".join(f"{link} is None" for link in links)
        self._line(f"if {any_is_null}: {fallback}")
        return links

    def _write_row(self, branch: Branch, links: list[str]) -> None:
        """Set `row` to the row that `element` makes."""
        if any(cell.column.path and cell.column.path.steps for cell in branch.cells):
            self._line("fields = element if type(element) is dict else {}")
        values = [f"value{number}" for number in range(len(branch.cells))]
        for value, cell in zip(values, branch.cells, strict=True):
            if cell.column.is_rest:
                self._write_rest(value, cell, branch)
            else:
                self._write_cell(value, cell)
        if self._search and self._search.layout.holds_leftovers(branch.spec):
            self._write_leftover_check("element", self._search.layout.element_of[branch.spec])
        self._line(f"row = ({', '.join(links + values)},)")

    def _write_return(self, branches: Sequence[Branch]) -> None:
        tables = []
        lines = []
        digests = []
        for branch in branches:
            tables.append(f"rows{branch.index}")
            lines.append(f"as_lines(rows{branch.index})")
            digests.append(f"{self._global(branch.layout_hash)}, digest(lines[{branch.index}])")
        self._line(f"tables = [{', '.join(tables)}]")
        self._line(f"lines = [{', '.join(lines)}]")
        self._line(f"return TreeRows(tables, lines, b''.join(({', '.join(digests)})))")

    # Columns

    def _write_cell(self, value: str, cell: Cell) -> None:
        column = cell.column
        scope = "Scope(document, element, parent, position)"
        fallback = f"{value} = {self._global(cell.value)}({scope})"
        if column.chain and column.chain.is_now and cell.type.family in _TIMESTAMPS:
            self._line(f"{value} = {self._global(_clock(cell))}()")
            return
        if not _has_fast_path(column):
            self._line(fallback)
            return
        self._write_read(value, column)
        with self._block("try:"):
            self._write_conversion(value, cell)
        with self._block("except Exception:"):
            self._line(fallback)
        if cell.required or column.default is not None:
            self._line(f"if {value} is None: {fallback}")

    def _write_read(self, value: str, column: ColumnSpec) -> None:
        if column.is_position:
            self._line(f"{value} = position")
            return
        assert column.path
        field = document_field(column.path, column.origin)
        if field:
            self._line(f"{value} = document.{field}")
        else:
            self._write_lookup(value, _ORIGIN_VARIABLES[column.origin], column.path)

    def _write_lookup(self, value: str, start: str, path: Path) -> None:
        """Follow a path of keys from the variable `start`."""
        if not path.steps:
            self._line(f"{value} = {start}")
            return
        holder = start
        for step in path.steps:
            key = self._global(step)
            if holder == "element":
                # `fields` is the element, already checked to be an object.
                self._line(f"{value} = fields.get({key})")
            else:
                self._line(f"{value} = {holder}.get({key}) if type({holder}) is dict else None")
            holder = value

    def _write_conversion(self, value: str, cell: Cell) -> None:
        """Transform the value, and convert it to the column's type."""
        if cell.type.family in _TEMPORAL:
            # Dates repeat and parse slowly, so cache them. An unhashable value takes the fallback.
            convert = self._global(_cached_converter(cell))
            self._line(f"if {value} is not None: {value} = {convert}({value})")
            return
        if cell.column.chain:
            for call in cell.column.chain.direct:
                self._write_transform(value, call)
        with self._block(f"if not ({self._fits(value, cell)}) and {value} is not None:"):
            self._line(f"{value} = {self._global(cell.convert)}({value})")

    def _write_transform(self, value: str, call: DirectCall) -> None:
        accepted_type = self._global(call.accepted_type)
        read = self._global(call.read)
        arguments = [f"{value} if type({value}) is {accepted_type} else {read}({value})"]
        arguments += [self._global(constant) for constant in call.constants]
        function = self._global(call.function)
        self._line(f"if {value} is not None: {value} = {function}({', '.join(arguments)})")

    def _fits(self, value: str, cell: Cell) -> str:
        """Return an expression that is true only if the value needs no conversion."""
        type_ = cell.type
        if cell.is_exact and (
            type_.padded or meant_family(type_, cell.column.type) != type_.family
        ):
            return "False"
        match type_.family:
            case "text":
                return self._fits_text(value, cell)
            case "decimal":
                return self._fits_decimal(value, cell)
            case "integer" if type_.bounds:
                low, high = type_.bounds
                in_range = f"{self._global(low)} <= {value} <= {self._global(high)}"
                return f"type({value}) is int and {in_range}"
            case "boolean":
                return f"type({value}) is bool"
        return "False"

    def _fits_text(self, value: str, cell: Cell) -> str:
        type_ = cell.type
        declared = cell.column.type
        if type_.codec or type_.byte_length:
            return "False"
        if declared and declared.family in ("json", "array", "uuid"):
            return "False"
        tests = [f"type({value}) is str", f"{value}.isprintable()"]
        if cell.is_key:
            tests.append(f"{value}.isascii()")
        if type_.empty_is_null:
            # True unless the text is empty.
            tests.append(value)
        if type_.length is not None:
            tests.append(f"len({value}) <= {self._global(type_.length)}")
        return " and ".join(tests)

    def _fits_decimal(self, value: str, cell: Cell) -> str:
        type_ = cell.type
        if not type_.precision:
            return f"type({value}) is Decimal and -999 < {value}.adjusted() < 999"
        if type_.scale is None:
            return "False"
        quantum = self._global(Decimal(1).scaleb(-type_.scale))
        whole_digits = self._global(type_.precision - type_.scale)
        return (
            f"type({value}) is Decimal and {value}.same_quantum({quantum}) and "
            f"{value}.adjusted() < {whole_digits}"
        )

    # Leftovers

    def _write_rest(self, value: str, cell: Cell, branch: Branch) -> None:
        """Fill `_rest` with what the search has found for this element, if it has run."""
        table = self._global(branch.spec)
        self._line(f"{value} = rests.get(({table}, id(element))) if rests else None")
        self._line(f"if {value} is not None: {value} = {self._global(cell.convert)}({value})")

    def _write_leftover_check(self, value: str, place: LayoutNode) -> None:
        """Check that a value has no more than the mapping reads. Cells and arrays check their own."""
        assert self._search
        if place.taken or (place.elements and not place.searched):
            return
        if place.fields and not place.elements:
            self._write_object_check(value, place)
        elif self._search.keeps or not place.searched:
            is_unexpected = f"{value} is not None"
            if place.elements:
                is_unexpected += f" and type({value}) is not list"
            self._line(f"if {is_unexpected}: search.suspected = True")

    def _write_object_check(self, value: str, place: LayoutNode) -> None:
        """Check that a value is null, or an object with nothing under any unknown key."""
        known = frozenset(place.fields)
        are_known = self._global(known.issuperset)
        has_more = f"not {are_known}({value}) and has_more({value}, {self._global(known)})"
        is_unexpected = f"({has_more}) if type({value}) is dict else {value} is not None"
        self._line(f"if {is_unexpected}: search.suspected = True")
        for key, inner in place.fields.items():
            if not inner.taken:
                within = f"within{len(inner.steps)}"
                get = f"{value}.get({self._global(key)})"
                self._line(f"{within} = {get} if type({value}) is dict else None")
                self._write_leftover_check(within, inner)


def _has_fast_path(column: ColumnSpec) -> bool:
    """Whether generated code can read and transform the column's value by itself."""
    if column.chain and (column.chain.volatile or not column.chain.direct):
        return False
    return column.is_position or (column.path is not None and column.path.is_keys_only)


def _has_more(fields: dict[str, Any], known: frozenset[str]) -> bool:
    return not all(is_empty(fields[key]) for key in fields.keys() - known)


def _cached_converter(cell: Cell) -> Callable[[Any], Any]:
    """Return the cell's transforms and conversion as one function with a cache."""

    @lru_cache(maxsize=2048, typed=True)
    def convert(value: Any) -> Any:
        if len(str(value)) > 100:
            raise ValueError("too long to keep")
        if cell.column.chain:
            value = cell.column.chain.apply(value, _NO_SCOPE)
        if value is None:
            return None
        return cell.convert(value)

    return convert


def _clock(cell: Cell) -> Callable[[], Any]:
    """Return a function that gives the cell's `now()`, converted anew every hundredth of a second."""

    @lru_cache(maxsize=1)
    def value_at(_hundredth: int) -> Any:
        return cell.value(_NO_SCOPE)

    return lambda: value_at(time_ns() // 10_000_000)
