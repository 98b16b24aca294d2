"""Stage 1 in a round: a better topology for some parts, each checked in AC once settled."""

import logging
import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np

from cosim.base.effort import SEARCH_TOLERANCE, Cooling, Effort
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import Route, Topology
from cosim.network.demand import SETTLED
from cosim.opendss.frames import Frame
from cosim.optimize.topology import Incumbent, TopologyModel
from cosim.optimize.topology_solver import TopologySolver
from cosim.planning.annealing import Annealing
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.parts import Part
from cosim.planning.search import Search

log = logging.getLogger(__name__)


def choose_topology(
    search: Search, batch: Sequence[Part], best: Candidate, lessons: Lessons
) -> tuple[Topology | None, Lessons]:
    """Stage 1, for parts that share no feeder. Their effort counts as if spent side by side."""
    before, spent, answers = lessons.effort_spent, lessons.effort_spent, list[Topology]()
    for part in batch:
        answer, lessons = _choose_within(search, part, best, replace(lessons, effort_spent=before))
        spent = max(spent, lessons.effort_spent)
        answers += [answer] if answer else []
    topology = best.topology.with_changes(answers) if answers else None
    return topology, replace(lessons, effort_spent=spent)


def choose_an_untried_topology(
    search: Search, part: Part, best: Candidate, lessons: Lessons
) -> tuple[Topology | None, Lessons]:
    """Those that were tried have not failed, so they are excluded for this one choice only."""
    present = search.map.present.routes
    tried = sorted(
        (routes - present for routes in lessons.tried | {best.topology.routes}),
        key=lambda routes: sorted(route.number for route in routes),
    )
    strict = replace(lessons, excluded=(*lessons.excluded, *tried))
    topology, wiser = _choose_within(search, part, best, strict)
    return topology, replace(wiser, excluded=tuple(r for r in wiser.excluded if r not in tried))


def choose_a_gentler_topology(
    search: Search, part: Part, best: Candidate, lessons: Lessons
) -> tuple[Topology | None, Lessons]:
    """One that is as good as the best, and moves less healthy load."""
    incumbent = Incumbent(best.topology, -math.inf, operations_to_equal=best.totals.operations)
    return _choose_within(search, part, best, replace(lessons, failed_ties=()), incumbent)


def anneal_topology(
    search: Search,
    annealing: Annealing,
    start: Topology,
    coolings: Sequence[Cooling],
    lessons: Lessons,
) -> tuple[Topology | None, Lessons]:
    """After each run, AC solves the answer settled, and at each feeder's tightest pick-up.

    It gives up on an answer that has no AC solution, since the linear model is then no guide.
    """
    topology, spent = None, annealing.effort_spent
    with search.clock.timing("stage 1"):
        for cooling in coolings:
            if found := annealing.cool(topology or start, lessons, cooling):
                topology, flow = found, flow_between(search.map, found)
                lessons, excess = _try_settled(search, flow, topology, start, lessons)
                if math.isinf(excess):
                    topology = None
                    break
                live, at_peak = annealing.at_the_tightest(topology)
                if at_peak:
                    lessons, _ = _try_settled(search, flow, live, start, lessons, at_peak)
                log.debug("annealing: %.0f kW at a temperature of %g", found.kw, cooling.coldest)
    lessons = lessons.after_spending(annealing.effort_spent - spent)
    if topology is None or topology.routes in lessons.tried:
        return None, lessons
    return topology, replace(lessons, tried=lessons.tried | {topology.routes})


def _choose_within(
    search: Search, part: Part, best: Candidate, lessons: Lessons, to_beat: Incumbent | None = None
) -> tuple[Topology | None, Lessons]:
    """An answer is at once solved in AC, settled, and sent back if that fails."""
    flow, effort = part.flow, search.effort
    if not flow.routes:
        return None, lessons
    lessons = seen_at_the_start(search, flow, lessons)
    incumbent = to_beat or _incumbent(search, best, part)
    if (question := _question(search, flow, incumbent, lessons)) in lessons.fruitless:
        log.debug("stage 1: these %d routes have been searched as they are", len(flow.routes))
        return None, lessons
    with search.clock.timing("stage 1"):
        model = _topology_model(search, flow, incumbent, effort, lessons)
        model.recall(lessons.overloaded, lessons.corrections.errors(flow))
        solver = TopologySolver(model, search.clock)
        for _ in range(effort.proposals * (1 if model.incumbent.holds else 2)):
            search.findings.add_cuts(lessons.cuts)
            model.add_exclusions(lessons.excluded)
            model.add_shortfalls(lessons.shortfalls)
            model.add_other_ties(lessons.exhausted_ties(effort.rounds_on_the_same_ties))
            topology = solver.solve(lessons.corrections.errors(flow))
            if topology is None or topology.routes in lessons.tried:
                topology = None
                break
            lessons, excess = _try_settled(search, flow, topology, best.topology, lessons)
            log.debug("stage 1: %.0f kW, %.1f tolerances over in AC", topology.kw, excess)
            if excess <= _excess_allowed(topology, model.incumbent, effort):
                break
            if solver.effort_spent > effort.per_part:
                topology = topology if math.isfinite(excess) else None
                break
        lessons = replace(lessons, overloaded=model.overloaded).after_spending(solver.effort_spent)
        if topology is None:
            log.debug("stage 1: nothing better among %d routes", len(flow.routes))
            return None, replace(lessons, fruitless=lessons.fruitless | {question})
        if flow.columns.is_switched.any():
            topology, lessons = _with_whole_loads(search, topology, flow, lessons)
    return topology, replace(lessons, tried=lessons.tried | {topology.routes})


