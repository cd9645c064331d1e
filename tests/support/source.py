"""A source server on loopback that can misbehave on request."""

import gzip
import json
import threading
from collections import deque
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict
    body: object


@dataclass
class Reply:
    """`body` is JSON, bytes, or an iterable of bytes. An exception among those cuts the connection."""

    body: object
    status: int = 200
    headers: dict | None = None


class Cut(Exception):
    pass


def encode(value):
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace")


class LoopbackServer(ThreadingHTTPServer):
    def __init__(self, tls=None, host="127.0.0.1"):
        super().__init__((host, 0), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.root = f"{'https' if tls else 'http'}://{host}:{self.server_port}"
        self.requests = []
        self.closing = threading.Event()
        self.compress = False
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        pass


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        url = urlsplit(self.path)
        length = int(self.headers.get("Content-Length", 0))
        if len(sent := self.rfile.read(length)) < length:
            raise Cut
        query = dict(parse_qsl(url.query))
        request = Request(
            self.command, url.path, query, dict(self.headers), json.loads(sent or "null")
        )
        self.server.requests.append(request)
        reply = self.server.reply(request)
        if callable(reply):
            return reply(self)
        body = encode(reply.body) if isinstance(reply.body, dict) else reply.body
        self.send_response(reply.status)
        for name, value in {"Content-Type": "application/json", **(reply.headers or {})}.items():
            self.send_header(name, value)
        if (
            self.server.compress
            and isinstance(body, bytes)
            and "gzip" in self.headers["Accept-Encoding"]
        ):
            body = gzip.compress(body)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        try:
            for piece in filter(None, [body] if isinstance(body, bytes) else body):
                self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece))
            self.wfile.write(b"0\r\n\r\n")
        except Cut:
            self.close_connection = True
        return None

    do_GET = do_POST = do_PUT = do_DELETE = do_PATCH = answer

    def log_message(self, *_):
        pass


