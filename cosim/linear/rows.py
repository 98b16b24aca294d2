"""The limits as linear rows, made only once they are violated."""

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Floats
from cosim.linear.corrections import Corrections
from cosim.linear.flow import LinearFlow, Solution
from cosim.linear.limit import Limit
from cosim.linear.routes import Route
from cosim.network.gauges import Kind

# A rating is a circle in P and Q, eq. (15). Its tangents, this many degrees apart, miss by 0.06 %.
TANGENT_DEGREES = 4
VIOLATED_ABOVE = 0.3  # tolerances: more than the tangents miss by
_VOLTAGE_FLOOR_MARGIN = 0.03
_ROOM_FOR_RUNAWAY, _ANY_ERROR = 0.09, 0.25  # pu
_MOST_AT_ONCE = 20


class LimitRows:
    """Rows read `coefficients @ levels <= bound`, in units of the gauge's tolerance.

    A route that is not live carries nothing and has the voltage of a live one, so that its rows
    hold by themselves.
    """

    def __init__(self, flow: LinearFlow, after_trip: Floats) -> None:
        self.flow, self.bounds, self.gauges = flow, flow.bounds, flow.bounds.gauges
        self.corrections = Corrections(flow, after_trip)
        self.known: dict[Limit, Floats] = {}
        self._band_rows: dict[Limit, tuple[Floats, float]] = {}
        volts = self.bounds.binding & (self.gauges.kind == Kind.VOLTAGE)
        lowest = self.bounds.low[volts].min(initial=1.0) - _VOLTAGE_FLOOR_MARGIN
        highest = self.bounds.high[volts].max(initial=1.0) + _VOLTAGE_FLOOR_MARGIN
        self._idle = {-1: (1 - lowest**2) / 2, 1: (highest**2 - 1) / 2}

    def is_band(self, limit: Limit) -> bool:
        return limit in self._band_rows

    def row(self, limit: Limit) -> tuple[Floats, float]:
        if limit in self._band_rows:
            return self._band_rows[limit]
        low, high = self.corrections.range(limit.route)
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
            is_rise=bool(side > 0 and kind == Kind.VOLTAGE),
        )
        if limit not in self.known:
            turned = side * weights * np.exp(-1j * np.radians(degrees))
            self.known[limit] = self.flow.coefficients(route, turned, limit.regime)
            self.corrections.note(limit)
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
        low, high = self.corrections.range(route)
        idle, tolerance = (kind == Kind.VOLTAGE) * (1 - live), self.bounds.tolerance[gauges, None]
        above = (value - high[:, None] * live - self._idle[1] * idle) / tolerance
        return {
            1: np.where((kind != Kind.VOLTAGE) | np.asarray(rises, bool), above, -np.inf),
            -1: (low[:, None] * live - value - self._idle[-1] * idle) / tolerance,
        }
