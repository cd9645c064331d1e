"""Each kind of source server, its ways of logging in, and its faults."""

import json
import ssl
from contextlib import closing

import pytest
from msgspec.structs import replace

from outbox.common.errors import Halt, Outage, RowcastError
from outbox.common.intervals import Intervals
from relay.server import changes_request as modes
from relay.server.fetch import fetch
from relay.server.server import Server
from relay.sources import source_for
from tests.support.certificates import self_signed
from tests.support.documents import order
from tests.support.loopback import Reply, encode
from tests.support.reading import read_source
from tests.support.rig import DATA, EXAMPLES
from tests.support.sources.couchbase import EdgeServer, SyncGateway
from tests.support.sources.couchdb import Couch

SERVERS = {"CouchDB": Couch, "Sync Gateway": SyncGateway, "Edge Server": EdgeServer}


def recorded(name, status=200):
    return Reply((DATA / "recordings" / name).read_bytes(), status)


@pytest.fixture(params=SERVERS)
def source(request, rig):
    with closing(SERVERS[request.param]()) as server:
        server.title = request.param
        rig.follow(server)
        yield server


@pytest.fixture
def gateway(rig):
    with closing(SyncGateway()) as server:
        rig.follow(server)
        yield server


@pytest.fixture
def couch(rig, couch):
    rig.follow(couch)
    return couch


def stored_ids(rig):
    return rig.target.column("SELECT doc_id FROM documents")


def read(rig, **options):
    return [change for page in read_source(rig.job().relay, **options) for change in page.changes]


@pytest.mark.parametrize("feed_type", ["longpoll", "continuous", "sse", "websocket"])
def test_every_server_in_every_mode_with_a_notice_where_it_lacks_one(rig, source, feed_type):
    rig.configure(changes_feed={"feed_type": feed_type, "throttle_feed": 2, "heartbeat_ms": 100})
    source.compress = True
    source.save(*({"_id": doc_id} for doc_id in "abc"))
    service = rig.serve()
    rig.await_(lambda: any(request.query["feed"] != "normal" for request in source.feed_requests()))
    source.save({"_id": "d"})
    source.delete("a")
    rig.await_drained(source)
    assert stored_ids(rig) == ["b", "c", "d"]
    lacks = (source.title, feed_type) in (
        ("CouchDB", "websocket"),
        ("Edge Server", "websocket"),
        ("Sync Gateway", "sse"),
    )
    assert service.output.count(f"{source.title} has no {feed_type} feed") == lacks
    waiting = [r for r in source.feed_requests() if r.query["feed"] != "normal"]
    assert int(waiting[-1].query["heartbeat"]) == (100 if source.title == "CouchDB" else 25_000)
    assert "Trying again" not in service.output


@pytest.mark.parametrize("bulk", [True, False])
def test_bodies_are_fetched_where_the_feed_is_not_to_give_them(rig, source, bulk):
    rig.configure(changes_feed={"include_docs": False})
    ids = ["o'brien/a b+c?", "..", *(f"d{n}" for n in range(150))]
    source.save(*({"_id": doc_id, "n": "é"} for doc_id in ids))
    source.delete("d0")
    if not bulk:
        source.gate = lambda request: request.method == "POST" and Reply({}, 405)
    changes = read(rig)
    assert {c.doc_id: json.loads(c.body) for c in changes if not c.deleted} == source.documents()
    assert source.title in source_for(rig.job().relay).describe()
    assert (len(source.requests) < 30) == bulk


def test_since_now_starts_at_the_end(rig, source):
    rig.configure(changes_feed={"since": "now"})
    source.save({"_id": "old"})
    rig.once()
    source.save({"_id": "new"})
    rig.once()
    assert stored_ids(rig) == ["new"]


@pytest.mark.parametrize("kind", [SyncGateway, EdgeServer])
def test_a_keyspace_has_its_own_feed_and_its_own_now(rig, kind):
    with closing(kind()) as source:
        rig.configure(
            gateway={"url": source.root, "database": "shop", "scope": "eu", "collection": "orders"},
            changes_feed={"since": "now"},
        )
        source.save({"_id": "old"})
        assert read(rig) == []
        first = source.feed_requests()[0]
        assert (first.path, first.query["since"]) == ("/shop.eu.orders/_changes", "1")


