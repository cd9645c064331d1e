"""A stand-in for CouchDB that can misbehave on request. The contract tests hold it to a real one."""

import json
import threading
from collections import deque
from urllib.parse import unquote

from tests.support.loopback import Cut, LoopbackServer, Reply, encode


def rank(leaf):
    generation, _, digest = leaf["_rev"].partition("-")
    return not leaf.get("_deleted"), int(generation), digest


def selects(selector, document):
    """Of Mango, only equality and `$and`."""
    return all(
        all(selects(part, document) for part in wanted)
        if key == "$and"
        else document.get(key) == wanted
        for key, wanted in selector.items()
    )


class Couch(LoopbackServer):
    """CouchDB 3.4 with one database, which is called shop unless another is created."""

    replicas = 1

    def __init__(self, **options):
        super().__init__(**options)
        self.name = "shop"
        self.url = f"{self.root}/shop"
        self.changed = threading.Condition()
        self.created = 1_700_000_000
        self.sequence = 0
        # The latest row of each document, in feed order, and its leaves by revision.
        self.latest = {}
        self.leaves = {}
        # Taken one by one in place of the real answer to `_changes`; a function may rework that.
        self.scripted = deque()
        # May return a reply to any request.
        self.gate = lambda request: None

    def save(self, *documents, conflicting=False, **row):
        """Each replaces the winning revision, or with `conflicting` stands beside it."""
        with self.changed:
            for document in documents:
                self.sequence += 1
                doc_id = document["_id"]
                leaves = self.leaves.setdefault(doc_id, {})
                previous = self.latest.pop(doc_id, {}).get("doc")
                if previous and not conflicting:
                    del leaves[previous["_rev"]]
                generation = rank(previous)[1] + 1 if previous else 1
                stored = {"_id": doc_id, "_rev": f"{generation}-{self.sequence:x}", **document}
                leaves[stored["_rev"]] = stored
                winner = max(leaves.values(), key=rank)
                change = {"seq": self.sequence, "id": doc_id, "changes": [{"rev": winner["_rev"]}]}
                deleted = {"deleted": True} if winner.get("_deleted") else {}
                self.latest[doc_id] = {**change, **deleted, **row, "doc": winner}
                self.after_write(self.latest[doc_id])
            self.changed.notify_all()

    def after_write(self, row):
        pass

    def delete(self, *doc_ids):
        self.save(*({"_id": doc_id, "_deleted": True} for doc_id in doc_ids))

    def purge(self, *doc_ids):
        with self.changed:
            for doc_id in doc_ids:
                del self.latest[doc_id], self.leaves[doc_id]

    def recreate(self):
        with self.changed:
            self.latest, self.leaves, self.sequence = {}, {}, 0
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
        keyspace, _, rest = request.path[1:].partition("/")
        if not keyspace:
            return Reply(self.welcome())
        if not rest and request.method in ("PUT", "DELETE"):
            return self.create_or_drop(keyspace, request)
        if not self.has_database(keyspace.partition(".")[0]):
            return self.no_database(request)
        if not rest:
            return Reply(self.information(request))
        if rest == "_changes":
            scripted = self.scripted.popleft() if self.scripted else self.changes
            return scripted(request) if callable(scripted) else scripted
        if route := rest.startswith("_") and getattr(self, f"on{rest.partition('/')[0]}", None):
            with self.changed:
                return route(request)
        document = self.fetch(unquote(rest), request)
        return Reply(document, document.get("status", 200) if "error" in document else 200)

    def has_database(self, name):
        return name == self.name

    def no_database(self, request):
        return Reply({"error": "not_found", "reason": "Database does not exist."}, 404)

    def create_or_drop(self, name, request):
        self.name = name if request.method == "PUT" else None
        self.recreate()
        return Reply({"ok": True})

    def welcome(self):
        return {"couchdb": "Welcome", "version": "3.4.3"}

    def information(self, request):
        return {
            "db_name": self.name,
            "instance_start_time": str(self.created),
            "update_seq": self.seq(self.sequence),
            "cluster": {"q": 1, "n": self.replicas},
        }

    def seq(self, number):
        return f"{number}-{self.created}"

    def since(self, text):
        if text == "now":
            return self.sequence
        number = text.partition("-")[0]
        return int(number) if text == self.seq(number) else 0

    def rows_after(self, since, request):
        left_out = () if request.query.get("include_docs") == "true" else ("doc",)
        selector = request.body["selector"] if request.query.get("filter") == "_selector" else {}
        return [
            {key: value for key, value in row.items() if key not in left_out}
            | {"seq": self.seq(row["seq"])}
            for row in self.latest.values()
            if row["seq"] > since and selects(selector, row["doc"])
        ]

    def await_rows(self, since, request):
        """Yields heartbeats until there are rows, and returns those. None if the database goes."""
        created = self.created
        seconds = min(int(request.query.get("heartbeat", 1000)) / 1000, 1)
        while not self.closing.is_set():
            with self.changed:
                if self.created != created or not self.is_online():
                    return None
                if rows := self.rows_after(since, request):
                    return rows
                if self.changed.wait(seconds):
                    continue
            yield b"\n"
        raise Cut

    def is_online(self):
        return True

    def changes(self, request):
        since = self.since(request.query.get("since", "0"))
        feed = request.query.get("feed", "normal")
        if feed == "normal":
            return Reply(b"".join(self.page(since, request)))
        return Reply((self.page if feed == "longpoll" else self.endless)(since, request))

    def page(self, since, request):
        yield b'{"results":[\n'
        if request.query.get("feed") == "longpoll":
            rows = (yield from self.await_rows(since, request)) or []
        else:
            with self.changed:
                rows = self.rows_after(since, request)
        sent = rows[: int(request.query.get("limit", len(rows)))]
        limit, interval = (int(request.query.get(key, 1)) for key in ("limit", "seq_interval"))
        yield self.joined(
            row | {"seq": None} if (limit - at) % interval else row for at, row in enumerate(sent)
        )
        last = sent[-1]["seq"] if sent else self.seq(since)
        yield b"\n],\n" + encode(self.closing_keys(last, len(rows) - len(sent)))[1:] + b"\n"

    def joined(self, rows):
        return b",\n".join(map(encode, rows))

    def closing_keys(self, last, pending):
        return {"last_seq": last, "pending": pending}

    def endless(self, since, request):
        form = b"%b\n" if request.query["feed"] == "continuous" else b"data: %b\nid: 1\n\n"
        while rows := (yield from self.await_rows(since, request)):
            yield b"".join(form % encode(row) for row in rows)
            since = self.since(str(rows[-1]["seq"]))

    def fetch(self, doc_id, request):
        row = self.latest.get(doc_id)
        if row and not row.get("deleted"):
            return row["doc"]
        reason = "deleted" if row else "missing"
        return {"id": doc_id, "error": "not_found", "reason": reason, "status": 404}

    def on_bulk_get(self, request):
        """Every leaf, in no useful order."""

        def outcomes(doc_id):
            leaves = [{"ok": leaf} for leaf in self.leaves.get(doc_id, {}).values()]
            return leaves or [{"error": self.fetch(doc_id, request)}]

        wanted = [each["id"] for each in request.body["docs"]]
        return Reply({"results": [{"id": doc_id, "docs": outcomes(doc_id)} for doc_id in wanted]})

    def on_all_docs(self, request):
        if request.body:
            rows = [self.listed(doc_id, request) for doc_id in request.body["keys"]]
        else:
            start = json.loads(request.query.get("startkey", '""'))
            rows = [
                self.listed(each, request) for each in sorted(self.documents()) if each >= start
            ]
            rows = [row for row in rows if "error" not in row]
            rows = rows[: int(request.query.get("limit", len(rows)))]
        return Reply(b'{"total_rows":%d,"rows":[\n%b\n]}' % (len(rows), self.joined(rows)))

    def listed(self, doc_id, request):
        if not (row := self.latest.get(doc_id)):
            return {"key": doc_id, "error": "not_found"}
        deleted = {"deleted": True} if row.get("deleted") else {}
        listed = {"id": doc_id, "key": doc_id, "value": {"rev": row["doc"]["_rev"], **deleted}}
        if request.query.get("include_docs") == "true":
            listed["doc"] = None if deleted else row["doc"]
        return listed

    def on_bulk_docs(self, request):
        conflicting, results = request.body.get("new_edits") is False, []
        dropped = "_revisions" if conflicting else "_rev"
        for document in request.body["docs"]:
            self.save({k: v for k, v in document.items() if k != dropped}, conflicting=conflicting)
            results.append({"id": document["_id"], "rev": list(self.leaves[document["_id"]])[-1]})
        return Reply(results, 201, as_json=True)

    def on_find(self, request):
        found = (d for d in self.documents().values() if selects(request.body["selector"], d))
        return Reply({"docs": [{key: d[key] for key in request.body["fields"]} for d in found]})

    def on_purge(self, request):
        self.purge(*request.body)
        return Reply({"purged": request.body})


