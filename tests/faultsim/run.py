"""One seed: faults, then healing, then the final reckoning."""

import collections
from collections.abc import Callable

from coordinator.core.limits import Limits
from tallywire.reading import Reading
from tests.faultsim.audit import audit_sites
from tests.faultsim.faults import Faults
from tests.faultsim.ledger import Life, require
from tests.faultsim.trials import Trials
from tests.faultsim.world import World

MAX_HEALING_SECONDS = 90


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
        _heal(world)
        _check_totals(world)
        Trials(world, _write_off(world)).run_one()
        _heal(world)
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


def _heal(world: World) -> None:
    world.log("healing")
    world.disk_full_until = world.store_hangs_until = 0
    world.clock.run(0.001)
    world.start_coordinator()
    world.server.state.limits = Limits(lost_after_seconds=world.limits.lost_after_seconds + 20)
    for host in world.hosts:
        host.cut_off_until = host.disk_full_until = 0

    def healed() -> bool:
        for host in world.hosts:
            host.start()
            if host.counting and {*(host.folder or ())} - {host.core.live.id, *host.handing_in}:
                host.leave(MAX_HEALING_SECONDS)  # What was refused waits for the next process.
        server, live = world.server, _live(world)
        # A copied folder is turned away for as long as the original is connected.
        sessions = [s for s in server.sessions.values() if s.stream.site or s.life not in live]
        return (
            all(host.is_idle for host in world.hosts)
            and all(world.life(each) in live for host in world.hosts for each in host.handing_in)
            and len(sessions) == len(world.hosts)
            and all(session.connection.is_sound for session in sessions)
            and server.is_idle
        )

    _wait(world, healed, "the cluster heals")


def _live(world: World) -> set[Life]:
    return {host.witness.life for host in world.hosts if host.core}


def _check_totals(world: World) -> list[Reading]:
    server, live = world.server, _live(world)
    for host in world.hosts:
        missing = host.witness.counted.keys() - server.counters.keys()
        require(not missing, "every live site counts", missing)
    reads = [server.read_exactly(counter) for counter in server.counters.values()]
    _wait(world, lambda: not server.requests, "an exact read never hangs")
    for read in reads:
        world.ledger.check_healed(read.counter, read.reading, live, server.find().has_evicted)
        world.seen["exact at the end" if read.reading.exact else "a site vanished"] += 1
    audit_sites(server.state)
    return [read.reading for read in reads]


def _write_off(world: World) -> dict[str, int]:
    """Accepts whatever is missing, and returns the totals."""
    server, state = world.server, world.server.state
    state.limits, limits = Limits(lost_after_seconds=2), state.limits
    sites = state.sites.by_incarnation
    _wait(world, lambda: len(sites) == len(world.hosts), "sites that have vanished are given up")
    state.limits = limits
    server.write_off(None)
    _wait(world, lambda: not server.requests, "a write-off never hangs")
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
    _wait(world, lambda: not any(h.core for h in world.hosts) and server.is_idle, "sites can leave")
    for counter in server.counters.values():
        world.ledger.check_healed(counter, state.reading(counter), set(), server.find().has_evicted)
        confirmed = state.writes.confirmed(counter)
        require(confirmed == counter.books.known, "all that is known gets confirmed", confirmed)


def _wait(world: World, condition: Callable[[], bool], promise: str) -> None:
    deadline = world.clock.now + MAX_HEALING_SECONDS
    while not condition():
        require(world.clock.now < deadline, promise)
        world.clock.run(0.7)
