"""The console's routes."""

import json
import random
import threading
import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from applier.mapping.files.loading import read_files
from applier.mapping.infer.file_edits import render
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.console import failures, workbench
from rowcast.console.details import Details
from rowcast.console.guard import Guard
from rowcast.lookup import versions_of
from rowcast.mapping_tools.samples import sample_documents
from rowcast.outboxes import by_outbox
from rowcast.status.rates import RateTracker
from rowcast.status.report import gather
from rowcast.status.watch import poll_statuses
from rowcast.verify.whereabouts import Whereabouts

_SAMPLE_SIZE = 200
# A page must not go on showing a job as live while the query for its status hangs.
_STALE_SECONDS = 30.0

Action = Literal["retry", "discard", "pause", "resume"]


class Parameters(msgspec.Struct, forbid_unknown_fields=True):
    """The parameters of every API route. Each route reads only those that it needs."""

    job: str | None = None
    doc_id: str | None = None
    cause: str | None = None
    column: str | None = None
    mapping: str = ""
    document: str = ""
    change: int | None = None


class Console:
    """The handlers of the API's routes, and the latest status, which all open pages share."""

    def __init__(self, jobs: Sequence[Job], only_job: str | None) -> None:
        self._jobs = jobs
        self._only_job = only_job
        self._rates = RateTracker()
        self._latest: dict[str, Any] = {"jobs": []}
        self._job_names: list[str] = []
        self._latest_at = time.monotonic()
        self._details: dict[str, Details] = {}
        self._has_status = threading.Event()

    def poll_status(self) -> None:
        """Refresh the status for ever, in a background thread.

        This way the charts already have a past when a page opens, and more pages cause no more
        queries.
        """
        with self._outboxes() as databases:
            get_status = partial(gather, databases, self._only_job, self._jobs)
            for status in poll_statuses(get_status, self._rates):
                self._latest = msgspec.to_builtins(status) | {"history": self._chart_points()}
                self._job_names = [job.job for job in status.jobs]
                self._latest_at = time.monotonic()
                self._has_status.set()

    def _chart_points(self) -> dict[str, list[list[float]]]:
        return {
            job: [[reading.time, reading.behind, reading.rate] for reading in readings]
            for job, readings in self._rates.readings.items()
        }

    def overview(self, _: Parameters) -> object:
        """Return the latest status, waiting for the first one if need be."""
        self._has_status.wait(_STALE_SECONDS)
        if (age := time.monotonic() - self._latest_at) >= _STALE_SECONDS:
            raise Outage(f"The outbox has not answered for {age:.0f} s, so the state is not known.")
        return self._latest

    def failures(self, _: Parameters) -> object:
        """Return the failed documents, grouped by cause."""
        with self._outboxes() as databases:
            return failures.group_by_cause(databases, self._only_job)

    def failure(self, parameters: Parameters) -> object:
        """Return the body of one failed document."""
        with Database(self._job(parameters).outbox) as database:
            return failures.describe_body(database, parameters.job, parameters.doc_id)

    def edit(self, parameters: Parameters) -> object:
        """Replace the body of a failed document, and retry it."""
        job = self._job(parameters)
        with Database(job.outbox) as database:
            failures.replace_body(database, job.name, parameters.change, parameters.document)
        return self.recover("retry", parameters)

    def details(self, parameters: Parameters) -> object:
        job = self._job(parameters)
        return self._details.setdefault(job.name, Details(job)).get()

    def document(self, parameters: Parameters) -> object:
        """Return where a document is, in each job or in one."""
        names = [parameters.job] if parameters.job else self._job_names
        found = []
        for job in (self._job(Parameters(name)) for name in names):
            try:
                with Database(job.outbox) as database:
                    found.append(Whereabouts(job, database, parameters.doc_id or "").report())
            except UsageError as error:
                found.append({"job": job.name, "summary": str(error), "places": [], "tables": []})
        return found

    def recover(self, action: Action, parameters: Parameters) -> object:
        """Apply a recovery action to a job, to one document, or to all failures with one cause."""
        if parameters.job is None:
            raise UsageError("Name the job.")
        with Database(self._job(parameters).outbox) as database:
            doc_ids: Sequence[str | None] = [parameters.doc_id]
            if parameters.cause is not None:
                doc_ids = failures.doc_ids_with_cause(
                    database, parameters.job, parameters.column, parameters.cause
                )
            return {
                "count": sum(
                    database.value(action, job=parameters.job, doc_id=d, node=None) for d in doc_ids
                )
            }

    def mappings(self, _: Parameters) -> object:
        """Return the text of every mapping file, or of the stored ones for a job with no files."""
        files = [
            {"job": job.name, "name": name, "text": text}
            for job in self._jobs
            for name, text in _mapping_texts(job).items()
        ]
        return {"files": files, "engine": self._jobs[0].applier.target.engine}

    def sample(self, parameters: Parameters) -> object:
        """Pick a document from the start of the source, preferring one the mapping matches."""
        job = self._job(parameters)
        if job.relay is None:
            raise UsageError(
                "This console has no source. Start it with --source, or paste a document."
            )
        documents, _ = sample_documents(job.relay, _SAMPLE_SIZE)
        if not documents:
            raise UsageError("The source has no documents.")
        return {
            "document": render(
                random.choice(
                    workbench.matching_documents(documents, parameters.mapping) or documents
                ).body,
                spread=True,
            )
        }

    def match(self, parameters: Parameters) -> object:
        """Return the stored mapping that takes a document."""
        job = self._job(parameters)
        with Database(job.outbox) as database:
            history = MappingVersions.load(database, job.applier)
        return {
            "mapping": workbench.mapping_for(history, parameters.doc_id or "", parameters.document)
        }

    def infer(self, parameters: Parameters) -> object:
        return {"mapping": workbench.infer(self._job(parameters).applier, parameters.document)}

    def validate(self, parameters: Parameters) -> object:
        return workbench.validate(
            self._job(parameters).applier, parameters.mapping, parameters.document
        )

    def _job(self, parameters: Parameters) -> Job:
        """Find the job that a request names.

        A job that is not in the configuration is assumed to have the first job's outbox and target.
        """
        job = next((job for job in self._jobs if job.name == parameters.job), self._jobs[0])
        return job.named(parameters.job or job.name)

    @contextmanager
    def _outboxes(self) -> Iterator[list[Database]]:
        with ExitStack() as stack:
            yield [
                stack.enter_context(Database(s, "rowcast console"))
                for s, _ in by_outbox(self._jobs)
            ]


