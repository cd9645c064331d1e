"""Says what an edit may do where no document could show it."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from applier.mapping.files.mapping_set import JSON_MAPPING
from applier.mapping.files.read_match import conditions
from applier.mapping.leftovers.exclusion import text_of
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import MappingSpec
from applier.mapping.values.paths import compile_path
from applier.schema.alterations import backwards, column_after, table_after
from applier.schema.tables import TableName
from applier.schema_changes.pushing import ChosenMappings
from applier.schema_changes.steps import ChangeType, Step
from applier.target import Target
from applier.versions.compare import columns_as_written, disjoint, keeps_its_documents
from outbox.plans import Effect, Weight, counted
from outbox.unmapped import UnmappedPath
from rowcast.plans.paths import EditedPaths, PathTrial, Place
from rowcast.plans.slips import nearest
from rowcast.plans.tally import Scale


class Untried:
    """The source may be out of reach, and a sample may miss the few documents that have a value."""

    def __init__(
        self,
        target: Target,
        chosen: ChosenMappings,
        scale: Scale,
        sizes: Mapping[str | None, int],
        *,
        is_rewritten: bool,
    ) -> None:
        """`is_rewritten` says whether a backfill will bring the older rows up to the edit."""
        last = chosen.versions.last_stored
        assert last
        self._target = target
        self._old = last.mappings
        self._new = chosen.versions.current.mappings
        self._to_names_now = backwards(chosen.versions.new_renames)
        self._scale = scale
        self._sizes = sizes
        self._is_rewritten = is_rewritten
        self._weight: Weight = "loss" if is_rewritten else "warning"

    def effects(
        self, paths: PathTrial, unmapped: Collection[UnmappedPath], why: str
    ) -> Iterator[Effect]:
        """`why` ends the sentence that says that nothing was tried."""
        for mapping in self._old.mappings:
            if self._sizes.get(mapping.name) and not self._was_tried(mapping):
                yield from self._of_documents(mapping, why)
                yield from self._of_rows_that_stay(mapping)
        for place, edit in paths.edits.items():
            is_unproven = edit.removed and not edit.found_before and not all(edit.added.values())
            if is_unproven and not self._scale.sample.is_everything:
                yield from self._of_path(place, edit, unmapped, why)

    def _was_tried(self, mapping: MappingSpec) -> bool:
        if self._scale.sizes is None:
            return bool(self._scale.tried)
        return bool(self._scale.tried[mapping.name])

    def _of_documents(self, mapping: MappingSpec, why: str) -> Iterator[Effect]:
        if keeps_its_documents(mapping, self._old, self._new):
            return
        size = self._sizes[mapping.name]
        text = f"up to {counted(size, 'document')} may leave"
        if not self._is_rewritten:
            text += " when they next change"
        if mapping.name != JSON_MAPPING and self._new.unmatched == "jsonb":
            text += f", and go whole into {self._new.json_table}"
            if mapping.exclude:
                excluded = ", ".join(dict.fromkeys(map(text_of, mapping.exclude)))
                text += f" with the excluded {excluded}"
        # Documents that leave the JSON table have found a mapping, which is why one writes one.
        has_found_a_mapping = mapping.name == JSON_MAPPING and self._new.has_json_table
        if not self._scale.tried:
            yield from self._slip_in_rule(mapping, size)
        for root in mapping.roots:
            yield Effect(
                code="rows_may_leave",
                weight="change" if has_found_a_mapping else self._weight,
                sign="-",
                subject=str(root.name),
                text=f"{text}. None was tried, {why}.",
                total=size,
            )

    def _slip_in_rule(self, before: MappingSpec, documents: int) -> Iterator[Effect]:
        """The job's documents had the former word, so they cannot have one that nearly is it."""
        mapping = next((each for each in self._new.own if each.stands_for(before)), None)
        if mapping is None:
            return
        for old, new in zip(conditions(before.rule), conditions(mapping.rule), strict=False):
            changed = [
                key for key in ("field", "value", "id_prefix") if old.get(key) != new.get(key)
            ]
            if len(changed) != 1:
                continue
            (key,) = changed
            former, given = old.get(key), new.get(key)
            if not (
                isinstance(former, str) and isinstance(given, str) and nearest(given, [former])
            ):
                continue
            if key == "field" or disjoint(before, mapping):
                text = (
                    f'its {counted(documents, "document")} were matched by "{former}", which is now '
                    f'"{given}". Did you mean "{former}"?'
                )
                yield Effect(
                    code="matches_nothing",
                    weight="mistake",
                    sign="!",
                    subject=mapping.file_name,
                    text=text,
                    count=documents,
                )

    def of_conversions(self, steps: Sequence[Step]) -> Iterator[Effect]:
        """With no backfill, what a conversion takes from the stored values is gone for good."""
        if self._is_rewritten:
            return
        for step in steps:
            if isinstance(step, ChangeType) and not step.keeps_every_value:
                values = self._count_values(Place(str(step.table), step.column))
                if values:
                    text = (
                        f"its {counted(values, 'stored value')} would be converted, and no backfill "
                        "can bring back what that rounds or cuts off"
                    )
                    yield Effect(
                        code="converted_for_good",
                        weight="loss",
                        sign="!",
                        subject=str(step.table),
                        column=step.column,
                        text=text,
                        count=values,
                    )

    def _of_rows_that_stay(self, mapping: MappingSpec) -> Iterator[Effect]:
        """A table that keeps old rows on purpose also keeps what the old mapping wrote."""
        before, after = columns_as_written(self._old), columns_as_written(self._new)
        for old in mapping.tables:
            name = str(old.name)
            if name not in before or name not in after:
                continue
            new = self._new.tables[old.name]
            old_key = [(column, before[name].get(column)) for column in old.primary_key]
            new_key = [(column, after[name].get(column)) for column in new.primary_key]
            keeps_rows = new.merge or (new.upserted and old.on_delete != "delete")
            if old_key != new_key and keeps_rows:
                cause = "replace_strategy" if new.merge else "on_delete"
                text = f"the key changes, and its {cause} keeps the rows under the old key"
                yield self._of_whole_table("rows_under_old_key", name, text)
            if new.keep_existing and before[name] != after[name]:
                text = 'it has "on_conflict": "ignore", so the rows that it has do not change'
                yield self._of_whole_table("rows_stay_old", name, text)

    def _of_whole_table(self, code: str, table: str, text: str) -> Effect:
        rows = self._count_values(Place(table, None))
        text += f" (up to {rows:,})"
        return Effect(code=code, weight="warning", sign="!", subject=table, text=text, total=rows)

    def _of_path(
        self, place: Place, edit: EditedPaths, unmapped: Collection[UnmappedPath], why: str
    ) -> Iterator[Effect]:
        if TableName.parse(place.table) not in self._old.tables:
            return
        values = self._count_values(place)
        if not values:
            return
        path = next(text for text, found in edit.added.items() if not found)
        what = counted(values, "value" if place.column else "row")
        meant = nearest(path, edit.removed)
        if meant and not self._may_have_met(path, unmapped):
            text = f"its {what} would be lost: the job has met no {path}. Did you mean {meant}?"
            yield Effect(
                code="path_selects_nothing",
                weight="mistake",
                sign="!",
                subject=place.table,
                column=place.column,
                text=text,
                total=values,
            )
            return
        evidence = (
            "No document of the sample has it" if self._scale.tried else f"None was tried, {why}"
        )
        yield Effect(
            code="values_may_be_emptied",
            weight=self._weight,
            sign="!",
            subject=place.table,
            column=place.column,
            text=f"up to {what} may be lost, unless the documents have {path}. {evidence}.",
            total=values,
        )

    def _may_have_met(self, path: str, unmapped: Collection[UnmappedPath]) -> bool:
        """A job counts every field that it neither reads nor excludes, alone or in a group."""
        keys = compile_path(path).leading_keys
        if not keys or any(keys[-1] in each.path or each.path.endswith("*") for each in unmapped):
            return True
        for mapping in self._old.own:
            nodes = list(Layout(mapping).root.with_descendants())
            known = [*mapping.exclude, *(node.steps for node in nodes)]
            # A column that takes an object whole hides what is in it.
            whole = [
                node.steps[-1] for node in nodes if node.steps and (node.taken or node.searched)
            ]
            if any(keys[-1] in steps for steps in known) or not set(whole).isdisjoint(keys[:-1]):
                return True
        return False

    def _count_values(self, place: Place) -> int:
        engine = self._target.engine
        table = TableName.parse(table_after(self._to_names_now, place.table))
        column = place.column and column_after(self._to_names_now, place.table, place.column)
        with engine.transaction():
            info = engine.describe(table)
            if info is None:
                return 0
            spelled = info.with_column_spelling([column or ""], engine.dialect.same_name)
            if column and column not in spelled.columns:
                return 0
            return engine.count(table, not_null=column)
