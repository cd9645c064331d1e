"""Whatever the documents become, every value is in the tables. ROWCAST_DRIFT_SEEDS=N tries more."""

import json
import os

import pytest

from tests.support.documents import gone
from tests.support.drift import Drift
from tests.support.rebuild import differences, rebuilt

KINDS = [
    {"type": "order"},
    {"type": "Order"},
    {"type": "report", "form": "birth"},
    {"type": "report", "form": "visit"},
    {},
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("ROWCAST_DRIFT_SEEDS", 1))))
def test_drifting_documents_are_rebuilt_from_the_tables_alone(on_a_server, seed):
    rig = on_a_server
    rig.once("--infer", "--source", rig.file([]))
    service = rig.serve("apply", workers=2)
    drift, live = Drift(f"{seed} {rig.target.engine}", KINDS, change=0.5), {}
    for _ in range(14):
        batch = [
            drift.document(f"d{drift.rng.randrange(150)}")
            for _ in range(drift.rng.choice([1, 3, 40]))
        ]
        batch += [gone(doc_id) for doc_id in drift.rng.sample(sorted(live), min(2, len(live)))]
        live = {
            id_: d
            for id_, d in (live | {d["_id"]: d for d in batch}).items()
            if "_deleted" not in d
        }
        rig.enqueue(*batch)
        if drift.rng.random() < 0.6:
            rig.await_drained()
    rig.await_drained()
    assert (service.stop(), rig.failures()) == (0, {})
    assert "cannot change its tables" not in service.output

    assert differences(rebuilt(rig), live.values()) == []
    assert rig.state("mappings_version") > 3 and not rig.state("mappings_changed")
    source = rig.file(live.values())
    (report,) = json.loads(rig.cli("verify", "--deep", "--json", "--source", source).stdout)["jobs"]
    # The appliers' running count and the independent walk agree.
    counted = """SELECT mapping, path, sum(documents)::int FROM rowcast.unmapped
                 WHERE path <> '$' GROUP BY 1, 2"""
    walked = {(each["mapping"], each["path"], each["documents"]) for each in report["unmapped"]}
    assert set(rig.outbox.rows(counted)) ^ walked == set()
