"""Thousands of small counters, beside a Redis INCR for each event and sums pushed each second."""

import shutil
from collections.abc import Mapping

from benchmarks import tenancy
from benchmarks.report import judge, print_table
from benchmarks.rig import Rig
from benchmarks.tenancy import Cost, Workload

OURS, LINGERING = "Tallywire", "Tallywire, linger=1"
EVERY_EVENT, PUSH = "Redis, INCR for each event", "Redis, push each second"
# The protocol, the window and the site's options.
OUR_WAYS = {
    OURS: ("auto", None, {}),
    LINGERING: ("auto", None, {"linger": 1}),
    "5 s windows": ("auto", "5s", {}),
    "5 s windows, linger=1": ("auto", "5s", {"linger": 1}),
    "robust": ("robust", None, {}),
    "robust, linger=1": ("robust", None, {"linger": 1}),
}
OTHER_WAYS = {
    EVERY_EVENT: tenancy.EveryEventSender,
    PUSH: tenancy.PushSender,
    "nothing sent": tenancy.Sender,
}


def with_tallywire(
    workload: Workload, protocol: str, window: str | None, options: Mapping[str, object]
) -> Cost:
    with Rig() as rig:
        coordinator = rig.coordinator(protocol)
        server = tenancy.tallywire_server(rig, coordinator.address, [coordinator.popen.pid])
        return tenancy.play(rig, workload, server, tenancy.TallywireSender, window, options)


def with_redis(workload: Workload, sender: type[tenancy.Sender]) -> Cost:
    with Rig() as rig:
        return tenancy.play(rig, workload, tenancy.redis_server(rig), sender)


def main(workload: Workload = Workload()) -> None:  # noqa: B008
    if not shutil.which("redis-server"):
        print("skipped: redis-server is not installed")
        return
    # One after another, as a process that shares a core with many spends more time on the same.
    costs = {name: with_tallywire(workload, *way) for name, way in OUR_WAYS.items()}
    costs |= {name: with_redis(workload, sender) for name, sender in OTHER_WAYS.items()}
    print(
        f"{workload.events:,} events of {workload.tenants:,} tenants, "
        f"at {workload.sites} sites in {workload.seconds:g} s"
    )
    print_table(
        ("", "kB", "server CPU s", "senders' CPU s"),
        *(
            (
                name,
                f"{c.wire_bytes / 1e3:,.0f}",
                f"{c.server_seconds:.2f}",
                f"{c.sender_seconds:.2f}",
            )
            for name, c in costs.items()
        ),
    )
    ours, theirs = costs[OURS], costs[EVERY_EVENT]
    judge("bytes, of INCR's", ours.wire_bytes, theirs.wire_bytes, 0.2)
    judge("server CPU, of INCR's", ours.server_seconds, theirs.server_seconds, 1)
    judge("senders' CPU, of INCR's", ours.sender_seconds, theirs.sender_seconds, 1)
    judge(
        "bytes with linger=1, of the push's",
        costs[LINGERING].wire_bytes,
        costs[PUSH].wire_bytes,
        0.6,
    )
