"""Makes a command's offer the job's current version, or takes the one that is stored."""

import json
import logging
from collections.abc import Collection

from applier.bound_mappings import BoundMappings, bind_to_target
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import REST
from applier.publisher.requests import Requests
from applier.rollout.column_changes import altered_by_hand, lagging_tables
from applier.rollout.privileges import refuse_unwritable
from applier.rollout.tables import TableChanges
from applier.settings import ApplierSettings
from applier.target import Target
from applier.versions.compare import unaffected
from applier.versions.content import Content
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import FOR_NO_MAPPINGS, OfferedMappings
from applier.versions.wording import consequences, in_words
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.databases import settle_naming
from outbox.jobs import find_job, job_state
from outbox.mappings import add_version
from outbox.naming import BY_ID

log = logging.getLogger(__name__)


def look_up(
    database: Database,
    settings: ApplierSettings,
    offer: OfferedMappings,
    last_fingerprint: str | None,
    remembered: MappingVersions | None = None,
) -> tuple[MappingVersions, Content]:
    """The job's versions, followed by the offered content if that differs. Stores nothing.

    A running node has `remembered` its versions, which count if the outbox was re-created.
    """
    history = MappingVersions.load(database, settings, remembered)
    stored = history.stored or (remembered.stored if remembered else [])
    state = find_job(database, settings.job)
    content = offer.choose(stored, last_fingerprint, state.naming if state else BY_ID)
    if not history.stored or content != Content.of(history.stored[-1]):
        history = history.followed_by(content.parse(settings))
    return history, content


def roll_out(
    target: Target, database: Database, offer: OfferedMappings, remembered: MappingVersions
) -> BoundMappings:
    """Bind a connected target to the job's current version, first making the offer if it is due.

    The tables are checked and changed before a version is stored, so no node meets one that does
    not fit.
    """
    job, altered = target.settings.job, set[str]()
    while True:
        state = job_state(database, job)
        history, content = look_up(database, target.settings, offer, state.mappings, remembered)
        if not history.current.stored:
            with target.engine.transaction():
                refuse_tables_of_others(target, history, offer)
            if history.stored:
                refuse_unwritable(target, history)
            elif not (content.files or remembered.stored or target.settings.wants_no_mappings):
                _refuse_forgotten_mappings(target, history.current.mappings)
        changes = TableChanges(target, history, state, may_alter=offer.pending)
        changes.apply(offer.documents, database)
        bound = bind_to_target(target, history)
        altered |= changes.altered | altered_by_hand(target, bound)
        if history.current.stored and not altered:
            offer.withdraw()
            return bound
        lagging = lagging_tables(target, bound)
        if _store(database, target.settings, offer, history, content, altered, lagging):
            altered.clear()


def refuse_tables_of_others(
    target: Target, versions: MappingVersions, offer: OfferedMappings
) -> None:
    """Another job's, or anyone's if the files were inferred without a look at this target."""
    target.ledger.refuse_shared(target.full_names(versions.current.mappings))
    inferred_files = offer.inferred_fields
    used = {name for v in versions.all if v.stored for name in v.mappings.tables}
    for mapping in versions.current.mappings.own:
        is_inferred = mapping.file_name in inferred_files and mapping.new_fields == "add"
        new = [
            t.name
            for t in mapping.tables
            if is_inferred and REST in t.written and t.name not in used
        ]
        for name, info in target.describe(new, versions).items():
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
    if binding and (tables := set(json.loads(binding.tables)) - set(target.full_names(mappings))):
        raise UsageError(
            f'The job "{binding.job}" fills {", ".join(sorted(tables))}, and this outbox has no '
            f"mappings for it. Give them with --mappings PATH. {FOR_NO_MAPPINGS}"
        )


def roll_out_for_http(
    settings: ApplierSettings, database: Database, offer: OfferedMappings
) -> MappingVersions:
    """The same for an HTTP target, which has no tables and no ledger."""
    while True:
        state = job_state(database, settings.job)
        history, content = look_up(database, settings, offer, state.mappings)
        Requests(settings, history.current.mappings)
        if history.current.stored:
            offer.withdraw()
            return history
        _store(database, settings, offer, history, content, (), ())


def _store(
    database: Database,
    settings: ApplierSettings,
    offer: OfferedMappings,
    history: MappingVersions,
    content: Content,
    altered: Collection[str],
    lagging: Collection[str],
) -> bool:
    """False if another node has stored a version meanwhile."""
    new = history.current.mappings
    if new.naming.has_database:
        settle_naming(database, settings.job, new.naming)
    old = next((each.mappings for each in reversed(history.all) if each.stored), None)
    phrases = in_words(old, new) + [
        f"{name} was altered or created again" for name in sorted(altered)
    ]
    summary = "; ".join(phrases) or "changed nothing that makes rows"
    affects = not settings.http and _may_affect_documents(database, settings, old, new, altered)
    if not add_version(
        database,
        settings.job,
        history.number + 1,
        content.files,
        content.rules,
        fingerprint=new.fingerprint,
        summary=summary,
        by=offer.by,
        rewrites=altered,
        lagging=lagging,
        check_ledger=affects,
        offered=content.offered,
    ):
        return False
    offer.withdraw()
    if old:
        log.info("Job %s: mappings version %d: %s.", settings.job, history.number + 1, summary)
    for warning in consequences(old, new, has_tables=not settings.http) if old or affects else ():
        log.warning("Job %s: %s", settings.job, warning)
    return True


def _may_affect_documents(
    database: Database,
    settings: ApplierSettings,
    old: MappingSet | None,
    new: MappingSet,
    altered: Collection[str],
) -> bool:
    if old is None:
        return bool(database.value("ran_with_others", job=settings.job, mappings=new.fingerprint))
    kinds = {mapping.name for mapping in old.mappings} | ({None} if old.skips else set())
    return not kinds <= unaffected(old, new, altered)
