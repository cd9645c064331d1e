"""The stand-ins answer as the real servers do: by the recordings, and live where one is named."""

import json
import os

import pytest

from tests.contract.copies import note
from tests.support.rig import DATA
from tests.support.sources.clients import REAL_SOURCES, GatewayClient, open_source
from tests.support.sources.history import History

RECORDINGS = DATA / "recordings"
FEED = {"include_docs": "true", "revocations": "true"}
TWO_CHANNELS = {"filter": "sync_gateway/bychannel", "channels": "A,B"}


def essence(answer):
    """Without what differs between any two servers: the digests and the numbers of sequences."""

    def plain(value, key=None):
        if isinstance(value, dict):
            return {
                k: plain(v, k) for k, v in value.items() if k not in ("_cv", "cv", "_attachments")
            }
        if isinstance(value, list):
            return sorted(value) if key in ("removed", "channels") else [*map(plain, value)]
        if key in ("rev", "_rev"):
            return value.partition("-")[0]
        return "sent for a grant" * (":" in str(value)) if key == "seq" else value

    return plain(answer.get("results", answer.get("rows")))


def recorded(name):
    return essence(json.loads((RECORDINGS / name).read_text()))


def read(source, path, body=None, **query):
    if path == "_changes":
        # Waits for the feed to show every write. What it says while it waits can vary.
        source.read(
            path, since=2**62 if isinstance(source, GatewayClient) else "now", request_plus="true"
        )
    return source.read(path, body, **query).json()


def thing(doc_id, channels):
    return note(doc_id, channels, n=1, type="t")


def test_couchdb_lists_winners_and_gives_every_leaf_as_recorded(couchdb):
    leaves = json.loads((RECORDINGS / "bulk-get-conflicts.json").read_text())["results"]
    couchdb.add_leaves(*(leaf["ok"] for result in leaves for leaf in result["docs"]))
    keys = {"keys": ["a", "b", "c", "nosuch"]}
    listed = read(couchdb, "_all_docs", keys, include_docs="true")
    assert listed["rows"] == json.loads((RECORDINGS / "all-docs-keys.json").read_text())["rows"]
    given = read(couchdb, "_bulk_get", {"docs": [{"id": doc_id} for doc_id in "abc"]})["results"]
    assert [sorted(map(str, each["docs"])) for each in given] == [
        sorted(map(str, each["docs"])) for each in leaves
    ]


def test_sync_gateway_reports_moves_and_access_as_recorded(gateway):
    gateway.grant("A", "B", "C", "R")
    for doc_id, channels in {
        **dict.fromkeys(["keep", "deleted", "hidden", "moved"], "A"),
        **{"both": "AB", "revoked": "R", "granted1": "G", "granted2": "G", "att": "A"},
    }.items():
        gateway.save(thing(doc_id, channels))
    since = read(gateway, "_changes")["last_seq"]
    gateway.delete("deleted")
    for doc_id, channels in {"hidden": "X", "moved": "C", "both": "B"}.items():
        gateway.save(thing(doc_id, channels))
    gateway.grant("A", "B", "C", "G")
    two = {"include_docs": "true", **TWO_CHANNELS}
    for name, query in {
        "3.3.7/changes-normal": FEED,
        "4.0.7/changes-normal": FEED,
        "3.3.7/changes-normal-no-docs": {"revocations": "true"},
        "3.3.7/changes-page-in-backfill": {"revocations": "true", "limit": 6},
        "3.3.7/changes-two-channels": two,
        "3.3.7/changes-two-channels-active": {**two, "active_only": "true"},
        "3.3.7/changes-channel-not-granted": {**TWO_CHANNELS, "channels": "typo"},
    }.items():
        answer = read(gateway, "_changes", since=since, **query)
        assert essence(answer) == recorded(f"sync-gateway/{name}.json"), name
    keys = {"keys": ["moved", "both", "hidden", "deleted", "nosuch"]}
    assert essence(read(gateway, "_all_docs", keys, channels="true")) == recorded(
        "sync-gateway/3.3.7/all-docs-channels.json"
    )
    assert essence(read(gateway, "_all_docs", include_docs="true")) == recorded(
        "sync-gateway/3.3.7/all-docs.json"
    )


def test_sync_gateway_skips_a_document_after_a_revocation_as_recorded(gateway):
    gateway.grant("A")
    gateway.save(thing("a0", "A"))
    gateway.save(thing("a", "A"))
    since = read(gateway, "_changes")["last_seq"]
    gateway.grant("B")
    for doc_id, channels in (("b", "B"), ("a", "A"), ("c", "B")):
        gateway.save(thing(doc_id, channels))
    whole = read(gateway, "_changes", since=since, revocations="true")
    first = read(gateway, "_changes", since=since, revocations="true", limit=2)
    second = read(gateway, "_changes", since=first["last_seq"], revocations="true")
    for name, answer in {"whole": whole, "page-1": first, "page-2": second}.items():
        assert essence(answer) == recorded(f"sync-gateway/3.3.7/changes-swap-{name}.json"), name


def test_sync_gateway_sends_an_outdated_body_as_recorded(gateway):
    gateway.grant("A")
    gateway.save(thing("d", "A"))
    since = read(gateway, "_changes")["last_seq"]
    gateway.save(thing("d", "C") | {"n": 726})
    gateway.save(thing("d", "X"))
    gateway.grant("A", "C")
    answer = read(gateway, "_changes", since=since, **FEED)
    assert essence(answer) == recorded("sync-gateway/3.3.7/changes-removed-old-body.json")


@pytest.mark.parametrize("seed", range(int(os.environ.get("ROWCAST_TEST_SEEDS", 1))))
@pytest.mark.parametrize("kind", REAL_SOURCES)
def test_a_random_history_reads_alike_from_the_stand_in_and_the_real_server(kind, seed):
    with open_source(kind) as real, open_source(kind.removeprefix("real ")) as stand_in:
        history, is_gateway = History(seed), "Gateway" in kind
        queries = [FEED, FEED | TWO_CHANNELS, {"active_only": "true"}] if is_gateway else [FEED]
        places = {source: ["0"] * len(queries) for source in (real, stand_in)}

        def page(source, number, limit):
            answer = read(
                source, "_changes", since=places[source][number], **queries[number], **limit
            )
            places[source][number] = answer["last_seq"]
            # CouchDB's shards answer in any order.
            return essence(answer) if is_gateway else sorted(essence(answer), key=lambda r: r["id"])

        for step in range(60):
            history.step(real, stand_in)
            for number in range(len(queries)) if step % 5 == 4 else ():
                limit = {"limit": history.rng.randint(2, 12)} if is_gateway else {}
                assert page(stand_in, number, limit) == page(real, number, limit), (step, number)
        keys = {"keys": [f"d{n}" for n in range(13)]}
        for body in (None, keys):
            real_rows, stand_in_rows = (
                essence(read(source, "_all_docs", body, include_docs="true", channels="true"))
                for source in (real, stand_in)
            )
            assert stand_in_rows == real_rows
