"""Every protocol, by name."""

from dataclasses import dataclass

from tallywire.errors import UsageError
from tallywire.protocols.auto import AutoCoordinator, AutoSite
from tallywire.protocols.base import CoordinatorHalf, SiteHalf
from tallywire.protocols.deterministic import DeterministicCoordinator, DeterministicSite
from tallywire.protocols.lean import LeanCoordinator, LeanSite
from tallywire.protocols.robust import RobustCoordinator
from tallywire.protocols.sampling import SamplingSite
from tallywire.protocols.settings import Settings
from tallywire.protocols.study.blocks import BlocksCoordinator, BlocksSite
from tallywire.protocols.study.hyz12 import Hyz12Coordinator, Hyz12Site
from tallywire.protocols.study.xzh23 import Xzh23Coordinator


@dataclass(frozen=True)
class Protocol:
    site: type[SiteHalf]
    coordinator: type[CoordinatorHalf]
    # The strategies that break it without reading a site's memory.
    broken_by: tuple[str, ...] = ()
    # The variants that it has, by their names in Settings.
    variants: tuple[str, ...] = ()


PROTOCOLS = {
    "robust": Protocol(
        SamplingSite, RobustCoordinator, variants=("horizon", "p_grid", "compact_counts")
    ),
    "lean": Protocol(LeanSite, LeanCoordinator),
    "auto": Protocol(AutoSite, AutoCoordinator),
    "deterministic": Protocol(DeterministicSite, DeterministicCoordinator, variants=("horizon",)),
    "hyz12": Protocol(Hyz12Site, Hyz12Coordinator, ("round-robin", "wiretap"), ("p_grid",)),
    "blocks": Protocol(BlocksSite, BlocksCoordinator, ("round-robin", "wiretap"), ("p_grid",)),
    "xzh23": Protocol(BlocksSite, Xzh23Coordinator, ("wiretap",), ("p_grid",)),
}


def protocol_for(settings: Settings) -> Protocol:
    """Finds the protocol, and refuses a variant that it would silently ignore."""
    protocol = PROTOCOLS.get(settings.protocol)
    if protocol is None:
        raise UsageError(f"no protocol {settings.protocol!r}; choose from {', '.join(PROTOCOLS)}")
    for variant in ("horizon", "p_grid", "compact_counts"):
        chosen = getattr(settings, variant) != getattr(Settings, variant)
        if chosen and variant not in protocol.variants:
            others = ", ".join(name for name, p in PROTOCOLS.items() if variant in p.variants)
            flag = "--" + variant.replace("_", "-")
            raise UsageError(f"{settings.protocol} has no {flag}; drop it, or choose from {others}")
    return protocol


def warning_for(settings: Settings) -> str | None:
    if broken_by := protocol_for(settings).broken_by:
        return (
            f"{settings.protocol} is not robust: it breaks under {' and '.join(broken_by)}; "
            "use it for study, and auto or robust in production"
        )
    return None
