"""Reads JSON that pays no heed to lines: arrays of objects, and objects spread over lines."""

import json
import re
from collections.abc import Iterator

from adversary.logs.faults import Fault
from adversary.logs.json_lines import COMMENTS, title_lines
from adversary.logs.json_records import DECODER, TOO_DEEP, Pairs, kind_of
from adversary.logs.text import Text

MAX_RECORD_CHARS = 1_000_000

# Strict, because a table's title or first column may start with a bracket too.
_START = re.compile(
    r"""\s*+(
        [\[{] [ \t]*+ \n
      | (\[\s*+\]\s*+)* \[ \s*+ (\{\s*+["'}] | \[\s*+["\d-])
      | \[ \s*+ \]? \s*+ \Z
    )""",
    re.VERBOSE,
)
# DOS programs end a file with Ctrl-Z.
_SPACE = re.compile(r"[\s\x1a]*+")
_REST_OF_LINE = re.compile(r".*+")
# The decoder blames the start of a word or an escape that is cut off. -Infinity is the longest.
_WORD_CHARS = len("-Infinity")
_CUT_SHORT = "the JSON is cut short; copy or export the file again"


def is_json_stream(text: Text) -> bool:
    return bool(_START.match(text.peek(), _title_chars(text)))


def _title_chars(text: Text) -> int:
    lines = text.peek().split("\n")[:-1]
    return sum(len(line) + 1 for line in lines[: title_lines(lines)])


class JsonStream:
    """Yields each object. It holds one record and one piece of the text at a time."""

    def __init__(self, text: Text) -> None:
        title_chars = _title_chars(text)
        self._text = text
        self._buffer = next(text, "")
        self._at = 0
        self._line = 1
        self._move_to(title_chars)
        self._records = 0
        self._record_line: int | None = None

    @property
    def place(self) -> str:
        """Where the reader is. A whole array may be one line, so records are numbered too."""
        if self._record_line is None:
            return f"line {self._line}"
        return f"line {self._record_line}, record {self._records}"

    def __iter__(self) -> Iterator[Pairs]:
        in_array = False
        while sign := self._next_sign():
            if sign == ("]" if in_array else "["):
                in_array = not in_array
                self._at += 1
                continue
            yield self._record()
            self._record_line = None
            if in_array and (sign := self._next_sign()) not in ("]", ""):
                if sign != ",":
                    raise Fault(f"not JSON ({sign!r} after record {self._records}); add a comma")
                self._at += 1
        if in_array:
            raise Fault(_CUT_SHORT)

    def _record(self) -> Pairs:
        self._records += 1
        self._record_line = self._line
        value, end = self._decode()
        self._check_length(end)
        if not isinstance(value, tuple):
            raise Fault(
                f"the record is {kind_of(value)}, not an object; "
                'write each row with its keys, as in {"host": "a"}'
            )
        self._move_to(end)
        return value

    def _decode(self) -> tuple[object, int]:
        while True:
            try:
                return DECODER.raw_decode(self._buffer, self._at)
            except RecursionError:
                raise Fault(TOO_DEEP) from None
            except json.JSONDecodeError as error:
                open_string = error.msg.startswith("Unterminated")
                wants_more = open_string or len(self._buffer) - error.pos < _WORD_CHARS
                if wants_more:
                    self._check_length(len(self._buffer))
                    if self._read_more():
                        continue
                    if open_string or error.pos == len(self._buffer):
                        raise Fault(_CUT_SHORT) from None
                self._record_line = self._line + self._buffer.count("\n", self._at, error.pos)
                raise Fault(f"not JSON ({error.msg.removesuffix(' at')}); mend it") from None

    def _check_length(self, end: int) -> None:
        if end - self._at > MAX_RECORD_CHARS:
            raise Fault(
                f"the record is longer than {MAX_RECORD_CHARS:,} characters; "
                "if it wraps an array of rows, give that array alone"
            )

    def _next_sign(self) -> str:
        """Passes over spaces and comment lines. Gives the next character, or none at the end."""
        while True:
            self._pass_over(_SPACE)
            while len(self._buffer) - self._at < _WORD_CHARS and self._read_more():
                pass
            if not self._buffer.startswith(COMMENTS, self._at):
                return self._buffer[self._at : self._at + 1]
            self._pass_over(_REST_OF_LINE)

    def _pass_over(self, run: re.Pattern[str]) -> None:
        while match := run.match(self._buffer, self._at):
            self._move_to(match.end())
            if self._at < len(self._buffer) or not self._read_more():
                return

    def _move_to(self, end: int) -> None:
        self._line += self._buffer.count("\n", self._at, end)
        self._at = end

    def _read_more(self) -> bool:
        piece = next(self._text, None)
        if piece is not None:
            self._buffer, self._at = self._buffer[self._at :] + piece, 0
        return piece is not None
