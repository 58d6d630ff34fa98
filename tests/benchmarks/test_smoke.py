"""Each benchmark at a toy size. They check their own totals; no test here looks at a time."""

import gzip
import re
import shutil
import socket
import sys

import pytest

from benchmarks import checkpoints, latency, scaling, shapes, sites, versus_redis
from benchmarks.handling import Handling
from benchmarks.race import Result
from benchmarks.tcp import crossed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read Linux's counters")


def verdicts(capsys):
    return len(re.findall(r"\((met|MISSED)\)", capsys.readouterr().out))


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "flights.csv.gz"
    rows = "departure,dest\n2020-05-01 10:00,B\n2020-05-01 10:00,B\n2020-05-01 10:09,A\n"
    path.write_bytes(gzip.compress(rows.encode()))
    return path


@pytest.mark.skipif(not shutil.which("redis-server"), reason="redis-server is not installed")
def test_versus_redis_runs(monkeypatch, capsys, log):
    race, results = versus_redis.race, {}

    def race_each_sender_once(traffic, senders):
        if new := {name: sender for name, sender in senders.items() if name not in results}:
            results.update(race(traffic, new))
        return {name: results[name] for name in senders}

    monkeypatch.setattr(versus_redis, "race", race_each_sender_once)
    monkeypatch.setattr(versus_redis, "PUSH_SECONDS", [0.1])
    monkeypatch.setattr(versus_redis, "FAST_PUSH_SECONDS", [[0.1]])
    versus_redis.main(sites=2, events=100, seconds=0.2, log=log)
    assert verdicts(capsys) == 3
    command = b"*3\r\n$6\r\nINCRBY\r\n$6\r\nevents\r\n$1\r\n1\r\n"
    replies = "".join(f":{total}\r\n" for total in range(1, 101))
    assert results[versus_redis.EVERY_EVENT].payload_bytes == 100 * len(command) + len(replies)


def test_sites_runs(capsys):
    sites.main(sites=3, rounds=2, processes=1)
    assert verdicts(capsys) == 2


def lines_a_sample(sites, counters):
    handling, lines = Handling(sites, counters), 0
    handle = handling.handle

    def count(*_):
        nonlocal lines
        lines += 1
        return count

    def traced(*arguments):
        tracer = sys.gettrace()
        sys.settrace(count)
        try:
            handle(*arguments)
        finally:
            sys.settrace(tracer)

    handling.handle = traced
    handling.seconds_a_sample(2_000)
    return lines / 2_000


@pytest.mark.parametrize(("small", "large"), [((10, 1), (1_000, 1)), ((2, 10), (2, 10_000))])
def test_a_sample_runs_as_many_lines_at_any_size(small, large):
    assert lines_a_sample(*large) == pytest.approx(lines_a_sample(*small), rel=0.01)


@pytest.mark.slow
def test_scaling_runs(monkeypatch, capsys):
    monkeypatch.setattr(scaling, "TURNS", 2)
    scaling.main(many_sites=12, sites=4, counters=20, samples=20, scrapes=1)
    assert verdicts(capsys) == 7


def test_latency_runs(monkeypatch, capsys):
    monkeypatch.setattr(latency, "PROTOCOLS", ["robust"])
    latency.main(processes=1, seconds=0.1, events=3)
    assert verdicts(capsys) == 1


@pytest.mark.slow
def test_checkpoints_runs(capsys):
    checkpoints.main(sites=2, time_scale=0.001)
    assert verdicts(capsys) == 2


def test_bytes_are_counted_both_ways_and_only_to_the_server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        with socket.create_connection(("127.0.0.1", port)) as site, listener.accept()[0] as server:
            site.sendall(b"x" * 100)
            server.sendall(server.recv(100, socket.MSG_WAITALL)[:7])
            site.recv(7, socket.MSG_WAITALL)
            result = crossed(port)
    assert (result.payload_bytes, len(result.local_ports)) == (107, 1)
    # The handshake, a segment each way, and perhaps a bare acknowledgement of each.
    assert 107 + 5 * 52 <= result.wire_bytes <= 107 + 7 * 52


def test_flights_keep_their_times_and_destinations(log):
    assert shapes.flights(ticks=2, sites=2, path=log).tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize(("our_error", "rival"), [(0.05, "slow"), (0.02, "fast"), (0, "fastest")])
def test_the_rival_is_the_cheapest_push_that_is_as_accurate(our_error, rival):
    costs = {versus_redis.OURS: (1, our_error), versus_redis.EVERY_EVENT: (1, 0)}
    costs |= {"slow": (10, 0.05), "fast": (20, 0.02), "fastest": (30, 0.01)}
    results = {name: Result(size, size, 0, worst, 0, 0) for name, (size, worst) in costs.items()}
    assert versus_redis.rival_pusher(results) == rival
