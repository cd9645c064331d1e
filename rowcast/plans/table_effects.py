"""Puts into words what a change of mappings does to each table and column."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import REST, TableSpec
from applier.schema.tables import TableName
from outbox.plans import Effect, Sign, Weight, weight_of_losing
from rowcast.plans.paths import EditedPaths, PathTrial, Place
from rowcast.plans.rows import ColumnCounts, RowTrial, TableCounts
from rowcast.plans.tally import Scale, Tally


class TableEffects:
    def __init__(
        self,
        old: MappingSet | None,
        new: MappingSet,
        rows: RowTrial,
        paths: PathTrial,
        scale: Scale,
        of_steps: Sequence[Effect],
    ) -> None:
        """`of_steps` are the effects of the DDL, to which it adds the counts."""
        self._old_specs = old.tables if old else {}
        self._new = new
        self._rows = rows
        self._paths = paths
        self._scale = scale
        self._of_steps = list(of_steps)

    def effects(self) -> list[Effect]:
        counted: list[Effect] = []
        for name in self._new.tables | self._old_specs:
            counted += self._of_rows(name, self._rows.tables[name])
            if name in self._new.tables:
                counted += self._of_columns(self._new.tables[name], self._rows.tables[name])
        for mapping in self._new.own:
            for key in mapping.shape or ():
                counted += self._of_unfound_path(Place(mapping.name, key), None)
        return [*self._of_steps, *counted, *self._of_failures()]

    def _effect(
        self,
        code: str,
        weight: Weight,
        sign: Sign,
        place: Place,
        text: str,
        tally: Tally,
        total: Tally | None = None,
    ) -> Effect:
        return Effect(
            code=code,
            weight=weight,
            sign=sign,
            subject=place.table,
            column=place.column,
            text=text,
            count=self._scale.count(tally),
            total=None if total is None else self._scale.count(total),
            example=None if weight == "change" else tally.example,
        )

    def _take_step(self, code: str, place: Place) -> Effect | None:
        for effect in self._of_steps:
            if (effect.code, effect.subject, effect.column) == (code, *place):
                self._of_steps.remove(effect)
                return effect
        return None

    def _weight(self, lost: Tally, total: Tally) -> Weight:
        return weight_of_losing(self._scale.count(lost), self._scale.count(total))

    # Rows

    def _of_rows(self, name: TableName, counts: TableCounts) -> Iterator[Effect]:
        place = Place(str(name), None)
        rows = self._scale.rows
        if self._take_step("create_table", place):
            text = f"a new table, with {rows(counts.arriving)}"
            yield self._effect("create_table", "change", "+", place, text, counts.arriving)
        elif counts.arriving and name != self._new.json_table:
            text = f"{rows(counts.arriving)} would be added"
            yield self._effect("rows_arrive", "change", "+", place, text, counts.arriving)
        if counts.arriving and name == self._new.json_table and self._old_specs:
            yield self._of_whole_documents(place, counts.arriving)
        if counts.leaving:
            yield self._of_leaving(name, counts)
        yield from self._of_unfound_path(place, None)
        if counts.stale:
            text = f"{rows(counts.stale)} would stay, and no longer be kept up to date"
            yield self._effect("rows_go_stale", "warning", "-", place, text, counts.stale)
        if counts.rekeyed:
            text = f"{rows(counts.rekeyed)} would get another key"
            yield self._effect("rows_rekeyed", "change", "~", place, text, counts.rekeyed)
        if counts.under_old_key:
            cause = "replace_strategy" if self._new.tables[name].merge else "on_delete"
            text = f"the key changes, and its {cause} keeps {rows(counts.under_old_key)} under the old key"
            yield self._effect(
                "rows_under_old_key", "warning", "!", place, text, counts.under_old_key
            )
        if counts.displaced:
            text = f"{rows(counts.displaced)} would be lost, as other documents have the same key"
            weight = self._weight(counts.displaced, counts.before)
            yield self._effect(
                "rows_displaced", weight, "!", place, text, counts.displaced, counts.before
            )

    def _of_whole_documents(self, place: Place, arriving: Tally) -> Effect:
        text = f"{self._scale.counted(arriving, 'document')} would be copied into {place.table}"
        if self._new.unmatched != "jsonb" or any(each.shape for each in self._new.own):
            return self._effect("rows_arrive", "change", "+", place, text, arriving)
        text += ' whole. To leave them out, set output.schema_mappings.default_mode to "skip".'
        return self._effect("rows_arrive", "warning", "+", place, text, arriving)

    def _of_leaving(self, name: TableName, counts: TableCounts) -> Effect:
        scale, json_table = self._scale, self._new.json_table
        weight = self._weight(counts.leaving, counts.before)
        text = f"{scale.number(counts.leaving)} of {scale.rows(counts.before)} would"
        tables = [each for each in counts.destinations if each]
        if name == json_table and None not in counts.destinations:
            # They have got a mapping, which is what one is written for.
            text += f" move into {', '.join(map(str, tables))}"
            weight = "change"
        elif tables == [json_table]:
            text += f" be deleted, and their documents go whole into {json_table}"
        elif tables:
            text += f" be deleted, and their documents go into {', '.join(map(str, tables))}"
        else:
            text += " be deleted"
        place = Place(str(name), None)
        return self._effect("rows_leave", weight, "-", place, text, counts.leaving, counts.before)

    # Columns

    def _of_columns(self, spec: TableSpec, counts: TableCounts) -> Iterator[Effect]:
        before = self._old_specs.get(spec.name)
        if spec.keep_existing and before and self._has_other_values(spec, counts):
            rows = self._scale.counted(counts.staying, "row")
            text = f'it has "on_conflict": "ignore", so its {rows} would not change'
            place = Place(str(spec.name), None)
            yield self._effect("rows_stay_old", "warning", "!", place, text, counts.staying)
            return
        for name, column in spec.columns.items():
            if not column.volatile and name != REST:
                yield from self._of_column(Place(str(spec.name), name), counts, before)
        for name in before.columns if before else ():
            if name not in spec.written:
                yield self._of_removed_column(spec, name, counts.columns[name])

    def _has_other_values(self, spec: TableSpec, counts: TableCounts) -> bool:
        steady = [counts.columns[name] for name, each in spec.columns.items() if not each.volatile]
        return any(each.changed or each.filled or each.emptied for each in steady)

    def _of_column(
        self, place: Place, table: TableCounts, before: TableSpec | None
    ) -> Iterator[Effect]:
        counts = table.columns[str(place.column)]
        rows = self._scale.rows
        added = self._take_step("add_column", place)
        retyped = self._take_step("change_type", place)
        if added or (before and place.column not in before.written):
            text = f"filled in {self._scale.number(counts.after)} of {rows(table.staying)}"
            effect = self._effect(
                "add_column", "change", "+", place, text, counts.after, table.staying
            )
            yield replace(effect, detail=added.detail if added else "")
        elif retyped:
            yield replace(self._of_conversion(place, table, counts), detail=retyped.detail)
        else:
            if counts.changed:
                text = f"another value in {rows(counts.changed)}"
                yield self._effect("values_change", "change", "~", place, text, counts.changed)
            if counts.filled:
                text = f"filled in {self._scale.number(counts.filled)} more rows"
                yield self._effect("values_arrive", "change", "+", place, text, counts.filled)
        unfound = list(self._of_unfound_path(place, counts))
        yield from unfound
        if counts.emptied and not any(effect.code == "values_emptied" for effect in unfound):
            text = f"emptied in {rows(counts.emptied)}"
            weight = self._weight(counts.emptied, counts.before)
            if retyped:
                text = (
                    f"the value in {rows(counts.emptied)} does not fit the new type, so the database "
                    "would refuse the change. Correct the documents, or use a transform in a new column."
                )
                weight = "mistake"
            yield self._effect(
                "values_emptied", weight, "!", place, text, counts.emptied, counts.before
            )

    def _of_conversion(self, place: Place, table: TableCounts, counts: ColumnCounts) -> Effect:
        text = self._scale.rows(table.staying)
        if counts.rounded:
            text += f"; {self._scale.number(counts.rounded)} would be rounded"
        if counts.cut:
            text += f"; {self._scale.number(counts.cut)} would lose leading zeros or a time of day"
        altered = counts.rounded or counts.cut
        weight: Weight = "warning" if altered else "change"
        return self._effect("change_type", weight, "~", place, text, altered, table.staying)

    def _of_unfound_path(self, place: Place, counts: ColumnCounts | None) -> Iterator[Effect]:
        edit: EditedPaths | None = self._paths.edits.get(place)
        if edit is None or not edit.unfound:
            return
        weight: Weight = "mistake" if edit.found_before else "warning"
        if counts and counts.emptied:
            text = f"emptied in {self._scale.counted(counts.emptied, 'row')}: {edit.why_empty()}"
            yield self._effect(
                "values_emptied", weight, "!", place, text, counts.emptied, counts.before
            )
        else:
            rows = edit.found_before or edit.rows
            yield self._effect("path_selects_nothing", weight, "!", place, edit.why_empty(), rows)

    def _of_removed_column(self, spec: TableSpec, name: str, counts: ColumnCounts) -> Effect:
        place = Place(str(spec.name), name)
        values = self._scale.counted(counts.before, "value")
        if spec.upserted:
            text = f"no longer filled; its {values} would stay, and go stale"
            return self._effect("remove_column", "change", "-", place, text, counts.before)
        # A child's rows are deleted and inserted.
        text = f"no longer filled, and emptied of its {values}"
        weight: Weight = "loss" if counts.before else "change"
        return self._effect(
            "values_emptied", weight, "-", place, text, counts.before, counts.before
        )

    # Documents

    def _of_failures(self) -> Iterator[Effect]:
        for file, failures in self._rows.failures.items():
            if not failures.failing:
                continue
            all_fail = failures.failing.by_group == failures.documents.by_group
            cannot_work = all_fail and bool(self._old_specs) and file != "mappings"
            documents = self._scale.counted(failures.failing, "document")
            text = f"{documents} would fail, and keep any rows as they are: {failures.first_error}"
            weight: Weight = "mistake" if cannot_work else "warning"
            place = Place(file, None)
            yield self._effect(
                "documents_fail", weight, "!", place, text, failures.failing, failures.documents
            )
