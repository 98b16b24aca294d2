"""Merges zones into sections, so that only switches worth operating are left between them."""

from collections import defaultdict
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from cosim.network.elements import GRID
from cosim.network.feeders import Feeders
from cosim.network.links import Link
from cosim.network.problem import Problem


@dataclass(eq=False)
class Section:
    zones: list[int]
    dark: bool  # at the start
    is_trunk: bool = False
    has_load: bool = False
    has_unswitched_load: bool = False  # that has no switch of its own
    has_equipment: bool = False
    concerns_relays: bool = False
    links: dict[Link, "Section"] = field(default_factory=dict)
    fault_links: list[Link] = field(default_factory=list)  # to open before it may be live
    sources: list[str] = field(default_factory=list)  # in service
    tripped_sources: list[str] = field(default_factory=list)
    generators: list[str] = field(default_factory=list)

    @property
    def must_stay_live(self) -> bool:
        return not self.dark and (self.has_load or bool(self.sources))


def find_sections(problem: Problem) -> list[Section]:
    home = _one_for_each_zone(problem)
    inner = [link for link in problem.links if all(zone in home for zone in link.zones)]
    ties = [link for link in inner if not link.closed and link.phases and link.operable]
    closed = [link for link in inner if link.closed]
    kept = _worth_opening(problem, closed, ties)
    for link in [link for link in closed if link not in kept]:
        _merge(home, link)
    kept += ties
    while spare := _spare_links(home, kept, _to_open_for_normal(problem)):
        for link in spare:
            _merge(home, link)
            kept.remove(link)
    for link in kept:
        one, other = (home[zone] for zone in link.zones)
        if one is not other:
            one.links[link], other.links[link] = other, one
    for section in (sections := list(dict.fromkeys(home.values()))):
        section.zones.sort()
        for names in (section.sources, section.generators):
            names.sort(key=problem.network.zone_at)
        section.fault_links.sort(key=lambda link: link.zones)
    return sections


def _one_for_each_zone(problem: Problem) -> dict[int, Section]:
    network, trunk = problem.network, Feeders(problem.network).trunk
    live, source_of = problem.start.supply.live, problem.start.supply.source

    def is_on_the_grid(zone: int) -> bool:
        return bool(live[zone]) and source_of(zone) in network.sources

    home = {
        zone: Section([zone], not live[zone], zone in trunk and is_on_the_grid(zone))
        for zone in np.flatnonzero(problem.restorable).tolist()
    }
    switched = {index for indices in problem.rules.load_switches.values() for index in indices}
    for index, zone in enumerate(network.load_zones.tolist()):
        if zone in home:
            home[zone].has_load = True
            home[zone].has_unswitched_load |= index not in switched
    equipped = [network.zone_at(name) for name in (*network.regulators, *network.capacitors)]
    for zone in home.keys() & {*equipped, *(network.zone_of[der.bus] for der in network.ders)}:
        home[zone].has_equipment = True
    if any(device.has_setting for device in network.protectors):
        # Rule 16: even with no load, a line may be out of reach, and a transformer has its inrush.
        for name in network.branches.keys() - network.switches.keys():
            if (zone := network.zone_at(name)) in home:
                home[zone].concerns_relays = True
    for name in problem.supplies:
        section = home[network.zone_at(name)]
        if name in network.generators:
            section.generators.append(name)
        else:
            (section.sources if name in problem.start.closed else section.tripped_sources).append(
                name
            )
    for link in problem.links:
        if link.closed and len(inside := [zone for zone in link.zones if zone in home]) == 1:
            home[inside[0]].fault_links.append(link)
    return home


def _to_open_for_normal(problem: Problem) -> set[Link]:
    normal = problem.network.normally_closed
    closed = (link for link in problem.links if link.closed and problem.goal.normal)
    return {link for link in closed if normal.isdisjoint(link.switches)}


def _worth_opening(problem: Problem, closed: list[Link], ties: list[Link]) -> list[Link]:
    """Those in the dark area, and those beyond which healthy load has another way to a source.

    A loop that the owner runs closed stays closed while it is live, and so do parallel lines.
    """
    network, after = problem.network, problem.start.supply
    graph = nx.MultiGraph([link.zones for link in closed])
    graph.add_edges_from(
        (GRID, network.zone_at(name)) for name in network.sources if name in problem.start.closed
    )
    radial = {frozenset(ends) for ends in nx.bridges(graph)}
    movable = {
        zone
        for a, b in (tie.zones for tie in ties)
        for zone in after.upstream(a) ^ after.upstream(b)
    }
    for name in network.generators:
        movable |= after.upstream(network.zone_at(name))

    movable.update(zone for link in _to_open_for_normal(problem) for zone in link.zones)

    def is_worth_it(link: Link) -> bool:
        one, other = link.zones
        if not after.live[one]:
            return graph.number_of_edges(one, other) == 1
        fed = one if after.parent[one] == other else other
        if link.is_disconnector and not problem.rules.allow_an_interruption_for(link.switches, 2):
            return False
        return fed in movable and frozenset(link.zones) in radial and not link.is_bank

    return [link for link in closed if link.operable and is_worth_it(link)]


def _spare_links(home: dict[int, Section], kept: list[Link], needed_links: set[Link]) -> list[Link]:
    """Closed links into a dead end that needs no switch, or in series with one as good."""
    around = defaultdict(list)
    for link in kept:
        for zone in link.zones:
            around[home[zone]].append(link)
    spare, touched = [], set[Section]()
    for section, links in around.items():
        every = links + section.fault_links
        is_a_dark_end = section.dark and len(every) == 1
        may_be_too_much = section.has_unswitched_load or section.concerns_relays
        needed = may_be_too_much if is_a_dark_end else section.has_load
        if (
            needed
            or section.has_equipment
            or section.sources
            or section.tripped_sources
            or section.generators
            or len(every) > 2
        ):
            continue
        for link in links:
            ends = {home[zone] for zone in link.zones}
            others = (other for other in every if other is not link)
            as_good = all(
                o.phases == link.phases and o.minutes <= link.minutes and o.duty >= link.duty
                for o in others
            )
            if link.closed and as_good and link not in needed_links and not ends & touched:
                spare.append(link)
                touched |= ends
    return spare


def _merge(home: dict[int, Section], link: Link) -> None:
    keep, gone = sorted((home[zone] for zone in link.zones), key=lambda s: -len(s.zones))
    if keep is not gone:
        for name in ("zones", "fault_links", "sources", "tripped_sources", "generators"):
            getattr(keep, name).extend(getattr(gone, name))
        flags = "is_trunk", "has_load", "has_unswitched_load", "has_equipment", "concerns_relays"
        for name in flags:
            setattr(keep, name, getattr(keep, name) or getattr(gone, name))
        home.update(dict.fromkeys(gone.zones, keep))
