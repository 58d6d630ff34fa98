import math

import pytest

from tallywire.errors import UsageError
from tallywire.protocols.registry import PROTOCOLS, protocol_for, warning_for
from tallywire.protocols.settings import Settings, band, exponent_for, step_of


@pytest.mark.parametrize(
    "values",
    [
        *({name: bad} for name in ("epsilon", "delta") for bad in (0, 1, -0.1, math.nan, math.inf)),
        *({"c": bad} for bad in (0, math.nan, math.inf)),
        {"horizon": 0},
        {"p_grid": 0},
        {"c": 1, "horizon": 10},
    ],
    ids=str,
)
def test_an_impossible_setting_is_refused_by_its_flag(values):
    with pytest.raises(UsageError, match="--" + next(iter(values)).replace("_", "-")):
        Settings(**values)


def test_a_variant_is_refused_by_a_protocol_that_lacks_it():
    with pytest.raises(UsageError, match="hyz12 has no --compact-counts"):
        protocol_for(Settings("hyz12", compact_counts=True))


def test_only_broken_protocols_come_with_a_warning():
    assert {name for name in PROTOCOLS if warning_for(Settings(name))} == {
        "hyz12",
        "blocks",
        "xzh23",
    }


def test_the_band_holds_the_totals_that_the_estimate_is_within_epsilon_of():
    assert band(100_352, 0.01) == (99_359, 101_365)
    assert band(110 * 10**15, 0.1)[0] == 100 * 10**15


def test_steps_follow_the_grid():
    assert [step_of(e, 1) for e in (0, 1, 10)] == [1, 2, 1024]
    assert [step_of(e, 16) for e in (15, 16, 168)] == [1, 2, 1448]
    for grid in (1, 16):
        assert 1000 / 2 ** (1 / grid) - 1 < step_of(exponent_for(1000, grid), grid) <= 1000
