"""The readings of `tallywire watch`, which outlast the streams that carry them."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import click

from tallywire.client import Client
from tallywire.errors import UnknownCounterError
from tallywire.reading import Reading
from tallywire.wire.causes import UnreachableError

# Enough for a proxy or a coordinator to restart. A script must still learn that it is gone.
RECONNECT_SECONDS = 10.0
PAUSE_SECONDS = 0.25


def follow(client: Client, counter: str, **choice: Any) -> Iterator[Reading]:
    """As Client.watch, but it opens a new stream when one is cut.

    It raises on a refusal, when the coordinator cannot be reached at the start, and when it stays
    away for RECONNECT_SECONDS.
    """
    _reach(client, counter, choice, patience_seconds=0)
    last, warned = None, False
    while True:
        with contextlib.suppress(UnreachableError):
            for reading in client.watch(counter, **choice):
                if reading != last:  # Each stream starts with the current reading.
                    last = reading
                    yield reading
        time.sleep(PAUSE_SECONDS)
        _reach(client, counter, choice, RECONNECT_SECONDS)
        if not warned:
            warned = True
            click.echo("warning: the stream was cut; reconnecting whenever that happens", err=True)


def _reach(client: Client, counter: str, choice: dict[str, Any], patience_seconds: float) -> None:
    """By a read, as the stream of a counter that does not exist yet shows no sign of life."""
    deadline = time.monotonic() + patience_seconds
    while True:
        try:
            with contextlib.suppress(UnknownCounterError):
                client.get(counter, **choice)
            return
        except UnreachableError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(PAUSE_SECONDS)
