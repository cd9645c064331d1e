"""Files as sources, and the stream parser under them."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from outbox.errors import UsageError
from relay.files import FileSource
from relay.rows import read_response
from relay.settings import RelaySettings
from relay.stream import JsonStream, Malformed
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
    return list(FileSource(path, RelaySettings("default", path)).changes())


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


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('a"\\{}[],:/*\né') | st.just('{"seq":1}'),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["seq", "id", "}"]), inner)
    ),
    max_leaves=8,
)


@given(
    st.lists(json_values, max_size=6), st.sampled_from([None, 0, 2]), st.integers(1, 300), st.data()
)
def test_any_chunking_gives_the_same_rows_and_any_cut_is_noticed(values, indent, size, data):
    rows = [{"seq": n, "id": f"d{n}", "doc": {"v": value}} for n, value in enumerate(values)]
    text = json.dumps({"results": rows, "last_seq": 9}, indent=indent, ensure_ascii=False).encode()

    def parse(body):
        chunks = (body[start : start + size] for start in range(0, len(body), size))
        return [row for group in read_response(JsonStream(chunks, 1 << 20)) for row in group]

    *found, closing = parse(text)
    assert [json.loads(bytes(row.doc))["v"] for row in found] == values
    assert closing.last_seq == 9
    with pytest.raises(Malformed):
        parse(text[: data.draw(st.integers(0, len(text) - 1))])
