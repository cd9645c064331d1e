"""Resolves a copy plan against the catalog, and checks it before anything is written."""

import graphlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from psycopg.rows import class_row, scalar_row

from applier.schema.tables import Names, TableName
from outbox.common.errors import UsageError
from outbox.common.postgres import PostgresConnection, named_queries, quote
from rowcast.copier.plan import CopyJoin, CopyPlan, CopyTable, one_expression, parse_sql

_QUERIES = named_queries(Path(__file__).with_name("catalog.sql"))


class _DeclaredLink(NamedTuple):
    """A foreign key as the catalog query gives it."""

    columns: list[str]
    parent: int
    parent_columns: list[str]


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
class Extraction:
    """One `CopyTable`, resolved into SQL fragments and the foreign keys to retarget."""

    request: CopyTable
    source: SourceTable
    joins: list[str]
    where: str
    inert: str
    parents: list[Link]
    self_links: list[Link]
    new_key: str | None


class ResolvedCopy:
    """A checked plan: its `extractions` in the plan's order, and its tables in `pour_order`."""

    def __init__(self, plan: CopyPlan, connection: PostgresConnection) -> None:
        self._connection = connection
        self.sources: dict[int, SourceTable] = {}
        self._plan_oids = [self._source(request.table).oid for request in plan.tables]
        self.extractions = [
            self._extraction(number, request) for number, request in enumerate(plan.tables)
        ]
        self.pour_order = self._parents_first()

    def extractions_of(self, source: SourceTable) -> list[Extraction]:
        """A plan may list a table more than once."""
        return [extraction for extraction in self.extractions if extraction.source is source]

    def label(self, source: SourceTable) -> str:
        """Return the table's name as the plan first spells it."""
        return self.extractions_of(source)[0].request.table

    def _parents_first(self) -> list[SourceTable]:
        parents: dict[int, list[int]] = {oid: [] for oid in self._plan_oids}
        for extraction in self.extractions:
            parents[extraction.source.oid] += [link.parent for link in extraction.parents]
        try:
            return [self.sources[oid] for oid in graphlib.TopologicalSorter(parents).static_order()]
        except graphlib.CycleError as error:
            # The cycle starts and ends with the same table.
            _, cycle = error.args
            names = ", ".join(self.sources[oid].name for oid in cycle[1:])
            raise UsageError(
                f"{names} refer to each other. Leave one key out of foreign_keys."
            ) from None

    def _source(self, name: str) -> SourceTable:
        """Return the table of that name. Every spelling of it gives the same object."""
        with self._connection.cursor(row_factory=class_row(SourceTable)) as cursor:
            source = cursor.execute(_QUERIES["table"], [_qualified(name)]).fetchone()
        if source is None:
            raise UsageError(f'The plan names a table "{name}" that the database does not have.')
        if source.oid not in self.sources:
            source.links = self._declared_links(source.oid)
            self.sources[source.oid] = source
        return self.sources[source.oid]

    def _declared_links(self, oid: int) -> list[Link]:
        with self._connection.cursor(row_factory=class_row(_DeclaredLink)) as cursor:
            keys = cursor.execute(_QUERIES["foreign_keys"], [oid]).fetchall()
        return [Link(tuple(key.columns), key.parent, tuple(key.parent_columns)) for key in keys]

    def _extraction(self, number: int, request: CopyTable) -> Extraction:
        source = self.sources[self._plan_oids[number]]
        place = f"tables[{number}] ({request.table})"
        links = self._links(request, source, place)
        parents = [link for link in links if link.parent != source.oid]
        for link in links:
            parent = self.sources[link.parent]
            if link in parents and link.parent not in self._plan_oids[:number]:
                raise UsageError(
                    f"{place} comes before its parent {parent.name}. List {parent.name} first, "
                    f"or leave {', '.join(link.columns)} out of foreign_keys."
                )
            parent.referenced_columns |= dict.fromkeys(link.references)
        parse_sql(request.before_sql or "", f"{place}: before_sql")
        parse_sql(request.batch_sql or "", f"{place}: batch_sql")
        return Extraction(
            request=request,
            source=source,
            joins=self._joins(request, source, place),
            where=one_expression(request.where or "true", f"{place}: where"),
            inert=one_expression(request.inert_where or "false", f"{place}: inert_where"),
            parents=parents,
            self_links=[link for link in links if link not in parents],
            new_key=self._new_key(request, source, parents, place),
        )

    def _links(self, request: CopyTable, source: SourceTable, place: str) -> list[Link]:
        """Return the table's foreign keys that must point at the copied rows."""
        copied = [link for link in source.links if link.parent in self._plan_oids]
        if request.foreign_keys is None:
            return copied
        links = []
        for column in request.foreign_keys:
            declared = [link for link in copied if column in link.columns]
            if isinstance(request.foreign_keys, dict) and column in source.columns:
                link = self._link_to(request.foreign_keys[column], column, declared)
            else:
                link = declared[0] if declared else None
            if link is None:
                raise UsageError(
                    f'{place}: "{column}" is no foreign key to a table of the plan. '
                    'For one that is not declared, write "foreign_keys": {"column": "parent"}.'
                )
            links.append(link)
        return list(dict.fromkeys(links))

    def _link_to(self, parent_name: str, column: str, declared: list[Link]) -> Link | None:
        """Return the column's declared key to that parent, or else one to its primary key."""
        parent = self._source(parent_name)
        for link in declared:
            if link.parent == parent.oid:
                return link
        if parent.oid in self._plan_oids and len(parent.key) == 1:
            return Link((column,), parent.oid, tuple(parent.key))
        return None

    def _joins(self, request: CopyTable, source: SourceTable, place: str) -> list[str]:
        """Return the JOIN clauses. Each may attach to the table or to one joined before it."""
        joined = [source]
        clauses = []
        for given in request.joins:
            join = CopyJoin(given) if isinstance(given, str) else given
            other = self._source(join.table)
            clauses.append(f"JOIN {other.sql} ON {_join_condition(join, other, joined, place)}")
            joined.append(other)
        return clauses

    def _new_key(
        self, request: CopyTable, source: SourceTable, parents: list[Link], place: str
    ) -> str | None:
        """Return the SQL expression for the new value of the primary key's last column.

        None if there is no primary key, or if a retargeted foreign key in it already makes it new.
        """
        if (request.new_key or request.id_sequence) and not source.key:
            raise UsageError(
                f"{place} has no primary key to give a new value. Take out new_key or id_sequence."
            )
        if request.new_key:
            return one_expression(request.new_key, f"{place}: new_key")
        if request.id_sequence:
            next_value = self._expression("sequence", _qualified(request.id_sequence))
            if next_value is None:
                raise UsageError(f'{place}: there is no sequence "{request.id_sequence}".')
            return next_value
        if not source.key or any(set(link.columns) & set(source.key) for link in parents):
            return None
        default = self._expression("key_default", source.oid, source.key[-1])
        if default is None:
            raise UsageError(
                f'{place}: nothing gives {source.key[-1]} a new value. Give an "id_sequence" or a '
                '"new_key".'
            )
        return default

    def _expression(self, query: str, *values: object) -> str | None:
        """Return the SQL expression that a catalog query finds, if it finds one."""
        with self._connection.cursor(row_factory=scalar_row) as cursor:
            expression: str | None = cursor.execute(_QUERIES[query], values).fetchone()
        return expression


def _qualified(name: str) -> str:
    return ".".join(quote(part) for part in TableName.parse(name) if part)


def _join_condition(
    join: CopyJoin, other: SourceTable, joined: list[SourceTable], place: str
) -> str:
    if join.on:
        return one_expression(join.on, f"{place}: on")
    conditions = []
    for known in joined:
        conditions += _foreign_key_conditions(known, other)
        conditions += _foreign_key_conditions(other, known)
    if join.on is None and len(conditions) != 1:
        raise UsageError(f'{place}: no single foreign key joins {join.table}. Give its "on".')
    return conditions[0]


def _foreign_key_conditions(child: SourceTable, parent: SourceTable) -> list[str]:
    """Return a join condition for each foreign key from `child` to `parent`."""
    conditions = []
    for link in child.links:
        if link.parent == parent.oid:
            equal = [
                f"{child.sql}.{quote(column)} = {parent.sql}.{quote(reference)}"
                for column, reference in zip(link.columns, link.references, strict=True)
            ]
            conditions.append(" AND ".join(equal))
    return conditions
