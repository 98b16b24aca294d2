"""What the AC flow has taught the linear model. A gap is an AC reading minus the linear one."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from cosim.arrays import Floats
from cosim.linear.flow import LinearFlow
from cosim.linear.limit import Limit
from cosim.linear.routes import Route
from cosim.network.gauges import Kind

_RESTRAINT = 0.8
_AS_NEAR = 6  # tolerances


class Corrections:
    def __init__(self, flow: LinearFlow, after_trip: Floats) -> None:
        self.flow, self.bounds, self.gauges = flow, flow.bounds, flow.bounds.gauges
        self._gaps: dict[Route, Floats] = {}
        self._rises: dict[Route, Floats] = {}  # the gaps that count for high voltage
        self._stress: dict[Route, Floats] = {}  # how near its limit each gap was measured
        self._first_gaps: dict[Limit, float] = {}
        self._missed: Counter[tuple[Route, int]] = Counter()
        self._restraints: dict[Route, tuple[int, float]] = {}
        self._ranges: dict[Route, tuple[Floats, Floats]] = {}  # a cache
        present = flow.levels(route for route in flow.routes if route.is_present)
        self._at_start = flow.readings(present)
        self.calibrate(present, after_trip)
        self._kept_rises = self._rises.copy()

    def forget_rises(self) -> None:
        """Drop the corrections of upper voltage limits, but for those that `keep` has kept.

        Losses make the linear model err alike wherever a rating or a low voltage binds. A high
        voltage comes from where the controls happen to rest, and says little of other topologies.
        """
        self._rises = self._kept_rises.copy()
        self._ranges.clear()

    def keep(self, limit: Limit) -> bool:
        """Keep the correction of a limit that broke in AC. Returns whether it now lasts.

        On a present route a kept rise could bar the whole feeder, so it has to recur first.
        """
        route, place = limit.route, limit.place
        if not limit.is_rise:
            return True
        self._missed[route, place] += 1
        if route.is_present and self._missed[route, place] < 3:
            return False
        rises = self._rises[route]
        self._kept_rises[route] = self._kept_rises.get(route, np.minimum(rises, 0)).copy()
        self._kept_rises[route][place] = rises[place]
        return True

    def calibrate(self, levels: Floats, measured: Floats) -> None:
        """Correct the rows of every live route by what the AC flow read in this state.

        A gap matters where its limit binds, so one that was measured nearer the limit is kept.
        """
        is_voltage = self.gauges.kind == Kind.VOLTAGE
        sag = np.nan_to_num((self.bounds.low - measured) / self.bounds.tolerance, nan=-1e9)
        stress = np.minimum(0, np.where(is_voltage, sag, self.bounds.excess(measured)))
        for route, linear in self.flow.readings(levels).items():
            gauges = route.response.gauges
            gap = np.nan_to_num(measured[gauges] - linear)
            if route in self._at_start:  # whatever else is learnt, doing nothing holds
                low, high = self.bounds.low[gauges], self.bounds.high[gauges]
                gap = np.clip(gap, low - self._at_start[route], high - self._at_start[route])
            self._rises[route] = gap
            before = self._stress.get(route, stress[gauges])
            nearer = stress[gauges] >= before - _AS_NEAR
            self._gaps[route] = np.where(nearer, gap, self._gaps.get(route, gap))
            self._stress[route] = np.maximum(before, stress[gauges])
        self._ranges.clear()

    def restrain(self, levels: Floats, entry: Route) -> bool:
        """Make a pick-up smaller, where its failure gives no gap that a row could be corrected by.

        Until `release`, the switch into this route may carry only part of what it did.
        Returns whether there is such a switch, with a rating.
        """
        switches, gauges = entry.link.switches if entry.link else (), entry.response.gauges
        places = [
            place for place, gauge in enumerate(gauges) if self.gauges.element[gauge] in switches
        ]
        readings = self.flow.readings(levels)[entry]
        if not places or readings[places].max() < 1:
            return False
        place = max(places, key=readings.__getitem__)
        self._restraints[entry] = place, _RESTRAINT * readings[place]
        self._ranges.clear()
        return True

    def release(self) -> None:
        self._restraints.clear()
        self._ranges.clear()

    def tighten(self, limit: Limit) -> None:
        """Make sure that a limit which was missed by a hair is not taken to be met."""
        gaps = self._rises if limit.is_rise else self._gaps
        if limit.route in gaps:
            gaps[limit.route] = gaps[limit.route].copy()
            gaps[limit.route][limit.place] += 0.7 * limit.side * self.bounds.tolerance[limit.gauge]
            self._ranges.clear()

    def predicted(self, limit: Limit, levels: Floats) -> float:
        """What the linear model expects a gauge to read, with the corrections made so far."""
        linear = self.flow.readings(levels)[limit.route][limit.place]
        return float(linear + self._gap(limit.route, limit.side)[limit.place])

    def note(self, limit: Limit) -> None:
        """Remember the correction with which a limit was first used."""
        self._first_gaps[limit] = self._gap(limit.route, limit.side)[limit.place]

    def was_pessimistic(self, routes: Collection[Route]) -> bool:
        """Whether a limit on these routes has turned out looser than stage 1 took it to be."""
        return any(
            limit.side * (first - self._gap(limit.route, limit.side)[limit.place])
            > 2 * self.bounds.tolerance[limit.gauge]
            for limit, first in self._first_gaps.items()
            if limit.route in routes
        )

    def range(self, route: Route) -> tuple[Floats, Floats]:
        """What the linear model may read, so that the AC flow stays within bounds."""
        if route not in self._ranges:
            gauges = route.response.gauges
            is_voltage = self.gauges.kind[gauges] == Kind.VOLTAGE
            low = np.maximum(self.bounds.low[gauges] - self._gap(route, -1), -1e9)
            high = self.bounds.high[gauges] - self._gap(route, 1)
            if route in self._restraints:
                place, most = self._restraints[route]
                high[place] = min(high[place], most)
            self._ranges[route] = (
                np.where(is_voltage, (low**2 - 1) / 2, low),
                np.where(is_voltage, (high**2 - 1) / 2, high),
            )
        return self._ranges[route]

    def _gap(self, route: Route, side: int) -> Floats:
        is_voltage = self.gauges.kind[route.response.gauges] == Kind.VOLTAGE
        measured = self._rises if side > 0 else self._gaps
        voltage = measured[route] if route in measured else self._gap_above(route, measured)
        return np.where(is_voltage, voltage, self._gaps.get(route, 0.0))

    def _gap_above(self, route: Route, measured: dict[Route, Floats]) -> float:
        """Until it is measured, a route is as far off as the nearest measured one above it."""
        for above in reversed(route.lineage):
            is_voltage = self.gauges.kind[above.response.gauges] == Kind.VOLTAGE
            if above in measured and is_voltage.any():
                return float(np.median(measured[above][is_voltage]))
        return 0.0
