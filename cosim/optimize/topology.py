"""Stage 1: the topology that a plan should end in. Equation numbers are the paper's.

`live[r]` is 1 where route r feeds its section, and `picked[b]` is the share of a switched block
that is on. A limit becomes a row only once a solution has broken it.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from pyomo.core import (
    Binary,
    ConcreteModel,
    ConstraintList,
    NonNegativeReals,
    Objective,
    UnitInterval,
    Var,
    maximize,
    quicksum,
)

from cosim.base.arrays import Floats
from cosim.base.settings import DIVISIBLE, RESOLVES
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, Ties, Topology
from cosim.linear.sections import Section
from cosim.linear.states import Choice, CriticalStates, LimitRow
from cosim.network.gauges import Kind
from cosim.network.links import Link
from cosim.optimize.prices import Prices
from cosim.optimize.solver import dot, values_of


@dataclass(frozen=True)
class Incumbent:
    """The best topology so far, which stays fixed outside the part, and what has to beat it."""

    topology: Topology
    score: float | None = None  # None where any solution will do
    keeps_all: bool = False  # it restores all within reach, so only its cost can fall
    routes_are_settled: bool = False  # so only whole loads are left to choose
    holds: bool = True  # False while it breaks a limit that the plan has to relieve


@dataclass(frozen=True)
class Shortfall:
    """One feeder's share of a topology, of which no order of steps restored all."""

    asked: Topology
    most_value: float  # that stage 1 may ask of these routes again


