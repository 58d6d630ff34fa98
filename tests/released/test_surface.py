"""Every command, flag and exported name of a release is still there, and means the same."""

import json
import math

import pytest


@pytest.fixture(scope="module")
def surfaces(released, today):
    return released.script("surface.py"), today.script("surface.py")


def holds(fact, old, new):
    if fact.endswith(" range"):
        return span(new)[0] <= span(old)[0] and span(old)[1] <= span(new)[1]
    if fact.endswith(" requires"):
        return all(name in old for name in new)
    return old == new


def span(ends):
    low, high = ends
    return -math.inf if low is None else low, math.inf if high is None else high


@pytest.mark.parametrize(
    ("part", "example"),
    [("commands", "tallywire site --coins takes fresh"), ("exports", "Reading field 0")],
)
def test_every_released_fact_still_holds(surfaces, part, example):
    old, new = (surface[part] for surface in surfaces)
    assert example in old
    broken = {
        fact: f"was {value}, and is {new.get(fact, 'gone')}"
        for fact, value in old.items()
        if fact not in new or not holds(fact, value, new[fact])
    }
    assert broken == {}


def test_plan_and_replay_print_the_released_json(released, today, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("host,bytes\n" + "".join(f"h{row % 3},{row}\n" for row in range(300)))
    columns = ["--site-column", "host", "--weight-column", "bytes"]
    commands = [
        ["plan", "--sites", "500", "--json"],
        ["replay", str(log), *columns, "--simulate", "--seed", "1", "--json"],
    ]
    old, new = (
        "".join(version.script("commands.py", stdin=json.dumps(commands))).splitlines()
        for version in (released, today)
    )
    assert len(old) >= len(commands)
    for old_line, new_line in zip(map(json.loads, old), map(json.loads, new), strict=True):
        old_line.pop("seconds", None)
        assert old_line.items() <= new_line.items()
