from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonpath_ng.ext import parse

from applier.mapping.transforms.chain import compile_chain
from applier.mapping.transforms.functions import TRANSFORMS
from applier.mapping.values.json_values import BadValue
from applier.mapping.values.paths import compile_path, path_text
from applier.mapping.values.scope import Document, Scope
from outbox.common.errors import UsageError
from tests.support.generated import transform_reference
from tests.support.rig import ROOT
from tests.support.strategies import json_values

BODY = {"last": "Souza", "limit": 10, "total": 1, "a,b": "odd"}
NAMES = [name for transform in TRANSFORMS for name in transform.names]


def run(text, value):
    return compile_chain(text).apply(value, Scope(Document("order::7", "1-a", BODY), BODY))


@pytest.mark.parametrize(("value", "call", "result"), [e for t in TRANSFORMS for e in t.examples])
def test_the_examples_of_the_reference(value, call, result):
    assert run(call, value) == result


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs" / "transforms.md").read_text() == transform_reference(), (
        "run `make generated`"
    )


@pytest.mark.parametrize(
    ("value", "call", "result"),
    [
        *[
            (Decimal("1.005"), call, Decimal("1.01"))
            for call in ("toFixed(,2)", "toFixed($.total,2)", "TOFIXED( 2 )", "to_decimal")
        ],
        (
            Decimal("12345678901234567890123456789012.345"),
            "toFixed(2)",
            Decimal("12345678901234567890123456789012.35"),
        ),
        (Decimal("-0.001"), "toFixed(2).toString()", "0.00"),
        (" a , b", 'split(",")[0].trim().upper()', "A"),
        ("a).b", "split(,').')[-1]", "b"),
        ("a", "split(,x)[3].upper()", None),
        ("Ana", 'concat(," ",$.last,$.missing,$._id,$["a,b"])', "Ana Souza order::7 odd"),
        (None, "concat(,-,$.last)", "Souza"),
        ("a\\b", r'replace(,"\\","\"")', 'a"b'),
        ("a.b", r'replace_regex(,"\.","\1$$")', "a\\1$b"),
        (7, "padStart(,3,0)", "007"),
        (None, "coalesce(,$.missing,$.limit)", 10),
        (0, "coalesce(,5)", 0),
        (False, "coalesce(,true)", False),
        (11, "if(> $.limit,high,low)", "high"),
        ("10", "if(,>= 9,1,0)", 1),
        (None, "if(,< 1,yes,no)", "no"),
        ("-8.9", "parseInt()", -8),
        *[
            (text, "parseFloat()", Decimal(number))
            for text, number in (
                ("2,5", "2.5"),
                ("0,500", ".5"),
                ("1.234.567", "1234567"),
                ("1 234,5", "1234.5"),
            )
        ],
        ("", "parseFloat()", None),
        ("", "to_date()", None),
        ("Thu, 05 Mar 2026 10:00:00 -0500", "toISOString()", "2026-03-05T15:00:00Z"),
        ("5th March 2026, 1:02 pm EST", "toISOString()", "2026-03-05T18:02:00Z"),
        ("Thu Mar 05 2026 10:00:00 GMT+0100 (CET)", "toISOString()", "2026-03-05T09:00:00Z"),
        ("2026-03-05t10:00:00.123456789z", "toISOString()", "2026-03-05T10:00:00.123456Z"),
        ("2024-02-29T10:00:00Z", "date_add(,years,1)", "2025-02-28T10:00:00Z"),
        ("5 mar 2026 7:05", 'parse_date(,"dd MMM yyyy HH:mm")', "2026-03-05T07:05:00Z"),
    ],
)
def test_results(value, call, result):
    assert run(call, value) == result


def test_results_that_depend_on_the_moment():
    assert (
        run("date_diff(,days)", (datetime.now(UTC) - timedelta(days=3, hours=23)).isoformat()) == 3
    )
    assert run("date_diff(,years)", (datetime.now(UTC) + timedelta(days=800)).isoformat()) == -2
    assert abs(datetime.fromisoformat(run("now()", None)) - datetime.now(UTC)) < timedelta(hours=1)
    assert run("uuid()", None) != run("uuid()", None)


@pytest.mark.parametrize(
    "transform",
    [t for t in TRANSFORMS if t.examples and not t.takes_null],
    ids=lambda t: t.names[0],
)
def test_null_passes_through(transform):
    assert run(transform.examples[0][1], None) is None


