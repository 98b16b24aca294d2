"""Unrolls the meshed network into a tree of routes: each way in which a section could be fed.

A radial topology is then a choice of at most one route per section, each with its parent. The
tree has a fixed direction of flow, so its voltages and flows are linear without any big-M.
"""

import heapq
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from cosim.linear.circuit import entry_by_link, entry_by_sources, link_ends
from cosim.linear.contents import sort_contents
from cosim.linear.response import Response, ResponseBuilder
from cosim.linear.sections import Link, Section, find_sections
from cosim.network.elements import Capacitor
from cosim.network.gauges import Bounds, Kind
from cosim.network.outage import Outage

# A tie into the dark area, or a generator, is a detour of 1; a tie between healthy feeders, of 2.
LONGEST_DETOUR = 4
MOST_ROUTES = 1500
FEW_ROUTES = 120  # up to so many, a detour may be of any length


@dataclass(eq=False)
class Route:
    section: Section
    response: Response
    parent: "Route | None" = None
    link: Link | None = None
    generator: str | None = None
    detour: int = 0
    spare_kw: float = np.inf  # what the route could still carry, at best
    switching_minutes: float = 0  # of the last tie or generator on it
    children: list["Route"] = field(default_factory=list)
    columns: slice = field(init=False)  # its own inputs, the first being whether it is live
    subtree: slice = field(init=False)

    @property
    def is_present(self) -> bool:
        """Whether this is how the section is fed at minute 0."""
        return self.detour == 0

    @property
    def live(self) -> int:
        return self.columns.start

    @cached_property
    def lineage(self) -> tuple["Route", ...]:
        """The routes from the source down to this one."""
        return (*self.parent.lineage, self) if self.parent else (self,)

    @cached_property
    def feeder(self) -> "Route":
        """The generator, or the first route out of the source's own section."""
        root, *rest = self.lineage
        return rest[0] if rest and not root.generator else root


class RouteFinder:
    def __init__(self, outage: Outage, bounds: Bounds, planned: bool) -> None:
        self.outage, self.network, self.bounds = outage, outage.network, bounds
        self.sections = find_sections(outage)
        self.contents = sort_contents(outage, self.sections, bounds)
        self._firm_kw = {section: inside.firm_kw for section, inside in self.contents.items()}
        self._builders = {
            section: ResponseBuilder(
                self.network, bounds, section, inside, self._changeable(inside.capacitors, planned)
            )
            for section, inside in self.contents.items()
        }
        self._responses: dict[tuple[Section, Link, bool], Response] = {}
        self._spare: dict[tuple[Response, Link], float] = {}
        self._fits: dict[tuple[Section, Link], bool] = {}

    def routes(self) -> list[Route]:
        """Parents come before their children, and each subtree is contiguous."""
        roots, order = self._roots(), count()
        queue = [(route.detour, next(order), route) for route in roots]
        heapq.heapify(queue)
        listed = 0
        while queue:
            _, _, route = heapq.heappop(queue)
            most = MOST_ROUTES if route.detour <= LONGEST_DETOUR else FEW_ROUTES
            if listed >= most and route.detour > 1:
                break
            listed += 1
            if route.parent:
                route.parent.children.append(route)
            for link, section in route.section.links.items():
                if child := self._extend(route, link, section):
                    heapq.heappush(queue, (child.detour, next(order), child))
        return [route for root in roots for route in _worthwhile(root)]

    def lacks_phases(self, link: Link, section: Section) -> bool:
        """Whether feeding the section through this link would leave one of its phases dead."""
        if (section, link) not in self._fits:
            network, nodes = self.network, self.contents[section].nodes
            near, far = link_ends(network, link, section)
            given = (network.is_phase[near] & network.is_phase[far]).sum()
            level = np.isclose(network.base_volts[nodes], network.base_volts[near[0]], rtol=0.05)
            names = (network.node_names[node] for node in nodes[level & network.is_phase[nodes]])
            self._fits[section, link] = given >= len(
                {name[-2:] for name in names} & {".1", ".2", ".3"}
            )
        return not self._fits[section, link]

    def _changeable(self, capacitors: list[Capacitor], planned: bool) -> list[Capacitor]:
        """The plan's to switch, or else off and free to come on by their own control."""
        if planned and self.outage.scenario.control.capacitors == "planned":
            return capacitors
        return [bank for bank in capacitors if bank.controls and bank.share_on < 1]

    def _roots(self) -> list[Route]:
        network, roots = self.network, []
        for section in self.sections:
            build = self._builders[section].build
            if section.sources:
                entry = entry_by_sources(network, [network.sources[s] for s in section.sources])
                roots.append(Route(section, build(entry, None, ders_on=True)))
                continue
            for name in section.generators:
                unit, minutes = network.generators[name], self.outage.rules.minutes(name)
                response = build(entry_by_sources(network, [unit]), name, ders_on=False)
                spare_kw = 1.1 * unit.kw - self._firm_kw[section]
                route = Route(section, response, None, None, name, 1, spare_kw, minutes)
                if spare_kw >= 0 and not self._too_slow(section, minutes):
                    roots.append(route)
        return roots

    def _extend(self, route: Route, link: Link, section: Section) -> Route | None:
        if section.sources or any(section is earlier.section for earlier in route.lineage):
            return None
        detour, minutes = route.detour, route.switching_minutes
        if not link.closed:
            detour += 1 if section.dark or route.section.dark else 2
            minutes = link.minutes
        spare_kw = min(route.spare_kw, self._spare_kw(route.response, link))
        seamless = self.outage.scenario.switching.transfer == "closed"
        if detour:
            spare_kw -= self._firm_kw[section] * 0.9  # loads shrink with the voltage
            island = route.lineage[0].generator
            slow = self._too_slow(section, minutes) and (island or not seamless)
            if spare_kw < 0 or slow or self.lacks_phases(link, section):
                return None
        ders_on = not detour or seamless or not self.contents[section].ders
        if (section, link, ders_on) not in self._responses:
            entry = entry_by_link(self.network, link, section)
            response = self._builders[section].build(entry, None, ders_on)
            self._responses[section, link, ders_on] = response
        response = self._responses[section, link, ders_on]
        if not detour:
            spare_kw -= self._firm_kw[section] * 0.9 * (not self.contents[section].ders)
        return Route(section, response, route, link, None, detour, spare_kw, minutes)

    def _too_slow(self, section: Section, minutes: float) -> bool:
        """Whether healthy customers would be off for too long while this closes."""
        allowed = self.outage.scenario.cold_load.after_minutes
        return section.has_load and not section.dark and minutes > allowed

    def _spare_kw(self, response: Response, link: Link) -> float:
        """More than the ratings between the entry and this exit could ever let through."""
        if (response, link) not in self._spare:
            rated = self.bounds.gauges.kind[response.gauges] == Kind.LOADING
            per_kw = np.abs(response.readings[rated, response.exits[link]])
            per_kw /= self.bounds.high[response.gauges[rated], None]
            with np.errstate(divide="ignore"):
                self._spare[response, link] = float((1.1 / per_kw.max(axis=0, initial=0)).sum())
        return self._spare[response, link]


def _worthwhile(route: Route) -> list[Route]:
    """The route and its descendants, without new dead ends that feed nothing."""
    below = {child: _worthwhile(child) for child in route.children}
    route.children = [child for child, routes in below.items() if routes]
    comes_along = route.link is not None and route.link.closed
    if route.children or route.section.has_load or route.is_present or comes_along:
        return [route, *(descendant for routes in below.values() for descendant in routes)]
    return []