@pytest.fixture
def edge(rig):
    with closing(EdgeServer()) as server:
        rig.follow(server)
        yield server


def test_edge_server_is_not_asked_for_what_its_reference_lacks(rig, edge):
    rig.configure(auth={"method": "session", "username": "ann", "password": "pw"})
    assert 'Set auth.method to "basic"' in rig.once(status=2).stderr
    rig.configure(auth={"method": "basic"}, changes_feed={"since": "now"})
    assert "name of the collection" in rig.once("--source", f"{edge.url}.eu.typo", status=2).stderr
    assert not any("_session" in request.path for request in edge.requests)


def test_an_idle_event_stream_of_edge_server_is_no_outage(rig, edge, monkeypatch):
    monkeypatch.setattr(modes, "heartbeat", lambda server: (25_000, 0.05))
    rig.configure(changes_feed={"feed_type": "sse"})

    def write_on_the_second_stream(request):
        if sum(r.query["feed"] == "sse" for r in edge.feed_requests()) == 2 and not edge.sequence:
            edge.save({"_id": "a"})

    edge.gate = write_on_the_second_stream
    pages = read_source(rig.job().relay, follow=True)
    assert next(change for page in pages for change in page.changes).doc_id == "a"


def test_edge_server_behind_its_checkpoint_gives_a_warning(rig, edge):
    edge.save({"_id": "a"}, {"_id": "b"})
    rig.once()
    edge.sequence = 1
    assert ("If it was restored" in rig.once().stdout, rig.state()) == (True, "running")


def test_edge_server_with_channels_is_verified_by_its_feed(rig, edge):
    edge.save({"_id": "a"})
    rig.once()
    assert "feed was read" not in rig.cli("verify").stdout
    rig.configure(changes_feed={"channels": ["A"]})
    assert "feed was read" in rig.cli("verify", "--deep").stdout


def test_an_unused_sequence_holds_up_neither_a_run_nor_a_verification(rig, gateway):
    rig.configure(changes_feed={"timeout_ms": 300})
    gateway.save({"_id": "a"})
    gateway.has_unused_sequence = True
    assert "sent nothing" not in rig.once().stderr
    assert any("request_plus" in request.query for request in gateway.requests)
    gateway.gate = lambda request: request.path.endswith("_all_docs") and Reply({}, 403)
    assert "no differences in 1 documents" in rig.cli("verify", "--deep").stdout


def test_access_that_ends_with_no_row_is_noticed(rig, gateway):
    rig.configure(changes_feed={"channels": ["A"]})
    gateway.save({"_id": "a", "channels": ["A"]})
    settings = replace(rig.job().relay, intervals=Intervals(channel_check=0.1))
    pages = read_source(settings, follow=True)
    assert next(page for page in pages if page.caught_up).warnings == {"channels": None}
    gateway.purge("a")
    assert '"A"' in next(filter(None, (page.warnings.get("channels") for page in pages)))


def test_a_checkpoint_that_an_earlier_release_left_on_a_revocation_is_set_back(rig, gateway):
    gateway.sequence = gateway.own_sequence = 9
    read(rig, checkpoint="4:6")
    assert gateway.feed_requests()[0].query["since"] == "4:3"


def test_a_removal_that_slips_into_the_active_feed_is_not_believed(rig, gateway):
    rig.configure(changes_feed={"channels": ["A", "B"]})
    gateway.save({"_id": "a", "channels": ["A"]}, {"_id": "b", "channels": ["B"]})
    gateway.save({"_id": "a", "channels": ["C"]})

    def leaky(request):
        if request.query.get("channels") == "A,B":
            request.query.pop("active_only", None)
        return request.path.endswith("_all_docs") and Reply({}, 403)

    gateway.gate = leaky
    rig.once()
    assert stored_ids(rig) == ["b"]
    rig.cli("verify")


