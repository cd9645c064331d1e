"""Makes a command's mappings the job's current version, or takes the one that is stored."""

import json
import logging
from collections.abc import Collection
from typing import NamedTuple

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import REST
from applier.rollout.column_changes import altered_by_hand, lagging_tables
from applier.rollout.http_mappings import refuse_mappings_with_tables
from applier.rollout.privileges import refuse_unwritable
from applier.rollout.tables import TableChanges
from applier.schema.tables import TableName
from applier.settings import ApplierSettings
from applier.target import Target
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import FOR_NO_MAPPINGS, OfferedMappings
from applier.versions.wording import consequences, in_words
from outbox.common.errors import Outage, UsageError
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.jobs import find_job, job_state
from outbox.mappings import add_version
from outbox.naming import BY_ID

log = logging.getLogger(__name__)

# To store a version, while other nodes may be storing theirs.
_MOST_TRIES = 20


class ChosenMappings(NamedTuple):
    """The mappings that a command is to use."""

    # The job's, followed by the offered mappings if those differ.
    versions: MappingVersions
    # Of the last of them.
    content: Content


def look_up(
    database: Database,
    settings: ApplierSettings,
    offered: OfferedMappings,
    last_fingerprint: str | None,
    remembered: MappingVersions | None = None,
) -> ChosenMappings:
    """Choose between the job's mappings and those `offered`. Stores nothing.

    A running node has `remembered` its versions, which count if the outbox was re-created.
    """
    versions = MappingVersions.load(database, settings, remembered)
    stored = versions.stored
    if not stored and remembered:
        stored = remembered.stored
    state = find_job(database, settings.job)
    naming = state.naming if state else BY_ID
    content = offered.choose(stored, last_fingerprint, naming)
    if not versions.stored or content != Content.of(versions.stored[-1]):
        versions = versions.followed_by(content.parse(settings))
    return ChosenMappings(versions, content)


def roll_out(
    target: Target, database: Database, offered: OfferedMappings, remembered: MappingVersions
) -> BoundMappings:
    """Bind a connected target to the job's current version. Those `offered` become it, if due.

    The tables are checked and changed before a version is stored, so no node meets one that does
    not fit.
    """
    # The tables whose rows must be written again, until a version that says so is stored.
    altered: set[str] = set()
    # After storing a version, or losing the race to, it goes round again to load what is stored.
    for _ in range(_MOST_TRIES):
        state = job_state(database, target.job)
        chosen = look_up(database, target.settings, offered, state.mappings, remembered)
        versions = chosen.versions
        if not versions.current.stored:
            _check_new_version(target, chosen, offered, remembered)
        changes = TableChanges(target, versions, state, may_alter=offered.pending)
        altered |= changes.apply(offered.documents)
        bound = bind_to_target(target, versions)
        altered |= altered_by_hand(target, bound)
        if versions.current.stored and not altered:
            offered.withdraw()
            return bound
        lagging = lagging_tables(target, bound)
        if _store(database, target.settings, offered, chosen, altered=altered, lagging=lagging):
            altered.clear()
    raise _cannot_store(versions)


def roll_out_for_http(
    settings: ApplierSettings, database: Database, offered: OfferedMappings
) -> MappingVersions:
    """The same for an HTTP target, which has no tables and no ledger."""
    for _ in range(_MOST_TRIES):
        state = job_state(database, settings.job)
        chosen = look_up(database, settings, offered, state.mappings)
        refuse_mappings_with_tables(chosen.versions.current.mappings)
        if chosen.versions.current.stored:
            offered.withdraw()
            return chosen.versions
        _store(database, settings, offered, chosen)
    raise _cannot_store(chosen.versions)


def _cannot_store(versions: MappingVersions) -> Outage:
    return Outage(
        f"After {_MOST_TRIES} tries, version {versions.number + 1} of the mappings still cannot be "
        "stored. Either other nodes keep storing theirs, or the outbox's jobs.mappings_version was "
        f"edited, and must be set to {versions.number}."
    )


# Checking a new version


