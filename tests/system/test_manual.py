"""The manual's examples work, and it leaves no key out."""

import os
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest

from rowcast.config.sections import Sections
from tests.support.docs import code_blocks
from tests.support.rig import ROOT, environment, rowcast

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
def test_getting_started_works_as_written(tmp_path):
    shutil.copytree(ROOT / "rowcast" / "demo", tmp_path / "rowcast" / "demo")
    _install, *steps = code_blocks("docs/getting-started.md", "sh")
    done = subprocess.run(
        ["bash", "-ec", "".join(steps)],
        cwd=tmp_path,
        env=environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    story = "Oak stool.*unmapped.*SPRING.*19.99.*a few.*orders.coupon"
    story += ".*1 stale, 2 extra.*exit status 1.*no differences"
    assert re.search(story, done.stdout, re.DOTALL), done.stdout


@pytest.mark.parametrize("example", code_blocks("docs/configuration.md", "json"))
def test_the_example_configurations_load_without_a_warning(tmp_path, example):
    shutil.copytree(ROOT / "mappings", tmp_path / "mappings")
    (tmp_path / "rowcast.json").write_text(example)
    done = rowcast("ddl", cwd=tmp_path, env={"COUCH_PASSWORD": "x"})
    assert ("CREATE TABLE" in done.stdout, done.stderr) == (True, "")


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
