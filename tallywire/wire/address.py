"""Network addresses as users write them."""

import ipaddress
import re
from dataclasses import dataclass

from tallywire.errors import UsageError

DEFAULT_COORDINATOR = "127.0.0.1:7420"
MAX_ADDRESSES = 64

_FORM = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.%\w]+)\]|(?P<host>[\w.-]*)):(?P<port>[0-9]{1,5})")


def _is_host(ipv6: str | None, name: str) -> bool:
    try:
        if ipv6:
            ipaddress.IPv6Address(ipv6)
        else:
            name.encode("idna")  # As the resolver will, which refuses an empty or overlong label.
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Reads HOST:PORT. An empty host stands for every interface."""
        if not isinstance(text, str):
            raise TypeError(
                f"an address must be text, not {'None' if text is None else type(text).__name__}; "
                f"write HOST:PORT, such as {DEFAULT_COORDINATOR!r}"
            )
        match = _FORM.fullmatch(text.strip())
        if not match or int(match["port"]) > 65535 or not _is_host(match["ipv6"], match["host"]):
            raise UsageError(
                f"{text[:80]!r} is no address; write HOST:PORT, such as {DEFAULT_COORDINATOR}"
            )
        return cls(match["ipv6"] or match["host"] or "0.0.0.0", int(match["port"]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Addresses(tuple[Address, ...]):
    """The coordinators of one cluster, of which any will do."""

    @classmethod
    def parse(cls, text: str) -> "Addresses":
        """Reads one or several, with commas between them."""
        parts = [part for part in text.split(",") if part.strip()] if isinstance(text, str) else []
        if len(parts) > MAX_ADDRESSES:
            raise UsageError(f"{len(parts)} addresses are too many; give up to {MAX_ADDRESSES}")
        return cls(dict.fromkeys(map(Address.parse, parts or [text])))

    def rotated(self, turn: int) -> list[Address]:
        first = turn % len(self)
        return [*self[first:], *self[:first]]

    def __str__(self) -> str:
        return ",".join(map(str, self))
