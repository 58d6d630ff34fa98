"""The benchmarks of the sources, at a toy size. They check their own totals; times are ignored."""

import re

from benchmarks import inc, sources


def verdicts(capsys):
    return len(re.findall(r"\((met|MISSED)\)", capsys.readouterr().out))


def test_inc_gives_a_verdict_for_each_other_client(capsys):
    inc.main(calls=800, turns=1, lone_events=2)
    assert verdicts(capsys) == 3


def test_sources_gives_a_verdict_for_statsd_and_for_tail(monkeypatch, capsys):
    monkeypatch.setattr(sources, "TRAFFIC", {"split": (sources.split_line, ["shop"])})
    sources.main(statsd_lines=200, tail_megabytes=1)
    assert verdicts(capsys) == 2
