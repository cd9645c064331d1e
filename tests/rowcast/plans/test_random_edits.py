"""Random edits are made and reverted. Each plan's counts are judged by the tables alone."""

import itertools
import json
import os
import random
from collections import Counter
from decimal import Decimal

import pytest

from tests.support import shop
from tests.support.documents import child, mapping, parent, typed

SEEDS = range(int(os.environ.get("ROWCAST_TEST_SEEDS", 1)))
ROUNDS, EDITS_PER_ROUND = 3, 3
FIELDS = ["colour", "size", "note"]
POSITION = {"position": True}


def random_documents(rng):
    def some_fields():
        return {name: rng.choice("abc") for name in FIELDS if rng.random() < 0.7}

    return [
        {
            "_id": f"d{number}",
            "type": "order" if number < 10 else rng.choice(["order", "refund", "customer"]),
            "region": rng.choice(["north", "south"]),
            "total": rng.randrange(10_000) / 1000,
            "lines": [some_fields() for _ in range(rng.randrange(3))],
            "parts": [some_fields() for _ in range(rng.randrange(3))],
            **some_fields(),
        }
        for number in range(40)
    ]


def first_mappings():
    def columns():
        return {"a": typed("$.colour", "text"), "b": typed("$.size", "text")}

    total = {"total": typed("$.total", "numeric(10,3)")}
    lines = child("order_lines", "orders", "$.lines", {"place": POSITION, **columns()})
    return {
        "order.json": mapping(parent("orders", columns=columns() | total), lines, kind="order"),
        "refund.json": mapping(parent("refunds", columns=columns()), kind="refund"),
    }


class Edits:
    """Each changes the mappings in a valid way. It returns what it renamed, by the old name."""

    def __init__(self, rng, numbers):
        self._rng, self._numbers = rng, numbers
        self.files = first_mappings()
        self.every = [
            *(self.add_column, self.remove_column, self.other_path, self.other_array),
            *(self.rename_column, self.rename_table, self.smaller_scale, self.narrower_match),
            *(self.add_child, self.remove_mapping, self.add_mapping),
        ]

    def _name(self):
        return f"n{next(self._numbers)}"

    def tables(self):
        return [table for content in self.files.values() for table in content["tables"]]

    def _text_column(self):
        columns = [
            (table, name)
            for table in self.tables()
            for name, column in table["columns"].items()
            if isinstance(column, dict) and column.get("type") == "text"
        ]
        return self._rng.choice(columns)

    def add_column(self):
        path = f"$.{self._rng.choice(FIELDS)}"
        self._rng.choice(self.tables())["columns"][self._name()] = typed(path, "text")

    def remove_column(self):
        table, name = self._text_column()
        del table["columns"][name]

    def other_path(self):
        table, name = self._text_column()
        table["columns"][name]["path"] = "$.note"

    def other_array(self):
        self.files["order.json"]["tables"][1]["source_array"] = "$.parts"

    def rename_column(self):
        (table, name), new = self._text_column(), self._name()
        table["columns"][new] = table["columns"].pop(name) | {"was": name}
        return {(table["name"], name): new}

    def rename_table(self):
        table, new = self._rng.choice(self.tables()), self._name()
        old = table["name"]
        table |= {"name": new, "was": old}
        for other in self.tables():
            if other.get("parent") == old:
                other["parent"] = new
        return {old: new}

    def smaller_scale(self):
        self.files["order.json"]["tables"][0]["columns"]["total"]["type"] = "numeric(10,1)"

    def narrower_match(self):
        source = self.files["order.json"]["source"]
        source["match"] = {"all": [source["match"], {"field": "region", "value": "north"}]}

    def add_child(self):
        tables = self.files["order.json"]["tables"]
        tables.append(child(self._name(), tables[0]["name"], "$.parts", {"place": POSITION}))

    def remove_mapping(self):
        del self.files["refund.json"]

    def add_mapping(self):
        self.files["customer.json"] = mapping(parent(self._name()), kind="customer")


