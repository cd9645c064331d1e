"""What a target keeps of a job beside its binding, so that it outlives the outbox.

It is in the job's row of `rowcast_jobs`, but not in `Binding`, which every write reads.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec

from applier.engines.engine import Engine
from applier.ledger.schema import FORMAT, JOBS, hashed
from applier.schema.alterations import Alterations
from applier.schema.pending_keys import PendingKey
from applier.schema.tables import Table, TableName

_Value = TypeVar("_Value")

_NEW_ROW = Table(JOBS.info, ("job_hash", "job", "format", "tables"), JOBS.key)


class Unfinished(msgspec.Struct, frozen=True):
    """Alterations that were begun for a version which may never have been stored."""

    version: int
    alterations: Alterations


class JobFacts(msgspec.Struct, omit_defaults=True):
    """Tables are given by their full names."""

    # Each is noted before its DDL, which most engines commit at once.
    created_tables: set[str] = set()
    # What tells each from a table that has taken its name since. See `Inspector.table_identity`.
    identities: dict[str, str] = {}
    pending_keys: dict[str, PendingKey] = {}
    # The last version whose renames and conversions the tables have.
    altered_through: int = 0
    unfinished: Unfinished | None = None
    # A copy of the outbox's `jobs.verify`.
    verify: dict[str, Any] = {}


class Outline(msgspec.Struct, omit_defaults=True):
    """A mapping that grows, with only such columns as inference writes."""

    mapping: dict[str, Any]
    # The tables of which a column was left out.
    partial_tables: list[str] = []


# By file name.
Outlines = dict[str, Outline]


class JobRecord:
    """Every method runs inside the caller's transaction."""

    def __init__(self, engine: Engine, job: str) -> None:
        self._engine = engine
        self._job = job
        self._key = (hashed(job),)

    def facts(self) -> JobFacts:
        return _decode(self._read("facts"), JobFacts)

    def facts_if_any(self) -> JobFacts:
        """For a target whose ledger may be missing, or of an earlier format."""
        missing = self._engine.inspector.missing_columns(JOBS.name, ("facts",))
        if missing is None or missing:
            return JobFacts()
        return self.facts()

    def outlines(self) -> Outlines:
        return _decode(self._read("outlines"), Outlines)

    @contextmanager
    def editing_facts(self) -> Iterator[JobFacts]:
        with self._editing("facts", JobFacts) as facts:
            yield facts

    @contextmanager
    def editing_outlines(self) -> Iterator[Outlines]:
        with self._editing("outlines", Outlines) as outlines:
            yield outlines

    def note_identities(self, tables: Iterable[str]) -> None:
        """Those of the tables that Rowcast created are taken to be its own as they are now."""
        with self.editing_facts() as facts:
            for name in facts.created_tables.intersection(tables):
                identity = self._engine.inspector.table_identity(TableName.parse(name))
                if identity:
                    facts.identities[name] = identity

    def was_replaced(self, facts: JobFacts, table: str) -> bool:
        """Whether a table that Rowcast created may be another one by now."""
        known = facts.identities.get(table)
        return known not in (None, self._engine.inspector.table_identity(TableName.parse(table)))

    def forget_missing_tables(self, present: Collection[str] = ()) -> None:
        """So that one which the owner creates later is not taken for ours.

        It needs the schema lock. The tables known to be `present` are not looked for.
        """
        with self.editing_facts() as facts:
            for name in sorted(facts.created_tables.difference(present)):
                if not self._engine.inspector.exists(TableName.parse(name)):
                    facts.created_tables.remove(name)
                    facts.pending_keys.pop(name, None)
                    facts.identities.pop(name, None)

    @contextmanager
    def _editing(self, column: str, kind: type[_Value]) -> Iterator[_Value]:
        """Locks the row, and stores what the caller has changed."""
        text = self._read(column, lock=True)
        value = _decode(text, kind)
        yield value
        if value == _decode(text, kind):
            return
        if text is None:
            # With no outbox in it, the row is no binding yet.
            self._engine.insert(_NEW_ROW, [(*self._key, self._job, FORMAT, "[]")])
        table = Table(JOBS.info, (*JOBS.key, column), JOBS.key)
        self._engine.upsert(table, [(*self._key, msgspec.json.encode(value).decode())])

    def _read(self, column: str, *, lock: bool = False) -> str | None:
        """None if the job has no row."""
        rows = self._engine.select(JOBS, (column,), JOBS.key, [self._key], lock=lock)
        if not rows:
            return None
        ((text,),) = rows
        return str(text or "{}")


def _decode(text: str | None, kind: type[_Value]) -> _Value:
    return msgspec.json.decode(text or "{}", type=kind)
