"""Waiting out an outage."""

import logging
import random
import threading
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Annotated, TypeVar

import msgspec
import tenacity

from outbox.common.errors import Denied, Outage

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

Seconds = Annotated[float, msgspec.Meta(gt=0, le=86_400)]


class RetryPolicy(msgspec.Struct, frozen=True):
    """The configuration's `retry` section: how long to wait after an outage, and how often."""

    max_retries: Annotated[int, msgspec.Meta(ge=0)] = 5
    backoff_base_seconds: Annotated[float, msgspec.Meta(ge=0, le=86_400)] = 0.5
    backoff_max_seconds: Annotated[float, msgspec.Meta(ge=0, le=86_400)] = 15.0
    retry_on_status: tuple[int, ...] = (408, 429, 500, 502, 503, 504)

    def delay(self, retries: int, jitter: float | None = None) -> float:
        """Exponential, with jitter so that nodes do not return in step."""
        ceiling = min(self.backoff_max_seconds, self.backoff_base_seconds * 2.0 ** min(retries, 60))
        if jitter is None:
            jitter = random.random()
        return ceiling * (1 + jitter) / 2

    def retrying(
        self, *, patient: bool, stop: threading.Event, report: Callable[[str], None]
    ) -> tenacity.Retrying:
        """Retries through outages until `stop`: for ever if `patient`, else `max_retries` times."""

        def may_pass(error: BaseException) -> bool:
            if isinstance(error, Denied):
                return patient
            return isinstance(error, Outage)

        def seconds_to_wait(state: tenacity.RetryCallState) -> float:
            return max(self.delay(state.attempt_number - 1), _last_outage(state).retry_after)

        def announce(state: tenacity.RetryCallState) -> None:
            report(f"{_last_outage(state)} Trying again in {state.upcoming_sleep:.1f} s.")

        def sleep(seconds: float) -> None:
            stop.wait(seconds)

        give_up: tenacity.stop.stop_base = tenacity.stop_never
        if not patient:
            give_up = tenacity.stop_after_attempt(self.max_retries + 1)
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(may_pass),
            wait=seconds_to_wait,
            stop=tenacity.stop_when_event_set(stop) | give_up,
            before_sleep=announce,
            sleep=sleep,
            reraise=True,
        )

    def call(self, work: Callable[[], _Result], stop: threading.Event | None = None) -> _Result:
        """For a command: retry through an outage, up to `max_retries` times or until `stop`."""
        stop = stop or threading.Event()
        return self.retrying(patient=False, stop=stop, report=log.warning)(work)

    def resuming(
        self, read_on: Callable[[], Iterator[_Result]], stop: threading.Event | None = None
    ) -> Iterator[_Result]:
        """Yield from `read_on`, which after an outage is called again and must go on from there.

        Each item that arrives starts the count of retries anew.
        """

        def start() -> Iterator[_Result]:
            """Read the first item here, where an outage counts as a retry."""
            items = read_on()
            first = list(islice(items, 1))
            return chain(first, items)

        while True:
            items = self.call(start, stop)
            try:
                yield from items
                return
            except Outage as outage:
                log.warning("%s Going on from there.", outage)


def _last_outage(state: tenacity.RetryCallState) -> Outage:
    assert state.outcome
    error = state.outcome.exception()
    assert isinstance(error, Outage)
    return error
