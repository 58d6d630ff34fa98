"""An incarnation has a part for each shard. This splits it up, and puts it together to be saved."""

from collections.abc import Sequence

from site_agent.core.incarnation import FolderEntry, Incarnation, Snapshot, spanning
from tallywire.series import shard_of


def split(old: Sequence[Incarnation], shards: int) -> list[Incarnation]:
    """No stream may have any of the old parts open, and they are of no use afterwards."""
    first = old[0]
    runs = first.shard_runs if len(old) == 1 else ()
    if len(runs) != shards:
        # The state has been moved, with the sites' records copied to every shard.
        is_on_record = all(part.previous_run for part in old) and all(run for run, *_ in runs)
        runs = ((first.previous_run * is_on_record, *first.census),) * shards
    parts = []
    for run, sites, incomplete in runs:
        snapshot = Snapshot(first.id, run, {}, (sites, bool(incomplete)))
        parts.append(Incarnation(snapshot, first.max_counters, first.has_ended))
    for part in parts:
        part.siblings = parts
        part.succeed(old)
    for each in old:
        if each.id != first.id:
            each.start_afresh(first.id)
        each.bequeath(lambda key: parts[shard_of(key, shards)])
        each.siblings = parts  # For a save that has been asked for already.
    for part in parts:
        part.on_new_stream()
    return parts


def folder_entries(parts: Sequence[Incarnation]) -> list[FolderEntry]:
    """One for each id. A part has another only after its shard has forgotten the site."""
    entries = [part.folder_entry() for part in parts]
    if len(parts) == 1:
        return entries
    kept: dict[str, Snapshot] = {}
    for keep, _ in entries:
        if keep is None:
            continue
        whole = kept.setdefault(keep.incarnation, keep)
        whole.totals |= keep.totals
        whole.previous_run = whole.previous_run or keep.previous_run
        whole.dropped = spanning(whole.dropped, keep.dropped)
    for name, whole in kept.items():
        whole.shard_runs = tuple((p.previous_run * (p.id == name), *p.census) for p in parts)
    dropped = dict.fromkeys(name for _, drop in entries for name in drop if name not in kept)
    return [FolderEntry(None, tuple(dropped)), *(FolderEntry(whole, ()) for whole in kept.values())]
