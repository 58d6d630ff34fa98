"""Turns the flags of `tallywire site` into sources."""

import contextlib
import sys
from collections.abc import Sequence

from site_agent.sources.base import Sink, Source
from site_agent.sources.labelling import parse_labelling
from site_agent.sources.matching import LineRule
from site_agent.sources.statsd.source import StatsdSource
from site_agent.sources.stdin import StdinSource
from site_agent.sources.tail.source import TailSource
from tallywire.errors import UsageError


def open_sources(
    sink: Sink,
    *,
    statsd: str | None,
    statsd_split: Sequence[str],
    tail: Sequence[str],
    from_start: bool,
    stdin: bool,
    counter: str,
    match: str | None,
    window: str | None,
    timezone: str | None,
    label: Sequence[str],
    statsd_label: Sequence[str],
) -> list[Source]:
    """Opens every source that the flags ask for, or none. The one for `stdin` comes last."""
    for flag, tags in ("--statsd-split", statsd_split), ("--statsd-label", statsd_label):
        if tags and statsd is None:
            raise UsageError(f"{flag} has no packets to take tags from; add --statsd ADDR")
        for tag in tags:
            if not tag or any(character in ":,|#=" or character.isspace() for character in tag):
                raise UsageError(
                    f"{flag} {tag!r} is not a tag's name; "
                    f"give one name to each flag, as in {flag} shop"
                )
    if from_start and not tail:
        raise UsageError("--from-start has no file to read; add --tail FILE")
    if match is not None and not (tail or stdin):
        raise UsageError("--match has no lines to match; add --tail FILE or --stdin")
    # Python found it closed at start-up, so its descriptor now belongs to something else.
    if stdin and sys.__stdin__ is None:
        raise UsageError("standard input is closed; give --stdin a pipe or a file")
    labelling = parse_labelling(window, timezone, label, statsd_label)
    if labelling.templates and statsd is not None and not (tail or stdin):
        raise UsageError("--label fills in groups of --match; for a tag, use --statsd-label TAG")
    rule = LineRule(counter, match, labelling)

    sources: list[Source] = []
    with contextlib.ExitStack() as on_failure:
        if statsd is not None:
            listener = StatsdSource(sink, statsd, statsd_split, labelling)
            on_failure.callback(listener.close)
            sources.append(listener)
        if tail:
            sources.append(TailSource(sink, rule, tail, from_start))
        on_failure.pop_all()
    if stdin:
        sources.append(StdinSource(sink, rule))
    return sources
