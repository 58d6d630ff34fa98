"""The sources in real `tallywire site` processes, fed by real clients."""

import gzip
import os
import re
import socket
import subprocess

import datadog
import pytest
import statsd

from tests.support.processes import eventually, free_address, tallywire

REJECTED = "tallywire_site_rejected_total"
EVENTS = "tallywire_site_events_total"


def statsd_port(site):
    return int(site.wait_for_log(r"StatsD on 127\.0\.0\.1:(\d+)")[1])


def test_statsd_client(processes):
    coordinator = processes.coordinator()
    site = processes.site(coordinator, "--statsd", "127.0.0.1:0", "--http", "127.0.0.1:0")
    client = statsd.StatsClient("127.0.0.1", statsd_port(site), prefix="shop")
    client.incr("sales")
    client.decr("sales")
    with client.pipeline() as pipeline:
        for _ in range(200):
            pipeline.incr("sales", 2)
            pipeline.timing("checkout", 1.5)
            pipeline.gauge("stock", -3)
            pipeline.set("buyers", "b7")
    # The client samples at random. Each line that it does send stands for four events.
    for _ in range(200):
        client.incr("views", rate=0.25)
    client.incr("sales", 1000)
    client.close()

    coordinator.wait_for_total(1401, "shop.sales")
    views = site.metric(EVENTS, counter="shop.views")
    assert views > 0 and views % 4 == 0
    assert site.metric(EVENTS) == 1401 + views
    assert site.metric(REJECTED) == site.metric(REJECTED, reason="bad_value") == 1


@pytest.mark.parametrize("transport", ["udp", "unix"])
def test_datadog_client_with_split_tags(processes, transport, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coordinator = processes.coordinator()
    address = "127.0.0.1:0" if transport == "udp" else "unix:statsd.sock"
    site = processes.site(
        coordinator, "--statsd", address, "--statsd-split", "shop", "--http", "127.0.0.1:0"
    )
    target = (
        {"host": "127.0.0.1", "port": statsd_port(site)}
        if transport == "udp"
        else {"socket_path": "statsd.sock", "socket_timeout": 30}
    )
    client = datadog.DogStatsd(
        **target, constant_tags=["env:test"], container_id="ci-77", disable_telemetry=True
    )
    client.event("deploy", "first line\norders:5|c", tags=["shop:north"])
    client.service_check("db", client.OK, message="orders:5|c")
    with client:
        for _ in range(300):
            client.increment("orders", tags=["shop:north"])
            client.increment("orders", 0.5, tags=["beta", "shop:south"])
            client.histogram("basket", 3.5)
            client.distribution("wait", 12, tags=["shop:north"])
    client.count_with_timestamp("orders", 7, 1_700_000_000)
    client.close_socket()

    eventually(lambda: site.metric(EVENTS, counter="orders") == 7)
    assert (site.metric(EVENTS), site.metric(REJECTED)) == (457, 0)
    assert site.stop() == 0
    coordinator.wait_for_total(300, "orders.north")
    coordinator.wait_for_total(150, "orders.south")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("flags", "limit"), [([], 10_000), (["--max-counters", 5], 5)])
def test_flood_of_names_meets_the_limit_and_old_counters_go_on(processes, flags, limit):
    coordinator = processes.coordinator()
    site = processes.site(coordinator, "--statsd", "127.0.0.1:0", "--http", "127.0.0.1:0", *flags)
    flood = [f"n{number}:1|c" for number in range(limit + 499)]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(("127.0.0.1", statsd_port(site)))
        sender.send(b"old:1|c")
        for start in range(0, len(flood), 700):
            sender.send("\n".join(flood[start : start + 700]).encode())
        site.wait_for_log("--max-counters")
        sender.send(b"late:1|c\nlate:1|c\nold:2|c")

    coordinator.wait_for_total(3, "old")
    eventually(lambda: site.metric(REJECTED, reason="counter_limit") == 502)
    assert site.metric(EVENTS) == limit + 2
    assert site.log.count("--max-counters") == 1


