"""A quota on real processes, driven over gRPC."""

import contextlib
from collections.abc import Iterator

from adversary.live import LiveTarget
from adversary.local_cluster import LocalCluster
from adversary.quota.target import Score
from adversary.runner import wait_for_sites
from tallywire.protocols.settings import Settings
from tallywire.wire.security import Security
from tallywire.wire.v1.lab_pb2 import TakeResponse


class LiveQuota:
    """Each request is made once the one before it has been decided."""

    def __init__(self, target: LiveTarget, name: str, limit: int) -> None:
        self.score = Score(limit)
        self.sites = target.sites
        self._target = target
        self._name = name

    def feed(self, site: int, most: int) -> int:
        score = self.score
        taken = self._take(site, most)
        if taken.admitted:
            score.refused_before_admitted = score.refused + taken.refused_before_admitted
        score.admitted += taken.admitted
        score.refused += taken.refused
        score.waited += taken.waited
        return taken.admitted + taken.refused

    def recalls(self, site: int) -> int:
        return self._take(site, 0).recalls

    def finish(self) -> int:
        return sum(self._take(site, 0).messages for site in range(self.sites))

    def _take(self, site: int, requests: int) -> TakeResponse:
        return self._target.take(site, self._name, self.score.limit, requests)


@contextlib.contextmanager
def local_quota(name: str, limit: int, sites: int, processes: int | None) -> Iterator[LiveQuota]:
    with (
        LocalCluster(Settings(), sites, processes) as cluster,
        LiveTarget(cluster.address, Security()) as target,
    ):
        wait_for_sites(target, sites, cluster)
        yield LiveQuota(target, name, limit)
