"""`--match`, `--counter` and `--label`: which lines count, where, and how much. No I/O."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

from site_agent.sources.amounts import MAX_AMOUNT, ONE, Batch, parse_amount, why_no_amount
from site_agent.sources.labelling import PLAIN, Labelling, template_parts
from site_agent.sources.notices import Notice
from tallywire.errors import UsageError
from tallywire.names import check_name, printable

MAX_LINE_LENGTH = 65_536


class LineRule:
    """Turns lines into amounts by series."""

    def __init__(self, counter: str, match: str | None, labelling: Labelling = PLAIN) -> None:
        self._pattern = _compile(match or "")
        self._template = _parse_template(counter, f"--counter {counter!r}", self._pattern)
        self._labelling, self._ending = labelling, labelling.ending()
        self._labels = [
            (key, _parse_template(text, f"--label {f'{key}={text}'!r}", self._pattern))
            for key, text in labelling.templates.items()
        ]
        self._weight_group = self._pattern.groupindex.get("weight")
        self.counts_every_line = not match
        check_name(self._template.format(*"x" * self._pattern.groups))

    def every_line(self, lines: int) -> Batch:
        """The batch for this many lines, where their text does not matter."""
        return Batch([(self._template.format() + self._ending, ONE, lines)] if lines else [])

    def apply(self, lines: list[str]) -> Batch:
        if self.counts_every_line:
            return self.every_line(len(lines))
        batch = Batch()
        if max(map(len, lines), default=0) > MAX_LINE_LENGTH:
            lines = list(self._searchable(lines, batch))
        matches = map(self._pattern.search, lines)
        found = Counter(match.groups("") for match in matches if match)
        fill_in, add = self._template.format, batch.entries.append
        for groups, times in found.items():
            weight = groups[self._weight_group - 1] if self._weight_group else None
            amount = ONE if weight is None else parse_amount(weight)
            if "\t" in (name := fill_in(*groups)):
                batch.note(Notice.TAB_IN_NAME, name, times)
            elif amount is not None and amount <= MAX_AMOUNT:
                ending = self._ending_for(groups) if self._labels else self._ending
                add((name + ending, amount, times))
            else:
                notice = Notice.TOO_LARGE if amount else why_no_amount(weight or "")
                batch.note(notice, partial(self._first_with, groups, lines), times)
        if unmatched := len(lines) - found.total():
            batch.note(Notice.UNMATCHED, partial(self._first_with, None, lines), unmatched)
        return batch

    def _searchable(self, lines: list[str], batch: Batch) -> Iterator[str]:
        """Cuts long lines to the part that is searched, or rejects them."""
        for line in lines:
            if len(line) > MAX_LINE_LENGTH:
                line = line[:MAX_LINE_LENGTH]
                match = self._pattern.search(line)
                # Unless the match ends before the cut, the rest could change the answer.
                if not match or match.end() == MAX_LINE_LENGTH:
                    batch.note(Notice.TOO_LONG_TO_MATCH, line)
                    continue
            yield line

    def _first_with(self, groups: tuple[str, ...] | None, lines: list[str]) -> str:
        """The first line whose match has these groups or, given None, that has no match."""
        matches = zip(lines, map(self._pattern.search, lines), strict=True)
        return next(line for line, match in matches if (match and match.groups("")) == groups)

    def _ending_for(self, groups: tuple[str, ...]) -> str:
        return self._labelling.ending([(key, text.format(*groups)) for key, text in self._labels])


def _compile(match: str) -> re.Pattern[str]:
    try:
        return re.compile(match)
    except (re.error, OverflowError, RecursionError) as error:
        raise UsageError(
            f"--match '{printable(match)}' is not a regular expression: {printable(str(error))}; "
            "use Python's syntax, in which a named group is (?P<name>...)"
        ) from error


def _parse_template(written: str, flag: str, pattern: re.Pattern[str]) -> str:
    """Checks `http.{status}`, and gives it back with the groups' positions: `http.{0}`."""
    template = ""
    for text, group in template_parts(written, flag):
        template += text.replace("{", "{{").replace("}", "}}")
        if group is None:
            continue
        if group not in pattern.groupindex:
            groups = ", ".join(pattern.groupindex) or "none"
            raise UsageError(
                f"{flag} needs a group named {group!r}, and --match has {groups}; "
                "name one with (?P<name>...)"
            )
        template += f"{{{pattern.groupindex[group] - 1}}}"
    return template
