"""The console's routes."""

import json
import random
import threading
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import msgspec
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from applier.mapping.files.mapping_set import mapping_files
from applier.mapping.infer.file_edits import render
from outbox.common.errors import Outage, RowcastError, UsageError
from outbox.common.json_files import read_text
from outbox.database import Database
from rowcast.config.jobs import Job
from rowcast.console import failures, workbench
from rowcast.console.guard import Guard
from rowcast.mapping_tools.samples import sample_documents
from rowcast.outboxes import by_outbox
from rowcast.status.rates import Pace
from rowcast.status.report import Record, fingerprints, gather
from rowcast.status.watch import looks

_SAMPLED = 200


class Asked(msgspec.Struct, forbid_unknown_fields=True):
    """Everything that a request can say. A route reads the part that it needs."""

    job: str | None = None
    doc_id: str | None = None
    cause: str | None = None
    column: str | None = None
    mapping: str = ""
    document: str = ""


class Console:
    def __init__(self, jobs: Sequence[Job], only: str | None) -> None:
        self._jobs = jobs
        self._only = only
        self._pace = Pace()
        self._latest: Record = {}
        self._has_looked = threading.Event()

    def keep_looking(self) -> None:
        """So that the charts have a past when the page opens, and any number of pages cost one."""
        with self._outboxes() as databases:
            look = partial(gather, databases, self._only, fingerprints(self._jobs))
            for status in looks(look, self._pace):
                history = {
                    job: [[s.time, s.behind, s.rate] for s in past]
                    for job, past in self._pace.history.items()
                }
                self._latest = status | {"history": history}
                self._has_looked.set()

    def overview(self, _: Asked) -> object:
        self._has_looked.wait(30)
        return self._latest

    def failures(self, _: Asked) -> object:
        with self._outboxes() as databases:
            return failures.grouped(databases, self._only)

    def failure(self, asked: Asked) -> object:
        with Database(self._job(asked).outbox) as database:
            rows = database.records(
                "failed", job=asked.job, doc_id=asked.doc_id, bodies=True, limit=1
            )
        return {"body": failures.readable(rows[0]["body"]) if rows and rows[0]["body"] else None}

    def recover(self, action: Literal["retry", "discard", "resume"], asked: Asked) -> object:
        if asked.job is None:
            raise UsageError("Name the job.")
        with Database(self._job(asked).outbox) as database:
            doc_ids: Sequence[str | None] = [asked.doc_id]
            if asked.cause is not None:
                doc_ids = failures.documents_with(database, asked.job, asked.column, asked.cause)
            return {
                "count": sum(
                    database.value(action, job=asked.job, doc_id=d, node=None) for d in doc_ids
                )
            }

    def mappings(self, _: Asked) -> object:
        paths = [(job, job.applier.mappings) for job in self._jobs if job.applier.mappings]
        files = [
            {"job": job.name, "name": f.name, "text": read_text(f)}
            for job, path in paths
            for f in mapping_files(path)
        ]
        return {"files": files, "engine": self._jobs[0].applier.target.engine}

    def sample(self, asked: Asked) -> object:
        """A document from the start of the source; if possible, one that the mapping takes."""
        job = self._job(asked)
        if job.relay is None:
            raise UsageError(
                "This console has no source. Start it with --source, or paste a document."
            )
        documents, _ = sample_documents(job.relay, _SAMPLED)
        if not documents:
            raise UsageError("The source has no documents.")
        return {
            "document": render(
                random.choice(workbench.taken(documents, asked.mapping) or documents).body,
                spread=True,
            )
        }

    def infer(self, asked: Asked) -> object:
        return {"mapping": workbench.infer(self._job(asked).applier, asked.document)}

    def validate(self, asked: Asked) -> object:
        return workbench.validate(self._job(asked).applier, asked.mapping, asked.document)

    def _job(self, asked: Asked) -> Job:
        """A job that only the outbox knows is taken to be in the first one's."""
        return next((job for job in self._jobs if job.name == asked.job), self._jobs[0])

    @contextmanager
    def _outboxes(self) -> Iterator[list[Database]]:
        with ExitStack() as stack:
            yield [
                stack.enter_context(Database(s, "rowcast console"))
                for s, _ in by_outbox(self._jobs)
            ]


def _endpoint(work: Callable[[Asked], Any]) -> Callable[[Request], Awaitable[Response]]:
    async def respond(request: Request) -> Response:
        try:
            given = (
                await request.body()
                if request.method == "POST"
                else json.dumps(dict(request.query_params))
            )
            status, answer = (
                200,
                await run_in_threadpool(work, msgspec.json.decode(given, type=Asked)),
            )
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            status, answer = 400, {"error": f"The request cannot be read: {error}"}
        except RowcastError as error:
            status, answer = 503 if isinstance(error, Outage) else 400, {"error": str(error)}
        return Response(json.dumps(answer), status, media_type="application/json")

    return respond


def application(console: Console, token: str | None, host_names: Collection[str]) -> Starlette:
    reading = (console.overview, console.failures, console.failure, console.mappings)
    posted: dict[str, Callable[[Asked], Any]] = {
        "sample": console.sample,
        "infer": console.infer,
        "validate": console.validate,
        "retry": lambda asked: console.recover("retry", asked),
        "discard": lambda asked: console.recover("discard", asked),
        "resume": lambda asked: console.recover("resume", asked),
    }
    routes = [
        *(Route(f"/api/{work.__name__}", _endpoint(work)) for work in reading),
        *(
            Route(f"/api/{name}", _endpoint(work), methods=["POST"])
            for name, work in posted.items()
        ),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    return Starlette(
        routes=routes, middleware=[Middleware(Guard, token=token, host_names=host_names)]
    )
