"""Sites of any version that count at an even pace. Each line of input gets their bytes so far."""

import json
import runpy
import sys
import threading
import time
from pathlib import Path

from tallywire import Site

# So that the counters are past their first, talkative rounds.
FIRST_TOTAL = 1_000_000
TICKS_A_SECOND = 10


def count(counters: list, events_a_second: int) -> None:
    due = time.monotonic()
    while True:
        for counter in counters:
            counter.inc(events_a_second // TICKS_A_SECOND)
        due += 1 / TICKS_A_SECOND
        time.sleep(max(due - time.monotonic(), 0))


def main(address: str, sites: int, names: int, events_a_second: int) -> None:
    # By its path, since `benchmarks` is here the package of the version under test.
    crossed = runpy.run_path(str(Path(__file__).with_name("tcp.py")))["crossed"]
    every_site = [Site(address) for _ in range(sites)]
    counters = [site.counter(f"shop.orders.{n}") for site in every_site for n in range(names)]
    for counter in counters:
        counter.inc(FIRST_TOTAL)
    if events_a_second:
        threading.Thread(target=count, args=(counters, events_a_second), daemon=True).start()
    print("counting", file=sys.stderr, flush=True)
    for _ in sys.stdin:
        used = crossed(int(address.rpartition(":")[2]))
        answer = [used.payload_bytes, used.wire_bytes, sorted(used.local_ports)]
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