class TopologyModel:
    def __init__(
        self,
        flow: LinearFlow,
        incumbent: Incumbent,
        kwh_left: Mapping[str, float],
        prices: Prices,
    ) -> None:
        self.kwh_left = kwh_left
        self.flow, self.incumbent, self.prices = flow, incumbent, prices
        self.problem, self.columns = flow.map.problem, flow.columns
        self._is_capped = self.problem.operations_left is not None
        self.elsewhere = Topology(
            routes := incumbent.topology.routes.difference(flow.routes),
            frozenset(load for load in incumbent.topology.loads if load[0] in routes),
        )
        columns = self.columns
        small = ~columns.is_large(DIVISIBLE)
        divisible = columns.is_switched & small & (not incumbent.routes_are_settled)
        self.leader = columns.lumped(divisible)
        known_to_hold = incumbent.topology if incumbent.holds else Topology(frozenset())
        self.states = CriticalStates(flow, known_to_hold, divisible)
        self.model = model = ConcreteModel("stage_1")
        switched = np.unique(self.leader[columns.is_switched]).tolist()
        model.live = Var(
            [route.number for route in flow.routes],
            domain=Binary,
            bounds=(int(incumbent.routes_are_settled), 1),
        )
        model.picked = Var(
            switched, domain=lambda _, column: UnitInterval if divisible[column] else Binary
        )
        self.feeders = [feeder.number for feeder in self.states.feeders]
        self.waves = range(len(self.states.wave_minutes))
        model.late = Var(self.feeders, self.waves, domain=NonNegativeReals)
        self.live: dict[Route, Any] = {route: model.live[route.number] for route in flow.routes}
        self.variables = [
            model.picked[column] if columns.is_switched[column] else self.live[route]
            for column, (route, _) in zip(self.leader.tolist(), columns.items, strict=True)
        ]
        self.ways: dict[Section, list[Any]] = defaultdict(list)
        for route in self.elsewhere.routes:
            self.ways[route.section].append(1)
        for route in flow.routes:
            self.ways[route.section].append(self.live[route])
        self.of_switches: list[tuple[Any, str]] = []  # those variables, each with its switch
        self.add_radiality()
        self.add_supply_of_healthy_load()
        self.add_load_switches()
        operations, minutes = self.add_switch_states()
        operations += self.add_staging()
        self.add_operator_limits(operations, minutes)
        self.add_objective(operations, minutes)
        for name in (
            "voltage",
            "thermal",
            "protection",
            "generator_output",
            "wave",
            "excluded",
            "shortfall",
            "other_ties",
            "generators_running",
        ):
            model.add_component(name, ConstraintList())
        self.overloaded: tuple[Choice, ...] = ()
        self.limits: set[Hashable] = set()  # that are rows already

    def add_radiality(self) -> None:
        """Eq. (9) to (11): live[r] <= live[its parent]; a section has one live route at most."""
        fed_by_parent, one_feed = self._rows("fed_by_parent"), self._rows("one_feed")
        for route in self.flow.routes:
            if route.parent:
                fed_by_parent.add(self.live[route] <= self.live[route.parent])
        for section in dict.fromkeys(route.section for route in self.flow.routes):
            if len(self.ways[section]) > 1 and not section.must_stay_live:
                one_feed.add(quicksum(self.ways[section]) <= 1)

    def add_supply_of_healthy_load(self) -> None:
        """Rule 5: the routes of a section with healthy load sum to 1. Other parts stay live."""
        healthy_supplied = self._rows("healthy_supplied")
        for section in dict.fromkeys(route.section for route in self.flow.routes):
            if section.must_stay_live:
                healthy_supplied.add(quicksum(self.ways[section]) == 1)
        for route in self.elsewhere.routes:
            if route.parent in self.live:
                self.live[route.parent].setlb(1)

    def add_load_switches(self) -> None:
        """Eq. (10): picked[b] <= live[its route]."""
        load_on_live_route = self._rows("load_on_live_route")
        for column, picked in self.model.picked.items():
            load_on_live_route.add(picked <= self.live[self.columns.items[column][0]])

    def add_switch_states(self) -> tuple[Any, Any]:
        """Eq. (7): opened[k] >= live(either side) - used(k), for each closed link k.

        Returns the operations, with each tie that is used, and the minutes that they take.
        """
        used: dict[Link | None, list[Any]] = defaultdict(list)
        routes = *self.flow.routes, *sorted(self.elsewhere.routes, key=lambda r: r.number)
        isolated = self.add_isolation(routes)
        operated = [(1, self.problem.rules.minutes(name), on) for name, on in isolated.items()]
        for route in routes:
            live = self.live.get(route, 1)
            used[route.link].append(live)
            at_faults = (name for link in route.section.fault_links for name in link.switches)
            names = [*route.closes, *(name for name in at_faults if name not in isolated)]
            blink = 2 * route.interrupts_its_parent
            if names:
                operated.append(
                    (len(names) + blink, sum(map(self.problem.rules.minutes, names)), live)
                )
        for root in (r for r in self.flow.map.roots if r.generator and r.is_present):
            running = self.live.get(root, int(root in self.elsewhere.routes))
            operated.append((1, self.problem.rules.minutes(root.switches[0]), 1 - running))
        ends = {
            k: (s, far) for s in self.flow.map.sections for k, far in s.links.items() if k.closed
        }
        self.model.opened = Var(range(len(ends)), domain=UnitInterval)
        opened_unless_used = self._rows("opened_unless_used")
        for opened, (link, sides) in zip(self.model.opened.values(), ends.items(), strict=True):
            self.of_switches.append((opened, link.switches[0]))
            if needs := [
                quicksum(self.ways[s]) - quicksum(used[link]) for s in sides if self.ways[s]
            ]:
                if all(isinstance(need, int) for need in needs):
                    operated.append((len(link.switches), link.minutes, max(needs)))
                    continue
                operated.append((len(link.switches), link.minutes, opened))
                for need in needs:
                    opened_unless_used.add(opened >= need)
        return quicksum(count * on for count, _, on in operated), quicksum(
            time * on for _, time, on in operated
        )

    def add_isolation(self, routes: Sequence[Route]) -> dict[str, Any]:
        """Rule 14: isolated[k] >= live[r], where route r has to wait for switch k to open."""
        names = sorted({name for route in routes for name in route.isolates})
        self.model.isolated = Var(range(len(names)), domain=UnitInterval)
        isolated = dict(zip(names, self.model.isolated.values(), strict=True))
        self.of_switches += [(variable, name) for name, variable in isolated.items()]
        waiting: dict[tuple[str, Section], list[Any]] = defaultdict(list)
        for route in routes if names else ():
            at_faults = (name for link in route.section.fault_links for name in link.switches)
            for name in sorted(isolated.keys() & {*route.isolates, *at_faults}):
                waiting[name, route.section].append(self.live.get(route, 1))
        isolated_first = self._rows("isolated_first")
        for (name, _), ways in waiting.items():
            isolated_first.add(isolated[name] >= quicksum(ways))
        return isolated

    def add_staging(self) -> Any:
        """late[f, w] <= switched kW on f + its other kW * staged[f, w], for two operations.

        Only a cap on operations is worth the binaries for the waves after the first.
        """
        model, columns = self.model, self.columns
        waves = self.waves if self._is_capped else self.waves[:1]
        model.staged = Var(self.feeders, waves, domain=Binary)
        late_needs_a_switch = self._rows("late_needs_a_switch")
        for feeder, own in self.states.feeders.items():
            unswitched = {
                block: block.kw
                for c in own
                if not columns.is_switched[c] and (block := columns.items[c][1])
            }
            switched = dot(
                (columns.kw * columns.is_switched)[own], [self.variables[c] for c in own]
            )
            for wave in waves:
                held_back = sum(unswitched.values()) * model.staged[feeder.number, wave]
                late_needs_a_switch.add(model.late[feeder.number, wave] <= switched + held_back)
        return 2 * quicksum(model.staged.values())

    def add_operator_limits(self, operations: Any, minutes: Any) -> None:
        """Rule 3: the operations fit within the horizon, and within their cap."""
        if not isinstance(minutes, int | float):
            self._rows("within_horizon").add(minutes <= self.problem.switching_minutes)
        if self.problem.operations_left is not None and not isinstance(operations, int):
            self._rows("operations_cap").add(operations <= self.problem.operations_left)

    def add_objective(self, operations: Any, minutes: Any) -> None:
        """Eq. (6) to (8): the value restored, less the price of generators, operations and time."""
        model, columns, prices, most = self.model, self.columns, self.prices, self.prices.most_value
        value = self._sum(self.columns.value) + self.elsewhere.value
        running = [live for route, live in self.live.items() if route.generator]
        generators = quicksum(running) + sum(
            bool(route.generator) for route in self.elsewhere.routes
        )
        wave_minutes = self.states.wave_minutes
        value_per_kw = float(columns.value.sum() / max(columns.kw.sum(), 1e-9))
        late = value_per_kw * quicksum(
            kw * wave_minutes[wave] for (_, wave), kw in model.late.items()
        )
        # Healthy load that is fed across the dark area moves late. The load for which it makes
        # room has to wait for that: what the incumbent leaves off, or else any.
        across = (
            live
            for r, live in self.live.items()
            if r.closes and r.section.must_stay_live and not r.is_transfer
        )
        left_off = most if self.incumbent.keeps_all else most - self.incumbent.topology.value
        late += left_off * wave_minutes[0] * quicksum(across)
        waiting = most * minutes / 2 + late + self.add_stored_energy() + self._interruptions()
        cost = (
            prices.operation * operations + prices.generator * generators + prices.waiting * waiting
        )
        if self.incumbent.keeps_all and self.columns.value.any():
            self._rows("keeps_all").add(value >= most * (1 - 1e-7))
        model.score = Objective(expr=value - cost, sense=maximize)

    def _interruptions(self) -> Any:
        """Healthy load that an open transfer moves counts as off for as long as that is allowed."""
        scenario, worth = self.problem.scenario, self.problem.worth
        if scenario.switching.transfer == "closed":
            return 0
        moved = [
            worth[block.loads].sum() if block and not (block.is_lost or route.is_present) else 0
            for route, block in self.columns.items
        ]
        return self._sum(np.array(moved) * scenario.cold_load.after_minutes)

    def add_stored_energy(self) -> Any:
        """unserved[g] >= its island's kW * horizon - its kWh. Returns that in minutes of value."""
        model, horizon = self.model, self.problem.minutes_left
        stores = {
            root: self.kwh_left[root.generator]
            for root in self.flow.routes
            if root.generator and root.generator in self.kwh_left
        }
        model.unserved = Var([feeder.number for feeder in stores], domain=NonNegativeReals)
        stored_energy = self._rows("stored_energy")
        shapes = self.columns.shapes(
            self.problem.demand.check_minutes() or [self.problem.start.minute]
        ).mean(axis=0)
        for feeder, kwh in stores.items():
            own = self.states.feeders.get(feeder, [])
            # Healthy load cannot wait, so it takes its energy first.
            healthy = self.columns.healthy_kw(feeder) * shapes * horizon / 60
            if healthy.any():
                stored_energy.add(self._sum(healthy) <= kwh)
            kw_minutes = 60 * (kwh - self._sum(healthy))
            kw = dot(self.columns.kw[own], [self.variables[column] for column in own])
            level = shapes[own] @ self.columns.peak_kw[own] / (self.columns.kw[own].sum() + 1e-9)
            lasts = kw_minutes / max(level, 1e-3)  # in nominal kW and minutes
            stored_energy.add(model.unserved[feeder.number] >= kw * horizon - lasts)
        density = self.columns.value[self.columns.kw > 0] / self.columns.kw[self.columns.kw > 0]
        return quicksum(model.unserved.values()) * float(density.min(initial=1))

    def add_broken_limits(self, errors: Floats) -> bool:
        """For the present solution. Returns whether the model has to be solved again."""
        waves = product(self.states.feeders, self.waves)
        late = {(f, wave): self.model.late[f.number, wave].value or 0 for f, wave in waves}
        choice = values_of(self.variables)
        rows = list(self.states.broken(choice, errors, late))
        self.add_limits(rows)
        if broken := any(map(self._is_decisive, rows)):
            items = self.columns.items
            self.overloaded += ({items[c]: choice[c] for c in np.flatnonzero(choice > 1e-6)},)
        return broken

    def _is_decisive(self, row: LimitRow) -> bool:
        """A wave decides whether a switch must hold load back.

        That matters under a cap on operations, and for the first wave once all is restored.
        """
        return not row.late or self._is_capped or (self.incumbent.keeps_all and row.late[1] == 0)

    def add_limits(self, rows: Iterable[LimitRow]) -> None:
        """Eq. (12) to (19): each a sum over live[r] and picked[b], within the limit's room."""
        model = self.model
        for row in rows:
            limit = row.coefficients.round(3).tobytes(), round(row.room, 3), row.late
            if limit in self.limits:
                continue
            self.limits.add(limit)
            left = self._sum(row.coefficients)
            if row.late:
                relief = row.per_late_kw * model.late[row.late[0].number, row.late[1]]
                model.wave.add(left - relief <= row.room)
            else:
                supply = dict.fromkeys((Kind.KW, Kind.KVAR), model.generator_output)
                kinds = {Kind.VOLTAGE: model.voltage, Kind.LOADING: model.thermal, **supply}
                kinds.get(Kind(row.kind), model.protection).add(left <= row.room)

    def add_exclusions(self, excluded: Iterable[Collection[Route]]) -> None:
        """The no-good cuts: the sum of live[r] over such routes is less than their number."""
        self.model.excluded.clear()
        for routes in excluded:
            own = sorted(set(routes) - self.elsewhere.routes, key=lambda route: route.number)
            if own and all(route in self.live for route in own):
                self.model.excluded.add(quicksum(self.live[r] for r in own) <= len(own) - 1)

    def add_shortfalls(self, shortfalls: Iterable[Shortfall]) -> None:
        """AC restored less than stage 1 promised on these routes, so ask for less.

        restored <= most_value + M * (healthy sections that move off these routes)
        """
        self.model.shortfall.clear()
        columns = self.columns
        for each in (each for each in shortfalls if each.asked.routes <= self.live.keys()):
            own = np.array([route in each.asked.routes for route, _ in columns.items])
            held = columns.value @ (own & columns.within(self.incumbent.topology))
            healthy = (r for r in self.live if r in each.asked.routes and r.section.must_stay_live)
            leaving = quicksum(1 - self.live[route] for route in healthy)
            most = max(each.most_value, held) + float(columns.value @ own) * leaving
            self.model.shortfall.add(self._sum(columns.value * own) <= most)

    def add_other_ties(self, exhausted: Iterable[Ties]) -> None:
        """A solution differs from each of these sets of ties in at least one tie."""
        self.model.other_ties.clear()
        fixed = self.elsewhere.ties
        by_tie = [(route.closes, live) for route, live in self.live.items() if route.closes]
        for ties in (ties for ties in exhausted if fixed <= ties and by_tie):
            kept = quicksum(live if tie in ties else -live for tie, live in by_tie)
            self.model.other_ties.add(kept <= len(ties - fixed) - 1)

    def recall(self, overloaded: Sequence[Choice], errors: Floats) -> None:
        """Adds the rows that the latest solutions of other models called for."""
        self.overloaded = tuple(overloaded[-RESOLVES:])
        waves = product(self.states.feeders, self.waves) if self.incumbent.keeps_all else ()
        none_late = dict.fromkeys(waves, 0.0)
        for earlier in self.overloaded:
            choice = np.array([earlier.get(item, 0.0) for item in self.columns.items])
            self.add_limits(
                filter(self._is_decisive, self.states.broken(choice, errors, none_late))
            )

    def add_generator_count(self, least: int, most: int) -> None:
        """Of those in this part that run."""
        self.model.generators_running.clear()
        running = quicksum(live for route, live in self.live.items() if route.generator)
        self.model.generators_running.add((least, running, most))

    def solution(self) -> Topology:
        routes = frozenset(route for route, live in self.live.items() if (live.value or 0) > 0.5)
        picked = self.columns.is_switched & (values_of(self.variables) > 0.5)
        loads = self.columns.loads(np.flatnonzero(picked))
        return Topology(routes | self.elsewhere.routes, self.elsewhere.loads.union(loads))

    def _sum(self, coefficients: Floats) -> Any:
        """Over the columns."""
        return dot(np.bincount(self.leader, coefficients, len(self.leader)), self.variables)

    def _rows(self, name: str) -> Any:
        self.model.add_component(name, rows := ConstraintList())
        return rows
