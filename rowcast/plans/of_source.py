"""The plan for reading a job from this source, with this login, selector and these channels."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Literal

from applier.bound_mappings import bind_to_target
from applier.ledger.upgrade import upgrade_ledger
from applier.mapping.spec import MappingError
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.changes import goes_back
from outbox.common.errors import Outage, RowcastError
from outbox.database import Database
from outbox.databases import read_positions
from outbox.ids import escape_key
from outbox.jobs import JobState
from outbox.plans import Effect, Plan, weight_of_losing
from outbox.rereading import rereading
from relay.interface import Listing, ResumePoint
from relay.server.channels import covers
from relay.server.server import NoDatabase, UnknownDatabase
from relay.settings import RelaySettings, ServerSettings
from relay.sources import source_for
from rowcast.config.jobs import Job
from rowcast.plans.departures import Departures
from rowcast.plans.drawing import answers, draw
from rowcast.plans.tally import Scale, Tally, Tried, effect_on
from rowcast.samples import without_retries

# What the command does with the source.
Use = Literal["follow", "resync", "repair"]

# With a selector, each takes a request of its own.
_MOST_TRIED = 500


@dataclass
class _Evidence:
    """How the source answers for a sample of the job's documents."""

    scale: Scale = field(default_factory=lambda: Scale({}))
    documents: Tally = field(default_factory=Tally)
    # It does not know them, or does not show them.
    lacking: Tally = field(default_factory=Tally)
    # Of those, the ones that it has and does not show.
    hidden: Tally = field(default_factory=Tally)
    leavers: list[Tried] = field(default_factory=list)
    older: Tally = field(default_factory=Tally)
    newer: Tally = field(default_factory=Tally)
    # Why it is not the database that the job has read so far.
    other_identity: str | None = None
    has_no_documents: bool = False
    has_ledger: bool = False
    is_missing: bool = False
    has_lost_databases: bool = False

    @property
    def lacks_all(self) -> bool:
        return bool(self.lacking) and self.lacking.by_group == self.documents.by_group

    @property
    def is_unlike_the_jobs(self) -> bool:
        count = self.scale.count
        return (
            weight_of_losing(count(self.lacking) + count(self.older), count(self.documents))
            == "loss"
        )

    def in_words(self) -> str:
        """A sentence with a space after it, or nothing."""
        if not (self.lacking or self.older):
            return ""
        parts = []
        if self.lacking:
            parts.append(f"lacks {self.scale.number(self.lacking)}")
        if self.older:
            parts.append(f"has {self.scale.number(self.older)} in an older revision")
        total = self.scale.counted(self.documents, "document")
        return f"Of the job's {total} it {', and '.join(parts)}. "


def refuse_unusable_source(job: Job) -> None:
    """So that a wrong name or password leaves no new job behind. An outage is waited out later."""
    assert job.relay
    if not job.first_pages:
        with suppress(Outage), source_for(without_retries(job.relay)).open_listing():
            pass


