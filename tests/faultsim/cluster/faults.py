"""What may happen next: the sites' and readers' work, and the faults."""

from tallywire.series import shard_of

# How often each happens, against the others. A seed leaves out some of the faults.
ROUTINE = {"count": 24, "take": 12, "read": 6, "start_site": 3, "join": 1}
FAULTS = {
    "kill": 2,
    "terminate": 3,
    "pause": 2,
    "pause_in_save": 3,
    "lose_database": 2,
    "fade": 2,
    "stop_database": 1,
    "upset_database": 5,
    "lose_sites": 2,
    "stall": 1,
    "close_site": 3,
    "crash_site": 3,
}


class Faults:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self._weights = ROUTINE | {
            name: n for name, n in FAULTS.items() if world.rng.random() < 0.6
        }

    def strike(self, times):
        world, rng = self._world, self._rng
        for name in rng.choices(list(self._weights), list(self._weights.values()), k=times):
            if not world.nodes:
                world.start_node()
            nodes = list(world.nodes.values())
            node = rng.choice([each for each in nodes if each.local] * 3 + nodes)
            host = rng.choice(world.hosts)
            world.log("next:", name, node.address, host.name)
            getattr(self, name)(node, host)
            world.clock.run(rng.choice((0, world.delay(), 0.8 * rng.random())))

    def count(self, node, host):
        host.start()
        if host.is_counting:
            host.count(self._rng.choice(self._world.keys), self._rng.choice((1, 7, 300)))

    def take(self, node, host):
        quota = self._world.quota
        if host.is_counting:
            host.take(quota, self._rng.choice((1, quota.limit // 4, quota.limit // 2)))

    def read(self, node, host):
        """At each core that would answer, and so also at one that has been frozen."""
        world, key = self._world, self._rng.choice(self._world.keys)
        for each in list(world.nodes.values()):
            if tenure := each.local.get(shard_of(key, world.shards)):
                each.do(world.read, (tenure, key))

    def start_site(self, node, host):
        host.start()

    def join(self, node, host):
        self._world.start_node()

    def kill(self, node, host):
        node.kill()

    def terminate(self, node, host):
        node.do(node.terminate)

    def pause(self, node, host):
        node.pause(self._seconds())

    def pause_in_save(self, node, host):
        node.freezes_in_save = self._seconds()

    def lose_database(self, node, host):
        node.no_database_until = self._world.clock.now + self._seconds()

    def fade(self, node, host):
        node.fades_for = self._seconds()

    def stop_database(self, node, host):
        until = self._world.clock.now + self._seconds()
        for each in self._world.nodes.values():
            each.no_database_until = until

    def upset_database(self, node, host):
        node.flaky_until = self._world.clock.now + self._seconds()

    def lose_sites(self, node, host):
        node.no_sites_until = self._world.clock.now + self._seconds()
        node.cut_sessions()

    def stall(self, node, host):
        for session in node.sessions:
            session.connection.stall(self._seconds())

    def close_site(self, node, host):
        if host.is_counting and host.folder is not None:
            host.leave()

    def crash_site(self, node, host):
        if host.core and host.folder is not None:
            host.crash()

    def _seconds(self):
        """Mostly about as long as a lease."""
        return self._rng.choice((0.1, 2, 3.2)) + 1.5 * self._rng.random()
