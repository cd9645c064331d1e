"""Mends what a verification found, through the outbox."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime

import msgspec

from applier.edits import apply_edits
from applier.ledger.owners import settle_owners
from applier.ledger.tables import Entry
from applier.mapping.convert import revive
from applier.target import Target
from applier.verify.compare import chunked
from applier.verify.findings import Finding
from outbox.changes import Change
from outbox.database import Database
from outbox.errors import RowcastError
from outbox.ids import unescape_key

Fetch = Callable[[Sequence[str]], Mapping[str, Change]]

_AT_ONCE = 200


def refuse_large_deletions(findings: Iterable[Finding], table_sizes: Mapping[str, int]) -> None:
    doomed = Counter(table for finding in findings for table in finding.tables.splitlines())
    if large := [
        f"{n:,} of the {table_sizes[t]:,} rows of {t}"
        for t, n in doomed.items()
        if 10 * n > table_sizes[t]
    ]:
        raise RowcastError(
            f"This would delete {' and '.join(large)}, which is more than a tenth. "
            "Check that the source is the right one, then run it again with --force."
        )


def repair(target: Target, database: Database, findings: Iterable[Finding], fetch: Fetch) -> int:
    """Returns the highest version that it put into the outbox, or 0."""
    highest = 0
    for chunk in chunked(findings, _AT_ONCE):
        for finding in chunk:
            if finding.row_key:
                _remove_row(target, finding.tables, finding.row_key)
        if doomed_if_absent := {f.doc_id: f.kind == "extra" for f in chunk if f.doc_id is not None}:
            highest = _enqueue_current(target, database, doomed_if_absent, fetch)
    return highest


def _enqueue_current(
    target: Target, database: Database, doomed_if_absent: Mapping[str, bool], fetch: Fetch
) -> int:
    doc_ids = list(doomed_if_absent)
    # If a newer change overtakes ours, that one must write every table instead.
    with target.engine.transaction():
        entries = target.ledger.read(doc_ids, lock=True).values()
        target.ledger.write([entry._replace(digests=None) for entry in entries])
    # Versions are drawn before the fetch, so that any change which the fetch misses outranks them.
    versions = database.rows("draw_versions", count=len(doc_ids), schema=database.settings.schema)
    current = fetch([*map(unescape_key, doc_ids)])
    with database.transaction():
        for doc_id, (version, created_at) in zip(doc_ids, versions, strict=True):
            change = current.get(unescape_key(doc_id))
            if change is None and not doomed_if_absent[doc_id]:
                continue
            change = change or Change(doc_id, None, True, None)
            database.run(
                "insert_repair",
                version=version,
                created_at=created_at,
                job=target.settings.job,
                doc_id=doc_id,
                rev=change.rev,
                deleted=change.deleted,
                body=change.body and change.body.decode(),
                defect=change.defect,
            )
    return int(versions[-1][0])


def _remove_row(target: Target, table: str, key_text: str) -> None:
    """No change could name a row that has no document, so it goes directly, if still unowned."""
    tree, engine = target.mapper.trees[table], target.engine
    root = tree.root.table
    key = tuple(map(revive, map(root.type, root.key), msgspec.json.decode(key_text)))
    nobody = Entry(bytes(16), 0, 0, datetime.now(UTC), "", "", None, "deleted", None, None, None)
    with engine.transaction():
        apply_edits(engine, {tree: settle_owners(engine, tree, [(nobody, key)], [])})
