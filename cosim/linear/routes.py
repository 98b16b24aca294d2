"""Unrolls the meshed network into a tree of routes: each way in which a section could be fed.

A radial topology is then a choice of at most one route per section, each with its parent. The
tree has a fixed direction of flow, so its voltages and flows are linear without any big-M.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from operator import attrgetter

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.linear.circuit import link_ends
from cosim.linear.contents import Block, Role, sort_contents
from cosim.linear.known_circuits import circuit_of
from cosim.linear.response import Response, ResponseBuilder
from cosim.linear.sections import Section, find_sections
from cosim.network.gauges import Ranges
from cosim.network.grounding import grounding_of
from cosim.network.links import Link
from cosim.network.problem import Problem
from cosim.network.rotation import needs_its_rotation, reverses_rotation
from cosim.network.state import State

_WORK_OF_A_ROUTE, _WORK_OF_A_RESPONSE, _WORK_OF_A_NODE = 1e-4, 2e-3, 2e-5


@dataclass(eq=False)
class Route:
    section: Section
    blocks: list[Block]
    parent: "Route | None" = None
    link: Link | None = None
    generator: str | None = None
    switches: tuple[str, ...] = ()  # that join it to its parent; or its sources or generator
    closes: tuple[str, ...] = ()  # those of them that are open at the start
    number: int = 0  # in the order in which routes were found
    closes_dead: bool = False  # its link is a bank, or cannot make even this section's current
    isolates: tuple[str, ...] = ()  # rule 14: the switches to open before its loads come back

    @cached_property
    def lineage(self) -> tuple["Route", ...]:
        """The routes from the source down to this one."""
        return (*self.parent.lineage, self) if self.parent else (self,)

    @cached_property
    def is_present(self) -> bool:
        """Whether this is how the section is fed at the start."""
        return not self.closes and (not self.parent or self.parent.is_present)

    @cached_property
    def feeder(self) -> "Route":
        """The generator, or the first route out of the substation."""
        above = self.parent
        return above.feeder if above and not (above.is_present and above.section.is_trunk) else self

    @property
    def is_transfer(self) -> bool:
        """Whether it moves healthy customers, and needs no dark section for that."""
        return not self.is_present and not any(above.section.dark for above in self.lineage)

    @property
    def comes_with_parent(self) -> bool:
        """Whether its switch cannot close later: it closes dead, or has healthy load behind it."""
        return self.closes_dead or bool(self.link and self.link.closed and not self.section.dark)

    @property
    def can_be_left_off(self) -> bool:
        """Whether its parent can come on without it, for a while or for good."""
        return self.section.dark or not self.comes_with_parent

    @property
    def interrupts_its_parent(self) -> bool:
        """Whether healthy load goes off for a moment, so that its switch can close dead."""
        return self.closes_dead and bool(self.closes and self.lineage[-2].section.must_stay_live)

    @cached_property
    def unswitched_value(self) -> float:
        return sum(block.value for block in self.blocks if block.role == Role.UNSWITCHED)


Load = tuple[Route, Block]  # a block with a switch of its own, on a route
Ties = frozenset[tuple[str, ...]]  # what a topology closes: each tie's switches, and each generator
PickUp = Route | Load  # what comes on by one switch, and gets a minute in a schedule


def parents_first(routes: Iterable[Route]) -> list[Route]:
    """In the order in which they were found, which is the same in every run."""
    return sorted(routes, key=attrgetter("number"))


def route_of(pick_up: PickUp) -> Route:
    return pick_up if isinstance(pick_up, Route) else pick_up[0]


@dataclass(frozen=True)
class Topology:
    """Where a plan ends: the live routes, and the switched loads that are on."""

    routes: frozenset[Route]
    loads: frozenset[Load] = field(default_factory=frozenset)

    @property
    def value(self) -> float:
        values = [route.unswitched_value for route in self.routes] + [
            b.value for _, b in self.loads
        ]
        return sum(sorted(values))

    @property
    def kw(self) -> float:
        unswitched = [
            b.kw for route in self.routes for b in route.blocks if b.role == Role.UNSWITCHED
        ]
        return sum(sorted(unswitched + [block.kw for _, block in self.loads]))

    @property
    def ties(self) -> Ties:
        return frozenset(route.closes for route in self.routes if route.closes)

    def on(self, feeder: Route) -> "Topology":
        routes = self.by_feeder.get(feeder, frozenset())
        return Topology(routes, frozenset(load for load in self.loads if load[0] in routes))

    @cached_property
    def by_feeder(self) -> dict[Route, frozenset[Route]]:
        found: dict[Route, set[Route]] = {}
        for route in sorted(self.routes, key=lambda route: route.number):
            found.setdefault(route.feeder, set()).add(route)
        return {feeder: frozenset(routes) for feeder, routes in found.items()}


class RouteMap:
    """Finds routes, and builds their responses, as they are asked for.

    With `planned`, the taps and capacitors that the scenario hands to the plan are at their best.
    """

    def __init__(
        self, problem: Problem, ranges: Ranges, at_start: Floats, planned: bool, clock: Clock
    ) -> None:
        """`at_start` are the AC readings at the start. The linear model's work goes on `clock`."""
        self.clock = clock
        self.problem, self.network, self.ranges = problem, problem.network, ranges
        self.planned, self.at_start = planned, at_start
        self.sections = find_sections(problem)
        self._contents = sort_contents(problem, self.sections, ranges)
        self._builders: dict[Section, ResponseBuilder] = {}
        self._responses: dict[tuple[Section, Link | str | None], Response] = {}
        self._onward: dict[Route, list[Route]] = {}
        self._fits: dict[tuple[Section, Link], bool] = {}
        self._isolation: dict[Section, tuple[str, ...]] = {}
        self._numbers = count(1)
        self.most_value = float(problem.values[problem.within_reach].sum())
        # In tolerances: how far below its forecast a dead band or a planned tap may put a voltage.
        regulators = self.network.regulators.values()
        bands = [each.band_volts / each.target_volts / 2 for each in regulators]
        self.band = 1000 * (0.1 if planned else max(bands, default=0))
        self.roots = list(self._roots())
        present = [root for root in self.roots if root.is_present]
        for route in present:
            present += [child for child in self.onward(route) if child.is_present]
        self.present = Topology(frozenset(present))
        self.roots += self._new_islands()

    def normal(self) -> Topology:
        """The routes of the normal state with all their loads, as far as the rules allow them."""
        normal, served = self.network.normally_closed, set[Section]()
        routes = [root for root in self.roots if not root.generator]
        served.update(root.section for root in routes)
        for route in routes:
            for child in self.onward(route):
                if normal.issuperset(child.switches) and child.section not in served:
                    routes.append(child)
                    served.add(child.section)
        loads = ((route, block) for route in routes for block in route.blocks if block.is_switched)
        return Topology(frozenset(routes), frozenset(loads))

    def value(self, section: Section) -> float:
        return sum(block.value for block in self._contents[section].blocks)

    def settled_state(self, topology: Topology) -> State:
        """As if a plan had reached it long ago."""
        state, used = self.problem.start.copy(), {route.link for route in topology.routes}
        seamless = self.problem.scenario.switching.transfer == "closed"
        state.closed.difference_update(self.network.generators)
        for route in topology.routes:
            for link in (*route.section.links, *route.section.fault_links):
                state.closed.difference_update(link.switches if link not in used else ())
            state.closed.update(route.switches)
            for block in route.blocks:
                state.shed[block.loads] = block.is_switched and (route, block) not in topology.loads
                if not (len(block.loads) or route.is_present or seamless):
                    state.der_from[np.isin(self.network.der_zones, route.section.zones)] = np.inf
        state.settle()
        return state

    def onward(self, route: Route) -> list[Route]:
        if route not in self._onward:
            self._onward[route] = list(self._if_fit(self._extend(route)))
        return self._onward[route]

    def response(self, route: Route) -> Response:
        section = route.section
        if (key := (section, route.link or route.generator)) not in self._responses:
            if section not in self._builders:
                inside = section, self._contents[section], self.planned
                self._builders[section] = ResponseBuilder(self.problem, self.ranges, *inside)
            feed = route.link or route.switches
            circuit = circuit_of(self.network, section, self._contents[section], feed)
            self.clock.work += _WORK_OF_A_RESPONSE + _WORK_OF_A_NODE * circuit.size
            seen = self.at_start * (1 if route.is_present else np.nan)
            self._responses[key] = self._builders[section].build(circuit, route.generator, seen)
        return self._responses[key]

    def _roots(self) -> Iterator[Route]:
        """From the sources, and from the generators that are running."""
        for section in self.sections:
            if sources := tuple(section.sources or section.tripped_sources[:1]):
                yield self._new(section, None, None, None, sources)
            for name in self.problem.start.closed.intersection(section.generators):
                yield self._new(section, None, None, name, (name,))

    def _new_islands(self) -> Iterator[Route]:
        for section in (section for section in self.sections if not section.sources):
            for name in section.generators:
                is_idle = name not in self.problem.start.closed
                if is_idle and self._is_quick_enough(section, name, island=True):
                    yield from self._if_fit([self._new(section, None, None, name, (name,))])

    def _if_fit(self, routes: Iterable[Route]) -> Iterator[Route]:
        """Rule 4: those on which the section keeps its phase rotation and its ground source."""
        network = self.network
        for route in routes:
            zones, path = route.section.zones, [above.switches for above in route.lineage]
            if route.is_present:
                yield route
            elif not (reverses_rotation(network, path) and needs_its_rotation(network, zones)):
                closed = set(self._inner_switches).union(*path)
                (live := np.zeros(len(network.zone_buses), dtype=bool))[zones] = True
                if not grounding_of(network).lost(closed, live):
                    yield route

    @cached_property
    def _inner_switches(self) -> list[str]:
        """Those that stay closed within a section."""
        home = {zone: section for section in self.sections for zone in section.zones}
        inner = (k for k in self.problem.links if home.get(k.zones[0]) is home.get(k.zones[1], k))
        return [name for link in inner if link.closed for name in link.switches]

    def _new(
        self,
        section: Section,
        parent: Route | None,
        link: Link | None,
        generator: str | None,
        switches: tuple[str, ...],
    ) -> Route:
        closes = tuple(name for name in switches if name not in self.problem.start.closed)
        self.clock.work += _WORK_OF_A_ROUTE
        blocks = self._contents[section].blocks
        route = Route(
            section, blocks, parent, link, generator, switches, closes, next(self._numbers)
        )
        route.closes_dead = link is not None and self._closes_dead(section, link)
        if self.problem.start.darkened and not route.is_present:
            if section not in self._isolation:
                loads = self.network.in_zones(section.zones)
                self._isolation[section] = tuple(self.problem.start.to_isolate_for(loads))
            route.isolates = self._isolation[section]
        return route

    def _closes_dead(self, section: Section, link: Link) -> bool:
        """Rule 13, by the least that the section's loads without a switch can draw."""
        if link.is_bank or link.duty == np.inf:
            return link.is_bank
        problem, demand, kw = self.problem, self.problem.demand, 0.0
        shapes = demand.shapes(demand.check_minutes() or [problem.start.minute]).real.min(axis=0)
        for block in (b for b in self._contents[section].blocks if not b.is_switched):
            is_cold = block.is_lost and demand.is_cold(problem.start.minute - block.off_since)
            minutes_off = problem.start.minute - block.off_since
            peak = demand.curves.of(block.loads).factor(0, minutes_off) if is_cold else 1
            kw += float(
                (self.network.peak_kw[block.loads] * peak).sum() * (block.shape_shares @ shapes)
            )
        volts = self.network.base_volts[self.network.branches[link.switches[0]].nodes[0]]
        highest_volts = volts * problem.scenario.limits.v_max
        return 1e3 * kw / (highest_volts * max(1, link.phases)) > link.duty

    def _extend(self, route: Route) -> Iterator[Route]:
        """Only the rules bar a route, never an estimate of what it could carry."""
        passed, island = {above.section for above in route.lineage}, route.lineage[0].generator
        last = next((above.closes for above in reversed(route.lineage) if above.closes), ())
        for link, section in route.section.links.items():
            if section.sources or section in passed:
                continue
            if link.closed and route.is_present:
                yield self._new(section, route, link, None, link.switches)
                continue
            closing = (last if link.closed else link.switches)[-1]
            if (
                self._has_its_phases(section, link)
                and self._is_quick_enough(section, closing, bool(island))
                and self._may_close(link, route.section, section)
            ):
                yield self._new(section, route, link, None, link.switches)

    def _may_close(self, link: Link, feeding: Section, fed: Section) -> bool:
        """A switch that closes dead takes the healthy load that feeds it off for a moment."""
        if link.closed or not (feeding.must_stay_live and self._closes_dead(fed, link)):
            return True
        return self.problem.rules.allow_an_interruption_for(link.switches, 1)

    def _is_quick_enough(self, section: Section, closing: str, island: bool) -> bool:
        """Whether its healthy customers, if it has any, may be transferred by this close."""
        if not section.must_stay_live:
            return True
        in_an_island = self.problem.start.supply.source(section.zones[0]) in self.network.generators
        return self.problem.rules.allow_a_transfer_by(closing, island or in_an_island)

    def _has_its_phases(self, section: Section, link: Link) -> bool:
        if (section, link) not in self._fits:
            network, nodes = self.network, self._contents[section].nodes
            near, far = link_ends(network, link, section)
            given = (network.is_phase[near] & network.is_phase[far]).sum()
            level = np.isclose(network.base_volts[nodes], network.base_volts[near[0]], rtol=0.05)
            needed = set(network.node_phases[nodes[level & network.is_phase[nodes]]].tolist())
            self._fits[section, link] = given >= len(needed - {0})
        return self._fits[section, link]
