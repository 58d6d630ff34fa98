"""The Python examples in the docs, run as they stand against a new coordinator."""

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


def test_the_recipes_count_their_events(host, processes):
    coordinator = processes.coordinator()
    run_examples("embedding.md", host, coordinator)
    coordinator.wait_for_total(1, "requests")
    coordinator.wait_for_total(100_000, "rows")


def test_the_reference_opens_with_exactly_the_public_names():
    opening = (ROOT / "docs" / "python.md").read_text().partition("\n## ")[0]
    assert sorted(re.findall(r"`([A-Z]\w+)`", opening)) == tallywire.__all__
