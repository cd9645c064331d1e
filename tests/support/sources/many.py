"""A CouchDB with many databases: a stand-in, and a client that also works on a real one."""

import json
import os
import secrets
from contextlib import closing, contextmanager
from urllib.parse import quote, unquote

from tests.support.loopback import Cut, LoopbackServer, Reply, encode
from tests.support.sources.clients import REAL_COUCHDB, CouchClient
from tests.support.sources.couchdb import Couch


class _Unserved(LoopbackServer):
    def __init__(self, host):
        self.root, self.closing = host.root, host.closing


class _Database(Couch, _Unserved):
    def __init__(self, host, name):
        super().__init__(host=host)
        self.name, self._host = quote(name, safe=""), host
        self.created += len(host.updates)

    def has_database(self, name):
        return True

    def after_write(self, row):
        self._host.updates.append(unquote(self.name))


class Couches(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.databases, self.updates = {}, []
        self.gate = lambda request: None

    def reply(self, request):
        name, _, rest = request.path[1:].partition("/")
        name = unquote(name)
        if refusal := self.gate(request):
            return refusal
        if not name:
            return Reply({"couchdb": "Welcome", "version": "3.4.3"})
        if route := name.startswith("_") and getattr(self, f"on{name}", None):
            return route(request)
        if not rest and request.method in ("PUT", "DELETE"):
            self.databases.pop(name, None)
            self.databases |= {name: _Database(self, name)} if request.method == "PUT" else {}
            self.updates.append(name)
            return Reply({"ok": True})
        if name not in self.databases:
            return Reply({"error": "not_found", "reason": "Database does not exist."}, 404)
        return self.databases[name].reply(request)

    def on_all_dbs(self, request):
        start = json.loads(request.query.get("startkey", '""'))
        return Reply([name for name in sorted(self.databases) if name >= start], as_json=True)

    def on_dbs_info(self, request):
        def row(name):
            found = self.databases.get(name)
            said = {"info": found.information(request)} if found else {"error": "not_found"}
            return {"key": name, **said}

        assert len(request.body["keys"]) <= 100
        return Reply([*map(row, request.body["keys"])], as_json=True)

    def on_db_updates(self, request):
        given = request.query["since"]
        since = len(self.updates) if given == "now" else int(given)

        def answer():
            while request.query.get("feed") == "longpoll" and len(self.updates) == since:
                if self.closing.wait(0.02):
                    raise Cut
            names = self.updates[since:]
            rows = [{"db_name": name, "type": "updated"} for name in names]
            yield encode({"results": rows, "last_seq": str(since + len(names))})

        return Reply(answer())


class _Named(CouchClient):
    def __init__(self, admin, name):
        self.admin, self.name = admin, quote(name, safe="")
        self.url = f"{str(admin.base_url).rstrip('/')}/{self.name}"
        self.create()


class ManyClient:
    """Databases that all start with one prefix. `users["al"]` gives one, and creates it if need be."""

    def __init__(self, admin_url, stand_in=None):
        self.stand_in, self._own = stand_in, CouchClient(admin_url)
        self.root, self.prefix = admin_url.rstrip("/"), f"user_{secrets.token_hex(3)}-"
        self.url = f"{self.root}/{self.prefix}*"
        self._databases = {}

    def __getitem__(self, user):
        if user not in self._databases:
            self._databases[user] = _Named(self._own.admin, self.prefix + user)
        return self._databases[user]

    def drop(self, user):
        self._databases.pop(user).drop()

    def documents(self):
        """By their database and id."""
        return {
            (self.prefix + user, doc_id): document
            for user, database in self._databases.items()
            for doc_id, document in database.documents().items()
        }

    def close(self):
        for user in list(self._databases):
            self.drop(user)
        self._own.close()


@contextmanager
def open_many(kind):
    if kind == "real CouchDB":
        with closing(ManyClient(os.environ[REAL_COUCHDB])) as client:
            yield client
    else:
        with closing(Couches()) as server, closing(ManyClient(server.root, server)) as client:
            yield client
