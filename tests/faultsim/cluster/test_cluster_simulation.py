"""The seeds pass, and the simulation names what each planted bug breaks."""

import collections
import math
import subprocess
import sys

import pytest

from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.leases import LeaseKeeper
from site_agent.core.shard_owners import ShardOwners
from tests.faultsim.cluster.database import Database
from tests.faultsim.cluster.run import run_seed
from tests.faultsim.run import SeedFailedError
from tests.support.processes import ROOT

SEEDS = 100
MAX_SEEDS_A_BUG = 1_000

# A change that makes one of these unreachable would leave the simulation passing for less.
SITUATIONS = {
    "admitted",
    "commit: answer lost",
    "commit: late",
    "coordinator left",
    "exact at the end",
    "fenced off",
    "folder handed in",
    "frozen in a save",
    "inexact reading",
    "passed on",
    "refused",
    "shard handed over",
    "site closed",
    "takeover",
    *(f"shards: {shards}" for shards in (1, 2, 3, 4)),
}


def test_the_cluster_keeps_its_promises():
    seen = sum(map(run_seed, range(SEEDS)), collections.Counter())
    assert not SITUATIONS - seen.keys()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1450, id="a goodbye overtakes a Hello"),
        pytest.param(3686, id="a killed site's Hello comes late, with a new counter"),
        pytest.param(20141, id="a site that started in an outage is cut off after Welcome"),
    ],
)
def test_a_rare_situation_breaks_no_promise(seed):
    assert run_seed(seed)["exact at the end"]


def test_the_command_runs_the_same_seeds_in_other_processes():
    command = [sys.executable, "-m", "tests.faultsim.cluster", "--seeds", "2", "--processes", "2"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    seconds = sum(run_seed(seed)["simulated seconds"] for seed in range(2))
    assert f" {seconds}  simulated seconds" in output
    assert "2 seeds passed, 0 failed" in output


def a_save_ignores_its_epoch(patch):
    def is_next(database, row, epoch, number):
        return epoch != row.last_save[0] or number > row.last_save[1]

    patch.setattr(Database, "check_epoch", lambda *_: None)
    patch.setattr(Database, "is_next", is_next)


def a_lease_is_timed_from_the_answer(patch):
    sound = LeaseKeeper.on_roll

    def on_roll(keeper, roll, now):
        keeper._out = (keeper._out[0], now)
        return sound(keeper, roll, now)

    patch.setattr(LeaseKeeper, "on_roll", on_roll)


def a_lease_allows_for_no_drift(patch):
    patch.setattr("coordinator.core.leases.DRIFT", 0)


def a_core_does_not_check_its_lease(patch):
    sound = CoordinatorCore.step

    def step(core, *arguments):
        core._leased_until = math.inf
        return sound(core, *arguments)

    patch.setattr(CoordinatorCore, "step", step)


def a_new_owner_forgets_the_grants(patch):
    sound = Database.load

    def load(database, shard):
        records = sound(database, shard)
        records.entries = {at: e for at, e in records.entries.items() if "q\t" not in at[1]}
        return records

    patch.setattr(Database, "load", load)


def a_site_keeps_to_the_first_owner(patch):
    sound = ShardOwners.learn
    patch.setattr(
        ShardOwners,
        "learn",
        lambda owners, *heard: not all(owners.addresses) and sound(owners, *heard),
    )


def extra_shards_are_kept(patch):
    patch.setattr("coordinator.core.leases.TENURE_SECONDS", math.inf)


BUGS = {
    a_save_ignores_its_epoch: "the database ends exact|the totals end exact|counts twice|quota",
    a_lease_is_timed_from_the_answer: "no two cores answer for one shard",
    a_lease_allows_for_no_drift: "no two cores answer for one shard",
    a_core_does_not_check_its_lease: "no two cores answer for one shard",
    a_new_owner_forgets_the_grants: "no quota is exceeded",
    a_site_keeps_to_the_first_owner: "the sites find every shard",
    extra_shards_are_kept: "all shards are owned evenly",
}


@pytest.mark.parametrize("plant", BUGS, ids=lambda plant: plant.__name__)
def test_a_planted_bug_is_found(plant, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(SeedFailedError, match=BUGS[plant]):
        for seed in range(MAX_SEEDS_A_BUG):
            run_seed(seed)
