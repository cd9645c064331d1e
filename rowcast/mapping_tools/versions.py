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
from outbox.receipts import read_receipts
from rowcast.config.jobs import Job
from rowcast.lookup import offered_mappings
from rowcast.mapping_tools.files import record_inferred_fields, write_file


def push(job: Job, database: Database) -> Iterator[str]:
    """Make the files the job's current version. Yields lines for the user."""
    if job.applier.mappings_only_to_start and job.applier.mappings:
        written_for = read_inferred_fields(job.applier.mappings).get(INFERRED_FOR, ())
        job = job.with_applier(mappings_only_to_start=job.name not in written_for)
    offered = offered_mappings(job, "mappings push")
    before = job_state(database, job.name)
    versions, content = look_up(database, job.applier, offered, before.mappings)
    if versions.current.stored and content.is_stored:
        raise UsageError(
            f'There are no mappings here for the job "{job.name}". Give --mappings PATH.'
        )
    warnings = list(versions.current.mappings.warnings)
    if job.applier.has_tables:
        with closing(Target(job.applier)) as target:
            _refuse_another_target(target, database, before.outbox)
            bound = connect(target, database, "push", offered)
            warnings += bound.warnings + notices(target, bound.versions)
    else:
        roll_out_for_http(job.applier, database, offered)
    for warning in warnings:
        yield f"warning: {warning}"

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
    if not read_receipts(database, job):
        return
    target.engine.connect("rowcast push", 60)
    with closing(target), target.engine.transaction():
        binding = target.ledger.binding_if_any()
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
    current = versions[-1]
    wanted = current.files
    folder = path
    if path.suffix.lower() == ".json" and not path.is_dir():
        if len(wanted) != 1:
            raise UsageError(f"The job has {len(wanted)} mapping files. Give --mappings a folder.")
        (text,) = wanted.values()
        wanted = {path.name: text}
        folder = path.parent
    for name in wanted:
        if Path(name).name != name or name.startswith("."):
            raise UsageError(f"The stored file name {name!r} is not one that a folder can hold.")

    local = read_files(path, job.applier.limits) if path.exists() else {}
    differing = [name for name in sorted({*local, *wanted}) if not _agree(local, wanted, name)]
    if not force:
        to_be_lost = {folder / name: local[name] for name in differing if name in local}
        _refuse_unpushed_changes(to_be_lost, versions)
    for name in differing:
        write_file(folder / name, wanted.get(name))
        outcome = "written" if name in wanted else "removed"
        yield f"{folder / name}: {outcome}."

    grown = _grown_files(versions)
    written = {name: wanted[name] for name in differing if name in grown and name in wanted}
    if written:
        record_inferred_fields(path, job.name, written)
    yield f"Job {job.name}: {path} holds version {current.number}."


def _agree(local: Mapping[str, str], wanted: Mapping[str, str], name: str) -> bool:
    """A file that differs only in its comments or layout is left as it is."""
    if name not in local or name not in wanted:
        return False
    return same_json({name: local[name]}, {name: wanted[name]})


def _refuse_unpushed_changes(files: Mapping[Path, str], versions: Sequence[StoredVersion]) -> None:
    """A file may be overwritten only if some version holds its text."""
    pushed: set[str] = set()
    for version in versions:
        pushed.update(version.files.values())
        if version.offered:
            pushed.update(version.offered.values())
    for file, text in files.items():
        if text not in pushed:
            raise UsageError(
                f"{file} has changes that were never pushed. `rowcast mappings push` "
                "stores them, and `rowcast mappings pull --force` discards them."
            )


def _grown_files(versions: Sequence[StoredVersion]) -> set[str]:
    """The names of the files that a running job has added to."""
    names: set[str] = set()
    for version in versions:
        growth = growth_of(version)
        if growth:
            names.update(growth.additions)
    return names
