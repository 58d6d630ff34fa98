import random
from statistics import mean

import pytest

from tallywire.protocols.coins import DRAWS_AHEAD, Chance


@pytest.fixture
def asked(monkeypatch):
    """The requests for the system's entropy, which is seeded here."""
    requests, source = [], random.Random(1)
    monkeypatch.setattr(random, "_urandom", lambda n: requests.append(n) or source.randbytes(n))
    return requests


@pytest.mark.parametrize(("fresh", "requests"), [(False, 10), (True, 10 * DRAWS_AHEAD)])
def test_only_fresh_coins_ask_the_system_for_each_gap(asked, fresh, requests):
    chance = Chance(fresh=fresh)
    gaps = [chance.geometric(100) for _ in range(10 * DRAWS_AHEAD)]
    assert len(asked) == requests
    assert mean(gaps) == pytest.approx(100, rel=0.04)
    assert mean(gap > 300 for gap in gaps) == pytest.approx(0.99**300, rel=0.2)


def test_draws_from_before_a_seed_or_fresh_coins_are_not_used(asked):
    chance, seeded = Chance(), Chance(random.Random("seed"))
    chance.geometric(100)
    chance.fresh = True
    chance.geometric(100)
    assert len(asked) == 2
    chance.fresh = False
    chance.seed("seed")
    assert chance.geometric(10**9) == seeded.geometric(10**9)
