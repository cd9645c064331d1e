"""`rowcast init`, and the JSON Schemas."""

import json

import pytest

from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options
from tests.support.docs import mistakes
from tests.support.documents import order
from tests.support.rig import DATA, ROOT, rowcast


def test_no_password_is_written_and_each_comes_back_from_its_variable(tmp_path, monkeypatch):
    done = rowcast(
        *("init", "--source", "http://al:hush%2F1@127.0.0.1:1/userdb-*", "--job", "users"),
        *("--target", "mysql://bo:hush@2@127.0.0.1:1/x", "--mappings", "maps"),
        *("--outbox", "postgresql://cy:hush3@127.0.0.1:1/y?sslpassword=hush4"),
        cwd=tmp_path,
    )
    text = (tmp_path / "rowcast.json").read_text()
    assert "hush" not in text + done.stdout and "// " in text and mistakes("config", text) == []
    names = ["SOURCE_PASSWORD", "TARGET_PASSWORD", "OUTBOX_PASSWORD", "OUTBOX_SSLPASSWORD"]
    assert ", ".join(names) in done.stdout
    for name, value in zip(names, ["a/@%", "b/@%", "c", "d"], strict=True):
        monkeypatch.setenv(name, value)
    (job,) = load_jobs(Options())
    login, outbox = job.relay.source.credentials, job.outbox.address.parameters
    assert (job.name, job.applier.mappings.name, login.username) == ("users", "maps", "al")
    assert (login.password, job.applier.target.password) == ("a/@%", "b/@%")
    assert (outbox["password"], outbox["sslpassword"]) == ("c", "d")
    assert "exists" in rowcast("init", "--source", "http://h/x", cwd=tmp_path, status=2).stderr


def test_later_commands_need_no_flags_and_inferred_files_fit_the_schema(rig, couch):
    (rig.folder / "rowcast.json").unlink()
    couch.save(order(1, 2, tags=["a"], created_at=1_700_000_000_000))
    rig.cli("init", "--source", couch.url, "--target", rig.target.url)
    rig.cli("run", "--infer", "--once")
    assert "no differences in 1" in rig.cli("verify", "--deep").stdout
    assert mistakes("mapping", (rig.folder / "mappings" / "order.json").read_text()) == []
    assert (rig.folder / "schemas" / "mapping.json").read_text() == rig.cli(
        "schema", "mapping"
    ).stdout


@pytest.mark.parametrize(
    "source", ["", "nowhere.json", "http://al:hu/sh@h/shop", "http://h/shop?filter=x"]
)
def test_nothing_is_written_for_a_source_that_cannot_be_used(tmp_path, source):
    assert "hu/sh" not in rowcast("init", "--source", source, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["run"], []], ids=len)
def test_a_url_without_its_flag_is_not_repeated_with_its_password(tmp_path, command):
    said = rowcast(*command, "http://al:hush@h/shop", cwd=tmp_path, status=2).stderr
    assert "h/shop" in said and "hush" not in said


FILES = [
    *(("mapping", file) for file in sorted(ROOT.glob("mappings/*.json"))),
    *(("mapping", file) for file in DATA.glob("compatibility/mappings/*.json")),
    *(
        ("config", file)
        for file in (*sorted(DATA.glob("compatibility/*.json")), ROOT / "deploy/rowcast.json")
    ),
]


@pytest.mark.parametrize(("kind", "file"), FILES, ids=lambda each: getattr(each, "name", each))
def test_the_schemas_take_the_files_that_rowcast_takes(kind, file):
    assert mistakes(kind, file.read_text()) == []


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("config", {"ouput": {}}),
        ("config", {"processing": {"workers": "many"}}),
        ("config", {"jobs": [{"gateway": {"database": "a"}}]}),
        ("mapping", {"new_fields": "kepe"}),
        ("mapping", {"tables": [{"name": "a", "columns": {"b": {"pth": "$.b"}}}]}),
        ("mapping", {"source": {"match": {"not": {"feild": "a"}}}}),
    ],
    ids=str,
)
def test_the_schemas_mark_a_mistake(kind, data):
    assert len(mistakes(kind, json.dumps(data))) == 1
