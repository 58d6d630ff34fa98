"""One seed: faults, then healing, then the final reckoning."""

from coordinator.storage.memory import at_once
from tallywire.series import series_of, shard_of
from tests.faultsim.cluster.faults import Faults
from tests.faultsim.cluster.world import MAX_HEALING_SECONDS, World
from tests.faultsim.ledger import require
from tests.faultsim.run import SeedFailedError


def run_seed(seed, trace=None):
    """Returns how often it saw each kind of thing, or raises SeedFailedError."""
    world = World(seed, trace)
    try:
        world.clock.run(world.rng.choice((0, 0.3, 0.3, 2.6)))
        Faults(world).strike(world.rng.choice((8, 14, 32)))
        _heal(world)
        _check_readings(world)
        _ask_for_too_much(world)
        _close_sites(world)
        _check_database(world)
    except Exception as error:
        raise SeedFailedError(
            f"seed {seed} failed at {world.clock.now:.3f} s: {error!r}; replay it with "
            f"python -m tests.faultsim.cluster --first {seed} --seeds 1 --trace"
        ) from error
    world.seen[f"shards: {world.shards}"] += 1
    world.seen["simulated seconds"] += round(world.clock.now)
    return world.seen


def _heal(world):
    """No new fault begins. Those under way run their course."""
    world.log("healing")
    for node in world.nodes.values():
        node.freezes_in_save = node.fades_for = 0.0
    world.wait(lambda: _is_even(world), "all shards are owned evenly")
    world.wait(lambda: _is_even(world) and _are_sites_back(world), "the sites find every shard")


def _is_even(world):
    if not world.nodes:
        world.start_node()
    nodes, now = world.nodes.values(), world.clock.now
    for node in nodes:
        is_troubled = now < max(node.no_database_until, node.flaky_until)
        if is_troubled or node.keeper.is_leaving or not node.is_reachable:
            return False
    shares = [len(node.local) for node in nodes]
    return sum(shares) == world.shards and max(shares) - min(shares) <= 1


def _are_sites_back(world):
    for host in world.hosts:
        host.start()
    return all(host.is_settled for host in world.hosts)


def _check_readings(world):
    """A read can still meet a fault's after-effects, such as a dead connection, so it may retry."""
    truth, unread, asked = world.truth, list(world.keys), set()

    def read(key):
        def on_readings(readings):
            asked.remove(key)
            if readings is None:
                return
            is_exact = all(reading.exact for reading in readings.values())
            lows = {place: reading.low for place, reading in readings.items() if reading.low}
            is_whole = lows == {place: n for place, n in _totals(truth, key).items() if n}
            if is_whole and (is_exact or truth.has_vanished):
                world.seen["exact at the end" if is_exact else "a site vanished"] += 1
                unread.remove(key)
            else:
                world.log("not yet:", readings, _totals(truth, key))

        for node in world.nodes.values():
            if key not in asked and (tenure := node.local.get(shard_of(key, world.shards))):
                asked.add(key)
                node.do(world.read, (tenure, key, on_readings))

    def is_done():
        for key in list(unread):
            read(key)
        return not unread

    world.wait(is_done, "the totals end exact")


def _ask_for_too_much(world):
    """One more than is left, which fits if any grant has been forgotten."""
    quota = world.quota
    span = series_of(quota.key).span_at(world.wall)
    if admitted := world.truth.admitted[quota.key, span and span[0]]:
        request = world.rng.choice(world.hosts).take(quota, quota.limit - admitted + 1)
        world.wait(lambda: request.decision is not None, "a request is decided")


def _close_sites(world):
    for host in world.hosts:
        host.leave(MAX_HEALING_SECONDS)
    world.wait(lambda: not any(host.core for host in world.hosts), "sites can leave")
    for host in world.hosts:
        require(not host.folder, "a state folder ends empty", host.folder)


def _check_database(world):
    """As the next owner would find it, with no site left to mend anything."""
    for arrive in world.stragglers:
        arrive()
    database = world.database
    for key in world.keys:
        shard, series = shard_of(key, world.shards), series_of(key)
        expected = _totals(world.truth, key)
        if not expected:
            continue
        state = world.new_core(database.load(shard), 0.0).state
        if not series.window_id:
            counter = state.counters.by_name.get(key)
            saved = [counter.books.known if counter else 0]
        elif family := state.series.families.get(series.family):
            store, starts = database.rows[shard].store, [start for _, start in expected]
            saved = at_once(store.sum_windows(family.labelled(series), starts, 0))
        else:
            saved = [0] * len(expected)
        require(saved == list(expected.values()), "the database ends exact", saved, expected)


def _totals(truth, key):
    totals = truth.totals.items()
    return {at: n for at, n in totals if at == key or (isinstance(at, tuple) and at[0] == key)}
