"""Tells a database that was given in a folder's place."""

import re

from tallywire.errors import UsageError

# A URL, perhaps mistyped, or the KEY=VALUE form that psql takes.
_DATABASE = re.compile(r"\W*postgres(ql)?(\+\w+)?:|(.*\s)?(host|dbname|user|password)\s*=")


def check_folder(place: str, mend: str) -> str:
    """As a folder's name, its password would show in errors and in the file system."""
    if _DATABASE.match(place):
        raise UsageError(f"a folder's name looks like a database; {mend}")
    return place
