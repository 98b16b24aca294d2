"""What each load asks for at a minute: the one place that knows of cold load and of shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Complexes, Floats, Ints
from cosim.base.names import select
from cosim.cold_load.curves import MINUTES_OFF, Curve, TypedCurve
from cosim.cold_load.sources import Source, sources_of
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Network
from cosim.network.shapes import Charge
from cosim.network.timeline import Timeline

SETTLED = 1e7  # a minute by which all cold load has decayed


@dataclass(frozen=True, eq=False)
class Curves:
    """Cold load for each load, or for each block of loads: a share of each curve's surplus."""

    kinds: tuple[Curve, ...]
    shares: Floats  # by kind, and then by load

    @cached_property
    def peak(self) -> Floats:
        """After any time off."""
        return 1 + np.array([kind.peak - 1 for kind in self.kinds]) @ self.shares

    def factor(self, minutes_on: ArrayLike, minutes_off: ArrayLike) -> Floats:
        """Rule 6. The loads are the last axis."""
        pairs = zip(self.kinds, self.shares, strict=True)
        return 1 + sum(own * (kind.factor(minutes_on, minutes_off) - 1) for kind, own in pairs)  # type: ignore[return-value]

    def cooling_minutes(self, minutes_off: Floats) -> Floats:
        """After which most of the surplus has gone, by the curve that adds most to it."""
        surplus = self.shares * [[kind.peak - 1 + 1e-9] for kind in self.kinds]
        minutes = np.array([kind.cooling_minutes(minutes_off) for kind in self.kinds])
        return minutes[surplus.argmax(axis=0), np.arange(len(minutes_off))]

    def of(self, which: Ints | slice) -> "Curves":
        return Curves(self.kinds, self.shares[:, which])

    def averaged(self, blocks: Sequence[Ints], kw: Floats) -> "Curves":
        """For each block, by the kW of its loads."""
        loads = np.concatenate([np.zeros(0, dtype=int), *blocks])
        block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
        weight = kw[loads] + 1e-9
        sums = [np.bincount(block, weight * own[loads], len(blocks)) for own in self.shares]
        return Curves(self.kinds, sums / np.maximum(np.bincount(block, weight, len(blocks)), 1e-12))


@dataclass(frozen=True, eq=False)
class Demand:
    network: Network
    timeline: Timeline
    curves: Curves  # by load
    sources: tuple[Source, ...]  # of the curves: for the loads in no group, and then by group

    @property
    def scenario(self) -> Scenario:
        return self.timeline.scenario

    def is_cold(self, minutes_off: ArrayLike) -> np.ndarray:
        """Rule 6: whether a load that was off for so long comes back cold."""
        return np.asarray(minutes_off) > self.scenario.cold_load.after_minutes

    def with_peak(self, peak: float) -> "Demand":
        """For the margin: the highest peak becomes `peak`, and the others keep in proportion."""
        curves = self.curves
        if self.highest_peak > 1:
            shares = curves.shares * (peak - 1) / (self.highest_peak - 1)
            return replace(self, curves=Curves(curves.kinds, shares))
        kinds = (replace(k, peak=peak) if isinstance(k, TypedCurve) else k for k in curves.kinds)
        return replace(self, curves=Curves(tuple(kinds), curves.shares))

    @cached_property
    def may_rise(self) -> bool:
        """Whether a load can draw more, some time after its return, than it did before."""
        return any(kind.rises for kind in self.curves.kinds)

    @cached_property
    def once_settled(self) -> Floats:
        """The least and the most of each load's factor. A table's edge holds, whatever it is."""
        factors = [self.curves.factor(SETTLED, off) for off in (0, *MINUTES_OFF, SETTLED)]
        return np.array([np.min(factors, axis=0).clip(max=1), np.max(factors, axis=0)])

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
    scenario, numbers = timeline.scenario, np.zeros(len(network.loads), dtype=int)
    for number, group in enumerate(scenario.cold_load.group, start=1):  # a later one wins
        numbers[[network.load_index[n] for n in select(network.load_index, group.loads)]] = number
    sources = tuple(sources_of(scenario))
    shares = (numbers == np.arange(len(sources))[:, None]).astype(float)
    return Demand(network, timeline, Curves(tuple(s.curve for s in sources), shares), sources)
