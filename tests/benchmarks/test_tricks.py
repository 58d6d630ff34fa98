import re

from benchmarks import tricks


def test_each_trick_is_timed_beside_the_plain_way(capsys):
    tricks.main(times=20, turns=1)
    assert len(re.findall(r"\d+\.\d +\d+\.\d +\d+\.\d\d×", capsys.readouterr().out)) == 3
