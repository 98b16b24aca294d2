"""What the proposers and the rounds of one search share."""

import copy
import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cosim.base.budget import Budget, Mechanism
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import BROKEN_ABOVE
from cosim.linear.routes import Route, RouteMap, Topology, parents_first
from cosim.network.demand import SETTLED
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.cuts import Cuts
from cosim.planning.draft import Draft
from cosim.planning.findings import Findings


class Search:
    """`best` is the best plan so far that has a topology, and `findings` has every plan."""

    def __init__(
        self, replay: SearchReplay, findings: Findings, budget: Budget, planned: bool
    ) -> None:
        """With `planned`, the plan may set the taps and capacitors that the scenario allows."""
        self.replay, self.problem, self.findings = replay, replay.problem, findings
        self.budget, self.clock, self.prices = budget, budget.clock, findings.prices
        ranges, at_start, idle = replay.planning_ranges, replay.frames[0].values, findings.plans[0]
        assert at_start is not None
        if self.prices.relief_first:
            ranges = replay.relieved(ranges)
        with self.clock.timing("linearise"):
            self.map = RouteMap(self.problem, ranges, at_start, planned, self.clock)
        self.best = replace(idle, topology=self.map.present)
        self.overloaded_zones = self.to_relieve(idle)
        self.cuts = Cuts(budget.allows(Mechanism.CUTS))
        self.tried = set[frozenset[Route]]()  # the routes that no proposer need suggest again

    def add(self, plan: Draft) -> None:
        self.findings.add(plan)
        if plan.rank(self.prices) > self.best.rank(self.prices):
            self.best = plan

    def learn_from_a_round(self, topology: Topology, plan: Draft) -> None:
        """A feeder whose transfers failed is excluded. One that left load off is asked for less."""
        self.tried.add(topology.routes)
        if not plan.reaches(topology, self.prices):
            self.cuts.count_against(topology.ties)
        for feeder, routes in topology.by_feeder.items():
            asked, reached = topology.on(feeder), plan.topology.on(feeder)
            missed = routes - plan.topology.routes
            if any(route.is_transfer for route in missed):
                self.cuts.exclude(routes, "sequence")
            elif missed and asked.value - reached.value > self.prices.gap:
                self.cuts.ask_for_less(asked, (asked.value + reached.value) / 2)

    def protected(self, topology: Topology) -> Topology:
        """Rule 16: without the routes on which no device would see a fault. Those are excluded."""
        if not self.replay.protection.upstream.devices:
            return topology
        missed = self.replay.protection.missed_faults(self.map.settled_state(topology))
        zones = {self.problem.network.zone_of[each.bus] for each in missed}
        barred = {
            route
            for route in topology.routes - self.map.present.routes
            if not zones.isdisjoint(route.section.zones)
        }
        for route in parents_first(barred):
            if barred.isdisjoint(route.lineage[:-1]) and {route} not in self.cuts.excluded:
                self.cuts.exclude(frozenset([route]), "reach")
        routes = frozenset(route for route in topology.routes if barred.isdisjoint(route.lineage))
        return Topology(routes, frozenset(load for load in topology.loads if load[0] in routes))

    def to_relieve(self, plan: Draft) -> frozenset[int]:
        """The zones in which this plan leaves a limit broken that the search has to mend."""
        return plan.overloaded_zones if self.prices.relief_first else frozenset()

    def with_operation_price(self, operation: float, start: Draft, budget: Budget) -> "Search":
        """For an alternative. Its plans are kept, but not the record of its rounds."""
        other = copy.copy(self)
        other.best, other.budget = start, budget
        other.prices = replace(self.prices, operation=operation)
        other.findings = Findings(other.prices, lambda _: None, self.findings.plans)
        return other

    def try_settled(
        self, flow: LinearFlow, topology: Topology, at_peak: Collection[Route] = ()
    ) -> float:
        """Solves a topology in AC, settled. Returns by how many tolerances the model overrated it.

        The lost load of the routes `at_peak` has only just come back. A settled state that fails
        and teaches the model nothing is excluded, and the answer is then infinite.
        """
        if not at_peak and self.cuts.are_allowed and self.protected(topology) != topology:
            return math.inf
        if self.map.planned or not self.cuts.are_allowed:
            return 0
        state, start = self.map.settled_state(topology), self.replay.frames[0]
        on = (columns := flow.columns).within(topology)
        since = np.where(on, start.minute, np.inf)
        for route, block in ((r, block) for r in at_peak for block in r.blocks if block.is_lost):
            if on[column := columns.index[route, block]]:
                since[column] = state.cold_since[block.loads] = SETTLED
        values = self.replay.probe(state, SETTLED, after=start)
        frame = Frame(0, "settled", state, values, start.positions)
        missed = self.cuts.learn(flow, columns.levels(since, SETTLED), frame, stage=1)
        broken = frame.violations(self.replay.ranges)
        may_shed_load = topology.loads and values is not None
        if not broken or missed > BROKEN_ABOVE or at_peak or may_shed_load:
            return missed
        self.cuts.exclude(topology.routes.intersection(flow.routes), broken[0].kind)
        self.cuts.count_against(topology.ties)
        if values is None:
            self._suspect_too_long_a_feeder(topology)
        return math.inf

    def _suspect_too_long_a_feeder(self, topology: Topology) -> None:
        """A state with no solution names no limit, and the next answer would hardly differ.

        So the suspect is the furthest route that still feeds half of what one feeder has gained.
        """
        gained = defaultdict[Route, float](float)
        for route in parents_first(topology.routes - self.best.topology.routes):
            for above in route.lineage:
                gained[above] += self.map.value(route.section)
        new = parents_first(gained.keys() - self.best.topology.routes)
        if most := max((gained[route] for route in new), default=0):
            heavy = (route for route in new if gained[route] >= most / 2)
            self.cuts.suspect(max(heavy, key=lambda route: len(route.lineage)))
