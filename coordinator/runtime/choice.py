"""Which series a reader means."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from coordinator.runtime.views import Kind
from tallywire.errors import UnknownCounterError, UsageError, unknown_counter
from tallywire.labels import NO_LABELS, Labels, labels_to_match
from tallywire.names import check_name
from tallywire.series import Series
from tallywire.windows import parse_window, window_of


class Choice(NamedTuple):
    """As a reader gives it. Make it with `choose`."""

    name: str
    labels: Labels = NO_LABELS
    window: str | None = None


class Chosen(NamedTuple):
    selection: Series
    has_plain: bool
    has_series: bool
    is_one: bool  # The labels leave only the series whose key is the selection's.


def choose(name: str, labels: Mapping[str, str] | None = None, window: str | None = None) -> Choice:
    parsed = parse_window(window or None)
    return Choice(check_name(name), labels_to_match(labels), parsed.length if parsed else None)


def resolve(choice: Choice, kinds: Iterable[Kind]) -> Chosen:
    chosen = resolve_by_zone(choice, kinds)
    if len(chosen) > 1:
        zones = ", ".join(sorted(window_of(each.selection.window_id).timezone for each in chosen))
        raise UsageError(
            f"{choice.name!r} has been counted in several time zones ({zones}); "
            "give all its sites the same one, and then delete it or use another name"
        )
    return chosen[0]


def resolve_by_zone(choice: Choice, kinds: Iterable[Kind]) -> list[Chosen]:
    """Without a window it means the series that have none, or else the name's only window.

    A shard refuses a second time zone, but two shards may each have taken another one first.
    """
    name, by_window = choice.name, dict[str, list[Kind]]()
    for kind in kinds:
        by_window.setdefault(kind.window_id, []).append(kind)
    if not by_window:
        raise unknown_counter(name)
    every_length = {each.partition(" ")[0] or "none" for each in by_window}
    lengths = ", ".join(sorted(every_length))
    if choice.window is not None:
        fitting = [each for each in by_window if each.partition(" ")[0] == choice.window]
        if not fitting:
            text = f"{name!r} has no window of {choice.window}; its windows are {lengths}"
            raise UnknownCounterError(text)
    elif "" not in by_window and len(every_length) > 1:
        raise UsageError(f"{name!r} has several windows; choose one of {lengths}")
    else:
        fitting = [""] if "" in by_window else list(by_window)
    chosen = [kind for each in fitting for kind in by_window[each]]
    keys = {key for kind in chosen for key in kind.label_keys or ()}
    if missing := sorted(choice.labels.keys() - keys):
        others = f"its labels are {', '.join(sorted(keys))}" if keys else "it has no labels"
        raise UnknownCounterError(f"no series of {name!r} has the label {missing[0]!r}; {others}")
    has_plain = any(kind.has_plain for kind in chosen) and not choice.labels
    has_series = any(kind.label_keys is not None for kind in chosen)
    is_one = keys <= choice.labels.keys()
    return [
        Chosen(Series(name, each, choice.labels), has_plain, has_series, is_one) for each in fitting
    ]