def write_all(rig, files):
    for file in (rig.folder / "mappings").glob("*.json"):
        file.unlink()
    for name, content in files.items():
        shop.write(rig, name, content)


def layout(edits):
    """The mapped columns of each table."""
    found = {"documents": ["doc_id"]}
    for table in edits.tables():
        found[table["name"]] = list(dict.fromkeys(["doc_id", *table["columns"]]))
    return found


def read(rig, columns_by_table):
    tables = {}
    for table, columns in columns_by_table.items():
        rows = rig.target.rows(f"SELECT {', '.join(columns)} FROM {table}")
        named = [dict(zip(columns, row, strict=True)) for row in rows]
        tables[table] = {(row["doc_id"], row.get("place")): row for row in named}
    return tables


def renamed(columns_by_table, renames):
    return {
        renames.get(table, table): [renames.get((table, name), name) for name in columns]
        for table, columns in columns_by_table.items()
    }


def what_happened(before, after, renames):
    counts = Counter()
    for old_name, old_rows in before.items():
        table = renames.get(old_name, old_name)
        counts["leave", table] = len(old_rows.keys() - after[table].keys())
        counts["arrive", table] = len(after[table].keys() - old_rows.keys())
        for key in old_rows.keys() & after[table].keys():
            old = {
                renames.get((old_name, name), name): each for name, each in old_rows[key].items()
            }
            for name, value in after[table][key].items():
                if value != old.get(name):
                    how = "fill" if old.get(name) is None else "change"
                    counts["empty" if value is None else how, f"{table}.{name}"] += 1
    for table in after.keys() - {renames.get(name, name) for name in before}:
        counts["arrive", table] = len(after[table])
    return +counts


def what_was_planned(rig):
    hows = {
        "rows_leave": "leave", "rows_arrive": "arrive", "create_table": "arrive",
        "add_column": "fill", "values_arrive": "fill", "values_emptied": "empty",
        "values_change": "change", "change_type": "change",
    }  # fmt: skip
    effects = shop.effects(rig)
    assert "mistake" not in {weight for weight, _ in effects.values()}, effects
    counts = {
        (hows[code], place): count for (code, place), (_, count) in effects.items() if code in hows
    }
    return +Counter(counts)


@pytest.mark.parametrize("seed", SEEDS)
def test_plans_come_true_and_reverting_restores_the_tables(on_a_server, couch, seed):
    rig, numbers = on_a_server, itertools.count()
    rng = random.Random(f"{seed} {rig.target.engine}")
    couch.save(*random_documents(rng))
    rig.follow(couch)
    rig.configure(processing={"workers": 1})
    write_all(rig, first_mappings())
    rig.once()
    first_layout = layout(Edits(rng, numbers))
    at_first, first_files = read(rig, first_layout), shop.files(rig.folder)
    assert isinstance(at_first["orders"]["d0", None]["total"], Decimal)

    order = rng.sample(range(11), ROUNDS * EDITS_PER_ROUND)
    for start in range(0, len(order), EDITS_PER_ROUND):
        edits = Edits(rng, numbers)
        for edit in (edits.every[index] for index in order[start : start + EDITS_PER_ROUND]):
            old_layout = layout(edits)
            before = read(rig, old_layout)
            renames = edit() or {}
            write_all(rig, edits.files)
            planned = what_was_planned(rig)
            rig.once()
            # With whatever the edit has left unmapped.
            new_layout = layout(edits)
            for table, columns in renamed(old_layout, renames).items():
                new_layout[table] = list(dict.fromkeys([*columns, *new_layout.get(table, ())]))
            happened = what_happened(before, read(rig, new_layout), renames)
            assert planned == happened, (edit.__name__, json.dumps(edits.files))
        rig.cli("mappings", "revert", 1)
        rig.once()
        assert (read(rig, first_layout), shop.files(rig.folder)) == (at_first, first_files)
        assert rig.failures() == {}
    rig.cli("verify", "--deep")
