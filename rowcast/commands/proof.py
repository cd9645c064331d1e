"""Commands that show, and make, the copy complete."""

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from outbox.errors import UsageError
from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables, Workers
from rowcast.options import Options

if TYPE_CHECKING:
    from rowcast.config.jobs import Job
    from rowcast.verification import Verification

Force = Annotated[
    bool, typer.Option("--force", help="Allow deleting more than a tenth of a table.")
]


def verify(
    options: Options,
    deep: Annotated[
        bool, typer.Option("--deep", help="Also compare every column and child row.")
    ] = False,
    repair: Annotated[bool, typer.Option("--repair", help="Mend the differences.")] = False,
    force: Force = False,
    limit: Annotated[
        int, typer.Option(min=0, metavar="N", help="List at most so many; all are counted.")
    ] = 100,
    as_json: AsJson = False,
) -> int:
    """Compare the target with the source."""
    import json

    from applier.verify.findings import KINDS
    from rowcast.databases import outboxes
    from rowcast.verification import verification

    jobs, reports = _comparable(options), []
    try:
        with outboxes(jobs, targets_too=True) as opened:
            for database, job in ((database, job) for database, group in opened for job in group):
                with verification(job, database, deep=deep) as found:
                    reports.append(report := _report(job.name, found, limit))
                    if not as_json:
                        _print(report)
                    if repair and report["unmended"]:
                        report["unmended"] = found.mend(KINDS, force=force)
                        left = f" Still failing: {report['unmended']:,}; see `rowcast failed`."
                        typer.echo("Repaired." + left * bool(report["unmended"]), err=as_json)
    finally:
        if as_json and reports:
            print(json.dumps({"jobs": reports}, indent=2))
    return int(any(report["unmended"] for report in reports))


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
        "documents": found.documents,
        **counts,
        "in_flight": found.findings.in_flight(),
        "unmended": sum(counts.values()),
        "differences": listed,
    }


def _print(report: dict[str, Any]) -> None:
    from applier.verify.findings import KINDS
    from rowcast import display

    if report["differences"]:
        rows = (list(difference.values()) for difference in report["differences"])
        display.console().print(display.table(["kind", "doc_id", "detail"], rows), "")
    found = (
        ", ".join(f"{report[kind]:,} {kind}" for kind in KINDS if report[kind]) or "no differences"
    )
    moving = f" In flight, and so not compared: {report['in_flight']:,}." * bool(
        report["in_flight"]
    )
    print(f"Job {report['job']}: {found} in {report['documents']:,} documents.{moving}")


def resync(
    options: Options,
    force: Force = False,
    create_tables: CreateTables = False,
    workers: Workers = None,
) -> int:
    """Read the source again, and remove what it no longer has."""
    from rowcast.databases import embedded_server
    from rowcast.resync import resync as resync_job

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
