"""What the process tests of labels and windows share."""

import subprocess
import sys
import time

from tallywire import TallywireError
from tests.support.processes import Process, eventually

# Counts each line `TENANT AMOUNT`, and prints its clock before and after. A lone number sets
# that clock so many seconds ahead, and `flush` flushes.
_HOST = """
import sys, time
real, ahead = time.time, 0.0
time.time = lambda: real() + ahead
from tallywire import Site
with Site(sys.argv[1], state_dir=sys.argv[3] or None) as site:
    hits = site.counter("hits", window=sys.argv[2])
    for line in sys.stdin:
        before, words = time.time(), line.split()
        if len(words) == 2:
            hits.labels(tenant=words[0]).inc(int(words[1]))
        elif words == ["flush"]:
            assert site.flush(60)
        else:
            ahead = float(words[0])
        print(before, time.time(), flush=True)
"""


class Host(Process):
    """An application that counts `hits` by tenant."""

    def ask(self, line):
        self.popen.stdin.write(f"{line}\n")
        self.popen.stdin.flush()
        answer = self.popen.stdout.readline()
        assert answer, self.log
        return map(float, answer.split())

    def count(self, tenant, amount, seconds=1):
        """Returns the start of the window of that length in which it counted."""
        eventually(lambda: time.time() % seconds < 0.3 * seconds, pause_seconds=0.005)
        before, after = self.ask(f"{tenant} {amount}")
        assert before // seconds == after // seconds, "the host stalled within one inc()"
        return int(before // seconds * seconds)


def host(processes, address, window="1s", state_dir=""):
    command = [sys.executable, "-c", _HOST, address, window, state_dir]
    started = processes.start(
        command, Host, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    started.ask(0)
    return started


def until(read, condition, seconds=60):
    """Reads until the result meets the condition, and returns that result."""
    seen = [None]

    def is_met():
        try:
            seen[0] = read()
        except TallywireError as error:
            seen[0] = error
            return False
        return condition(seen[0])

    eventually(is_met, seconds, lambda: f"saw {seen[0]}", pause_seconds=0.1)
    return seen[0]


def by_start(client, count=100, **choice):
    return {int(r.window_start.timestamp()): r for r in client.history("hits", count, **choice)}


def settled(client, start, **choice):
    """The history, once the window with that start is final and exact."""
    return until(
        lambda: by_start(client, **choice),
        lambda found: start in found and found[start].final and found[start].exact,
    )


def totals(history):
    return {start: reading.estimate for start, reading in history.items() if reading.estimate}
