"""The JSON table and a source's `_all_docs`, in one form."""

import json


def note(doc_id, channels="A", **fields):
    return {"_id": doc_id, "channels": list(channels), **fields}


def _content(documents):
    """Servers add other `_` fields, and not the same on every route."""
    return {
        doc_id: {k: v for k, v in body.items() if k in ("_id", "_rev") or not k.startswith("_")}
        for doc_id, body in documents
    }


def stored(rig):
    rows = rig.target.rows("SELECT doc_id, body::text FROM documents")
    return _content((doc_id, json.loads(body)) for doc_id, body in rows)


def expected(rig, source):
    return _content(source.documents(rig.config["changes_feed"].get("channels", ())).items())


def assert_copied(rig, source, *doc_ids):
    assert stored(rig) == expected(rig, source)
    assert sorted(stored(rig)) == sorted(doc_ids)


def await_copied(rig, source, *doc_ids):
    rig.await_(lambda: stored(rig) == expected(rig, source))
    assert_copied(rig, source, *doc_ids)


def report(rig, *arguments, status=0):
    (found,) = json.loads(rig.cli("verify", "--json", *arguments, status=status).stdout)["jobs"]
    return found


def differences(rig, *arguments):
    listed = report(rig, *arguments, status=1)["differences"]
    return {difference["doc_id"]: difference["kind"] for difference in listed}
