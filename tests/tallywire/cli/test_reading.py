import json
import signal
import subprocess

import pytest

from tests.support.faults import assert_refused, fed_site, request, visit
from tests.support.processes import COMMAND, free_address, tallywire


def watch(processes, coordinator, *flags):
    command = [*COMMAND, "watch", "events", "--coordinator", coordinator.address, *flags]
    return processes.start(command, stdout=subprocess.PIPE, text=True)


def test_get_prints_a_line_for_each_counter(processes):
    coordinator = processes.coordinator(env={"TALLYWIRE_EPSILON": "0.25"})
    where = {"TALLYWIRE_COORDINATOR": coordinator.address}
    visit(coordinator.address, {"bytes": 1_234_567})
    fed_site(processes, coordinator, events=10_000, env={"TALLYWIRE_COUNTER": "lines"})
    coordinator.wait_for_total(10_000, "lines")

    assert tallywire("get", "--exact", env=where).stdout.splitlines() == [
        "bytes  1,234,567  (exact; 0 sites)",
        "lines  10,000  (exact; 1 site)",
    ]
    line = tallywire("get", "lines", env=where | {"TALLYWIRE_JSON": "1"}).stdout
    assert line == request(coordinator.http, "/v1/counters/lines")[1]
    assert line == (
        '{"counter": "lines", "estimate": 10000, "low": 10000, "high": 13333, "exact": false, '
        '"sites": 1, "stale_sites": 0, "lost_sites": 0, "bounded": true, "labels": {}, '
        '"window": null, "window_start": null, "window_end": null, "final": false}\n'
    )
    # A flag wins over the environment.
    absent = tallywire("get", "--coordinator", free_address(), env=where)
    assert_refused(absent, 1, "connection refused")


@pytest.mark.slow
def test_each_way_that_a_watch_ends(processes):
    coordinator = processes.coordinator()
    visit(coordinator.address, {"events": 5})
    coordinator.wait_until_sure()
    ways = {
        "reached": ["--until", "1000", "--json"],
        "stopped": [],
        "stopped early": ["--until", "99999"],
        "pipe closed": [],
        "orphaned": [],
    }
    watchers = {way: watch(processes, coordinator, *flags) for way, flags in ways.items()}
    first = {way: watcher.popen.stdout.readline() for way, watcher in watchers.items()}
    assert first["stopped"] == "events  5  (exact; 0 sites)\n"

    watchers["stopped"].signal(signal.SIGTERM)
    watchers["stopped early"].signal(signal.SIGTERM)
    watchers["pipe closed"].popen.stdout.close()
    visit(coordinator.address, {"events": 995})
    lines = [first["reached"], *watchers["reached"].popen.stdout]
    assert [json.loads(line)["low"] >= 1000 for line in lines[-2:]] == [False, True]
    for way in ("reached", "stopped", "pipe closed"):
        assert (watchers[way].popen.wait(60), watchers[way].log) == (0, ""), way
    assert watchers["stopped early"].popen.wait(60) == 1
    assert watchers["stopped early"].log.strip() == "error: interrupted"

    assert coordinator.stop() == 0
    assert watchers["orphaned"].popen.wait(60) == 1
    (line,) = watchers["orphaned"].log.splitlines()
    assert line.startswith("error: ")
    assert coordinator.address in line
