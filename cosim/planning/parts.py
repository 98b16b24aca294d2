"""The parts of the network that stage 1 re-plans in turn: the routes nearest to one dark area."""

import heapq
import math
import random
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx

from cosim.base.effort import LEAST_GAIN, SHUFFLE, Effort
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, RouteMap, Topology
from cosim.linear.sections import Section
from cosim.network.links import Link
from cosim.planning.candidate import Candidate

Area = tuple[Section, ...]


@dataclass(frozen=True)
class Part:
    area: Area
    flow: LinearFlow
    is_whole: bool  # it has every route that there is

    @property
    def sections(self) -> set[Section]:
        return {
            route.section
            for route in self.flow.routes
            if not (route.is_present and route.section.is_trunk)
        }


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


def largest_dark_area(route_map: RouteMap) -> Area:
    """One in which only single loads wait is taken only if there is no other."""
    return max(dark_areas(route_map), key=lambda area: any(section.dark for section in area))


def _by_feeder(route_map: RouteMap, is_wanted: Callable[[Section], bool]) -> list[Area]:
    """The wanted ones of the sections that are live at the start."""
    feeders = (sorted(own, key=lambda r: r.number) for own in route_map.present.by_feeder.values())
    areas = (tuple(r.section for r in routes if is_wanted(r.section)) for routes in feeders)
    return list(filter(None, areas))


class Parts:
    """Each area gets its turn until it has gained nothing for a while. Later turns are shuffled."""

    def __init__(
        self,
        route_map: RouteMap,
        effort: Effort,
        overloaded_zones: frozenset[int],
        look: int,
        one_turn_each: bool,
    ) -> None:
        """A later `look` draws other parts, and only around the areas that still lack something."""
        self.map, self.effort, self._look = route_map, effort, look
        self._one_turn_each = one_turn_each
        overloaded = _by_feeder(route_map, lambda s: not overloaded_zones.isdisjoint(s.zones))
        areas = dict.fromkeys([*overloaded, *dark_areas(route_map)])
        self.areas = list(areas) if effort.stage_1 else []
        self._turns: Counter[Area] = Counter()
        self._turns_without_gain: dict[Area, float] = dict.fromkeys(self.areas, 0)
        self._size = 1.0  # of a part, as a share of the full size
        self._last_batch: list[Part] = []
        self._best_before: Candidate | None = None  # when the last batch began,
        self._spent_before = 0.0  # and the effort by then

    def next(self, best: Candidate, effort_spent: float, has_proposals_left: bool) -> list[Part]:
        """The part whose turn it is, and others that share nothing with it; none at the end.

        `has_proposals_left` says that the last batch ended with stage 1 still promising more than
        AC had given. Such a turn counts for less.
        """
        self._take_stock(best, effort_spent, has_proposals_left)
        patience = self.effort.patience * min(2, len(self.areas) + bool(best.excess_left))
        areas = [area for area in self.areas if self._turns_without_gain[area] < patience]
        if self._look:
            areas = [area for area in areas if self._lacks_something(area, best)]
        batch, taken = list[Part](), set[Section]()
        for area in sorted(areas, key=self._turns.__getitem__):
            neighbours = (far for section in area for far in section.links.values())
            if effort_spent >= self.effort.total or (batch and not taken.isdisjoint(neighbours)):
                continue
            is_shuffled = self._turns_without_gain[area] or self._size < 1 or self._look > 1
            dice = random.Random(self._turns.total() + 1000 * self._look) if is_shuffled else None
            part = part_around(self.map, area, best.topology, self.effort, self._size, dice)
            if taken.isdisjoint(part.sections):
                self._turns[area] += 1
                batch, taken = [*batch, part], taken | part.sections
        self._last_batch, self._best_before, self._spent_before = batch, best, effort_spent
        return batch

    def _lacks_something(self, area: Area, best: Candidate) -> bool:
        own = frozenset(route for route in best.topology.routes if route.section in area)
        served = Topology(own, frozenset(x for x in best.topology.loads if x[0] in own)).value
        is_off = served < sum(map(self.map.value, area)) * (1 - 1e-9)
        return is_off or any(best.overloaded_zones.intersection(each.zones) for each in area)

    def is_spent(self, effort_spent: float) -> bool:
        """Whether the present batch has had its effort."""
        return effort_spent - self._spent_before > self.effort.per_part

    def _take_stock(self, best: Candidate, effort_spent: float, has_proposals_left: bool) -> None:
        """Count the last batch against its areas, and fit the size of parts to their effort."""
        if not (before := self._best_before):
            return
        gained = best.topology.value > before.topology.value * (1 + LEAST_GAIN)
        gained |= best.excess_left < before.excess_left
        has_proposals_left &= len(self.areas) > 1  # only a storm is worth the longer search
        is_done = best.topology.value >= self.map.most_value and not best.excess_left
        gained |= is_done and best.totals.operations < before.totals.operations
        was_cut_short = self.is_spent(effort_spent)
        weight = self._size * (self.effort.unfinished_turn if has_proposals_left else 1)
        for part in self._last_batch:
            is_exhausted = part.is_whole and not was_cut_short and (is_done or not gained)
            is_exhausted = self._one_turn_each or (is_exhausted and not has_proposals_left)
            seen = part.sections
            for area in (a for a in self.areas if a is part.area or seen.issuperset(a)):
                turns = 0 if gained else self._turns_without_gain[area] + weight
                self._turns_without_gain[area] = math.inf if is_exhausted else turns
        spent = effort_spent - self._spent_before
        if spent > self.effort.too_large * self.effort.per_part:
            self._size /= 2
        elif 8 * spent <= self.effort.per_part:
            self._size = min(1, 2 * self._size)  # twice the routes take about eight times as long


