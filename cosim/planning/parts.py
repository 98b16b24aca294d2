"""The parts of the network that stage 1 re-plans in turn: the routes nearest to one dark area."""

import heapq
import random
from collections import Counter
from dataclasses import dataclass

import networkx as nx

from cosim.effort import Effort
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, RouteMap, Topology
from cosim.linear.sections import Section

_UPSTREAM = 0.15  # the cost of moving one more section of a feeder, where a switching pair costs 1

Area = tuple[Section, ...]


@dataclass(frozen=True)
class Part:
    area: Area
    flow: LinearFlow
    is_whole: bool  # it has every route that there is


def dark_areas(route_map: RouteMap) -> list[Area]:
    """The dark sections that closed switches join, with the largest loss first."""
    dark = [section for section in route_map.sections if section.dark]
    graph = nx.Graph(
        (s, far) for s in dark for link, far in s.links.items() if link.closed and far.dark
    )
    graph.add_nodes_from(dark)
    areas = (tuple(s for s in dark if s in part) for part in nx.connected_components(graph))
    worth = {area: sum(map(route_map.value, area)) for area in areas}
    return sorted(
        (area for area in worth if worth[area] > 0), key=lambda area: -round(worth[area], 6)
    )


class Parts:
    """Each area gets its turn until so many in a row have gained nothing. Later turns are shuffled."""

    def __init__(self, route_map: RouteMap, effort: Effort) -> None:
        self.map, self.effort = route_map, effort
        self.areas = dark_areas(route_map)
        self._turns: Counter[Area] = Counter()
        self._barren: Counter[Area] = Counter()
        self._last: tuple[Part, Topology] | None = None

    def next(self, best: Topology) -> Part | None:
        if self._last:
            part, before = self._last
            gained = best.value > before.value * 1.002
            self._barren[part.area] = 0 if gained else self._barren[part.area] + 1
            if part.is_whole and (not gained or best.value >= self.map.most_value):
                return None
        patience = self.effort.patience * (1 if len(self.areas) == 1 else 2)
        if not (areas := [area for area in self.areas if self._barren[area] < patience]):
            return None
        area = min(areas, key=self._turns.__getitem__)
        dice = random.Random(self._turns.total()) if self._barren[area] else None
        self._turns[area] += 1
        self._last = part_around(self.map, area, best, self.effort.routes, dice), best
        return self._last[0]


def part_around(
    route_map: RouteMap,
    area: Area,
    best: Topology,
    most: int,
    dice: random.Random | None = None,
    transfers: bool = True,
) -> Part:
    """The routes that differ least from the best topology so far, and lie nearest to the area."""
    serving = {route.section: route for route in best.routes}
    in_use, distance = {route.link for route in best.routes}, _distances(area, serving)
    chance = {k: dice.uniform(0, 1.5) for s in route_map.sections for k in s.links} if dice else {}

    def cost_of(route: Route) -> float:
        now = serving.get(route.section)
        if route.link in in_use and route.link:
            return 0.0 if now and now.link is route.link else _UPSTREAM
        if now is None and not route.closes:
            return _UPSTREAM / 3
        return (
            (1.0 if now else 0.5)
            + (not route.section.dark and not route.is_transfer)
            + distance.get(_owner(route.section, serving), 0) / 2
            + chance.get(route.link, 0)
        )  # type: ignore[arg-type]

    def is_open(route: Route) -> bool:
        return route not in best.routes and (transfers or route.section.dark)

    starts = [child for route in best.routes for child in route_map.onward(route)] + route_map.roots
    queue = []
    for route in filter(is_open, starts):
        near = [
            distance[o] for o in (route.feeder, _owner(route.section, serving)) if o in distance
        ]
        if near:
            queue.append((min(near) + cost_of(route), route.number, route))
    heapq.heapify(queue)
    listed: list[Route] = []
    while queue and (len(listed) < most or queue[0][0] == cost):
        cost, _, route = heapq.heappop(queue)
        listed.append(route)
        for child in filter(is_open, route_map.onward(route)):
            heapq.heappush(queue, (cost + cost_of(child), child.number, child))
    listed = _without_dead_ends(listed, best)
    feeders = {route.feeder for route in listed}
    feeders |= {
        serving[s].feeder for s in (*area, *(route.section for route in listed)) if s in serving
    }
    return Part(area, LinearFlow(route_map, [*best.routes, *listed], feeders), not queue)


def _owner(section: Section, serving: dict[Section, Route]) -> Route | Section:
    return serving[section].feeder if section in serving else section


def _distances(area: Area, serving: dict[Section, Route]) -> dict[Route | Section, float]:
    """For each feeder, and each section that is still dark, how many feeders lie between it and the area."""
    graph = nx.Graph()
    seen, stack = set(area), list(area)
    while stack:
        section = stack.pop()
        graph.add_node(near := _owner(section, serving))
        for far in section.links.values():
            if near is not _owner(far, serving):
                both_dark = section not in serving and far not in serving
                graph.add_edge(
                    near,
                    _owner(far, serving),
                    weight=0
                    if both_dark
                    else 0.5
                    if section not in serving or far not in serving
                    else 1,
                )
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
