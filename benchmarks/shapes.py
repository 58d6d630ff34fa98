"""Seeded traffic: a table of events, with a row for each tick and a column for each site."""

import csv
import gzip
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

TICK_SECONDS = 0.002
BURSTS = 8

Traffic = NDArray[np.int64]


def _spread(events: int, weights: NDArray[np.float64]) -> Traffic:
    shares = weights.ravel() / weights.sum()
    return np.random.default_rng(1).multinomial(events, shares).reshape(weights.shape)


def steady(ticks: int, sites: int, events: int) -> Traffic:
    return _spread(events, np.ones((ticks, sites)))


def bursty(ticks: int, sites: int, events: int) -> Traffic:
    """A fifth of the events are steady. Each burst takes 1% of the time, at a quarter of sites."""
    rng = np.random.default_rng(2)
    bursts = np.zeros((ticks, sites))
    slot, length = ticks // BURSTS, max(1, ticks // 100)
    for number in range(BURSTS):
        start = number * slot + rng.integers(slot - length)
        bursts[start : start + length, rng.choice(sites, max(1, sites // 4), replace=False)] = 1
    return _spread(events, 0.8 * bursts / bursts.sum() + 0.2 / bursts.size)


def idle(ticks: int, sites: int, events: int) -> Traffic:
    """Each site wakes once, for 1% of the time."""
    rng = np.random.default_rng(3)
    awake = np.zeros((ticks, sites))
    length = max(1, ticks // 100)
    for site, start in enumerate(rng.integers(ticks - length, size=sites)):
        awake[start : start + length, site] = 1
    return _spread(events, awake)


def flights(ticks: int, sites: int, path: Path) -> Traffic:
    """The log's time is squeezed into the run, and its destinations are dealt out to the sites."""
    with gzip.open(path, "rt", newline="") as file:
        rows = [(row["departure"], row["dest"]) for row in csv.DictReader(file)]
    departures, destinations = zip(*rows, strict=True)
    minutes = np.array(departures, dtype="datetime64[m]").astype(np.int64)
    minutes -= minutes.min()
    _, places = np.unique(destinations, return_inverse=True)
    traffic = np.zeros((ticks, sites), dtype=np.int64)
    np.add.at(traffic, (minutes * ticks // (minutes.max() + 1), places % sites), 1)
    return traffic


def thinned(traffic: Traffic, ticks: int, events: int) -> Traffic:
    """The same shape, with fewer events in less time."""
    starts = np.arange(ticks) * len(traffic) // ticks
    return _spread(events, np.add.reduceat(traffic, starts).astype(float))
