"""Metrics, probes, JSON logs and the live status."""

import json
import re
import signal
import subprocess

import httpx
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from rowcast.status.rates import RateTracker
from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES, ROOT
from tests.support.waiting import need_program

ALERTS = ROOT / "deploy" / "alerts.yaml"


@pytest.fixture
def url(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES, default_mode="skip")
    rig.configure(
        processing={"max_batch_size": 5},
        changes_feed={"feed_type": "normal", "poll_interval_seconds": 0.05},
    )
    service = rig.serve("run", "--metrics-port", 0, "--log-format", "json", workers=2)
    return re.search(r"(http://127\.0\.0\.1:\d+)/metrics", service.output)[1]


def samples(text):
    families = text_string_to_metric_families(text)
    return {
        " ".join([s.name, *s.labels.values()]): s.value
        for family in families
        for s in family.samples
    }


def promtool(*arguments, text=None):
    command = [need_program("promtool", "prometheus"), *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.processes
def test_metrics_are_summed_over_the_workers(rig, couch, url):
    couch.save(*(order(n, 1) for n in range(100)), order("bad", "x"), {"_id": "unmatched"})
    couch.delete("order::gone")
    expected = {
        "changes_read_total": 103,
        "documents_written_total": 100,
        "rows_written_total": 200,
        "deletes_forwarded_total": 1,
        "changes_deleted_total": 0,
        "documents_skipped_total": 1,
        "documents_failed_total": 1,
        "retries_total": 0,
        "end_to_end_seconds_count": 102,
        "backlog": 0,
        "failed_rows": 1,
        "oldest_row_age_seconds": 0,
        "source_pending": 0,
    }
    expected = {f"rowcast_{name} default": value for name, value in expected.items()}
    rig.await_(lambda: expected.items() <= samples(httpx.get(f"{url}/metrics").text).items())
    text = httpx.get(f"{url}/_metrics").text
    assert samples(text)["rowcast_live_nodes default applier"] == 2
    assert samples(text)["rowcast_batch_seconds_count default"] >= 21
    promtool("check", "metrics", text=text)
    offered = set(re.findall(r"# TYPE (\w+)", text))
    assert set(re.findall(r"rowcast_\w+", ALERTS.read_text())) <= offered
    assert (
        set(re.findall(r"`(rowcast_\w+)`", (ROOT / "docs" / "monitoring.md").read_text()))
        == offered
    )

    assert rig.processes[0].stop() == 0
    lines = [
        json.loads(line) for line in rig.processes[0].output.splitlines() if line.startswith("{")
    ]
    assert any(
        (line["level"], line["job"]) == ("warning", "default") and "order::bad" in line["message"]
        for line in lines
    )


def test_an_outage_or_a_halt_is_unready_but_healthy(rig, couch, url):
    def status(path):
        return httpx.get(url + path).status_code

    rig.await_(lambda: status("/readyz") == 200)
    couch.gate = lambda _: Reply({}, 503)
    rig.await_(lambda: status("/readyz") == 503)
    assert status("/healthz") == 200
    couch.gate = lambda _: None
    rig.await_(lambda: status("/readyz") == 200)
    rig.outbox.run("UPDATE rowcast.jobs SET state = 'halted'")
    assert httpx.get(f"{url}/readyz").text == "Job default is halted.\n"
    assert (
        "Change metrics.port"
        in rig.cli("apply", "--metrics-port", url.rpartition(":")[2], status=2).stderr
    )


def test_the_alert_rules_are_valid_and_fire(tmp_path):
    promtool("check", "rules", ALERTS)
    fired = {
        "exp_labels": {"job": "shop", "severity": "critical"},
        "exp_annotations": {"summary": "Job shop is halted. `rowcast status` says why."},
    }
    case = {
        "interval": "1m",
        "input_series": [{"series": 'rowcast_halted{job="shop"}', "values": "0 0 1"}],
        "alert_rule_test": [
            {"eval_time": at, "alertname": "RowcastHalted", "exp_alerts": alerts}
            for at, alerts in (("1m", []), ("2m", [fired]))
        ],
    }
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]})
    )
    promtool("test", "rules", tmp_path / "test.yaml")


def test_the_alerts_on_checks_and_pauses_fire_only_when_they_should(tmp_path):
    def case(alert, minutes, summary, series):
        """It fires for the job shop after so many minutes, and for no other job."""
        fired = {
            "exp_labels": {"job": "shop", "severity": "warning"},
            "exp_annotations": {"summary": summary},
        }
        return {
            "interval": "1m",
            "input_series": [
                {"series": f"rowcast_{name}", "values": values} for name, values in series.items()
            ],
            "alert_rule_test": [
                {"eval_time": f"{at}m", "alertname": alert, "exp_alerts": alerts}
                for at, alerts in ((minutes - 1, []), (minutes, [fired]))
            ],
        }

    cases = [
        case(
            "RowcastPaused",
            60,
            "Job shop has been paused for over an hour. `rowcast resume` goes on.",
            {
                'state{job="shop",state="paused"}': "1x70",
                'state{job="resumed",state="paused"}': "1x30 0x40",
                'state{job="resumed",state="live"}': "1x70",
            },
        ),
        case(
            "RowcastDifferences",
            15,
            "Job shop has 2 open differences. `rowcast status` says what to do.",
            {'differences_open{job="shop"}': "2x20", 'differences_open{job="mended"}': "2 0x20"},
        ),
        case(
            "RowcastNotChecked",
            60,
            "Job shop has had no full pass for 3d 0h 0m 0s.",
            {
                **{f'unchecked_seconds{{job="{job}"}}': "259200x70" for job in ("shop", "a", "b")},
                'pass_interval_seconds{job="shop"}': "86400x70",
                'pass_interval_seconds{job="a"}': "604800x70",
                'pass_interval_seconds{job="b"}': "0x70",
            },
        ),
        case(
            "RowcastPassStuck",
            30,
            "An error stops the full pass of job shop. `rowcast status` shows it.",
            {'pass_failing{job="shop"}': "1x40", 'pass_failing{job="recovered"}': "1x5 0x40"},
        ),
        case(
            "RowcastProofUnknown",
            15,
            "Job shop cannot report its checks. `rowcast check` names the grant.",
            {
                'proof_unknown{job="shop"}': "1x20",
                'proof_unknown{job="seen",instance="relay"}': "1x20",
                'proof_unknown{job="seen",instance="applier"}': "0x20",
            },
        ),
    ]
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": cases})
    )
    promtool("test", "rules", tmp_path / "test.yaml")


def test_an_error_is_a_json_line_too(rig):
    result = rig.cli("run", "--source", "nowhere", "--log-format", "json", status=2)
    assert json.loads(result.stderr)["level"] == "error"


def test_watch_says_what_is_wrong_and_then_shows_the_job_caught_up(rig):
    rig.enqueue(*({"_id": str(n)} for n in range(100)))
    watch = rig.start("status", "--watch")
    watch.says("has 100 to apply and no applier")
    watch.says("not gaining")
    rig.serve("apply")
    rig.await_(lambda: re.search(r"live +0 +[1-9]\d* +yes", watch.output))
    watch.signal(signal.SIGINT)
    assert watch.wait() == 0


def test_the_time_to_catch_up_allows_for_what_keeps_arriving():
    def look(pace, now, waiting, applied):
        return pace.measure("a", "behind", waiting, applied, now)

    pace = RateTracker()
    assert [look(pace, 0, 1000, 0), look(pace, 2, 900, 400)] == [(0, None), (200, 18)]
