"""Stage 2: the order in which one feeder's load comes back, and when.

`on[p, t]` is 1 where pick-up p, a route or a switched block, is on in slot t. Equation numbers are
the paper's. A limit becomes a row only once a solution has broken it.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import (
    Binary,
    ConcreteModel,
    ConstraintList,
    Objective,
    UnitInterval,
    Var,
    maximize,
    quicksum,
)

from cosim.base.arrays import Flags, Floats
from cosim.base.settings import DIVISIBLE, HOLDABLE, SLOTS, WAITING_FOR_ROOM
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import BROKEN_ABOVE, magnitudes
from cosim.linear.routes import PickUp, Route, Topology, route_of
from cosim.network.demand import SETTLED
from cosim.optimize.prices import Prices
from cosim.optimize.solver import dot, values_of


class Solution(NamedTuple):
    on: Flags  # pick-ups by slots
    operations: int


class ScheduleModel:
    def __init__(
        self,
        flow: LinearFlow,
        topology: Topology,
        pick_ups: Sequence[PickUp],
        errors: Floats,
        start: float,
        kwh_left: Mapping[str, float],
    ) -> None:
        """The rest of the topology is taken to be on. Among `pick_ups`, parents come first."""
        self.flow, self.columns, self.problem = flow, flow.columns, flow.map.problem
        self.topology, self.start = topology, start
        self.kwh_left, self.horizon = kwh_left, self.problem.timeline.horizon
        self.leader = _leaders(pick_ups, topology, HOLDABLE)
        self.pick_ups = [each for each in pick_ups if self.leader[each] is each]
        place = {leader: number for number, leader in enumerate(self.pick_ups)}
        self.place = {each: place[self.leader[each]] for each in pick_ups}
        feeding = (each.parent if isinstance(each, Route) else each[0] for each in self.pick_ups)
        self.parents = np.array([self.place.get(p, -1) if p else -1 for p in feeding])
        own = [self.columns.of_pick_ups([each]) for each in pick_ups]
        self.own = np.concatenate(own)
        self.place_of_column = np.repeat(list(self.place.values()), [len(each) for each in own])
        self.values = np.bincount(self.place_of_column, self.columns.value[self.own])
        others = self.columns.within(topology)
        others[self.own] = False
        self._since = np.where(others, -np.inf, np.inf)
        live = others | np.isin(np.arange(len(others)), self.own)
        self.rows = np.flatnonzero(
            live[flow.live_column] & (np.abs(flow.weights[:, self.own]).max(axis=1) > 1e-3)
        )
        self.room = (flow.room - errors)[self.rows]

    def all_at_once(self) -> bool:
        """Whether all that the topology has can come back at the start."""
        self._lay_out(np.array([self.start]))
        wanted = [p in self.topology.routes or p in self.topology.loads for p in self.pick_ups]
        excess = self._excess(np.array(wanted, dtype=float)[:, None]).max(initial=0)
        return not self.kwh_left and excess <= BROKEN_ABOVE

    def build(self, prices: Prices, operations_left: int | None, is_retimed: bool) -> None:
        """Eq. (20) has two objectives, and `for_the_most_load` or `for_the_most_energy` sets one.

        Moving healthy load early frees room on another feeder, whose lost load might otherwise miss
        the horizon. That is worth extra operations, unless the topology `is_retimed`.
        """
        horizon, self.prices = self.horizon, prices
        self._lay_out(self._slots_up_to_the_horizon())
        self.model = ConcreteModel("stage_2")
        self.add_variables()
        self.add_staying_on()
        self.add_connectivity()
        self.add_order_of_small_loads()
        self.add_stored_energy()
        self._operations = self.add_switch_states(operations_left)
        self._rows("limit")
        self._value = dot(self.values, self.on[:, -1]) - prices.operation * self._operations
        room_freed = self._room_freed()
        self._value += 0 if is_retimed else room_freed
        minutes_on = np.outer(self.values, np.diff(self.slots, append=horizon))
        self._served = dot(minutes_on.ravel(), self.on.ravel())
        per_minute = self._served / self.problem.minutes_left + room_freed
        self.energy = per_minute + self._value / 1000

    def for_the_most_load(self) -> None:
        """In the fewest operations."""
        score = self._value + self.prices.waiting * self._served
        self.model.restored = Objective(expr=score, sense=maximize)

    def for_the_most_energy(self) -> None:
        """After a solve `for_the_most_load`, at that solution's load and operations."""
        if (restored := self.model.component("restored")) is not None:
            restored.deactivate()
            self._rows("keeps_load").add(self._value >= self._value() - self.prices.operation / 2)
        self.model.energy = Objective(expr=self.energy, sense=maximize)

    def add_variables(self) -> None:
        """Routes and large loads are whole, and come in any order. Small loads are shares.

        Small loads fill all room that the slots leave, so among them the large ones keep their
        place at the front, as shares too. That does not serve with shapes, where half of one would
        fit all day, nor on the way to normal, where every load has to come back.
        """
        model, count = self.model, len(self.pick_ups)
        model.on = Var(range(count), range(len(self.slots)), domain=UnitInterval)
        self.on = np.array(list(model.on.values()), dtype=object).reshape(count, -1)
        large = self.columns.is_large(DIVISIBLE)[self.own]
        has_small_loads = (self.columns.is_switched[self.own] & ~large).any()
        large &= self.problem.demand.is_timed or self.problem.goal.normal or not has_small_loads
        self.is_whole = np.bincount(self.place_of_column, large) > 0
        self.is_whole |= [isinstance(each, Route) for each in self.pick_ups]
        for variable in self.on[self.is_whole].ravel():
            variable.domain = Binary

    def add_staying_on(self) -> None:
        """Eq. (22): on[p, t] <= on[p, t + 1]. Healthy load that moves here is on at the end."""
        stays_on = self._rows("stays_on")
        for track in self.on:
            for now, later in pairwise(track):
                stays_on.add(now <= later)
        for each, place in self.place.items():
            if isinstance(each, Route) and each.section.must_stay_live:
                self.on[place, -1].setlb(1)

    def add_connectivity(self) -> None:
        """Eq. (9): on[p, t] <= on[what feeds p, t]; equal, where no switch can part the two."""
        fed, with_parent = self._rows("fed_by_parent"), self._rows("on_with_parent")
        for each, track, above in zip(self.pick_ups, self.on, self.parents, strict=True):
            if above >= 0:
                for own, parents in zip(track, self.on[above], strict=True):
                    fed.add(own <= parents)
                    if isinstance(each, Route) and each.comes_with_parent:
                        with_parent.add(own >= parents + track[-1] - 1)

    def add_order_of_small_loads(self) -> None:
        """They may come in pieces here, so they keep the order in which whole ones fit."""
        in_order = self._rows("loads_in_order")
        for earlier, later in pairwise(self.on[~self.is_whole]):
            for slot in range(len(self.slots) - 1):
                in_order.add(later[slot] <= earlier[slot] + 1 - earlier[-1])

    def add_switch_states(self, operations_left: int | None) -> Any:
        """Eq. (21): opened[p] >= on[parent, t] - on[p, t]; reclosed[p] >= opened[p] + on[p] - 1.

        Returns the operations. They have to fit within the horizon, and within their cap.
        """
        model, routes = self.model, [each for each in self.place if isinstance(each, Route)]
        held = [
            r for r in routes if self.leader[r] is r and not r.closes and r.parent in self.place
        ]
        model.opened = Var([route.number for route in held], domain=UnitInterval)
        model.reclosed = Var(model.opened.index_set(), domain=UnitInterval)
        self.holdable = np.array([self.place[route] for route in held], dtype=int)
        holds, operated = self._rows("held_by_a_switch"), list[tuple[str, Any]]()
        used = {route.link for route in routes}
        for route in routes:
            around = *route.section.fault_links, *route.section.links
            to_open = (name for k in around if k.closed and k not in used for name in k.switches)
            operated += [
                (name, self.on[self.place[route], -1]) for name in (*route.closes, *to_open)
            ]
        for route in held:
            assert route.parent
            track, parent = self.on[self.place[route]], self.on[self.place[route.parent]]
            opened, reclosed = model.opened[route.number], model.reclosed[route.number]
            for own, parents in zip(track, parent, strict=True):
                holds.add(opened >= parents - own)
            holds.add(reclosed >= opened + track[-1] - 1)
            operated += [(name, state) for name in route.switches for state in (opened, reclosed)]
        operations = quicksum(on for _, on in operated)
        if operated:
            minutes = quicksum(self.problem.rules.minutes(name) * on for name, on in operated)
            self._rows("within_horizon").add(minutes <= self.problem.switching_minutes)
        if operated and operations_left is not None:
            self._rows("operations_cap").add(operations <= operations_left)
        return operations

    def add_stored_energy(self) -> None:
        """The sum over all moments of the island's kW, times their length, is within its kWh."""
        feeder = route_of(self.pick_ups[0]).lineage[0]
        if feeder.generator and feeder.generator in self.kwh_left:
            hours = np.diff(self.moments[:-1], append=self.horizon) / 60
            healthy = self.columns.healthy_kw(feeder)
            kw = (self.columns.kw + healthy)[self.own]
            energy = np.einsum("m,smc->sc", hours, self._steps[:, :-1]) * kw
            on_already = hours @ self.columns.levels(self._since, self.moments[:-1]) @ healthy
            left = max(0.0, self.kwh_left[feeder.generator] - on_already)
            self._rows("stored_energy").add(dot(self._by_pick_up(energy), self.on.ravel()) <= left)

    def add_broken_limits(self) -> bool:
        """Eq. (12) to (19) with the demand of (4) and (5), for the worst limit of each moment."""
        on = values_of(self.on.ravel()).reshape(self.on.shape)
        values, excess = self._values(on), self._excess(on)
        broken = np.flatnonzero(excess.max(axis=0, initial=0) > BROKEN_ABOVE)
        for row in np.unique(excess[:, broken].argmax(axis=0)) if len(broken) else ():
            for moment in range(len(self.moments)):
                value = values[row, moment]
                turn = abs(value) / value if self.flow.is_rating[self.rows[row]] and value else 1
                weights = (self._weights[row] * turn).real * self._steps[:, moment]
                room = self._room[row, moment] - (self._others[row, moment] * turn).real
                if np.abs(weights).max() > 1e-6:
                    self.model.limit.add(dot(self._by_pick_up(weights), self.on.ravel()) <= room)
        return bool(len(broken))

    def _room_freed(self) -> Any:
        """Healthy load that comes across the dark area makes room on the feeder that it leaves.

        That feeder's lost load waits for it, so each slot sooner is worth a share of that load.
        """
        old_feeder = {route.section: route.feeder for route in self.flow.map.present.routes}
        worth = np.zeros(len(self.pick_ups))
        for each, place in self.place.items():
            if isinstance(each, Route) and each.section.must_stay_live:
                is_head = not each.lineage[-2].section.must_stay_live if each.parent else False
                if is_head and (leaving := old_feeder[each.section]) is not each.feeder:
                    worth[place] += self.topology.on(leaving).value * WAITING_FOR_ROOM
        slots = len(self.slots)
        return dot(np.repeat(worth / slots, slots), self.on.ravel())

    def solution(self) -> Solution:
        operations = self._operations if isinstance(self._operations, int) else self._operations()
        on = values_of(self.on.ravel()).reshape(self.on.shape) > 0.501
        return Solution(on, round(operations))

    def minutes(self, on: Flags) -> dict[PickUp, float]:
        """A load that stage 1 found room for keeps its turn, though the slots may have none."""
        found = {
            p: float(self.slots[on[at].argmax()]) for p, at in self.place.items() if on[at, -1]
        }
        minute = float(self.slots[-1])
        for load in reversed([each for each in self.place if each in self.topology.loads]):
            route = route_of(load)
            if (route in found or route not in self.place) and not self.problem.demand.is_timed:
                minute = found.setdefault(load, max(minute, found.get(route, self.start)))
        return found

    def _slots_up_to_the_horizon(self) -> Floats:
        """Where waiting costs energy, slots that lie far apart would overrate each wait."""
        cooling = self.columns.cooling_minutes
        count = np.clip(round((self.horizon - self.start) / cooling) + 1, SLOTS // 2, SLOTS)
        slots = np.linspace(self.start, max(self.start, self.horizon - 1), count)
        if self.prices.energy_first and not self.problem.demand.is_timed:
            slots[:-1] = np.minimum(slots, self.start + cooling * np.arange(count))[:-1]
        return slots

    def _lay_out(self, slots: Floats) -> None:
        """The moments at which limits are checked, and what coming on in each slot adds to them."""
        self.slots, columns, flow = slots, self.columns, self.flow
        delays = np.unique(columns.delay[self.own])
        arrivals = (slots[:, None] + delays[np.isfinite(delays)]).ravel()
        moments = np.unique([*arrivals, *columns.demand.check_minutes()])
        in_time = (moments >= slots[0]) & (moments <= max(self.horizon, slots[0]))
        self.moments = np.append(moments[in_time], SETTLED)
        levels = np.array(
            [columns.levels(np.full(len(self.own), slot), self.moments, self.own) for slot in slots]
        )
        self._steps = -np.diff(levels, axis=0, append=0)
        self._weights = flow.weights[np.ix_(self.rows, self.own)]
        self._others = flow.weights[self.rows] @ columns.levels(self._since, self.moments).T
        # What is beyond a limit without these pick-ups keeps them off only if they add to it.
        room = self.room[:, None] + np.outer(flow.cold_room[self.rows], self.moments < SETTLED)
        self._room = np.maximum(room, magnitudes(self._others, flow.is_rating[self.rows]))

    def _values(self, on: Floats) -> Any:
        levels = np.einsum("cs,smc->cm", on[self.place_of_column], self._steps)
        return self._others + self._weights @ levels

    def _excess(self, on: Floats) -> Floats:
        return magnitudes(self._values(on), self.flow.is_rating[self.rows]) - self._room

    def _by_pick_up(self, weights: Floats) -> Floats:
        """From slots by columns to pick-ups by slots, in the order of the variables."""
        return np.array(
            [np.bincount(self.place_of_column, row) for row in weights], float
        ).T.ravel()

    def _rows(self, name: str) -> Any:
        self.model.add_component(name, rows := ConstraintList())
        return rows


def _leaders(pick_ups: Sequence[PickUp], topology: Topology, most: int) -> dict[PickUp, PickUp]:
    """For each pick-up, the one that it comes on with.

    Fuses make hundreds of switches. Only those with the `most` load beyond them hold any back.
    """
    routes = [each for each in pick_ups if isinstance(each, Route)]
    beyond = {route: sum(block.value for block in route.blocks) for route in routes}
    for route in reversed(routes):
        if route.parent in beyond:
            beyond[route.parent] += beyond[route]
    optional = (r for r in routes if r.parent in beyond and not r.closes and r in topology.routes)
    minor = set(sorted(optional, key=lambda route: -round(beyond[route], 6))[most:])
    leader: dict[PickUp, PickUp] = {}
    for each in pick_ups:
        leader[each] = leader[each.parent] if each in minor and each.parent else each
    return leader
