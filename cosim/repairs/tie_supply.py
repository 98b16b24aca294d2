"""Which zones the ties could feed while some faults are left, by the linear model and no solver.

Each feeder has its own load first. The tie that brings most back then takes what fits, and so on.
Where no tie has room, one transfer to another feeder may make it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

from cosim.base.clock import Clock
from cosim.linear.corrections import Corrections
from cosim.linear.one_feeder import FeederSweep
from cosim.linear.routes import Route, RouteMap, Topology, parents_first
from cosim.linear.sections import Section
from cosim.network.faults import OutOfService
from cosim.opendss.judging.search_replay import SearchReplay

_WORK_OF_A_ROUTE = 2.5e-6
Feeder = frozenset[Route]  # all of its live routes
Subtree = tuple[Route, ...]  # from its head down


@dataclass(frozen=True)
class _Gain:
    kw: float
    feeders: Mapping[Route, Feeder]  # those that change, as they are afterwards


class TieSupply:
    def __init__(self, repaired: SearchReplay, clock: Clock) -> None:
        """`repaired` starts where the real problem does, but has no fault left."""
        problem, readings = repaired.problem, repaired.frames[0].values
        assert readings is not None
        self._map = RouteMap(problem, repaired.planning_ranges, readings, False, clock)
        self._sweep = FeederSweep(self._map, with_switched_loads=True)
        self._sweep.start_anew(self._map.normal(), Corrections(are_without_ac=True))
        self._kw = {s: float(problem.network.zone_kw[s.zones].sum()) for s in self._map.sections}
        # Most feeders and areas are the same from one set of faults to the next.
        self._picked_up = cache(self._pick_up)
        self._transferred = cache(self._transfer)

    def zones_fed(self, out: OutOfService) -> list[int]:
        barred = {s for s in self._map.sections if not out.zones.isdisjoint(s.zones)}
        sources = (root for root in self._map.roots if not root.generator)
        own = (route for root in sources for route in self._beyond(root, barred, out))
        feeders = dict(Topology(frozenset(own)).by_feeder)
        while gain := self._best_gain(feeders, barred, out):
            feeders |= gain.feeders
        return [zone for own in feeders.values() for route in own for zone in route.section.zones]

    def _best_gain(
        self, feeders: Mapping[Route, Feeder], barred: set[Section], out: OutOfService
    ) -> _Gain | None:
        feeds = {r.section: r for r in parents_first(r for own in feeders.values() for r in own)}
        self._map.clock.work += _WORK_OF_A_ROUTE * len(feeds)
        onward = (child for route in feeds.values() for child in self._map.onward(route))
        ties = [
            route
            for route in (*onward, *self._map.roots)
            if feeds.get(route.section) is not route and out.switches.isdisjoint(route.switches)
        ]
        taken = barred.union(feeds)
        areas = [area for tie in ties if self._load(area := self._beyond(tie, taken, out))]
        direct = (self._picked_up(feeders.get(a[0].feeder, frozenset()), a) for a in areas)
        return _largest(direct) or _largest(self._after_a_transfer(feeders, feeds, ties, areas))

    def _after_a_transfer(
        self,
        feeders: Mapping[Route, Feeder],
        feeds: Mapping[Section, Route],
        ties: list[Route],
        areas: list[Subtree],
    ) -> Iterator[_Gain]:
        for tie in (tie for tie in ties if tie.section in feeds and tie.parent):
            giving, taking = feeds[tie.section].feeder, tie.feeder
            if giving is taking or giving.section.is_trunk:
                continue
            for area in (area for area in areas if area[0].feeder is giving):
                left, grown = self._transferred(
                    feeders[giving], feeders.get(taking, frozenset()), tie, area[0]
                )
                gain = self._picked_up(left, area)
                yield _Gain(gain.kw, {**gain.feeders, taking: grown})

    def _beyond(self, head: Route, taken: set[Section], out: OutOfService) -> Subtree:
        """All that normally closed switches join to this route, of the sections not `taken`."""
        normal = self._map.network.normally_closed
        routes = [] if head.section in taken else [head]
        seen = {head.section}
        for route in routes:
            for child in self._map.onward(route):
                is_usable = normal.issuperset(child.switches) and out.switches.isdisjoint(
                    child.switches
                )
                if is_usable and child.section not in taken and child.section not in seen:
                    routes.append(child)
                    seen.add(child.section)
        self._map.clock.work += _WORK_OF_A_ROUTE * len(routes)
        return tuple(routes)

    def _pick_up(self, own: Feeder, area: Subtree) -> _Gain:
        """All of the area, or else each section that still fits, the nearest first."""
        head, fed = area[0], area
        if not self._fits(head.feeder, own, area):
            fed = ()
            for route in area:
                is_reached = route is head or route.parent in fed
                is_empty = not self._kw[route.section]
                if is_reached and (is_empty or self._fits(head.feeder, own, (*fed, route))):
                    fed += (route,)
        return _Gain(self._load(fed), {head.feeder: own.union(fed)})

    def _transfer(
        self, giving: Feeder, taking: Feeder, tie: Route, staying: Route
    ) -> tuple[Feeder, Feeder]:
        """Both feeders after the tie has taken as much as fits, of what does not feed `staying`."""
        after = giving, taking
        old_feed = next(route for route in giving if route.section is tie.section)
        for opened in (r for r in reversed(old_feed.lineage) if r not in staying.lineage):
            leaving = [route for route in giving if opened in route.lineage]
            links, arriving = {route.link for route in leaving if route is not opened}, [tie]
            for route in arriving:
                arriving += (child for child in self._map.onward(route) if child.link in links)
            if len(arriving) < len(leaving) or not self._fits(tie.feeder, taking, arriving):
                break
            after = giving.difference(leaving), taking.union(arriving)
        return after

    def _fits(self, feeder: Route, own: Feeder, more: Iterable[Route]) -> bool:
        before, after = (self._sweep.loading(feeder, each) for each in (own, own.union(more)))
        return after.excess_kva <= before.excess_kva + 1e-6

    def _load(self, routes: Subtree) -> float:
        return sum(self._kw[route.section] for route in routes)


def _largest(gains: Iterable[_Gain]) -> _Gain | None:
    return max((gain for gain in gains if gain.kw > 0), key=lambda gain: gain.kw, default=None)
