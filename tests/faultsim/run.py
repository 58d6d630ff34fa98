"""One seed: faults, then healing, then the final reckoning."""

import collections
from collections.abc import Callable
from dataclasses import replace

from tallywire.reading import Reading
from tests.faultsim.audit import audit_sites
from tests.faultsim.faults import Faults
from tests.faultsim.ledger import require
from tests.faultsim.quotas.trials import spend_a_quota
from tests.faultsim.series.trials import SeriesTrials
from tests.faultsim.trials import Trials
from tests.faultsim.world import MAX_HEALING_SECONDS, World


class SeedFailedError(Exception):
    pass


def run_seed(seed: int, trace: Callable[..., None] | None = None) -> collections.Counter[str]:
    """Returns how often it saw each kind of thing, or raises SeedFailedError."""
    world = World(seed, trace)
    try:
        faults, rng = Faults(world), world.rng
        for _ in range(world.plan.actions):
            faults.strike()
            world.clock.run(rng.choice((0, world.delay(), 3 * world.delay(), 1.5 * rng.random())))
        world.heal()
        _check_totals(world)
        series = SeriesTrials(world)
        series.check_delivered()
        totals = _write_off(world)
        series.check_exact()
        series.run_one()
        spend_a_quota(world)
        Trials(world, totals).run_one()
        world.heal()
        _dismiss_sites(world)
    except Exception as error:
        raise SeedFailedError(
            f"seed {seed} failed at {world.clock.now:.3f} s: {error!r}; replay it with "
            f"python -m tests.faultsim --first {seed} --seeds 1 --trace"
        ) from error
    finally:
        world.stop_coordinator(wipe=True)
    world.seen[f"protocol: {world.plan.settings.protocol}"] += 1
    world.seen[f"store: {world.plan.store}"] += 1
    return world.seen


def _check_totals(world: World) -> list[Reading]:
    server, live = world.server, world.live
    for host in world.hosts:
        missing = host.witness.counted.keys() - server.counters.keys()
        require(not missing, "every live site counts", missing)
    reads = [server.read_exactly(counter) for counter in server.counters.values()]
    world.wait(lambda: not server.requests, "an exact read never hangs")
    for read in reads:
        world.ledger.check_healed(read.counter, read.reading, live, server.find().has_evicted)
        world.seen["exact at the end" if read.reading.exact else "a site vanished"] += 1
    audit_sites(server.state)
    return [read.reading for read in reads]


def _write_off(world: World) -> dict[str, int]:
    """Accepts whatever is missing, and returns the totals."""
    server, state = world.server, world.server.state
    limits = state.limits
    server.set_limits(replace(limits, lost_after_seconds=2))
    sites = state.sites.by_incarnation
    world.wait(lambda: len(sites) == len(world.hosts), "sites that have vanished are given up")
    server.set_limits(limits)
    server.write_off(None)
    world.wait(lambda: not server.requests, "a write-off never hangs")
    readings = _check_totals(world)
    require(all(r.exact for r in readings), "the total is exact after a write-off", readings)
    require(not state.sites.lost, "no site is lost after a write-off", state.sites.lost)
    return {reading.counter: reading.estimate for reading in readings}


def _dismiss_sites(world: World) -> None:
    """With every site gone, a plain reading and the confirmed total have to be right too."""
    server, state = world.server, world.server.state
    for host in world.hosts:
        host.leave(MAX_HEALING_SECONDS)
    world.closing = True
    world.wait(lambda: not any(h.core for h in world.hosts) and server.is_idle, "sites can leave")
    for counter in server.counters.values():
        world.ledger.check_healed(counter, state.reading(counter), set(), server.find().has_evicted)
        confirmed = state.writes.confirmed(counter)
        require(confirmed == counter.books.known, "all that is known gets confirmed", confirmed)
