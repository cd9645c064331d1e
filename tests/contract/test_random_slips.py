"""One thing is mistyped, and a command runs as in a script. It loses nothing, or says so first.

The judge reads only the tables and what the command printed.
"""

import json
import os
import random
import re
import shutil
import string
from contextlib import ExitStack

import pytest

from tests.support import shop
from tests.support.sources.clients import GatewayClient, open_source

SEEDS = range(int(os.environ.get("ROWCAST_TEST_SEEDS", 1)))
SLIPS_PER_SEED = 16
COMMANDS = [
    ["run", "--once", "--create-tables"],
    ["mappings", "push", "--create-tables"],
    ["apply", "--once", "--create-tables"],
    ["relay", "--once"],
    ["resync", "--create-tables"],
    ["verify", "--deep", "--repair"],
]
CHANNELS = {"order": "A", "refund": "B", "customer": "C"}


def mistyped(rng, word):
    while True:
        at, letter = rng.randrange(len(word)), rng.choice(string.ascii_lowercase)
        before, after = word[:at], word[at + 1 :]
        swapped = before + after[:1] + word[at] + after[1:]
        slip = rng.choice(
            [before + after, before + letter + after, before + letter + word[at:], swapped]
        )
        if slip and slip != word:
            return slip


class Slips:
    """Each makes one slip, and returns the flags that go with it."""

    def __init__(self, rng, rig, source, other):
        self._rng, self._rig, self._source, self._other = rng, rig, source, other
        self.every = [
            *(self.path, self.path, self.match, self.kind_flag, self.choice_of_documents),
            *(self.database_name, self.deleted_file, self.another_source),
        ]

    def _in_a_file(self, pattern):
        file = self._rng.choice(self._files())
        text = file.read_text()
        found = self._rng.choice(list(re.finditer(pattern, text)))
        slip = mistyped(self._rng, found.group())
        file.write_text(text[: found.start()] + slip + text[found.end() :])
        return []

    def _files(self):
        return sorted((self._rig.folder / "mappings").glob("[a-z]*.json"))

    def path(self):
        return self._in_a_file(r'(?<="\$\.)\w+')

    def match(self):
        return self._in_a_file(r'(?<="field": ")\w+|(?<="value": ")\w+')

    def kind_flag(self):
        kinds = ["order", "refund"]
        at = self._rng.randrange(2)
        kinds[at] = mistyped(self._rng, kinds[at])
        return self._rng.choice(
            [["--only", ",".join(kinds)], ["--skip", mistyped(self._rng, "customer")]]
        )

    def choice_of_documents(self):
        if isinstance(self._source, GatewayClient):
            channels = ["A", "B", "C"]
            channels[self._rng.randrange(3)] += self._rng.choice(string.ascii_lowercase)
            self._rig.configure(changes_feed={"channels": channels})
        else:
            field, value = "shop", "main"
            slips = [{mistyped(self._rng, field): value}, {field: mistyped(self._rng, value)}]
            self._rig.config["changes_feed"]["selector"] = self._rng.choice(slips)
            self._rig.configure()
        return []

    def database_name(self):
        root, _, name = self._source.url.rpartition("/")
        return ["--source", f"{root}/{mistyped(self._rng, name)}"]

    def deleted_file(self):
        self._rng.choice(self._files()).unlink()
        return []

    def another_source(self):
        file = self._rig.file(each | {"status": "old"} for each in shop.documents())
        return ["--source", self._rng.choice([self._other.url, str(file)])]


def tables(rig):
    """The rows of each, by what tells them apart."""
    found = {}
    for name in rig.target.column("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"):
        if not name.startswith("rowcast_"):
            rows = rig.target.column(f"SELECT to_jsonb(t) - '_synced_at' - '_row_id' FROM {name} t")
            found[name] = {
                (row["doc_id"], row.get("position")): row for row in map(json.loads, rows)
            }
    return found


def losses(before, after):
    """What a warning must name: a table, a column, or a value that was to stay out."""
    lost = set()
    for name, rows in before.items():
        if rows.keys() - after[name].keys():
            lost.add(f" {name}:")
        for key in rows.keys() & after[name].keys():
            for column, value in rows[key].items():
                if value is not None and after[name][key][column] != value:
                    lost.add(f" {name}.{column}:")
    everything = json.dumps([list(rows.values()) for rows in after.values()])
    for secret, name in {"s3cret": "$.secret", "@example.com": "customer"}.items():
        if secret in everything:
            lost.add(name)
    return lost


def load(rig, source, configuration):
    rig.target.run("DROP SCHEMA IF EXISTS public, rowcast CASCADE; CREATE SCHEMA public")
    shutil.rmtree(rig.folder / "mappings", ignore_errors=True)
    rig.config = json.loads(configuration)
    rig.configure()
    rig.cli("infer")
    (rig.folder / "mappings/customer.json").unlink()
    with shop.editing(rig, "order.json") as order:
        del order["tables"][0]["columns"]["secret"]
        order["exclude"] = ["$.secret"]
    rig.once("--infer", "--skip", "customer", "--workers", 1)
    shutil.rmtree(rig.folder / "right", ignore_errors=True)
    shutil.copytree(rig.folder / "mappings", rig.folder / "right")


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_is_lost_unannounced(rig, source, request, seed):
    kind = request.node.callspec.params["source"]
    rng = random.Random(f"{seed} {kind}")
    documents = [
        each | {"shop": "main", "channels": CHANNELS[each["type"]]} for each in shop.documents()
    ]
    source.save(*documents)
    if isinstance(source, GatewayClient):
        rig.configure(changes_feed={"channels": ["A", "B", "C"]})
    else:
        rig.configure(changes_feed={"selector": {"shop": "main"}})
    configuration = json.dumps(rig.config)
    with ExitStack() as stack:
        other = stack.enter_context(open_source(kind))
        other.save(*(each | {"status": "test"} for each in documents[::2]))
        slips = Slips(rng, rig, source, other)
        refusals = 0
        load(rig, source, configuration)
        for slip in rng.sample(slips.every * 2, SLIPS_PER_SEED):
            before, state = tables(rig), shop.everything(rig, tables=())
            flags = slip()
            command = rng.choice(COMMANDS)
            if slip == slips.kind_flag:
                command = ["run", "--once", "--infer"]
            result = rig.cli(*command, *flags, status=None)
            said = result.stderr
            story = slip.__name__, command, flags, said, shop.files(rig.folder)
            if result.returncode == 2:
                refusals += 1
                assert (tables(rig), shop.everything(rig, tables=())) == (before, state), story
            elif shop.everything(rig, tables=()) != state:
                # Whatever the command has set going comes to its end.
                said += rig.once(*flags if "--source" in flags else (), status=None).stderr
            warnings = "\n".join(line for line in said.splitlines() if "warning" in line)
            assert all(each in warnings for each in losses(before, tables(rig))), story

            if shop.everything(rig, tables=()) != state:
                load(rig, source, configuration)
            else:
                shutil.rmtree(rig.folder / "mappings")
                shutil.copytree(rig.folder / "right", rig.folder / "mappings")
                rig.config = json.loads(configuration)
                rig.configure()
    assert 0 < refusals < SLIPS_PER_SEED
