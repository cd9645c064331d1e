"""An HTTP server on loopback whose answers a test decides."""

import gzip
import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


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
    as_json: bool = False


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
        body = encode(reply.body) if isinstance(reply.body, dict) or reply.as_json else reply.body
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
