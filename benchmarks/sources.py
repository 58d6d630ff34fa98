"""Measures the StatsD, pipe and file sources, each beside the least that its job could cost.

Run it as `python -m benchmarks.sources`. Each source feeds a real site that is connected to a
coordinator. Times are the CPU time of the site's process, its messages included.
"""

import argparse
import contextlib
import math
import random
import re
import resource
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.report import verdict
from benchmarks.rig import Rig
from site_agent.runtime.agent import Agent, AgentOptions
from site_agent.sources.matching import LineRule
from site_agent.sources.statsd.datagrams import RECEIVE_BUFFER_BYTES
from site_agent.sources.statsd.source import StatsdSource
from site_agent.sources.stdin import StdinSource
from site_agent.sources.tail.source import TailSource
from tallywire import Client, Reading
from tallywire.wire.address import Addresses
from tests.support.processes import eventually

LINES_A_PACKET = 20
TARGET_LINES_A_SECOND = 300_000
TARGET_TIMES_WC = 5
TURNS = 5
# The StatsD packets are sent this often, since making them takes longer than counting them.
PASSES = 5
WAIT_SECONDS = 60.0
# More than the kernel charges a receive buffer for one of these packets.
PACKET_COST_BYTES = 4096
ACCESS_LINE = (
    '192.0.2.7 - - [01/Mar/2025:09:30:00 +0000] "GET /basket/{} HTTP/1.1" {} 612 "-" "curl/8"\n'
)


def plain_line(rng: random.Random) -> str:
    return f"shop.orders.{rng.randrange(100)}:1|c"


def tagged_line(rng: random.Random) -> str:
    return f"shop.orders.{rng.randrange(5000)}:1|c|#env:prod,shop:s{rng.randrange(50)}"


def split_line(rng: random.Random) -> str:
    return f"{plain_line(rng)}|#env:prod,shop:s{rng.randrange(10)}"


def unique_line(rng: random.Random) -> str:
    """The worst case, because the parser reads equal lines only once."""
    return f"shop.bytes.{rng.randrange(100)}:{rng.randrange(10**6)}|c"


# How a line is made, and the tags to split by.
TRAFFIC: dict[str, tuple[Callable[[random.Random], str], list[str]]] = {
    "100 names": (plain_line, []),
    "5,000 names with tags": (tagged_line, []),
    "100 names split by a tag into 1,000": (split_line, ["shop"]),
    "100 names, every value different": (unique_line, []),
}


def all_exact(readings: list[Reading]) -> list[Reading]:
    return readings if all(reading.exact for reading in readings) else []


@contextlib.contextmanager
def site_that_must_count(events: int) -> Iterator[Agent]:
    """A real site, connected to a new coordinator whose totals are checked at the end."""
    with Rig() as rig:
        address = rig.processes.coordinator().address
        agent = Agent(AgentOptions(Addresses.parse(address), linger=0))
        agent.start()
        try:
            agent.shared.wait(lambda core: core.link.is_connected, WAIT_SECONDS)
            yield agent
            with Client(address) as client:
                # A collection times out while the coordinator is still behind.
                readings = eventually(lambda: all_exact(client.list(exact=True)), WAIT_SECONDS)
        finally:
            agent.close(WAIT_SECONDS)
    if (counted := sum(reading.estimate for reading in readings)) != events:
        raise RuntimeError(f"counted {counted} of {events} events")


def receive_seconds(packets: list[bytes], port: int, take: Callable[[int], None]) -> float:
    """Fills the receive buffer again and again for `take`, and times all but the sending."""
    began, sending = time.process_time(), 0.0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        # The kernel grants this socket the same buffer as the receiver.
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        in_flight = sender.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // PACKET_COST_BYTES
        for start in range(0, len(packets), in_flight):
            burst = packets[start : start + in_flight]
            sending -= time.thread_time()
            for packet in burst:
                sender.sendto(packet, ("127.0.0.1", port))
            sending += time.thread_time()
            take(len(burst))
    return time.process_time() - began - sending


def bare_seconds(packets: list[bytes]) -> float:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        receiver.bind(("127.0.0.1", 0))

        def take(count: int) -> None:
            for _ in range(count):
                receiver.recv(65_535)

        return receive_seconds(packets, receiver.getsockname()[1], take)


def statsd_seconds(packets: list[bytes], split: list[str]) -> float:
    sent = sum(int(value) for packet in packets for value in re.findall(rb":(\d+)\|c", packet))
    with (
        site_that_must_count(sent) as agent,
        contextlib.closing(StatsdSource(agent, "127.0.0.1:0", split)) as source,
    ):

        def take(count: int) -> None:
            while source.take_burst(timeout_seconds=0):
                pass

        seconds = receive_seconds(packets, int(source.address.rpartition(":")[2]), take)
        source.take_burst(timeout_seconds=0.1)
    return seconds