@pytest.mark.parametrize("welcome", [Reply({}, 404), Reply(b"<html>"), Reply({"service": "api"})])
def test_a_gateway_behind_a_proxy_that_hides_its_welcome_is_recognised(rig, gateway, welcome):
    gateway.gate = lambda request: request.path == "/" and welcome
    assert "Sync Gateway" in source_for(rig.job().relay).describe()


def test_a_start_time_that_is_the_servers_own_is_no_proof(rig, couch):
    """CouchDB 1 gives the microsecond at which it opened the database."""
    times = iter(range(1_700_000_000_000_000, 2**62))
    couch.gate = lambda r: r.path == "/shop" and Reply({"instance_start_time": str(next(times))})
    identity = next(read_source(rig.job().relay)).identity
    assert read(rig, identity=identity) == []


def test_another_couchbase_cluster_gives_a_warning(rig, gateway):
    gateway.gate = lambda r: r.path == "/shop/" and Reply({"state": "Online", "server_uuid": "new"})
    first = next(read_source(rig.job().relay, identity="shop old"))
    assert (first.identity, "another Couchbase cluster" in first.warnings["restored"]) == (
        "shop new",
        True,
    )


def test_removed_at_2_and_live_at_3_in_one_response_is_live(rig, gateway):
    gateway.save({"_id": "a", "_rev": "3-c"})
    removed = {
        "seq": 1,
        "id": "a",
        "removed": ["x"],
        "changes": [{"rev": "2-b"}],
        "doc": {"_id": "a", "_rev": "2-b", "_removed": True},
    }
    gateway.scripted.append(Reply({"results": [removed, gateway.latest["a"]], "last_seq": "1"}))
    rig.once()
    assert rig.target.rows("SELECT doc_id, rev FROM documents") == [("a", "3-c")]


def test_a_live_row_with_no_body_is_fetched_and_never_taken_for_a_deletion(rig, gateway):
    gateway.save({"_id": "a", "_rev": "2-newer"}, {"_id": "b"})
    rows = [
        {"seq": 1, "id": "a", "changes": [{"rev": "1-a"}]},
        {"seq": 2, "id": "lost", "changes": [{"rev": "1-a"}], "doc": None},
    ]
    gateway.scripted.append(Reply({"results": rows, "last_seq": "2"}))
    rig.once(status=3)
    assert rig.target.rows("SELECT doc_id, rev FROM documents") == [("a", "2-newer")]
    assert "did not give its body" in rig.failures()["lost"]


def test_version_vectors_stand_in_for_revisions(rig, gateway):
    gateway.save({"_id": "a", "_cv": "18f@src"}, changes=[{"cv": "18f@src"}])
    gateway.save({"_id": "b", "_rev": "1-b"})
    assert [change.rev for change in read(rig)] == ["18f@src", "1-b"]


def test_sync_gateways_hidden_errors_do_not_end_the_catch_up(rig, gateway):
    gateway.save(*({"_id": doc_id} for doc_id in "abc"))
    first = {"results": [gateway.latest["a"]], "last_seq": "1"}
    gateway.scripted += [
        Reply(first),
        Reply({"results": [], "last_seq": "1"}),
        Reply({"error": "x"}, 503),
    ]
    rig.once()
    assert stored_ids(rig) == ["a", "b", "c"]


def test_an_error_at_the_end_of_a_continuous_feed_is_an_outage(rig, gateway):
    rig.configure(changes_feed={"feed_type": "continuous"})
    gateway.gate = lambda r: (
        r.query.get("feed") == "continuous"
        and Reply(encode({"error": "Internal", "reason": "cache"}))
    )
    with pytest.raises(Outage, match="cache"):
        read(rig, follow=True)


def test_a_silent_socket_is_noticed(rig, couch):
    rig.configure(changes_feed={"heartbeat_ms": 50})
    couch.gate = lambda r: (
        r.query.get("feed") == "longpoll" and Reply(iter(lambda: couch.closing.wait() and b"", b""))
    )
    with pytest.raises(Outage, match="sent nothing"):
        read(rig, follow=True)


