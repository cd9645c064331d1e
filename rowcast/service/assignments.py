"""What a command has to do, and how that is shared out among its nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from multiprocessing import RawValue
from typing import TYPE_CHECKING, Any, Literal

from applier.tasks.task import Task
from outbox.common.counters import Counters
from rowcast.config.jobs import Job
from rowcast.plans.review import Review

if TYPE_CHECKING:
    from rowcast.service.metrics import MetricsServer

Command = Literal["run", "relay", "apply", "resync", "repair"]

# Given a job and a node's id, makes the background tasks that one applier of a service adds.
ServiceTasks = Callable[[Job, str], list[Task]]


@dataclass(frozen=True)
class CommandMode:
    """What follows from the command that was given."""

    command: Command
    # Whether it ends when it has caught up and drained. Otherwise it is a service.
    once: bool

    @property
    def relays(self) -> bool:
        return self.command not in ("apply", "repair")

    @property
    def applies(self) -> bool:
        return self.command != "relay"

    @property
    def is_repair(self) -> bool:
        """A repair only drains the outbox, in silence and with the mappings that the job has."""
        return self.command == "repair"


@dataclass(frozen=True)
class NodeType:
    """What the roles that share a node have in common."""

    # Node ids start with it, and `nodes.role` holds it.
    name: str
    fills_outbox: bool = False
    drains_outbox: bool = False
    outbox_connections_per_job: int = 1
    # How much of `pool_max` its connections to the outbox may take.
    outbox_pool_share: float = 1.0


# A job reads its feed and its backfill at once.
RELAY_NODE = NodeType("relay", fills_outbox=True, outbox_connections_per_job=2)
# It needs the outbox only briefly.
APPLIER_NODE = NodeType("applier", drains_outbox=True, outbox_pool_share=0.5)
METRICS_NODE = NodeType("metrics")


class FeedEnd:
    """Tells the appliers of a `--once` run that the relay has finished. It is in shared memory."""

    def __init__(self, *, reached: bool) -> None:
        self._reached = RawValue("b", reached)

    def is_reached(self) -> bool:
        return bool(self._reached.value)

    def set(self) -> None:
        self._reached.value = True

    def clear(self) -> None:
        self._reached.value = False


@dataclass
class Assignment:
    """The work of one node. If the node dies, its replacement gets the same."""

    node_type: NodeType
    jobs: Sequence[Job] = ()
    # By job.
    reviews: Mapping[str, Review] = field(default_factory=dict)
    # None for a node that runs until it is stopped.
    feed_end: FeedEnd | None = None
    service_tasks: ServiceTasks | None = None
    # What a node without jobs runs instead.
    server: "MetricsServer | None" = None
    counters: dict[str, Counters] = field(init=False)
    # In shared memory: when the node last showed that it is not hung, by `time.monotonic`.
    last_alive: Any = field(default_factory=lambda: RawValue("d"))

    def __post_init__(self) -> None:
        self.counters = {job.name: Counters() for job in self.jobs}

    @property
    def once(self) -> bool:
        return self.feed_end is not None


def share_out(
    relayed: Sequence[Job],
    applied: Sequence[Job],
    reviews: Mapping[str, Review],
    feed_end: FeedEnd | None,
    service_tasks: ServiceTasks | None,
) -> list[Assignment]:
    """One relay for all jobs, and as many appliers as the job with the most workers wants."""
    assignments = []
    if relayed:
        assignments.append(Assignment(RELAY_NODE, relayed, reviews, feed_end))
    for number in range(max((job.workers for job in applied), default=0)):
        own_jobs = [job for job in applied if number < job.workers]
        assignment = Assignment(APPLIER_NODE, own_jobs, reviews, feed_end)
        # The first applier has every job.
        if number == 0:
            assignment.service_tasks = service_tasks
        assignments.append(assignment)
    return assignments
