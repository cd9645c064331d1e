"""What every background task of an applier has."""

from abc import ABC, abstractmethod

from applier.session import Session


class Task(ABC):
    """Periodic work. It runs between batches on the applier's own thread, so it must be brief.

    It need not handle errors: they count as they do in a batch. Its `interval` is the least time
    between runs. An idle job sleeps until its next audit, and then runs whatever has become due.
    """

    def __init__(self, interval: float) -> None:
        self.interval = interval
        # By `time.monotonic`. It is due at once when the applier starts.
        self.next_due = 0.0

    @abstractmethod
    def run_once(self, session: Session) -> None: ...

    def is_wanted(self, session: Session) -> bool:
        """A task that is not wanted stays due until it is."""
        return not session.state.halted

    def start(self, session: Session) -> None:  # noqa: B027
        """Called whenever the applier has connected to the target."""

    def finish(self, session: Session) -> None:  # noqa: B027
        """Called at the end of a `--once` run that has drained the outbox."""

    def close(self) -> None:  # noqa: B027
        """Called when the applier stops. A task that has a thread ends it here."""

    def make_due(self) -> None:
        self.next_due = 0.0
