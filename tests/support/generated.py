"""`make schema`: writes sql/schema.sql from the migrations."""

import re
from contextlib import closing

from outbox.migrate import migrations
from tests.support.postgres import Postgres
from tests.support.rig import ROOT

_HEADING = "-- The whole outbox schema, to read. `make schema` writes it from the migrations.\n\n"
_NOISE = re.compile(r"^(--.*|SET .*|SELECT pg_catalog.*|\\.*)\n", re.M)


def full_schema(database):
    dump = database.tool("pg_dump", "--schema-only", "--no-owner", "--schema", "rowcast")
    return _HEADING + re.sub(r"\n{3,}", "\n\n", _NOISE.sub("", dump)).strip() + "\n"


if __name__ == "__main__":
    with closing(Postgres()) as server, closing(server.new_database()) as database:
        database.psql("".join(migration.sql("rowcast") for migration in migrations()))
        (ROOT / "sql" / "schema.sql").write_text(full_schema(database))