def _question(search: Search, flow: LinearFlow, to_beat: Incumbent, lessons: Lessons) -> Hashable:
    """All that decides stage 1's answer. On a small network, later parts are often the same."""
    ties = lessons.exhausted_ties(search.effort.rounds_on_the_same_ties)
    cuts = lessons.excluded, lessons.shortfalls, tuple(ties), lessons.any_order
    errors = np.sort(lessons.corrections.errors(flow)).round(3).tobytes()
    return frozenset(flow.routes), to_beat, search.prices, cuts, errors


def _excess_allowed(topology: Topology, incumbent: Incumbent, effort: Effort) -> float:
    """A rehearsal can mend a small excess by leaving load off, but relief has no load to leave."""
    if topology.loads:
        return effort.sheddable
    return 1 if incumbent.holds else SEARCH_TOLERANCE


def _incumbent(search: Search, best: Candidate, part: Part) -> Incumbent:
    prices = search.prices
    keeps_all = best.restores_all(prices) and prices.all_load_first
    zones = (zone for route in part.flow.routes for zone in route.section.zones)
    if search.relieving and not best.overloaded_zones.isdisjoint(zones):
        return Incumbent(best.topology, keeps_all=not prices.most_value, holds=False)
    if keeps_all:
        return Incumbent(best.topology, best.score(prices), keeps_all)
    # Stage 1 counts one held-back section on a feeder. The best plan's further ones are not held
    # against it, or any topology with a little less load would seem to beat it.
    feeders = {route.feeder for route in best.topology.routes if route.unswitched_value}
    uncounted = 2 * max(0, best.reclosed_switches - len(feeders))
    least_gain = min(prices.operation, prices.gap) / 2
    return Incumbent(best.topology, best.score(prices) + uncounted * prices.operation + least_gain)


def _topology_model(
    search: Search, flow: LinearFlow, incumbent: Incumbent, effort: Effort, lessons: Lessons
) -> TopologyModel:
    stores = search.replay.frames[0].stores()
    return TopologyModel(flow, incumbent, stores, search.prices, effort, lessons.any_order)


def _with_whole_loads(
    search: Search, topology: Topology, part: LinearFlow, lessons: Lessons
) -> tuple[Topology, Lessons]:
    """Chooses which switched loads come back on the topology's routes.

    Those loads fill a feeder to its limit, so the choice is made again if it breaks one in AC.
    """
    feeders = {route.feeder for route in part.routes} & topology.routes
    flow = LinearFlow(search.map, topology.routes, feeders)
    elsewhere = replace(topology, loads=topology.loads.difference(flow.columns.items))
    effort = search.effort.for_whole_loads()
    model = _topology_model(
        search, flow, Incumbent(elsewhere, routes_are_settled=True), effort, lessons
    )
    solver = TopologySolver(model, search.clock)
    chosen = solver.choose_loads(lessons.corrections.errors(flow)) or topology
    lessons, excess = _try_settled(search, flow, chosen, chosen, lessons)
    if excess > SEARCH_TOLERANCE:
        chosen = solver.choose_loads(lessons.corrections.errors(flow)) or chosen
    return chosen, lessons


def _try_settled(
    search: Search,
    flow: LinearFlow,
    topology: Topology,
    known: Topology,
    lessons: Lessons,
    at_peak: Collection[Route] = (),
) -> tuple[Lessons, float]:
    """What the settled state teaches, and by how many tolerances the model had overrated it.

    The lost load of the routes `at_peak` has only just come back. With no AC solution, the ties
    that the `known` topology lacks are excluded.
    """
    if not search.effort.cuts or search.map.planned:
        return lessons, 0
    replay, state, columns = search.replay, search.map.settled_state(topology), flow.columns
    on = columns.within(topology)
    since = np.where(on, search.problem.start.minute, np.inf)
    for route, block in ((r, block) for r in at_peak for block in r.blocks if block.is_lost):
        if on[column := columns.index[route, block]]:
            since[column] = state.cold_since[block.loads] = SETTLED
    if (values := replay.probe(state, SETTLED, after=replay.frames[0])) is None:
        ties = frozenset(route for route in topology.routes - known.routes if route.closes)
        is_cut = ties and not at_peak
        return (lessons.without(ties, "no_solution"), math.inf) if is_cut else (lessons, 0)
    levels = columns.levels(since, SETTLED)
    frame = Frame(0, "settled", state, values, replay.frames[0].positions)
    wiser = lessons.with_state(flow, levels, frame, stage=1)
    before, after = (flow.excess(levels, e.corrections.errors(flow)) for e in (lessons, wiser))
    return wiser, float(np.minimum(after, after - before)[on[flow.live_column]].max(initial=0))


def seen_at_the_start(search: Search, flow: LinearFlow, lessons: Lessons) -> Lessons:
    """Corrects the model by the AC flow at the start, unless the two are not the same state.

    Outside its own feeders, a flow takes every load as on and warm.
    """
    blocks = (block for route in flow.steady for block in route.blocks)
    differs = any(not route.is_present for route in flow.steady)
    differs |= any(block.is_lost or block.minutes_off for block in blocks)
    if differs or not (flow.routes and search.effort.cuts):
        return lessons
    since = np.where(flow.columns.within(search.map.present), -np.inf, np.inf)
    levels = flow.columns.levels(since, search.problem.start.minute)
    seen = lessons.corrections.first_seen(flow, levels, search.map.at_start)
    return replace(lessons, corrections=seen)
