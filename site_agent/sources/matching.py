"""`--match` and `--counter`: which lines count, for which counter, and how much. No I/O."""

import re
import string
from collections import Counter
from collections.abc import Iterable

from site_agent.sources.amounts import MAX_AMOUNT, ONE, Batch, parse_amount
from tallywire.errors import UsageError
from tallywire.names import check_name, printable

MAX_LINE_LENGTH = 65_536


class LineRule:
    """Turns lines into amounts by name."""

    def __init__(self, counter: str, match: str | None) -> None:
        self._pattern = _compile(match or "")
        self._template = _parse_template(counter, self._pattern)
        self._weight_group = self._pattern.groupindex.get("weight")
        self.counts_every_line = not match
        check_name(self._name(("x",) * self._pattern.groups))

    def every_line(self, lines: int) -> Batch:
        """The batch for this many lines, where their text does not matter."""
        return Batch([(self._name(()), ONE, lines)] if lines else [])

    def apply(self, lines: list[str]) -> Batch:
        if self.counts_every_line:
            return self.every_line(len(lines))
        batch = Batch()
        matches: Iterable[re.Match[str] | None]
        if max(map(len, lines), default=0) > MAX_LINE_LENGTH:
            matches = (self._search_start(line, batch) for line in lines)
        else:
            matches = map(self._pattern.search, lines)
        for groups, times in Counter(match.groups("") for match in matches if match).items():
            amount = parse_amount(groups[self._weight_group - 1]) if self._weight_group else ONE
            if amount is None:
                batch.rejected["bad_value"] += times
            elif amount > MAX_AMOUNT:
                batch.rejected["overflow"] += times
            else:
                batch.entries.append((self._name(groups), amount, times))
        return batch

    def _search_start(self, line: str, batch: Batch) -> re.Match[str] | None:
        match = self._pattern.search(line, 0, MAX_LINE_LENGTH)
        # Unless the match ends before the cut, the rest of the line could change the answer.
        if len(line) > MAX_LINE_LENGTH and (not match or match.end() == MAX_LINE_LENGTH):
            batch.rejected["line_too_long"] += 1
            return None
        return match

    def _name(self, groups: tuple[str, ...]) -> str:
        return self._template.format(*groups)


def _compile(match: str) -> re.Pattern[str]:
    try:
        return re.compile(match)
    except (re.error, OverflowError, RecursionError) as error:
        raise UsageError(
            f"--match '{printable(match)}' is not a regular expression: {printable(str(error))}; "
            "use Python's syntax, in which a named group is (?P<name>...)"
        ) from error


def _parse_template(counter: str, pattern: re.Pattern[str]) -> str:
    """Checks `http.{status}`, and gives it back with the groups' positions: `http.{0}`."""
    try:
        parts = list(string.Formatter().parse(counter))
    except ValueError as error:
        raise UsageError(
            f"--counter {counter!r} has an unpaired brace; write {{group}}, or double the brace"
        ) from error
    template = ""
    for text, group, spec, conversion in parts:
        template += text.replace("{", "{{").replace("}", "}}")
        if group is None:
            continue
        if spec or conversion:
            raise UsageError(
                f"--counter {counter!r} formats a group; put only its name between the braces"
            )
        if group not in pattern.groupindex:
            groups = ", ".join(pattern.groupindex) or "none"
            raise UsageError(
                f"--counter {counter!r} needs a group named {group!r}, and --match has {groups}; "
                "name one with (?P<name>...)"
            )
        template += f"{{{pattern.groupindex[group] - 1}}}"
    return template