def test_stdin_hands_in_exact_counts_and_exits(processes):
    coordinator = processes.coordinator()
    result = tallywire(
        *("site", "--coordinator", coordinator.address, "--stdin", "--counter", "http.{status}"),
        *("--match", r"^(?P<status>\d{3}) (?P<weight>\d+)$"),
        input="200 3\nnoise\n404 1\n" * 50_000 + "200 1",
    )
    assert result.returncode == 0, result.stderr
    coordinator.wait_until_sure()
    for name, total in ("http.200", 150_001), ("http.404", 50_000):
        reading = coordinator.reading(name)
        assert (reading.estimate, reading.exact) == (total, True)


def test_stdin_tells_each_kind_of_rejection_once_and_sums_up(processes):
    coordinator = processes.coordinator()
    result = tallywire(
        *("site", "--coordinator", coordinator.address, "--stdin", "--counter", "{name}"),
        *("--match", r"(?P<name>.*)=(?P<weight>\S+)"),
        input="n=5\nn=-\nn=abc\nn=-2\n\x1b[2J=1\n\x07=1\nnoise\n",
    )
    assert result.returncode == 0, result.stderr
    assert coordinator.reading("n").estimate == 5
    told = re.findall(r"not counting ('.*?')", result.stderr)
    assert told == ["'n=-'", "'n=-2'", r"'\x1b[2J'"]
    assert "7 read, 1 counted, 5 rejected, 1 not matched" in result.stderr


def test_sigterm_counts_all_that_an_open_tcp_connection_has_sent(processes):
    coordinator = processes.coordinator()
    site = processes.site(coordinator, "--statsd", "tcp://127.0.0.1:0")
    port = int(site.wait_for_log(r"StatsD on tcp://127\.0\.0\.1:(\d+)")[1])
    client = statsd.TCPStatsClient("127.0.0.1", port)
    for _ in range(5000):
        client.incr("sales")
    client.decr("sales")
    assert site.stop() == 0
    client.close()
    assert coordinator.reading("sales").estimate == 5000
    assert "not counting 'sales:-1|c'" in site.log


def test_a_closed_stdin_is_a_wrong_call():
    flags = ("--coordinator", free_address(), "--stdin")
    done = tallywire("site", *flags, preexec_fn=lambda: os.close(0), timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "standard input is closed" in done.stderr


def test_sigterm_ends_a_site_whose_stdin_stays_open(processes):
    coordinator = processes.coordinator()
    site = processes.site(coordinator, "--stdin", stdin=subprocess.PIPE, bufsize=0)
    site.popen.stdin.write(b"one\ntwo\n")
    assert site.stop() == 0
    assert coordinator.reading().estimate == 2


def test_failure_of_a_running_source_is_one_line(processes, tmp_path):
    packed = tmp_path / "log.gz"
    packed.write_bytes(gzip.compress(b"line\n"))
    coordinator = processes.coordinator()
    with packed.open("rb") as stdin:
        result = tallywire("site", "--coordinator", coordinator.address, "--stdin", stdin=stdin)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("error: standard input is compressed")
    assert "Traceback" not in result.stderr


def test_kill_in_the_middle_of_a_backlog_neither_recounts_nor_skips(processes, tmp_path):
    path = tmp_path / "app.log"
    block = b"".join(b"%d\n" % number for number in range(100_000))
    coordinator = processes.coordinator()
    flags = ["--tail", path, "--from-start", "--state-dir", tmp_path / "state"]
    # By weight, so that a repeated line cannot make up for a skipped one.
    flags += ["--match", r"^(?P<weight>\d+)$"]
    confirmed = 0
    for _ in range(2):
        with path.open("ab") as file:
            file.write(block * 3)
        site = processes.site(coordinator, *flags)

        def saved_more(least=confirmed):
            reading = coordinator.reading(exact=True)
            return reading and reading.estimate > least and reading.estimate

        confirmed = eventually(saved_more)
        site.kill()

    site = processes.site(coordinator, *flags)
    total = 6 * sum(range(100_000))
    coordinator.wait_for_total(total)
    assert site.stop() == 0
    assert coordinator.reading(exact=True).estimate == total


def test_flags_that_count_nothing_are_warned_of(processes):
    coordinator = processes.coordinator()
    assert "has nothing to count" in processes.site(coordinator).log
    statsd = processes.site(coordinator, "--statsd", "127.0.0.1:0", "--counter", "orders")
    assert "--counter has no effect" in statsd.log
