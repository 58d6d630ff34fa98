"""The TALLYWIRE_* variables, for the commands and for `from_env`. An empty one counts as unset."""

import difflib
import logging
import os
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

from tallywire.errors import UsageError
from tallywire.names import printable
from tallywire.numerals import real_number, whole_number
from tallywire.wire.address import Addresses
from tallywire.wire.security import checked_token, read_token

log = logging.getLogger("tallywire")

PREFIX = "TALLYWIRE_"

# The keyword arguments that `from_env` fills in, and what reads the variable of each.
_Readers = dict[str, Callable[[str], Any]]
_CONNECTION: _Readers = {
    "coordinator": lambda text: str(Addresses.parse(text)),
    "tls_ca": str,
    "tls_cert": str,
    "tls_key": str,
}
_SITE: _Readers = _CONNECTION | {
    "name": str,
    "state_dir": str,
    "coins": str,
    "max_counters": whole_number,
    "linger": real_number,
}
_TOKENS = ("token", "token_file", "read_token", "read_token_file")

# What Kubernetes and Docker's links set for a service whose name begins with ours.
_INJECTED = re.compile(
    r"\w*_(SERVICE_HOST|SERVICE_PORT\w*|PORT_\d+_\w+|ENV_\w+)=|\w*_PORT=(tcp|udp|sctp)://"
)


def variable_of(setting: str) -> str:
    """TALLYWIRE_STATE_DIR, for --state-dir or state_dir."""
    return PREFIX + setting.removeprefix("--").upper().replace("-", "_")


LIBRARY_VARIABLES = frozenset(map(variable_of, (*_SITE, *_TOKENS)))


def _value(setting: str) -> str | None:
    return os.environ.get(variable_of(setting)) or None


def find_token(setting: str, file: str | None = None) -> str | None:
    """The `token` or the `read_token`: from `file`, its _FILE variable, or else its variable."""
    variable, text = variable_of(setting), _value(setting)
    exported_file = _value(f"{setting}_file")
    file = exported_file if file is None else file
    if file is None:
        return text and checked_token(text, variable)
    token = read_token(file)
    if file == exported_file and text and text.strip() != token:
        log.warning("%s is ignored, as %s_FILE gives another token; unset one", variable, variable)
    return token


def find_client_token(file: str | None = None) -> str | None:
    """What a process that only connects sends: the read token, if it has no other."""
    return find_token("token", file) or find_token("read_token")


def site_arguments(overrides: dict[str, Any]) -> dict[str, Any]:
    return _arguments(_SITE, lambda: find_token("token"), overrides)


def client_arguments(overrides: dict[str, Any]) -> dict[str, Any]:
    return _arguments(_CONNECTION, find_client_token, overrides)


def _arguments(
    readers: _Readers, token: Callable[[], str | None], overrides: dict[str, Any]
) -> dict[str, Any]:
    """A variable that is overridden is not read, so a fault in it does no harm."""
    # The rest may be meant for a command, and the library cannot load those to ask.
    strays = stray_variables(LIBRARY_VARIABLES)
    warn_of([name for name in strays if _nearest(name, LIBRARY_VARIABLES)], LIBRARY_VARIABLES)
    arguments = dict(overrides)
    for setting, read in readers.items():
        if setting not in arguments and (text := _value(setting)):
            try:
                arguments[setting] = read(text)
            except UsageError as error:
                raise UsageError(f"{variable_of(setting)}: {error}") from None
    if "token" not in arguments:
        arguments["token"] = token()
    return arguments


def stray_variables(known: Collection[str]) -> list[str]:
    """The variables that look like ours, and are not among the known ones."""
    return sorted(
        name
        for name, value in os.environ.items()
        if value and name.upper().startswith(PREFIX) and name not in known
        if not _INJECTED.match(f"{name}={value}")
    )


def warn_of(strays: Iterable[str], known: Collection[str]) -> None:
    """Gives only names, as any value may be a secret."""
    for name in strays:
        nearest = _nearest(name, known)
        mend = f"did you mean {nearest}?" if nearest else "--help lists the settings"
        log.warning("%s is no setting, and is ignored; %s", printable(name[:100]), mend)


def _nearest(name: str, known: Collection[str]) -> str | None:
    # Without the prefix, which would make all names look alike.
    endings = [each.removeprefix(PREFIX) for each in known]
    close = difflib.get_close_matches(name.upper().removeprefix(PREFIX), endings, 1, cutoff=0.8)
    return PREFIX + close[0] if close else None
