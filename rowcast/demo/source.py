"""A minimal fake CouchDB, on loopback, that feeds the demo."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit


class SampleSource(ThreadingHTTPServer):
    """Serves a `_changes` feed of the documents passed to `save`, from a background thread."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/shop"
        self.changes: list[dict[str, Any]] = []
        self.changed = threading.Condition()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def save(self, *documents: dict[str, Any]) -> None:
        with self.changed:
            for document in documents:
                seq = len(self.changes) + 1
                generation = 1 + sum(change["id"] == document["_id"] for change in self.changes)
                rev = f"{generation}-{seq:04x}"
                change = {"seq": seq, "id": document["_id"], "changes": [{"rev": rev}]}
                self.changes.append(
                    {**change, "deleted": "_deleted" in document, "doc": {**document, "_rev": rev}}
                )
            self.changed.notify_all()

    def handle_error(self, *_: object) -> None:
        """Stay silent: when the relay stops, it hangs up on its waiting request."""


class _Handler(BaseHTTPRequestHandler):
    server: SampleSource

    def do_GET(self) -> None:
        url, source = urlsplit(self.path), self.server
        answer: dict[str, Any] = {"couchdb": "Welcome", "db_name": "shop"}
        if url.path.endswith("/_changes"):
            query = dict(parse_qsl(url.query))
            since = int(query["since"])
            with source.changed:
                source.changed.wait_for(
                    lambda: len(source.changes) > since or query["feed"] == "normal", 5
                )
                answer = {
                    "results": source.changes[since:],
                    "last_seq": len(source.changes),
                    "pending": 0,
                }
        elif url.path.endswith("/_all_docs"):
            latest = {change["id"]: change for change in source.changes}
            answer = {"rows": [change for change in latest.values() if not change["deleted"]]}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_: object) -> None:
        pass
