"""What the benchmarks of quotas share: the rival on Redis, and a coordinator that saves."""

import limits
import limits.aio.strategies
from limits.storage import storage_from_string

from benchmarks.rig import Rig
from tests.support.processes import Coordinator

# For ours and theirs. It is long, so that a run is unlikely to meet the end of one.
WINDOW = "1mo"
# An answer that is slow on a loaded machine is still to be counted as a wait, not as an outage.
TIMEOUT_SECONDS = 60


def saving_coordinator(rig: Rig) -> Coordinator:
    """Each grant is on its disk before it is sent."""
    return rig.processes.coordinator("--state-dir", rig.folder / "state")


def rate(limit: int) -> limits.RateLimitItem:
    return limits.RateLimitItemPerMonth(limit)


def on_redis(port: int) -> limits.strategies.FixedWindowRateLimiter:
    return limits.strategies.FixedWindowRateLimiter(
        storage_from_string(f"redis://127.0.0.1:{port}")
    )


def on_redis_async(port: int, connections: int) -> limits.aio.strategies.FixedWindowRateLimiter:
    storage = storage_from_string(
        f"async+redis://127.0.0.1:{port}", implementation="redispy", max_connections=connections
    )
    return limits.aio.strategies.FixedWindowRateLimiter(storage)