def _check_new_version(
    target: Target, chosen: ChosenMappings, offered: OfferedMappings, remembered: MappingVersions
) -> None:
    versions = chosen.versions
    with target.engine.transaction():
        refuse_tables_of_others(target, versions, offered)
    if versions.stored:
        refuse_unwritable(target, versions)
    elif not (chosen.content.files or remembered.stored or target.settings.wants_no_mappings):
        _refuse_forgotten_mappings(target, versions.current.mappings)


def refuse_tables_of_others(
    target: Target, versions: MappingVersions, offered: OfferedMappings
) -> None:
    """Another job's, or anyone's if the files were inferred without a look at this target."""
    target.ledger.refuse_shared(target.full_names(versions.current.mappings))
    inferred_files = offered.inferred_fields
    used_before: set[TableName] = set()
    for version in versions.all:
        if version.stored:
            used_before.update(version.mappings.tables)
    for mapping in versions.current.mappings.own:
        if mapping.file_name not in inferred_files or mapping.new_fields != "add":
            continue
        with_rest = [table.name for table in mapping.tables if REST in table.written]
        new_tables = [name for name in with_rest if name not in used_before]
        for name, info in target.describe(new_tables, versions).items():
            if REST not in info.columns:
                raise UsageError(
                    f'{mapping.file} was inferred, and the target already has a table "{name}" that '
                    "is not this job's. Give the table another name in that file. To write to it "
                    f'after all, first add a JSON column "{REST}" to it.'
                )


def _refuse_forgotten_mappings(target: Target, mappings: MappingSet) -> None:
    """A new outbox has no versions, but the target still knows which tables the job filled."""
    with target.engine.transaction():
        binding = target.ledger.binding_if_any()
    if not binding:
        return
    forgotten = set(json.loads(binding.tables)) - set(target.full_names(mappings))
    if forgotten:
        raise UsageError(
            f'The job "{binding.job}" fills {", ".join(sorted(forgotten))}, and this outbox has no '
            f"mappings for it. Give them with --mappings PATH. {FOR_NO_MAPPINGS}"
        )


# Storing it


def _store(
    database: Database,
    settings: ApplierSettings,
    offered: OfferedMappings,
    chosen: ChosenMappings,
    *,
    altered: Collection[str] = (),
    lagging: Collection[str] = (),
) -> bool:
    """False if another node has stored a version meanwhile."""
    old = _last_stored(chosen.versions)
    new = chosen.versions.current.mappings
    number = chosen.versions.number + 1
    if new.naming.has_database:
        settle_naming(database, settings.job, new.naming)
    summary = _summary(old, new, altered)
    check_ledger = settings.has_tables and _may_affect_documents(
        database, settings.job, old, new, altered
    )
    was_added = add_version(
        database,
        settings.job,
        number,
        chosen.content.files,
        chosen.content.rules,
        fingerprint=new.fingerprint,
        summary=summary,
        by=offered.by,
        rewrites=altered,
        lagging=lagging,
        check_ledger=check_ledger,
        offered=chosen.content.offered,
    )
    if not was_added:
        return False
    offered.withdraw()
    if old:
        log.info("Job %s: mappings version %d: %s.", settings.job, number, summary)
    if old or check_ledger:
        for warning in consequences(old, new, has_tables=settings.has_tables):
            log.warning("Job %s: %s", settings.job, warning)
    return True


def _last_stored(versions: MappingVersions) -> MappingSet | None:
    for version in reversed(versions.all):
        if version.stored:
            return version.mappings
    return None


def _summary(old: MappingSet | None, new: MappingSet, altered: Collection[str]) -> str:
    phrases = in_words(old, new)
    phrases += [f"{name} was altered or created again" for name in sorted(altered)]
    return "; ".join(phrases) or "changed nothing that makes rows"


def _may_affect_documents(
    database: Database, job: str, old: MappingSet | None, new: MappingSet, altered: Collection[str]
) -> bool:
    if old is None:
        return bool(database.value("ran_with_others", job=job, mappings=new.fingerprint))
    names: set[str | None] = {mapping.name for mapping in old.mappings}
    if old.skips:
        # It stands for the documents that were skipped.
        names.add(None)
    return not names <= unaffected(old, new, altered)
