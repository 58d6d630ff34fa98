"""The time of a decision that a site makes by itself, and the traffic of a flood of refusals."""

import shutil
import statistics
import time
import timeit

from benchmarks.limiters import TIMEOUT_SECONDS, WINDOW, on_redis, rate, saving_coordinator
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig
from tallywire import Quota, Site
from tallywire.messages import CHECKPOINT_SECONDS
from tests.support.processes import Coordinator

LIMIT = 10**9
# In a turn, which so takes about as long for each.
OUR_CALLS, THEIR_CALLS = 10_000, 100
TARGET_TIMES = 100
# Ours and theirs.
CASES = {
    "allowed": ("large.take()", "limiter.hit(large_rate, 'large')"),
    "refused": ("spent.take()", "limiter.hit(spent_rate, 'spent')"),
    "allowed, with labels()": (
        "large.labels(tenant='acme').take()",
        "limiter.hit(large_rate, 'large', 'acme')",
    ),
}
JUDGED = ("allowed", "refused")


def compare(names: dict[str, object], turns: int) -> None:
    """In turns, so that the machine's changes of speed fall on both alike."""
    times: dict[str, list[tuple[float, float]]] = {case: [] for case in CASES}
    for _ in range(turns):
        for case, (ours, theirs) in CASES.items():
            our_seconds = timeit.timeit(ours, globals=names, number=OUR_CALLS)
            their_seconds = timeit.timeit(theirs, globals=names, number=THEIR_CALLS)
            times[case].append((our_seconds / OUR_CALLS, their_seconds / THEIR_CALLS))
    rows, ratios = [], {}
    for case, pairs in times.items():
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        ratios[case] = theirs / ours
        rows.append((case, f"{ours * 1e6:.2f}", f"{theirs * 1e6:.0f}", f"{theirs / ours:.0f}"))
    print_table(("", "take() µs", "limits on Redis µs", "× ours"), *rows)
    for case in JUDGED:
        met = verdict(ratios[case] >= TARGET_TIMES)
        print(f"  {case}: {ratios[case]:.0f}× as fast; target {TARGET_TIMES}× ({met})")


def flood(coordinator: Coordinator, site: Site, spent: Quota, seconds: float) -> None:
    def counts() -> list[float]:
        kinds = ("claim", "grant", "recall")
        return [coordinator.metric("tallywire_messages_total", type=kind) for kind in kinds]

    site.flush(TIMEOUT_SECONDS)
    began, before, refusals = time.monotonic(), counts(), 0
    while time.monotonic() < began + seconds:
        refusals += sum(not spent.take() for _ in range(OUR_CALLS))
    claims, *answers = (round(now - early) for now, early in zip(counts(), before, strict=True))
    checkpoints = int((time.monotonic() - began) // CHECKPOINT_SECONDS) + 1
    print(
        f"  {refusals:,} refusals in {seconds:g} s: {claims} messages from the site and "
        f"{sum(answers)} to it; target no more than a message in each of {checkpoints} checkpoints "
        f"({verdict(claims <= checkpoints and not any(answers))})"
    )


def main(turns: int = 100, flood_seconds: float = 6) -> None:
    if not shutil.which("redis-server"):
        print("skipped: redis-server is not installed")
        return
    with Rig() as rig:
        coordinator, (_, port) = saving_coordinator(rig), rig.redis()
        site, limiter = rig.enter_context(Site(coordinator.address)), on_redis(port)
        large = site.quota("large", LIMIT, WINDOW, timeout=TIMEOUT_SECONDS)
        spent = site.quota("spent", 1, WINDOW, timeout=TIMEOUT_SECONDS)
        assert [bool(quota.take()) for quota in (large, spent, spent)] == [True, True, False]
        assert [limiter.hit(rate(1), "spent") for _ in range(2)] == [True, False]
        ours = {"large": large, "spent": spent}
        compare(
            ours | {"limiter": limiter, "large_rate": rate(LIMIT), "spent_rate": rate(1)}, turns
        )
        flood(coordinator, site, spent, flood_seconds)
