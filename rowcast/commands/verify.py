"""Commands that show, and make, the copy complete."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from outbox.common.errors import UsageError
from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables, Workers
from rowcast.config.options import Options
from rowcast.terminal.logs import printable

if TYPE_CHECKING:
    from rowcast.config.jobs import Job
    from rowcast.verify.repair import Repair
    from rowcast.verify.verification import Verification

Force = Annotated[
    bool,
    typer.Option(
        "--force",
        help="Allow deleting more than a tenth of a table, or going back to an older revision.",
    ),
]


def verify(
    options: Options,
    deep: Annotated[
        bool, typer.Option("--deep", help="Also compare every column and child row.")
    ] = False,
    repair: Annotated[bool, typer.Option("--repair", help="Mend the differences.")] = False,
    force: Force = False,
    limit: Annotated[
        int, typer.Option(min=0, metavar="N", help="List at most this many; all are counted.")
    ] = 100,
    as_json: AsJson = False,
) -> int:
    """Compare the target with the source."""
    import json

    from rowcast.outboxes import outboxes
    from rowcast.verify.verification import verification

    jobs, reports = _comparable(options), []
    try:
        with outboxes(jobs, targets_too=True) as opened:
            for database, job in ((database, job) for database, group in opened for job in group):
                with verification(job, database, deep=deep) as found:
                    reports.append(report := _report(job.name, found, limit))
                    if not as_json:
                        _print(report, deep=deep)
                    if repair:
                        _repair(report, found, force=force, as_json=as_json)
    finally:
        if as_json and reports:
            print(json.dumps({"jobs": reports}, indent=2))
    return int(any(report["unmended"] or report["unfinished"] for report in reports))


def _comparable(options: Options) -> "list[Job]":
    from rowcast.config.jobs import load_jobs

    if not (jobs := [job for job in load_jobs(options) if not job.applier.http]):
        raise UsageError('This needs tables, and a job whose output.mode is "http" has none.')
    if not (jobs := [job for job in jobs if job.relay]):
        raise UsageError("This needs a source. Give --source, or gateway.url in --config.")
    return jobs


def _report(job: str, found: "Verification", limit: int) -> dict[str, Any]:
    counts = found.findings.counts()
    listed = [
        {"kind": f.kind, "doc_id": f.doc_id, "detail": f.detail}
        for f in islice(found.findings, limit)
    ]
    return {
        "job": job,
        "documents": found.findings.documents(),
        "read_by": found.listing.read_by,
        **counts,
        "in_flight": found.findings.in_flight(),
        "unmended": sum(counts.values()),
        "unfinished": found.unfinished(),
        "differences": listed,
        "unmapped": [{**path._asdict(), "documents": count} for path, count in found.unmapped],
        "notes": list(_notes(found)),
    }


def _notes(found: "Verification") -> Iterator[str]:
    """What the counts alone do not say."""
    delivery = found.delivery()
    if found.listing.read_by == "_changes":
        yield (
            "The source offers no _all_docs for this job, so its feed was read instead. A document "
            "that the feed leaves out is missed here too."
        )
    if found.follows_other_channels():
        yield "The job last ran with other channels or another selector than those that were compared here."
    if found.uses_unpushed_mappings():
        yield "The comparison is by the mappings here, which differ from the job's current version."
    yield from delivery.source_warnings.values()
    for tree, count in found.displaced.items():
        yield f"Documents whose key in {tree.name} was taken by a later document: {count:,}."
    has_feed = found.listing.read_by != "file"
    if has_feed and found.findings.total() and not (delivery.relay and delivery.applier):
        idle = "relay" if delivery.applier else "applier" if delivery.relay else "relay or applier"
        yield f"No {idle} is at work, so a change that has yet to arrive counts as a difference."


def _repair(report: dict[str, Any], found: "Verification", *, force: bool, as_json: bool) -> None:
    from rowcast.verify.findings import KINDS

    if report["unmended"]:
        repair = found.mend(KINDS, force=force, may_go_back=force)
        report["unmended"] = found.findings.total()
        moving = found.findings.in_flight() - report["in_flight"]
        for line in _outcome(repair, found.findings.counts(), moving):
            typer.echo(line, err=as_json)
    if not (report["unmended"] or report["unfinished"]):
        found.withdraw_warnings()


def _outcome(repair: "Repair", left: dict[str, int], moving: int) -> Iterator[str]:
    from rowcast.verify.repair import REWOUND

    if left["failed"]:
        yield f"Still failing: {left['failed']:,}; see `rowcast failed`."
    if differing := sum(left.values()) - left["failed"]:
        yield f"Still differing: {differing:,}; `rowcast verify` lists them."
    if repair.left_alone:
        yield (
            f"Left alone, as the target is ahead of the source: {repair.left_alone:,}. The replica "
            "that answered may be behind. Once every node is up and in step, run this again, with "
            "--force if they were purged or restored."
        )
    if moving > 0:
        yield f"In flight again, and so not compared: {moving:,}."
    elif not any(left.values()):
        yield "Repaired."
    if repair.rewound_feed:
        yield REWOUND


def _print(report: dict[str, Any], *, deep: bool) -> None:
    from rowcast.status.records import UnmappedField
    from rowcast.status.unmapped import unmapped_notices
    from rowcast.terminal import tables as display
    from rowcast.verify.findings import KINDS

    if report["differences"]:
        rows = (list(difference.values()) for difference in report["differences"])
        display.console().print(display.table(["kind", "doc_id", "detail"], rows), "")
    found = (
        ", ".join(f"{report[kind]:,} {kind}" for kind in KINDS if report[kind]) or "no differences"
    )
    moving = f" In flight, and so not compared: {report['in_flight']:,}." * bool(
        report["in_flight"]
    )
    for note in report["notes"]:
        print(f"Note: {printable(note)}")
    kept = sum(path["kept"] for path in report["unmapped"])
    paths = [UnmappedField(reason="", example_id=None, **path) for path in report["unmapped"]]
    for notice in unmapped_notices(paths, kept, len(report["unmapped"]) - kept, listed=20):
        print(printable(f"Job {report['job']} {notice}"))
    if not deep:
        print("Ids and revisions were compared. --deep also compares every value.")
    if report["unfinished"]:
        print(f"Job {report['job']} is not complete: {report['unfinished']}.")
        if not report["unmended"]:
            return
    print(f"Job {report['job']}: {found} in {report['documents']:,} documents.{moving}")


def resync(
    options: Options,
    force: Force = False,
    create_tables: CreateTables = False,
    workers: Workers = None,
) -> int:
    """Read the source again, and remove what it no longer has."""
    from rowcast.outboxes import embedded_server
    from rowcast.verify.resync import resync as resync_job

    jobs = _comparable(replace(options, create_tables=create_tables, workers=workers))
    if any(job.dry_run for job in jobs):
        raise UsageError(
            "A resync cannot be a dry run. `rowcast verify --deep` shows what it would change."
        )
    with embedded_server(
        any(job.embedded_outbox or job.embedded_target for job in jobs), create=False
    ):
        statuses = [resync_job(job, force=force) for job in jobs]
    return min(filter(None, statuses), default=0)


COMMANDS = (verify, resync)
