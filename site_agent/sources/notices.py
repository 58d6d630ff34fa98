"""Every way in which input goes uncounted, and the words that tell the user. No I/O."""

from enum import Enum
from logging import INFO, WARNING

MAX_EXAMPLE_LENGTH = 200


class Notice(Enum):
    """Each source logs a notice the first time that it applies, with an example in place of `{}`.

    `reason` is the label under which the input is counted as rejected. It is None where the input
    is meant to be passed over, or where nobody can tell how much was lost.
    """

    NOT_STATSD = (
        "bad_line",
        "not counting {}: it is not StatsD, or its type is unknown; write NAME:VALUE|c",
    )
    NOT_A_NUMBER = (
        "bad_value",
        "not counting {}: its value or weight is not a number; write it like 12, 0.5 or 1e3",
    )
    NEGATIVE = (
        "bad_value",
        "not counting {}: its value or weight is negative, and counters only grow; "
        "count decrements under a name of their own",
    )
    # The sink refuses every other bad name, but would take this one for a series' key.
    TAB_IN_NAME = "bad_name", "not counting {}: a name must be printable text, and this has a tab"
    BAD_RATE = "bad_rate", "not counting {}: its sample rate must be above 0 and at most 1"
    TOO_LARGE = "overflow", "not counting {}: no counter can pass 2^63 - 1; use a larger unit"
    TOO_LONG_TO_MATCH = (
        "line_too_long",
        "not counting {}: the line is too long for --match to search it all; "
        "shorten it first, as cut -c does",
    )
    LINE_TOO_LONG = (
        "line_too_long",
        "not counting {}: the line is too long; end each StatsD line with a line feed",
    )
    UNFINISHED = (
        "line_unfinished",
        "not counting {}: the rest of the line or packet had not come when reading stopped",
    )
    PACKET_TOO_LONG = (
        "packet_too_long",
        "not counting all of the packet {}: it is too long; give the client a smaller buffer",
    )
    PACKET_DROPPED = (
        "packet_dropped",
        "packets for {} were lost, as the receive buffer was full; "
        "raise net.core.rmem_max, or send over TCP or a Unix socket",
    )
    CONNECTION_LIMIT = (
        "connection_limit",
        "turned a client away from {}, which has all the connections that it takes; "
        "share connections, or add a site",
    )
    CONNECTION_IDLE = (
        None,
        "closed the longest silent connection to {} to make room for a new one; "
        "its client must reconnect, and may lose a line",
    )
    CANNOT_ACCEPT = None, "StatsD clients have to wait, because of {}; raise ulimit -n"
    UNREAD = None, "stopped with input from {} still unread; stop the writers before the site"
    OTHER_METRIC = None, "passing over lines like {}: only StatsD counters (|c) are counted", INFO
    UNMATCHED = None, "passing over lines like {}, which --match does not match", INFO
    NEVER_MATCHED = None, "--match has matched no line so far; try the pattern on {}"
    CR_ALONE = (
        None,
        "a carriage return (CR) alone does not end a line here, so {} is read as one line; "
        "if it should, convert the input with tr '\\r' '\\n'",
    )
    CR_ONLY = (
        None,
        "the input begins {}, with CR and no LF; unless an LF follows soon, each CR ends a line",
        INFO,
    )
    NOT_UTF8 = (
        None,
        "the name {} stands for bytes that are not UTF-8, so different names may share a counter; "
        "write the input as UTF-8, or convert it with iconv",
    )
    TOO_MANY_FRACTIONS = (
        None,
        "dropping a fraction of an event for {}: too many counters have one; send whole numbers",
    )
    FRACTION_LEFT = (
        None,
        "dropping the last fraction of an event for {}: counters hold whole numbers",
        INFO,
    )

    def __init__(self, reason: str | None, text: str, level: int = WARNING) -> None:
        self.reason = reason
        self.level = level
        self._text = text

    def message(self, example: str) -> str:
        """The example is cut short and escaped, so that it cannot flood or steer a log."""
        shown = repr(example[:MAX_EXAMPLE_LENGTH]) + "..." * (len(example) > MAX_EXAMPLE_LENGTH)
        label = f"; rejected as {self.reason}" if self.reason else ""
        return f"{self._text.format(shown)} (logged once{label})"
