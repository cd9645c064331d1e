"""`make generated`: writes sql/schema.sql and docs/transforms.md from the code."""

import re
from contextlib import closing

from applier.mapping.transforms.functions import GROUPS, TRANSFORMS
from applier.mapping.values.json_values import to_json
from outbox.migrate import migrations
from tests.support.rig import ROOT
from tests.support.targets.postgres import Postgres

_HEADING = (
    "-- The whole outbox schema, to read. `make generated` writes it from the migrations.\n\n"
)
_NOISE = re.compile(r"^(--.*|SET .*|SELECT pg_catalog.*|\\.*)\n", re.M)


def full_schema(database):
    dump = database.tool("pg_dump", "--schema-only", "--no-owner", "--schema", "rowcast")
    return _HEADING + re.sub(r"\n{3,}", "\n\n", _NOISE.sub("", dump)).strip() + "\n"


_TRANSFORMS_HEADING = """# Transforms

`make generated` writes this page from the code, and the tests run its examples.
[Mappings](mappings.md#transforms) has the syntax.
"""


def transform_reference():
    lines = [_TRANSFORMS_HEADING]
    for group in GROUPS:
        lines += [
            f"## {group.__doc__}\n",
            "| Call | Other names | What it does | Example |",
            "|---|---|---|---|",
        ]
        for transform in (t for t in TRANSFORMS if t.function.__module__ == group.__name__):
            others = ", ".join(f"`{name}`" for name in transform.names[1:])
            examples = (
                f"`{to_json(v)}` `{call}` → `{to_json(r)}`" for v, call, r in transform.examples
            )
            lines.append(
                f"| `{transform.usage}` | {others} | {transform.function.__doc__} | "
                f"{'; '.join(examples)} |"
            )
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (ROOT / "docs" / "transforms.md").write_text(transform_reference())
    with closing(Postgres()) as server, closing(server.new_database()) as database:
        database.psql("".join(migration.sql("rowcast") for migration in migrations()))
        (ROOT / "sql" / "schema.sql").write_text(full_schema(database))
