"""Spreads stopped state over another number of shards. Where shards disagree, doubt prevails."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from coordinator.core.coverage import Gap
from coordinator.core.deletions import scoped_key
from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import (
    CounterRecord,
    Deletion,
    Dump,
    Entries,
    History,
    Records,
    SiteRecord,
    SiteState,
    WindowRecord,
)
from coordinator.core.state import saved_times
from tallywire.errors import TallywireError
from tallywire.series import is_plain, shard_of

# Of those that the shards have, the first stands.
_HISTORIES: tuple[History, ...] = ("partial", "new", "whole", "written_off")
_SITE_STATES: tuple[SiteState, ...] = ("active", "lost", "departed")
# Entries whose key begins with a quota's, and those that every shard gets.
_QUOTA_KINDS = {"quota", "escrow"}
_SHARED_KINDS = {"times", "family", "gap", "write-off", "quotas", "dropped"}


def merge(dumps: Sequence[Dump], wall: float) -> Dump:
    """The state of all these shards, in their order, as that of one. Raises TallywireError."""
    shards = [dump.records for dump in dumps]
    generations, horizons, births, steady_times = zip(
        *(saved_times(shard, wall) for shard in shards), strict=True
    )
    # A site may have been told one more than its shard's last.
    unused = itertools.count(max(*generations, *map(_highest_generation, shards)) + 2)
    whole = Records(history=min((shard.history for shard in shards), key=_HISTORIES.index))
    counters, numberings = _counters(shards, unused)
    whole.sites = _sites(dumps, numberings, counters)
    whole.counters = list(counters.values())
    whole.deletions = _deletions(shards)
    whole.windows = _windows(shards)
    whole.window_totals = [total for shard in shards for total in shard.window_totals]

    gaps = _gaps(shards)
    # As when a lost site returns: it is waited for again, from where its gap began.
    active = (site.incarnation for site in whole.sites if site.state == "active")
    horizon = min([*horizons, *(gaps.pop(each).since for each in active if each in gaps)])
    generation = next(unused)
    whole.entries = _other_entries(shards) | _write_offs(shards, gaps, generation)
    whole.entries |= {("gap", key): list(gap) for key, gap in gaps.items()}
    whole.entries["times", ""] = [generation, horizon, max(births), min(steady_times)]
    return Dump(whole, any(dump.has_evicted for dump in dumps))


def spread(dump: Dump, shards: int) -> Iterator[Dump]:
    """Each shard's state in turn. All get every site, with its totals for their own counters."""
    whole = dump.records
    parts = [Records(history=whole.history, windows=whole.windows) for _ in range(shards)]

    def home(key: str) -> Records:
        return parts[shard_of(key, shards)]

    for counter in whole.counters:
        home(counter.name).counters.append(counter)
    for total in whole.window_totals:
        home(total.family + total.labels).window_totals.append(total)
    for deletion in whole.deletions:
        for part in [home(deletion.name)] if is_plain(deletion.name) else parts:
            part.deletions.append(deletion)
    for (kind, key), value in whole.entries.items():
        for part in [home(key.partition("\n")[0])] if kind in _QUOTA_KINDS else parts:
            part.entries[kind, key] = value
    for part in parts:
        own = {counter.generation for counter in part.counters}
        sites = [
            replace(
                site,
                totals={g: site.totals[g] for g in site.totals.keys() & own},
                losses=site.losses & own,
            )
            for site in whole.sites
        ]
        # As in a running coordinator, the oldest deletions make room.
        newest = part.deletions[-MAX_DELETIONS:]
        yield Dump(replace(part, sites=sites, deletions=newest), dump.has_evicted)


def _of_kind(shard: Records, wanted: str) -> dict[str, list[Any]]:
    return {key: value for (kind, key), value in shard.entries.items() if value and kind == wanted}


def _highest_generation(shard: Records) -> int:
    deleted = (deletion.generation for deletion in shard.deletions)
    return max([0, *deleted, *(counter.generation for counter in shard.counters)])


def _counters(
    shards: Sequence[Records], unused: Iterator[int]
) -> tuple[dict[int, CounterRecord], list[dict[int, int]]]:
    """By generation, and each shard's new generations by its old ones.

    They only rise, so a later deletion still voids the generation that a site remembers.
    """
    counters: dict[int, CounterRecord] = {}
    numberings: list[dict[int, int]] = [{} for _ in shards]
    for shard, numbering in zip(shards, numberings, strict=True):
        for counter in shard.counters:
            old = counter.generation
            new = numbering[old] = next(unused) if old in counters else old
            counters[new] = replace(counter, generation=new)
    return counters, numberings


