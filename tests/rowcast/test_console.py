import json
import re
import sys
from contextlib import closing

import httpx
import pytest

from outbox.common.errors import Outage
from rowcast.console import app
from rowcast.console.failures import cause_of
from tests.support.browser import Browser
from tests.support.documents import order
from tests.support.rig import EXAMPLES

SCRIPT = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"


def console(rig, *arguments, **options):
    process = rig.start("console", "--port", 0, *arguments, **options)
    process.says("http://")
    return re.search(r"http://\S+", process.output)[0]


@pytest.fixture
def browser(tmp_path):
    with closing(Browser(tmp_path)) as browser:
        yield browser


def test_failures_are_shown_as_text_retried_discarded_and_resumed(rig, browser):
    rig.use(EXAMPLES)
    rig.configure(output={"halt_on_failure": True})
    rig.apply(order(1, 2**40), order(2, 2**41), order(SCRIPT, SCRIPT))
    rig.serve("apply")
    browser.driver.get(console(rig))
    browser.shows("halted", "Backlog", "applier-")
    browser.click("Failures")
    browser.shows("order_items.qty", "2 documents in default", f"order::{SCRIPT}")
    bad = "//div[@class='failure'][contains(., 'script')]"
    browser.click("Document", bad)
    browser.shows("Save and retry")
    assert (
        '"qty": "<script>' in browser.driver.find_element("css selector", ".failure textarea").text
    )
    assert browser.driver.execute_script("return window.ran") is None

    browser.click("Discard", bad)
    browser.driver.switch_to.alert.accept()
    browser.shows("Discarded 1 document")
    browser.click("Resume", "//section[@id='failures-view']")
    rig.await_(lambda: rig.state() == "running")
    rig.outbox.run("UPDATE rowcast.failed SET body = jsonb_set(body::jsonb, '{items,0,qty}', '7')")
    browser.click("Retry", "//div[@class='failure'][contains(., 'order::1')]")
    rig.await_(lambda: rig.target.column("SELECT qty FROM order_items") == [7])
    browser.shows("1 document in default")
    browser.click("Retry")
    browser.shows("No document has failed")
    assert browser.driver.get_log("browser") == []


def test_the_workbench_samples_infers_validates_and_downloads(rig, couch, browser):
    rig.follow(couch)
    couch.save(order(1, 1, 2, 3, 4, note=SCRIPT))
    browser.driver.get(console(rig))
    browser.shows("No job has run yet")
    browser.click("Workbench")
    browser.click("Sample the source")
    browser.field("document")
    browser.click("Infer from document")
    mapping = json.loads(browser.field("mapping"))
    del mapping["tables"][0]["columns"]["status"]
    browser.fill("mapping", json.dumps(mapping))
    browser.click("Validate Mapping")
    browser.shows(
        "batched 6 → 3 statements",
        "4 rows batched",
        "child of orders: doc_id → doc_id",
        "$.status",
        "ON CONFLICT",
        SCRIPT,
    )
    for engine, sql in (
        ("MySQL", "ON DUPLICATE KEY"),
        ("SQL Server", "HOLDLOCK"),
        ("Oracle", "FROM dual"),
    ):
        browser.click(engine)
        browser.shows(sql)
    assert browser.driver.execute_script("return window.ran") is None
    browser.click("Download")
    rig.await_((rig.folder / "mapping.json").exists)
    assert json.loads((rig.folder / "mapping.json").read_text()) == mapping

    mapping["tables"][1]["parent"] = "order"
    browser.fill("mapping", json.dumps(mapping))
    browser.click("Validate Mapping")
    browser.shows('Did you mean "orders"?')
    loaded = browser.driver.execute_script(
        "return performance.getEntriesByType('resource').map(r => r.name)"
    )
    assert all(url.startswith("http://127.0.0.1:") for url in loaded)
    assert not rig.outbox.exists("rowcast.outbox")


def test_the_guards(rig):
    rig.apply(("a", "bad"))
    with httpx.Client(base_url=console(rig)) as client:
        discard = {"url": "api/discard", "json": {"job": "default"}}
        assert client.get("/", headers={"Host": "evil.example"}).status_code == 403
        assert client.post(**discard, headers={"Origin": "http://evil.example"}).status_code == 403
        assert client.post(**discard, headers={"Origin": "null"}).status_code == 403
        assert client.get("api/discard?job=default").status_code in (404, 405)
        assert client.post("api/discard", content='{"job": "default"}').status_code == 415
        assert client.post("api/discard", json={}).status_code == 400
        assert (
            client.post(
                "api/discard", content=iter([b"{}"]), headers={"Content-Type": "application/json"}
            ).status_code
            == 411
        )
        assert client.post("api/validate", json={"mapping": "x" * (9 << 20)}).status_code == 413
        assert "line 1" in client.post("api/validate", json={"mapping": "{"}).json()["error"]
        assert "default-src 'self'" in client.get("/").headers["Content-Security-Policy"]
        assert list(rig.failures()) == ["a"]
        (group,) = client.get("api/failures").json()
        assert client.post(
            "api/retry", json={key: group[key] for key in ("job", "column", "cause")}
        ).json() == {"count": 1}
    assert rig.processes[-1].stop() == 0


