"""What a run's events are: a strategy's choices, or the rows of a log."""

import hashlib
import random
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from adversary.local_cluster import MAX_SITES as MAX_REAL_SITES
from adversary.run import Run, Steps
from adversary.simulation import MAX_SITES, seed_for
from adversary.strategies import CHUNK_EVENTS, STRATEGIES
from tallywire.errors import TallywireError


class Workload(Protocol):
    @property
    def events(self) -> int: ...

    def steps(self, run: Run, seed: int | None) -> Steps: ...


@dataclass(frozen=True)
class Attack:
    strategy: str
    events: int

    def steps(self, run: Run, seed: int | None) -> Steps:
        return STRATEGIES[self.strategy](run, random.Random(seed_for(seed, "adversary") or None))


@dataclass(frozen=True)
class Replay:
    """A log that has been read and checked to its end, as pairs of numbers in a scratch file."""

    spool: Path
    events: int
    sites: int
    weighted: bool

    def steps(self, run: Run, seed: int | None) -> Steps:
        k = run.target.sites
        with self.spool.open("rb") as file:
            while pairs := array("Q", file.read(16 * CHUNK_EVENTS)):
                sites = [site % k for site in pairs[::2]]
                if self.weighted:
                    yield from run.play_weighted(zip(sites, pairs[1::2], strict=True))
                else:
                    yield from run.play(sites)


def spool_log(
    rows: Iterable[tuple[str, int]],
    spool: Path,
    sites: int | None,
    simulated: bool,
    on_rows: Callable[[int], None],
) -> Replay:
    """Gives each value a site of its own or, with `sites`, one chosen by a stable hash."""
    most = MAX_SITES if simulated else MAX_REAL_SITES
    numbers: dict[str | bytes, int] = {}

    def number_of(value: str) -> int:
        if sites is not None:
            return int.from_bytes(_digest(value, 8)) % sites
        # A long value is kept as its digest, so that the table stays small.
        number = numbers.setdefault(value if len(value) < 100 else _digest(value, 16), len(numbers))
        if number >= most:
            other_mend = "" if simulated else f", or --simulate up to {MAX_SITES:,} sites"
            raise TallywireError(
                f"the site column has over {most:,} values; spread them with --sites K{other_mend}"
            )
        return number

    total, read, weighted = 0, 0, False
    with spool.open("wb") as file:
        for pairs in _chunks((number_of(value), weight) for value, weight in rows):
            total += sum(pairs[1::2])
            weighted = weighted or set(pairs[1::2]) != {1}
            pairs.tofile(file)
            read += len(pairs) // 2
            on_rows(read)
    return Replay(spool, total, sites or len(numbers) or 1, weighted)


def _digest(value: str, size: int) -> bytes:
    return hashlib.blake2b(value.encode(errors="surrogatepass"), digest_size=size).digest()


def _chunks(pairs: Iterable[tuple[int, int]]) -> Iterator["array[int]"]:
    chunk = array("Q")
    for pair in pairs:
        chunk.extend(pair)
        if len(chunk) == 2 * CHUNK_EVENTS:
            yield chunk
            chunk = array("Q")
    if chunk:
        yield chunk
