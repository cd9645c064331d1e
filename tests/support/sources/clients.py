"""Writes to a source and reads it back over HTTP, be it a stand-in or a real server.

It shares no code with Rowcast, so what it reads can judge Rowcast's tables.
"""

import itertools
import os
import secrets
import time
from contextlib import closing, contextmanager

import httpx
import pytest

from tests.support.sources.couchbase import SyncGateway
from tests.support.sources.couchdb import Couch
from tests.support.waiting import wait_until

REAL_COUCHDB, REAL_GATEWAY = "ROWCAST_TEST_COUCHDB_URL", "ROWCAST_TEST_SYNC_GATEWAY_URL"


class CouchClient:
    """A database of its own on the server, which `close` drops."""

    allows_conflicts = True

    def __init__(self, admin_url):
        self.name = f"rowcast_{secrets.token_hex(4)}"
        self.admin = httpx.Client(base_url=admin_url, timeout=120)
        self.url = f"{admin_url.rstrip('/')}/{self.name}"
        self._branches = itertools.count()
        self.create()

    def send(self, method, path, body=None, **query):
        response = self.admin.request(method, path, json=body, params=query)
        assert response.is_success, (method, path, response.text)
        return response.json() if response.content else None

    def read(self, path, body=None, **query):
        """As the user that Rowcast logs in as."""
        return httpx.request(
            "POST" if body else "GET", f"{self.url}/{path}", json=body, params=query, timeout=120
        )

    def create(self):
        self.send("PUT", f"/{self.name}")

    def drop(self):
        self.send("DELETE", f"/{self.name}")

    def start_over(self):
        self.drop()
        # CouchDB tells two databases of one name apart by the second of their creation.
        second = int(time.time())
        wait_until(lambda: int(time.time()) > second)
        self.create()

    def close(self):
        self.drop()
        self.admin.close()

    def winners(self, doc_ids):
        """The revision of each that is live."""
        rows = self.send("POST", f"/{self.name}/_all_docs", {"keys": list(doc_ids)})["rows"]
        values = {row["key"]: row.get("value") or {"deleted": True} for row in rows}
        return {key: value["rev"] for key, value in values.items() if not value.get("deleted")}

    def save(self, *documents, database=None):
        """Each replaces the winning revision."""
        revisions = self.winners(document["_id"] for document in documents)
        edits = [
            {k: v for k, v in (d | {"_rev": revisions.get(d["_id"])}).items() if k != "_rev" or v}
            for d in documents
        ]
        results = self.send("POST", f"/{database or self.name}/_bulk_docs", {"docs": edits})
        assert not [result for result in results if "error" in result]

    def delete(self, *doc_ids):
        self.save(*({"_id": doc_id, "_deleted": True} for doc_id in doc_ids))

    def add_leaves(self, *documents):
        """Each has its `_rev`, and descends from no other."""
        parts = (document["_rev"].split("-") for document in documents)
        leaves = [
            document | {"_revisions": {"start": int(generation), "ids": [digest]}}
            for document, (generation, digest) in zip(documents, parts, strict=True)
        ]
        results = self.send(
            "POST", f"/{self.name}/_bulk_docs", {"docs": leaves, "new_edits": False}
        )
        assert not [result for result in results if "error" in result]

    def conflict(self, *documents, wins):
        """Give each live document a rival leaf of the same generation."""
        revisions = self.winners(document["_id"] for document in documents)
        digest = f"{('f' if wins else '0') * 24}{next(self._branches):08x}"
        self.add_leaves(
            *(d | {"_rev": f"{revisions[d['_id']].partition('-')[0]}-{digest}"} for d in documents)
        )

    def purge(self, doc_id):
        self.send("POST", f"/{self.name}/_purge", {doc_id: [self.winners([doc_id])[doc_id]]})

    def documents(self, channels=()):
        """What `_all_docs` gives the user, by id."""
        rows = self.read("_all_docs", include_docs="true").json()["rows"]
        return {row["id"]: row["doc"] for row in rows}


