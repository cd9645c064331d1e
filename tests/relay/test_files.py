"""Files as sources."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.orders.generate import orders
from outbox.common.errors import UsageError
from relay.files.reader import FileReader
from relay.settings import RelaySettings
from tests.support.rig import DATA

A, B = (
    {"_id": "a", "_rev": "1-a", "name": "café", "url": "http://x/*y*/"},
    {"_id": "b", "results": [1]},
)
LINES = "".join(json.dumps(d, ensure_ascii=False) + "\n" for d in (A, B))
CHANGES = [
    {"seq": n, "id": d["_id"], "changes": [{"rev": "1-a"}], "doc": d} for n, d in enumerate((A, B))
]
FORMS = {
    "lines": LINES,
    "lines that end in CR": LINES.replace("\n", "\r"),
    "lines without a last break": LINES.strip(),
    "lines with comments and commas": (
        f"// mine\n\n{json.dumps(A)[:-1]},}},\n/* more\nof it */\n{json.dumps(B)} // b\n"
    ),
    "array": json.dumps([A, B]),
    "printed array": json.dumps([A, B], indent=2),
    "array with comments and commas": (
        f'/* [ */ [ // it"s\n{json.dumps(A)[:-1]} /* }} */,}},\n{json.dumps(B)},\n]'
    ),
    "printed documents": json.dumps(A, indent=2) + "\n" + json.dumps(B, indent=2),
    "changes": json.dumps({"results": CHANGES, "last_seq": 2}),
    "printed changes": json.dumps({"last_seq": 2, "results": CHANGES}, indent=2),
    "continuous changes": "".join(json.dumps(row) + "\n" for row in [*CHANGES, {"last_seq": 2}]),
    "all docs": json.dumps(
        {
            "total_rows": 2,
            "rows": [{"id": d["_id"], "value": {"rev": "1-a"}, "doc": d} for d in (A, B)],
        }
    ),
    "bulk docs": json.dumps({"docs": [A, B]}, indent=1),
}


def read(tmp_path, content):
    path = tmp_path / "source.json"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return list(FileReader(path, RelaySettings("default", path)).changes())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_documents(tmp_path, form, encoding):
    changes = read(tmp_path, FORMS[form].replace("\n", "\r\n").encode(encoding))
    assert [(c.doc_id, json.loads(c.body), c.defect) for c in changes] == [
        ("a", A, None),
        ("b", B, None),
    ]


def test_a_document_with_a_results_field_is_no_response(tmp_path):
    assert [c.doc_id for c in read(tmp_path, '{"results": [1], "_id": "x"}\n')] == ["x"]


@pytest.mark.parametrize("content", ["", "\n", "[]", '{"results":[],"last_seq":0}'])
def test_an_empty_file_has_no_changes(tmp_path, content):
    assert read(tmp_path, content) == []


def test_a_code_page_is_refused_with_its_line(tmp_path):
    with pytest.raises(UsageError, match=r"source.json, line 2: byte 0xe9 .* Save it as UTF-8"):
        read(tmp_path, ('{"_id":"x"}\n' + LINES).encode("cp1252"))


@pytest.mark.parametrize(
    "content", ["id,name\n1,a\n", '[\n{"_id":"a"},\n{"_id"', '{"results":[{"seq":1']
)
def test_what_is_no_source_is_refused(tmp_path, content):
    with pytest.raises(UsageError, match=r"source.json, line \d"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "name", ["all-docs.json", "changes-post-body.json", "changes-seq-interval.json"]
)
def test_a_response_without_bodies_names_the_way_out(tmp_path, name):
    with pytest.raises(UsageError, match="include_docs=true"):
        read(tmp_path, (DATA / "recordings" / name).read_bytes())


def test_a_broken_line_fails_alone(rig):
    (rig.folder / "in.jsonl").write_text(
        '{"_id":"a"}\n{"_id":"b","x":\n{"no":"id"}\n{"_id":"c"}\n{"_id":"a","_deleted":true}'
    )
    rig.cli("run", "--source", "in.jsonl", status=3)
    assert rig.target.column("SELECT doc_id FROM documents") == ["c"]
    failures = rig.failures()
    assert failures["b"].startswith("in.jsonl, line 2: not valid JSON")
    assert failures["in.jsonl, line 3"].endswith('has no "_id"')


def test_an_array_of_3000_orders_is_read_whole(tmp_path):
    documents = list(orders(3000, False))
    for indent in (None, 1):
        changes = read(tmp_path, json.dumps(documents, indent=indent, ensure_ascii=False))
        assert [json.loads(change.body) for change in changes] == documents


def test_an_element_is_named_by_its_line(tmp_path):
    text = '[\n{"_id": "a",\n"n": 1},\n{"_idx": 1},\n\n{"_idx": 1}, // why\n{"_idx": 1}\n]'
    assert [change.doc_id[-6:] for change in read(tmp_path, text)] == [
        "a",
        "line 4",
        "line 6",
        "line 7",
    ]


CONFLICTS = (DATA / "recordings" / "bulk-get-conflicts.json").read_text()
LEAVES = [leaf["ok"] for result in json.loads(CONFLICTS)["results"] for leaf in result["docs"]]
WINNERS = {"a": "2-bb", "b": "2-bb", "c": "3-cc"}


def kept(tmp_path, content):
    latest = {change.doc_id: change for change in read(tmp_path, content)}
    return {doc_id: change.rev for doc_id, change in latest.items() if not change.deleted}


def revision(rev, *ancestors, **fields):
    generation, digest = rev.split("-")
    history = {"start": int(generation), "ids": [digest, *ancestors]}
    return {"_id": "a", "_rev": rev, "_revisions": history, **fields}


def as_lines(documents):
    return "\n".join(map(json.dumps, documents))


@given(st.permutations(LEAVES))
def test_of_all_leaves_in_any_order_the_winners_are_taken(tmp_path, leaves):
    with_history = [revision(leaf["_rev"], "00", **leaf) for leaf in leaves]
    for content in (
        json.dumps(leaves),
        as_lines([leaves[:3], leaves[3:]]),
        json.dumps({"docs": leaves, "new_edits": False}),
        as_lines(with_history),
    ):
        assert kept(tmp_path, content) == WINNERS


def test_a_saved_bulk_get_gives_only_its_winners(tmp_path):
    assert [(c.doc_id, c.rev) for c in read(tmp_path, CONFLICTS)] == list(WINNERS.items())
    assert kept(tmp_path, (DATA / "recordings" / "bulk-get.json").read_text()).keys() == {
        "order::1"
    }


def test_a_deletion_that_follows_its_revision_deletes(tmp_path):
    log = [{"_id": "a", "_rev": "1-aa"}, {"_id": "a", "_rev": "2-bb", "_deleted": True}]
    history = [revision("1-aa"), revision("2-bb", "aa", _deleted=True)]
    for content in (as_lines(log), json.dumps(history), json.dumps(history[::-1])):
        assert kept(tmp_path, content) == {}


@pytest.mark.parametrize("repeats_the_loser", [False, True])
def test_a_loser_wins_once_a_later_backup_deletes_the_winner(tmp_path, repeats_the_loser):
    full = [revision("2-aa", "00"), revision("2-bb", "00"), {"_id": "z", "_rev": "1-z"}]
    later = [*full[:repeats_the_loser], revision("3-cc", "bb", "00", _deleted=True)]
    assert kept(tmp_path, as_lines([full, later])) == {"a": "2-aa", "z": "1-z"}


def test_in_a_saved_feed_the_last_row_wins_whatever_its_generation(tmp_path):
    rows = [
        {"seq": 1, "id": "a", "changes": [{"rev": rev} for rev in revs], "doc": revision(revs[-1])}
        for revs in (["3-cc"], ["4-dd", "2-bb"])
    ]
    assert kept(tmp_path, as_lines(rows)) == {"a": "2-bb"}
