"""What a run of the coordinator cannot know yet, because earlier runs had sites too."""

import dataclasses
import math
from dataclasses import dataclass, field

from coordinator.core.counter import MAX_PUBLISHED, GlobalCounter
from coordinator.core.limits import RECOVERY_SECONDS
from coordinator.core.records import Records
from tallywire.messages import Hello
from tallywire.protocols.settings import band
from tallywire.reading import Reading

# After a start without a state folder, a counter is unknown until one of its sites has retried.
_FIRST_SITES_SECONDS = 3.0


@dataclass(frozen=True)
class Start:
    """What sets one run of the coordinator apart from the others."""

    run: int  # Random, and not 0.
    first_generation: int
    now: float = 0.0
    durable: bool = False
    records: Records = field(default_factory=Records)


class Recovery:
    """Keeps readings from claiming too much while the sites of an earlier run may yet return."""

    def __init__(self, start: Start, epsilon: float) -> None:
        self.run = start.run
        self._started = start.now
        self._durable = start.durable
        self._epsilon = epsilon
        # Sites of an earlier run, of which there is no record, may still be on their way.
        self._unsure_until = -math.inf

    def was_on_record(self, hello: Hello) -> bool:
        """A state folder holds the sites of earlier runs too."""
        return hello.previous_run != 0 if self._durable else hello.previous_run == self.run

    def on_stranger(self, hello: Hello, now: float) -> None:
        """A site has been admitted of which there was no record."""
        if hello.previous_run not in (0, self.run):
            self._unsure_until = now + RECOVERY_SECONDS

    def ends_by(self, now: float) -> bool:
        """Says, once, that readings have stopped being qualified."""
        ended = -math.inf < self._unsure_until <= now
        if ended:
            self._unsure_until = -math.inf
        return ended

    def expects_sites(self, counter: GlobalCounter | None, now: float) -> bool:
        """Whether an exact read should wait. None stands for a counter that is not known."""
        if now < self._unsure_until:
            return True
        if counter is None:
            return not self._durable and now < self._started + _FIRST_SITES_SECONDS
        just_started = self._durable and now < self._started + RECOVERY_SECONDS
        return just_started and self._started in counter.states.stale.values()

    def qualify(self, reading: Reading, now: float) -> Reading:
        if reading.exact and now < self._unsure_until:
            low, high = band(reading.estimate, self._epsilon)
            return dataclasses.replace(reading, low=low, high=min(high, MAX_PUBLISHED), exact=False)
        return reading
