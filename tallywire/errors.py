"""The errors that Tallywire raises on purpose. Each message names the cause and the mend."""


class TallywireError(Exception):
    """Something failed that a user can put right."""


class UsageError(TallywireError, ValueError):
    """A setting or an argument is impossible. The command exits with status 2."""


class UnknownCounterError(TallywireError, LookupError):
    """The coordinator has no counter of that name."""


class PeerError(TallywireError):
    """The other end of a stream broke the protocol."""
