"""What each protocol is expected to cost, when events fall on the sites at random.

Each model follows its protocol with expected values in place of coins. It takes many small rounds
in one stride, so that any number of events is quick.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

from tallywire import messages as m
from tallywire.protocols.auto import rate_to_beat
from tallywire.protocols.confidence import c_in_use, proven_c
from tallywire.protocols.deterministic import estimate_after
from tallywire.protocols.lean import CHECK_GROWTH
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings, band, exponent_for, step_of
from tallywire.protocols.study import xzh23
from tallywire.protocols.variance import P_GRID, budget_for
from tallywire.wire.traffic import size_of

MAX_SITES = 1_000_000
# The most that the count grows in one stride over several rounds.
_STRIDE = 0.02


@dataclass(frozen=True)
class Forecast:
    protocol: str
    messages: int
    bits: int
    broken_by: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    sites: int
    epsilon: float
    delta: float
    events: int
    c: float  # Of `robust`.
    proven_c: float
    lean_c: float
    protocols: list[Forecast]
    cheapest: str  # Of those that no attack breaks.


def make_plan(sites: int, epsilon: float, delta: float, events: int) -> Plan:
    settings = Settings(epsilon=epsilon, delta=delta)
    forecasts = [forecast(replace(settings, protocol=name), sites, events) for name in PROTOCOLS]
    # On a tie, the one that never fails.
    cheapest = min(
        (each for each in forecasts if not each.broken_by),
        key=lambda each: (each.messages, each.protocol != "deterministic"),
    )
    factors = c_in_use(settings, sites), proven_c(delta, sites), budget_for(settings, sites).c
    c, proven, lean = (round(factor, 3) for factor in factors)
    return Plan(sites, epsilon, delta, events, c, proven, lean, forecasts, cheapest.protocol)


def forecast(settings: Settings, sites: int, events: int) -> Forecast:
    """For the protocol without its variants."""
    model = _Model(settings, sites, events)
    getattr(model, settings.protocol)()
    messages = sum(model.sent.values())
    bits = sum(number * size_of(message)[0] for message, number in model.sent.items())
    broken_by = PROTOCOLS[settings.protocol].broken_by
    return Forecast(settings.protocol, round(messages), round(bits), broken_by)


class _Model:
    """Has a method for each protocol, which fills `sent`."""

    def __init__(self, settings: Settings, sites: int, events: int) -> None:
        self.sent: dict[m.Message, float] = defaultdict(float)
        self._settings = settings
        self._sites = sites
        self._events = events
        # Times a count, the step that Robust would choose if any were allowed.
        self._share = settings.epsilon / (c_in_use(settings, sites) * math.sqrt(sites))

    def robust(self) -> None:
        def round_at(count: float) -> tuple[int, float]:
            exponent = exponent_for(self._share * count, 1)
            return exponent, self._sites * step_of(exponent, 1)

        self._rounds(0, round_at)

    def lean(self) -> None:
        start = self._lean_start(lambda count: math.inf)
        self.sent[m.ReportSample(0)] += start
        self._lean_rounds(start)

    def auto(self) -> None:
        k, epsilon = self._sites, self._settings.epsilon
        start = self._lean_start(lambda count: k * rate_to_beat(count / k, epsilon))
        self._totals(start)
        total = round(start / k)
        if start < self._events and band(total, epsilon)[1] > total:
            self.sent[m.ReportTotal(0, total)] += k
        self._lean_rounds(start)

    def deterministic(self) -> None:
        self._totals(self._events)

    def blocks(self, block_fraction: float = 1.0) -> None:
        def round_at(count: float) -> tuple[int, float]:
            block = 2 * block_fraction * self._share * count
            return exponent_for(block, 1), max(count, self._sites)

        self._rounds(0, round_at)

    def xzh23(self) -> None:
        self.blocks(xzh23.block_fraction(self._sites, self._settings.epsilon))

    def hyz12(self) -> None:
        k = self._sites
        for exponent in range(self._events.bit_length()):
            reached = self._share_of_sites_beyond(2**exponent)
            self.sent[m.DoublingNotify(0, exponent)] += k * reached
        # Rounds start when the coarse count is a power of two, or else overshoots one for good, by
        # one or two sites' part. That can double the cost. The chances are fitted to simulation.
        none = k**-0.7
        two = (1 - none) * max(0, 0.45 - 1.4 / k)
        for parts, chance in enumerate((none, 1 - none - two, two)):
            self._hyz12_rounds(1 + parts / 2 ** (k - 1).bit_length(), chance)

    def _rounds(
        self, count: float, round_at: Callable[[float], tuple[int, float]], lean: bool = False
    ) -> None:
        """Samples and collections. `round_at` gives the exponent and length of a round."""
        k, grid, change = self._sites, P_GRID if lean else 1, 0
        while count < self._events:
            exponent, length = round_at(count)
            stride = length * max(1, _STRIDE * count // length)
            events = min(stride, self._events - count)
            samples = events / step_of(exponent, grid)
            # A site's first sample at a new step carries the change.
            firsts = -k * math.expm1(-samples / k)
            self.sent[m.ReportSample(0, 0, change)] += firsts
            self.sent[m.ReportSample(0)] += samples - firsts
            collections = k * (stride / length if events == stride else events // length)
            count += stride
            change = round_at(count)[0] - exponent if stride == length else 0
            self.sent[m.CountRequest(0, change if lean else 0)] += collections
            self.sent[m.ReportCount(0, round(min(count, self._events) / k))] += collections
            if not lean:
                self.sent[m.Broadcast(0, change)] += collections

    def _lean_start(self, rival_rate: Callable[[float], float]) -> float:
        """The count at which sampling begins, or the last."""
        budget, count = budget_for(self._settings, self._sites), 1.0
        while count < self._events:
            exponent = budget.best_exponent(count)
            if exponent and budget.lasting_rate < rival_rate(count):
                self.sent[m.Broadcast(0, exponent)] += self._sites
                return count
            count = math.ceil(count * CHECK_GROWTH)
        return self._events

    def _lean_rounds(self, start: float) -> None:
        budget = budget_for(self._settings, self._sites)

        def round_at(count: float) -> tuple[int, float]:
            exponent = budget.exponent(count)
            step = step_of(exponent, P_GRID)
            return exponent, max(1, budget.samples(count, step)) * step

        self._rounds(start, round_at, lean=True)

    def _totals(self, events: float) -> None:
        """The reports of `deterministic`."""
        epsilon, end, total = self._settings.epsilon, events / self._sites, 0
        while total < end:
            gap = band(estimate_after(total, epsilon), epsilon)[1] + 1 - total
            stride = gap * max(1, int(_STRIDE * total / gap))
            # A site is somewhere between two reports at the end, unless it reports every event.
            events = stride if total + stride <= end else max(end - total - (gap - 1) / 2, 0)
            total += stride
            self.sent[m.ReportTotal(0, min(total, math.ceil(end)))] += self._sites * events / gap

    def _share_of_sites_beyond(self, total: int) -> float:
        """Of those that have at least this many events in the end."""
        mean = self._events / self._sites
        if total > 16:
            return NormalDist(mean, math.sqrt(mean)).cdf(2 * mean - total + 0.5)
        return 1 - sum(math.exp(-mean) * mean**i / math.factorial(i) for i in range(total))

    def _hyz12_rounds(self, coarse: float, chance: float) -> None:
        k, count, exponent = self._sites, 0.0, 0
        while count < self._events:
            coarse *= 2
            end = min(max(count, self._count_at_coarse(coarse)), self._events)
            report = m.ReportTotal(0, math.ceil((count + end) / (2 * k)))
            self.sent[report] += chance * (end - count) / step_of(exponent, 1)
            count, before = end, exponent
            exponent = exponent_for(1.999999 * self._share * coarse, 1)
            if exponent and count < self._events:
                self.sent[m.Broadcast(0, exponent - before)] += chance * k

    def _count_at_coarse(self, coarse: float) -> float:
        """When the sites' totals, each rounded down to a power of two, add up to this."""
        k = self._sites
        if coarse <= 2 * k:
            return coarse * (1 + coarse / (8 * k))
        power = 2 ** math.ceil(math.log2(coarse / k))
        crossed = (2 * coarse / power - k) / (k + 1)
        return float(k * (power + NormalDist().inv_cdf(max(crossed, 1e-9)) * math.sqrt(power)))