def _endpoint(handler: Callable[[Parameters], Any]) -> Callable[[Request], Awaitable[Response]]:
    """Wrap a handler as a JSON endpoint that runs it in a thread and reports its errors."""

    async def respond(request: Request) -> Response:
        try:
            given = (
                await request.body()
                if request.method == "POST"
                else json.dumps(dict(request.query_params))
            )
            status, answer = (
                200,
                await run_in_threadpool(handler, msgspec.json.decode(given, type=Parameters)),
            )
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            status, answer = 400, {"error": f"The request cannot be read: {error}"}
        except RowcastError as error:
            status, answer = 503 if isinstance(error, Outage) else 400, {"error": str(error)}
        return Response(json.dumps(answer), status, media_type="application/json")

    return respond


def application(console: Console, token: str | None, host_names: Collection[str]) -> Starlette:
    """Build the web application: the API's routes and the static files, behind `Guard`."""
    get_handlers = (
        *(console.overview, console.details, console.document),
        *(console.failures, console.failure, console.mappings),
    )
    post_handlers: dict[str, Callable[[Parameters], Any]] = {
        "sample": console.sample,
        "infer": console.infer,
        "validate": console.validate,
        "match": console.match,
        "edit": console.edit,
        **{action: partial(console.recover, action) for action in get_args(Action)},
    }
    routes = [
        *(Route(f"/api/{handler.__name__}", _endpoint(handler)) for handler in get_handlers),
        *(
            Route(f"/api/{name}", _endpoint(handler), methods=["POST"])
            for name, handler in post_handlers.items()
        ),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    return Starlette(
        routes=routes, middleware=[Middleware(Guard, token=token, host_names=host_names)]
    )


def _mapping_texts(job: Job) -> dict[str, str]:
    settings = job.applier
    if not settings.mappings or settings.mappings_only_to_start:
        with suppress(Outage):
            if versions := versions_of(job):
                return versions[-1].files
    return read_files(settings.mappings, settings.limits)
