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
        return ceiling * (1 + (random.random() if jitter is None else jitter)) / 2

    def retrying(
        self, *, patient: bool, stop: threading.Event, report: Callable[[str], None]
    ) -> tenacity.Retrying:
        """Retries through outages until `stop`: for ever if `patient`, else `max_retries` times."""

        def outage(state: tenacity.RetryCallState) -> Outage:
            error = state.outcome and state.outcome.exception()
            assert isinstance(error, Outage)
            return error

        def sleep(seconds: float) -> None:
            stop.wait(seconds)

        give_up = (
            tenacity.stop_never if patient else tenacity.stop_after_attempt(self.max_retries + 1)
        )
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(
                lambda error: (
                    isinstance(error, Outage) and (patient or not isinstance(error, Denied))
                )
            ),
            wait=lambda state: max(self.delay(state.attempt_number - 1), outage(state).retry_after),
            stop=tenacity.stop_when_event_set(stop) | give_up,
            before_sleep=lambda state: report(
                f"{outage(state)} Trying again in {state.upcoming_sleep:.1f} s."
            ),
            sleep=sleep,
            reraise=True,
        )

    def call(self, work: Callable[[], _Result]) -> _Result:
        """For a command: retry through an outage, up to `max_retries` times."""
        return self.retrying(patient=False, stop=threading.Event(), report=log.warning)(work)

    def resuming(self, read_on: Callable[[], Iterator[_Result]]) -> Iterator[_Result]:
        """Yield from `read_on`, which after an outage is called again and must go on from there.

        Each item that arrives starts the count of retries anew.
        """

        def start() -> tuple[list[_Result], Iterator[_Result]]:
            items = read_on()
            return list(islice(items, 1)), items

        while True:
            first, rest = self.call(start)
            try:
                yield from chain(first, rest)
                return
            except Outage as outage:
                log.warning("%s Going on from there.", outage)
