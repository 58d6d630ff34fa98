"""The Python examples in the docs, run as they stand against a new coordinator."""

import os
import re

import tallywire
from tests.support.processes import ROOT

# A program, and what it prints if a text block follows.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def run_examples(page, host, coordinator):
    examples = EXAMPLE.findall((ROOT / "docs" / page).read_text())
    for program, output in examples:
        assert host.run(program.replace("127.0.0.1:7420", coordinator.address)) == output
    return len(examples)


def test_the_examples_of_the_reference_print_what_it_says(host, processes):
    assert run_examples("python.md", host, processes.coordinator()) == 4


def test_the_examples_of_the_readme_and_of_windows_work_on_one_coordinator(host, processes):
    coordinator = processes.coordinator()
    [(program, _)] = EXAMPLE.findall((ROOT / "README.md").read_text())
    stated = program.rpartition("# ")[2]
    assert host.run(program.replace("127.0.0.1:7420", coordinator.address)) == stated
    assert run_examples("windows.md", host, coordinator) == 1


def test_the_recipes_count_their_events(host, processes):
    coordinator = processes.coordinator()
    run_examples("embedding.md", host, coordinator)
    coordinator.wait_for_total(1, "requests")
    coordinator.wait_for_total(100_000, "rows")


def test_the_recipe_for_hosts_that_freeze_leaves_the_whole_count(host, processes):
    coordinator = processes.coordinator()
    programs = [program for program, _ in EXAMPLE.findall((ROOT / "docs/embedding.md").read_text())]
    [recipe] = [program for program in programs if "def handler" in program]
    script = recipe.replace("127.0.0.1:7420", coordinator.address)
    script += "site.counter('invocations').inc(10**6)\nassert site.flush(60)\n"
    script += "for _ in range(7):\n    handler({}, None)\nsignal.raise_signal(signal.SIGSTOP)"
    os.waitid(os.P_PID, host.start(script).pid, os.WSTOPPED | os.WNOWAIT)
    assert coordinator.reading("invocations", exact=True).estimate == 1_000_007


def test_the_reference_opens_with_exactly_the_public_names():
    opening = (ROOT / "docs" / "python.md").read_text().partition("\n## ")[0]
    assert sorted(re.findall(r"`([A-Z]\w+)`", opening)) == tallywire.__all__