def test_retry_after_is_honoured(rig, couch):
    couch.scripted.append(Reply({}, 429, {"Retry-After": "7"}))
    with pytest.raises(Outage) as raised:
        read(rig)
    assert raised.value.retry_after == 7


class Sessions:
    """Gives cookies that are good for two requests."""

    def __init__(self, path, cookie):
        self.path, self.cookie, self.logins, self.uses = path, cookie, 0, 0

    def __call__(self, request):
        if request.path == self.path and request.body == {"name": "ann", "password": "pw"}:
            self.logins, self.uses = self.logins + 1, 0
            return Reply(
                {"ok": True}, headers={"Set-Cookie": f"{self.cookie}=c{self.logins}; Path=/"}
            )
        self.uses += 1
        valid = request.headers.get("Cookie") == f"{self.cookie}=c{self.logins}" and self.uses <= 2
        return request.path != "/" and not valid and recorded("error-login.json", 401)


@pytest.mark.parametrize(
    ("kind", "path", "cookie"),
    [(Couch, "/_session", "AuthSession"), (SyncGateway, "/shop/_session", "SyncGatewaySession")],
)
def test_a_session_logs_in_again_when_its_cookie_expires(rig, kind, path, cookie):
    with closing(kind()) as source:
        rig.follow(source)
        rig.configure(
            auth={"method": "session", "username": "ann", "password": "pw"},
            changes_feed={"limit": 1},
        )
        source.gate = sessions = Sessions(path, cookie)
        source.save(*({"_id": doc_id} for doc_id in "abc"))
        assert (len(read(rig)), sessions.logins > 1) == (3, True)


def test_a_request_keeps_its_cookie_while_another_thread_logs_in_again(rig, couch):
    rig.configure(auth={"method": "session", "username": "ann", "password": "pw"})
    settings, sent = rig.job().relay, []

    def gate(request):
        if request.path == "/_session":
            sent.append(server.client.credentials())
            return Reply({"ok": True}, headers={"Set-Cookie": f"AuthSession=c{len(sent)}; Path=/"})
        return "forbidden" in request.path and Reply({}, 403)

    with Server(settings.source, settings) as server:
        couch.gate = gate
        server.information()
        with pytest.raises(RowcastError, match="403"):
            server.at("forbidden").information()
    assert sent == [{}, {"Cookie": "AuthSession=c1"}]


def test_each_gateway_database_keeps_a_session_of_its_own(rig, gateway):
    rig.configure(auth={"method": "session", "username": "ann", "password": "pw"})
    settings = rig.job().relay

    def gate(request):
        name = request.path.split("/")[1]
        cookie = {"Set-Cookie": f"SyncGatewaySession={name}; Path=/{name}"}
        is_login = request.path.endswith("/_session")
        return Reply({"got": request.headers.get("Cookie")}, headers=cookie if is_login else {})

    with Server(settings.source, settings) as server:
        gateway.gate = gate
        got = [server.at(name).client.json(f"{gateway.root}/{name}/")["got"] for name in "aba"]
    assert got == [f"SyncGatewaySession={name}" for name in "aba"]


@pytest.mark.parametrize(
    ("auth", "header", "value"),
    [
        ({"bearer_token": "t0"}, "Authorization", "Bearer t0"),
        ({"session_cookie": "c0"}, "Cookie", "AuthSession=c0"),
    ],
)
def test_a_given_token_or_cookie_is_sent(rig, couch, auth, header, value):
    rig.configure(auth=auth)
    read(rig)
    assert couch.feed_requests()[0].headers[header] == value


@pytest.mark.parametrize("method", ["basic", "session"])
def test_a_wrong_password_stops_a_service_at_once(rig, couch, method):
    rig.configure(auth={"method": method, "username": "ann", "password": "hunter2"})
    couch.gate = lambda _: recorded("error-login.json", 401)
    result = rig.cli("run", status=1)
    assert "Check the user name and password" in result.stderr
    assert "hunter2" not in result.stderr
    assert len(couch.requests) < 5, "CouchDB locks a user out after five"


