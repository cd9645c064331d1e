"""`rowcast infer --ddl` and `--tables`: writes mapping files from table definitions."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from applier.engines import open_engine
from applier.mapping.files.draft import Draft, write_file
from applier.mapping.files.loading import read_mappings
from applier.mapping.infer.file_edits import render
from applier.mapping.infer.from_tables import mappings_for
from applier.mapping.infer.names import choose_names, singular
from applier.schema.tables import Catalog, TableName
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion
from rowcast.config.jobs import Job
from rowcast.mapping_tools.infer import own_tables, sample, start_from_stored
from rowcast.outboxes import embedded_server


def from_tables(job: Job, path: Path, catalog: Catalog, limit: int) -> Iterator[str]:
    """Write a mapping file for the tables that have none yet. Yield lines for the user."""
    draft = Draft.read(path, job.applier.limits)
    start_from_stored(job, draft)
    yield from draft.save()
    mapped = set(own_tables(job))
    if path.exists():
        for existing in read_mappings(path, job.applier.limits, []):
            mapped.update(str(table.name) for table in existing.tables)
    catalog = {name: info for name, info in catalog.items() if name.schema != job.outbox.schema}
    documents = sample(job, limit) if job.relay else []
    found = mappings_for(catalog, documents)
    found = {name: mapping for name, mapping in found.items() if name not in mapped}
    stems = choose_names(
        {name: [singular(name)] for name in found}, (file.stem for file in path.glob("*.json"))
    )
    for name, mapping in found.items():
        write_file(path / f"{stems[name]}.json", render(mapping) + "\n")
        tables = [table["name"] for table in mapping["tables"]]
        mapped.update(tables)
        yield f"{path / stems[name]}.json: new, for {', '.join(tables)}."
    left = [str(name) for name in catalog if str(name) not in mapped]
    if left:
        yield f"Left out, for want of a key or of a parent that is mapped here: {', '.join(left)}."
    if not found:
        yield "There is no table to write a mapping for."
    elif not job.relay:
        yield "The paths and match rules are guesses. `rowcast validate --sample FILE` tries them."


def target_tables(job: Job, wanted: Sequence[str]) -> Catalog:
    """Describe the `wanted` tables of the target, or all its tables if none is named."""
    with (
        embedded_server(job.embedded_target, create=False),
        closing(open_engine(job.applier.target)) as engine,
    ):
        engine.connect("rowcast infer", 60)
        with engine.transaction():
            names = engine.table_names()
            if wanted:
                tables = [TableName.parse(name) for name in wanted]
            else:
                tables = [TableName(None, name) for name in sorted(names)]
            described = {table: engine.describe(table) for table in tables}
    catalog = {}
    for table, info in described.items():
        if info is None:
            raise UsageError(f'The target has no table "{table}".{suggestion(table.name, names)}')
        catalog[table] = info
    return catalog