class SourcePlanner:
    def __init__(
        self, job: Job, database: Database, state: JobState, use: Use, *, may_read_target: bool
    ) -> None:
        assert job.relay
        self._job = job
        self._settings: RelaySettings = job.relay
        self._source = source_for(without_retries(job.relay))
        self._database = database
        self._state = state
        self._use = use
        self._may_read_target = may_read_target and job.applier.has_tables
        feed = job.relay.feed
        self._other_address = state.source != str(job.relay.source)
        self._other_selector = state.selector != feed.selector_text
        self._other_channels = state.channels not in (None, feed.followed)
        self._other_login = state.login not in (None, job.relay.login)

    def plan(self) -> Plan:
        job = self._job.name
        effects = [rereading("resync")] if self._use == "resync" else []
        if not self._state.source:
            return Plan(job, effects)
        if not self._source.has_feed:
            return Plan(job, [self._file_into_a_feeds_job()])
        differs = (
            self._other_address or self._other_selector or self._other_channels or self._other_login
        )
        # Between one database and many there is no way, which the relay says.
        is_comparable = self._settings.many_databases == self._state.many_databases
        if not is_comparable or (self._use == "follow" and not differs):
            return Plan(job, effects)
        with ExitStack() as stack:
            target = None
            if differs or self._use == "resync":
                target = self._open_target(stack)
            evidence = self._gather(target)
            effects += self._of_address(evidence)
            if not any(effect.weight == "mistake" for effect in effects):
                effects += self._of_choices(evidence)
            effects += self._of_rows(target, evidence)
        return Plan(job, effects, sample=evidence.scale.sample if evidence.documents else None)

    def _file_into_a_feeds_job(self) -> Effect:
        text = (
            f"the job follows {self._state.source}, and {self._settings.source} is a file. Its "
            "revisions would replace the feed's for good, even older ones. Give the file a --job "
            "and tables of its own."
        )
        return effect_on("file_for_a_feed", "mistake", "source", text)

    # The evidence

    def _open_target(self, stack: ExitStack) -> Target | None:
        """None if there is no ledger to be had. A relay need not know its job's target."""
        if not self._may_read_target:
            return None
        with suppress(RowcastError):
            target = stack.enter_context(closing(Target(self._job.applier)))
            target.engine.connect("rowcast plan", 60)
            with target.engine.transaction():
                if target.ledger.binding_if_any() is None:
                    return None
            upgrade_ledger(target.engine)
            return target
        return None

    def _gather(self, target: Target | None) -> _Evidence:
        evidence = _Evidence(has_ledger=target is not None)
        try:
            with self._source.open_listing() as listing:
                if target:
                    self._ask_for_documents(target, listing, evidence)
                evidence.other_identity = self._other_identity(listing)
                has_new_choice = self._other_selector or self._other_channels or self._other_login
                if has_new_choice and (evidence.lacks_all or not evidence.documents):
                    ranges = listing.ranges(bodies=False)
                    evidence.has_no_documents = not any(each.changes for each in ranges)
        except UnknownDatabase as error:
            if not self._other_address:
                # It was there, so it may come back.
                raise NoDatabase(str(error)) from None
            evidence.is_missing = True
        return evidence

    def _ask_for_documents(self, target: Target, listing: Listing, evidence: _Evidence) -> None:
        with target.engine.transaction():
            sizes = target.ledger.sizes()
        # Those that were skipped have no rows to lose.
        sizes.pop(None, None)
        evidence.scale = Scale(sizes)
        unseen = []
        for document, written_rev, change in answers(listing, draw(target, sizes, _MOST_TRIED)):
            evidence.scale.tried[document.group] += 1
            evidence.documents.add(document)
            if written_rev is None:
                # An application enqueued it.
                continue
            is_withheld = change and change.deleted and (change.removed or change.rev is None)
            if change is None or is_withheld:
                unseen.append((document, bool(change and change.removed)))
            elif goes_back(written_rev, change.rev):
                evidence.older.add(document)
            elif written_rev != change.rev:
                evidence.newer.add(document)
        on_their_way = self._on_their_way({document.doc_id for document, _ in unseen})
        for document, is_hidden in unseen:
            if document.doc_id not in on_their_way:
                evidence.lacking.add(document)
                evidence.leavers.append(document)
                if is_hidden:
                    evidence.hidden.add(document)
        evidence.has_lost_databases = bool(listing.vanished)

    def _on_their_way(self, doc_ids: set[str]) -> set[str]:
        """Those that were deleted or moved while the job was behind. They leave in any case."""
        has_other_view = self._other_login or self._other_channels
        if not (doc_ids and has_other_view) or self._other_address:
            return set()
        state = self._state
        positions = read_positions(self._database, state.job, state.checkpoint)
        as_so_far = self._source.with_feed_options(channels=tuple(state.channels or ()))
        unread = as_so_far.changes(bodies=False, since=state.checkpoint, positions=positions)
        found = {escape_key(change.doc_id) for change in unread} & doc_ids
        return found.union(self._database.column("queued_among", job=state.job, doc_ids=[*doc_ids]))

    def _other_identity(self, listing: Listing) -> str | None:
        """At the job's own address only proof counts, as a repair is the cure for a weak sign."""
        state = self._state
        positions = dict(read_positions(self._database, state.job, state.checkpoint))
        reached = ResumePoint(state.checkpoint, state.source_identity, positions)
        why_not = listing.why_not_the_jobs(reached, on_proof_only=not self._is_elsewhere())
        return why_not or next(iter(listing.not_the_jobs.values()), None)

    def _is_elsewhere(self) -> bool:
        """Another list of the same server's databases is not."""
        address = self._settings.source
        assert isinstance(address, ServerSettings)
        if address.databases:
            return str(self._state.source).rpartition("/")[0] != address.url
        return self._other_address

    # What follows from it

    def _of_address(self, evidence: _Evidence) -> Iterator[Effect]:
        if not self._is_elsewhere():
            if evidence.other_identity and self._use == "repair":
                yield effect_on("not_the_jobs_source", "mistake", "source", evidence.other_identity)
            return
        text = f"the job has read {self._state.source} so far, and this is {self._settings.source}"
        differing = evidence.lacking or evidence.older
        if evidence.is_missing:
            text += ". The server has no database of that name."
            yield effect_on("not_the_jobs_source", "mistake", "source", text)
        elif self._is_not_the_jobs(evidence):
            text += f", another database. {evidence.in_words()}"
            if self._use != "resync":
                text += "To move the job there, use `rowcast resync`."
            yield effect_on("not_the_jobs_source", "mistake", "source", text.strip(), differing)
        elif evidence.other_identity and (evidence.newer or not evidence.documents):
            text += ", another database, whose documents would replace the job's"
            yield effect_on("other_source", "loss", "source", text, evidence.newer)
        else:
            yield effect_on("other_address", "change", "source", text)

    def _is_not_the_jobs(self, evidence: _Evidence) -> bool:
        """For a source at another address."""
        if not evidence.other_identity:
            # Older servers have no identity, so the documents must tell.
            has_same_choices = not (self._other_selector or self._other_channels)
            return has_same_choices and evidence.is_unlike_the_jobs
        # A resync is the way to a replica, which has all that the job has.
        return self._use != "resync" or bool(evidence.lacking or evidence.older)

    def _of_choices(self, evidence: _Evidence) -> Iterator[Effect]:
        has_other_list = self._other_address and not self._is_elsewhere()
        if self._other_selector:
            yield self._of_choice("selector", evidence)
        if self._other_channels:
            yield self._of_choice("channels", evidence)
        if has_other_list:
            yield self._of_choice("databases", evidence)
        if self._other_login and not (
            self._other_selector or self._other_channels or has_other_list
        ):
            yield from self._of_login(evidence)

    def _of_choice(self, subject: str, evidence: _Evidence) -> Effect:
        scale = evidence.scale
        lacking = evidence.lacking if self._is_narrower(subject, evidence) else Tally()
        text = "changed"
        if lacking:
            total = scale.counted(evidence.documents, "document")
            text += f", so that {scale.number(lacking)} of the job's {total} would no longer be followed"
        # The server reports no wrong name, but can tell that nothing goes by it.
        empty = self._source.warnings() if lacking or not evidence.documents else []
        if (
            evidence.has_no_documents
            and self._state.has_loaded
            and (lacking or not evidence.has_ledger)
        ):
            text += f". No document is selected now{self._former(subject)}. {' '.join(empty)}"
            return effect_on("selects_nothing", "mistake", subject, text.strip(), lacking, scale)
        if empty and lacking:
            return effect_on(
                "selects_nothing", "mistake", subject, f"{text}. {empty[0]}", lacking, scale
            )
        if subject == "databases" and lacking and (evidence.lacks_all or self._use != "follow"):
            text += f". The job's own list is {self._state.source}."
            return effect_on("not_the_jobs_source", "mistake", subject, text, lacking, scale)
        if lacking and self._use == "follow" and subject != "selector":
            text += ". Their rows would stay, and go stale."
            return effect_on("rows_go_stale", "warning", subject, text, lacking, scale)
        if subject == "selector" and not evidence.has_ledger and self._settings.feed.selector:
            text += ". The documents that it leaves out would be deleted. They were not counted."
            return effect_on("rows_may_leave", "loss", subject, text)
        return effect_on("other_choice", "change", subject, text)

    def _is_narrower(self, subject: str, evidence: _Evidence) -> bool:
        """If it is not, what the source lacks was purged, and has nothing to do with the change."""
        feed = self._settings.feed
        if subject == "channels":
            return not covers(feed.followed, self._state.channels or ())
        if subject == "databases":
            return evidence.has_lost_databases
        return bool(feed.selector)

    def _former(self, subject: str) -> str:
        former = {
            "selector": self._state.selector,
            "channels": ", ".join(self._state.channels or ()),
        }
        return f"; so far it was {former[subject]}" if former.get(subject) else ""

    def _of_login(self, evidence: _Evidence) -> Iterator[Effect]:
        if not evidence.hidden:
            return
        scale = evidence.scale
        text = (
            f'the job reads as "{self._state.login}", and "{self._settings.login}" does not see '
            f"{scale.number(evidence.hidden)} of its {scale.counted(evidence.documents, 'document')}"
        )
        yield effect_on("not_the_jobs_login", "mistake", "login", text, evidence.hidden, scale)

    def _of_rows(self, target: Target | None, evidence: _Evidence) -> Iterator[Effect]:
        """A repair counts its own rows, one by one."""
        scale = evidence.scale
        if self._use == "resync" and evidence.older:
            weight = weight_of_losing(scale.count(evidence.older), scale.count(evidence.documents))
            text = f"{scale.counted(evidence.older, 'document')} would go back to an older revision"
            yield effect_on("revisions_go_back", weight, "source", text, evidence.older, scale)
        deletes = self._use == "resync" or (self._use == "follow" and self._other_selector)
        if (
            not (target and deletes and evidence.leavers)
            or self._job.applier.processing.ignore_delete
        ):
            return
        versions = MappingVersions.load(self._database, self._job.applier)
        if not versions.stored:
            return
        with suppress(MappingError):
            departures = Departures(target, bind_to_target(target, versions))
            departures.add_sample(evidence.leavers, scale)
            yield from departures.in_the_jobs_tables()
            yield from departures.in_the_owners_tables()
