"""What has to hold of quotas once the faults have stopped."""

from site_agent.core.decision import Terms
from tallywire.series import series_key
from tests.faultsim.ledger import require
from tests.faultsim.quotas.caller import PROMPT_SECONDS
from tests.faultsim.world import World

PATIENT_SECONDS = 60.0


def spend_a_quota(world: World) -> None:
    """Sites strand allowances and refund, and the last of them gets all that is left."""
    if not world.plan.quotas or world.plan.latency_seconds > PROMPT_SECONDS:
        return
    rng, limit = world.rng, world.rng.choice((7, 1_000, 100_000))
    terms = [Terms(series_key("trial", "", {}), limit, "deny", PATIENT_SECONDS)]
    world.seen["trial: quota"] += 1

    def take(caller, amount):
        result = caller.take(terms, amount)
        world.wait(lambda: result, "a healed cluster decides", PATIENT_SECONDS / 2)
        return result[0].allowed

    world.wait(lambda: all(h.caller.answers_since < world.clock.now for h in world.hosts), "calm")
    first, last = (rng.choice(world.hosts).caller for _ in range(2))
    require(take(first, limit - len(world.hosts)), "never refused early")
    reservation = first.unsettled[-1]
    for host in world.hosts:
        require(take(host.caller, 1), "never refused early")
    require(not take(last, 1), "never over")
    first.settle(reservation, 0)
    world.clock.run(1)
    left = reservation.amount
    for host in world.hosts[: left - 1]:
        require(take(host.caller, 1), "never refused early")
        left -= 1
    require(take(last, left), "never refused early")
    require(not take(first, 1), "never over")
