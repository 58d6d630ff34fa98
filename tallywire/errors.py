"""The errors that Tallywire raises on purpose. Each message names the cause and the mend."""


class TallywireError(Exception):
    """Something failed that a user can put right."""


class UsageError(TallywireError, ValueError):
    """A setting or an argument is impossible. The command exits with status 2."""


class UnknownCounterError(TallywireError, LookupError):
    """The coordinator has no counter of that name."""


class PeerError(TallywireError):
    """The other end of a stream broke the protocol."""


class LimitError(TallywireError):
    """The coordinator has no room for this call now."""


def unknown_counter(name: str) -> UnknownCounterError:
    return UnknownCounterError(
        f"no counter {name!r}; check the name, or wait until a site has counted under it"
    )
