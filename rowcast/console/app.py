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
from rowcast.console.details import DetailsCache
from rowcast.console.differences import latest_differences
from rowcast.console.guard import Guard
from rowcast.lookup import versions_of
from rowcast.outboxes import by_outbox
from rowcast.samples import sample_documents
from rowcast.status.rates import RateTracker
from rowcast.status.report import gather
from rowcast.status.watch import poll_statuses
from rowcast.verify.trace import trace_document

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


_RouteHandler = Callable[[Parameters], object]


class Console:
    """The handlers of the API's routes, and the latest status, which all open pages share."""

    def __init__(self, jobs: Sequence[Job], only_job: str | None) -> None:
        self._jobs = jobs
        self._only_job = only_job
        self._rates = RateTracker()
        self._latest: dict[str, Any] = {"jobs": []}
        self._job_names: list[str] = []
        self._latest_at = time.monotonic()
        self._details: dict[str, DetailsCache] = {}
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
        age = time.monotonic() - self._latest_at
        if age >= _STALE_SECONDS:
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

    def differences(self, _: Parameters) -> object:
        with self._outboxes() as databases:
            return latest_differences(databases, self._only_job)

    def edit(self, parameters: Parameters) -> object:
        """Replace the body of a failed document, and retry it."""
        job = self._job(parameters)
        with Database(job.outbox) as database:
            failures.replace_body(database, job.name, parameters.change, parameters.document)
        return self.recover("retry", parameters)

    def details(self, parameters: Parameters) -> object:
        job = self._job(parameters)
        details = self._details.setdefault(job.name, DetailsCache(job)).get()
        return {} if details is None else details

    def document(self, parameters: Parameters) -> object:
        """Return where a document is, in each job or in one."""
        names = [parameters.job] if parameters.job else self._job_names
        found: list[object] = []
        for name in names:
            job = self._job(Parameters(job=name))
            try:
                with Database(job.outbox) as database:
                    found.append(trace_document(job, database, parameters.doc_id or ""))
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
            count = 0
            for doc_id in doc_ids:
                count += database.value(action, job=parameters.job, doc_id=doc_id, node=None)
        return {"count": count}

    def mappings(self, _: Parameters) -> object:
        """Return the text of every mapping file, or of the stored ones for a job with no files."""
        files = []
        for job in self._jobs:
            for name, text in _mapping_texts(job).items():
                files.append({"job": job.name, "name": name, "text": text})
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
        matching = workbench.matching_documents(documents, parameters.mapping)
        chosen = random.choice(matching or documents)
        return {"document": render(chosen.body, spread=True)}

    def match(self, parameters: Parameters) -> object:
        """Return the stored mapping that takes a document."""
        job = self._job(parameters)
        with Database(job.outbox) as database:
            versions = MappingVersions.load(database, job.applier)
        mapping = workbench.mapping_for(versions, parameters.doc_id or "", parameters.document)
        return {"mapping": mapping}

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
                stack.enter_context(Database(settings, "rowcast console"))
                for settings, _ in by_outbox(self._jobs)
            ]


def _endpoint(handler: _RouteHandler) -> Callable[[Request], Awaitable[Response]]:
    """Wrap a handler as a JSON endpoint that runs it in a thread and reports its errors."""

    async def respond(request: Request) -> Response:
        try:
            parameters = await _read_parameters(request)
            answer = await run_in_threadpool(handler, parameters)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            return _json_response({"error": f"The request cannot be read: {error}"}, 400)
        except Outage as error:
            return _json_response({"error": str(error)}, 503)
        except RowcastError as error:
            return _json_response({"error": str(error)}, 400)
        return _json_response(answer, 200)

    return respond


async def _read_parameters(request: Request) -> Parameters:
    if request.method == "POST":
        return msgspec.json.decode(await request.body(), type=Parameters)
    return msgspec.json.decode(json.dumps(dict(request.query_params)), type=Parameters)


def _json_response(answer: object, status_code: int) -> Response:
    text = json.dumps(answer, default=msgspec.to_builtins)
    return Response(text, status_code, media_type="application/json")


def application(console: Console, token: str | None, host_names: Collection[str]) -> Starlette:
    """Build the web application: the API's routes and the static files, behind `Guard`."""
    get_handlers: dict[str, _RouteHandler] = {
        "overview": console.overview,
        "details": console.details,
        "differences": console.differences,
        "document": console.document,
        "failures": console.failures,
        "failure": console.failure,
        "mappings": console.mappings,
    }
    post_handlers: dict[str, _RouteHandler] = {
        "sample": console.sample,
        "infer": console.infer,
        "validate": console.validate,
        "match": console.match,
        "edit": console.edit,
    }
    for action in get_args(Action):
        post_handlers[action] = partial(console.recover, action)

    routes: list[Route | Mount] = []
    for name, handler in get_handlers.items():
        routes.append(Route(f"/api/{name}", _endpoint(handler)))
    for name, handler in post_handlers.items():
        routes.append(Route(f"/api/{name}", _endpoint(handler), methods=["POST"]))
    static_files = StaticFiles(directory=Path(__file__).with_name("static"), html=True)
    routes.append(Mount("/", static_files))
    return Starlette(
        routes=routes, middleware=[Middleware(Guard, token=token, host_names=host_names)]
    )


def _mapping_texts(job: Job) -> dict[str, str]:
    settings = job.applier
    if not settings.mappings or settings.mappings_only_to_start:
        with suppress(Outage):
            versions = versions_of(job)
            if versions:
                return versions[-1].files
    return read_files(settings.mappings, settings.limits)
