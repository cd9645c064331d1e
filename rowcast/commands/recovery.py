"""The commands `failed`, `retry`, `discard`, `release`, `pause` and `resume`."""

from typing import TYPE_CHECKING, Annotated

import typer

from outbox.common.errors import UsageError
from rowcast.commands.common import AsJson
from rowcast.config.options import Options

if TYPE_CHECKING:
    from rowcast.status.failed_changes import FailedChange

DocId = Annotated[str | None, typer.Option("--doc-id", metavar="ID", help="Only this document.")]
NodeId = Annotated[
    str | None, typer.Option("--node", metavar="ID", help="Only what this node holds.")
]


def failed(
    options: Options,
    doc_id: DocId = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="Show at most this many.")] = 100,
    as_json: AsJson = False,
) -> None:
    """List the documents that failed, and why."""
    import json

    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes
    from rowcast.status.failed_changes import first_failed_changes

    bodies = as_json or bool(doc_id)
    found = []
    with outboxes(load_jobs(options)) as opened:
        for database, _ in opened:
            # One more than the limit shows whether there are more.
            found += first_failed_changes(
                database, options.job, doc_id, limit=limit + 1, bodies=bodies
            )
    shown = found[:limit]
    if as_json:
        print(json.dumps([change._asdict() for change in shown], indent=2, default=str))
    elif shown:
        _print_failed(shown, bodies=bodies)
    else:
        print("No document has failed.")
    if len(found) > limit:
        typer.echo(f"There are more than these {limit}. Raise --limit to see them.", err=True)


def _print_failed(changes: "list[FailedChange]", *, bodies: bool) -> None:
    from rowcast.terminal import tables as display

    rows = [(each.sequence_id, each.job, each.doc_id, each.error) for each in changes]
    display.console().print(display.table(["sequence_id", "job", "doc_id", "error"], rows))
    if bodies:
        for change in changes:
            display.console().print("", display.plain(change.body), sep="\n", soft_wrap=True)


def retry(options: Options, doc_id: DocId = None, node: NodeId = None) -> None:
    """Try failed and delayed documents again."""
    print(f"Retrying {_call_in_outboxes('retry', options, doc_id, node, 'row')}.")


def discard(options: Options, doc_id: DocId = None, node: NodeId = None) -> None:
    """Delete failed documents from the outbox for good."""
    if not (options.job or doc_id or node):
        raise UsageError(
            "Say what to discard: --doc-id ID, or --job NAME for all failures of a job."
        )
    print(f"Discarded {_call_in_outboxes('discard', options, doc_id, node, 'row')}.")


def release(options: Options, doc_id: DocId = None, node: NodeId = None) -> None:
    """Free the outbox rows that a node has claimed."""
    print(f"Released {_call_in_outboxes('release', options, doc_id, node, 'row')}.")


def pause(options: Options) -> None:
    """Stop reading and writing until the job is resumed."""
    print(f"Paused {_call_in_outboxes('pause', options, None, None, 'job')}.")


def resume(options: Options) -> None:
    """Let a paused or halted job continue."""
    print(f"Resumed {_call_in_outboxes('resume', options, None, None, 'job')}.")


def _call_in_outboxes(
    function: str, options: Options, doc_id: str | None, node: str | None, noun: str
) -> str:
    """Call a recovery function in every outbox. Return the total in words, such as "3 rows"."""
    from rowcast.config.jobs import load_jobs
    from rowcast.outboxes import outboxes

    count = 0
    with outboxes(load_jobs(options)) as opened:
        for database, _ in opened:
            count += database.value(function, job=options.job, doc_id=doc_id, node=node)
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


COMMANDS = (failed, retry, discard, release, pause, resume)
