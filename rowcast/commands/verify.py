"""Commands that show, and make, the copy complete."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from outbox.common.errors import UsageError
from rowcast.commands.common import AsJson
from rowcast.commands.pipeline import CreateTables, Workers
from rowcast.config.options import Options

if TYPE_CHECKING:
    from rowcast.config.jobs import Job
    from rowcast.verify.report import VerifyReport
    from rowcast.verify.verification import Verification

Force = Annotated[
    bool,
    typer.Option(
        "--force",
        help="Go ahead even with a mistake or a loss, and allow going back to an older revision.",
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

    import msgspec

    from rowcast.outboxes import outboxes
    from rowcast.verify.report import make_report, print_report
    from rowcast.verify.verification import verification

    jobs = _comparable_jobs(replace(options, force=force))
    reports = []
    try:
        with outboxes(jobs, targets_too=True) as opened:
            for database, its_jobs in opened:
                for job in its_jobs:
                    with verification(job, database, deep=deep) as found:
                        report = make_report(job.name, found, limit)
                        reports.append(report)
                        if not as_json:
                            print_report(report, deep=deep)
                        if repair:
                            _repair(job, report, found, as_json=as_json)
                        found.close_differences()
    finally:
        # What was found is printed even if a repair, or a later job, fails.
        if as_json and reports:
            print(json.dumps({"jobs": msgspec.to_builtins(reports)}, indent=2))
    return 0 if all(report.proves_the_copy for report in reports) else 1


def _comparable_jobs(options: Options) -> "list[Job]":
    from rowcast.config.jobs import load_jobs

    with_tables = [job for job in load_jobs(options) if job.applier.has_tables]
    if not with_tables:
        raise UsageError('This needs tables, and a job whose output.mode is "http" has none.')
    with_source = [job for job in with_tables if job.relay]
    if not with_source:
        raise UsageError("This needs a source. Give --source, or gateway.url in --config.")
    return with_source


def _repair(job: "Job", report: "VerifyReport", found: "Verification", *, as_json: bool) -> None:
    """Mend the differences, and update the report's `unmended`."""
    from rowcast.plans.asking import guard_for
    from rowcast.verify.findings import CATEGORIES
    from rowcast.verify.report import describe_repair

    if report.unmended:
        repair = found.mend(CATEGORIES, guard_for(job), found.plan_source(), may_go_back=job.force)
        report.unmended = found.findings.total()
        newly_in_flight = found.findings.in_flight() - report.in_flight
        for line in describe_repair(repair, found.findings.counts(), newly_in_flight):
            typer.echo(line, err=as_json)
    if report.proves_the_copy:
        found.withdraw_warnings()


def resync(
    options: Options,
    force: Force = False,
    create_tables: CreateTables = False,
    workers: Workers = None,
) -> int:
    """Read the source again, and remove what it no longer has."""
    from rowcast.outboxes import embedded_server
    from rowcast.verify.resync import resync as resync_job

    jobs = _comparable_jobs(
        replace(options, create_tables=create_tables, workers=workers, force=force)
    )
    if any(job.dry_run for job in jobs):
        raise UsageError(
            "A resync cannot be a dry run. `rowcast verify --deep` shows what it would change."
        )
    uses_embedded = any(job.embedded_outbox or job.embedded_target for job in jobs)
    with embedded_server(uses_embedded, create=False):
        exit_statuses = [resync_job(job) for job in jobs]
    # Of those that are not 0, the lowest is the gravest.
    return min((status for status in exit_statuses if status), default=0)


COMMANDS = (verify, resync)