class Replica(Couch):
    replicas = 2

    def seq(self, number):
        return f"{number}-{self.server_port}"


class Cluster(LoopbackServer):
    """Two replicas behind one address. A feed stays with the one that its sequence names."""

    def __init__(self):
        super().__init__()
        self.url = f"{self.root}/shop"
        self.first, self.second = Replica(), Replica()
        self.up = [self.first, self.second]

    def close(self):
        for server in (self.first, self.second, super()):
            server.close()

    def save(self, *documents):
        leader, *others = self.up
        leader.save(*documents)
        for other in others:
            other.save(*(leader.latest[document["_id"]]["doc"] for document in documents))

    def rejoin(self):
        """Both are up, and the second gets what it missed."""
        self.up = [self.first, self.second]
        for doc_id, row in self.first.latest.items():
            if self.second.latest.get(doc_id, {}).get("doc") != row["doc"]:
                self.second.save(row["doc"])

    def reply(self, request):
        since = request.query.get("since", "")
        named = [replica for replica in self.up if since.endswith(f"-{replica.server_port}")]
        return (named or self.up)[0].reply(request)


def cut_after(source, size):
    """The real answer, cut off after so many bytes, or where a function of its body says."""
    return lambda request: cut(source.changes(request), size)


def cut(reply, size):
    def pieces(body):
        sent = 0
        for piece in [body] if isinstance(body, bytes) else body:
            end = size(piece) if callable(size) else size - sent
            yield piece[:end]
            if end <= len(piece):
                break
            sent += len(piece)
        raise Cut

    return Reply(pieces(reply.body))
