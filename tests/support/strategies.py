from hypothesis import strategies as st

texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=6)
field_names = st.sampled_from(
    [
        "a",
        "A",
        "b",
        "a_b",
        "a-b",
        "aB",
        "_id",
        "_rev",
        "doc_id",
        "position",
        "value",
        "xmin",
        "select",
        "type",
        "é",
        "🧾",
        "",
        "it's",
        "100%",
        "7",
        "x" * 70,
        "x" * 69 + "y",
    ]
)
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(10**20), 10**20),
    st.decimals(
        allow_nan=False, allow_infinity=False, places=3, min_value=-(10**20), max_value=10**20
    ),
    texts,
    st.sampled_from(["2026-03-05", "2026-02-30", "2026-03-05T10:00:00+02:00", "42", ""]),
)
json_values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(field_names, inner, max_size=3),
    max_leaves=10,
)
