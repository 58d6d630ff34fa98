"""A counter's total at one moment."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, slots=True)
class Reading:
    """The estimate, and the true totals from `low` to `high` that are within ε of it.

    `exact` says that it holds no sampling error, and that no site is stale or lost. `sites` counts
    the sites that have the counter open and are answering. Unless it is `bounded`, some events may
    be missing, and the total is only known to be at least `low`.
    """

    counter: str
    estimate: int
    low: int
    high: int
    exact: bool
    sites: int
    stale_sites: int
    lost_sites: int
    bounded: bool = True


_NAMES = [field.name for field in fields(Reading)]


def reading_fields(reading: Any) -> dict[str, Any]:
    """The fields by name, of a Reading or of its protobuf form."""
    return {name: getattr(reading, name) for name in _NAMES}
