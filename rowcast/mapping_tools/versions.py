"""`rowcast mappings push`, `pull` and `revert`: between files and the job's stored versions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

from applier.connecting import connect
from applier.mapping.files.draft import Draft
from applier.mapping.files.inferred_fields import INFERRED_FOR, read_inferred_fields
from applier.schema_changes.notices import notices
from applier.schema_changes.pushing import roll_out_for_http
from applier.target import Target
from applier.versions.content import Content
from applier.versions.grown import growth_of, same_json
from applier.versions.offered import EarlierVersion, OfferedMappings
from applier.versions.rules import Rules
from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.jobs import find_job, job_state, leaving_no_unused_job
from outbox.mappings import StoredVersion, stored_versions
from outbox.receipts import read_receipts
from rowcast.config.jobs import Job
from rowcast.plans.review import Review


def with_own_folder(job: Job) -> Job:
    """A named job takes `./mappings` on request, if that was inferred for it."""
    settings = job.applier
    if not (settings.mappings_only_to_start and settings.mappings):
        return job
    written_for = read_inferred_fields(settings.mappings).get(INFERRED_FOR, ())
    return job.with_applier(mappings_only_to_start=job.name not in written_for)


def push(job: Job, database: Database) -> Iterator[str]:
    """Make the files the job's current version. Yields lines for the user."""
    job = with_own_folder(job)
    review = Review(job, "mappings push", use=None, offered=OfferedMappings(job.applier))
    chosen = review.choose(database, find_job(database, job.name))
    if chosen and not chosen.is_new and chosen.content.is_stored:
        raise UsageError(
            f'There are no mappings here for the job "{job.name}". Give --mappings PATH.'
        )
    with leaving_no_unused_job(database, job.name):
        yield from _make_current(review, database)


def revert(job: Job, database: Database, number: int | None) -> Iterator[str]:
    """Make an earlier version current again, and the files say so. Yields lines for the user."""
    job = with_own_folder(job)
    versions = stored_versions(database, job.name)
    earlier = _version_to_revert_to(job, versions, number)
    draft = None
    if job.applier.mappings and not job.applier.mappings_only_to_start:
        draft = Draft.read(job.applier.mappings, job.applier.limits)
        # Whatever would keep the files from being written afterwards must stop it now.
        take_version(job, [*versions, earlier], deepcopy(draft), force=job.force)

    offered = EarlierVersion(job.applier, earlier)
    review = Review(job, f"mappings revert {earlier.number}", use=None, offered=offered)
    yield from _make_current(review, database)
    if draft:
        take_version(job, stored_versions(database, job.name), draft, force=True)
        yield from draft.save()


def _version_to_revert_to(
    job: Job, versions: Sequence[StoredVersion], number: int | None
) -> StoredVersion:
    if not versions:
        raise _no_versions(job)
    if number is None:
        # Growth is no edit, and nor is a version that only has rows written again.
        edits = [
            earlier
            for earlier, version in pairwise(versions)
            if not version.growth and Content.of(version) != Content.of(earlier)
        ]
        if not edits:
            raise UsageError(f'The mappings of the job "{job.name}" have never been edited.')
        return edits[-1]
    for version in versions:
        if version.number == number:
            return version
    raise UsageError(
        f'The job "{job.name}" has no version {number}. `rowcast mappings log` lists them.'
    )


def _make_current(review: Review, database: Database) -> Iterator[str]:
    job = review.job
    assert review.push
    if job.applier.has_tables:
        _refuse_another_target(job, database)
    review.at_start(database)
    before = job_state(database, job.name)
    if job.applier.has_tables:
        with closing(Target(job.applier)) as target:
            bound = connect(target, database, "push", review.push)
            warnings = [*bound.mappings.warnings, *bound.warnings, *notices(target, bound.versions)]
            versions = bound.versions
    else:
        versions = roll_out_for_http(job.applier, database, review.push)
        warnings = list(versions.current.mappings.warnings)
    for warning in warnings:
        yield f"warning: {warning}"

    after = job_state(database, job.name)
    if after.mappings_version == before.mappings_version:
        yield f"Job {job.name}: nothing has changed since version {after.mappings_version}."
        return
    yield f"Job {job.name}: version {after.mappings_version} is now current."
    if after.backfilling and after.source and Rules.of(versions.stored[-1]).backfill:
        yield "A backfill brings older documents up to it. `rowcast status` shows how far it is."
    elif after.backfilling:
        why = "processing.backfill is false" if after.source else "the job has no feed"
        yield f"Older documents keep their rows, as {why}. Run `rowcast resync`, or send them again."


def _refuse_another_target(job: Job, database: Database) -> None:
    """Checking and changing the tables of the wrong database would prove nothing."""
    if not read_receipts(database, job.name):
        return
    with closing(Target(job.applier)) as target:
        target.engine.connect("rowcast push", 60)
        with target.engine.transaction():
            binding = target.ledger.binding_if_any()
    if binding is None or binding.outbox != database.value("outbox_id"):
        raise UsageError(
            f'The job "{job.name}" does not write to {job.applier.target}. Give its --target.'
        )


def pull(job: Job, versions: Sequence[StoredVersion], path: Path, *, force: bool) -> list[str]:
    """Make the files at `path` say what the current version does. Returns lines for the user."""
    draft = Draft.read(path, job.applier.limits)
    take_version(job, versions, draft, force=force)
    return draft.save()


def take_version(job: Job, versions: Sequence[StoredVersion], draft: Draft, *, force: bool) -> None:
    """Put the last of the versions into the draft."""
    if not versions:
        raise _no_versions(job)
    current = versions[-1]
    wanted = current.files
    if draft.is_one_file:
        if len(wanted) != 1:
            raise UsageError(f"The job has {len(wanted)} mapping files. Give --mappings a folder.")
        (text,) = wanted.values()
        wanted = {draft.path.name: text}
    for name in wanted:
        if Path(name).name != name or name.startswith("."):
            raise UsageError(f"The stored file name {name!r} is not one that a folder can hold.")

    local = draft.files_on_disk
    differing = [name for name in sorted({*local, *wanted}) if not _agree(local, wanted, name)]
    if not force:
        to_be_lost = {draft.folder / name: local[name] for name in differing if name in local}
        _refuse_unpushed_changes(to_be_lost, versions)
    for name in differing:
        if name in wanted:
            draft.files[name] = wanted[name]
            draft.remarks.append(f"{draft.folder / name}: written.")
        else:
            del draft.files[name]
            draft.remarks.append(f"{draft.folder / name}: removed.")

    grown = _grown_files(versions)
    written = [name for name in differing if name in grown and name in wanted]
    if written:
        draft.record_as_inferred(job.name, written, types=False)
    draft.remarks.append(f"Job {job.name}: {draft.path} holds version {current.number}.")


def _no_versions(job: Job) -> UsageError:
    return UsageError(f'The job "{job.name}" has no stored mappings. Check --job, or run it first.')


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
