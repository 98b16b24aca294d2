"""The parts of the network that stage 1 re-plans in turn: the routes nearest to one dark area."""

import heapq
from collections import deque

import networkx as nx

from cosim.base.settings import INDIVISIBLE_ROUTE, NEXT_SECTION, ROUTES
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, RouteMap, Topology, parents_first
from cosim.linear.sections import Section

Area = tuple[Section, ...]


def dark_areas(route_map: RouteMap) -> list[Area]:
    """The dark sections that closed switches join, with the largest loss first.

    After a log, an area also spans the switches that were opened within it, and the live sections
    in which single loads wait to be switched on.
    """
    problem, normal = route_map.problem, route_map.network.normally_closed
    has_a_past = problem.outage.log or problem.start.operations
    lacking = dict.fromkeys(s for s in route_map.sections if s.dark or route_map.value(s) > 0)
    graph = nx.Graph(
        (section, far)
        for section in lacking
        for link, far in section.links.items()
        if far in lacking and (link.closed or (has_a_past and link.switches[0] in normal))
    )
    graph.add_nodes_from(lacking)
    areas = [tuple(s for s in lacking if s in part) for part in nx.connected_components(graph)]
    worth = {area: sum(map(route_map.value, area)) for area in areas}
    return sorted(
        (area for area in worth if worth[area] > 0), key=lambda area: -round(worth[area], 6)
    )


def overloaded_feeders(route_map: RouteMap, zones: frozenset[int]) -> list[Area]:
    """For each feeder with any of these zones, the sections that have them."""
    feeders = map(parents_first, route_map.present.by_feeder.values())
    areas = (
        tuple(r.section for r in own if zones.intersection(r.section.zones)) for own in feeders
    )
    return list(filter(None, areas))


def part_around(route_map: RouteMap, area: Area, best: Topology) -> LinearFlow:
    """The routes that differ least from the best topology so far, and lie nearest to the area."""
    serving = {route.section: route for route in best.routes}
    in_use, distance = {route.link for route in best.routes}, _distances(area, serving)
    size, step, normal = ROUTES, NEXT_SECTION, route_map.network.normally_closed

    def cost_of(route: Route) -> float:
        now = serving.get(route.section)
        if route.link and route.link in in_use:
            return 0.0 if now and now.link is route.link else step
        if normal.issuperset(route.closes):  # no tie: the way towards normal is as near as any
            return step if now else step / 3
        further = distance.get(_owner(route.section, serving), 0) / 2
        return (1.0 if now else 0.5) + further

    queue, listed = [], list[Route]()
    for route in _next_to(route_map, best):
        ends = route.feeder, _owner(route.section, serving)
        if near := [distance[end] for end in ends if end in distance]:
            queue.append((min(near) + cost_of(route), route.number, route))
    heapq.heapify(queue)
    while queue and size > 0:
        cost, _, route = heapq.heappop(queue)
        listed.append(route)
        size -= INDIVISIBLE_ROUTE if route.unswitched_value else 1
        for child in route_map.onward(route):
            heapq.heappush(queue, (cost + cost_of(child), child.number, child))
    return _flow_with(route_map, best, listed, area)


def ties_into(route_map: RouteMap, area: Area, topology: Topology) -> LinearFlow:
    """Each way into what is still dark, with all that lies beyond it."""
    dark = {s for s in route_map.sections if s.dark} - {r.section for r in topology.routes}
    listed = list[Route]()
    heads = deque(route for route in _next_to(route_map, topology) if route.section in dark)
    while heads and len(listed) < 2 * ROUTES:
        beyond = [heads.popleft()]
        for route in beyond if beyond[0].section in area or not beyond[0].section.has_load else ():
            listed.append(route)
            for child in (child for child in route_map.onward(route) if child.section in dark):
                (heads if child.closes else beyond).append(child)
    return _flow_with(route_map, topology, listed, ())


def has_more_routes_than(count: int, route_map: RouteMap) -> bool:
    """Beside those that are in use at the start."""
    routes = _next_to(route_map, route_map.present)
    for route in routes:
        if len(routes) > count:
            return True
        routes += route_map.onward(route)
    return False


def _next_to(route_map: RouteMap, topology: Topology) -> list[Route]:
    live = parents_first(topology.routes)
    onward = [*(child for route in live for child in route_map.onward(route)), *route_map.roots]
    return [route for route in onward if route not in topology.routes]


def _flow_with(route_map: RouteMap, best: Topology, listed: list[Route], area: Area) -> LinearFlow:
    listed = _without_dead_ends(listed, best)
    sections = {*area, *(route.section for route in listed)}
    touched = (*listed, *(route for route in best.routes if route.section in sections))
    return LinearFlow(route_map, [*best.routes, *listed], {route.feeder for route in touched})


def _owner(section: Section, serving: dict[Section, Route]) -> Route | Section:
    return serving[section].feeder if section in serving else section


def _distances(area: Area, serving: dict[Section, Route]) -> dict[Route | Section, float]:
    """For each feeder and each dark section, how many feeders lie between it and the area."""
    graph = nx.Graph()
    seen, stack = set(area), list(area)
    while stack:
        section = stack.pop()
        graph.add_node(near := _owner(section, serving))
        for far in section.links.values():
            if near is not _owner(far, serving):
                apart = ((section in serving) + (far in serving)) / 2
                graph.add_edge(near, _owner(far, serving), weight=apart)
            if far not in seen:
                seen.add(far)
                stack.append(far)
    return nx.multi_source_dijkstra_path_length(
        graph, {_owner(section, serving) for section in area}
    )


def _without_dead_ends(listed: list[Route], best: Topology) -> list[Route]:
    """A new tie that leads to no load is of no use."""
    useful: set[Route | None] = set()
    for route in reversed(listed):
        if route.section.has_load or route in useful:
            useful |= {route, route.parent}
    for route in listed:
        if not route.closes and (route.parent in useful or route.parent in best.routes):
            useful.add(route)
    return [route for route in listed if route in useful]
