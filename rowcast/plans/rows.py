"""Makes each document's rows with the old mappings and with the new, and counts what differs."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime, time
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.branches import Branch
from applier.mapping.rows.mapper import Mapped, Mapper
from applier.mapping.spec import TableSpec
from applier.schema.tables import Row, TableName
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from rowcast.plans.tally import Tally, Tried

_LEADING_ZERO = re.compile(r"0\d")


@dataclass
class ColumnCounts:
    """Of the rows that stay in their table."""

    before: Tally = field(default_factory=Tally)
    after: Tally = field(default_factory=Tally)
    emptied: Tally = field(default_factory=Tally)
    filled: Tally = field(default_factory=Tally)
    changed: Tally = field(default_factory=Tally)
    # Those of the changed values that are rounded.
    rounded: Tally = field(default_factory=Tally)
    # And those that lose leading zeros, or their time of day.
    cut: Tally = field(default_factory=Tally)


@dataclass
class TableCounts:
    before: Tally = field(default_factory=Tally)
    staying: Tally = field(default_factory=Tally)
    arriving: Tally = field(default_factory=Tally)
    leaving: Tally = field(default_factory=Tally)
    # Where the documents of those rows go: a table, or None for nowhere.
    destinations: dict[TableName | None, Tally] = field(default_factory=lambda: defaultdict(Tally))
    # No document has them any more, and they are not deleted.
    stale: Tally = field(default_factory=Tally)
    rekeyed: Tally = field(default_factory=Tally)
    under_old_key: Tally = field(default_factory=Tally)
    # Their new key is another document's too.
    displaced: Tally = field(default_factory=Tally)
    columns: dict[str, ColumnCounts] = field(default_factory=lambda: defaultdict(ColumnCounts))


@dataclass
class Failures:
    """Of one new mapping's documents."""

    documents: Tally = field(default_factory=Tally)
    failing: Tally = field(default_factory=Tally)
    first_error: str = ""


class _Rows(NamedTuple):
    """One document's, in one table."""

    branch: Branch
    rows: list[Row]


