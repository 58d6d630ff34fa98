"""Reading and deleting series, however they are spread over shards."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from coordinator.runtime.choice import Choice, Chosen, resolve, resolve_by_zone
from coordinator.runtime.node import Node, ShardAwayError
from coordinator.runtime.quota_figures import by_name, by_use
from coordinator.runtime.views import Kind, Ranking
from tallywire.errors import UnknownCounterError, UsageError, unknown_counter
from tallywire.labels import NO_LABELS, Labels
from tallywire.reading import QuotaReading, Reading, add_readings
from tallywire.series import Series, describe, shard_of

MAX_TOP = 10_000

_T = TypeVar("_T")


class Readings:
    """Every shard is asked about a sum, as even one without its series may be in doubt.

    A sum that lacks a shard is not bounded. A list that would lack one raises ShardAwayError.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._every = range(node.shards)

    async def get(self, choice: Choice, exact: bool = False) -> Reading:
        # The commonest read needs no choosing or adding, which would add to a watcher's delay.
        if self._node.shards == 1 and not (exact or choice.labels or choice.window):
            lone: Reading | None = await self._node.ask(0, "lone", (choice.name,), True)
            if lone is not None:
                return lone
        read = partial(self._sum, exact=exact)
        return await self._read(choice.name, partial(resolve, choice), read, exact)

    async def top(self, choice: Choice, count: int, exact: bool = False) -> list[Reading]:
        if not 1 <= count <= MAX_TOP:
            raise UsageError(f"cannot give the top {count}; ask for 1 to {MAX_TOP}")

        async def read(chosen: Chosen) -> list[Reading]:
            readings, shards = await self._plain(chosen, exact), self._holders(chosen)
            await self._ask(shards if exact else (), "flush")
            tops = await self._ask(shards, "top", chosen.selection, time.time(), exact, count)
            return sorted(itertools.chain(readings, *tops), key=_by_size)[:count]

        return await self._read(choice.name, partial(resolve, choice), read, exact)

    async def history(self, choice: Choice, count: int, exact: bool = False) -> list[Reading]:
        if count < 1:
            raise UsageError(f"cannot give {count} windows; ask for 1 or more")
        if count > (kept := self._node.limits.keep_windows) + 1:
            raise UsageError(
                f"cannot give {count} windows, as it keeps {kept} besides the current one; "
                "ask for fewer, or raise --keep-windows"
            )

        def windowed(kinds: list[Kind]) -> Chosen:
            if kinds and not any(kind.window_id for kind in kinds):
                raise UsageError(f"{choice.name!r} has no window, and so no history")
            return resolve(choice, [kind for kind in kinds if kind.window_id])

        async def read(chosen: Chosen) -> list[Reading]:
            parts, is_whole = await self._parts(chosen, exact, "history", count)
            return [_added(window, is_whole) for window in zip(*parts, strict=True)]

        return await self._read(choice.name, windowed, read, exact)

    async def everything(self, exact: bool = False, by_series: bool = True) -> list[Reading]:
        """Sorted. Unless it is `by_series`, those of one name and window are summed."""
        parts = await self._ask(self._every, "everything", time.time(), exact)
        readings = sorted(itertools.chain(*parts), key=_by_name)
        if by_series:
            return readings
        groups = itertools.groupby(readings, key=lambda reading: _by_name(reading)[:2])
        return [replace(add_readings(list(group)), labels=NO_LABELS) for _, group in groups]

    async def busiest(self, words: list[str], count: int) -> Ranking:
        """Of all names. A series has to hold each word in its name, its window or a KEY=VALUE."""
        words = [word.casefold() for word in words]
        parts = await self._ask(self._every, "busiest", time.time(), words, count)
        readings = sorted((each for part in parts for each in part.readings), key=_by_size)
        total, matching = sum(p.total for p in parts), sum(p.matching for p in parts)
        return Ranking(total, matching, readings[:count])

    async def quotas(
        self, name: str = "", labels: Labels = NO_LABELS, top: int = 0, flush: bool = False
    ) -> list[QuotaReading]:
        """Unless it first has the sites `flush`, what is used is as of their last checkpoints."""
        await self._ask(self._every if flush else (), "flush")
        parts = await self._ask(self._every, "quotas", Series(name, "", labels), time.time(), top)
        readings = itertools.chain(*parts)
        return sorted(readings, key=by_use)[:top] if top else sorted(readings, key=by_name)

    async def delete(self, choice: Choice) -> None:
        for chosen in await self._choose(choice.name, partial(resolve_by_zone, choice), True):
            if choice.labels and chosen.selection.window is None:
                await self._sum(chosen, exact=True)  # So that a mistyped value is an error.
            if chosen.has_series:
                await self._ask(self._every, "delete_series", chosen.selection)
            if chosen.has_plain:
                await self._ask(self._home(choice.name), "delete", choice.name)

    async def write_off(self, name: str | None) -> None:
        if name is None:
            await self._ask(self._every, "write_off", None)
            return
        kinds = await self._kinds(name)
        # An unknown name may yet be brought by the sites of an earlier run, which that waits for.
        if not kinds or any(kind.has_plain for kind in kinds):
            await self._ask(self._home(name), "write_off", name)
        if windows := {kind.window_id for kind in kinds if kind.label_keys is not None}:
            families = [Series(name, window_id) for window_id in sorted(windows)]
            await self._ask(self._every, "write_off_series", families)

    async def resolve(self, choice: Choice) -> Chosen:
        return resolve(choice, await self._kinds(choice.name))

    async def _read(
        self,
        name: str,
        pick: Callable[[list[Kind]], Chosen],
        read: Callable[[Chosen], Awaitable[_T]],
        exact: bool,
    ) -> _T:
        chosen = await self._choose(name, pick, exact)
        result = await read(chosen)
        # That may have waited for sites, which may have brought other series of the name.
        if exact and (again := pick(await self._kinds(name))) != chosen:
            result = await read(again)
        return result

    async def _choose(self, name: str, pick: Callable[[list[Kind]], _T], flush: bool) -> _T:
        try:
            return pick(await self._kinds(name))
        except UnknownCounterError:
            if not flush:
                raise
        await self._ask(self._every, "flush")
        return pick(await self._kinds(name))

    async def _kinds(self, name: str) -> list[Kind]:
        return list(itertools.chain(*await self._ask(self._every, "kinds", name)))

    async def _plain(self, chosen: Chosen, exact: bool) -> list[Reading]:
        name = chosen.selection.name
        parts = await self._ask(
            self._home(name) if chosen.has_plain else (), "plain", [name], exact
        )
        return list(itertools.chain(*parts))

    async def _sum(self, chosen: Chosen, exact: bool) -> Reading:
        selection, plain = chosen.selection, await self._plain(chosen, exact)
        totals, is_whole = await self._parts(chosen, exact, "total")
        if is_whole and not (plain or selection.window or any(found for _, found in totals)):
            raise unknown_counter(describe(selection.name, selection.labels, None))
        return _added([*plain, *(reading for reading, _ in totals)], is_whole)

    async def _parts(
        self, chosen: Chosen, exact: bool, question: str, *more: Any
    ) -> tuple[list[Any], bool]:
        """The answers of the shards that are there, and whether those are all."""
        shards = holders = self._holders(chosen)
        if exact:
            shards = list(await self._ask_those_there(shards, "flush", (), waits=True))
        arguments = (chosen.selection, time.time(), exact, *more)
        answers = await self._ask_those_there(shards, question, arguments, len(shards) == 1)
        return list(answers.values()), len(answers) == len(holders)

    def _holders(self, chosen: Chosen) -> list[int]:
        if not chosen.has_series:
            return []
        return self._home(chosen.selection.key) if chosen.is_one else list(self._every)

    def _home(self, key: str) -> list[int]:
        return [shard_of(key, self._node.shards)]

    async def _ask(self, shards: Iterable[int], question: str, *arguments: Any) -> list[Any]:
        calls = [self._node.ask(shard, question, arguments, True) for shard in shards]
        if len(calls) <= 1:
            return [await call for call in calls]
        return await asyncio.gather(*calls)

    async def _ask_those_there(
        self, shards: list[int], question: str, arguments: tuple[Any, ...], waits: bool
    ) -> dict[int, Any]:
        if len(shards) <= 1:
            return {each: await self._node.ask(each, question, arguments, waits) for each in shards}
        calls = (self._node.ask(shard, question, arguments, waits) for shard in shards)
        answers = dict(
            zip(shards, await asyncio.gather(*calls, return_exceptions=True), strict=True)
        )
        there = {
            n: answer for n, answer in answers.items() if not isinstance(answer, ShardAwayError)
        }
        for answer in (there or answers).values():
            if isinstance(answer, BaseException):
                raise answer
        return there


def _added(parts: Iterable[Reading], is_whole: bool) -> Reading:
    reading = add_readings(list(parts))
    return reading if is_whole else replace(reading, exact=False, bounded=False, final=False)


def _by_name(reading: Reading) -> tuple[str, str, list[tuple[str, str]]]:
    return reading.counter, reading.window or "", list(reading.labels.items())


def _by_size(reading: Reading) -> tuple[int, object]:
    return -reading.estimate, _by_name(reading)