@pytest.mark.parametrize(
    "auth",
    [
        {"username": "ann", "password": "pw"},
        {"bearer_token": "t"},
        {"session_cookie": "c"},
        {"method": "session", "username": "ann", "password": "pw"},
    ],
)
def test_credentials_never_follow_a_redirect_to_another_host(rig, couch, auth):
    rig.configure(auth=auth)
    with closing(Couch()) as other:
        other.save({"_id": "a"})

        def redirect(request):
            if request.path == "/_session":
                return Reply({}, headers={"Set-Cookie": "AuthSession=c; Path=/"})
            query = "&".join(f"{key}={value}" for key, value in request.query.items())
            return Reply({}, 307, {"Location": f"{other.root}{request.path}?{query}"})

        couch.gate = redirect
        assert len(read(rig)) == 1
        assert any({"Authorization", "Cookie"} & set(request.headers) for request in couch.requests)
        assert not any(
            {"Authorization", "Cookie"} & set(r.headers) or r.body for r in other.requests
        )


def test_tls_with_a_private_authority_or_self_signed(rig):
    certificate, key = self_signed(rig.folder)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with closing(Couch(tls=context)) as source:
        source.save({"_id": "a"})
        rig.follow(source)
        with pytest.raises(RowcastError, match=r"gateway\.ca_file"):
            read(rig)
        for trust in (
            {"ca_file": str(certificate)},
            {"ca_file": "", "accept_self_signed_certs": True},
        ):
            rig.configure(gateway=trust)
            assert len(read(rig)) == 1


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("source", ["CouchDB", "Edge Server"], indirect=True)
def test_a_recreated_source_halts_the_job_and_resync_mends_it(rig, source, running):
    rig.use(EXAMPLES)
    source.save(order(1, 1), order(2, 1), order(3, 1))
    rig.serve() if running else rig.once()
    rig.await_drained(source)
    source.recreate()
    source.save(order(9, 1))
    if running:
        rig.await_(lambda: rig.state() == "halted")
    assert "rowcast resync" in rig.once(status=1).stdout
    assert "--force" in rig.cli("resync", status=1).stderr
    assert rig.target.count("orders") == 4
    rig.cli("resync", "--force")
    assert (rig.target.column("SELECT doc_id FROM orders"), rig.state()) == (
        ["order::9"],
        "running",
    )


def test_a_restored_couchdb_halts_the_job(rig, couch):
    couch.save({"_id": "a"}, {"_id": "b"})
    rig.once()
    couch.sequence = 1
    assert "restored" in rig.once(status=1).stdout


def test_another_host_name_keeps_the_checkpoint(rig, source):
    source.save({"_id": "a"})
    rig.once()
    assert "No changes" in rig.once("--source", source.url.replace("127.0.0.1", "localhost")).stdout


def test_recorded_feeds_in_each_mode(rig, couch):
    expected = ["order::1", "product::1", "quote::1", "product::3"]
    for mode, name, ids in (
        ("continuous", "continuous.ndjson", expected),
        ("eventsource", "eventsource.txt", expected),
        ("longpoll", "longpoll-heartbeat.json", ["product::4"]),
    ):
        rig.configure(changes_feed={"feed_type": mode})
        couch.gate = lambda request, mode=mode, name=name: (
            request.query.get("feed") == mode and recorded(name)
        )
        changes = (
            change for page in read_source(rig.job().relay, follow=True) for change in page.changes
        )
        assert [next(changes).doc_id for _ in ids] == ids


def test_recorded_pages_with_null_sequences_and_no_bodies(rig, couch):
    couch.sequence = 99
    couch.scripted += [recorded("changes-seq-interval.json"), recorded("changes-post-body.json")]
    assert len(list(source_for(rig.job().relay).changes(bodies=False))) == 2 + 7
    assert (
        couch.feed_requests()[1].query["since"]
        == json.loads(recorded("changes-seq-interval.json").body)["last_seq"]
    )


def fetched(rig, *doc_ids):
    settings = rig.job().relay
    with Server(settings.source, settings) as server:
        return fetch(server, doc_ids)


