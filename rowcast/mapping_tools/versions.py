"""`rowcast mappings push` and `pull`: from files to the job's stored version, and back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from applier.connecting import connect
from applier.mapping.files.inferred_fields import INFERRED_FOR, read_inferred_fields
from applier.mapping.files.loading import read_files
from applier.rollout.column_changes import notices
from applier.rollout.versions import look_up, roll_out_for_http
from applier.target import Target
from applier.versions.grown import growth_of, same_json
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.jobs import job_state
from outbox.mappings import StoredVersion
from rowcast.config.jobs import Job
from rowcast.lookup import offer_of
from rowcast.mapping_tools.files import note_offered, write_file


def push(job: Job, database: Database) -> Iterator[str]:
    """Make the files the job's current version. Yields lines for the user."""
    if job.applier.mappings_only_to_start and job.applier.mappings:
        written_for = read_inferred_fields(job.applier.mappings).get(INFERRED_FOR, ())
        job = job.with_applier(mappings_only_to_start=job.name not in written_for)
    offer, before = offer_of(job, "mappings push"), job_state(database, job.name)
    history, content = look_up(database, job.applier, offer, before.mappings)
    if history.current.stored and content.is_stored:
        raise UsageError(
            f'There are no mappings here for the job "{job.name}". Give --mappings PATH.'
        )
    warnings = list(history.current.mappings.warnings)
    if job.applier.http:
        roll_out_for_http(job.applier, database, offer)
    else:
        with closing(Target(job.applier)) as target:
            _refuse_another_target(target, database, before.outbox)
            bound = connect(target, database, "push", offer)
            warnings += bound.warnings + notices(target, bound.versions)
    yield from (f"warning: {warning}" for warning in warnings)
    after = job_state(database, job.name)
    if after.mappings_version == before.mappings_version:
        yield f"Job {job.name}: nothing has changed since version {after.mappings_version}."
        return
    yield f"Job {job.name}: version {after.mappings_version} is now current."
    if after.backfilling and after.source and content.rules["backfill"]:
        yield "A backfill brings older documents up to it. `rowcast status` shows how far it is."
    elif after.backfilling:
        why = "processing.backfill is false" if after.source else "the job has no feed"
        yield f"Older documents keep their rows, as {why}. Run `rowcast resync`, or send them again."


def _refuse_another_target(target: Target, database: Database, outbox: str) -> None:
    """Checking and changing the tables of the wrong database would prove nothing."""
    job = target.settings.job
    if not database.rows("receipts", job=job):
        return
    target.engine.connect("rowcast push", 60)
    with closing(target), target.engine.transaction():
        binding = target.ledger.binding() if target.ledger.exists() else None
    if binding is None or binding.outbox != outbox:
        raise UsageError(
            f'The job "{job}" does not write to {target.settings.target}. Give its --target.'
        )


def pull(job: Job, versions: Sequence[StoredVersion], path: Path, *, force: bool) -> Iterator[str]:
    """Make the files at `path` say what the current version does. Yields lines for the user."""
    if not versions:
        raise UsageError(
            f'The job "{job.name}" has no stored mappings. Check --job, or run it first.'
        )
    wanted, folder = versions[-1].files, path
    if path.suffix.lower() == ".json" and not path.is_dir():
        if len(wanted) != 1:
            raise UsageError(f"The job has {len(wanted)} mapping files. Give --mappings a folder.")
        wanted, folder = {path.name: next(iter(wanted.values()))}, path.parent
    if unusable := [name for name in wanted if Path(name).name != name or name.startswith(".")]:
        raise UsageError(f"The stored file name {unusable[0]!r} is not one that a folder can hold.")
    local = read_files(path, job.applier.limits) if path.exists() else {}
    differing = [name for name in sorted({*local, *wanted}) if not _agree(local, wanted, name)]
    stored = {text for v in versions for text in (*v.files.values(), *(v.offered or {}).values())}
    edited = [name for name in differing if name in local and local[name] not in stored]
    if edited and not force:
        raise UsageError(
            f"{folder / edited[0]} has changes that were never pushed. `rowcast mappings push` "
            "stores them, and `rowcast mappings pull --force` discards them."
        )
    for name in differing:
        write_file(folder / name, wanted.get(name))
        yield f"{folder / name}: {'written' if name in wanted else 'removed'}."
    grown = {file for growth in filter(None, map(growth_of, versions)) for file in growth.additions}
    if written := {name: wanted[name] for name in differing if name in grown and name in wanted}:
        note_offered(path, job.name, written)
    yield f"Job {job.name}: {path} holds version {versions[-1].number}."


def _agree(local: Mapping[str, str], wanted: Mapping[str, str], name: str) -> bool:
    """A file that differs only in its comments or layout is left as it is."""
    return name in local and name in wanted and same_json({name: local[name]}, {name: wanted[name]})
