"""Reads, deletes and writes off series through the coordinator's own Shard, and checks it."""

from coordinator.core import steps, sums
from coordinator.runtime.shard import Shard
from tallywire.errors import TallywireError
from tallywire.series import Series, series_of
from tests.faultsim.ledger import require
from tests.faultsim.series.ledger import Deletion, OneSeries


class Reader:
    """It is also the Shard's runtime, on the simulated clock."""

    def __init__(self, server):
        self.core, self._state = server.core, server.state
        self._server, self._world, self._ledger = server, server.world, server.world.series
        self._shard = Shard(self)

    def look(self):
        self._server.step(steps.Look())
        return self._state

    def ask(self, request):
        return _Asking(request)

    def run(self, call):
        """Returns a list, which gets the result when there is one."""
        results = []

        def resume(answer=None):
            try:
                if answer and answer.error:
                    request = call.throw(answer.error)
                else:
                    request = call.send(answer and answer.result)
            except StopIteration as end:
                results.append(end.value)
            except TallywireError as error:
                self._world.seen["failed call about series"] += 1
                results.append(error)
            else:
                self._server.ask(request, resume)

        resume()
        return results

    async def read(self, selection, kind, flush, count=1):
        """Returns the readings. `kind` is sum, top or history."""
        shard, due, began = self._shard, self._ledger.due(selection), self._world.clock.now
        if flush:
            await shard.flush()
        wall = self._world.wall
        if kind == "history":
            readings = await shard.history(selection, wall, flush, count)
        elif kind == "top":
            readings = await shard.top(selection, wall, flush, count)
        else:
            readings = [(await shard.total(selection, wall, flush))[0]]
        self._world.log(kind, selection, "flushed" if flush else "", readings)
        for reading in readings:
            read = OneSeries(*selection[:2], reading.labels) if kind == "top" else selection
            self._check(read, reading, due, flush, began)
            claim = "exact" if reading.exact else "bounded" if reading.bounded else "unbounded"
            self._world.seen[f"{claim} {kind}"] += 1
        return readings

    async def delete(self, selection):
        deletion = None
        if self._state.store.fault is None:
            deletion = Deletion(selection, self._state.counters.generation + 1)
            self._ledger.on_deletion(deletion)
        await self._shard.delete_series(selection)
        deletion.is_answered = True
        self._world.seen["deleted selection"] += 1

    async def write_off(self, selection):
        await self._shard.write_off_series([Series(*selection[:2])])

    def check_name(self, name):
        """After a step that has changed it: all of its windows that are in memory."""
        state = self._state
        for family in state.series.by_name.get(name, {}).values():
            tables = {(p.start, p.end): p.counters for p in family.periods.values()}
            due = self._ledger.due(family.series)
            for span, counters in (tables if family.window else {None: family.counters}).items():
                for key, counter in counters.items():
                    self._ledger.check_known(OneSeries(*series_of(key)), span, counter.books.known)
                reading = sums.total(state, family.series, span, False)
                self._check(family.series, reading, due, False, state.now)

    def _check(self, selection, reading, due, flushed, began):
        def is_away(life):
            site = self._state.sites.by_incarnation.get(life.incarnation)
            return site is None or (site.stream is None and site.away_since <= began)

        times = (reading.window_start, reading.window_end)
        span = tuple(int(time.timestamp()) for time in times) if reading.window else None
        self._ledger.check(selection, span, reading, due, flushed, is_away)
        is_too_young = self._world.ledger.history.is_too_young(self._state.now)
        require(not (reading.bounded and is_too_young), "earlier sites get time to return", reading)


class _Asking:
    def __init__(self, request):
        self._request = request

    def __await__(self):
        return (yield self._request)
