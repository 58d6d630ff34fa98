"""How an adversary chooses the site of the next event."""

import itertools
import random
from collections.abc import Callable

from adversary.run import Run, Steps

CHUNK_EVENTS = 20_000


def uniform(run: Run, rng: random.Random) -> Steps:
    """Sees nothing, and picks sites at random."""
    sites = range(run.target.sites)
    while run.left:
        yield from run.play(rng.choices(sites, k=min(run.left, CHUNK_EVENTS)))


def single_site(run: Run, rng: random.Random) -> Steps:
    """Sees nothing, and feeds one site."""
    while run.left:
        run.feed(0)
        yield


def round_robin(run: Run, rng: random.Random) -> Steps:
    """The paper's attack: sees the estimate, and feeds a site until that changes."""
    target, site = run.target, 0
    while run.left:
        before = target.estimate
        run.feed(site)
        if target.estimate != before:
            site = (site + 1) % target.sites
        yield


def wiretap(run: Run, rng: random.Random) -> Steps:
    """Sees the traffic, and feeds a site until it reports."""
    site = 0
    while run.left:
        if run.feed(site):
            site = (site + 1) % run.target.sites
        yield


def peek(run: Run, rng: random.Random) -> Steps:
    """Sees the sites' memory, and keeps each one event short of its next report."""
    simulator = run.simulator
    for site in itertools.cycle(range(simulator.sites)):
        # The events must go somewhere, so a site that is already one short has to report.
        if run.left and not simulator.peek(site):
            run.feed(site, 1)
        while run.left and (quiet := simulator.peek(site)):
            run.feed(site, quiet)
        if not run.left:
            return
        yield


Strategy = Callable[[Run, random.Random], Steps]

STRATEGIES: dict[str, Strategy] = {
    "uniform": uniform,
    "single-site": single_site,
    "round-robin": round_robin,
    "wiretap": wiretap,
    "peek": peek,
}
