"""Which sites one state of the coordinator ought to know of, those of wiped states included."""

import math

from coordinator.core.limits import SWEEP_SECONDS
from site_agent.core.backoff import MAX_RETRY_SECONDS

# Within which the connected sites are told of a newcomer.
NEWS_SECONDS = SWEEP_SECONDS + 0.2


class History:
    """Follows the sites by name, where the product can only count them."""

    def __init__(self):
        self.admitted = set()
        self.back = set()  # Those of them that have also named all their counters.
        self._began = math.inf
        self._heard_of = {}  # Since when.
        self._written_off = set()  # Names of counters, and None for all.

    def on_start(self, now):
        self._began = min(self._began, now)

    def on_welcome(self, life, brings, now):
        """`brings` are those that the site has been told of."""
        for each in (life, *brings):
            self._heard_of.setdefault(each, now)

    def on_write_off(self, name):
        self._written_off.add(name)

    def told_by(self, now, welcomed_at):
        """Those that a site has been told of, once it has all that was sent to it until now."""
        lives = self._heard_of.items()
        told = {life for life, since in lives if since < max(welcomed_at, now - NEWS_SECONDS)}
        return told & self.admitted if None in self._written_off else told

    def is_too_young(self, now):
        """Whether the sites of an earlier run may still be pausing between two attempts."""
        return now < self._began + MAX_RETRY_SECONDS

    def missing(self, name):
        if self._written_off & {name, None}:
            return []
        return [
            life
            for life in self._heard_of.keys() - self.back
            if (life.delivered if life in self.admitted else life.counted).get(name)
        ]
