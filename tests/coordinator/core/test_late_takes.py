from coordinator.core.leases import LEASE_SECONDS, Lease, LeaseKeeper, Roll

FREE = Roll({"me": "here"}, [Lease("", 0)])


def mine(epoch):
    return Roll({"me": "here"}, [Lease("me", epoch)])


def keeper_whose_take_failed(tries_again_at):
    keeper = LeaseKeeper("me")
    keeper.beat(0.0)
    keeper.on_roll(FREE, 0.0)
    assert keeper.beat(0.0).takes == {0: 0}
    keeper.on_failure(0.0)
    keeper.beat(0.2)
    keeper.on_roll(FREE, tries_again_at)
    assert keeper.beat(tries_again_at).takes == {0: 0}
    return keeper


def test_a_lease_is_timed_from_the_first_call_that_may_have_taken_it():
    # The first call arrives at 0.3 s, just after the poll, and the second changes nothing.
    keeper = keeper_whose_take_failed(tries_again_at=1.5)
    assert keeper.on_roll(mine(1), 1.5).gained == [0]
    assert keeper.held[0].until < 0.3 + LEASE_SECONDS


def test_a_lease_that_may_have_ended_already_is_taken_anew():
    keeper = keeper_whose_take_failed(tries_again_at=2.8)
    assert keeper.on_roll(mine(1), 2.8).gained == []
    assert keeper.beat(2.8).takes == {0: 1}
    assert keeper.on_roll(mine(2), 2.8).gained == [0]
    assert keeper.held[0].until > 5
