"""One busy counter at each setting of `linger`, beside a one-second push and the last release."""

import shutil

from benchmarks import released, shapes
from benchmarks.race import race
from benchmarks.report import judge
from benchmarks.senders import PushSender, ReleasedSender, TallywireSender
from benchmarks.versus_redis import print_results

PUSH, RELEASED = "push every 1 s", "the release"
# Beyond the release's bytes: checkpoints and receipts, and how much two runs differ.
TOLERANCE = 1.1


def main(sites: int = 64, events: int = 10**7, seconds: float = 40) -> None:
    if not (shutil.which("redis-server") and released.is_in_history()):
        print("skipped: it needs redis-server, and git with the repository's history")
        return
    # In two races, as two cores cannot carry them all.
    prompt = {"linger=0": (TallywireSender, {"linger": 0}), RELEASED: (ReleasedSender, {})}
    lingering = {
        "the default": (TallywireSender, {}),
        "linger=1": (TallywireSender, {"linger": 1}),
        PUSH: (PushSender, 1),
    }
    for shape in (shapes.steady, shapes.bursty):
        print(f"{shape.__name__.title()}: {events:,} events at {sites} sites in {seconds:g} s")
        traffic = shape(round(seconds / shapes.TICK_SECONDS), sites, events)
        results = race(traffic, prompt) | race(traffic, lingering)
        print_results(results, results["linger=0"])
        sizes = {name: result.wire_bytes for name, result in results.items()}
        judge("bytes with linger=1, of the push's", sizes["linger=1"], sizes[PUSH], 1)
        judge(
            "bytes with linger=0, of the release's", sizes["linger=0"], sizes[RELEASED], TOLERANCE
        )
