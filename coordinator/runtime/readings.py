"""Reading and deleting series, however they are spread over shards."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from coordinator.runtime.choice import Choice, Chosen, resolve
from coordinator.runtime.quota_figures import by_name, by_use
from coordinator.runtime.shard import Shard
from coordinator.runtime.views import Kind, Ranking
from tallywire.errors import UsageError, unknown_counter
from tallywire.labels import NO_LABELS, Labels
from tallywire.reading import QuotaReading, Reading, add_readings
from tallywire.series import Series, describe

MAX_TOP = 10_000

_Result = TypeVar("_Result")


class Readings:
    """Every shard is asked about a selection, as even one without its series may be in doubt."""

    def __init__(self, shards: Sequence[Shard], keep_windows: int) -> None:
        self._shards = shards
        self._keep_windows = keep_windows

    async def get(self, choice: Choice, exact: bool = False) -> Reading:
        selection, has_plain, has_series = await self.resolve(choice, exact)
        parts = await self._owner(choice.name).plain([choice.name], exact) if has_plain else []
        matches = bool(parts or selection.window)
        if has_series:
            now = time.time()
            totals = await self._ask(lambda shard: shard.total(selection, now, exact))
            parts += [reading for reading, _ in totals]
            matches |= any(has_match for _, has_match in totals)
        if not matches:
            raise unknown_counter(describe(choice.name, choice.labels, None))
        return add_readings(parts)

    async def top(self, choice: Choice, count: int, exact: bool = False) -> list[Reading]:
        if not 1 <= count <= MAX_TOP:
            raise UsageError(f"cannot give the top {count}; ask for 1 to {MAX_TOP}")
        selection, has_plain, has_series = await self.resolve(choice, exact)
        readings = await self._owner(choice.name).plain([choice.name], exact) if has_plain else []
        if has_series:
            now = time.time()
            readings += itertools.chain(
                *await self._ask(lambda s: s.top(selection, now, exact, count))
            )
        return sorted(readings, key=_by_size)[:count]

    async def history(self, choice: Choice, count: int, exact: bool = False) -> list[Reading]:
        if not 1 <= count <= self._keep_windows + 1:
            raise UsageError(
                f"cannot give {count} windows, as it keeps {self._keep_windows} besides the "
                "current one; ask for fewer, or raise --keep-windows"
            )
        if choice.window is None:
            # Those without a window have no history, so they cannot be meant.
            kinds = await self._kinds(choice.name, exact)
            if kinds and not any(kind.window_id for kind in kinds):
                raise UsageError(f"{choice.name!r} has no window, and so no history")
            selection = resolve(choice, [kind for kind in kinds if kind.window_id]).selection
        else:
            selection = (await self.resolve(choice, exact)).selection
        now = time.time()
        parts = await self._ask(lambda shard: shard.history(selection, now, exact, count))
        return [add_readings(window) for window in zip(*parts, strict=True)]

    async def everything(self, exact: bool = False, by_series: bool = True) -> list[Reading]:
        """Sorted. Unless it is `by_series`, those of one name and window are summed."""
        now = time.time()
        parts = await self._ask(lambda shard: shard.everything(now, exact))
        readings = sorted(itertools.chain(*parts), key=_by_name)
        if by_series:
            return readings
        groups = itertools.groupby(readings, key=lambda reading: _by_name(reading)[:2])
        return [replace(add_readings(list(group)), labels=NO_LABELS) for _, group in groups]

    async def busiest(self, words: list[str], count: int) -> Ranking:
        """Of all names. A series has to hold each word in its name, its window or a KEY=VALUE."""
        now, words = time.time(), [word.casefold() for word in words]
        parts = await self._ask(lambda shard: shard.busiest(now, words, count))
        readings = sorted((each for part in parts for each in part.readings), key=_by_size)
        return Ranking(
            sum(p.total for p in parts), sum(p.matching for p in parts), readings[:count]
        )

    async def quotas(
        self, name: str = "", labels: Labels = NO_LABELS, top: int = 0, flush: bool = False
    ) -> list[QuotaReading]:
        """Unless it first has the sites `flush`, what is used is as of their last checkpoints."""
        if flush:
            await self._ask(lambda shard: shard.flush())
        now, choice = time.time(), Series(name, "", labels)
        readings = itertools.chain(*await self._ask(lambda shard: shard.quotas(choice, now, top)))
        return sorted(readings, key=by_use)[:top] if top else sorted(readings, key=by_name)

    async def delete(self, choice: Choice) -> None:
        selection, has_plain, has_series = await self.resolve(choice, flush=True)
        if choice.labels and selection.window is None:
            await self.get(choice)  # So that a mistyped value is an error.
        if has_series:
            await self._ask(lambda shard: shard.delete_series(selection))
        if has_plain:
            await self._owner(choice.name).delete(choice.name)

    async def write_off(self, name: str | None) -> None:
        if name is None:
            await self._ask(lambda shard: shard.write_off(None))
            return
        kinds = await self._kinds(name)
        # An unknown name may yet be brought by the sites of an earlier run, which that waits for.
        if not kinds or any(kind.has_plain for kind in kinds):
            await self._owner(name).write_off(name)
        if windows := {kind.window_id for kind in kinds if kind.label_keys is not None}:
            families = [Series(name, window_id) for window_id in sorted(windows)]
            await self._ask(lambda shard: shard.write_off_series(families))

    async def resolve(self, choice: Choice, flush: bool = False) -> Chosen:
        return resolve(choice, await self._kinds(choice.name, flush))

    async def _kinds(self, name: str, flush: bool = False) -> list[Kind]:
        kinds = list(itertools.chain(*await self._ask(lambda shard: shard.kinds(name))))
        # A site lets nothing linger under a name that is new to it, or that has no series.
        if not flush or (kinds and all(kind.has_plain for kind in kinds)):
            return kinds
        await self._ask(lambda shard: shard.flush())
        return await self._kinds(name)

    def _owner(self, name: str) -> Shard:
        return self._shards[0]

    async def _ask(self, question: Callable[[Shard], Awaitable[_Result]]) -> list[_Result]:
        if len(self._shards) == 1:
            return [await question(self._shards[0])]
        return await asyncio.gather(*map(question, self._shards))


def _by_name(reading: Reading) -> tuple[str, str, list[tuple[str, str]]]:
    return reading.counter, reading.window or "", list(reading.labels.items())


def _by_size(reading: Reading) -> tuple[int, object]:
    return -reading.estimate, _by_name(reading)
