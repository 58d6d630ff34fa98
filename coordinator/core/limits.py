"""The coordinator's limits and waiting times."""

from dataclasses import dataclass

# A collection ends without the sites that have not answered by then.
COLLECTION_TIMEOUT_SECONDS = 5.0
# It ends earlier once another round's worth of samples has come, but not before this: a busy
# counter has that many within one round trip, and healthy sites would be called stale.
COLLECTION_GRACE_SECONDS = 0.5
# The least time between one counter's collections for exact reads, and for reconnects.
EXACT_INTERVAL_SECONDS = 0.05
RESYNC_INTERVAL_SECONDS = 0.5
# How long a coordinator without state waits for a site of an earlier run: more than its back-off.
FIRST_SITES_SECONDS = 2.5
# How long the others then get to reconnect.
RECOVERY_SECONDS = 6.0
GREETING_TIMEOUT_SECONDS = 5.0

TICK_SECONDS = 0.02  # The least time between two looks at the counters that wait.
SWEEP_SECONDS = 1.0  # Between two looks at every site.
SAVE_SECONDS = 0.25  # For changes that nobody is waiting for.
RETRY_SAVE_SECONDS = 1.0

# Messages that may wait for one site, beyond four for each counter that it may open.
MAX_OUTBOX_SLACK = 10_000
# Streams beyond --max-sites, for those that have yet to say Hello or are being turned away.
MAX_EXTRA_STREAMS = 1_000
# Pairs of a site and a counter.
MAX_ACCOUNTS = 5_000_000
# Deleted names that are remembered, so that a site that was cut off cannot bring them back.
MAX_DELETIONS = 100_000
# Earlier runs whose sites are counted as they return. With more, totals are taken to be missing.
MAX_EARLIER_RUNS = 1_000
# Pairs of a name and a window setting, and the label keys that the series of one may use in all.
MAX_WINDOWED_NAMES = 10_000
MAX_LABEL_KEYS = 64
# The windows of one name, and of all series for each that is allowed, that stay in memory while a
# stale site keeps them from being final.
MAX_OPEN_WINDOWS = 16
WINDOWS_A_SERIES = 4
MAX_KEEP_WINDOWS = 10_000
# Times for which totals are missing. Beyond that, the oldest are taken together.
MAX_GAPS = 10_000
# Exact reads and deletions in progress.
MAX_WAITING_CALLS = 1_000


@dataclass(frozen=True)
class Limits:
    max_sites: int = 10_000
    max_counters: int = 100_000
    max_watchers: int = 1_000
    lost_after_seconds: float = 600.0
    keep_windows: int = 100
    max_metric_series: int = 10_000

    @property
    def max_unread_messages(self) -> int:
        return MAX_OUTBOX_SLACK + 4 * self.max_counters
