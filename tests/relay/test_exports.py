"""The files that export tools write, and addresses as people paste them."""

import gzip
import json

import pytest

from applier.mapping.values.json_values import BadValue
from applier.mapping.values.times import as_time
from outbox.common.errors import UsageError
from relay.files.reader import FileReader
from relay.settings import RelaySettings
from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options

A = '{"_id":"a","_rev":"2-ab","n":1,"_revisions":{"start":2,"ids":["ab","aa"]}}'
B = '{"_id":"b","_rev":"1-bb","n":1.10}'
BACKUP = '{"name":"@cloudant/couchbackup","version":"2.11.0","mode":"full"}'
MARKER = '{"marker":"@cloudant/couchbackup:resume"}'
DUMP = '{"version":"1.2.6","db_type":"http","start_time":"2026-03-05T10:00:00Z","db_info":{"doc_count":2}}'
OID = "0123456789abcdef01234567"
EXPORTS = {
    "couchbackup": f"{BACKUP}\n[{A}]\n[{B}]\n",
    "older couchbackup": f"[{A}]\n[{B}]\n",
    "resumed couchbackup": f"{BACKUP}\n[{A}]\n[{B[:12]}{MARKER}\n[{B[:9]}\n{MARKER}\n\n[{B}]\n",
    "pouchdb-dump": f'{DUMP}\n{{"docs":[{A}]}}\n{{"seq":1}}\n{{"docs":[{B}]}}\n{{"seq":2}}\n',
}


def read(tmp_path, content, **settings):
    path = tmp_path / "export"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return list(FileReader(path, RelaySettings("default", path, **settings)).changes())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("tool", EXPORTS)
def test_an_export_gives_its_documents_without_their_history(tmp_path, tool, pack):
    assert [(c.body.decode(), c.defect) for c in read(tmp_path, pack(EXPORTS[tool].encode()))] == [
        ('{"_id":"a","_rev":"2-ab","n":1}', None),
        (B, None),
    ]


def test_a_backup_that_was_cut_short_does_not_pass_for_whole(tmp_path):
    assert (
        "line 3: not valid JSON" in read(tmp_path, EXPORTS["couchbackup"][:-9])[-1].defect.message
    )
    with pytest.raises(UsageError, match="damaged or cut short"):
        read(tmp_path, gzip.compress(EXPORTS["couchbackup"].encode())[:-12])


@pytest.mark.parametrize("form", ["{}\n{}\n", "[\n{},\n{}\n]"])
def test_cbexport_needs_the_field_that_holds_the_id(tmp_path, form):
    text = form.format('{"key":"pet::a","n":1}', '{"key":"pet::b","id":"x","value":{"n":1}}')
    assert [change.doc_id for change in read(tmp_path, text, id_field="key")] == [
        "pet::a",
        "pet::b",
    ]
    with pytest.raises(UsageError, match="--id-field"):
        read(tmp_path, form.format('{"key":"pet::a"}', '{"key":"pet::b"}'))


def test_mongoexport_wraps_its_ids(tmp_path):
    text = "\n".join(
        json.dumps({"_id": id_}) for id_ in ({"$oid": OID}, {"$numberLong": "7"}, {"a": 1})
    )
    changes = read(tmp_path, text)
    assert [(c.doc_id, bool(c.defect)) for c in changes] == [
        (OID, False),
        ("7", False),
        ("export, line 3", True),
    ]


@pytest.mark.parametrize("indent", [None, "\t"], ids=["plain", "--pretty"])
@pytest.mark.parametrize("as_array", [False, True], ids=["lines", "--jsonArray"])
def test_each_layout_of_mongoexport(tmp_path, indent, as_array):
    texts = [json.dumps({"_id": {"$oid": f"{OID[:-1]}{n}"}}, indent=indent) for n in range(3)]
    text = ("," * as_array + "\n" * (bool(indent) or not as_array)).join(texts)
    changes = read(tmp_path, f"[{text}]\n" if as_array else f"{text}\n")
    assert [change.doc_id for change in changes] == [f"{OID[:-1]}{n}" for n in range(3)]


def test_standard_input_is_inferred_from_loaded_and_verified(rig):
    piped = {"input": '{"key":"pet::a","n":1}\n{"key":"pet::b","n":2}\n'}
    rig.once("--infer", "--source", "-", "--id-field", "key", **piped)
    assert rig.target.rows("SELECT doc_id, n FROM pets") == [("pet::a", 1), ("pet::b", 2)]
    rig.cli("verify", "--deep", "--source", "-", "--id-field", "key", **piped)


def job_of(tmp_path, config):
    (file := tmp_path / "c.json").write_text(
        config if isinstance(config, str) else json.dumps(config)
    )
    return load_jobs(Options(file))[0]


@pytest.mark.parametrize(
    "pasted",
    [
        "_utils/#database/shop/_all_docs",
        "_utils/#/database/shop/order%3A1",
        "shop/_all_docs?include_docs=true",
        "shop/",
    ],
)
def test_a_pasted_address_is_taken(tmp_path, pasted):
    job = job_of(
        tmp_path, {"source": f"http://u:p@h:5984/{pasted}", "target": "postgresql://w:p@ss@db/x"}
    )
    assert (str(job.relay.source), job.relay.source.credentials.password) == (
        "http://h:5984/shop",
        "p",
    )
    assert (job.applier.target.host, job.applier.target.password, job.embedded_target) == (
        "db",
        "p@ss",
        False,
    )


def test_a_slash_in_a_name_gets_the_address_to_use(rig, couch):
    said = rig.cli("check", "--source", f"{couch.root}/acme/shop", status=1).stdout
    assert f"its address is {couch.root}/acme%2Fshop" in said


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"ouput": {"url": "postgresql://db/x"}}, 'Did you mean "output"'),
        ({"output": {"uri": "postgresql://db/x"}}, 'Did you mean "url"'),
        ('{"retry": {"max_retries": NaN}}', "retry.max_retries is NaN"),
        ({"source": "http://h/shop/_changes?filter=app/mine"}, "Use http://h/shop."),
        ({"changes_feed": {"filter": "app/mine"}}, "cannot honour changes_feed.filter"),
        ({"source": "c.json", "changes_feed": {"selector": {"a": 1}}}, "A file cannot apply"),
        ({"source": "http://h/user-*", "changes_feed": {"since": "now"}}, "no one sequence"),
    ],
    ids=str,
)
def test_a_configuration_that_would_mislead_is_refused(tmp_path, config, message):
    with pytest.raises(UsageError, match=message):
        job_of(tmp_path, config)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20/01/2026", "may swap.*dd/MM/yyyy"),
        ("01.20.2026", "may swap.*MM.dd.yyyy"),
        ("03/04/2026", "ambiguous"),
    ],
)
def test_only_a_date_that_is_ambiguous_is_called_so(text, message):
    with pytest.raises(BadValue, match=message):
        as_time(text)
