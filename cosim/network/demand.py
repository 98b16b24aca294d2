"""What each load asks for at a minute: the one place that knows of cold load and of shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Complexes, Floats, Ints
from cosim.base.names import select
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import ColdLoad
from cosim.network.elements import Network
from cosim.network.shapes import Charge
from cosim.network.timeline import Timeline

SETTLED = 1e7  # a minute by which all cold load has decayed


@dataclass(frozen=True, eq=False)
class Curves:
    """Cold-load curves, one for each load or for each block of loads."""

    peak: Floats
    hold_minutes: Floats
    decay_per_minute: Floats
    hold_per_minute_off: Floats
    max_hold_minutes: Floats

    def factor(self, minutes_on: ArrayLike, minutes_off: ArrayLike) -> Floats:
        """Eq. (3): flat for the hold, then decaying to 1. The curves are the last axis."""
        longer = self.hold_minutes + self.hold_per_minute_off * np.asarray(minutes_off)
        decaying = np.maximum(0.0, minutes_on - np.minimum(longer, self.max_hold_minutes))
        return 1 + (self.peak - 1) * np.exp(-self.decay_per_minute * decaying)

    def of(self, which: Ints | slice) -> "Curves":
        return Curves(*(values[which] for values in vars(self).values()))

    def averaged(self, blocks: Sequence[Ints], kw: Floats) -> "Curves":
        """One curve for each block: its peak by kW, and the rest by the kW above normal."""
        loads = np.concatenate([np.zeros(0, dtype=int), *blocks])
        block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])

        def mean(name: str) -> Floats:
            weight = (kw[loads] + 1e-9) * (1 if name == "peak" else self.peak[loads] - 1 + 1e-9)
            total = np.bincount(block, weight, len(blocks))
            sums = np.bincount(block, weight * getattr(self, name)[loads], len(blocks))
            return np.divide(sums, total, out=np.ones(len(blocks)), where=total > 0)

        return Curves(*(mean(field.name) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Demand:
    network: Network
    timeline: Timeline
    curves: Curves  # by load

    @property
    def scenario(self) -> Scenario:
        return self.timeline.scenario

    def is_cold(self, minutes_off: ArrayLike) -> np.ndarray:
        """Rule 6: whether a load that was off for so long comes back cold."""
        return np.asarray(minutes_off) > self.scenario.cold_load.after_minutes

    def with_peak(self, peak: float) -> "Demand":
        """For the margin: the highest peak becomes `peak`, and the others keep in proportion."""
        surplus = self.curves.peak - 1
        share = surplus / surplus.max() if surplus.any() else np.ones_like(surplus)
        return replace(self, curves=replace(self.curves, peak=1 + (peak - 1) * share))

    @property
    def highest_peak(self) -> float:
        return float(self.curves.peak.max(initial=1))

    def _by_the_clock(self, minute: ArrayLike) -> Floats:
        """The settled state is at the horizon."""
        return np.where(np.asarray(minute) >= SETTLED, self.timeline.horizon, minute)

    def hour(self, minute: ArrayLike) -> Floats:
        """The shapes' hour."""
        return self.timeline.hour(self._by_the_clock(minute))

    def hour_of_day(self, minute: float) -> float:
        return float(self.hour(minute) % 24)

    def shapes(self, minutes: ArrayLike) -> Complexes:
        """For each minute, the level of each of the network's shapes."""
        return self.network.shapes.at(self._by_the_clock(minutes))

    def charges(self, minute: float) -> list[Charge]:
        """Of each of the network's stores."""
        return [store.charge(float(self._by_the_clock(minute))) for store in self.network.stores]

    @property
    def store_checks(self) -> list[float]:
        """The minutes of the plan around which one of the model's stores stops."""
        minutes = (minute for store in self.network.stores for minute in store.check_minutes)
        return [minute for minute in minutes if self.timeline.now < minute <= self.timeline.horizon]

    @property
    def is_timed(self) -> bool:
        """Whether a state that holds now may fail by the horizon with no step taken."""
        return self.scenario.is_timed or bool(self.store_checks)

    def check_minutes(self) -> list[float]:
        """Rule 8: when time alone calls for a solve."""
        ends = (self.timeline.now, self.timeline.horizon) if self.is_timed else ()
        turns = self.network.shapes.turning_minutes
        between = (m for m in turns if self.timeline.now < m < self.timeline.horizon)
        return sorted({*ends, *self.timeline.checks(), *self.store_checks, *between})


def resolve_demand(network: Network, timeline: Timeline) -> Demand:
    cold, names = timeline.scenario.cold_load, [field.name for field in fields(Curves)]

    def curve(keys: ColdLoad) -> list[float]:
        values = (getattr(keys, name) for name in names)
        return [SETTLED if value is None else value for value in values]

    table = np.tile(curve(cold), (len(network.loads), 1)).astype(float)
    for group in cold.group:  # a later one wins whole, and not key by key
        members = [network.load_index[name] for name in select(network.load_index, group.loads)]
        table[members] = curve(cold.of_group(group))
    return Demand(network, timeline, Curves(*table.T))