def measure_statsd(lines: int) -> None:
    print(f"StatsD over UDP, {LINES_A_PACKET} lines a packet; target {TARGET_LINES_A_SECOND:,}/s")
    for title, (line, split) in TRAFFIC.items():
        rng = random.Random(1)
        packets = [
            "\n".join(line(rng) for _ in range(LINES_A_PACKET)).encode()
            for _ in range(lines // LINES_A_PACKET)
        ]
        packets *= PASSES
        bare, ours = bare_seconds(packets), statsd_seconds(packets, split)
        rate = len(packets) * LINES_A_PACKET / ours
        print(
            f"  {title}: {rate:,.0f} lines/s, {ours / bare:.1f}× the time of a bare receive loop"
            f" ({verdict(rate >= TARGET_LINES_A_SECOND)})"
        )


def stream_seconds(lines: list[str]) -> float:
    """Another process writes, so that its time is not counted."""
    with (
        site_that_must_count(len(lines)) as agent,
        contextlib.closing(StatsdSource(agent, "tcp://127.0.0.1:0")) as source,
        tempfile.TemporaryFile("w+") as file,
        socket.create_connection(("127.0.0.1", int(source.address.rpartition(":")[2]))) as client,
    ):
        file.write("\n".join(lines) + "\n")
        file.seek(0)
        began = time.process_time()
        with subprocess.Popen(["cat"], stdin=file, stdout=client.fileno()) as writer:
            while source.take_burst(timeout_seconds=0.1) or writer.poll() is None:
                pass
        while source.take_burst(timeout_seconds=0.1):
            pass
        return time.process_time() - began


def measure_stream(lines: int) -> None:
    rng = random.Random(1)
    seconds = stream_seconds([plain_line(rng) for _ in range(lines)] * PASSES)
    print(f"StatsD over TCP, 100 names: {lines * PASSES / seconds:,.0f} lines/s")


def stdin_seconds(agent: Agent, path: Path, rule: LineRule) -> float:
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as writer:
        assert writer.stdout is not None
        began = time.process_time()
        StdinSource(agent, rule, writer.stdout.fileno()).run(threading.Event())
        return time.process_time() - began


def wc_seconds(path: Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(["wc", "-l", path], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def tail_seconds(agent: Agent, path: Path, rule: LineRule) -> float:
    agent.count({}, dict.fromkeys(agent.positions()))  # Forgets the last turn's bookmarks.
    began = time.process_time()
    with contextlib.closing(TailSource(agent, rule, [str(path)], from_start=True)) as source:
        source.read(seconds=math.inf)
    return time.process_time() - began


def measure_tail(megabytes: int) -> None:
    block = "".join(ACCESS_LINE.format(n, 200 if n % 9 else 404) for n in range(10_000)).encode()
    blocks = -(-megabytes * 10**6 // len(block))
    lines = blocks * 10_000
    print(f"--tail of {megabytes:,} MB in {lines:,} lines; target {TARGET_TIMES_WC}× wc -l")
    with tempfile.TemporaryDirectory() as folder, site_that_must_count((TURNS + 3) * lines) as site:
        path = Path(folder) / "access.log"
        with path.open("wb") as file:
            file.writelines([block] * blocks)
        rule = LineRule("events", None)
        turns = [(wc_seconds(path), tail_seconds(site, path, rule)) for _ in range(TURNS)]
        wc, plain = map(min, zip(*turns, strict=True))
        print(
            f"  every line: {plain:.2f} s, {plain / wc:.1f}× wc -l"
            f" ({verdict(plain <= TARGET_TIMES_WC * wc)})"
        )
        by_status = LineRule("http.{status}", r'" (?P<status>\d{3}) ')
        matched = tail_seconds(site, path, by_status)
        print(f"  --match by status: {lines / matched:,.0f} lines/s, {matched / wc:.0f}× wc -l")
        print("--stdin of the same, from a pipe")
        for title, each in ("every line", rule), ("--match by status", by_status):
            print(f"  {title}: {lines / stdin_seconds(site, path, each):,.0f} lines/s")


def main(statsd_lines: int = 400_000, tail_megabytes: int = 1000) -> None:
    measure_statsd(statsd_lines)
    measure_stream(statsd_lines)
    measure_tail(tail_megabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--statsd-lines", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--tail-megabytes", type=int, default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
