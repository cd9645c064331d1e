"""Suggests `was`."""

from collections.abc import Iterator

from applier.mapping.files.mapping_set import MappingSet
from applier.schema.tables import TableName
from applier.versions.compare import columns_as_written
from outbox.common.json_files import suggestion
from outbox.plans import Effect, Weight
from rowcast.plans.paths import Place


def rename_hints(old: MappingSet, new: MappingSet) -> Iterator[Effect]:
    """Where one name goes and another comes with the same content, a rename was probably meant."""
    before, after = columns_as_written(old), columns_as_written(new)
    gone = {name: columns for name, columns in before.items() if name not in after}
    for table, columns in after.items():
        if table in before:
            removed = {name: each for name, each in before[table].items() if name not in columns}
            for name, column in columns.items():
                was = new.tables[TableName.parse(table)].columns_were.get(name)
                if name not in before[table]:
                    same = [former for former, each in removed.items() if each == column]
                    yield from _hint(Place(table, name), same, was, list(removed))
                elif was in removed:
                    text = f"{was} is not renamed, as the job already has a column of this name"
                    yield _on(Place(table, name), "warning", text)
        else:
            same = [former for former, each in gone.items() if each == columns]
            yield from _hint(
                Place(table, None), same, new.tables[TableName.parse(table)].was, list(gone)
            )


def _hint(place: Place, same: list[str], was: str | None, gone: list[str]) -> Iterator[Effect]:
    """A `was` that is still there has renamed nothing."""
    weight: Weight = "warning"
    meant = suggestion(was, gone) if was else ""
    if meant:
        weight = "mistake"
        text = f'"was" names {was}, which the job does not have.{meant}'
    elif same:
        text = f'it has the content of {same[0]}. To rename that in place, add "was": "{same[0]}".'
    else:
        return
    yield _on(place, weight, text)


def _on(place: Place, weight: Weight, text: str) -> Effect:
    return Effect(
        code="rename_meant",
        weight=weight,
        sign="!",
        subject=place.table,
        column=place.column,
        text=text,
    )
