"""What has to hold of series once the faults have stopped, and their promises with a time."""

from tallywire.series import Series, series_of
from tests.faultsim.ledger import require
from tests.faultsim.plan import SKEW_SECONDS
from tests.faultsim.world import World

FINAL_SECONDS = 15
MOST_WINDOWS = 40


class SeriesTrials:
    def __init__(self, world: World) -> None:
        self._world, self._rng, self._clock = world, world.rng, world.clock
        self._families = list(dict.fromkeys(Series(*series_of(k)[:2]) for k in world.plan.series))
        self._windowed = [key for key in world.plan.series if series_of(key).window]

    def check_delivered(self) -> None:
        """Every reading is checked against the ledger, which now demands all that is alive."""
        world = self._world
        for family in self._families:
            self._read(family)
        live = {host.witness.life for host in world.hosts if host.core}
        for tally in world.series.every_tally():
            if tally.life in live and not (tally.is_dropped or tally.is_excused):
                part = world.series.parts.get(tally)
                require(
                    (part.told if part else 0) == tally.counted, "every live series counts", tally
                )

    def check_exact(self, promise: str = "every kept window is exact after healing") -> None:
        world = self._world
        world.wait(lambda: not self._is_refusal_recent(), "a refusal is forgotten")
        for family in self._families:
            began = world.wall
            for reading in self._read(family):
                if not self._may_be_inexact(reading, began):
                    require(reading.exact, promise, reading)

    def run_one(self) -> None:
        if self._windowed:
            trial = self._rng.choice((self.finality, self.outage, self.deletion, self.memory))
            if trial == self.deletion and not self._can_delete():
                trial = self.finality
            self._world.log("trial:", trial.__name__)
            self._world.seen[f"trial: {trial.__name__}"] += 1
            trial()

    def finality(self) -> None:
        series, world = self._count(), self._world
        span = series.span_at(world.wall)
        self._clock.run(span[1] - world.wall + FINAL_SECONDS)
        count = min(world.limits.keep_windows, MOST_WINDOWS)
        for reading in self._result(world.server.reader.read(series, "history", False, count)):
            if reading.window_end.timestamp() <= span[1]:
                require(reading.final, "a window is final in time", reading)
                require(reading.exact or world.was_ahead, "a window is final in time", reading)

    def outage(self) -> None:
        world = self._world
        for host in world.hosts:
            host.core.live.max_closed = 10**6
            host.cut_off(10)
        if world.plan.store != "memory":
            world.stop_coordinator(wipe=False)
        for _ in range(5):
            self._count()
            self._clock.run(2)
        world.heal()
        self.check_delivered()
        self.check_exact("an outage moves no event")

    def deletion(self) -> None:
        """What is counted after a deletion has returned is kept."""
        world, key = self._world, self._rng.choice(self._world.plan.series)
        self._count(key)
        self._result(world.server.reader.delete(series_of(key)))
        before = len(world.series.every_tally())
        self._count(key)
        require(len(world.series.every_tally()) > before, "a series starts anew when deleted")
        tally = world.series.tallies[series_of(key).family][-1]
        self.check_delivered()
        require(not tally.is_excused, "a series starts anew when deleted", tally)

    def memory(self) -> None:
        world, table = self._world, self._world.server.state.series
        self._count()

        def is_given_back() -> bool:
            lives = [host.core.live for host in world.hosts]
            at_sites = any(counter.span for live in lives for counter in live.every_counter())
            held = any(family.periods or family.carried for family in table.windowed)
            return not (at_sites or held or table.window_counters or table.windowed_series)

        def is_pruned() -> bool:
            return all(
                start >= family.window.start_before(world.wall, world.limits.keep_windows + 1)
                for family in table.windowed
                for start in family.stored
            )

        world.wait(is_given_back, "memory is given back")
        if not world.began_behind:
            world.wait(is_pruned, "old windows are dropped", 2 * self._clock.now)

    def _can_delete(self) -> bool:
        """Not while a copy waits that is older than a total's first report: it counts as new."""
        hosts = self._world.hosts
        return all(
            all(host.generations.get(each, ())) for host in hosts for each in host.handing_in
        )

    def _count(self, key: str | None = None) -> Series:
        key = key or self._rng.choice(self._windowed)
        self._rng.choice(self._world.hosts).count(key, self._rng.choice((1, 40, 2_000)), True)
        return series_of(key)

    def _read(self, family: Series) -> list:
        count = min(self._world.limits.keep_windows, MOST_WINDOWS)
        kind = "history" if family.window else "sum"
        return self._result(self._world.server.reader.read(family, kind, True, count))

    def _result(self, call):
        results = self._world.server.reader.run(call)
        self._world.wait(lambda: results, "a call about series never hangs")
        require(not isinstance(results[0], Exception), "a healed cluster answers", results)
        return results[0]

    def _is_refusal_recent(self) -> bool:
        state = self._world.server.state
        return not all(
            state.coverage.doubt(family.name, "", (-2, -1), state.now, state.wall).is_final
            for family in self._families
        )

    def _may_be_inexact(self, reading, began: float) -> bool:
        """If it has only just ended, or a coordinator whose clock was ahead may have dropped it."""
        if reading.window is None:
            return False
        is_fresh = began - 2 * SKEW_SECONDS < reading.window_end.timestamp() <= self._world.wall
        return is_fresh or (self._world.was_ahead and not reading.bounded)
