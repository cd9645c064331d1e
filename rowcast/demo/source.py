"""A minimal fake CouchDB, on loopback, that feeds the demo."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit


class SampleSource(ThreadingHTTPServer):
    """Serves a `_changes` feed of the documents passed to `save`, from a background thread."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _SampleSourceHandler)
        self.url = f"http://127.0.0.1:{self.server_port}/shop"
        self.changes: list[dict[str, Any]] = []
        self.changed = threading.Condition()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def save(self, *documents: dict[str, Any]) -> None:
        with self.changed:
            for document in documents:
                seq = len(self.changes) + 1
                earlier = [change for change in self.changes if change["id"] == document["_id"]]
                rev = f"{len(earlier) + 1}-{seq:04x}"
                self.changes.append(
                    {
                        "seq": seq,
                        "id": document["_id"],
                        "changes": [{"rev": rev}],
                        "deleted": "_deleted" in document,
                        "doc": {**document, "_rev": rev},
                    }
                )
            self.changed.notify_all()

    def changes_since(self, since: int, *, wait: bool) -> dict[str, Any]:
        """The answer to `_changes`. With `wait` it is a long poll, of at most five seconds."""
        with self.changed:
            if wait:
                self.changed.wait_for(lambda: len(self.changes) > since, 5)
            return {"results": self.changes[since:], "last_seq": len(self.changes), "pending": 0}

    def all_docs(self, start: str, limit: int | None) -> dict[str, Any]:
        rows = self._rows()
        listed = [rows[doc_id] for doc_id in sorted(rows) if doc_id >= start]
        return {"rows": [row for row in listed if row["doc"]][:limit]}

    def look_up(self, doc_ids: list[str]) -> dict[str, Any]:
        rows = self._rows()
        return {"rows": [rows.get(key, {"key": key, "error": "not_found"}) for key in doc_ids]}

    def _rows(self) -> dict[str, dict[str, Any]]:
        """Each document's latest revision, as `_all_docs` gives it."""
        rows = {}
        with self.changed:
            for change in self.changes:
                rows[change["id"]] = {
                    "id": change["id"],
                    "key": change["id"],
                    "value": {"rev": change["doc"]["_rev"], "deleted": change["deleted"]},
                    "doc": None if change["deleted"] else change["doc"],
                }
        return rows

    def handle_error(self, *_: object) -> None:
        """Stay silent: when the relay stops, it hangs up on its waiting request."""


class _SampleSourceHandler(BaseHTTPRequestHandler):
    server: SampleSource

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if url.path.endswith("/_changes"):
            wait = query.get("feed") != "normal"
            answer = self.server.changes_since(int(query["since"]), wait=wait)
        elif url.path.endswith("/_all_docs"):
            limit = int(query["limit"]) if "limit" in query else None
            answer = self.server.all_docs(json.loads(query.get("startkey", '""')), limit)
        else:
            answer = {"couchdb": "Welcome", "db_name": "shop"}
        self._send(answer)

    def do_POST(self) -> None:
        """Only `_all_docs` is asked in this way."""
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._send(self.server.look_up(request["keys"]))

    def _send(self, answer: dict[str, Any]) -> None:
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_: object) -> None:
        pass
