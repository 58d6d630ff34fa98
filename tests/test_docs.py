"""What the manual says that can be checked against the code."""

import re

import pytest

from coordinator.core import leases, limits, quota, quota_table, requests
from coordinator.core.limits import Limits
from coordinator.runtime import cluster, complaints, queries, readings
from coordinator.storage import contract, memory, memory_windows, sqlite_tables
from coordinator.storage.postgres import database
from coordinator.storage.postgres.store import LOAD_SECONDS
from site_agent.core import backoff, conversation, desk, incarnation, patience, stream, watchdog
from site_agent.core.link import LinkState
from site_agent.daemon import lab, service
from site_agent.embed.quota import MAX_QUOTAS_A_REQUEST, MAX_TIMEOUT_SECONDS
from site_agent.runtime import saver, store
from site_agent.transport import connection, peer
from tallywire import calls, labels, messages, names, windows
from tallywire.cli import COMMANDS
from tallywire.protocols.account import Phase, Standing
from tallywire.reading import QuotaReading, Reading
from tallywire.serving import http
from tallywire.wire import address, channels
from tests.support.processes import ROOT

README, CONTRIBUTING = ROOT / "README.md", ROOT / "CONTRIBUTING.md"
PAGES = [README, CONTRIBUTING, *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = ("tallywire", "coordinator", "site_agent", "adversary")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# How a row of docs/limits.md begins, and the first number in its second cell.
LIMITS = {
    "Sites, connected or stale": Limits.max_sites,
    "Streams beyond that": limits.MAX_EXTRA_STREAMS,
    "Counters (": Limits.max_counters,
    "Pairs of a site and a counter": limits.MAX_ACCOUNTS,
    "Labels of one": labels.MAX_LABELS,
    "A label's key": labels.MAX_KEY_LENGTH,
    "A label's value": labels.MAX_VALUE_BYTES,
    "A window's length": windows.MAX_WINDOW_SECONDS / 86_400,
    "Names with a window": limits.MAX_WINDOWED_NAMES,
    "Label keys among": limits.MAX_LABEL_KEYS,
    "Windows in memory": limits.WINDOWS_A_SERIES,
    "Windows of one name": limits.MAX_OPEN_WINDOWS,
    "Past windows": Limits.keep_windows,
    "Series in one": readings.MAX_TOP,
    "Series with labels": Limits.max_metric_series,
    "Totals of windows": memory_windows.MAX_WINDOW_TOTALS,
    "Stretches of time": limits.MAX_GAPS,
    "Totals of ended": incarnation.CLOSED_A_COUNTER * incarnation.MAX_COUNTERS,
    "Linger": stream.MAX_LINGER_SECONDS,
    "Watchers": Limits.max_watchers,
    "A counter's or a site's name": names.MAX_NAME_BYTES,
    "A gRPC message": channels.MAX_MESSAGE_BYTES / 2**20,
    "Collections for exact": 1 / limits.EXACT_INTERVAL_SECONDS,
    "Collections after": 1 / limits.RESYNC_INTERVAL_SECONDS,
    "Messages that one site": limits.MAX_OUTBOX_SLACK,
    "Messages waiting": conversation.MAX_WAITING_MESSAGES,
    "Lab calls": lab.MAX_CALLS,
    "Quotas for which": incarnation.MAX_COUNTERS,
    "Quotas at the coordinator": limits.WINDOWS_A_SERIES,
    "Pairs of a site and such": limits.MAX_ACCOUNTS,
    "Quotas on": Limits.max_metric_series,
    "Loading one shard": LOAD_SECONDS,
    "Either of them repeats": limits.RETRY_SAVE_SECONDS,
    "Any traffic from": channels.SERVER_PING_MS / 1_000,
    "Any traffic during": channels.CLIENT_PING_MS / 1_000,
    "Sites to confirm": limits.COLLECTION_TIMEOUT_SECONDS,
    "The totals of past": requests.SUM_WAIT_SECONDS,
    "Progress, after": messages.ANSWER_SECONDS,
    "Readings sent": queries.MAX_READINGS_PER_SECOND,
    "Exact reads, deletions": limits.MAX_WAITING_CALLS,
    "Different warnings": complaints.MAX_COMPLAINTS,
    "Deleted names": limits.MAX_DELETIONS,
    "Departed sites, and lost": sqlite_tables.MAX_RETIRED_SITES,
    "Departed sites, without": memory.CAPACITY["departed"],
    "Lost sites, without": memory.CAPACITY["lost"],
    "Counters at one site": incarnation.MAX_COUNTERS,
    "Quotas in one": MAX_QUOTAS_A_REQUEST,
    "A quota's `timeout`": MAX_TIMEOUT_SECONDS,
    "Requests that wait": desk.MAX_WAITING_REQUESTS,
    "The wait for a recalled": quota.RECALL_SECONDS,
    "A site's clock, ahead": quota_table.AHEAD_SECONDS,
    "A site's clock, behind": quota_table.BEHIND_SECONDS,
    "Shards (": messages.MAX_SHARDS,
    "Addresses that": address.MAX_ADDRESSES,
    "A lease on": leases.LEASE_SECONDS,
    "A read's wait": cluster.FAILOVER_SECONDS,
    "A closing site's wait": patience.FAILOVER_SECONDS,
    "A coordinator's wait": cluster.LEAVE_SECONDS,
    "A site sends checkpoints": messages.CHECKPOINT_SECONDS,
    "A site with nothing to send": messages.HEARTBEAT_SECONDS,
    "A site asks again": messages.RETRY_REFUSED_SECONDS,
    "A site tries again": backoff.FIRST_RETRY_SECONDS,
    "A site saves": saver.SAVE_SECONDS,
    "The coordinator saves": limits.SAVE_SECONDS,
    "The first message": limits.GREETING_TIMEOUT_SECONDS,
    "Any message from a site": messages.SILENCE_SECONDS,
    "The answers to a collection": limits.COLLECTION_TIMEOUT_SECONDS,
    "A stale site": Limits.lost_after_seconds,
    "The first site of": limits.FIRST_SITES_SECONDS,
    "Further sites of": limits.RECOVERY_SECONDS,
    "A deletion or a write-off": requests.SAVE_WAIT_SECONDS,
    "The state folder": contract.TIMEOUT_SECONDS,
    "The next request": http.IDLE_SECONDS,
    "One address": connection.HEAD_START_SECONDS,
    "Each of TCP": peer.CONNECT_SECONDS,
    "A coordinator that owes": messages.ANSWER_SECONDS,
    "An older coordinator": watchdog.OLD_ANSWER_SECONDS,
    "Progress, in": patience.CLOSE_PATIENCE_SECONDS,
    "Progress, when": service.CLOSE_PATIENCE_SECONDS,
    "The whole of closing": patience.MAX_CLOSE_SECONDS,
    "`get`": calls.READ_TIMEOUT_SECONDS,
    "An exact `get`": calls.COLLECT_TIMEOUT_SECONDS,
    "An exact `list`": calls.COLLECT_ALL_TIMEOUT_SECONDS,
}


def text_of(name):
    return (ROOT / "docs" / name).read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@every_page
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@every_page
def test_every_source_path_and_make_target_exists(page):
    text, folders = page.read_text(), "|".join([*PACKAGES, "tests", "proto", "benchmarks"])
    paths = re.findall(rf"`((?:{folders})/[\w./]*)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    rules = (ROOT / "Makefile").read_text() + (ROOT / "deploy/deploy.mk").read_text()
    targets = re.findall(r"`make ([a-z-]+)", text)
    assert [target for target in targets if f"\n{target}:" not in rules] == []


def test_the_readme_lists_every_page():
    table = README.read_text().partition("## Documentation")[2]
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in table] == []


def test_the_map_has_every_package_and_a_file_to_start_at():
    rows = dict(re.findall(r"^\| `(\S+)/` \|.*\| `(\S+)` \|$", CONTRIBUTING.read_text(), re.M))
    inner = [path.parent for name in PACKAGES for path in (ROOT / name).glob("*/__init__.py")]
    assert {*PACKAGES, *(str(path.relative_to(ROOT)) for path in inner)} <= rows.keys()
    assert [row for row in rows.items() if not ROOT.joinpath(*row).is_file()] == []


@pytest.mark.parametrize("states", [Phase, Standing, LinkState])
def test_a_diagram_has_exactly_these_states(states):
    blocks = text_of("architecture.md").split("```")[1::2]
    assert set(states.__members__) in [set(re.findall(r"\b[A-Z_]{4,}\b", b)) for b in blocks]


def test_the_stated_limits_are_those_of_the_code():
    def stated(row):
        cell = rf"^\| {re.escape(row)}[^|]*\| ([\d,.]*\d)"
        (number,) = re.findall(cell, text_of("limits.md"), re.MULTILINE)
        return float(number.replace(",", ""))

    assert {row: stated(row) for row in LIMITS} == LIMITS


def test_the_stated_format_is_that_of_both_state_folders():
    (current,) = re.findall(r"\| (\d+), the current one", text_of("compatibility.md"))
    assert int(current) == sqlite_tables.FORMAT.version == store.FORMAT.version


def test_the_stated_format_is_that_of_the_database():
    (stated,) = re.findall(r"database has format (\d+)", text_of("compatibility.md"))
    assert int(stated) == len(database.MIGRATIONS)


def test_every_command_and_every_field_of_a_reading_is_described():
    page = text_of("commands.md")
    words = [*COMMANDS, *Reading.__dataclass_fields__, *QuotaReading.__dataclass_fields__]
    assert [word for word in words if not re.search(f"`(tallywire )?{word}`", page)] == []
