"""Resolves a copy plan into steps, checking it against the catalog before anything is written."""

import graphlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from applier.schema.tables import Names, TableName
from outbox.common.errors import UsageError
from outbox.common.postgres import PostgresConnection, named_queries, quote
from rowcast.copier.plan import CopyJoin, CopyPlan, CopyTable, one_expression, parse_sql

_QUERIES = named_queries(Path(__file__).with_name("catalog.sql"))


class Link(NamedTuple):
    """A foreign key: `columns` refer to `references` in the table whose oid is `parent`."""

    columns: Names
    parent: int
    references: Names


@dataclass
class SourceTable:
    """A table that the plan names, as the catalog describes it."""

    oid: int
    schema: str
    name: str
    columns: list[str]
    not_null: list[str]
    key: list[str]
    links: list[Link] = field(default_factory=list)
    # Columns that copied rows refer to. The holding table keeps their old values too.
    referenced_columns: dict[str, None] = field(default_factory=dict)

    @property
    def sql(self) -> str:
        return f"{quote(self.schema)}.{quote(self.name)}"


@dataclass
class Step:
    """One entry of the plan, resolved into SQL fragments and the foreign keys to retarget."""

    entry: CopyTable
    source: SourceTable
    joins: list[str]
    where: str
    inert: str
    parents: list[Link]
    self_links: list[Link]
    new_key: str | None


class Steps:
    """A checked plan: its `extractions` in the plan's order, and its tables in `pour_order`."""

    def __init__(self, plan: CopyPlan, connection: PostgresConnection) -> None:
        self._connection = connection
        self.sources: dict[int, SourceTable] = {}
        self._plan_oids = [self._source(entry.table).oid for entry in plan.tables]
        self.extractions = [self._step(number, entry) for number, entry in enumerate(plan.tables)]
        parents: dict[int, list[int]] = {oid: [] for oid in self._plan_oids}
        for step in self.extractions:
            parents[step.source.oid] += [link.parent for link in step.parents]
        try:
            self.pour_order = [
                self.sources[oid] for oid in graphlib.TopologicalSorter(parents).static_order()
            ]
        except graphlib.CycleError as error:
            names = ", ".join(self.sources[oid].name for oid in error.args[1][1:])
            raise UsageError(
                f"{names} refer to each other. Leave one key out of foreign_keys."
            ) from None

    def label(self, source: SourceTable) -> str:
        """Return the table's name as the plan first spells it."""
        return next(step.entry.table for step in self.extractions if step.source is source)

    def _source(self, name: str) -> SourceTable:
        qualified = ".".join(quote(part) for part in TableName.parse(name) if part)
        row = self._connection.execute(_QUERIES["table"], [qualified]).fetchone()
        if row is None:
            raise UsageError(f'The plan names a table "{name}" that the database does not have.')
        if row[0] not in self.sources:
            keys = self._connection.execute(_QUERIES["foreign_keys"], row[:1])
            self.sources[row[0]] = SourceTable(*row)
            self.sources[row[0]].links = [Link(tuple(c), parent, tuple(r)) for c, parent, r in keys]
        return self.sources[row[0]]

    def _step(self, number: int, entry: CopyTable) -> Step:
        source, place = self.sources[self._plan_oids[number]], f"tables[{number}] ({entry.table})"
        links = self._links(entry, source, place)
        parents = [link for link in links if link.parent != source.oid]
        for link in links:
            parent = self.sources[link.parent]
            if link in parents and link.parent not in self._plan_oids[:number]:
                raise UsageError(
                    f"{place} comes before its parent {parent.name}. List {parent.name} first, "
                    f"or leave {', '.join(link.columns)} out of foreign_keys."
                )
            parent.referenced_columns |= dict.fromkeys(link.references)
        for key in ("before_sql", "batch_sql"):
            parse_sql(getattr(entry, key) or "", f"{place}: {key}")
        joined, joins = [source], []
        for join in entry.joins:
            joins.append(
                self._join(CopyJoin(join) if isinstance(join, str) else join, joined, place)
            )
        return Step(
            entry=entry,
            source=source,
            joins=joins,
            where=one_expression(entry.where or "true", f"{place}: where"),
            inert=one_expression(entry.inert_where or "false", f"{place}: inert_where"),
            parents=parents,
            self_links=[link for link in links if link not in parents],
            new_key=self._new_key(entry, source, parents, place),
        )

    def _links(self, entry: CopyTable, source: SourceTable, place: str) -> list[Link]:
        """Return the foreign keys of this entry that must point at the copied rows."""
        copied = [link for link in source.links if link.parent in self._plan_oids]
        if entry.foreign_keys is None:
            return copied
        links = []
        for column in entry.foreign_keys:
            if isinstance(entry.foreign_keys, dict) and column in source.columns:
                parent = self._source(entry.foreign_keys[column])
                declared = (
                    link for link in copied if column in link.columns and link.parent == parent.oid
                )
                link = next(declared, Link((column,), parent.oid, tuple(parent.key)))
                found = (
                    link
                    if parent.oid in self._plan_oids and len(link.references) == len(link.columns)
                    else None
                )
            else:
                found = next((link for link in copied if column in link.columns), None)
            if found is None:
                raise UsageError(
                    f'{place}: "{column}" is no foreign key to a table of the plan. '
                    'For one that is not declared, write "foreign_keys": {"column": "parent"}.'
                )
            links.append(found)
        return list(dict.fromkeys(links))

    def _join(self, join: CopyJoin, joined: list[SourceTable], place: str) -> str:
        other = self._source(join.table)
        pairs = [(a, b) for known in joined for a, b in ((known, other), (other, known))]
        conditions = [
            " AND ".join(
                f"{a.sql}.{quote(c)} = {b.sql}.{quote(r)}"
                for c, r in zip(link.columns, link.references, strict=True)
            )
            for a, b in pairs
            for link in a.links
            if link.parent == b.oid
        ]
        if join.on is None and len(conditions) != 1:
            raise UsageError(f'{place}: no single foreign key joins {join.table}. Give its "on".')
        joined.append(other)
        condition = one_expression(join.on, f"{place}: on") if join.on else conditions[0]
        return f"JOIN {other.sql} ON {condition}"

    def _new_key(
        self, entry: CopyTable, source: SourceTable, parents: list[Link], place: str
    ) -> str | None:
        """Return the SQL expression for the new value of the primary key's last column.

        None if there is no primary key, or if a retargeted foreign key in it already makes it new.
        """
        given = entry.new_key or entry.id_sequence
        if given and not source.key:
            raise UsageError(
                f"{place} has no primary key to give a new value. Take out new_key or id_sequence."
            )
        if entry.new_key:
            return one_expression(entry.new_key, f"{place}: new_key")
        if entry.id_sequence:
            name = ".".join(quote(part) for part in TableName.parse(entry.id_sequence) if part)
            row = self._connection.execute(_QUERIES["sequence"], [name]).fetchone()
            if row is None:
                raise UsageError(f'{place}: there is no sequence "{entry.id_sequence}".')
            return str(row[0])
        if not source.key or any(set(link.columns) & set(source.key) for link in parents):
            return None
        ((default,),) = self._connection.execute(
            _QUERIES["key_default"], [source.oid, source.key[-1]]
        ).fetchall()
        if default is None:
            raise UsageError(
                f'{place}: nothing gives {source.key[-1]} a new value. Give an "id_sequence" or a '
                '"new_key".'
            )
        return str(default)
