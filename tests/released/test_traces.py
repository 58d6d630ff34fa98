"""One seed gives the run that it gave in the release, message for message."""

import json

import pytest

RUN = "--simulate --json --seed 7 --sites 16 --epsilon 0.125 --events 8000"
VARIANTS = [
    "--c 1",
    "--coins fresh",
    "--compact-counts",
    "--p-grid 4",
    "--batch 50 --strategy uniform",
    "--horizon 100000",
    # With this many sites, it switches to sampling.
    "--protocol auto --sites 400 --events 100000 --strategy uniform",
]


def choices(commands, flag):
    prefix = f"tallywire attack {flag} takes "
    return [fact.removeprefix(prefix) for fact in commands if fact.startswith(prefix)]


def simulate(version, runs, folder):
    """The trace and the printed result of each run."""
    folder.mkdir()
    traces = [folder / f"{number}.csv" for number in range(len(runs))]
    commands = [
        ["attack", *RUN.split(), *flags.split(), "--trace", str(trace)]
        for flags, trace in zip(runs, traces, strict=True)
    ]
    printed = version.script("commands.py", stdin=json.dumps(commands))
    return [(t.read_bytes(), json.loads(line)) for t, line in zip(traces, printed, strict=True)]


@pytest.mark.parametrize("every_strategy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_seeded_attack_on_every_protocol_gives_the_released_trace(
    released, today, tmp_path, every_strategy
):
    commands = released.script("surface.py")["commands"]
    protocols = choices(commands, "--protocol")
    strategies = choices(commands, "--strategy") if every_strategy else ["round-robin", "wiretap"]
    assert "robust" in protocols and "wiretap" in strategies
    runs = [f"--protocol {p} --strategy {s}" for p in protocols for s in strategies] + VARIANTS

    old, new = simulate(released, runs, tmp_path / "old"), simulate(today, runs, tmp_path / "new")

    for flags, (old_trace, old_result), (trace, result) in zip(runs, old, new, strict=True):
        assert old_trace.count(b"\n") > 20, flags
        assert trace.splitlines(keepends=True) == old_trace.splitlines(keepends=True), flags
        assert (old_result | {"seconds": result["seconds"]}).items() <= result.items(), flags