class GatewayClient(CouchClient):
    """Rowcast logs in as `reader`, who begins with the channels A, B and C."""

    def __init__(self, admin_url, public_url):
        self._others = []
        super().__init__(admin_url)
        public = httpx.URL(public_url).copy_with(username="reader", password="made-up-pw")
        self.url = f"{str(public).rstrip('/')}/{self.name}"

    def create(self):
        version = self.send("GET", "/")["vendor"]["version"]
        self.allows_conflicts = int(version.partition(".")[0]) < 4
        self.send("PUT", f"/{self.name}/", self._settings())
        self.send("PUT", f"/{self.name}/_role/team", {"admin_channels": []})
        self.grant("A", "B", "C")

    def _settings(self):
        return {
            "server": "rosmar:/?mode=memory",
            "bucket": self.name,
            "use_views": True,
            "import_docs": False,
            "allow_conflicts": self.allows_conflicts,
            "sync": "function (doc) { channel(doc.channels) }",
        }

    def drop(self):
        for name in self._others:
            self.send("DELETE", f"/{name}/")
        # Dropping a database leaves its bucket's data.
        self.admin.post(f"/{self.name}/_flush")
        self.send("DELETE", f"/{self.name}/")

    def grant(self, *channels):
        """In place of the channels that the user had of its own."""
        user = {
            "password": "made-up-pw",
            "admin_channels": sorted(channels),
            "admin_roles": ["team"],
        }
        self.send("PUT", f"/{self.name}/_user/reader", user)

    def url_for_another_user(self, *channels):
        user = {"password": "made-up-pw", "admin_channels": sorted(channels), "admin_roles": []}
        self.send("PUT", f"/{self.name}/_user/other", user)
        return str(httpx.URL(self.url).copy_with(username="other", password="made-up-pw"))

    def grant_by_role(self, *channels):
        """This leaves the user's own record alone, so the feed has no row for it."""
        self.send("PUT", f"/{self.name}/_role/team", {"admin_channels": sorted(channels)})

    def second_node(self):
        """The name of another database on the same bucket."""
        self._others.append(name := f"{self.name}_2")
        self.send("PUT", f"/{name}/", self._settings())
        return name

    def set_online(self, online):
        self.send("POST", f"/{self.name}/{'_online' if online else '_offline'}", {})
        state = "Online" if online else "Offline"
        wait_until(lambda: self.send("GET", f"/{self.name}/")["state"] == state, state)

    def refuse_all_docs(self):
        settings = self._settings() | {"disable_public_all_docs": True}
        self.send("PUT", f"/{self.name}/_config", settings)

    def purge(self, doc_id):
        self.send("POST", f"/{self.name}/_purge", {doc_id: ["*"]})

    def documents(self, channels=()):
        """What `_all_docs` gives the user, or where that is refused, what it would give."""
        response = self.read("_all_docs", include_docs="true", channels="true")
        if response.status_code == 403:
            access = self.send("GET", f"/{self.name}/_user/reader")["all_channels"]
            response = self.admin.get(f"/{self.name}/_all_docs?include_docs=true&channels=true")
            channels = {"!", *(set(channels or access) & set(access))}
        rows = response.json()["rows"]
        return {
            row["id"]: row["doc"]
            for row in rows
            if not channels or set(channels) & set(row["value"].get("channels", ()))
        }


@contextmanager
def open_source(kind):
    """One of `SOURCES`, with a new database."""
    if kind == "real CouchDB":
        with closing(CouchClient(os.environ[REAL_COUCHDB])) as client:
            yield client
    elif kind == "real Sync Gateway":
        with closing(GatewayClient(*_gateway_ports(os.environ[REAL_GATEWAY]))) as client:
            yield client
    elif kind == "CouchDB":
        with closing(Couch()) as server, closing(CouchClient(server.root)) as client:
            yield client
    else:
        with (
            closing(SyncGateway()) as server,
            closing(GatewayClient(server.root, server.root)) as client,
        ):
            yield client


def _gateway_ports(url):
    """The admin port is the public one plus one, as by default. The URL may name either."""
    given = httpx.URL(url)
    admin = given.port + (not httpx.get(given).json().get("ADMIN"))
    return str(given.copy_with(port=admin)), str(given.copy_with(port=admin - 1))


def _real(kind, variable):
    unset = pytest.mark.skipif(variable not in os.environ, reason=f"{variable} is not set")
    return pytest.param(f"real {kind}", marks=unset)


REAL_SOURCES = [_real("CouchDB", REAL_COUCHDB), _real("Sync Gateway", REAL_GATEWAY)]
COUCHES = ["CouchDB", REAL_SOURCES[0]]
GATEWAYS = ["Sync Gateway", REAL_SOURCES[1]]
SOURCES = [*COUCHES, *GATEWAYS]
