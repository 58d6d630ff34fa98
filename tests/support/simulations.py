"""Shorthands for simulated runs."""

from adversary.jobs import Job, simulate
from adversary.workload import Attack
from tallywire.protocols.settings import Settings


def attacked(strategy, sites, events, seed=1, coins="skip", **settings):
    """The finished Run."""
    job = Job(Settings(**settings), sites, Attack(strategy, events), seed, coins, sized=False)
    return simulate(job)


def error_at(run, events):
    return abs(run.record.at(events).estimate - events) / events
