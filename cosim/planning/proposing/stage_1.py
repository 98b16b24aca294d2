"""The paper's stage 1 as a proposer: a MILP re-plans the topology, one part at a time."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

from cosim.base.budget import Budget
from cosim.base.settings import NARROW_MISS, PART_SHARE, PROPOSALS, SEARCH_TOLERANCE
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, Topology
from cosim.linear.states import Choice
from cosim.optimize.topology import Incumbent, TopologyModel
from cosim.optimize.topology_solver import TopologySolver
from cosim.planning.proposing.parts import dark_areas, overloaded_feeders, part_around
from cosim.planning.search import Search

log = logging.getLogger(__name__)


def topologies_of_parts(search: Search) -> Iterator[Topology]:
    """The areas take turns, until none has gained since its last turn, or the budget is spent."""
    areas = [*overloaded_feeders(search.map, search.overloaded_zones), *dark_areas(search.map)]
    stage_1, searched_in_vain = _Stage1(search), list[set[Route]]()
    for area in cycle(areas):
        before, part = search.best, part_around(search.map, area, search.best.topology)
        if not any(routes.issuperset(part.routes) for routes in searched_in_vain):
            share = max(PART_SHARE, search.budget.share_left / len(areas))
            yield from stage_1.topologies_within(part, search.budget.share(share))
        has_gained = search.best.clearly_beats(before, search.prices)
        searched_in_vain = [] if has_gained else [*searched_in_vain, set(part.routes)]
        if len(searched_in_vain) == len(areas) or search.budget.is_spent:
            return


class _Stage1:
    def __init__(self, search: Search) -> None:
        self.search = search
        # Earlier solutions that broke limits. A new model starts with the rows for those.
        self._overloaded: tuple[Choice, ...] = ()

    def topologies_within(self, part: LinearFlow, budget: Budget) -> Iterator[Topology]:
        """One after the other, for as long as AC gives less than stage 1 has promised."""
        search = self.search
        search.cuts.learn_from_the_start(part)
        for _ in range(PROPOSALS if part.routes else 0):
            with search.clock.timing("stage 1"):
                topology = self._best_within(part, budget)
            if topology is None:
                log.debug("stage 1: nothing better among %d routes", len(part.routes))
                return
            before = search.best
            yield topology
            has_held = search.best is not before and search.best.reaches(topology, search.prices)
            if has_held or budget.is_spent or search.budget.is_spent:
                return

    def _best_within(self, part: LinearFlow, budget: Budget) -> Topology | None:
        """An answer is at once solved in AC, settled, and goes back to the MILP if that fails."""
        search, cuts = self.search, self.search.cuts
        model = self._model(part, self._incumbent(part))
        model.recall(self._overloaded, cuts.errors(part))
        solver = TopologySolver(model, budget)
        for _ in range(PROPOSALS * (1 if model.incumbent.holds else 2)):
            search.findings.add_cuts(cuts.record)
            model.add_exclusions([*cuts.excluded, *self._known_to_wait(model.incumbent)])
            model.add_shortfalls(cuts.shortfalls)
            model.add_other_ties(cuts.exhausted_ties)
            topology, self._overloaded = solver.solve(cuts.errors(part)), model.overloaded
            if topology is None or topology.routes in search.tried:
                return None
            excess = search.try_settled(part, topology)
            log.debug("stage 1: %.0f kW, %.1f tolerances over in AC", topology.kw, excess)
            if excess <= _excess_allowed(topology, model.incumbent) or budget.is_spent:
                break
        if topology is None or math.isinf(excess):
            return None
        has_switched_loads = part.columns.is_switched.any()
        return self._with_whole_loads(topology, part, budget) if has_switched_loads else topology

    def _known_to_wait(self, incumbent: Incumbent) -> list[frozenset[Route]]:
        """Stage 1 underrates the waiting of the best plan, and would propose nothing but that."""
        has_to_wait = incumbent.keeps_all and self.search.best.reclosed_switches
        routes = incumbent.topology.routes
        return [routes] if has_to_wait and routes in self.search.tried else []

    def _with_whole_loads(self, topology: Topology, part: LinearFlow, budget: Budget) -> Topology:
        """Chooses which switched loads come back on the topology's routes.

        Those loads fill a feeder to its limit, so the choice is made again if it breaks one in AC.
        """
        search, feeders = self.search, {route.feeder for route in part.routes} & topology.routes
        flow = LinearFlow(search.map, topology.routes, feeders)
        elsewhere = replace(topology, loads=topology.loads.difference(flow.columns.items))
        model = self._model(flow, Incumbent(elsewhere, routes_are_settled=True))
        solver = TopologySolver(model, budget)
        chosen = solver.choose_loads(search.cuts.errors(flow)) or topology
        if search.try_settled(flow, chosen) > SEARCH_TOLERANCE:
            return solver.choose_loads(search.cuts.errors(flow)) or chosen
        return chosen

    def _model(self, flow: LinearFlow, incumbent: Incumbent) -> TopologyModel:
        stores = self.search.replay.frames[0].stores()
        return TopologyModel(flow, incumbent, stores, self.search.prices)

    def _incumbent(self, part: LinearFlow) -> Incumbent:
        """The best plan, as the MILP has to beat it."""
        best, prices = self.search.best, self.search.prices
        zones = (zone for route in part.routes for zone in route.section.zones)
        if not self.search.to_relieve(best).isdisjoint(zones):
            return Incumbent(best.topology, keeps_all=not prices.most_value, holds=False)
        if best.restores_all(prices) and prices.all_load_first:
            # Stage 1 takes each interruption to last as long as it may, and so must the best plan.
            longest = self.search.problem.scenario.cold_load.after_minutes
            interruptions = prices.waiting * best.totals.interrupted_kw * longest
            return Incumbent(best.topology, best.score(prices) - interruptions, keeps_all=True)
        # Stage 1 may count just one held-back section on a feeder. The best plan's further ones
        # are not held against it, or any topology with a little less load would seem to beat it.
        feeders = {route.feeder for route in best.topology.routes if route.unswitched_value}
        uncounted = 2 * max(0, best.reclosed_switches - len(feeders)) * prices.operation
        least_gain = min(prices.operation, prices.gap) / 2
        return Incumbent(best.topology, best.score(prices) + uncounted + least_gain)


def _excess_allowed(topology: Topology, incumbent: Incumbent) -> float:
    """A rehearsal can mend a small excess by leaving load off, but relief has no load to leave."""
    if topology.loads:
        return NARROW_MISS
    return 1 if incumbent.holds else SEARCH_TOLERANCE
