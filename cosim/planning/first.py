"""A first topology, without a solver: close the tie that brings most back at once, and repeat."""

import numpy as np

from cosim.base.arrays import Floats
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import magnitudes
from cosim.linear.routes import Load, Route, Topology
from cosim.optimize.prices import Prices


def grow(
    flow: LinearFlow, topology: Topology, errors: Floats, prices: Prices, extra_margin: float
) -> Topology:
    """A tie that would restore all may miss by `extra_margin` tolerances, so that AC decides."""
    heads = [route for route in flow.routes if route.closes]
    while True:
        served = {route.section for route in topology.routes}
        heads = [head for head in heads if head.section not in served]
        ready = [head for head in heads if not head.parent or head.parent in topology.routes]
        grown = [_through(head, flow, topology, errors) for head in ready]
        hopeful = (_through(head, flow, topology, errors - extra_margin) for head in ready)
        grown += [each for each in hopeful if each.value >= flow.map.most_value * (1 - 1e-9)]
        gains = [
            each.value - topology.value - _cost(flow, each, topology, prices) for each in grown
        ]
        if max(gains, default=0) <= 0:
            return topology
        topology = grown[int(np.argmax(np.round(gains, 6)))]


def _through(head: Route, flow: LinearFlow, topology: Topology, errors: Floats) -> Topology:
    """With all that fits beyond one tie or generator, all of it cold."""
    columns, problem = flow.columns, flow.map.problem
    start = problem.start.minute + problem.scenario.switching.remote_minutes
    minutes = [m for m in (start, *columns.demand.check_minutes()) if m >= start]
    levels = columns.levels(np.full(len(columns), start), minutes).T
    on = columns.within(topology)
    values = flow.weights @ (levels * on[:, None])
    room = np.maximum((flow.room - errors)[:, None], magnitudes(values, flow.is_rating) + 0.02)
    routes, loads, served = set(topology.routes), set[Load](), {r.section for r in topology.routes}
    beyond = flow.beyond(head)
    direct = {
        r.section for r in beyond if not any(a.closes for a in r.lineage[len(head.lineage) :])
    }
    for unit in columns.in_order(beyond):
        if isinstance(unit, Route):
            roundabout = unit is not head and unit.closes and unit.section in direct
            if roundabout or unit.section in served or not (unit is head or unit.parent in routes):
                continue
        elif unit[0] not in routes:
            continue
        own = columns.of_units([unit])
        trial, on[own] = values + flow.weights[:, own] @ levels[own], True
        if (magnitudes(trial, flow.is_rating) > room)[on[flow.live_column]].any():
            on[own] = False
        elif isinstance(unit, Route):
            values, routes, served = trial, routes | {unit}, served | {unit.section}
        else:
            values, loads = trial, loads | {unit}
    return _trimmed(Topology(frozenset(routes), topology.loads | loads), topology)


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
    used = {route.link for route in new}
    links = {
        k
        for r in new
        for k in (*r.section.links, *r.section.fault_links)
        if k.closed and k not in used
    }
    names = [name for route in new for name in route.closes] + [
        n for link in links for n in link.switches
    ]
    waiting = prices.waiting * (grown.value - before.value) * sum(map(rules.minutes, names))
    return (
        prices.operation * len(names) + prices.generator * any(r.generator for r in new) + waiting
    )
