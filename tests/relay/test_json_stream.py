"""The stream reader against the standard parser, however the input is cut into chunks."""

import json
from itertools import chain, combinations, pairwise

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.orders.generate import orders
from relay.parsing import json_stream as module
from relay.parsing.json_stream import JsonStream, Malformed, Oversized
from relay.parsing.rows import read_response

ROOMY = 1 << 20
texts = st.text('a"\\{}[],:/*\n é\ud800', max_size=5) | st.just(',{"seq":1}\n,{"seq"')
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | texts,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.just("seq") | texts, inner, max_size=3)
    ),
    max_leaves=6,
)
layouts = st.sampled_from([{}, {"separators": (",", ":")}, {"indent": 0}, {"indent": "\t"}])


def written(value, **layout):
    return json.dumps(value, ensure_ascii=False, **layout).encode(errors="backslashreplace")


def pieces(text, cuts):
    return (text[start:end] for start, end in pairwise([0, *cuts, len(text)]))


def cuttings(text, most_cuts):
    places = range(1, len(text))
    return chain(*(combinations(places, count) for count in range(most_cuts + 1)), [places])


def by_scanner(chunks):
    return json.loads(JsonStream(chunks, ROOMY).value())


def by_elements(chunks):
    def decode_many(text):
        return [json.loads(bytes(raw)) for raw in msgspec.json.decode(text, type=list[msgspec.Raw])]

    return [*chain(*JsonStream(chunks, ROOMY).elements(decode_many, json.loads))]


@pytest.mark.parametrize("read", [by_scanner, by_elements])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        (rb'["\\","\"]"]', ["\\", '"]']),
        (b'[{"":[]},-1]', [{"": []}, -1]),
        ('["é/*",[{}]]'.encode(), ["é/*", [{}]]),
        (b"[1, 1, 1, 12]", [1, 1, 1, 12]),
    ],
)
def test_every_cutting_of_a_short_text(read, text, value):
    assert all(read(pieces(text, cuts)) == value for cuts in cuttings(text, len(text)))


def test_every_cutting_of_comments():
    text = b'[/**"]*/1//]\n]'
    assert all(by_elements(pieces(text, cuts)) == [1] for cuts in cuttings(text, len(text)))


@settings(max_examples=60)
@given(st.lists(values, max_size=4), layouts, st.data())
def test_any_array_reads_as_the_standard_parser_reads_it(array, layout, data):
    text = written(array, **layout)
    drawn = sorted(data.draw(st.sets(st.integers(1, len(text)))))
    for cuts in chain(cuttings(text, 2 if len(text) < 50 else 1), [drawn]):
        assert by_scanner(pieces(text, cuts)) == by_elements(pieces(text, cuts)) == json.loads(text)


@settings(max_examples=40)
@given(st.lists(values, max_size=4), st.sampled_from([b",\n", b"\n,", b",", b", "]), layouts)
def test_any_response_gives_its_rows_and_any_cut_is_noticed(bodies, separator, layout):
    rows = (written({"seq": n, "id": "d", "doc": [v]}, **layout) for n, v in enumerate(bodies))
    text = b'{"results":[\n%b\n],"last_seq":[9]}' % separator.join(rows)
    expected = [row["doc"] for row in json.loads(text)["results"]]

    def parse(chunks):
        return [*chain(*read_response(JsonStream(chunks, ROOMY)))]

    for cuts in cuttings(text, 1):
        *found, closing = parse(pieces(text, cuts))
        assert ([json.loads(bytes(row.doc)) for row in found], closing.last_seq) == (expected, [9])
    for end in range(len(text)):
        with pytest.raises(Malformed):
            parse(iter([text[:end]]))


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_an_element_past_the_limit_is_cut_and_spoils_no_other(size):
    text = written([{"n": 1}, {"n": ["\\"] * 400}, {"n": 3}]) + b" " * 2000
    stream = JsonStream(pieces(text, range(size, len(text), size)), 100)
    found = [*chain(*stream.elements(lambda _: json.loads("refused"), lambda text: text))]
    assert [type(each) for each in found] == [bytes, Oversized, bytes]
    assert (found[2], found[1][:6]) == (b'{"n": 3}', b'{"n": ')


@pytest.mark.parametrize("separator", [b",\n", b"\n,"], ids=["CouchDB", "Sync Gateway"])
@pytest.mark.parametrize("size", [200, 1490, 1 << 16])
def test_msgspec_decodes_every_row_of_an_ordinary_feed(monkeypatch, separator, size):
    rows = [{"seq": n, "id": d["_id"], "doc": d} for n, d in enumerate(orders(300, False))]
    text = b'{"results":[\n%b\n],"last_seq":9}' % separator.join(map(written, rows))
    scanned, value = [], JsonStream.value
    monkeypatch.setattr(
        module.JsonStream, "value", lambda s: scanned.append(value(s)) or scanned[-1]
    )
    stream = JsonStream(pieces(text, range(size, len(text), size)), ROOMY)
    assert [row.id for row in chain(*read_response(stream))][:-1] == [row["id"] for row in rows]
    assert scanned == [b'"results"', b'"last_seq"', b"9"]
