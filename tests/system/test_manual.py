"""The manual's examples work, and it leaves no key out."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from typer.main import get_command

from rowcast.cli import app
from rowcast.commands.guide import EXAMPLES, command_named
from rowcast.config.sections import Sections
from tests.support.docs import mistakes
from tests.support.generated import files_from_the_code
from tests.support.rig import ROOT, environment, rowcast

pytestmark = pytest.mark.processes

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


# These pages' examples are run where their subject is tested, or by `make` itself.
RUN_ELSEWHERE = {
    "README.md": {"sh"},
    "applications.md": {"sql"},
    "copy.md": {"json", "python"},
    "operations.md": {"sql"},
    "publishing.md": {"sql"},
}
RUN_HERE = {
    "sh": ("getting-started.md", "recipes.md"),
    "sql": ("checks.md", "growth.md", "many-databases.md"),
    "json": [page.name for page in PAGES if page.name != "copy.md"],
}


def blocks(language, *names):
    pages = (page.read_text() for page in PAGES if page.name in (names or RUN_HERE[language]))
    return [b for text in pages for b in re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_example_is_run_or_says_what_it_needs(page):
    for language, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text()):
        is_run = page.name in RUN_HERE.get(language, ()) or language in RUN_ELSEWHERE.get(
            page.name, ()
        )
        assert is_run or language == "text" or re.match(r"\{?# Needs ", text), text


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_getting_started_and_the_recipes_work_as_written(tmp_path):
    shutil.copytree(ROOT / "rowcast" / "demo", tmp_path / "rowcast" / "demo")
    # The recipes begin in a new terminal.
    steps = [
        *blocks("sh", "getting-started.md"),
        "unset ROWCAST_SOURCE\n",
        *blocks("sh", "recipes.md"),
    ]
    done = subprocess.run(
        ["bash", "-ec", "".join(steps)],
        cwd=tmp_path,
        env=environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    story = [
        "Oak stool.*unmapped.*SPRING.*19.99.*a few.*orders.coupon",
        "1 stale, 2 extra.*exit status 1.*no differences.*HARBOUR CAFÉ",
        'exit status 3.*"cheap".*has failed.*495.*The tables match the source',
        r"(?P<private>doc_id.*\(2 rows\)).*SOURCE_PASSWORD",
        "with all their rows.*6 written.*Removed the job.*DROP TABLE",
    ]
    assert (found := re.search(".*".join(story), done.stdout, re.DOTALL)), done.stdout
    assert "@" not in found["private"] and "secret" not in done.stdout


@pytest.mark.parametrize("example", blocks("json"))
def test_the_example_files_load_without_a_warning(tmp_path, example, monkeypatch):
    shutil.copytree(ROOT / "mappings", tmp_path / "mappings")
    is_mapping = '"tables"' in example
    (tmp_path / ("given.json" if is_mapping else "rowcast.json")).write_text(example)
    monkeypatch.setenv("COUCH_PASSWORD", "x")
    done = rowcast("ddl", "--mappings", "given.json" if is_mapping else "mappings", cwd=tmp_path)
    assert ("CREATE TABLE" in done.stdout, done.stderr) == (True, "")
    assert mistakes("mapping" if is_mapping else "config", example) == []


def test_the_example_queries_run(rig):
    rig.migrate()
    assert [rig.outbox.run(query) for query in blocks("sql")] == [[], [], []]


def test_the_generated_files_are_current():
    for path, text in files_from_the_code().items():
        assert (ROOT / path).read_text() == text, f"{path}: run make generated"


def test_every_command_is_in_a_group_and_has_an_example_that_parses():
    root, listed = get_command(app), rowcast("--help", cwd=ROOT).stdout
    names = {
        f"{name} {inner}".strip()
        for name, command in root.commands.items()
        for inner in getattr(command, "commands", [""])
    }
    assert names == EXAMPLES.keys()
    for name, example in EXAMPLES.items():
        arguments = shlex.split(example.removeprefix(f"rowcast {name}"))
        context = command_named(root, name).make_context(name, arguments)
        assert example in context.get_help() and f"\n  {name} " in listed


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/*.md")), ids=lambda page: page.name)
def test_a_page_points_to_the_terms_before_it_uses_them(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    first = re.search(
        r"(?i)\b(relay|outbox|applier|ledger)s?\b(?!\]\(concepts)|concepts\.md", prose
    )
    assert page.name == "concepts.md" or not first or first[0] == "concepts.md", first


def keys(struct):
    for name, kind in typing.get_type_hints(struct).items():
        yield name
        for inner in typing.get_args(kind) or [kind]:
            if hasattr(inner, "__struct_fields__"):
                yield from keys(inner)


def test_every_configuration_key_is_described():
    quoted = " ".join(
        span for page in PAGES for span in re.findall(r"`([^`\n]+)`", page.read_text())
    )
    assert set(keys(Sections)) - set(re.findall(r"\w+", quoted)) == set()


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / name if name else page
        assert linked.exists() and (not anchor or anchor in anchors(linked)), (name, anchor)
