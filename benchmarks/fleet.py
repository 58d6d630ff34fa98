"""Real sites, packed into a worker process, each on a connection of its own."""

import inspect
import random
import sys
import time

from tallywire import Client, Site
from tallywire.errors import UnknownCounterError
from tests.support.processes import eventually

# So small that `lean` reports every event as one sample, and never needs to collect counts.
EVERY_EVENT_EPSILON = 1e-9


def prompt_site(address: str) -> Site:
    """One that does not linger. The last release runs this too, and has no such argument."""
    lingers = "linger" in inspect.signature(Site).parameters
    return Site(address, linger=0) if lingers else Site(address)


def counter_name(number: int) -> str:
    return f"shop.orders.{number}"


def wait_until_open(client: Client, counters: int, sites: int, exact: bool = True) -> None:
    """Waits until that many sites have answered for the last counter that a Fleet opens."""

    def opened() -> bool:
        try:
            reading = client.get(counter_name(counters - 1), exact=exact)
        except UnknownCounterError:
            return False
        return (reading.exact or not exact) and reading.sites == reading.estimate == sites

    eventually(opened, seconds=180)


class Fleet:
    def __init__(self, address: str) -> None:
        # Hundreds of threads that wait for the interpreter would each wake every 5 ms to ask for
        # it. Sites in processes of their own have no such cost.
        sys.setswitchinterval(0.5)
        self._address = address
        self._sites: dict[Site, list] = {}
        self._rng = random.Random(1)

    def grow(self, sites: int, counters: int) -> None:
        """Each site counts one event under each name that is new to it."""
        while len(self._sites) < sites:
            self._sites[prompt_site(self._address)] = []
        for site, opened in self._sites.items():
            for number in range(len(opened), counters):
                opened.append(site.counter(counter_name(number)))
                opened[-1].inc()

    def trickle(self, events: int, a_second: int) -> None:
        """Counts at random sites and counters, at an even pace."""
        sites = list(self._sites.values())
        for _ in range(events):
            self._rng.choice(self._rng.choice(sites)).inc()
            time.sleep(1 / a_second)
