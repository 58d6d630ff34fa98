"""Series with labels and windows, as a real Prometheus sees them."""

import time

import pytest

from tallywire import Client, Site
from tests.deploy.prometheus_api import query, value
from tests.deploy.prometheus_server import needs_prometheus, start_prometheus
from tests.support.processes import eventually, free_address

pytestmark = [needs_prometheus, pytest.mark.slow]

KEPT_AS_GIVEN = ['a",job="x', "ends in \\", "\\n", "a=b,c=d", "} 7 # {", " עברית 計数 🙂 "]
ALTERED = ["", "two\nlines", "a\tb", "\0", "x" * 500, b"\xff"]
CONFIRMED = "tallywire_confirmed_events_total"


def wait_for(url, expression, expected):
    def seen():
        return value(url, expression)

    eventually(lambda: seen() == expected, what=lambda: f"{expression} is {seen()}, not {expected}")


def test_any_value_arrives_as_a_label_until_the_limit_on_series(processes, tmp_path):
    values = KEPT_AS_GIVEN + ALTERED
    coordinator = processes.coordinator(f"--max-metric-series={len(values)}")
    url = start_prometheus(processes, tmp_path, coordinator)
    name = 'say "hi"\\'
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        for amount, tenant in enumerate(values, 1):
            site.counter(name).labels(tenant=tenant, le="1").inc(amount)
        shown = {r.estimate: r.labels["tenant"] for r in client.top(name, 99, exact=True)}
        assert [shown[i + 1] for i in range(len(KEPT_AS_GIVEN))] == KEPT_AS_GIVEN
        expected = {n: {"counter": name, "le": "1", "tenant": t} for n, t in shown.items()}
        assert len(expected) == len(values)

        def scraped(metric):
            series = query(url, f'sum without (job, instance) ({metric}{{counter!="plain"}})')
            return {number: labels for labels, number in series}

        for metric in ("tallywire_estimate", CONFIRMED):
            eventually(lambda metric=metric: scraped(metric) == expected, what=metric)
        wait_for(url, "tallywire_series_left_out", 0)

        for extra in range(3):
            site.counter(name).labels(tenant=extra).inc(1000)
        site.counter("plain").inc(5)
        wait_for(url, "tallywire_series_left_out", 3)
        wait_for(url, 'tallywire_estimate{counter="plain"}', 5)
        eventually(lambda: scraped("tallywire_estimate") == expected)
        eventually(lambda: query(url, 'ALERTS{alertname="TallywireSeriesLeftOut"}'))
        assert client.get(name, exact=True).estimate == sum(expected) + 3000


def test_increase_is_right_across_window_ends_and_a_restart(processes, tmp_path):
    flags = [f"--state-dir={tmp_path}/state", f"--http={free_address()}"]
    address = free_address()
    coordinator = processes.coordinator(*flags, listen=address)
    url = start_prometheus(processes, tmp_path, coordinator)
    windowed, lasting = (f'{CONFIRMED}{{counter="hits", window="{w}"}}' for w in ("2s", ""))
    with Site(address) as site, Client(address) as client:
        counters = [site.counter("hits", window).labels(tenant="acme") for window in ("2s", None)]
        counted = 0

        def count(amount):
            nonlocal counted
            counted += amount
            for counter in counters:
                counter.inc(amount)

        def count_until(condition):
            """Never idle for a whole window, as the series would then leave the metrics."""
            eventually(lambda: count(1) or condition(), pause_seconds=0.1)

        def count_for_windows(number):
            end = time.time() + 2 * number
            count_until(lambda: time.time() > end)

        # Prometheus takes the first sample of a series for its starting point.
        count_until(lambda: value(url, windowed) and value(url, lasting))
        count(1000)
        count_for_windows(3)
        last = 'tallywire_last_window_events{counter="hits", tenant="acme", window="2s"}'
        count_until(lambda: value(url, f"max_over_time({last}[10m]) >= 1000"))
        largest = max(reading.estimate for reading in client.history("hits", 60, window="2s"))
        assert value(url, f"max_over_time({last}[10m])") == largest

        # As with any process, what it confirms between the last scrape and its end would be missed.
        wait_for(url, f"max_over_time({windowed}[10m])", counted)
        assert value(url, f"resets({windowed}[10m])") == 0
        count_before = counted
        coordinator.kill()
        count_for_windows(2)
        processes.coordinator(*flags, listen=address)
        count_until(lambda: value(url, f"resets({windowed}[10m])"))
        count_for_windows(2)
        client.get("hits", exact=True)
        wait_for(url, lasting, counted)
        # An idle series leaves, and one without a window stays.
        wait_for(url, 'count({counter="hits", window="2s"})', None)
        assert value(url, 'tallywire_estimate{counter="hits"}') == counted

    assert value(url, f"last_over_time({windowed}[10m])") == counted - count_before
    for series, resets in ((windowed, 1), (lasting, 0)):
        assert value(url, f"resets({series}[10m])") == resets
        # It extrapolates by half a scrape's interval at each end, and by no more than to zero.
        assert value(url, f"increase({series}[10m])") == pytest.approx(counted, rel=0.04)
        assert value(url, f"600 * rate({series}[10m])") == pytest.approx(counted, rel=0.04)
