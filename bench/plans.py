"""How long `rowcast plan` takes to answer."""

import json
import statistics
import time


def plan_seconds(stage):
    """For a new column in the parent table and a mistyped path in a child. The median of three."""
    mapping = json.loads(stage.mappings.read_text())
    parent, child, *_ = mapping["tables"]
    parent["columns"]["buyer"] = {"path": "$.customer.name", "type": "text"}
    child["columns"]["qty"] = "$.qyt"
    edited = stage.folder / stage.mappings.name
    edited.write_text(json.dumps(mapping))
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        assert stage.start("plan", mappings=edited).wait() == 0
        seconds.append(time.perf_counter() - started)
    said = (stage.folder / "log").read_text()
    assert "Did you mean $.qty?" in said and "a random sample" in said, said
    return statistics.median(seconds)
