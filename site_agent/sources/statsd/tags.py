"""The five styles of StatsD tags, and the key/value pairs that they hold. No I/O.

DogStatsD   orders:1|c|#shop:north,till:4
Influx      orders,shop=north,till=4:1|c
Graphite    orders;shop=north;till=4:1|c
Librato     orders#shop=north,till=4:1|c
SignalFx    orders[shop=north,till=4]:1|c    (the brackets may stand anywhere in the name)
"""

import re
from collections.abc import Sequence

# A sign opens tags only if a key and `=` follow, so `a,b` and `a[0]` are names. No key may hold
# its own sign, which keeps the search linear.
_OPENING = re.compile(r"[,;](?=[^,;=]+=)|#(?=[^,;=#]+=)|\[(?=[^\[\]=]+=)|:")
_SEMICOLON = re.compile(r";(?=[^,;=]+=)")


def cut_out_tags(start: str) -> tuple[str, str, str, str]:
    """Cuts what precedes a line's first `|` into its name, tags, colon and values.

    The colon is empty if the line has none that could lead to a value.
    """
    opening = _OPENING.search(start)
    if not opening or opening[0] == ":":
        name, colon, values = start.partition(":")
        return name, "", colon, values
    name, rest = start[: opening.start()], start[opening.end() :]
    if opening[0] == "[":
        tags, bracket, rest = rest.rpartition("]")
        end_of_name, colon, values = rest.partition(":")
        name += end_of_name
        colon = bracket and colon
    else:
        # Nothing closes these tags, and they often hold a port or a URL, so the last colon does.
        tags, colon, values = rest.rpartition(":")
    return name, tags, colon, colon and values


class TagReader:
    """Reads the tags with the chosen keys. It leaves the others unparsed, for speed."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._keys = [(key, f",{key}:", f",{key}=") for key in dict.fromkeys(keys)]

    def pairs(self, dogstatsd_tags: str, name_tags: str) -> list[tuple[str, str]]:
        """Keys and values, in the order of the keys, without those that have no value.

        Of two tags with one key the first holds, and DogStatsD's come before those in the name.
        """
        if ";" in name_tags:
            name_tags = _SEMICOLON.sub(",", name_tags)
        pairs = []
        for key, with_colon, with_equals in self._keys:
            _, found, rest = f",{dogstatsd_tags}".partition(with_colon)
            if not found:
                rest = f",{name_tags}".partition(with_equals)[2]
            if value := rest.partition(",")[0]:
                pairs.append((key, value))
        return pairs
