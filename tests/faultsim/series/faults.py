"""The things that happen to series and to clocks."""

from tallywire.labels import Labels
from tallywire.series import series_of
from tests.faultsim.host import Host
from tests.faultsim.plan import SKEW_SECONDS
from tests.faultsim.world import World

YEAR_SECONDS = 365 * 86_400
MOST_WINDOWS = 12  # In one history.


class SeriesFaults:
    def __init__(self, world: World) -> None:
        self._world, self._rng, self._clock = world, world.rng, world.clock

    def count_series(self, host: Host) -> None:
        rng = self._rng
        for _ in range(rng.choice((1, 1, 3)) if host.counting else 0):
            events = rng.choice((1, 1, 3, 40, 2_000))
            host.count(rng.choice(self._world.plan.series), events, rng.random() < 0.6)

    def read_series(self, host: Host) -> None:
        if server := self._world.server:
            selection, rng = self._selection(), self._rng
            kind = rng.choice(("sum", "top", "history", "history")[: 4 if selection.window else 2])
            count = min(self._world.limits.keep_windows + 1, MOST_WINDOWS)
            server.reader.run(server.reader.read(selection, kind, rng.random() < 0.5, count))

    def delete_series(self, host: Host) -> None:
        if server := self._world.server:
            server.reader.run(server.reader.delete(self._selection()))

    def write_off_series(self, host: Host) -> None:
        if server := self._world.server:
            server.reader.run(server.reader.write_off(self._selection()))

    def long_outage(self, host: Host) -> None:
        """It spans several windows, in which the site goes on counting."""
        host.cut_off(20)
        for _ in range(self._rng.randint(3, 8)):
            self.count_series(host)
            self._clock.run(4 * self._rng.random())
            self.read_series(host)

    def step_site_clock(self, host: Host) -> None:
        host.clock_error = self._clock_error()

    def step_coordinator_clock(self, host: Host) -> None:
        self._world.set_clock(self._clock_error())

    def _clock_error(self) -> float:
        size = self._rng.choice((SKEW_SECONDS, SKEW_SECONDS, 4, 12, YEAR_SECONDS))
        return size * self._rng.choice((-1, 1)) * self._rng.uniform(0.5, 1)

    def _selection(self):
        series = series_of(self._rng.choice(self._world.plan.series))
        labels = [pair for pair in series.labels.items() if self._rng.random() < 0.5]
        return series._replace(labels=Labels(labels))