class Couch(LoopbackServer):
    """CouchDB, with one database called shop."""

    def __init__(self, **options):
        super().__init__(**options)
        self.url = f"{self.root}/shop"
        self.changed = threading.Condition()
        self.created = 1_700_000_000
        self.sequence = 0
        # The latest row of each document, in feed order.
        self.latest = {}
        # Taken one by one in place of the real answer to `_changes`; a function may rework that.
        self.scripted = deque()
        # May return a reply to any request.
        self.gate = lambda request: None

    def save(self, *documents, **row):
        with self.changed:
            for document in documents:
                self.sequence += 1
                previous = self.latest.pop(document["_id"], None)
                generation = int(previous["doc"]["_rev"].partition("-")[0]) + 1 if previous else 1
                stored = {"_rev": f"{generation}-{self.sequence:x}", **document}
                change = {"id": document["_id"], "changes": [{"rev": stored["_rev"]}]}
                deleted = {"deleted": True} if document.get("_deleted") else {}
                self.latest[document["_id"]] = {
                    "seq": self.sequence,
                    **change,
                    **deleted,
                    **row,
                    "doc": stored,
                }
            self.changed.notify_all()

    def delete(self, *doc_ids):
        self.save(*({"_id": doc_id, "_deleted": True} for doc_id in doc_ids))

    def purge(self, *doc_ids):
        with self.changed:
            for doc_id in doc_ids:
                del self.latest[doc_id]

    def recreate(self):
        with self.changed:
            self.latest, self.sequence = {}, 0
            self.created += 1
            self.changed.notify_all()

    def documents(self):
        with self.changed:
            return {key: row["doc"] for key, row in self.latest.items() if not row.get("deleted")}

    def feed_requests(self):
        return [request for request in self.requests if request.path.endswith("/_changes")]

    def reply(self, request):
        if refusal := self.gate(request):
            return refusal
        database, _, rest = request.path[1:].partition("/")
        if not database:
            return Reply(self.welcome())
        if database.partition(".")[0] != "shop":
            return Reply({"error": "not_found", "reason": "Database does not exist."}, 404)
        if not rest:
            return Reply(self.information())
        if rest == "_changes":
            scripted = self.scripted.popleft() if self.scripted else self.changes
            return scripted(request) if callable(scripted) else scripted
        if rest in ("_all_docs", "_bulk_get"):
            return getattr(self, rest[1:])(request)
        document = self.fetch(unquote(rest))
        return Reply(document, document.get("status", 200) if "error" in document else 200)

    def welcome(self):
        return {"couchdb": "Welcome", "version": "3.4.3"}

    def information(self):
        return {
            "db_name": "shop",
            "instance_start_time": str(self.created),
            "update_seq": self.seq(self.sequence),
        }

    def seq(self, number):
        return f"{number}-{self.created}"

    def since(self, text):
        if text == "now":
            return self.sequence
        number, _, created = text.partition("-")
        return int(number) if created == str(self.created) else 0

    def rows_after(self, since, request):
        with self.changed:
            rows = [row for row in self.latest.values() if row["seq"] > since]
        left_out = () if request.query.get("include_docs") == "true" else ("doc",)
        return [{key: value for key, value in row.items() if key not in left_out} for row in rows]

    def line(self, row):
        return encode({**row, "seq": self.seq(row["seq"])})

    def heartbeats(self, since, request):
        """Until there is something after `since`."""
        created = self.created
        while not self.closing.is_set():
            with self.changed:
                seconds = min(int(request.query.get("heartbeat", 1000)) / 1000, 1)
                if self.changed.wait_for(
                    lambda: self.sequence > since or self.created != created, seconds
                ):
                    return
            yield b"\n"
        raise Cut

    def changes(self, request):
        since, feed = (
            self.since(request.query.get("since", "0")),
            request.query.get("feed", "normal"),
        )
        if feed == "normal":
            return Reply(b"".join(self.page(since, request)))
        return Reply(
            self.page(since, request) if feed == "longpoll" else self.endless(since, request)
        )

    def page(self, since, request):
        yield b'{"results":[\n'
        if request.query.get("feed") == "longpoll":
            yield from self.heartbeats(since, request)
        with self.changed:
            rows, newest = self.rows_after(since, request), self.sequence
        sent = rows[: int(request.query.get("limit", len(rows)))]
        pending = len(rows) - len(sent)
        yield b",\n".join(map(self.line, sent))
        yield (
            b"\n],\n"
            + encode(
                self.closing_keys(sent[-1]["seq"] if pending else max(newest, since), pending)
            )[1:]
            + b"\n"
        )

    def closing_keys(self, last, pending):
        return {"last_seq": self.seq(last), "pending": pending}

    def endless(self, since, request):
        form = b"%b\n" if request.query["feed"] == "continuous" else b"data: %b\nid: 1\n\n"
        created = self.created
        while self.created == created:
            with self.changed:
                rows, since = self.rows_after(since, request), max(since, self.sequence)
            yield b"".join(form % self.line(row) for row in rows)
            yield from self.heartbeats(since, request)

    def fetch(self, doc_id):
        row = self.latest.get(doc_id)
        if row and not row.get("deleted"):
            return row["doc"]
        return {
            "id": doc_id,
            "error": "not_found",
            "reason": "deleted" if row else "missing",
            "status": 404,
        }

    def bulk_get(self, request):
        def outcome(doc_id):
            row = self.latest.get(doc_id)
            return {"ok": row["doc"]} if row else {"error": self.fetch(doc_id)}

        return Reply(
            {"results": [{"id": d["id"], "docs": [outcome(d["id"])]} for d in request.body["docs"]]}
        )

    def all_docs(self, request):
        documents = self.documents()
        if request.body:
            ids = [doc_id for doc_id in request.body["keys"] if doc_id in self.latest]
        else:
            start = json.loads(request.query.get("startkey", '""'))
            # Not the order of any SQL collation.
            ids = sorted(
                (i for i in documents if i.swapcase() >= start.swapcase()), key=str.swapcase
            )
        rows = []
        for doc_id in ids[: int(request.query.get("limit", len(ids)))]:
            value = {"rev": self.latest[doc_id]["doc"]["_rev"], "deleted": doc_id not in documents}
            body = (
                {"doc": documents.get(doc_id)}
                if request.query.get("include_docs") == "true"
                else {}
            )
            rows.append({"id": doc_id, "key": doc_id, "value": value, **body})
        return Reply({"total_rows": len(documents), "offset": 0, "rows": rows})


def cut_after(source, size):
    """The real answer, cut off after so many bytes, or where a function of its body says."""

    def pieces(body):
        sent = 0
        for piece in [body] if isinstance(body, bytes) else body:
            end = size(piece) if callable(size) else size - sent
            yield piece[:end]
            if end <= len(piece):
                break
            sent += len(piece)
        raise Cut

    return lambda request: Reply(pieces(source.changes(request).body))
