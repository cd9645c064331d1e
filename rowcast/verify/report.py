"""What `rowcast verify` says of one job, as JSON or in words."""

from collections.abc import Iterator, Mapping
from itertools import islice

import msgspec

from rowcast.status.unmapped import unmapped_notices
from rowcast.terminal import tables as display
from rowcast.terminal.logs import printable
from rowcast.verify.findings import Category
from rowcast.verify.in_flight import Delivery
from rowcast.verify.repair import REWOUND, Repair
from rowcast.verify.verification import Verification

_LISTED_PATHS = 20


class ListedDifference(msgspec.Struct):
    category: Category = msgspec.field(name="kind")
    doc_id: str | None
    detail: str


class ListedPath(msgspec.Struct):
    """A path that has no column."""

    mapping: str
    path: str
    kept: bool
    documents: int


class VerifyReport(msgspec.Struct):
    """The fields, in their order, are the keys of `verify --json`."""

    job: str
    documents: int
    read_by: str
    missing: int
    stale: int
    extra: int
    failed: int
    in_flight: int
    # The sum of the four categories, or what a repair has left of it.
    unmended: int
    unfinished: str | None
    differences: list[ListedDifference]
    unmapped: list[ListedPath]
    notes: list[str]

    @property
    def proves_the_copy(self) -> bool:
        return not self.unmended and not self.unfinished


def make_report(job: str, found: Verification, limit: int) -> VerifyReport:
    """It lists at most `limit` differences, and counts all."""
    counts = found.findings.counts()
    listed = [
        ListedDifference(each.category, each.doc_id, each.detail)
        for each in islice(found.findings, limit)
    ]
    unmapped = [
        ListedPath(each.mapping, each.path, each.kept, count) for each, count in found.unmapped
    ]
    return VerifyReport(
        job=job,
        documents=found.findings.documents(),
        read_by=found.listing.read_by,
        missing=counts["missing"],
        stale=counts["stale"],
        extra=counts["extra"],
        failed=counts["failed"],
        in_flight=found.findings.in_flight(),
        unmended=sum(counts.values()),
        unfinished=found.unfinished(),
        differences=listed,
        unmapped=unmapped,
        notes=list(_notes(found)),
    )


def _notes(found: Verification) -> Iterator[str]:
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
    idle = _idle_roles(delivery)
    if idle and found.source.has_feed and found.findings.total():
        yield f"No {idle} is at work, so a change that has yet to arrive counts as a difference."


def _idle_roles(delivery: Delivery) -> str:
    roles = []
    if not delivery.relay_at_work:
        roles.append("relay")
    if not delivery.applier_at_work:
        roles.append("applier")
    return " or ".join(roles)


def print_report(report: VerifyReport, *, deep: bool) -> None:
    if report.differences:
        rows = [(each.category, each.doc_id, each.detail) for each in report.differences]
        display.console().print(display.table(["kind", "doc_id", "detail"], rows), "")
    for note in report.notes:
        print(f"Note: {printable(note)}")
    kept = len([path for path in report.unmapped if path.kept])
    left_out = len(report.unmapped) - kept
    for notice in unmapped_notices(report.unmapped, kept, left_out, listed=_LISTED_PATHS):
        print(printable(f"Job {report.job} {notice}"))
    if not deep:
        print("Ids and revisions were compared. --deep also compares every value.")
    if report.unfinished:
        print(f"Job {report.job} is not complete: {report.unfinished}.")
    # "No differences" would mislead after that.
    if report.unmended or not report.unfinished:
        print(_totals(report))


def _totals(report: VerifyReport) -> str:
    counts = {
        "missing": report.missing,
        "stale": report.stale,
        "extra": report.extra,
        "failed": report.failed,
    }
    found = ", ".join(f"{count:,} {category}" for category, count in counts.items() if count)
    text = f"Job {report.job}: {found or 'no differences'} in {report.documents:,} documents."
    if report.in_flight:
        text += f" In flight, and so not compared: {report.in_flight:,}."
    return text


def describe_repair(
    repair: Repair, left: Mapping[Category, int], newly_in_flight: int
) -> Iterator[str]:
    """`left` counts the differences that remain."""
    if left["failed"]:
        yield f"Still failing: {left['failed']:,}; see `rowcast failed`."
    differing = sum(left.values()) - left["failed"]
    if differing:
        yield f"Still differing: {differing:,}; `rowcast verify` lists them."
    if repair.left_alone:
        yield (
            f"Left alone, as the target is ahead of the source: {repair.left_alone:,}. The replica "
            "that answered may be behind. Once every node is up and in step, run this again, with "
            "--force if they were purged or restored."
        )
    if newly_in_flight > 0:
        yield f"In flight again, and so not compared: {newly_in_flight:,}."
    elif not any(left.values()):
        yield "Repaired."
    if repair.rewound_feed:
        yield REWOUND[repair.rewound_feed]
