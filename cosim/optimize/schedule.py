"""Stage 2: when each load of one feeder comes back, and which switches hold it back until then.

`on[u, t]` is 1 where unit u, a route or a switched block, is on in slot t. Equation numbers are the
paper's. A limit becomes a row only once a solution has broken it.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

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
from cosim.base.clock import Clock
from cosim.base.effort import BROKEN_ABOVE, Effort
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import magnitudes
from cosim.linear.routes import PickUp, Route, Topology, route_of
from cosim.network.demand import SETTLED
from cosim.optimize.prices import Prices
from cosim.optimize.solver import dot, open_solver, values_of


class ScheduleModel:
    def __init__(
        self,
        flow: LinearFlow,
        topology: Topology,
        units: Sequence[PickUp],
        errors: Floats,
        start: float,
        kwh_left: Mapping[str, float],
    ) -> None:
        """`units` are in the order of pick-up. The rest of the topology is taken to be on."""
        self.flow, self.columns, self.problem = flow, flow.columns, flow.map.problem
        self.topology, self.units, self.start = topology, units, start
        self.kwh_left, self.horizon = kwh_left, self.problem.timeline.horizon
        self.place = {unit: place for place, unit in enumerate(units)}
        own = [self.columns.of_units([unit]) for unit in units]
        self.own, self.unit_of = (
            np.concatenate(own),
            np.repeat(np.arange(len(units)), [len(c) for c in own]),
        )
        self.values = np.bincount(self.unit_of, self.columns.value[self.own])
        others = self.columns.within(topology)
        others[self.own] = False
        self._since = np.where(others, -np.inf, np.inf)
        live = others | np.isin(np.arange(len(others)), self.own)
        self.rows = np.flatnonzero(
            live[flow.live_column] & (np.abs(flow.weights[:, self.own]).max(axis=1) > 1e-3)
        )
        self.room = (flow.room - errors)[self.rows]

    def all_at_once(self) -> bool:
        """Whether the topology's own units can all come back at the start."""
        self._lay_out(np.array([self.start]))
        wanted = [
            unit in self.topology.routes or unit in self.topology.loads for unit in self.units
        ]
        stores = self.problem.scenario.has_stored_energy
        return (
            not stores
            and self._excess(np.array(wanted, dtype=float)[:, None]).max(initial=0) <= BROKEN_ABOVE
        )

    def solve(
        self, prices: Prices, effort: Effort, clock: Clock, operations_left: int | None
    ) -> dict[PickUp, float] | None:
        """The minute of each unit that can come back."""
        horizon, minutes = self.horizon, self.problem.scenario.switching.horizon_minutes
        waves = round((horizon - self.start) / self.columns.cooling_minutes) + 1
        self._lay_out(
            np.linspace(
                self.start,
                max(self.start, horizon - 1),
                np.clip(waves, effort.slots // 2, effort.slots),
            )
        )
        self.model = model = ConcreteModel("stage_2")
        model.on = Var(range(len(self.units)), range(len(self.slots)), domain=UnitInterval)
        self.on = np.array(list(model.on.values()), dtype=object).reshape(len(self.units), -1)
        # Through the hours, it matters which large load comes when: half of one would fit all day.
        large = np.bincount(self.unit_of, self.columns.is_large(effort.divisible)[self.own]) > 0
        self.whole = [
            isinstance(unit, Route) or (self.problem.demand.is_timed and large[place])
            for unit, place in self.place.items()
        ]
        for variable in self.on[np.array(self.whole, dtype=bool)].ravel():
            variable.domain = Binary
        self.add_staying_on()
        self.add_connectivity()
        self.add_order_of_loads()
        self.add_stored_energy()
        operations = self.add_switch_states(operations_left)
        model.limit = ConstraintList()
        value = dot(self.values, self.on[:, -1]) - prices.operation * operations
        served = dot(
            np.outer(self.values, np.diff(self.slots, append=horizon)).ravel(), self.on.ravel()
        )
        self.solver = open_solver(model, self.problem.scenario, clock, effort.schedule_nodes)
        # Eq. (20): first the load and the operations, then at those the most energy served.
        if not self.problem.scenario.puts_energy_first:
            model.restored = Objective(expr=value + prices.waiting * served, sense=maximize)
            if not self._solve_adding_limits(prices.operation / 2, effort):
                return None
            model.restored.deactivate()
            self._rows("keeps_load").add(value >= value() - prices.operation / 2)
        found = values_of(self.on.ravel())
        model.energy = Objective(expr=served / minutes + value / 1000, sense=maximize)
        if self._solve_adding_limits(self.values.sum() / 300, effort):
            found = values_of(self.on.ravel())
        return self._minutes(found.reshape(self.on.shape) > 0.5)

    def add_staying_on(self) -> None:
        """Eq. (22): on[u, t] <= on[u, t + 1]. Healthy load that moves here is on at the end."""
        stays_on = self._rows("stays_on")
        for unit, track in zip(self.units, self.on, strict=True):
            for now, later in pairwise(track):
                stays_on.add(now <= later)
            if isinstance(unit, Route) and unit.section.must_stay_live:
                track[-1].setlb(1)

    def add_connectivity(self) -> None:
        """Eq. (9): on[u, t] <= on[what feeds u, t]; equal, where no switch can part the two."""
        fed = self._rows("fed_by_parent")
        for unit, track in zip(self.units, self.on, strict=True):
            above = unit.parent if isinstance(unit, Route) else unit[0]
            if above in self.place:
                for own, parents in zip(track, self.on[self.place[above]], strict=True):
                    fed.add(own <= parents)
                    if isinstance(unit, Route) and unit.comes_with_parent:
                        fed.add(own >= parents + track[-1] - 1)

    def add_order_of_loads(self) -> None:
        """Small loads may come in parts here, so they keep the order in which whole ones fit."""
        in_order = self._rows("loads_in_order")
        tracks = [track for track, whole in zip(self.on, self.whole, strict=True) if not whole]
        for earlier, later in pairwise(tracks):
            for slot in range(len(self.slots) - 1):
                in_order.add(later[slot] <= earlier[slot] + 1 - earlier[-1])

    def add_switch_states(self, operations_left: int | None) -> Any:
        """Eq. (21): opened[u] >= on[parent, t] - on[u, t]; reclosed[u] >= opened[u] + on[u] - 1.

        Returns the operations. They have to fit within the horizon, and within their cap.
        """
        model, routes = self.model, [unit for unit in self.units if isinstance(unit, Route)]
        model.opened = Var([route.number for route in routes], domain=UnitInterval)
        model.reclosed = Var(model.opened.index_set(), domain=UnitInterval)
        holds, work = self._rows("held_by_a_switch"), list[tuple[str, Any]]()
        for route in routes:
            track = self.on[self.place[route]]
            names = [
                *route.closes,
                *(name for k in route.section.fault_links for name in k.switches),
            ]
            work += [(name, track[-1]) for name in names]
            if route.link and route.link.closed and route.parent in self.place:
                opened, reclosed = model.opened[route.number], model.reclosed[route.number]
                for own, parents in zip(track, self.on[self.place[route.parent]], strict=True):
                    holds.add(opened >= parents - own)
                holds.add(reclosed >= opened + track[-1] - 1)
                work += [
                    (name, state) for name in route.link.switches for state in (opened, reclosed)
                ]
        switching, operations = self.problem.scenario.switching, quicksum(on for _, on in work)
        if work:
            minutes = quicksum(self.problem.rules.minutes(name) * on for name, on in work)
            self._rows("within_horizon").add(
                minutes <= switching.horizon_minutes * (switching.crews or 1)
            )
        if work and operations_left is not None:
            self._rows("operations_cap").add(operations <= operations_left)
        return operations

    def add_stored_energy(self) -> None:
        """The sum over all moments of the island's kW, times their length, is within its kWh."""
        feeder = route_of(self.units[0]).lineage[0]
        if feeder.generator and feeder.generator in self.kwh_left:
            hours = np.diff(self.moments[:-1], append=self.horizon) / 60
            healthy = self.columns.healthy_kw(feeder)
            kw = (self.columns.kw + healthy)[self.own]
            energy = np.einsum("m,smc->sc", hours, self._steps[:, :-1]) * kw
            on_already = hours @ self.columns.levels(self._since, self.moments[:-1]) @ healthy
            left = max(0.0, self.kwh_left[feeder.generator] - on_already)
            self._rows("stored_energy").add(dot(self._by_unit(energy), self.on.ravel()) <= left)

    def add_broken_limits(self) -> int:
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
                    self.model.limit.add(dot(self._by_unit(weights), self.on.ravel()) <= room)
        return len(broken)

    def _minutes(self, on: Flags) -> dict[PickUp, float]:
        """A load that stage 1 found room for keeps its turn, though the slots may have none."""
        found = {u: float(self.slots[on[p].argmax()]) for u, p in self.place.items() if on[p, -1]}
        minute = float(self.slots[-1])
        for unit in reversed([unit for unit in self.units if unit in self.topology.loads]):
            if route_of(unit) in found and not self.problem.demand.is_timed:
                minute = found.setdefault(unit, max(minute, found[route_of(unit)]))
        return found

    def _lay_out(self, slots: Floats) -> None:
        """The moments at which limits are checked, and what coming on in each slot adds to them."""
        self.slots, columns, flow = slots, self.columns, self.flow
        delays = np.unique(columns.delay[self.own])
        moments = np.unique(
            [
                *(slots[:, None] + delays[np.isfinite(delays)]).ravel(),
                *columns.demand.check_minutes(),
            ]
        )
        horizon = self.horizon
        self.moments = np.append(
            moments[(moments >= slots[0]) & (moments <= max(horizon, slots[0]))], SETTLED
        )
        levels = np.array(
            [columns.levels(np.full(len(self.own), slot), self.moments, self.own) for slot in slots]
        )
        self._steps = -np.diff(levels, axis=0, append=0)
        self._weights = flow.weights[np.ix_(self.rows, self.own)]
        self._others = flow.weights[self.rows] @ columns.levels(self._since, self.moments).T
        # What is beyond a limit without these units keeps them off only if they add to it.
        self._room = np.maximum(
            self.room[:, None], magnitudes(self._others, flow.is_rating[self.rows])
        )

    def _values(self, on: Floats) -> Any:
        return self._others + self._weights @ np.einsum("cs,smc->cm", on[self.unit_of], self._steps)

    def _excess(self, on: Floats) -> Floats:
        return magnitudes(self._values(on), self.flow.is_rating[self.rows]) - self._room

    def _by_unit(self, weights: Floats) -> Floats:
        """From slots by columns to units by slots, in the order of the variables."""
        return np.array([np.bincount(self.unit_of, row) for row in weights], float).T.ravel()

    def _solve_adding_limits(self, gap: float, effort: Effort) -> bool:
        for relaxed in (True, False):
            for _ in range(effort.resolves):
                if self.solver.solve(gap, relaxed) is None:
                    return False
                if not self.add_broken_limits():
                    break
        return True

    def _rows(self, name: str) -> Any:
        self.model.add_component(name, rows := ConstraintList())
        return rows
