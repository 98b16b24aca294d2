"""A first topology, without a solver: close the tie that brings most back at once, and repeat."""

from collections.abc import Iterator

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.settings import FEW_HOLDS, NARROW_MISS
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import magnitudes
from cosim.linear.routes import Load, Route, Topology
from cosim.network.demand import SETTLED
from cosim.optimize.prices import Prices
from cosim.planning.carrying_out.moves import with_fewest_holds
from cosim.planning.proposing.parts import dark_areas, ties_into
from cosim.planning.search import Search


def greedy_topology(search: Search) -> Iterator[Topology]:
    """The dark areas in turn, the largest first. No healthy load is moved, and nothing waits."""
    topology = search.map.present
    with search.clock.timing("linearise"):
        for area in dark_areas(search.map):
            flow = ties_into(search.map, area, topology)
            search.cuts.learn_from_the_start(flow)
            topology = _grown(flow, topology, search.cuts.errors(flow), search.prices)
    yield topology


def _grown(flow: LinearFlow, topology: Topology, errors: Floats, prices: Prices) -> Topology:
    """A tie that would restore all may miss narrowly, so that AC decides."""
    heads = [route for route in flow.routes if route.closes]
    while True:
        served = {route.section for route in topology.routes}
        heads = [head for head in heads if head.section not in served]
        ready = [head for head in heads if not head.parent or head.parent in topology.routes]
        grown = [_through(head, flow, topology, errors) for head in ready]
        hopeful = (_through(head, flow, topology, errors - NARROW_MISS) for head in ready)
        if flow.map.problem.operations_left is not None:
            grown = [each for each in grown if _is_within_the_cap(flow, each)]
            grown += [_through_with_few_holds(head, flow, topology, errors) for head in ready]
        grown += [
            each
            for each in hopeful
            if each.value >= flow.map.most_value * (1 - 1e-9) and _is_within_the_cap(flow, each)
        ]
        gains = [
            each.value - topology.value - _cost(flow, each, topology, prices) for each in grown
        ]
        if max(gains, default=0) <= 0:
            return topology
        topology = grown[int(np.argmax(np.round(gains, 6)))]


def _through(head: Route, flow: LinearFlow, topology: Topology, errors: Floats) -> Topology:
    """With all that fits beyond one tie or generator, all of it cold."""
    columns, levels = flow.columns, _levels_when_cold(flow)
    on = columns.within(topology)
    values = flow.weights @ (levels * on[:, None])
    room = np.maximum(_room(flow, errors, levels), magnitudes(values, flow.is_rating) + 0.02)
    routes, loads, served = set(topology.routes), set[Load](), {r.section for r in topology.routes}
    beyond = flow.beyond(head)
    direct = {
        r.section for r in beyond if not any(a.closes for a in r.lineage[len(head.lineage) :])
    }
    for pick_up in columns.in_order(beyond):
        if isinstance(pick_up, Route):
            roundabout = pick_up is not head and pick_up.closes and pick_up.section in direct
            if (
                roundabout
                or pick_up.section in served
                or not (pick_up is head or pick_up.parent in routes)
            ):
                continue
        elif pick_up[0] not in routes:
            continue
        own = columns.of_pick_ups([pick_up])
        trial, on[own] = values + flow.weights[:, own] @ levels[own], True
        if (magnitudes(trial, flow.is_rating) > room)[on[flow.live_column]].any():
            on[own] = False
        elif isinstance(pick_up, Route):
            values, routes, served = trial, routes | {pick_up}, served | {pick_up.section}
        else:
            values, loads = trial, loads | {pick_up}
    return _trimmed(Topology(frozenset(routes), topology.loads | loads), topology)


def _through_with_few_holds(
    head: Route, flow: LinearFlow, topology: Topology, errors: Floats
) -> Topology:
    """Under a cap on operations: all beyond the tie, less what a few switches hold back."""
    levels, served = _levels_when_cold(flow), {route.section for route in topology.routes}
    before = magnitudes(
        flow.weights @ (levels * flow.columns.within(topology)[:, None]), flow.is_rating
    )
    room = np.maximum(_room(flow, errors, levels), before + 0.02)

    def grown_by(routes: tuple[Route, ...]) -> Topology:
        return Topology(topology.routes.union(routes), topology.loads)

    def fits(routes: tuple[Route, ...]) -> bool:
        on = flow.columns.within(grown_by(routes))
        values = magnitudes(
            flow.weights @ (levels * on[:, None]).astype(np.float32), flow.is_rating
        )
        holds = not (values > room)[on[flow.live_column]].any()
        return holds and _is_within_the_cap(flow, grown_by(routes))

    beyond: tuple[Route, ...] = (head,)
    for route in flow.beyond(head)[1:]:
        if route.parent in beyond and not route.closes and route.section not in served:
            beyond += (route,)
    return grown_by(beyond if fits(beyond) else with_fewest_holds(beyond, fits, FEW_HOLDS))


def _levels_when_cold(flow: LinearFlow) -> Floats:
    """Of each column if it came on at once: then, at each check, and last once settled."""
    columns, problem = flow.columns, flow.map.problem
    start = problem.start.minute + problem.scenario.switching.remote_minutes
    minutes = [m for m in (start, *columns.demand.check_minutes(), SETTLED) if m >= start]
    return columns.levels(np.full(len(columns), start), minutes).T


def _room(flow: LinearFlow, errors: Floats, levels: Floats) -> Floats:
    """For each limit, at each moment of those levels."""
    is_cold = np.arange(levels.shape[1]) < levels.shape[1] - 1
    return (flow.room - errors)[:, None] + np.outer(flow.cold_room, is_cold)


def _is_within_the_cap(flow: LinearFlow, topology: Topology) -> bool:
    most = flow.map.problem.operations_left
    return most is None or len(_switches(topology.routes - flow.map.present.routes)) <= most


def _switches(new: frozenset[Route]) -> list[str]:
    """Those that have to be operated to bring these routes on."""
    used = {route.link for route in new}
    around = {link for r in new for link in (*r.section.links, *r.section.fault_links)}
    opened = (name for link in around - used if link.closed for name in link.switches)
    isolating = (name for route in new for name in route.isolates)
    return list({*(name for route in new for name in route.closes), *opened, *isolating})


def _trimmed(grown: Topology, before: Topology) -> Topology:
    """Without ties that lead to no load, and empty sections that only add a fault to isolate."""
    loaded = [r for r in grown.routes - before.routes if r.unswitched_value] + [
        r for r, _ in grown.loads
    ]
    needed = {above for route in loaded for above in route.lineage} | before.routes
    for route in sorted(grown.routes, key=lambda route: route.number):
        if route.parent in needed and not route.closes and not route.section.fault_links:
            needed.add(route)
    return Topology(frozenset(needed), grown.loads)


def _cost(flow: LinearFlow, grown: Topology, before: Topology, prices: Prices) -> float:
    new, rules = grown.routes - before.routes, flow.map.problem.rules
    names = _switches(new)
    waiting = prices.waiting * (grown.value - before.value) * sum(map(rules.minutes, sorted(names)))
    return (
        prices.operation * len(names) + prices.generator * any(r.generator for r in new) + waiting
    )