@pytest.mark.parametrize(
    ("value", "call", "message"),
    [
        ("2,500", "parseFloat()", "ambiguous"),
        ("12abc", "parseInt()", "not a number"),
        ("NaN", "toFixed(2)", "not a number"),
        ("1e999999999", "round()", "too many digits"),
        ("03/04/2026", "to_date()", "parse_date"),
        ("March 2026", "to_date()", "not a date"),
        ("Mar 5, 2026 10:00 IST", "to_date()", "not a date"),
        (1772668800, "to_date()", "from_epoch"),
        ("31/02/2026", 'parse_date("dd/MM/yyyy")', "parse_date"),
        ("%E9", "urldecode()", "urldecode"),
        ("!", "base64_decode()", "base64_decode"),
        ("x", "keys()", "not an object"),
    ],
)
def test_a_value_that_cannot_be_taken_fails(value, call, message):
    with pytest.raises(BadValue, match=message):
        run(call, value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("lowercas()", 'Did you mean "lowercase"'),
        ("trim(,1)", "too many arguments"),
        ("left()", '"n" is missing'),
        ("toFixed(,two)", "not a number"),
        ("date_add(,fortnights,1)", "not one of"),
        ('regex_match(,"(")', "not a regular expression"),
        ('format_date(,"YYYY")', "letter Y"),
        ("if(,yes,1,2)", "a test"),
        ('split(,"x)', "character 8"),
        ("trim() upper()", "a dot"),
    ],
)
def test_a_wrong_call_does_not_load(call, message):
    with pytest.raises(UsageError, match=message):
        compile_chain(call)


arguments = st.sampled_from(
    [
        "",
        "0",
        "-1",
        "2",
        "1.5",
        "x",
        '"("',
        "days",
        "ms",
        "year",
        '"yyyy-MM"',
        "$.last",
        "$.no",
        "$..*",
        "> 1",
        "== $",
        "null",
    ]
)
calls = st.builds(
    lambda name, given: f"{name}({','.join(given)})",
    st.sampled_from(NAMES),
    st.lists(arguments, max_size=4),
)
noise = st.lists(st.sampled_from([*"()[],.'\"\\$<=> 0-?@*`", "trim", "if", "é", "\0"])).map("".join)
values = json_values | st.sampled_from(
    ["9999-12-31T23:59:59-23:00", "0001-01-01", "1e400", 10**30, "[" * 9]
)


@settings(max_examples=1500)
@given(st.lists(calls | noise | st.text(max_size=5), min_size=1, max_size=2).map(".".join), values)
def test_transforms_fail_only_with_their_own_errors(text, value):
    try:
        chain = compile_chain(text)
    except UsageError as error:
        assert str(error).strip()  # noqa: PT017
    else:
        with suppress(BadValue):
            chain.apply(value, Scope(Document("a", None, BODY), BODY))


keys = st.sampled_from(
    ["a", "b", "where", "größe", "unit-price", "*", "it's", "a.b", "", "0", "\\"]
)
nested = st.recursive(
    st.integers() | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner),
    max_leaves=20,
)


@settings(max_examples=400)
@given(nested, st.data())
def test_compiled_paths_agree_with_jsonpath_ng(document, data):
    steps, place = [], document
    for _ in range(data.draw(st.integers(0, 4))):
        present = (
            list(place)
            if isinstance(place, dict)
            else range(len(place))
            if isinstance(place, list)
            else []
        )
        steps.append(
            data.draw(
                (st.sampled_from(present) if present else st.nothing()) | keys | st.integers(-3, 3)
            )
        )
        place = place[steps[-1]] if steps[-1] in present else None
    text = path_text(tuple(steps))
    assert compile_path(text).steps == tuple(steps)
    assert [compile_path(text).read(document)] == (
        [m.value for m in parse(text).find(document)] or [None]
    )
    for wide in (f"{text}[*]", f"{text}..a"):
        assert compile_path(wide).read(document) == [m.value for m in parse(wide).find(document)]


def test_filters_compare_decimals_and_keep_their_digits():
    exact = Decimal("1.60000000000000000001")
    assert compile_path("$.a[?(@.x > 1.5)].x").read(
        {"a": [{"x": exact}, {"x": Decimal("1.4")}]}
    ) == [exact]


def test_names_that_need_no_quotes_to_a_reader_need_none():
    assert compile_path("$.größe.where").steps == ("größe", "where")
