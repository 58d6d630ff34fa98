"""`--stdin`: counts the lines of a pipe."""

import logging
import os
import select
import threading
import time
from collections.abc import Iterator

from site_agent.sources.amounts import Tally
from site_agent.sources.base import DRAIN_SECONDS, POLL_SECONDS, Sink
from site_agent.sources.lines import (
    CHUNK_BYTES,
    LineReader,
    could_become_a_mark,
    detect_encoding,
    is_compressed,
)
from site_agent.sources.matching import LineRule
from site_agent.sources.notices import Notice
from tallywire.errors import TallywireError

log = logging.getLogger(__name__)


class StdinSource:
    def __init__(self, sink: Sink, rule: LineRule, descriptor: int = 0) -> None:
        self._tally = Tally(sink)
        self._rule = rule
        self._descriptor = descriptor
        self._ended = False

    def run(self, stop: threading.Event) -> None:
        chunks = self._chunks(stop)
        start = b""
        while could_become_a_mark(start) and (chunk := next(chunks, b"")):
            start += chunk
        if is_compressed(start):
            raise TallywireError("standard input is compressed; unpack it first, as zcat does")
        reader = LineReader(self._rule, detect_encoding(start), cr_ends_lines=None)
        self._tally.hand_in(reader.feed(start))
        for chunk in chunks:
            self._tally.hand_in(reader.feed(chunk))
        # After a signal, a line without its break is one that the writer has not finished.
        last = reader.finish() if self._ended else reader.abandon()
        if not self._ended and self._read(0):
            last.note(Notice.UNREAD, "--stdin")
        self._tally.hand_in(last)
        self._tally.finish()
        self._sum_up()

    def _sum_up(self) -> None:
        tally = self._tally
        counted, rejected = tally.counted_lines, tally.rejected_lines
        read = counted + rejected + tally.unmatched_lines
        if read != counted:
            log.log(
                logging.WARNING if rejected or not counted else logging.INFO,
                "lines of standard input: %s read, %s counted, %s rejected%s",
                *(f"{lines:,}" for lines in (read, counted, rejected)),
                f", {tally.unmatched_lines:,} not matched" if tally.unmatched_lines else "",
            )

    def _chunks(self, stop: threading.Event) -> Iterator[bytes]:
        while not self._ended and not stop.is_set():
            if chunk := self._read(POLL_SECONDS):
                yield chunk
        deadline = time.monotonic() + DRAIN_SECONDS
        while not self._ended and time.monotonic() < deadline and (chunk := self._read(0)):
            yield chunk

    def _read(self, timeout_seconds: float) -> bytes:
        try:
            if not select.select([self._descriptor], [], [], timeout_seconds)[0]:
                return b""
            chunk = os.read(self._descriptor, CHUNK_BYTES)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise TallywireError(
                f"cannot read standard input: {error.strerror}; give --stdin a pipe or a file"
            ) from error
        self._ended = not chunk
        return chunk
