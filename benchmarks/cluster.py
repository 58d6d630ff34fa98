"""What PostgreSQL costs a coordinator, and how far shards spread the load of many tenants."""

import time
from dataclasses import dataclass
from typing import Any

import psutil
import pytest

from benchmarks import tenancy
from benchmarks.report import judge, print_table
from benchmarks.rig import Rig, call_all, cpu_seconds
from benchmarks.tenancy import Workload
from tests.support.postgres import Postgres
from tests.support.processes import Coordinator, eventually

FIVE_TIMES = Workload(
    tenants=5 * Workload.tenants, events_a_second=5 * Workload.events_a_second, seconds=15
)
SQLITE, ONE, FOUR = "SQLite", "PostgreSQL, 1 shard", "PostgreSQL, 4 coordinators, 8 shards"
# Only a transaction that writes gets an id, and lease renewals are among them.
_WRITTEN = """
    SELECT pg_snapshot_xmax(pg_current_snapshot()), pg_current_wal_insert_lsn() - '0/0'
"""


@dataclass(frozen=True)
class Cost:
    coordinator_seconds: list[float]
    database_seconds: float
    writes_a_second: float
    log_bytes_a_second: float
    late_seconds: float  # How far the slowest site fell behind the workload's pace.


def database_cpu_seconds(postgres: Postgres) -> float:
    """Of the server and its children, of which those that have ended count as its own."""
    server = psutil.Process(postgres.pid)
    while True:
        try:
            return sum(sum(each.cpu_times()[:4]) for each in (server, *server.children()))
        except psutil.NoSuchProcess:
            continue


def play(
    rig: Rig, workload: Workload, coordinators: list[Coordinator], postgres: Postgres | None
) -> Cost:
    def totals() -> list[float]:
        seconds = [cpu_seconds(each.popen.pid) for each in coordinators]
        if postgres is None:
            return [time.monotonic(), 0, 0, 0, *seconds]
        written = map(float, postgres.run("postgres", _WRITTEN).split("|"))
        return [time.monotonic(), *written, database_cpu_seconds(postgres), *seconds]

    address = ",".join(each.address for each in coordinators)
    senders = [
        rig.worker(tenancy.TallywireSender, workload, site, address, None, {})
        for site in range(workload.sites)
    ]
    call_all(senders, "is_ready")
    before = totals()
    played = call_all(senders, "play", time.monotonic() + tenancy.START_SECONDS)
    elapsed, writes, log_bytes, database_seconds, *seconds = (
        end - start for start, end in zip(before, totals(), strict=True)
    )
    server = tenancy.tallywire_server(rig, address, [])
    eventually(lambda: server.total() == workload.events, 20, server.total)
    late = max(late for *_, late in played)
    return Cost(seconds, database_seconds, writes / elapsed, log_bytes / elapsed, late)


def start(rig: Rig, *flags: Any) -> Coordinator:
    return rig.coordinator("auto", 0.01, *flags)


def with_sqlite(workload: Workload) -> Cost:
    with Rig() as rig:
        return play(rig, workload, [start(rig, "--state-dir", rig.folder / "state")], None)


def with_postgres(workload: Workload, postgres: Postgres, count: int, shards: int) -> Cost:
    with Rig() as rig:
        flags = ("--database", postgres.new_database(), "--shards", shards)
        coordinators = [start(rig, *flags) for _ in range(count)]
        eventually(
            lambda: all(c.metric("tallywire_shards_owned") == shards / count for c in coordinators)
        )
        return play(rig, workload, coordinators, postgres)


def main(workload: Workload = FIVE_TIMES) -> None:
    try:
        postgres = Postgres()
    except pytest.skip.Exception as reason:
        print(f"skipped: {reason}")
        return
    try:
        costs = {
            SQLITE: with_sqlite(workload),
            ONE: with_postgres(workload, postgres, 1, 1),
            FOUR: with_postgres(workload, postgres, 4, 8),
        }
    finally:
        postgres.close()
    print(
        f"{workload.events:,} events of {workload.tenants:,} tenants, "
        f"at {workload.sites} sites in {workload.seconds:g} s"
    )
    headings = ("busiest CPU s", "all CPU s", "database CPU s", "writes/s", "WAL kB/s", "late s")
    print_table(("", *headings), *((name, *_cells(cost)) for name, cost in costs.items()))
    busiest = {name: max(cost.coordinator_seconds) for name, cost in costs.items()}
    judge("CPU on PostgreSQL, of that on SQLite", busiest[ONE], busiest[SQLITE], 1.3)
    judge("CPU of the busiest of four, of a single one's", busiest[FOUR], busiest[ONE], 0.5)


def _cells(cost: Cost) -> tuple[str, ...]:
    database = (
        f"{cost.database_seconds:.2f}",
        f"{cost.writes_a_second:.1f}",
        f"{cost.log_bytes_a_second / 1e3:,.0f}",
    )
    return (
        f"{max(cost.coordinator_seconds):.2f}",
        f"{sum(cost.coordinator_seconds):.2f}",
        *(database if cost.writes_a_second else ("-",) * len(database)),
        f"{cost.late_seconds:.1f}",
    )
