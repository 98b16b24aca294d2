"""Stage 1's MILP: a radial topology, chosen among a given set of routes."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import (
    Binary,
    ConcreteModel,
    ConstraintList,
    Integers,
    NonNegativeReals,
    Objective,
    Var,
    VarList,
    quicksum,
    value,
)

from cosim.arrays import Floats
from cosim.clock import Clock
from cosim.linear.contents import LoadGroup
from cosim.linear.limit import Limit
from cosim.linear.pickups import ALL_COLD, SECTIONS_COLD, SETTLED, PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import VIOLATED_ABOVE, LimitRows
from cosim.linear.sections import Link, Section
from cosim.network.elements import Capacitor, Regulator
from cosim.optimize.solver import dot, open_solver, values_of

WHOLE_LOADS = 16  # the largest single loads are on or off; the rest are shares, by phase
GENERATOR_EFFORT = 100  # in operations


@dataclass(frozen=True, eq=False)
class Topology:
    routes: tuple[Route, ...]
    levels: Floats  # once settled
    value: float  # restored kW times priority
    effort: float  # operations, with generators dear, and a fraction that breaks ties


@dataclass
class Cuts:
    """What has been learnt, shared by every model of one search."""

    limits: dict[tuple[Limit, int], None] = field(default_factory=dict)  # with a pick-up state
    not_together: list[Collection[Route]] = field(default_factory=list)
    # Each rules out one way of feeding the loads, on one feeder or, with None, on all.
    not_exactly: list[tuple[Collection[Route], Route | None]] = field(default_factory=list)

    def rule_out(self, routes: Collection[Route], limit: Limit | None = None) -> None:
        """A no-good cut: on the feeder of the broken limit, if that has been changed at all."""
        feeder = limit.route.feeder if limit else None
        if feeder and not feeder.parent and not feeder.generator:
            feeder = None  # the source's own section serves them all
        if not any(route.feeder is feeder and not route.is_present for route in routes):
            feeder = None
        self.not_exactly.append((routes, feeder))


class TopologyModel:
    """Limits join the model only once a solution breaks them."""

    def __init__(
        self,
        rows: LimitRows,
        pickups: PickUps,
        cuts: Cuts,
        routes: Sequence[Route],
        clock: Clock,
        slack: float = 0,
    ) -> None:
        """`slack` is by how many tolerances a row may be broken."""
        self.slack = slack
        self.rows, self.flow, self.pickups, self.cuts = rows, rows.flow, pickups, cuts
        self.routes, self.scenario = routes, self.flow.outage.scenario
        self.model = ConcreteModel()
        self.model.rules = self._rules = ConstraintList()
        self.solver = open_solver(self.model, self.scenario, clock)
        self._by_section: dict[Section, list[Route]] = defaultdict(list)
        for route in routes:
            self._by_section[route.section].append(route)
        self._written: set[tuple[Limit, int]] = set()
        self._soft_states: list[int] = []
        self._add_levels()
        self._add_radiality()
        self._add_operations()
        self._add_effort()
        self._add_no_goods()

    def pursue_kw(self) -> None:
        """Nominal kW, for the bound."""
        self.model.goal = Objective(expr=-self._sum(self.pickups.kw))

    def pursue_load(self, at_least: float, per_operation: float, at_most: float = np.inf) -> None:
        """Eq. (6). A small price on operations spares the solver a host of equal topologies."""
        unit = self.pickups.value.max(initial=0) or 1.0
        worth = self._sum(self.pickups.value / unit)
        self._rules.add(worth + 0 * self.model.staged >= at_least / unit)
        if at_most < np.inf:
            self._rules.add(worth <= at_most / unit)
        self.model.goal = Objective(expr=per_operation / unit * self._operations - worth)

    def pursue_ease(self, at_least: float, most_effort: float) -> None:
        """Eq. (7) and (8), among the topologies that restore `at_least`."""
        unit = self.pickups.value.max(initial=0) or 1.0
        self._rules.add(
            self._sum(self.pickups.value / unit) + 0 * self.model.staged >= at_least / unit
        )
        self._rules.add(self._effort <= most_effort)
        self._soft_states = [SECTIONS_COLD, ALL_COLD] if self.pickups.peak > 1 else []
        self.model.goal = Objective(expr=self._effort)

    def require_all_routes(self) -> None:
        for route in self.routes:
            self._live(route).setlb(1)

    def solve(self, **options: Any) -> Topology | None:
        """A solution within the rows that are known; it may break limits that are not."""
        for limit, state in self.cuts.limits:
            if (limit, state) not in self._written and self._owner[limit.route.live]:
                self._written.add((limit, state))
                self._add_row(limit, state)
        if not self.solver.solve(**options):
            return None
        levels = values_of(self._variables)[self._owner]
        routes = tuple(route for route in self.routes if levels[route.live] > 0.5)
        effort = value(self._effort, exception=False) or 0.0
        return Topology(routes, levels, float(self.pickups.value @ levels), effort)

    def learn_from(self, found: Topology, states: list[int] | None = None) -> bool:
        """Note the limits that a solution breaks. Returns whether any of them is new."""
        known = len(self.cuts.limits)
        whole = np.allclose([found.levels[route.live] for route in found.routes], 1)
        for batch in (
            states or self.pickups.states(found.levels),
            *([s] for s in self._soft_states),
        ):
            along = np.array([found.levels * self.pickups.factors(state) for state in batch]).T
            settled = np.equal(batch, SETTLED)
            for limit, number in self.rows.violated(
                along, VIOLATED_ABOVE + self.slack, whole and SETTLED in batch, settled
            ):
                self.cuts.limits.update({(limit, batch[number]): None, (limit, SETTLED): None})
        return len(self.cuts.limits) > known

    def _live(self, route: Route) -> Any:
        return self._variables[self._owner[route.live]]

    def _sum(self, by_column: Floats) -> Any:
        by_variable = np.bincount(self._owner, by_column, len(self._variables)).astype(float)
        by_variable[0] = 0
        return dot(by_variable, self._variables)

    def _add_levels(self) -> None:
        """Eq. (1), (2) and (9): loads, banks and taps act only on a live route."""
        self.model.levels = VarList(bounds=(0, 1))
        self._variables = [self.model.levels.add()]  # for the columns of routes that are left out
        self._owner = np.zeros(len(self.flow.columns), dtype=int)
        self._settings: list[Any] = []
        whole: dict[LoadGroup, list[Any]] = {g: [] for g in self.pickups.singles[:WHOLE_LOADS]}
        for route in self.routes:
            shared: dict[object, int] = {}
            for number in range(route.columns.start, route.columns.stop):
                item = self.flow.columns[number].item
                key: object = item
                if isinstance(item, LoadGroup) and item not in whole:
                    weight = round(item.value / (item.kw or 1), 6)
                    key = (item.nodes, weight) if item.switchable else None
                if key not in shared:
                    shared[key] = self._owner[number] = len(self._variables)
                    self._variables.append(level := self.model.levels.add())
                    self._constrain(level, item, self._live(route))
                    if item in whole:
                        whole[item].append(level)
                self._owner[number] = shared[key]
        self.model.picked = VarList(domain=Binary)
        for levels in filter(None, whole.values()):
            self._rules.add(quicksum(levels) == self.model.picked.add())

    def _constrain(self, level: Any, item: object, live: Any) -> None:
        if isinstance(item, Regulator):
            lowest, highest = item.lowest - item.position, item.highest - item.position
            level.domain, level.bounds = Integers, (lowest, highest)
            self._rules.add(level <= highest * live)
            self._rules.add(level >= lowest * live)
            self._settings.append(moved := self.model.levels.add())
            self._rules.add(moved >= level / (highest - lowest))
            self._rules.add(moved >= -level / (highest - lowest))
            return
        if item is not None:
            self._rules.add(level <= live)
        if not isinstance(item, LoadGroup):
            level.domain = Binary
        if isinstance(item, Capacitor):
            self._settings.append(level)

    def _add_radiality(self) -> None:
        """Eq. (10) and (11): one route for each live section, and no one loses supply."""
        for section, routes in self._by_section.items():
            live = quicksum(map(self._live, routes))
            must = section.sources or (section.has_load and not section.dark)
            self._rules.add(live == 1 if must else live <= 1)
            for route in routes:
                if route.parent:
                    self._rules.add(self._live(route) <= self._live(route.parent))

    def _add_operations(self) -> None:
        """A closed link opens where a live section does not use it; a tie closes where one does."""
        model, rules = self.model, self.flow.outage.rules
        model.opened = VarList(domain=NonNegativeReals)
        users: dict[Link | None, list[Route]] = defaultdict(list)
        for route in self.routes:
            users[route.link].append(route)
        count, minutes = [], []
        opened: dict[Link, Any] = {}
        for section, routes in self._by_section.items():
            for link in (link for link in (*section.links, *section.fault_links) if link.closed):
                # Each route of the section that neither comes nor goes on by this link opens it.
                unused = [self._live(route) for route in routes if route.link != link]
                onward = [self._live(r) for r in users[link] if r.section is not section]
                if unused and link not in opened:
                    opened[link] = model.opened.add()
                    count.append(len(link.switches) * opened[link])
                    minutes.append(link.minutes * opened[link])
                if unused:
                    self._rules.add(opened[link] >= quicksum(unused) - quicksum(onward))
        for route in self.routes:
            if route.link and not route.link.closed:
                count.append(len(route.link.switches) * self._live(route))
                minutes.append(route.link.minutes * self._live(route))
            elif route.generator:
                count.append(self._live(route))
                minutes.append(rules.minutes(route.generator) * self._live(route))
        model.staged = Var(domain=Binary)  # whether a section has to wait for another to cool
        self._operations = quicksum(count) + 2 * model.staged
        self._minutes = quicksum(minutes)
        if minutes:
            self._rules.add(self._minutes <= self.scenario.switching.horizon_minutes)

    def _add_effort(self) -> None:
        """Ties are broken by a rough measure of unserved energy, worth less than one operation."""
        flow, outage = self.flow, self.flow.outage
        lost_kw = float(outage.network.load_kw[outage.lost].sum()) or 1.0
        feeders = list(dict.fromkeys(route.feeder for route in self.routes))
        self.model.waiting_kw = Var(range(len(feeders)), domain=NonNegativeReals)
        self._waiting_kw = dict(zip(feeders, self.model.waiting_kw.values(), strict=True))
        moved_kw = np.zeros(len(flow.columns))
        for route in (r for r in self.routes if not (r.is_present or r.section.dark)):
            moved_kw[route.live] = flow.finder.contents[route.section].firm_kw
        slowest = max((route.link.minutes for route in flow.routes if route.link), default=1)
        cooling = 20 / max(1, self.pickups.peak - 1)
        kw_minutes = cooling * quicksum(self._waiting_kw.values()) + self._sum(moved_kw)
        energy = (kw_minutes / lost_kw + self._minutes / 2) / (40 + 4 * slowest)
        generators = quicksum(self._live(route) for route in self.routes if route.generator)
        settings = 0.05 * quicksum(self._settings)
        # The last word between equals goes to the order of the routes, which no name affects.
        order = quicksum(
            2e-5 * route.live**0.5 * self._live(route)
            for route in self.routes
            if not route.is_present
        )
        self._effort = self._operations + GENERATOR_EFFORT * generators + energy + settings + order

    def _add_no_goods(self) -> None:
        here = set(self.routes)
        for routes in filter(here.issuperset, self.cuts.not_together):
            self._rules.add(quicksum(map(self._live, routes)) <= len(routes) - 1)
        for routes, feeder in self.cuts.not_exactly:
            scope = {r for r in (*here, *routes) if feeder in (None, r.feeder)}
            chosen = {r for r in scope.intersection(routes) if r.section.has_load}
            others = [r for r in self.routes if r in scope and r not in chosen]
            others = [r for r in others if r.section.has_load]
            if chosen <= here:
                kept = quicksum(self._live(route) for route in self.routes if route in chosen)
                added = quicksum(map(self._live, others))
                self._rules.add(kept - added + 0 * self.model.staged <= len(chosen) - 1)

    def _add_row(self, limit: Limit, state: int) -> None:
        """Eq. (14) to (17) and (19), in one state of the cold load."""
        coefficients, bound = self.rows.row(limit)
        left = self._sum(coefficients * self.pickups.factors(state))
        loads = np.flatnonzero((self.pickups.kw > 0) & (coefficients > 0) & (self._owner > 0))
        soft = state == ALL_COLD or (state == SECTIONS_COLD and not self.pickups.at_once)
        if soft and not (self._soft_states and len(loads)):
            return
        if soft and state == SECTIONS_COLD:
            worst: dict[Section, float] = defaultdict(float)
            for column in loads[~self.pickups.is_switchable[loads]]:
                section = self.flow.columns[column].route.section
                worst[section] = max(worst[section], coefficients[column])
            bound += (self.pickups.peak * sum(worst.values()) + 1) * self.model.staged
        elif state == ALL_COLD:
            per_kw = (coefficients[loads] / self.pickups.kw[loads]).max()
            heaviest = self.flow.columns[loads[coefficients[loads].argmax()]].route
            bound += float(per_kw) * self._waiting_kw[heaviest.feeder]
        if left.nargs():
            self._rules.add(left <= bound + self.slack * (not self.rows.is_band(limit)))
