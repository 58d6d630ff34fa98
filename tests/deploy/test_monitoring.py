"""The alert rules and the dashboard, against the real promtool and Prometheus."""

import json
import math
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from tallywire import Site
from tallywire.messages import PROTOCOL_MESSAGES
from tallywire.wire.codec import KINDS
from tests.deploy.prometheus_api import query, value
from tests.deploy.prometheus_server import ALERTS, CONFIGURATION, needs_prometheus, start_prometheus
from tests.support.processes import ROOT, eventually

pytestmark = needs_prometheus

CASES = Path(__file__).with_name("alerts_test.yml")
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]


def promtool(*arguments):
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_accepts_every_configuration():
    promtool("check", "config", CONFIGURATION)
    # The files that these name exist only in their containers.
    for folder in ("secure", "postgres"):
        promtool("check", "config", "--syntax-only", ROOT / "deploy" / folder / "prometheus.yml")


def test_every_alert_fires_and_clears_as_its_cases_say():
    promtool("test", "rules", CASES)
    checks = [
        c for case in yaml.safe_load(CASES.read_text())["tests"] for c in case["alert_rule_test"]
    ]
    assert {c["alertname"] for c in checks if "exp_alerts" in c} == {r["alert"] for r in RULES}


def test_dashboard_counts_the_message_types_that_a_run_counts():
    lists = {types for text in QUERIES for types in re.findall(r'type=~"(.*?)"', text)}
    assert len(lists) == 1
    assert set(lists.pop().split("|")) == {KINDS[plain].name for plain in PROTOCOL_MESSAGES}


@pytest.mark.slow
def test_dashboard_and_alerts_find_their_series_in_a_real_prometheus(processes, tmp_path):
    coordinator = processes.coordinator()
    flags = ["--http", "127.0.0.1:0", "--stdin", "--match", r"(?P<weight>\S+)"]
    site = processes.site(coordinator, *flags, stdin=subprocess.PIPE, bufsize=0)
    url = start_prometheus(processes, tmp_path, coordinator, site)
    eventually(lambda: value(url, "sum(up)") == 2)
    site.popen.stdin.write(b"7\n" * 100 + b"seven\n")
    coordinator.wait_for_total(700)

    def gives_numbers(text):
        # Each exact read is a collection, without which the quantiles have nothing to go on.
        coordinator.reading(exact=True)
        windowed.counter("events", window="1s").labels(tenant="acme").inc()
        series = query(url, text.replace("$counter", "events").replace("$__rate_interval", "1m"))
        return series and all(math.isfinite(number) for _, number in series)

    with Site(coordinator.address) as windowed:
        assert windowed.quota("api", 10, timeout=60).take()
        for text in QUERIES:
            eventually(lambda text=text: gives_numbers(text), what=text)
    variable = DASHBOARD["templating"]["list"][1]["query"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable).groups()
    assert {labels[label] for labels, _ in query(url, metric)} == {"events"}

    for rule in RULES:
        for selector in re.findall(r"(?:up\b|tallywire_\w+)(?:\{.*?\})?", rule["expr"]):
            assert query(url, selector), f"{rule['alert']} selects nothing with {selector}"
    eventually(lambda: query(url, 'ALERTS{alertname="TallywireInputRejected", reason="bad_value"}'))
    site.kill()
    eventually(lambda: query(url, 'ALERTS{alertname="TallywireSitesStale"}'))
    coordinator.kill()
    eventually(lambda: query(url, 'ALERTS{alertname="TallywireCoordinatorDown", instance!=""}'))
