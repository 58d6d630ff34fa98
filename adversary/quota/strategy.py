"""How the adversary chooses the site of the next request."""

from collections.abc import Iterator

from adversary.quota.target import QuotaTarget

MOST_AT_ONCE = 20_000
# A site's grants grow with its use, so at first each is fed this fraction of an even share.
WARM_UP = 1 / 6
# The first request at a site gets it an allowance, and the next pass makes it ask ahead.
PASSES = 2


class Strand:
    """Leaves a fresh allowance at each site but one, and sends all requests to that one.

    It sees the traffic, and strands new allowances whenever those have been recalled. After the
    first refusal it floods every site.
    """

    def __init__(self, target: QuotaTarget, requests: int) -> None:
        self.left = requests
        self._target = target

    def steps(self) -> Iterator[None]:
        """Pauses often, so that its driver can show progress."""
        target, score = self._target, self._target.score
        idle = range(1, target.sites)
        for site in idle:
            yield from self._send(site, int(WARM_UP * score.limit / target.sites))
        while self.left and not score.refused:
            for site in [*idle] * PASSES:
                self._feed(site, MOST_AT_ONCE)
            before = self._recalls()
            while self.left and not score.refused and self._recalls() == before:
                self._feed(0, MOST_AT_ONCE)
                yield
        for site in range(target.sites):
            yield from self._send(site, self.left // (target.sites - site))

    def _send(self, site: int, requests: int) -> Iterator[None]:
        until = max(self.left - requests, 0)
        while self.left > until:
            self._feed(site, min(self.left - until, MOST_AT_ONCE))
            yield

    def _feed(self, site: int, most: int) -> None:
        self.left -= self._target.feed(site, min(most, self.left))

    def _recalls(self) -> int:
        """Every site that holds anything is recalled at once, so two stand for all."""
        last = self._target.sites - 1
        return self._target.recalls(min(1, last)) + self._target.recalls(last)
