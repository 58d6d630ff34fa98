"""What the tests of quotas share."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tallywire import Client

# A timeout that no loaded machine reaches.
PATIENT = 60


def at_once(actions):
    """Runs each on a thread of its own, and gives their results."""
    barrier = threading.Barrier(len(actions))

    def run(action):
        barrier.wait()
        return action()

    with ThreadPoolExecutor(len(actions)) as threads:
        return list(threads.map(run, actions))


def passed(decisions):
    decisions = list(decisions)
    assert all(decision.guaranteed for decision in decisions)
    return sum(map(bool, decisions))


def drain(quota):
    """Takes one at a time until it is refused, and says how many passed."""
    taken = 0
    while quota.take():
        taken += 1
        assert taken < 100_000
    return taken


def read_quota(coordinator, name, token=None, **labels):
    with Client(coordinator.address, token=token) as client:
        (reading,) = client.quotas(name, labels=labels)
    return reading


def stay_within_one(window_seconds, needed_seconds=60):
    """Waits for the next window, if this one would end in the middle of a test."""
    left = window_seconds - time.time() % window_seconds
    if left < needed_seconds:
        time.sleep(left + 0.01)
