"""The benchmark of messages, at a toy size, and its statistics."""

import re

import pytest

from benchmarks import messages


def verdicts(capsys):
    messages.main(events=3_000, lean_runs={4: 1}, processes=1)
    return re.findall(r"\((met|MISSED)\)", capsys.readouterr().out)


def test_it_gives_a_verdict_on_each_target(monkeypatch, capsys):
    monkeypatch.setattr(messages, "EPSILONS", [0.1])
    assert verdicts(capsys) == ["met"] * 4


def test_it_notices_a_protocol_that_fails_too_often(monkeypatch, capsys):
    settings = messages.Settings
    monkeypatch.setattr(messages, "EPSILONS", [0.1])
    monkeypatch.setattr(messages, "Settings", lambda *given: settings(*given, c=0.7))
    assert verdicts(capsys)[2] == "MISSED"


@pytest.mark.parametrize(("failures", "probes", "bound"), [(0, 300, 0.00994), (1, 10, 0.39416)])
def test_the_upper_bound_is_clopper_and_pearsons(failures, probes, bound):
    assert messages.upper_bound(failures, probes) == pytest.approx(bound, abs=1e-5)


def test_the_crossing_of_a_power_law_is_found_exactly():
    assert messages.crossing({k: (200 / k) ** 0.5 for k in (16, 64, 1_024)}) == 200
    assert messages.crossing({16: 3.0, 64: 2.0}) is None
