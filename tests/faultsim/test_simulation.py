import collections
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from coordinator.core.counter_table import CounterTable
from tallywire.protocols.registry import PROTOCOLS
from tests.faultsim.__main__ import main
from tests.faultsim.plan import BLOCK
from tests.faultsim.run import run_seed
from tests.support.processes import ROOT

SEEDS = BLOCK + 200

# A change that makes one of these unreachable would leave the simulation passing for less.
SITUATIONS = {
    "Busy",
    "Census",
    "Deleted",
    "Forgotten",
    "Refused",
    "a site vanished",
    "copied folder",
    "ending: conflict",
    "ending: limit",
    "ending: moved",
    "ending: replaced",
    "ending: silent",
    "exact at the end",
    "exact read",
    "failed look-up",
    "failed save",
    "failed write-off",
    "flush",
    "handover",
    "inexact read",
    "lost site",
    "return of a departed site",
    "return of a lost site",
    "store timed out",
    "store: fake",
    "store: memory",
    "store: sqlite",
    "warning of a doubt",
    "warning of a loss",
    "write-off",
    "deleted selection",
    "event after a step back",
    "refused series",
    "void series",
    "window dropped by a site",
    "window that follows another",
    "stored total",
    "Recall",
    "decision at once",
    "evicted allowance",
    "excess",
    "fork",
    "quota that cannot be decided",
    "refund",
    "refusal that was judged",
    "request that timed out",
    "trial: quota",
    *(f"admitted by {each}" for each in ("the quota", "local", "allow")),
    *(f"refused by {each}" for each in ("the quota", "local", "deny")),
    *(f"{c} {k}" for c in ("exact", "bounded", "unbounded") for k in ("sum", "top", "history")),
    *(f"trial: {name}" for name in ("deletion", "finality", "memory", "outage")),
    *(f"trial: {name}" for name in ("drain", "flush", "kill", "quiet", "silent_death")),
    *(f"protocol: {name}" for name in PROTOCOLS),
}


def test_no_fault_breaks_a_promise_on_any_protocol():
    seen = sum(map(run_seed, range(SEEDS)), collections.Counter())
    assert not SITUATIONS - seen.keys()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(781, id="a dropped window outlasts its family"),
        pytest.param(860, id="a count is rounded up after the last checkpoint"),
        pytest.param(1262, id="an old copy of a folder comes before its original, after restarts"),
        pytest.param(2625, id="a quota is evicted while a take_all waits for another"),
        pytest.param(2944, id="a new state is restarted and written off at once"),
        pytest.param(5990, id="a site saves while it waits on a dead connection"),
        pytest.param(6488, id="a site closes while its copied folder is turned away"),
        pytest.param(7462, id="a total arrives after its site has heard of the deletion"),
        pytest.param(8062, id="a site drops a window of which a copy has handed in a part"),
        pytest.param(9673, id="the current window was far ahead of the coordinator's clock"),
        pytest.param(9778, id="a new round raises an estimate after its last checkpoint"),
        pytest.param(11310, id="a loss is written off while a sum is being read"),
        pytest.param(14055, id="a site is lost again after a restart with the clock set back"),
        pytest.param(14405, id="a copy delivers what its original could not"),
        pytest.param(15166, id="a folder is handed in while a sum is being read"),
    ],
)
def test_a_rare_situation_breaks_no_promise(seed):
    assert run_seed(seed)


def test_a_seed_gives_the_same_run_in_any_process():
    def trace(hash_seed):
        seeds = ["--first", str(BLOCK - 15), "--seeds", "30"]
        command = [sys.executable, "-m", "tests.faultsim", *seeds, "--trace"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()

    first, second = trace("1"), trace("2")
    assert len(first) > 1_000
    assert first == second


def test_a_failure_prints_its_seed_and_a_command_that_replays_it(monkeypatch):
    monkeypatch.setattr(CounterTable, "is_void", lambda *_: False)
    result = CliRunner().invoke(main, ["--seeds", "40"])
    assert result.exit_code == 1
    failure = result.output.splitlines()[0]
    assert failure.startswith("seed ")

    replay = CliRunner().invoke(main, failure.partition("python -m tests.faultsim")[2].split())
    assert replay.exit_code == 1
    assert failure.partition(": ")[0] in replay.output
    assert "coordinator from" in replay.output
