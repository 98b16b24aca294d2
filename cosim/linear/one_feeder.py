"""The linear power flow of one feeder on its own, in one sweep up its routes and one down.

`flow` builds rows for many routes at once, which a MILP needs. The annealing looks at thousands of
feeders for a moment each, so here only the values of the limits are worked out.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.base.arrays import Complexes, Floats
from cosim.base.settings import COLD_LOAD_LEFT
from cosim.linear.columns import Columns
from cosim.linear.corrections import Corrections
from cosim.linear.limits import BROKEN_ABOVE
from cosim.linear.response import Response
from cosim.linear.routes import Route, RouteMap, Topology, parents_first
from cosim.network.demand import SETTLED

_WORK_OF_A_SECTION, _WORK_OF_A_LIMIT = 3e-5, 1.5e-7
_LEAST_ROOM = 20  # tolerances: an excess is taken as a share of at least so much


@dataclass(frozen=True)
class FeederLoading:
    excess_kva: float = 0  # about how much load has to go, for every limit to hold
    spare_kva: float = np.inf  # about how much more it could carry, once all has cooled
    waves: float = 1  # of pick-up that its cold load needs, as a smooth estimate
    # The pick-up that comes nearest to a limit, and those after it. None, if all fit at once.
    from_the_tightest: tuple[Route, ...] = ()
    value_minutes_waited: float = 0  # by the later waves


@dataclass(frozen=True, eq=False)
class _FedSection:
    """A section that is fed from one side. Its levels are settled."""

    response: Response
    healthy_levels: Floats
    lost_levels: Floats | None
    kw: float  # that it draws, less what it generates
    cold_surplus: float  # of the lost load at its pick-up, as a share of that load
    cooling_minutes: float


class _Limits(NamedTuple):
    """Of one feeder, in tolerances."""

    cooled: Floats  # what each pick-up adds to each limit, once it has cooled
    spare: Floats  # the room that is left when all is settled
    kva_per_tolerance: Floats  # of the feeder's load


class FeederSweep:
    def __init__(self, route_map: RouteMap, with_switched_loads: bool = False) -> None:
        """Switched loads are off, or else come on in steps so small that they bring no surplus."""
        self.map, self._with_switched_loads = route_map, with_switched_loads
        self._sections: dict[tuple[Response, bool], _FedSection] = {}
        self._section_of: dict[Route, _FedSection] = {}
        self.start_anew(route_map.present, Corrections())

    def start_anew(self, around: Topology, corrections: Corrections) -> None:
        """From here on, the other feeders of a substation draw what they do in `around`."""
        self._corrections = corrections
        self._rooms: dict[Route, tuple[Floats, float]] = {}
        self._loadings: dict[frozenset[Route], FeederLoading] = {frozenset(): FeederLoading()}
        routes = parents_first(around.routes)
        inputs = self._own_inputs(routes, [])
        for route in routes:
            if (lost := self._section_of[route].lost_levels) is not None:
                inputs[route][: len(lost), 0] += lost
        self._sweep_up(routes, inputs)
        self._trunk_inputs = {r: inputs[r][:, 0] for r in routes if r.section.is_trunk}

    def loading(self, feeder: Route, routes: frozenset[Route]) -> FeederLoading:
        """Of a feeder that has these routes."""
        if routes not in self._loadings:
            self._loadings[routes] = self._work_out(feeder, routes)
        return self._loadings[routes]

    def kw(self, routes: Iterable[Route]) -> float:
        """What these routes draw once they have cooled."""
        return sum(self._section(route).kw for route in routes)

    def _work_out(self, feeder: Route, own: Collection[Route]) -> FeederLoading:
        """Each pick-up has a column of its own, and all else shares the last column."""
        trunk = feeder.lineage[:-1]
        routes = [*trunk, *parents_first(own)]
        pick_ups = [route for route in routes if self._section(route).lost_levels is not None]
        inputs = self._own_inputs(routes, pick_ups)
        for route in trunk:
            inputs[route][:, -1] = self._trunk_inputs[route]
        self._sweep_up(routes, inputs)
        kva = abs((self._section_of[feeder].response.inflow @ inputs[feeder]).sum())
        shares = self._sweep_down(routes, inputs)
        room = np.concatenate([self._room(route)[0] for route in routes])
        self.map.clock.work += _WORK_OF_A_SECTION * len(routes) + _WORK_OF_A_LIMIT * len(room)
        spare = room + BROKEN_ABOVE - shares.sum(axis=1)
        limits = _Limits(shares[:, :-1], spare, kva / np.maximum(room, _LEAST_ROOM))
        return _with_cold_load(limits, routes, pick_ups, [self._section_of[r] for r in pick_ups])

    def _own_inputs(self, routes: list[Route], pick_ups: list[Route]) -> dict[Route, Complexes]:
        inputs, columns = {}, len(pick_ups) + 1
        for route in routes:
            section = self._section(route)
            inputs[route] = own = np.zeros((section.response.entry.stop, columns), dtype=complex)
            own[: len(section.healthy_levels), -1] = section.healthy_levels
        for column, route in enumerate(pick_ups):
            inputs[route][: 1 + len(route.blocks), column] = self._section_of[route].lost_levels
        return inputs

    def _sweep_up(self, routes: list[Route], inputs: dict[Route, Complexes]) -> None:
        """What flows into each route leaves its parent."""
        sections = self._section_of
        for route in reversed(routes):
            if route.parent and route.link:
                leaving = inputs[route.parent][sections[route.parent].response.exits[route.link]]
                sections[route].response.inflow.dot(inputs[route], out=leaving)

    def _sweep_down(self, routes: list[Route], inputs: dict[Route, Complexes]) -> Floats:
        """What each column adds to each limit. A rating is taken along its settled flow."""
        sections, parts = self._section_of, []
        for route in routes:
            own, response = inputs[route], sections[route].response
            if route.parent and route.link:
                at_the_exit = sections[route.parent].response.exit_voltages[route.link]
                at_the_exit.dot(inputs[route.parent], out=own[response.entry])
            if len(response.tap_rows):
                own[response.taps] = (response.tap_rows @ own).real
            parts.append(response.limits.weights.dot(own))
        values = np.concatenate(parts)
        is_rating = np.concatenate([sections[route].response.limits.is_rating for route in routes])
        settled = values.sum(axis=1)
        turn = np.where(is_rating, settled.conj() / (np.abs(settled) + 1e-9), 1)
        return (values * turn[:, None]).real

    def _room(self, route: Route) -> tuple[Floats, float]:
        """For each limit once corrected, and the error of voltage that it passes on."""
        if route not in self._rooms:
            inherited = self._room(route.parent)[1] if route.parent else 0.0
            errors, passed_on = self._corrections.errors_on(self.map, route, inherited)
            self._rooms[route] = self._section(route).response.limits.room - errors, passed_on
        return self._rooms[route]

    def _section(self, route: Route) -> _FedSection:
        if route not in self._section_of:
            if (key := (self.map.response(route), route.is_present)) not in self._sections:
                self._sections[key] = _fed_section(self.map, route, self._with_switched_loads)
            self._section_of[route] = self._sections[key]
        return self._section_of[route]


def _fed_section(route_map: RouteMap, route: Route, with_switched_loads: bool) -> _FedSection:
    problem, columns = route_map.problem, Columns(route_map, [route])
    start = problem.start.minute + problem.scenario.switching.remote_minutes
    arriving, is_on = np.full(len(columns), start), with_switched_loads | ~columns.is_switched
    kw, levels = columns.kw * is_on, columns.levels(arriving, SETTLED) * is_on
    surplus_kw = kw @ ((columns.cold(arriving, start) - 1) * ~columns.is_switched)
    response, has_lost_load = route_map.response(route), kw.sum() > 0
    return _FedSection(
        response,
        healthy_levels=levels * ~(columns.is_lost & has_lost_load),
        lost_levels=levels * columns.is_lost if has_lost_load else None,
        kw=float((response.inflow[:, : len(levels)] @ levels).sum().real),
        cold_surplus=surplus_kw / kw.sum() if has_lost_load else 0,
        cooling_minutes=columns.cooling_minutes if has_lost_load else 0,
    )


def _with_cold_load(
    limits: _Limits, routes: list[Route], pick_ups: list[Route], sections: list[_FedSection]
) -> FeederLoading:
    """The pick-ups come one at a time, in the order that is best for the tightest limit.

    Each wave fills 1 / peak of the room that the waves before it have left.
    """
    cooled, spare, kva_per_tolerance = limits
    surplus = cooled * [section.cold_surplus for section in sections]
    all_at_once = surplus.sum(axis=1)
    times_the_room = all_at_once / np.maximum(spare, 0.5)
    spare_kva = float((spare * kva_per_tolerance).min(initial=np.inf))
    if times_the_room.max(initial=0) <= 1:
        return FeederLoading(max(0.0, -spare_kva), spare_kva)
    tightest = times_the_room.argmax()
    last_first = _last_first(routes, pick_ups, surplus[tightest].tolist())
    still_off = cooled[:, last_first].cumsum(axis=1) - cooled[:, last_first]
    surplus = surplus[:, last_first]
    still_cold = COLD_LOAD_LEFT * (all_at_once[:, None] - surplus.cumsum(axis=1))
    above_settled = (surplus + still_cold - still_off).clip(0)
    excess = ((above_settled - spare[:, None]) * kva_per_tolerance[:, None]).max(axis=0)
    worst = int(excess.argmax())
    per_surplus = max(cooled[tightest].sum() / all_at_once[tightest], 1e-3)
    waves = np.log1p(times_the_room[tightest] * per_surplus) / np.log1p(per_surplus)
    later = tuple(pick_ups[place] for place in last_first[worst::-1])
    waves = min(float(waves), len(pick_ups))
    # The waves shrink, so that the mean load is in about the first third of them.
    minutes = sections[0].cooling_minutes * (waves - 1) / 3
    value = sum(route.unswitched_value for route in pick_ups)
    return FeederLoading(max(0.0, float(excess[worst])), spare_kva, waves, later, value * minutes)


def _last_first(routes: list[Route], pick_ups: list[Route], surplus: Sequence[float]) -> list[int]:
    """The best order for one limit, backwards: the last pick-up is the leaf of least surplus.

    What feeds healthy load comes first, since another feeder waits for that load to leave.
    """
    urgency = dict.fromkeys(routes, -np.inf) | dict(zip(pick_ups, surplus, strict=True))
    for route in reversed(routes):
        if route.section.must_stay_live:
            urgency[route] = np.inf
        if route.parent and urgency[route] > urgency[route.parent]:
            urgency[route.parent] = urgency[route]
    return sorted(range(len(pick_ups)), key=lambda place: (urgency[pick_ups[place]], -place))
