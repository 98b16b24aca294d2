"""What the AC flow has taught the linear model: by how much each limit is really nearer."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.settings import NARROW_MISS
from cosim.linear.flow import LinearFlow
from cosim.linear.response import Response
from cosim.linear.routes import Route, RouteMap
from cosim.network.gauges import Kind

Place = tuple[Response, Route | None]  # a section and its entry; perhaps the whole way there


@dataclass(frozen=True)
class Corrections:
    """For each place, each limit's error, and how far from the limit it was seen."""

    seen: Mapping[Place, tuple[Floats, Floats]] = field(default_factory=dict)
    are_without_ac: bool = False  # for an estimate, which no power flow will correct

    def errors(self, flow: LinearFlow) -> Floats:
        return self._arrays(flow)[0]

    def learn(self, flow: LinearFlow, levels: Floats, readings: Floats) -> "Corrections":
        """From one state in AC. The error nearest to a limit counts, until it is proven wrong."""
        errors, distance = self._arrays(flow)
        live = levels[flow.live_column] > 0
        linear, ac = flow.excess(levels, 0 * errors), _ac_excess(flow, readings, live)
        is_a_false_alarm = (ac <= 0) & (linear + errors > 0)
        surprise = is_a_false_alarm | ((ac > 0) & (linear + errors < ac))
        # A regulator rests anywhere in its band, so a high voltage that held once proves nothing.
        by_the_dead_band = (flow.kind == Kind.VOLTAGE) & (flow.sign > 0) & (linear + errors < ac)
        taken = (
            live
            & np.isfinite(ac)
            & (surprise | (~by_the_dead_band & (np.abs(ac) <= np.maximum(distance, NARROW_MISS))))
        )
        taken &= ~((flow.kind == Kind.VOLTAGE) & flow.map.planned)  # the plan can move those
        errors = np.where(taken, _error_at_the_limit(flow, linear, ac), errors)
        distance = np.where(taken, np.abs(ac), distance)
        return self._with(flow, taken, errors, distance)

    def lasting(self, flow: LinearFlow, earlier: "Corrections") -> "Corrections":
        """Without what one rehearsal has learnt that does not hold for the next.

        A regulator may rest anywhere in its dead band, and where depends on the order of the steps.
        So an overvoltage smaller than that band rules out that order only.
        """
        (errors, distance), (was, was_at) = self._arrays(flow), earlier._arrays(flow)
        high = (flow.kind == Kind.VOLTAGE) & (flow.sign > 0)
        in_band = high & (errors > was) & (errors - was <= 2 * flow.map.band)
        return self._with(
            flow, in_band, np.where(in_band, was, errors), np.where(in_band, was_at, distance)
        )

    def _with(
        self, flow: LinearFlow, changed: Flags, errors: Floats, distance: Floats
    ) -> "Corrections":
        routes = (flow.routes[index] for index in np.unique(flow.route[changed]))
        new = {
            _place(flow.map, r): (errors[flow.rows_of[r]], distance[flow.rows_of[r]])
            for r in routes
        }
        return Corrections({**self.seen, **new})

    def first_seen(self, flow: LinearFlow, levels: Floats, readings: Floats) -> "Corrections":
        """As `learn`, for the sections of which nothing is known yet."""
        return Corrections({**self.learn(flow, levels, readings).seen, **self.seen})

    def errors_on(
        self, route_map: RouteMap, route: Route, inherited: float
    ) -> tuple[Floats, float]:
        """For each limit of one route; and the error of low voltage that it passes on.

        A section that was never seen has the error that is `inherited` from the one before it. That
        is too little where regulators hide the drop, or where AC will see nothing. There the
        error is at least that of the losses, which is about the square of the drop allowed.
        """
        response = route_map.response(route)
        limits = response.limits
        if (seen := self.seen.get(_place(route_map, route))) is None:
            if route_map.band or self.are_without_ac:
                drop = max(0, 1 - route_map.problem.scenario.limits.v_min)
                inherited = max(inherited, 1000 * drop**2)
            return (
                inherited * limits.is_low_voltage - route_map.band * limits.is_high_voltage,
                inherited,
            )
        return seen[0], min(seen[0][limits.is_low_voltage].tolist(), default=inherited)

    def _arrays(self, flow: LinearFlow) -> tuple[Floats, Floats]:
        errors, distance = np.zeros(len(flow.room)), np.full(len(flow.room), np.inf)
        passed_on: dict[Route | None, float] = {None: 0.0}
        for route, rows in flow.rows_of.items():
            errors[rows], passed_on[route] = self.errors_on(
                flow.map, route, passed_on[route.parent]
            )
            if seen := self.seen.get(_place(flow.map, route)):
                distance[rows] = seen[1]
        return errors, distance


def _place(route_map: RouteMap, route: Route) -> Place:
    """Regulators may run out of taps on one way to a section only, so with them the way counts."""
    return route_map.response(route), route if route_map.band else None


def _error_at_the_limit(flow: LinearFlow, linear: Floats, ac: Floats) -> Floats:
    """With regulators, a deep sag says little of how a lighter load would fare, since they have
    run out of taps. It only rules its own state out."""
    errors = (ac - linear) / _growth(flow, ac)
    is_low = (flow.kind == Kind.VOLTAGE) & (flow.sign < 0) & bool(flow.map.band)
    return np.where(is_low, np.minimum(errors, np.maximum(0, 2 * NARROW_MISS - linear)), errors)


def _growth(flow: LinearFlow, excess: Floats) -> Floats:
    """An error at this excess, over what it would be at the limit.

    A current's error grows with the current. A voltage's is that of the losses, which grow with
    the square of the drop, unless regulators have a hand in it.
    """
    growth = np.where(flow.is_rating, 1 + excess / np.maximum(flow.room, 1), 1)
    if not flow.map.band:
        low = (flow.kind == Kind.VOLTAGE) & (flow.sign < 0)
        drop = np.maximum(flow.room - flow.at_no_load, 20)
        growth = np.where(low, np.maximum(1 + excess / drop, 0) ** 2, growth)
    return np.where(growth > 0.3, growth, 1)


def _ac_excess(flow: LinearFlow, readings: Floats, live: Flags) -> Floats:
    """For each row. A broken limit that has no row of its own counts against its nearest."""
    ranges = flow.map.ranges
    above, below = (
        (readings - ranges.high) / ranges.tolerance,
        (ranges.low - readings) / ranges.tolerance,
    )
    excess = np.where(flow.sign > 0, above[flow.gauge], below[flow.gauge])
    if not len(broken := np.flatnonzero(np.fmax(above, below) > 0)):
        return excess
    for index in np.unique(flow.route[live]):
        rows = flow.rows_of[route := flow.routes[index]]
        own = broken[np.isin(broken, flow.map.response(route).gauges)]
        for sign, beyond in ((1, above), (-1, below)):
            for kind in np.unique(ranges.gauges.kind[own]):
                alike = rows.start + np.flatnonzero(
                    (flow.kind[rows] == kind) & (flow.sign[rows] == sign)
                )
                if len(alike):
                    nearest = alike[np.argmax(excess[alike])]
                    excess[nearest] = max(
                        excess[nearest], beyond[own[ranges.gauges.kind[own] == kind]].max()
                    )
    return excess
