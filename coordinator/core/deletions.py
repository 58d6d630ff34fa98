"""The deletions that are remembered, so that a site that was away cannot undo them."""

from collections import Counter, OrderedDict
from collections.abc import Iterable

from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import Deletion
from tallywire.series import Series, is_plain, series_of, shard_of


def selection_key(selection: Series) -> str:
    """It differs from a plain counter's name even without labels or a window."""
    return selection.family + "\t" + "".join(mark[1:] for mark in selection.marks)


def scoped_key(selection: str, shard: int, shards: int) -> str:
    """For those of a selection's series that one shard had, before the state was migrated."""
    return f"{selection}{shard}/{shards}"


class Deletions:
    def __init__(self, saved: Iterable[Deletion]) -> None:
        self.latest = 0  # The highest generation among them.
        self.of_this_run: set[str] = set()
        self.generations: OrderedDict[str, int] = OrderedDict()
        # The label keys by which each family's series have been chosen, and how often.
        self._shapes: dict[str, Counter[tuple[str, ...]]] = {}
        self._former_shards: set[int] = set()  # Each number of shards that a scoped key names.
        for deletion in saved:
            self.add(deletion)
            if not is_plain(deletion.name) and (scope := deletion.name.rpartition("\t")[2]):
                self._former_shards.add(int(scope.partition("/")[2]))
        self.of_this_run.clear()

    def add(self, deletion: Deletion) -> None:
        if self.generations.pop(deletion.name, None) is None:
            self._count_shape(deletion.name, 1)
        self.generations[deletion.name] = deletion.generation
        self.latest = max(self.latest, deletion.generation)
        self.of_this_run.add(deletion.name)
        if len(self.generations) > MAX_DELETIONS:
            oldest, _ = self.generations.popitem(last=False)
            self.of_this_run.discard(oldest)
            self._count_shape(oldest, -1)

    def covering(self, key: str) -> list[str]:
        """The deleted selections that a series is in."""
        series = series_of(key)
        keys = []
        for shape in self._shapes.get(series.family, ()):
            if all(each in series.labels for each in shape):
                labels = "".join(f"{each}={series.labels[each]}\t" for each in shape)
                keys.append(f"{series.family}\t{labels}")
        if self._former_shards:
            keys += [scoped_key(k, shard_of(key, n), n) for k in keys for n in self._former_shards]
        return [each for each in keys if each in self.generations]

    def _count_shape(self, name: str, change: int) -> None:
        if not is_plain(name):
            selection = series_of(name)
            shapes = self._shapes.pop(selection.family, Counter())
            shapes[tuple(selection.labels)] += change
            if shapes := +shapes:
                self._shapes[selection.family] = shapes
