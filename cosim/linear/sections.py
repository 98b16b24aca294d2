"""Merges zones into sections, so that only switches worth operating are left between them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx
import numpy as np

from cosim.network.elements import GRID, Switch
from cosim.network.outage import Outage

# Ring 0 are the ties to the dark area. The ties of each further ring can unload the ring before.
RINGS = 2


@dataclass(frozen=True)
class Link:
    """A switch, or a bank of single-phase ones, between two zones."""

    switches: tuple[str, ...]
    zones: tuple[int, int]
    closed: bool
    phases: int
    minutes: float

    @property
    def is_bank(self) -> bool:
        """A bank goes one pole at a time, so it may be operated only while both sides are dead."""
        return len(self.switches) > 1


@dataclass(eq=False)
class Section:
    zones: list[int]
    dark: bool
    links: dict[Link, "Section"] = field(default_factory=dict)
    fault_links: list[Link] = field(default_factory=list)  # to open before it may be live
    sources: list[str] = field(default_factory=list)
    generators: list[str] = field(default_factory=list)
    has_load: bool = False


def find_sections(outage: Outage) -> list[Section]:
    return _Reduction(outage).sections()


def find_links(outage: Outage) -> list[Link]:
    banks: dict[tuple[int, int, bool], list[list[Switch]]] = defaultdict(list)
    for switch in outage.network.switches.values():
        near, far = sorted(switch.zones)
        if near not in (GRID, far):
            parallel = banks[near, far, switch.name in outage.closed]
            fits = (b for b in parallel if not any(switch.phases & s.phases for s in b))
            if (bank := next(fits, None)) is None:
                parallel.append(bank := [])
            bank.append(switch)
    return [
        Link(
            switches=tuple(switch.name for switch in bank),
            zones=(near, far),
            closed=closed,
            phases=sum(len(switch.phases) for switch in bank),
            minutes=sum(outage.rules.minutes(switch.name) for switch in bank),
        )
        for (near, far, closed), parallel in sorted(banks.items())
        for bank in parallel
    ]


def inseparable_from_faults(outage: Outage, links: Iterable[Link]) -> set[int]:
    """The faulted zones, with those that a locked switch joins to them."""
    stuck = nx.Graph(
        link.zones
        for link in links
        if link.closed and not all(map(outage.may_operate, link.switches))
    )
    stuck.add_nodes_from(outage.faulted_zones)
    return {z for fault in outage.faulted_zones for z in nx.node_connected_component(stuck, fault)}


class _Reduction:
    def __init__(self, outage: Outage) -> None:
        self.outage, self.network = outage, outage.network
        self.links = find_links(outage)
        self.healthy = set(np.flatnonzero(outage.after.live).tolist())
        self.faulted = inseparable_from_faults(outage, self.links)
        self.usable = set(np.flatnonzero(outage.usable).tolist()) - self.faulted
        self.sources = [name for name in self.network.sources if name in outage.closed]
        self.generators = [
            name
            for name in sorted(self.network.generators, key=self.network.zone_at)
            if outage.may_operate(name) and self.network.zone_at(name) in self.usable
        ]

    def sections(self) -> list[Section]:
        network = self.network
        inner = [link for link in self.links if self.usable.issuperset(link.zones)]
        ties, movable = self._ties_that_matter([link for link in inner if not link.closed])
        home = {zone: Section([zone], zone not in self.healthy) for zone in sorted(self.usable)}
        for zone in self.usable.intersection(network.load_zones.tolist()):
            home[zone].has_load = True
        for name in self.sources:
            home[network.zone_at(name)].sources.append(name)
        for name in self.generators:
            home[network.zone_at(name)].generators.append(name)
        for link in self.links:
            if link.closed and len(outside := set(link.zones) - self.faulted) == 1:
                home[outside.pop()].fault_links.append(link)
        closed = [link for link in inner if link.closed]
        choices = [link for link in self._bridges(closed) if self._may_open(link, movable)]
        for link in (link for link in closed if link not in choices):
            _merge(home, link)
        kept = [*choices, *ties]
        while spare := self._spare_link(home, kept):
            _merge(home, spare)
            kept.remove(spare)
        for link in kept:
            one, other = (home[zone] for zone in link.zones)
            if one is not other:
                one.links[link], other.links[link] = other, one
        return list(dict.fromkeys(home.values()))

    def _ties_that_matter(self, ties: list[Link]) -> tuple[list[Link], set[int]]:
        """The ties near the outage, and the healthy zones whose supply they could change."""
        upstream = self.outage.after.upstream
        detours = {
            tie: upstream(tie.zones[0]) ^ upstream(tie.zones[1])
            for tie in ties
            if tie.phases and all(map(self.outage.may_operate, tie.switches))
            if not (tie.is_bank and self.healthy.intersection(tie.zones))
        }
        chosen = [tie for tie in detours if not self.healthy.issuperset(tie.zones)]
        movable = set().union(*(detours[tie] for tie in chosen))
        for _ in range(RINGS):
            chosen += [tie for tie in detours if tie not in chosen and detours[tie] & movable]
            movable = movable.union(*(detours[tie] for tie in chosen))
        paths = (upstream(self.network.zone_at(name)) for name in self.generators)
        return chosen, movable.union(*(path for path in paths if path & movable))

    def _bridges(self, closed: list[Link]) -> list[Link]:
        """A loop that the owner runs closed stays closed."""
        graph = nx.MultiGraph([link.zones for link in closed])
        graph.add_edges_from((GRID, self.network.zone_at(name)) for name in self.sources)
        bridges = {frozenset(ends) for ends in nx.bridges(graph)}
        return [link for link in closed if frozenset(link.zones) in bridges]

    def _may_open(self, link: Link, movable: set[int]) -> bool:
        if not all(map(self.outage.may_operate, link.switches)):
            return False
        if not self.healthy.issuperset(link.zones):
            return True
        one, other = link.zones
        fed = one if self.outage.after.parent[one] == other else other
        return fed in movable and not link.is_bank

    @cached_property
    def _equipped(self) -> set[int]:
        network = self.network
        zones = {network.zone_at(name) for name in (*network.regulators, *network.capacitors)}
        return zones | {network.zone_of[der.bus] for der in network.ders}

    def _spare_link(self, home: dict[int, Section], kept: list[Link]) -> Link | None:
        """A closed link into an empty dead end, or in series with one that does the same job."""
        around = defaultdict(list)
        for link in kept:
            for zone in link.zones:
                around[home[zone]].append(link)
        for section, links in around.items():
            if section.has_load or section.sources or section.generators:
                continue
            every = links + section.fault_links
            if len(every) > 2 or self._equipped.intersection(section.zones):
                continue
            for link in links:
                others = [other for other in every if other is not link]
                if link.closed and all(
                    other.phases == link.phases and other.minutes <= link.minutes
                    for other in others
                ):
                    return link
        return None


def _merge(home: dict[int, Section], link: Link) -> None:
    keep, gone = sorted((home[zone] for zone in link.zones), key=lambda s: -len(s.zones))
    if keep is not gone:
        keep.zones += gone.zones
        keep.fault_links += gone.fault_links
        keep.sources += gone.sources
        keep.generators += gone.generators
        keep.has_load |= gone.has_load
        home.update(dict.fromkeys(gone.zones, keep))