def test_recorded_winners(rig, couch):
    couch.gate = lambda request: request.method == "POST" and recorded("all-docs-keys.json")
    found = fetched(rig, "a", "b", "c", "nosuch")
    assert {doc_id: c.rev for doc_id, c in found.items()} == {"a": "2-bb", "b": "2-bb", "c": "3-cc"}


def recorded_parts(version):
    body = recorded(f"sync-gateway/{version}/bulk-get.multipart").body
    return Reply(
        body,
        headers={"Content-Type": f'multipart/mixed; boundary="{body.split()[0][2:].decode()}"'},
    )


@pytest.mark.parametrize("version", ["3.3.7", "4.0.7"])
def test_a_recorded_bulk_get(rig, gateway, version):
    ids = ["keep", "att", "deleted", "hidden", "revoked", "nosuch"]
    gateway.gate = lambda request: request.method == "POST" and recorded_parts(version)
    found = fetched(rig, *ids)
    assert [doc_id for doc_id, change in found.items() if change.removed] == ids[2:5]
    assert [json.loads(found[doc_id].body)["_id"] for doc_id in ids[:2]] == ids[:2]
    with pytest.raises(Outage, match="7 documents with 6"):
        fetched(rig, *ids, "one more")


@pytest.mark.parametrize("version", ["3.3.7", "4.0.7"])
def test_recorded_rows_of_documents_that_left_a_channel(rig, gateway, version):
    rig.configure(changes_feed={"channels": ["A", "B"]})
    gateway.save({"_id": "moved", "channels": ["C"]}, {"_id": "both", "channels": ["B"]})
    gateway.scripted.append(recorded(f"sync-gateway/{version}/changes-two-channels.json"))
    gateway.gate = lambda request: (
        request.path.endswith("_all_docs") and recorded("sync-gateway/3.3.7/all-docs-channels.json")
    )
    assert {change.doc_id: (change.deleted, change.removed) for change in read(rig)} == {
        "deleted": (True, False),
        "hidden": (True, True),
        "moved": (True, True),
        "both": (False, False),
    }


def test_recorded_states_of_a_gateway(rig, gateway):
    def answer(name):
        gateway.gate = lambda r: r.path == "/shop/" and recorded(f"sync-gateway/3.3.7/{name}.json")

    answer("db-offline")
    with pytest.raises(Outage, match="is offline"):
        read(rig, checkpoint="5", identity="shop 0")
    answer("db-second-node")
    feed = recorded("sync-gateway/3.3.7/changes-second-node.json")
    gateway.changes = lambda r: feed if r.query["since"] == "4" else Reply({"results": []})
    assert not any(p.warnings.get("restored") for p in read_source(rig.job().relay, checkpoint="5"))


def test_a_recorded_skipped_sequence_goes_back_whole(rig, gateway):
    rig.configure(changes_feed={"include_docs": False})
    gateway.scripted.append(recorded("sync-gateway/3.3.7/changes-skipped-sequence.json"))
    read(rig)
    assert gateway.feed_requests()[1].query["since"] == "7::19"


def test_recorded_errors_and_a_recorded_recreation(rig, couch):
    couch.scripted.append(recorded("error-since.json", 400))
    with pytest.raises(RowcastError, match=r"Malformed sequence.*changes_feed\.since"):
        read(rig)

    couch.gate = lambda request: request.path == "/shop" and recorded("info.json")
    couch.scripted.append(recorded("changes-1.json"))
    pages = list(read_source(rig.job().relay))
    known = {"identity": pages[0].identity, "checkpoint": pages[-1].checkpoint}
    couch.gate = lambda request: request.path != "/" and recorded("error-missing.json", 404)
    with pytest.raises(Outage, match="no database"):
        read(rig, **known)
    couch.gate = lambda request: recorded(
        "recreated-info.json" if request.path == "/shop" else "recreated-changes.json"
    )
    with pytest.raises(Halt, match="created again"):
        read(rig, **known)
    assert [change.doc_id for change in read(rig)] == ["product::9"]
