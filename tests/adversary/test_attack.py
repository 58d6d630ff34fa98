"""`tallywire attack` and `demo`, on real processes."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tallywire.protocols.registry import PROTOCOLS
from tests.support.processes import COMMAND, eventually, fetch, free_address, tallywire

PAPER = ("--epsilon", 0.125, "--c", 1, "--seed", 1)


def attack(*flags):
    done = tallywire("attack", "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    "flags",
    [
        *(("--protocol", protocol, "--events", 20_000) for protocol in PROTOCOLS),
        ("--strategy", "uniform", "--batch", 1, "--events", 2_000),
        ("--strategy", "uniform", "--batch", 1, "--events", 2_000, "--protocol", "hyz12"),
        ("--strategy", "wiretap", "--coins", "fresh", "--compact-counts", "--p-grid", 4),
    ],
    ids=lambda flags: " ".join(map(str, flags)),
)
def test_one_seed_gives_one_trace_live_and_simulated(flags, tmp_path):
    common = (*PAPER, "--sites", 4, *flags)
    live = attack(*common, "--processes", 2, "--trace", tmp_path / "live.csv")
    simulated = attack(*common, "--simulate", "--trace", tmp_path / "simulated.csv")
    trace = (tmp_path / "live.csv").read_text()
    assert trace == (tmp_path / "simulated.csv").read_text()
    assert trace.count("\n") > 50
    assert live | {"seconds": 0} == simulated | {"seconds": 0}


@pytest.mark.parametrize(("protocol", "broken"), [("hyz12", True), ("robust", False)])
@pytest.mark.slow
def test_the_papers_attack_over_grpc_on_64_sites(protocol, broken):
    flags = ("--sites", 64, "--processes", 4, "--batch", 1, "--events", 6_000)
    assert (abs(attack(*PAPER, *flags, "--protocol", protocol)["bias"]) > 0.125) == broken


def test_each_run_is_one_line_of_json_with_the_next_seed():
    done = tallywire("attack", "--simulate", "--runs", 3, "--events", 2_000, "--json", *PAPER)
    results = [json.loads(line) for line in done.stdout.splitlines()]
    assert [result["seed"] for result in results] == [1, 2, 3]
    assert " ".join(results[0]) == (
        "protocol sites epsilon seed events estimate mean_error bias p99_error max_error "
        "messages bits bytes rounds seconds"
    )


def test_a_broken_protocol_is_warned_of():
    done = tallywire("attack", "--simulate", "--events", 100, "--protocol", "blocks")
    assert "WARNING blocks is not robust" in done.stderr
    assert re.search(r"events +100 *\n", done.stdout)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--strategy", "peek"), "add --simulate"),
        (("--runs", 2), "add --simulate"),
        (("--simulate", "--coordinator", "127.0.0.1:1"), "different targets"),
        (("--trace", "no/such/folder/t.csv"), "folder does not exist"),
        (("--trace", ""), "give its name"),
        (("--events", 0), "--events"),
    ],
)
def test_a_wrong_call_is_one_line_and_status_2(flags, cause):
    done = tallywire("attack", *flags)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


@pytest.fixture
def running(processes):
    coordinator = processes.coordinator("--lab", "--epsilon", 0.1)
    flags = ("--http", "127.0.0.1:0", "--lab-listen", "127.0.0.1:0")
    return coordinator, [processes.site(coordinator, *flags) for _ in range(3)]


def test_a_simulation_passes_over_an_exported_coordinator():
    exported = {"TALLYWIRE_COORDINATOR": free_address()}
    done = tallywire("attack", "--simulate", "--events", 100, "--json", env=exported)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["events"] == 100


def test_a_run_says_when_the_environment_chose_its_target(running):
    coordinator, _ = running
    exported = {"TALLYWIRE_COORDINATOR": coordinator.address}
    done = tallywire("attack", "--sites", 3, "--events", 100, env=exported)
    assert f"at {coordinator.address}, as TALLYWIRE_COORDINATOR is set" in done.stderr
    coordinator.wait_for_total(100)


def traffic(process, prefix):
    return {
        (sample.name.removeprefix(prefix), sample.labels["type"]): sample.value
        for sample in process.samples()
        if sample.name.startswith(f"{prefix}message")
    }


def test_runs_on_a_running_cluster_agree_with_its_metrics(running):
    coordinator, sites = running
    flags = ("--coordinator", coordinator.address, "--sites", 3, "--events", 5_000)
    first, second = attack(*flags, "--strategy", "uniform"), attack(*flags)
    assert (first["events"], second["events"], second["epsilon"]) == (5_000, 10_000, 0.1)
    assert sum(site.metric("tallywire_site_events_total") for site in sites) == 10_000

    def agreed():
        theirs = [traffic(site, "tallywire_site_") for site in sites]
        ours = traffic(coordinator, "tallywire_")
        return all(ours[key] == sum(site[key] for site in theirs) for key in theirs[0]) and ours

    totals = eventually(agreed)
    kinds = ("report_sample", "count_request", "report_count", "broadcast")
    for metric, field in (
        ("messages", "messages"),
        ("message_bits", "bits"),
        ("message_bytes", "bytes"),
    ):
        assert (
            sum(totals[f"{metric}_total", kind] for kind in kinds) == first[field] + second[field]
        )
    coordinator.wait_for_total(10_000)

    conflict = tallywire("attack", *flags, "--protocol", "hyz12")
    assert conflict.returncode == 2
    assert "runs with --protocol robust" in conflict.stderr
    default = tallywire("attack", *flags, "--epsilon", 0.01)
    assert (default.returncode, "runs with --epsilon 0.1," in default.stderr) == (2, True)


def test_a_setting_that_a_running_coordinator_ignores_is_warned_of(running):
    flags = ("--coordinator", running[0].address, "--sites", 3, "--events", 10)
    done = tallywire("attack", *flags, "--p-grid", 16)
    assert (done.returncode, done.stderr.count("has no effect")) == (0, 1)
    assert "--p-grid" in done.stderr


def promtool_remarks(page):
    check = subprocess.run(
        ["promtool", "check", "metrics"], input=page, text=True, capture_output=True
    )
    return check.returncode, check.stdout + check.stderr


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_objects_to_nothing_but_counting_in_bits(running):
    coordinator, sites = running
    attack("--coordinator", coordinator.address, "--sites", 3, "--events", 500)
    for process, prefix in ((coordinator, "tallywire"), (sites[0], "tallywire_site")):
        page = fetch(f"{process.http}/metrics")
        assert 'counter="events"' in page
        # The public name of this metric breaks a naming rule that promtool cannot switch off.
        remark = f'{prefix}_message_bits_total use base unit "bytes" instead of "bits"\n'
        assert promtool_remarks(page) == (3, remark)
        assert promtool_remarks(page.replace("_bits_total", "_digits_total")) == (0, "")


def test_a_coordinator_without_lab_says_so(processes):
    done = tallywire("attack", "--coordinator", processes.coordinator().address)
    assert done.returncode == 1
    assert "--lab" in done.stderr


def children_of(pid):
    return [
        int(child)
        for task in Path(f"/proc/{pid}/task").glob("*/children")
        for child in task.read_text().split()
    ]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it needs Linux's /proc")
@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (signal.SIGINT, ("--rate", 100)),
        (signal.SIGKILL, ("--rate", 100)),
        (signal.SIGINT, ("--simulate", "--runs", 100_000, "--processes", 2)),
        (signal.SIGKILL, ("--simulate", "--runs", 100_000, "--processes", 2)),
    ],
)
def test_no_process_outlives_an_interrupted_or_killed_run(processes, number, flags):
    run = processes.start([*COMMAND, "attack", "--sites", 2, *flags], stdout=subprocess.DEVNULL)
    run.wait_for_log("(events|runs): ")
    children = children_of(run.popen.pid)
    assert len(children) == 3
    run.signal(number)
    run.popen.wait(60)
    eventually(lambda: not any(map(is_running, children)))
    if number == signal.SIGINT:
        assert run.log.endswith("error: interrupted\n")
        assert "Traceback" not in run.log


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it needs Linux's /proc")
def test_a_killed_worker_ends_the_runs_with_an_error(processes):
    flags = ("--sites", 2, "--simulate", "--runs", 100_000, "--processes", 2)
    run = processes.start([*COMMAND, "attack", *flags], stdout=subprocess.DEVNULL)
    run.wait_for_log("runs: ")
    children = children_of(run.popen.pid)
    worker = next(c for c in children if b"spawn_main" in Path(f"/proc/{c}/cmdline").read_bytes())
    os.kill(worker, signal.SIGKILL)
    assert run.popen.wait(60) == 1
    assert "error: a worker process was killed" in run.log
    eventually(lambda: not any(map(is_running, children)))


@pytest.mark.slow
def test_the_demo_keeps_its_pages_up_until_it_is_interrupted(processes, tmp_path):
    output = tmp_path / "demo.txt"
    with output.open("w") as file:
        demo = processes.start([*COMMAND, "demo", "--sites", 2, "--keep"], stdout=file)
    demo.wait_for_log("Ctrl-C")
    url = re.search(r"robust: live page (\S+)/ ", output.read_text())[1]
    eventually(lambda: json.loads(fetch(f"{url}/v1/counters/events"))["estimate"] > 100_000)
    demo.signal(signal.SIGINT)
    assert demo.popen.wait(60) == 0
    assert "true count" in demo.log
    assert "Traceback" not in demo.log
