"""The things that happen in a run. Each is named in the plan, and picks its own victim."""

from coordinator.core.counter import GlobalCounter
from tests.faultsim.host import Host
from tests.faultsim.network import Connection
from tests.faultsim.plan import draw_settings
from tests.faultsim.quotas.faults import QuotaFaults
from tests.faultsim.series.faults import SeriesFaults
from tests.faultsim.world import MAX_HOSTS, World


class Faults:
    def __init__(self, world: World) -> None:
        self._world, self._rng, self._clock = world, world.rng, world.clock
        self._kinds = (self, SeriesFaults(world), QuotaFaults(world))

    def strike(self) -> None:
        weights = self._world.plan.weights
        (name,) = self._rng.choices(list(weights), list(weights.values()))
        host = self._rng.choice(self._world.hosts)
        self._world.log(name, host.core and host.core.live.id)
        next(getattr(kind, name) for kind in self._kinds if hasattr(kind, name))(host)
        self._world.watch_callers()

    def count(self, host: Host) -> None:
        rng = self._rng
        if host.counting:
            events = rng.choice((1, 1, 3, 40, 2_000, 10**9 if rng.random() < 0.05 else 7))
            host.count(rng.choice(self._world.plan.counters), events, rng.random() < 0.6)

    def read(self, host: Host) -> None:
        if counter := self._counter():
            self._world.server.read_exactly(counter)

    def delete(self, host: Host) -> None:
        if counter := self._counter():
            self._world.server.delete(counter)

    def flush(self, host: Host) -> None:
        if host.counting:
            host.flush()

    def write_off(self, host: Host) -> None:
        if server := self._world.server:
            server.write_off(self._rng.choice((None, *self._world.plan.counters)))

    def drain(self, host: Host) -> None:
        if drivers := [driver for driver in host.drivers if driver.connection]:
            self._rng.choice(drivers).drain()

    def die_silently(self, host: Host) -> None:
        if connection := self._connection(host):
            connection.die()

    def stall(self, host: Host) -> None:
        if connection := self._connection(host):
            # Some outlast all that an exact read may wait, and have one right behind them.
            connection.stall(self._rng.choice((1, 1, 2)) * self._duration())
            if self._rng.random() < 0.3:
                self.read(host)

    def break_connection(self, host: Host) -> None:
        if connection := self._connection(host):
            connection.cut()

    def cut_off(self, host: Host) -> None:
        host.cut_off(self._duration())

    def leave(self, host: Host) -> None:
        if host.counting:
            patience = self._rng.choice((0.5, 1.6, 9.0))
            host.leave(patience)
            self._clock.after(patience + self._rng.random(), host.start)

    def crash_site(self, host: Host) -> None:
        host.crash()
        self._clock.after(self._duration(), host.start)

    def copy_folder(self, host: Host) -> None:
        """Starts another host on a copy, now or, as with a backup, later."""
        if host.folder and len(self._world.hosts) < MAX_HOSTS and self._can_copy(host):
            copy = Host(self._world, dict(host.folder))
            self._world.hosts.append(copy)
            copy.cut_off_until = self._clock.now + self._duration()
            self._world.seen["copied folder"] += 1

    def crash_coordinator(self, host: Host, wipe: bool = False) -> None:
        world = self._world
        world.stop_coordinator(wipe)
        if self._rng.random() < 0.5:
            world.settings = draw_settings(self._rng)
        self._clock.after(0.001 + self._duration() / 4, world.start_coordinator)

    def wipe_coordinator(self, host: Host) -> None:
        self.crash_coordinator(host, wipe=True)

    def turn_clock_back(self, host: Host) -> None:
        self._world.set_clock(self._world.clock_error - 1_000 * self._rng.random())
        self.crash_coordinator(host)

    def hang_store(self, host: Host) -> None:
        self._world.store_hangs_until = self._clock.now + 2 * self._duration()

    def fill_disk(self, host: Host) -> None:
        victim = self._rng.choice((host, self._world))
        victim.disk_full_until = self._clock.now + self._duration()

    def _can_copy(self, host: Host) -> bool:
        """Whether a deletion would void the copy too. If not, it brings a deleted total back."""
        plan = self._world.plan
        remembers = plan.store != "memory" and "wipe_coordinator" not in plan.weights
        deletes = plan.weights.keys() & {"delete", "delete_series"}
        return not deletes or (remembers and all(map(all, host.generations.values())))

    def _duration(self) -> float:
        return self._rng.choice((0.1, 1.0, 4.0, 14.0)) * self._rng.random()

    def _connection(self, host: Host) -> Connection | None:
        running = [driver for driver in host.drivers if driver.running]
        return self._rng.choice(running).connection if running else None

    def _counter(self) -> GlobalCounter | None:
        server = self._world.server
        return server and server.counters.get(self._rng.choice(self._world.plan.counters))
