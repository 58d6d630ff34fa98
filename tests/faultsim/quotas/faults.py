"""The things that applications do with quotas."""

from site_agent.core.decision import Terms
from tests.faultsim.host import Host
from tests.faultsim.world import MAX_HOSTS, World


class QuotaFaults:
    def __init__(self, world: World) -> None:
        self._world, self._rng = world, world.rng
        self._limits = dict(world.plan.quotas)

    def take(self, host: Host, quotas: int = 1) -> None:
        rng = self._rng
        keys = rng.sample(list(self._limits), min(quotas, len(self._limits)))
        outage = (rng.choice(("deny", "deny", "local", "allow")), rng.choice((0.03, 1.0, 1.0, 6.0)))
        terms = [Terms(key, self._limits[key], *outage) for key in keys]
        for _ in range(rng.choice((1, 1, 2, 5)) if host.counting else 0):
            share = rng.choice((0, 0, 0.004, 0.03, 0.2, 0.6)) * rng.uniform(0.5, 2)
            host.caller.take(terms, 1 + int(share * terms[0].limit))

    def take_all(self, host: Host) -> None:
        self.take(host, self._rng.choice((2, 3)))

    def rush(self, host: Host) -> None:
        """Requests at all sites, whose round trips overlap."""
        for _ in range(8):
            action = self._rng.choice((self.take, self.take_all, self.settle))
            action(self._rng.choice(self._world.hosts))
            self._world.clock.run(self._world.delay())

    def settle(self, host: Host) -> None:
        if host.counting and host.caller.unsettled:
            admission = self._rng.choice(host.caller.unsettled)
            cost = int(admission.amount * self._rng.choice((0, 0, 0.5, 0.9, 1.3)))
            host.caller.settle(admission, cost)

    def change_limit(self, host: Host) -> None:
        key, limit = self._rng.choice(self._world.plan.quotas)
        self._limits[key] = int(limit * self._rng.choice((0.1, 0.5, 1, 1.5)))

    def fork(self, host: Host) -> None:
        if host.counting and len(self._world.hosts) < MAX_HOSTS:
            child = Host(self._world, None)
            child.core.desk.sites, child.clock_error = host.core.desk.sites, host.clock_error
            child.cut_off_until = host.cut_off_until
            self._world.hosts.append(child)
            self._world.seen["fork"] += 1
            self.take(child)