def test_any_address_but_loopback_needs_a_token(rig):
    assert "ROWCAST_CONSOLE_TOKEN" in rig.cli("console", "--host", "0.0.0.0", status=2).stderr
    token = "a-long-enough-token"
    url = console(rig, env={"ROWCAST_CONSOLE_TOKEN": token})
    assert [
        httpx.get(url + path, auth=("", "wrong")).status_code for path in ("", "api/overview")
    ] == [401, 401]
    assert httpx.get(url, auth=("anyone", token)).is_success
    assert httpx.get(f"{url}api/overview", headers={"Authorization": f"Bearer {token}"}).is_success
    assert token not in rig.processes[-1].output


def test_without_its_extra_it_gives_the_command(rig):
    without = [
        sys.executable,
        "-c",
        "import sys; sys.modules['uvicorn'] = None; from rowcast.cli import main; main()",
    ]
    assert '".[console]"' in rig.cli("console", command=without, status=2).stderr


@pytest.mark.parametrize(
    "errors",
    [
        ['column t.a: "x is not" is not a number', "column t.a: [1] is not a number"],
        [
            'column t.a: "xx" is too long: 2 characters for varchar(1)',
            'column t.a: "xyz" is too long: 3 characters for varchar(1)',
        ],
        [
            'table t: violates check constraint "c" (Failing row contains (1).)',
            'table t: violates check constraint "c" (Failing row contains (2).)',
        ],
        ["a.jsonl, line 1: not valid JSON (x)", "a.jsonl, line 22: not valid JSON (y)"],
    ],
)
def test_errors_of_one_kind_have_one_cause(errors):
    assert len({cause_of(error) for error in errors}) == 1


def test_a_backfill_shows_its_progress(rig, couch, browser):
    rig.follow(couch)
    couch.save(*map(order, range(30)))
    rig.once()
    rig.use(EXAMPLES)
    # With no relay, the documents are found but not fetched.
    rig.serve("apply")
    browser.driver.get(console(rig))
    browser.shows("stopped", "Backfill for version 2", "0 of about 30", "is not complete")
    assert browser.driver.get_log("browser") == []


def test_the_overview_the_search_and_mending_a_failure(rig, couch, browser):
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(order(1, 2, 3, coupon="X"), order(SCRIPT, "three"))
    service = rig.serve()
    rig.await_(rig.failures)
    browser.driver.get(console(rig))
    browser.shows("live", rig.target.name, "Source last read", "order_items 2", "$.coupon")
    browser.shows("Recent changes of schema", "Failures says why")
    assert browser.driver.find_elements("css selector", ".pill.warn")[0].text == "live"
    browser.click("Pause")
    browser.shows("paused")
    browser.click("Resume", "//div[@class='bar']")
    rig.await_(lambda: rig.state() == "running")

    browser.driver.find_element("id", "search").send_keys(f"order::{SCRIPT}\n")
    browser.shows("Its latest change has failed", "source present")
    browser.click("Failures", "//section[@id='document-view']")
    browser.shows("s ago, after 1 attempt")
    browser.click("Document")
    browser.click("Open in the workbench")
    browser.shows("The document fails: column order_items.qty")
    assert "order_items" in browser.field("mapping")

    browser.click("Failures")
    browser.edit(".failure textarea", '"three"', "3,")
    browser.click("Save and retry")
    browser.shows("not valid JSON")
    browser.edit(".failure textarea", "3,", "7")
    browser.click("Save and retry")
    rig.await_(lambda: rig.target.column("SELECT qty FROM order_items") == [2, 3, 7])
    assert browser.driver.execute_script("return window.ran") is None

    service.stop()
    browser.click("Overview")
    browser.shows("stopped", "may be out of date", "None is running")
    assert not browser.driver.find_elements("css selector", "#overview-view .pill.good")


def test_the_last_pass_and_the_differences_are_shown_as_text_and_bounded(rig, browser):
    rig.apply({"_id": "a"})
    rig.outbox.run("""
        INSERT INTO rowcast.proofs (job, finished_at, documents, with_source)
        VALUES ('default', now() - interval '3 hours', 50000, true);
        INSERT INTO rowcast.differences (job, kind, doc_id, detail, found_by)
        SELECT 'default', 'stale', n, repeat('x', 5000), 'full pass' FROM generate_series(1, 300) AS n;
        INSERT INTO rowcast.differences (job, state, kind, table_name, detail, found_by)
        VALUES ('default', 'mended', 'emptied', 'orders', 'most rows are gone', 'spot check')""")
    rig.outbox.run(
        "UPDATE rowcast.differences SET doc_id = %s, detail = %s, not_repaired = %s WHERE id = 300",
        *[SCRIPT] * 3,
    )
    url = console(rig)
    browser.driver.get(url)
    browser.shows("checked 50,000 documents 3 hours ago", "has 300 open differences")
    browser.click("Differences")
    browser.shows(f"stale: {SCRIPT}", "emptied: most rows are gone", "250 more that are open")
    browser.driver.find_element("partial link text", "<script>").click()
    browser.shows("It has an open difference")
    assert browser.driver.execute_script("return window.ran") is None
    assert browser.driver.get_log("browser") == []
    assert len(httpx.get(f"{url}api/differences").content) < 100_000


def test_a_status_that_is_old_is_not_shown(rig, monkeypatch):
    monkeypatch.setattr(app, "_STALE_SECONDS", 0.05)
    with pytest.raises(Outage, match="the state is not known"):
        app.Console([rig.job()], None).overview(app.Parameters())
