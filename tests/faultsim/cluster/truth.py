"""What was really counted and admitted. A place is a key, with its window's start if any."""

import collections
from dataclasses import dataclass, field

from tests.faultsim.ledger import require


@dataclass(eq=False)
class Life:
    """One process of a site. What it had not saved when it crashed is taken off again."""

    counted: collections.Counter = field(default_factory=collections.Counter)
    on_record: set = field(default_factory=set)  # The keys whose exact readings must cover it.
    # Except these windows, which ended before their shard had met it and are not yet stored.
    unknown: set = field(default_factory=set)

    @property
    def owed(self):
        counted = self.counted.items()
        return collections.Counter({place: n for place, n in counted if place not in self.unknown})


class Truth:
    def __init__(self, seen):
        self.totals = collections.Counter()
        self.lives = []
        self.has_vanished = False  # Whether a shard may wait for a site that will never return.
        self.admitted = collections.Counter()
        self._seen = seen

    def new_life(self):
        self.lives.append(Life())
        return self.lives[-1]

    def add(self, life, place, events):
        life.counted[place] += events
        self.totals[place] += events

    def due(self, key):
        """What an exact read that begins now has to cover."""
        return [(life, life.owed) for life in self.lives if key in life.on_record]

    def check_known(self, place, known):
        require(known <= self.totals[place], "nothing counts twice", place, known)

    def check_reading(self, place, reading, due):
        self._seen["exact reading" if reading.exact else "inexact reading"] += 1
        if reading.exact:
            self.check_known(place, reading.estimate)
            least = sum(min(counted[place], life.counted[place]) for life, counted in due)
            require(reading.estimate >= least, "an exact reading is true", reading, least)

    def on_decision(self, request):
        self._seen["admitted" if request.decision else "refused"] += 1
        if request.decision:
            allowance, terms, amount = request.steps[0]
            place = (terms.key, allowance.span and allowance.span.start)
            self.admitted[place] += amount
            require(self.admitted[place] <= terms.limit, "no quota is exceeded", place)