def _sites(
    dumps: Sequence[Dump], numberings: list[dict[int, int]], counters: dict[int, CounterRecord]
) -> list[SiteRecord]:
    """One that is active in any shard is so in all, which changes some of the `counters`."""
    seen: dict[str, dict[int, SiteRecord]] = defaultdict(dict)
    for shard, (dump, new) in enumerate(zip(dumps, numberings, strict=True)):
        for site in dump.records.sites:
            totals = {new[g]: pair for g, pair in site.totals.items() if g in new}
            losses = frozenset(new[g] for g in site.losses if g in new)
            seen[site.incarnation][shard] = replace(site, totals=totals, losses=losses)
    forgetful = {shard for shard, dump in enumerate(dumps) if dump.has_evicted}
    sites = []
    for incarnation, by_shard in seen.items():
        records = list(by_shard.values())
        state = min((record.state for record in records), key=_SITE_STATES.index)
        if state != "active" and not forgetful <= by_shard.keys():
            continue  # With a part of its record, the rest would count twice if it returned.
        totals, losses = {}, frozenset()
        for record in records:
            if state == "active" and record.state != "active":
                totals |= _reinstate(record, counters)
            else:
                totals, losses = totals | record.totals, losses | record.losses
        has_series = any(record.has_series for record in records)
        sites.append(SiteRecord(incarnation, records[0].name, state, totals, losses, has_series))
    return sites


def _reinstate(site: SiteRecord, counters: dict[int, CounterRecord]) -> dict[int, tuple[int, int]]:
    """Takes a retired site's totals back out of the counters, and returns them."""
    totals = {}
    for generation, (known, estimate) in site.totals.items():
        counter, was_lost = counters[generation], generation in site.losses
        excess = (estimate - known) * was_lost
        totals[generation] = (known, known + excess)
        counters[generation] = replace(
            counter,
            retired_total=counter.retired_total - known,
            lost_excess=counter.lost_excess - excess,
            lost_sites=counter.lost_sites - was_lost,
        )
    return totals


def _deletions(shards: Sequence[Records]) -> list[Deletion]:
    """Each shard has deleted a selection at a generation of its own.

    The highest would void series that began afterwards, and the lowest would let deleted ones
    return. So each stays, for the series that its shard had.
    """
    seen: dict[str, dict[int, int]] = defaultdict(dict)
    for number, shard in enumerate(shards):
        for deletion in shard.deletions:
            seen[deletion.name][number] = deletion.generation
    merged: dict[str, int] = {}
    for name, by_shard in seen.items():
        is_agreed = len(by_shard) == len(shards) and len(set(by_shard.values())) == 1
        needs_scope = name.endswith("\t") and not is_agreed
        for number, generation in by_shard.items():
            key = scoped_key(name, number, len(shards)) if needs_scope else name
            merged[key] = max(generation, merged.get(key, 0))
    return [Deletion(*each) for each in sorted(merged.items(), key=lambda each: each[1])]


def _windows(shards: Sequence[Records]) -> list[WindowRecord]:
    """One that is open in any shard is so in all, and closes again by itself."""
    windows: dict[tuple[str, int], WindowRecord] = {}
    for window in itertools.chain.from_iterable(shard.windows for shard in shards):
        if window.state == "open" or (window.family, window.start) not in windows:
            windows[window.family, window.start] = window
    return list(windows.values())


def _gaps(shards: Sequence[Records]) -> dict[str, Gap]:
    gaps: dict[str, Gap] = {}
    for shard in shards:
        for key, value in _of_kind(shard, "gap").items():
            gaps[key] = Gap(*value).joined(gaps.get(key))
    return gaps


def _write_offs(shards: Sequence[Records], gaps: dict[str, Gap], highest: int) -> Entries:
    """Each is put just before the first gap that some shard has not written off for its family."""
    tables = [_of_kind(shard, "write-off") for shard in shards]
    merged = dict.fromkeys(itertools.chain(*tables), highest)
    for shard, table in zip(shards, tables, strict=True):
        own = _of_kind(shard, "gap").items()
        pairs = sorted((Gap(*v).generation, gaps[key].generation) for key, v in own if key in gaps)
        # For each of its gaps, the lowest merged generation among that one and the later ones.
        lowest = [*itertools.accumulate((new for _, new in reversed(pairs)), min)][::-1]
        for family in list(merged):
            [generation] = table.get(family, [0])
            first = bisect.bisect_right(pairs, generation, key=lambda pair: pair[0])
            if shard.history == "partial" and family not in table:
                del merged[family]
            elif first < len(pairs):
                merged[family] = min(merged[family], lowest[first] - 1)
    return {("write-off", family): [generation] for family, generation in merged.items()}


def _other_entries(shards: Sequence[Records]) -> Entries:
    entries: Entries = {}
    for place, value in itertools.chain.from_iterable(shard.entries.items() for shard in shards):
        kind, old = place[0], entries.get(place) or value
        assert value and old
        if kind in _QUOTA_KINDS:
            entries[place] = value
        elif kind == "family":
            entries[place] = [sorted({*old[0], *value[0]}), max(old[1], value[1])]
        elif kind in ("quotas", "dropped"):
            entries[place] = max(old, value)
        elif kind == "greeted":
            continue  # Such a site may be active in another shard, so it is waited for.
        elif kind not in _SHARED_KINDS:
            raise TallywireError(f"the state has entries of the kind {kind!r}; upgrade Tallywire")
    return entries
