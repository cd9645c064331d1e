"""`rowcast validate`: checks mappings, and optionally tries them on sample documents."""

import sys
from collections.abc import Callable
from itertools import islice
from pathlib import Path

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import MappingError
from applier.writing.preview import Preview
from relay.settings import RelaySettings
from rowcast.config.jobs import Job
from rowcast.mapping_tools.try_document import Trial, try_document
from rowcast.samples import sample_file
from rowcast.terminal import tables as display

_SHOWN_ROWS = 50


def validate(job: Job, load: Callable[[], MappingSet], sample: Path | None, max_shown: int) -> int:
    """Print the problems of a job's mappings and the sample's rows. Return the exit status."""
    try:
        mappings = load()
    except MappingError as error:
        for problem in error.problems:
            level = "error" if problem.fatal else "warning"
            print(f"{level}: {problem}", file=sys.stderr)
        return error.exit_status
    for warning in mappings.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for mapping in mappings.mappings:
        if mapping.file:
            tables = ", ".join(str(table.name) for table in mapping.tables)
            print(f"{mapping.file} is valid: {tables}")
    if sample is None:
        return 0
    failures = _try_sample(job, mappings, sample, max_shown)
    return 3 if failures else 0


def _try_sample(job: Job, mappings: MappingSet, sample: Path, max_shown: int) -> int:
    """Show the first documents and the first failures, then the totals. Return how many failed."""
    limits = job.applier.limits
    preview = Preview(job.applier, mappings, live=False)
    id_field = job.relay.id_field if job.relay else None
    changes = sample_file(sample, RelaySettings(job.name, sample, limits=limits, id_field=id_field))
    count = 0
    failures = 0
    # The keys are a set that keeps its order.
    unmapped: dict[str, None] = {}
    for change in changes:
        trial = try_document(preview, change, limits)
        count += 1
        if trial.error:
            failures += 1
        for path in trial.unmapped:
            unmapped[f"{path} ({trial.mapping})"] = None
        if count <= max_shown or (trial.error and failures <= max_shown):
            _show(trial)
    if count > max_shown and unmapped:
        display.console().print(display.plain(f"\nIn all, no column takes: {', '.join(unmapped)}"))
    print(f"\nDocuments tried: {count:,}. Failed: {failures:,}.")
    return failures


def _show(trial: Trial) -> None:
    console = display.console()
    console.print()
    if trial.error:
        console.print(display.plain(f"{trial.doc_id} fails: {trial.error}", "bold red"))
        return
    console.print(display.plain(f"{trial.doc_id} → {trial.mapping}", "bold"))
    for table in trial.tables:
        console.print()
        console.print(display.plain(f"{table.name} ({len(table.rows):,})", "cyan"))
        rows = (
            ["NULL" if value is None else value for value in row]
            for row in islice(table.rows, _SHOWN_ROWS)
        )
        console.print(display.table(table.columns, rows))
    print()
    for statement in trial.statements:
        if statement.rows > 1:
            print(f"-- {statement.rows:,} rows batched")
        print(statement.script)
    print(f"\nBatching: {trial.unbatched:,} statements → {len(trial.statements):,}")
    if trial.unmapped:
        console.print(display.plain(f"No column takes: {', '.join(trial.unmapped)}", "yellow"))
    for hint in trial.hints:
        console.print(display.plain(hint, "yellow"))
