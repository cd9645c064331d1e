"""Stand-ins for Sync Gateway, which the contract tests hold to a real one, and for Edge Server."""

import base64
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from websockets.frames import Frame
from websockets.server import ServerProtocol

from tests.support.loopback import Cut, Reply, encode
from tests.support.sources.couchdb import Couch


class Place(NamedTuple):
    """A sequence: the document's own, and that of the grant or revocation which sends it."""

    trigger: int
    own: int

    @property
    def order(self):
        return (self.trigger, 0, self.own) if self.trigger else (self.own, 1, 0)


@dataclass
class User:
    sequence: int = 0
    channels: tuple = ()
    roles: tuple = ()
    # For each channel, when access began, and the periods of access that have ended.
    granted: dict = field(default_factory=lambda: {"!": 1})
    former: dict = field(default_factory=lambda: defaultdict(list))

    def visible(self, document):
        """The channels of the document that it may see, or None if it may not read it."""
        channels = sorted(document.get("channels", ()))
        return (
            channels if "*" in self.granted else [c for c in channels if c in self.granted] or None
        )


ADMINISTRATOR = User(granted={"*": 0})


class SyncGateway(Couch):
    """A document's `channels` field gives its channels. A request with no login is the admin's."""

    feeds = ("normal", "longpoll", "continuous", "websocket")

    def __init__(self, **options):
        super().__init__(**options)
        self.lists_publicly = True
        self.online = True
        # While set, a sequence is allocated and unused, and `request_plus` never answers.
        self.has_unused_sequence = False
        self.second_node = None
        self.recreate()

    def recreate(self):
        with self.changed:
            self.users, self.roles = {}, {}
            # Each channel's latest entry for a document, and when documents were in channels.
            self.logs, self.stays = defaultdict(dict), defaultdict(list)
            self.own_sequence, self.on_second_node = 0, False
            super().recreate()

    def after_write(self, row):
        doc_id, sequence = row["id"], row["seq"]
        now = {"*", *row["doc"].get("channels", ())}
        for channel in now | set(self.logs):
            stays = self.stays[channel, doc_id]
            was_in = bool(stays) and stays[-1][1] == inf
            if channel in now and not was_in:
                stays.append([sequence, inf])
            elif was_in and channel not in now:
                stays[-1][1] = sequence
            if was_in or channel in now:
                self.logs[channel][doc_id] = row | (
                    {} if channel in now else {"removed": [channel]}
                )
        if not self.on_second_node:
            self.own_sequence = sequence

    def purge(self, *doc_ids):
        super().purge(*doc_ids)
        for log in self.logs.values():
            for doc_id in doc_ids:
                log.pop(doc_id, None)

    def user(self, request):
        login = request.headers.get("Authorization", "").removeprefix("Basic ")
        name = base64.b64decode(login).decode().partition(":")[0]
        return name, self.users.get(name, ADMINISTRATOR)

    def on_user(self, request):
        user = self.users.setdefault(request.path.rpartition("/")[2], User())
        if request.method == "GET":
            return Reply({"all_channels": sorted(user.granted)})
        user.channels, user.roles = request.body["admin_channels"], request.body["admin_roles"]
        user.sequence = self.update_access()
        return Reply({})

    def on_role(self, request):
        name, channels = request.path.rpartition("/")[2], request.body["admin_channels"]
        if self.roles.get(name) != channels:
            self.roles[name] = channels
            self.update_access()
        return Reply({})

    def update_access(self):
        self.own_sequence = self.sequence = self.sequence + 1
        for user in self.users.values():
            now = {"!", *user.channels, *(c for role in user.roles for c in self.roles[role])}
            for channel in user.granted.keys() - now:
                user.former[channel].append((user.granted.pop(channel), self.sequence))
            user.granted = dict.fromkeys(now, self.sequence) | user.granted
        self.changed.notify_all()
        return self.sequence

    def on_offline(self, request):
        self.online = False
        self.changed.notify_all()
        return Reply({})

    def on_online(self, request):
        self.online = True
        return Reply({})

    def on_flush(self, request):
        self.recreate()
        return Reply({})

    def is_online(self):
        return self.online

    def welcome(self):
        return {
            "couchdb": "Welcome",
            "vendor": {"name": "Couchbase Sync Gateway", "version": "3.3"},
        }

    def information(self, request):
        return {
            "db_name": self.name,
            "update_seq": self.own_sequence * self.online,
            # This changes on every reload, and says nothing of the data.
            "instance_start_time": 1_797_740_700_906_801 + len(self.requests),
            "state": "Online" if self.online else "Offline",
        }

    def create_or_drop(self, name, request):
        if request.method == "PUT" and request.body["bucket"] != name:
            self.second_node = name
            return Reply({})
        return Reply({}) if name == self.second_node else super().create_or_drop(name, request)

    def has_database(self, name):
        return name in (self.name, self.second_node)

    def no_database(self, request):
        return Reply({"error": "Unauthorized", "reason": "Invalid login"}, 401)

    def reply(self, request):
        keyspace, _, rest = request.path[1:].partition("/")
        if "." in keyspace and not rest:
            return Reply({"error": "not_found"}, 404)
        if not self.online and rest not in ("", "_online"):
            return Reply({"error": "Service Unavailable", "reason": "under maintenance"}, 503)
        if rest == "_bulk_docs":
            self.on_second_node = keyspace == self.second_node
        return super().reply(request)

    def seq(self, place):
        trigger, own = place if isinstance(place, Place) else (0, place)
        return f"{trigger}:{own}" if trigger else own

    def since(self, text):
        return Place(*(int(part or 0) for part in f"0:{text}".split(":")[-2:]))

    def joined(self, rows):
        return b"\n,".join(map(encode, rows))

    def closing_keys(self, last, pending):
        return {"last_seq": str(last)}

    def changes(self, request):
        query = request.query
        if query.get("since") == "now" or query.get("feed", "normal") not in self.feeds:
            return Reply({"error": "Bad Request"}, 400)
        if query.get("request_plus") and self.has_unused_sequence:
            self.closing.wait()
        if query.get("feed") == "websocket":
            return lambda handler: self.websocket(handler, request)
        return super().changes(request)

    def rows_after(self, since, request):
        (name, user), query = self.user(request), request.query
        if query.get("filter") == "_doc_ids":
            return self.rows_by_id(user, json.loads(query["doc_ids"]))
        entries = defaultdict(list)
        for place, entry in self.channel_entries(since, user, query):
            entries[place].append(entry)
        if query.get("revocations") == "true" and query.get("active_only") != "true":
            for place, entry in self.revocations(since, user):
                entries[place].append(entry | {"revoked": True})
        rows = {}
        for place, same in entries.items():
            left = sorted({channel for entry in same for channel in entry.get("removed", ())})
            active = not same[0].get("deleted") and any("removed" not in each for each in same)
            if active or query.get("active_only") != "true":
                rows[place] = same[0] | ({"removed": left} if left else {})
                body = self.as_seen(rows[place].pop("doc"), user)
                rows[place] |= {"doc": body} if query.get("include_docs") == "true" else {}
        if since.order < Place(0, user.sequence).order:
            rows[Place(0, user.sequence)] = {"id": f"_user/{name}", "changes": []}
        return [rows[at] | {"seq": self.seq(at)} for at in sorted(rows, key=lambda at: at.order)]

    def channel_entries(self, since, user, query):
        channels = user.granted
        if query.get("filter") == "sync_gateway/bychannel" and query["channels"] != "*":
            asked = {c: channels.get(c, channels.get("*")) for c in query["channels"].split(",")}
            channels = {channel: at for channel, at in asked.items() if at is not None}
        for channel, granted in channels.items():
            start = since
            if granted > max(1, since.trigger or since.own):
                start = Place(granted, 0)
            elif since.trigger > granted:
                start = Place(0, since.trigger - 1)
            for entry in self.logs[channel].values():
                trigger = start.trigger if entry["seq"] < start.trigger else 0
                # What comes because of a grant has no deletions and no removals.
                if entry["seq"] > start.own and not (
                    trigger and entry.keys() & {"deleted", "removed"}
                ):
                    yield Place(trigger, entry["seq"]), entry

    def revocations(self, since, user):
        seen = since.trigger - 1 if since.trigger else since.own
        for channel, periods in user.former.items():
            ended = periods[-1][1]
            if channel in user.granted or ended <= seen:
                continue
            for doc_id, entry in self.logs[channel].items():
                sent = ended == since.trigger and entry["seq"] <= since.own
                may_have = entry["seq"] <= since.own or any(
                    max(entered, began) < min(left, until) and until > seen
                    for entered, left in self.stays[channel, doc_id]
                    for began, until in periods
                )
                if may_have and not sent and user.visible(self.latest[doc_id]["doc"]) is None:
                    yield Place(ended, entry["seq"]), entry

    def rows_by_id(self, user, doc_ids):
        known = {doc_id for channel in user.granted for doc_id in self.logs[channel]}
        rows = (row for doc_id, row in self.latest.items() if doc_id in known & set(doc_ids))
        return [{key: value for key, value in row.items() if key != "doc"} for row in rows]

    def as_seen(self, document, user):
        if user.visible(document) is not None:
            return document
        mark = "_deleted" if document.get("_deleted") else "_removed"
        return {"_id": document["_id"], "_rev": document["_rev"], mark: True}

    def websocket(self, handler, request):
        """It reads nothing after the options, and never sends a revocation."""
        protocol = ServerProtocol()

        def send(message):
            if message is not None:
                protocol.send_text(message)
            handler.wfile.write(b"".join(protocol.data_to_send()))

        headers = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
        protocol.receive_data(f"GET {handler.path} HTTP/1.1\r\n{headers}\r\n".encode())
        protocol.send_response(protocol.accept(protocol.events_received()[0]))
        send(None)
        while not (frames := [e for e in protocol.events_received() if isinstance(e, Frame)]):
            protocol.receive_data(handler.connection.recv(4096))
        options = json.loads(frames[0].data)
        request.query |= {key: "true" if value is True else value for key, value in options.items()}
        request.query.pop("revocations", None)
        handler.close_connection = True
        send(b"[]")
        continuous = type(request)(
            **vars(request) | {"query": request.query | {"feed": "continuous"}}
        )
        with suppress(Cut):
            for piece in self.endless(self.since(request.query["since"]), continuous):
                send(b"[%b]" % b",".join(piece.splitlines()) if piece.strip() else b"")

    def fetch(self, doc_id, request):
        row = self.latest.get(doc_id)
        if row and self.user(request)[1].visible(row["doc"]) is None:
            return {"id": doc_id, "error": "forbidden", "reason": "forbidden", "status": 403}
        return super().fetch(doc_id, request)

    def on_bulk_get(self, request):
        if "multipart" not in request.headers["Accept"]:
            return Reply({"error": "Not Acceptable"}, 406)
        answers = (encode(self.fetch(each["id"], request)) for each in request.body["docs"])
        parts = (b"--edge\r\nContent-Type: application/json\r\n\r\n%b\r\n" % a for a in answers)
        kind = {"Content-Type": 'multipart/mixed; boundary="edge"'}
        return Reply(b"".join(parts) + b"--edge--\r\n", headers=kind)

    def on_config(self, request):
        self.lists_publicly = not request.body["disable_public_all_docs"]
        return Reply({})

    def on_all_docs(self, request):
        if self.lists_publicly or self.user(request)[1] is ADMINISTRATOR:
            return super().on_all_docs(request)
        return Reply(
            {"error": "Forbidden", "reason": "public access to _all_docs is disabled"}, 403
        )

    def listed(self, doc_id, request):
        document = self.fetch(doc_id, request)
        if "error" in document:
            return {"key": doc_id, "error": document["error"], "status": document["status"]}
        row = super().listed(doc_id, request)
        if request.query.get("channels") == "true":
            row["value"]["channels"] = self.user(request)[1].visible(document)
        return row


class EdgeServer(Couch):
    """As its API reference describes it: no sessions, no `_bulk_get`, and a count per collection."""

    def welcome(self):
        return {"couchdb": "Welcome", "vendor": {"name": "Couchbase Edge Server"}}

    def information(self, request):
        own = {"doc_count": len(self.documents()), "update_seq": self.sequence}
        collections = {"_default._default": own, "eu.orders": own, "eu.other": {"update_seq": 0}}
        return {"db_name": self.name, "db_uuid": f"{self.created:032x}", "collections": collections}

    def seq(self, number):
        return number

    def since(self, text):
        return int(text)

    def closing_keys(self, last, pending):
        return {"last_seq": last}

    def changes(self, request):
        feed = request.query.get("feed", "normal")
        if request.query.get("since") == "now" or feed in ("eventsource", "websocket"):
            return Reply({"error": "Bad Request"}, 400)
        if feed == "sse":
            return Reply(piece for piece in super().changes(request).body if piece.strip())
        return super().changes(request)

    def on_bulk_get(self, request):
        return Reply({"error": "not_found"}, 404)

    on_session = on_bulk_get
