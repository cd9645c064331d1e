"""What `status`, `show`, `check` and the metrics say of a job's checks of its own copy."""

import json
import re
from datetime import datetime

import httpx
import pytest

from tests.support.documents import order
from tests.support.rig import EXAMPLES

NOTE = """
    INSERT INTO rowcast.differences (job, kind, doc_id, detail, found_by, not_repaired)
    SELECT 'default', 'stale', %s || n, 'wrong', 'full pass', %s FROM generate_series(1, %s) AS n"""


@pytest.fixture
def rig(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(*(order(n, 1) for n in range(3)))
    return rig


def job(rig, *arguments):
    return json.loads(rig.cli("status", "--json", *arguments).stdout)["jobs"][0]


def said(rig, *arguments):
    return rig.cli("status", *arguments).stdout


def serve_metrics(rig):
    service = rig.serve("run", "--metrics-port", 0)
    return re.search(r"(http://127\.0\.0\.1:\d+)/metrics", service.output)[1]


def gauges(url):
    lines = re.findall(r'rowcast_(\w+){job="default"} (\S+)', httpx.get(f"{url}/metrics").text)
    return {name: float(value) for name, value in lines}


def test_an_open_difference_takes_the_green_away_until_it_is_accepted(rig):
    rig.configure(verify={"every_seconds": 0.1, "repair": "none"})
    url = serve_metrics(rig)
    rig.await_(lambda: job(rig)["proof"]["documents"] == 3 and job(rig)["current"])
    assert re.search(r"checked 3 documents \d+ seconds? ago: no differences\.", said(rig))
    checked_at = datetime.fromisoformat(job(rig)["proof"]["checked_at"])
    assert checked_at in rig.outbox.column("SELECT finished_at FROM rowcast.proofs")
    assert {"last_pass_age_seconds", "last_spot_check_age_seconds"} <= gauges(url).keys()

    rig.target.run("UPDATE orders SET status = 'lost' WHERE doc_id = 'order::1'")
    rig.await_(lambda: "1 difference found, 0 mended, 1 open now" in said(rig))
    assert (job(rig)["condition"], job(rig)["current"]) == ("live", False)
    text = said(rig)
    assert 'not mended: verify.repair is "none"' in text and "earlier release" in text
    assert "`rowcast verify --deep --repair`" in text and "'accepted'" in text
    assert "order::1" in rig.outbox.psql(re.search(r'rowcast sql -c "(.*?)"', text)[1])
    assert gauges(url)["differences_open"] == 1
    assert [httpx.get(url + path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    assert "open difference, which the job does not mend" in rig.cli("show", "order::1").stdout
    assert "open difference" not in rig.cli("show", "order::2").stdout

    rig.outbox.run("UPDATE rowcast.differences SET state = 'accepted'")
    rig.await_(lambda: "no new differences, 1 accepted." in said(rig))
    assert job(rig)["current"]
    assert (gauges(url)["differences_open"], gauges(url)["differences_accepted"]) == (0, 1)
    assert "was accepted" in rig.cli("show", "order::1").stdout


def test_it_claims_no_more_than_was_checked(rig):
    rig.configure(verify={"allow_missing": ["order_items"]})
    rig.once()
    assert "was never checked" in said(rig) and job(rig)["proof"]["checked_at"] is None
    rig.outbox.run("""
        INSERT INTO rowcast.proofs (job, finished_at, documents, in_flight, with_source, unchecked)
        VALUES ('default', now() - interval '3 hours', 50000, 2, true, 'a database');
        INSERT INTO rowcast.proofs (job, documents, with_source) VALUES ('default', 1200, true)""")
    assert (
        "Job default checked 50,000 documents 3 hours ago: no differences. Not checked: a "
        "database; 2 documents with a change on its way or failed; rows missing from order_items "
        "(verify.allow_missing). A full pass is under way, with 1,200 documents so far."
    ) in said(rig)

    rig.outbox.run(NOTE, "a", "the usual reason", 3)
    rig.outbox.run(NOTE, "b", "a rare reason", 2)
    text = said(rig)
    assert "no new differences, 5 open now" in text and "not mended: the usual reason." in text
    assert "earlier release" not in text

    rig.configure(verify={"every_seconds": 0})
    rig.once()
    assert "Full passes are off" in said(rig) and "under way" not in said(rig)


def test_a_pass_that_is_stuck_or_never_starts_takes_the_green_away(rig):
    rig.once()
    # Nodes that look alive, and do nothing.
    rig.outbox.run("""
        INSERT INTO rowcast.nodes (id, role, jobs, expiry)
        SELECT role, role, '{default}', now() + '1 hour' FROM unnest('{relay,applier}'::text[]) AS role;
        UPDATE rowcast.jobs SET relay = 'relay', lease_expiry = now() + '1 hour', read_at = now();
        INSERT INTO rowcast.proofs (job, finished_at, with_source)
        VALUES ('default', now() - interval '47 hours', true)""")
    assert job(rig)["current"]
    rig.outbox.run("UPDATE rowcast.proofs SET finished_at = now() - interval '3 days'")
    assert "no full pass for 3 days" in said(rig) and not job(rig)["current"]
    rig.outbox.run("INSERT INTO rowcast.proofs (job, with_source) VALUES ('default', true)")
    assert job(rig)["current"]
    rig.outbox.run("UPDATE rowcast.proofs SET error = 'No answer.' WHERE finished_at IS NULL")
    assert "keeps trying: No answer." in said(rig) and not job(rig)["current"]


def test_a_discarded_change_is_said_and_leaves_the_exit_status_alone(rig, couch):
    couch.save(order("bad", "x"))
    rig.once(status=3)
    rig.cli("discard", "--job", "default")
    rig.outbox.run("""UPDATE rowcast.jobs SET verify = '{"repair": "none"}'""")
    text = rig.once(status=0).stdout
    assert "has 1 open difference" in text and "discarded on purpose" in text
    assert "earlier release" not in text


def test_a_retry_that_waits_for_the_relay_still_counts_as_failed(rig, couch):
    rig.configure(limits={"document_bytes": 2000})
    couch.save(order("large", 1, note="x" * 5000))
    rig.once(status=3)
    rig.configure(limits={"document_bytes": 9000})
    rig.cli("retry")
    text = rig.cli("apply", "--once", status=3).stdout
    assert "waits for a relay to fetch 1 document" in text and "rowcast failed" not in text
    assert (job(rig)["failed"], job(rig)["requested"]) == (1, 1)
    assert "to fetch it again, for a retry" in rig.cli("show", "order::large").stdout
    assert "waits" not in rig.once().stdout
    assert (job(rig)["failed"], rig.target.count("orders")) == (0, 4)


def test_it_says_why_the_feed_is_read_again(rig):
    rig.once()
    rig.target.run("TRUNCATE orders CASCADE")
    rig.cli("apply", "--once")
    assert "reads its feed again, as tables were emptied." in said(rig)
    rig.once()
    assert job(rig)["reread_reason"] is None


def test_a_job_that_sends_requests_has_no_proof(rig):
    rig.config = {}
    rig.configure(
        outbox={"url": rig.outbox.url}, output={"mode": "http", "target_url": "http://127.0.0.1:1/"}
    )
    rig.cli("apply", "--once")
    assert job(rig)["proof"] is None and "checked" not in said(rig)


def test_a_role_without_the_grants_still_gets_its_status(rig):
    rig.once()
    rig.outbox.run(NOTE, "order::", "a secret reason", 1)
    role = f"{rig.outbox.name}_observer"
    rig.outbox.run(f"""
        CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA rowcast TO {role};
        GRANT ALL ON ALL TABLES IN SCHEMA rowcast TO {role};
        GRANT ALL ON ALL SEQUENCES IN SCHEMA rowcast TO {role};
        REVOKE ALL ON rowcast.proofs, rowcast.differences, rowcast.proof_status FROM {role}""")
    as_role = "--outbox", rig.outbox.server.url(rig.outbox.name, role)
    assert "Grant it SELECT on `rowcast.proof_status`" in said(rig, *as_role)
    assert job(rig, *as_role)["proof_unknown"]
    assert "The tables match" in rig.cli("show", "order::1", *as_role).stdout
    checked = rig.cli("check", *as_role).stdout
    assert "SELECT on proof_status" in checked and "INSERT on differences" in checked
    assert "cannot run" not in checked

    rig.outbox.run(f"GRANT SELECT ON rowcast.proof_status TO {role}")
    text = said(rig, *as_role)
    assert "has 1 open difference" in text and "secret" not in text
