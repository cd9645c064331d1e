"""Sync Gateway and Edge Server, as their source and documentation describe them. Neither was run."""

import json
from contextlib import suppress

from websockets.frames import Frame
from websockets.server import ServerProtocol

from tests.support.source import Couch, Cut, Reply, encode


class SyncGateway(Couch):
    feeds = ("normal", "longpoll", "continuous", "websocket")

    def welcome(self):
        return {
            "couchdb": "Welcome",
            "vendor": {"name": "Couchbase Sync Gateway", "version": "4.0"},
        }

    def information(self):
        # This changes on every reload, and says nothing of the data.
        return {
            "db_name": "shop",
            "update_seq": self.sequence,
            "instance_start_time": len(self.requests),
        }

    def reply(self, request):
        keyspace, _, rest = request.path[1:].partition("/")
        if keyspace and keyspace.partition(".")[0] != "shop":
            return Reply({"error": "Unauthorized", "reason": "Login required"}, 401)
        if "." in keyspace and not rest:
            return Reply({"error": "not_found"}, 404)
        return super().reply(request)

    def seq(self, number):
        return number

    def since(self, text):
        return int(str(text).rpartition(":")[2])

    def closing_keys(self, last, pending):
        return {"last_seq": str(last)}

    def remove(self, doc_id, *channels):
        self.save({"_id": doc_id, "_removed": True}, removed=list(channels))

    def documents(self):
        return {key: body for key, body in super().documents().items() if "_removed" not in body}

    def changes(self, request):
        if (
            request.query.get("since") == "now"
            or request.query.get("feed", "normal") not in self.feeds
        ):
            return Reply({"error": "Bad Request"}, 400)
        if request.query["feed"] == "websocket":
            return lambda handler: self.websocket(handler, request)
        return super().changes(request)

    def rows_after(self, since, request):
        rows = super().rows_after(since, request)
        if request.query.get("filter") == "sync_gateway/bychannel":
            wanted = set(request.query["channels"].split(","))
            rows = [
                r
                for r in rows
                if wanted
                & {*self.latest[r["id"]]["doc"].get("channels", ()), *r.get("removed", ())}
            ]
        return [
            row
            for row in rows
            if not row.get("revoked") or request.query.get("revocations") == "true"
        ]

    def websocket(self, handler, request):
        protocol = ServerProtocol()

        def flush():
            handler.wfile.write(b"".join(protocol.data_to_send()))

        headers = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
        protocol.receive_data(f"GET {handler.path} HTTP/1.1\r\n{headers}\r\n".encode())
        protocol.send_response(protocol.accept(protocol.events_received()[0]))
        flush()
        while not (
            frames := [event for event in protocol.events_received() if isinstance(event, Frame)]
        ):
            protocol.receive_data(handler.connection.recv(4096))
        request.query |= {
            key: "true" if value is True else value
            for key, value in json.loads(frames[0].data).items()
        }
        since, handler.close_connection = self.since(request.query["since"]), True
        with suppress(Cut):
            while True:
                with self.changed:
                    rows, since = self.rows_after(since, request), self.sequence
                protocol.send_text(encode(rows))
                flush()
                for _ in self.heartbeats(since, request):
                    protocol.send_text(b"")
                    flush()

    def fetch(self, doc_id):
        found = super().fetch(doc_id)
        return {"id": doc_id, "error": "forbidden", "status": 403} if "_removed" in found else found

    def bulk_get(self, request):
        if "multipart" not in request.headers["Accept"]:
            return Reply({"error": "Not Acceptable"}, 406)
        parts = (
            b"--edge\r\nContent-Type: application/json\r\n\r\n%b\r\n" % encode(self.fetch(d["id"]))
            for d in request.body["docs"]
        )
        return Reply(
            b"".join(parts) + b"--edge--\r\n",
            headers={"Content-Type": 'multipart/mixed; boundary="edge"'},
        )

    def all_docs(self, request):
        return Reply(
            {"error": "Forbidden", "reason": "public access to _all_docs is disabled"}, 403
        )


class EdgeServer(SyncGateway):
    feeds = ("normal", "longpoll", "continuous", "sse")
    all_docs = Couch.all_docs

    def welcome(self):
        return {"couchdb": "Welcome", "vendor": {"name": "Couchbase Edge Server"}}

    def information(self):
        return {"db_name": "shop", "db_uuid": str(self.created), "update_seq": self.sequence}

    def closing_keys(self, last, pending):
        return {"last_seq": last}

    def bulk_get(self, request):
        return Reply({"error": "not_found"}, 404)
