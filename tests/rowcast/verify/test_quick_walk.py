"""The quick check of a document's values never passes what the thorough one would report."""

import copy
import json
import random

import pytest

from applier.engines.settings import TargetSettings
from applier.mapping.files.loading import parse_file
from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.rows.mapper import read_document
from applier.mapping.spec import Inference
from applier.settings import ApplierSettings
from applier.writing.preview import Preview, as_claimed
from outbox.changes import Change
from rowcast.verify.held import HeldValues
from rowcast.verify.values import ValueCheck
from tests.support.drift import Drift


def spoiled(rows, rng):
    rows = {table: list(own) for table, own in rows.items()}
    own = rng.choice([own for own in rows.values() if own])
    at = rng.randrange(len(own))
    if rng.random() < 0.2:
        own.append(own[at])
    else:
        column = rng.randrange(len(own[at]))
        own[at] = (*own[at][:column], None, *own[at][column + 1 :])
    return rows


@pytest.mark.parametrize("new_fields", ["add", "ignore"])
@pytest.mark.parametrize("seed", range(6))
def test_both_agree_on_right_and_on_spoiled_rows(seed, new_fields, monkeypatch):
    drift, rng = Drift(seed, [{"type": "thing"}], change=0.08), random.Random(seed)
    settings = ApplierSettings("default", TargetSettings("postgres"))
    bodies = [json.dumps(drift.document(f"d{n}")).encode() for n in range(150)]
    changes = [as_claimed(Change(f"d{n}", None, False, body)) for n, body in enumerate(bodies)]
    documents = [read_document(change, settings.limits) for change in changes]
    (inferred,) = infer_mappings(copy.deepcopy(documents[:100]), {}, {}, [], Inference()).values()
    text = json.dumps(json.loads(inferred.text) | {"new_fields": "add"})
    spec, _ = parse_file("thing.json", text)
    preview = Preview(settings, settings.complete([spec], []), live=False)
    cases = []
    for change, document in zip(changes, documents, strict=True):
        mapped = preview.map(change)
        tables = (branch.spec for branch in mapped.mapping.trees[0].branches)
        rows = dict(zip(tables, mapped.rows[0].tables, strict=True))
        cases += [(document.body, rows), (document.body, spoiled(rows, rng))]
    spec.new_fields = new_fields

    def outcomes():
        check = ValueCheck()
        return [check.lost_value(spec, *case) for case in cases], check.unmapped

    passed, quick = [], HeldValues.all_held
    monkeypatch.setattr(HeldValues, "all_held", lambda *a: passed.append(quick(*a)) or passed[-1])
    with_quick_walk = outcomes()
    monkeypatch.setattr(HeldValues, "all_held", lambda *_: False)
    assert with_quick_walk == outcomes()
    assert 20 < sum(passed) < len(cases)