class RowTrial:
    def __init__(self, old: Mapper | None, new: Mapper, new_mappings: MappingSet) -> None:
        self._old = old
        self._new = new
        self._new_specs = new_mappings.tables
        self.tables: dict[TableName, TableCounts] = defaultdict(TableCounts)
        # By the file's name. Documents that no mapping takes are under "mappings".
        self.failures: dict[str, Failures] = defaultdict(Failures)
        # By the ledger's name of a parent table, the documents whose row there is deleted.
        self.leavers: dict[str, list[Tried]] = defaultdict(list)
        self._old_keys: set[tuple[TableName, Row]] = set()
        self._new_keys: set[tuple[TableName, Row]] = set()

    def add(self, tried: Tried, change: Claimed, new_file: str | None) -> None:
        """`new_file` is that of the mapping which takes the document now."""
        try:
            before = _by_table(self._old.map(change)) if self._old else {}
        except DocumentError:
            # It fails as it is, so the edit can do it no harm.
            return
        for name, old in before.items():
            self.tables[name].before.add(tried, len(old.rows))
        failures = self.failures[new_file or "mappings"]
        failures.documents.add(tried)
        try:
            after = _by_table(self._new.map(change))
        except DocumentError as error:
            failures.first_error = failures.first_error or " ".join(str(error).split())
            failures.failing.add(tried)
            return
        for name, old in before.items():
            if name in after:
                self._compare(tried, old, after[name])
            else:
                self._note_left_behind(tried, old, after)
        for name, new in after.items():
            if name not in before:
                self.tables[name].arriving.add(tried, len(new.rows))

    def _note_left_behind(self, tried: Tried, old: _Rows, after: dict[TableName, _Rows]) -> None:
        spec = old.branch.spec
        counts = self.tables[spec.name]
        if not self._is_deleted(spec, after):
            counts.stale.add(tried, len(old.rows))
            return
        counts.leaving.add(tried, len(old.rows))
        if spec.parent is None:
            counts.destinations[next(iter(after), None)].add(tried)
            self.leavers[spec.ledger_name].append(tried)

    def _is_deleted(self, spec: TableSpec, after: dict[TableName, _Rows]) -> bool:
        """For the rows of a table that the document no longer fills. A soft delete counts."""
        if spec.name in self._new_specs:
            return self._new_specs[spec.name].on_delete != "ignore"
        if spec.parent is None:
            return spec.on_delete != "ignore"
        # A child table that no mapping fills loses rows only together with their parents.
        parent = self._new_specs.get(spec.parent.name, spec.parent)
        if parent.name in after:
            return spec.on_delete == "delete" and not parent.upserted
        parent_goes = parent.on_delete == "delete" and self._is_deleted(spec.parent, after)
        return spec.on_delete == "delete" and parent_goes

    def _compare(self, tried: Tried, old: _Rows, new: _Rows) -> None:
        spec = new.branch.spec
        counts = self.tables[spec.name]
        difference = len(new.rows) - len(old.rows)
        if difference > 0:
            counts.arriving.add(tried, difference)
        elif spec.merge:
            counts.stale.add(tried, -difference)
        else:
            counts.leaving.add(tried, -difference)
        counts.staying.add(tried, min(len(old.rows), len(new.rows)))
        if spec.upserted and old.branch.spec.upserted:
            self._compare_keys(tried, old, new, counts)
        for old_row, new_row in zip(old.rows, new.rows, strict=False):
            old_values = dict(zip(old.branch.spec.written, old_row, strict=True))
            new_values = dict(zip(spec.written, new_row, strict=True))
            for name in old_values.keys() | new_values.keys():
                _compare_values(
                    tried, old_values.get(name), new_values.get(name), counts.columns[name]
                )

    def _compare_keys(self, tried: Tried, old: _Rows, new: _Rows, counts: TableCounts) -> None:
        spec = new.branch.spec
        keeps_rows = spec.merge or old.branch.spec.on_delete != "delete"
        for old_row, new_row in zip(old.rows, new.rows, strict=False):
            old_key = spec.name, old.branch.key_of(old_row)
            new_key = spec.name, new.branch.key_of(new_row)
            if old_key != new_key or old.branch.table.key != new.branch.table.key:
                moved = counts.under_old_key if keeps_rows else counts.rekeyed
                moved.add(tried)
            if new_key in self._new_keys and old_key not in self._old_keys:
                counts.displaced.add(tried)
            self._old_keys.add(old_key)
            self._new_keys.add(new_key)


def _by_table(mapped: Mapped) -> dict[TableName, _Rows]:
    """Parents first."""
    tables = {}
    if mapped.mapping:
        for tree, rows in zip(mapped.mapping.trees, mapped.rows, strict=True):
            for branch in tree.branches:
                tables[branch.spec.name] = _Rows(branch, rows.tables[branch.index])
    return tables


def _compare_values(tried: Tried, old: object, new: object, counts: ColumnCounts) -> None:
    if old is not None:
        counts.before.add(tried)
    if new is not None:
        counts.after.add(tried)
    if old == new:
        return
    if new is None:
        counts.emptied.add(tried)
    elif old is None:
        counts.filled.add(tried)
    else:
        counts.changed.add(tried)
        if _is_rounded(old, new):
            counts.rounded.add(tried)
        elif _is_cut(old, new):
            counts.cut.add(tried)


def _is_rounded(old: object, new: object) -> bool:
    """Not so if a wider type gives a number its digits back."""
    try:
        before, after = Decimal(str(old)), Decimal(str(new))
    except InvalidOperation:
        return False
    return before != after and _digits(after) <= _digits(before)


def _digits(number: Decimal) -> int:
    return len(number.normalize().as_tuple().digits)


def _is_cut(old: object, new: object) -> bool:
    if type(new) is date:
        if isinstance(old, datetime):
            return old.time() != time()
        return old != new.isoformat()
    return isinstance(old, str) and not isinstance(new, str) and bool(_LEADING_ZERO.match(old))
