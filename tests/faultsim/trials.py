"""The promises that have a time in them. Each is tried on a cluster that has healed."""

from tests.faultsim.ledger import require
from tests.faultsim.world import World

QUIET_SECONDS = 15
AT_RISK_SECONDS = 5
RECONNECT_SECONDS = 15


class Trials:
    """Begins where every counter has just been read exactly."""

    def __init__(self, world: World, totals: dict[str, int]) -> None:
        self._world, self._rng, self._clock = world, world.rng, world.clock
        self._totals = totals
        self._host = world.rng.choice(world.hosts)
        self._travel_seconds = 3 * world.plan.latency_seconds

    def run_one(self) -> None:
        trials = (self.quiet, self.quiet, self.kill, self.flush, self.drain, self.silent_death)
        trial = self._rng.choice(trials)
        self._world.log("trial:", trial.__name__)
        self._world.seen[f"trial: {trial.__name__}"] += 1
        self._count()
        trial()

    def quiet(self) -> None:
        self._clock.run(QUIET_SECONDS)
        estimates = self._read("estimate")
        require(estimates == self._totals, "a quiet counter is right", estimates, self._totals)

    def kill(self) -> None:
        self._clock.run(AT_RISK_SECONDS + self._travel_seconds)
        self._host.crash()
        self._require_known("a killed site loses only its last seconds")

    def flush(self) -> None:
        for host in self._world.hosts:
            host.flush()
        self._clock.run(3 * self._travel_seconds + 0.5)
        waiting = [host.witness.life for host in self._world.hosts if host.witness.flushes]
        require(not waiting, "a flush ends", waiting)
        self._require_known("a flush is true")

    def drain(self) -> None:
        warnings = self._host.witness.warnings
        self._require_new_connection(self._host.drivers[0].drain, 3, "a site moves quietly")
        require(self._host.witness.warnings == warnings, "a site moves quietly")

    def silent_death(self) -> None:
        die = self._host.drivers[0].connection.die
        self._require_new_connection(die, RECONNECT_SECONDS, "a dead connection is noticed")

    def _require_new_connection(self, fault, seconds: float, promise: str) -> None:
        driver = self._host.drivers[0]
        old = driver.connection
        fault()
        self._clock.run(seconds + self._travel_seconds)
        require(driver.connection not in (old, None), promise)

    def _count(self) -> None:
        rng = self._rng
        for name in self._totals:
            for _ in range(rng.randint(1, 4)):
                events = rng.choice((1, 40, 1 + self._totals[name] // rng.choice((5, 50, 500))))
                self._totals[name] += rng.choice(self._world.hosts).count(name, events, True)
                self._clock.run(rng.choice((0, 0, 2)) * rng.random())

    def _read(self, field: str) -> dict[str, int]:
        server = self._world.server
        return {name: getattr(server.reading(name), field) for name in self._totals}

    def _require_known(self, promise: str) -> None:
        lows = self._read("low")
        require(lows == self._totals, promise, lows, self._totals)