def part_around(
    route_map: RouteMap,
    area: Area,
    best: Topology,
    effort: Effort,
    share: float,
    dice: random.Random | None,
) -> Part:
    """The routes that differ least from the best topology so far, and lie nearest to the area."""
    serving = {route.section: route for route in best.routes}
    in_use, distance = {route.link for route in best.routes}, _distances(area, serving)
    size, step = effort.routes * share, effort.next_section
    if dice:  # around one of the area's feeders or dark sections
        distance = _distances((dice.choice(area),), serving)
    links = (link for section in route_map.sections for link in section.links)
    chance: dict[Link | None, float] = {k: dice.uniform(0, SHUFFLE) for k in links} if dice else {}

    def cost_of(route: Route) -> float:
        now = serving.get(route.section)
        if route.link and route.link in in_use:
            return 0.0 if now and now.link is route.link else step
        if not route.closes:
            return step if now else step / 3
        further = distance.get(_owner(route.section, serving), 0) / 2
        return (1.0 if now else 0.5) + further + chance.get(route.link, 0)

    queue, listed = [], list[Route]()
    for route in _next_to(route_map, best):
        ends = route.feeder, _owner(route.section, serving)
        if near := [distance[end] for end in ends if end in distance]:
            queue.append((min(near) + cost_of(route), route.number, route))
    heapq.heapify(queue)
    while queue and size > 0:
        cost, _, route = heapq.heappop(queue)
        listed.append(route)
        size -= effort.indivisible_route_weight if route.unswitched_value else 1
        for child in route_map.onward(route):
            heapq.heappush(queue, (cost + cost_of(child), child.number, child))
    return Part(area, _flow_with(route_map, best, listed, () if dice else area), not queue)


def ties_into(route_map: RouteMap, area: Area, topology: Topology, size: int) -> LinearFlow:
    """For the first plan: each way into what is still dark, with all that lies beyond it."""
    dark = {s for s in route_map.sections if s.dark} - {r.section for r in topology.routes}
    listed = list[Route]()
    heads = deque(route for route in _next_to(route_map, topology) if route.section in dark)
    while heads and len(listed) < size:
        beyond = [heads.popleft()]
        for route in beyond if beyond[0].section in area or not beyond[0].section.has_load else ():
            listed.append(route)
            for child in (child for child in route_map.onward(route) if child.section in dark):
                (heads if child.closes else beyond).append(child)
    return _flow_with(route_map, topology, listed, ())


def one_more_section(
    route_map: RouteMap, topology: Topology, worth: float, ties: bool
) -> list[Route]:
    """The way on to each nearest dark section that is worth more than this, for AC to try.

    Under a cap on operations, all that hangs on such a section comes too, rather than be opened.
    """
    is_capped = ties and route_map.problem.operations_left is not None
    served, found = {route.section for route in topology.routes}, dict[Route, None]()
    stack = sorted(topology.routes, key=lambda route: -route.number)
    while stack:
        for route in route_map.onward(stack.pop()):
            if route.section.dark and route.section not in served and (ties or not route.closes):
                served.add(route.section)
                by_tie = any(r.closes and r not in topology.routes for r in route.lineage)
                if not route.section.has_load or (is_capped and not by_tie):
                    stack.append(route)
                if is_capped and not by_tie:
                    found[route] = None
                elif not route.section.has_load:
                    continue
                elif (route.unswitched_value if by_tie else route_map.value(route.section)) > worth:
                    found |= dict.fromkeys(r for r in route.lineage if r not in topology.routes)
    return list(found)


def _next_to(route_map: RouteMap, topology: Topology) -> list[Route]:
    live = sorted(topology.routes, key=lambda route: route.number)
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
