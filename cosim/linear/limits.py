"""The limits as linear rows, made only once they are violated, and corrected from the AC flow."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Floats
from cosim.linear.flow import LinearFlow, Regime, Solution
from cosim.linear.routes import Route
from cosim.network.gauges import Kind

# A rating is a circle in P and Q, eq. (15). Its tangents, this many degrees apart, miss by 0.06 %.
TANGENT_DEGREES = 4
VIOLATED_ABOVE = 0.3  # tolerances: more than the tangents miss by
_VOLTAGE_FLOOR_MARGIN = 0.03
_ROOM_FOR_RUNAWAY, _ANY_ERROR = 0.09, 0.25  # pu
_MOST_AT_ONCE = 20
_RESTRAINT = 0.8
_AS_NEAR = 6  # tolerances


@dataclass(frozen=True)
class Limit:
    """One side of one gauge's range, for as long as this route feeds it."""

    route: Route
    place: int  # among the route's gauges
    side: int  # 1 for an upper limit, -1 for a lower one
    degrees: int
    regime: Regime

    @property
    def gauge(self) -> int:
        return int(self.route.response.gauges[self.place])


class LimitRows:
    """Rows read `coefficients @ levels <= bound`, in units of the gauge's tolerance.

    A route that is not live carries nothing and has the voltage of a live one, so that its rows
    hold by themselves. `gaps` are AC minus linear readings, where those have been measured.
    """

    def __init__(self, flow: LinearFlow, after_trip: Floats) -> None:
        self.flow, self.bounds, self.gauges = flow, flow.bounds, flow.bounds.gauges
        self.known: dict[Limit, Floats] = {}
        self.gaps: dict[Route, Floats] = {}
        self._band_rows: dict[Limit, tuple[Floats, float]] = {}
        self._restraints: dict[Route, tuple[int, float]] = {}
        self._stress: dict[Route, Floats] = {}
        self._first_gaps: dict[Limit, float] = {}
        self._ranges: dict[Route, tuple[Floats, Floats]] = {}
        volts = self.bounds.binding & (self.gauges.kind == Kind.VOLTAGE)
        lowest = self.bounds.low[volts].min(initial=1.0) - _VOLTAGE_FLOOR_MARGIN
        highest = self.bounds.high[volts].max(initial=1.0) + _VOLTAGE_FLOOR_MARGIN
        self._idle = {-1: (1 - lowest**2) / 2, 1: (highest**2 - 1) / 2}
        present = flow.levels(route for route in flow.routes if route.is_present)
        self._at_start = flow.readings(present)
        self._rises: dict[Route, Floats] = {}
        self.calibrate(present, after_trip)
        self._kept_rises = self._rises.copy()
        self._missed: Counter[tuple[Route, int]] = Counter()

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
        if not self.is_rise(limit):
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
            self.gaps[route] = np.where(nearer, gap, self.gaps.get(route, gap))
            self._stress[route] = np.maximum(before, stress[gauges])
        self._ranges.clear()

    def restrain(self, levels: Floats, entry: Route) -> Limit | None:
        """Make a pick-up smaller, where its failure gives no gap that a row could be corrected by.

        Until `release`, the switch into this route may carry only part of what it did.
        """
        switches, gauges = entry.link.switches if entry.link else (), entry.response.gauges
        places = [
            place for place, gauge in enumerate(gauges) if self.gauges.element[gauge] in switches
        ]
        readings = self.flow.readings(levels)[entry]
        if not places or readings[places].max() < 1:
            return None
        place = max(places, key=readings.__getitem__)
        self._restraints[entry] = place, _RESTRAINT * readings[place]
        self._ranges.clear()
        return self.limit_for(levels, gauges[place], 1)

    def release(self) -> None:
        self._restraints.clear()
        self._ranges.clear()

    def tighten(self, limit: Limit) -> None:
        """Make sure that a limit which was missed by a hair is not taken to be met."""
        gaps = self._rises if self.is_rise(limit) else self.gaps
        if limit.route in gaps:
            gaps[limit.route] = gaps[limit.route].copy()
            gaps[limit.route][limit.place] += 0.7 * limit.side * self.bounds.tolerance[limit.gauge]
            self._ranges.clear()

    def is_rise(self, limit: Limit) -> bool:
        return bool(limit.side > 0 and self.gauges.kind[limit.gauge] == Kind.VOLTAGE)

    def is_band(self, limit: Limit) -> bool:
        return limit in self._band_rows

    def row(self, limit: Limit) -> tuple[Floats, float]:
        if limit in self._band_rows:
            return self._band_rows[limit]
        low, high = self._range(limit.route)
        edge = high[limit.place] if limit.side > 0 else -low[limit.place]
        idle = self._idle[limit.side] if self.gauges.kind[limit.gauge] == Kind.VOLTAGE else 0.0
        coefficients = self.known[limit].copy()
        coefficients[limit.route.live] += idle - edge
        tolerance = self.bounds.tolerance[limit.gauge]
        return coefficients / tolerance, idle / tolerance

    def matrix(self, limits: list[Limit]) -> tuple[Floats, Floats]:
        rows = [self.row(limit) for limit in limits]
        coefficients = np.array([row for row, _ in rows]).reshape(-1, len(self.flow.columns))
        return coefficients, np.array([bound for _, bound in rows])

    def violated(
        self,
        levels: Floats,
        above: float = VIOLATED_ABOVE,
        each_route: bool = False,
        rises: ArrayLike = True,
    ) -> list[tuple[Limit, int]]:
        """The worst limits that these states break, worst first, each with its state's number.

        One is named for each feeder, kind of limit and phase, since the rest tend to follow it.
        `each_route` adds a voltage for each new route, since the others lapse with their routes.
        `rises` tells, state by state, whether a high voltage counts.
        """
        solution = self.flow.solve(levels)
        worst: dict[object, tuple[float, Route, int, int, int]] = {}
        for route in solution.inputs:
            gauges = route.response.gauges
            for side, excess in self._excess(route, solution, rises).items():
                by_gauge = excess.max(axis=1)
                for place in np.flatnonzero(by_gauge > above).tolist():
                    gauge = gauges[place]
                    kind = self.gauges.kind[gauge]
                    # The source's own section is shared, and so holds the heads of all feeders.
                    shared = route.parent is None and kind == Kind.LOADING
                    where = self.gauges.element[gauge] if shared else route.feeder
                    keys: list[object] = [(where, kind, side, self.gauges.phase[gauge])]
                    if each_route and kind == Kind.VOLTAGE and not route.is_present:
                        keys.append((route, side))
                    for key in keys:
                        if key not in worst or by_gauge[place] > worst[key][0]:
                            worst[key] = by_gauge[place], route, place, side, excess[place].argmax()
        ranked = sorted(dict.fromkeys(worst.values()), key=lambda found: -found[0])[:_MOST_AT_ONCE]
        return [(self._limit(solution, *found[1:]), int(found[-1])) for found in ranked]

    def worst(self, levels: Floats, rises: ArrayLike = True) -> Floats:
        """For each state, by how many tolerances its worst gauge is beyond its bound."""
        solution = self.flow.solve(levels)
        every = [
            e for route in solution.inputs for e in self._excess(route, solution, rises).values()
        ]
        return np.concatenate(every).max(axis=0, initial=-np.inf)

    def predicted(self, limit: Limit, levels: Floats) -> float:
        """What the linear model expects a gauge to read, with the corrections made so far."""
        linear = self.flow.readings(levels)[limit.route][limit.place]
        return float(linear + self._gap(limit.route, limit.side)[limit.place])

    def was_pessimistic(self, routes: Collection[Route]) -> bool:
        """Whether a limit on these routes has turned out looser than stage 1 took it to be."""
        return any(
            limit.side * (first - self._gap(limit.route, limit.side)[limit.place])
            > 2 * self.bounds.tolerance[limit.gauge]
            for limit, first in self._first_gaps.items()
            if limit.route in routes
        )

    def limit_for(self, levels: Floats, gauge: int, side: int) -> Limit | None:
        """The limit on a gauge in one state; None if no live route has that gauge."""
        solution = self.flow.solve(levels[:, None])
        for route in solution.inputs:
            for place in np.flatnonzero(route.response.gauges == gauge).tolist():
                return self._limit(solution, route, place, side, 0)
        return None

    def _limit(self, solution: Solution, route: Route, place: int, side: int, state: int) -> Limit:
        weights, degrees, regime = route.response.readings[place], 0, ()
        kind = self.gauges.kind[route.response.gauges[place]]
        if kind == Kind.LOADING:
            angle = np.angle(weights @ solution.inputs[route][:, state], deg=True)
            degrees = round(angle / TANGENT_DEGREES) * TANGENT_DEGREES
        limit = Limit(
            route,
            place,
            side,
            degrees,
            self.flow.regime(route, solution, state) if kind == Kind.VOLTAGE else regime,
        )
        if limit not in self.known:
            turned = side * weights * np.exp(-1j * np.radians(degrees))
            self.known[limit] = self.flow.coefficients(route, turned, limit.regime)
            self._first_gaps[limit] = self._gap(route, side)[place]
            self._forbid_runaway(limit)
        return limit

    def _forbid_runaway(self, limit: Limit) -> None:
        """A regulator that is fed from behind rests within its band, and runs away outside it.

        Where the limits leave no room for that, the row to keep is the band's.
        """
        edge = (self.bounds.high if limit.side > 0 else self.bounds.low)[limit.gauge]
        for route, taps in limit.regime if abs(edge - 1) < _ROOM_FOR_RUNAWAY else ():
            for control, tap in zip(route.response.controls, taps, strict=True):
                if control.band and tap:
                    row = self.flow.coefficients(route, -np.sign(tap) * control.row, limit.regime)
                    row[limit.route.live] += _ANY_ERROR - 0.98 * control.band
                    tolerance = self.bounds.tolerance[limit.gauge]
                    self._band_rows[limit] = row / tolerance, _ANY_ERROR / tolerance
                    return

    def _excess(self, route: Route, solution: Solution, rises: ArrayLike) -> dict[int, Floats]:
        """The left minus the right side of each of a route's rows, by gauge and state."""
        gauges, inputs = route.response.gauges, solution.inputs[route]
        kind, live = self.gauges.kind[gauges, None], inputs[0].real
        raw = route.response.readings @ inputs
        value = np.where(kind == Kind.LOADING, np.abs(raw), raw.real)
        low, high = self._range(route)
        idle, tolerance = (kind == Kind.VOLTAGE) * (1 - live), self.bounds.tolerance[gauges, None]
        above = (value - high[:, None] * live - self._idle[1] * idle) / tolerance
        return {
            1: np.where((kind != Kind.VOLTAGE) | np.asarray(rises, bool), above, -np.inf),
            -1: (low[:, None] * live - value - self._idle[-1] * idle) / tolerance,
        }

    def _range(self, route: Route) -> tuple[Floats, Floats]:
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
        measured = self._rises if side > 0 else self.gaps
        voltage = measured[route] if route in measured else self._gap_above(route, measured)
        return np.where(is_voltage, voltage, self.gaps.get(route, 0.0))

    def _gap_above(self, route: Route, measured: dict[Route, Floats]) -> float:
        """Until it is measured, a route is as far off as the nearest measured one above it."""
        for above in reversed(route.lineage):
            is_voltage = self.gauges.kind[above.response.gauges] == Kind.VOLTAGE
            if above in measured and is_voltage.any():
                return float(np.median(measured[above][is_voltage]))
        return 0.0
