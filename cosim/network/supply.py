"""Which zones have supply, and from where, with a given set of switches closed."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.network.elements import GRID, Network, label_parts

PHASES = 1, 2, 3

_Join = tuple[Hashable, Hashable, Collection[int]]  # two ends, and the phases between them


@dataclass(frozen=True)
class Supply:
    live: Flags  # by zone
    feeds: dict[int, list[str]]  # for each live zone, the switches or generator that feed it
    parent: dict[int, int]  # the zone on the far side of those, or GRID
    touching: tuple[str, ...]  # generators that are connected to another source
    carrying: frozenset[str]  # all that is closed and has supply

    def upstream(self, zone: int) -> set[int]:
        """A zone and those that feed it; empty for a dead one."""
        zones = set()
        while zone in self.parent:
            zones.add(zone)
            zone = self.parent[zone]
        return zones

    def source(self, zone: int) -> str:
        """The Vsource or generator that feeds a live zone."""
        return self.path(zone)[0][0]

    def summed_below(self, by_zone: Floats) -> Floats:
        """For each zone, its own amount and that of all that it feeds."""
        total = by_zone.copy()
        for zone, parent in reversed(self.parent.items()):
            if parent != GRID:
                total[parent] += total[zone]
        return total

    def path(self, zone: int) -> list[list[str]]:
        """The banks of switches from the source down to a zone; empty for a dead one."""
        banks = []
        while zone in self.feeds:
            banks.append(self.feeds[zone])
            zone = self.parent[zone]
        return banks[::-1]


def trace(network: Network, closed: Collection[str]) -> Supply:
    """`closed` holds the closed switches, the sources in service and the running generators."""
    banks = defaultdict[int, dict[int, list[str]]](dict)
    joins = [(name, switch.zones) for name, switch in network.switches.items() if name in closed]
    for name, (one, other) in joins:
        banks[one].setdefault(other, []).append(name)
        banks[other].setdefault(one, []).append(name)
    feeds: dict[int, list[str]] = {}
    parent: dict[int, int] = {}

    def spread(root: int) -> None:
        queue = [root]
        for zone in queue:
            for neighbour, bank in banks[zone].items():
                if neighbour != GRID and neighbour not in feeds:
                    feeds[neighbour], parent[neighbour] = bank, zone
                    queue.append(neighbour)

    spread(GRID)
    touching = []
    for name in (name for name in network.generators if name in closed):
        zone = network.zone_at(name)
        if zone in feeds:
            touching.append(name)
        else:
            feeds[zone], parent[zone] = [name], GRID
            spread(zone)
    live = np.zeros(len(network.zone_buses), dtype=bool)
    live[list(feeds)] = True
    carrying = [name for name, (one, other) in joins if one in feeds or other in feeds]
    running = (name for name in network.generators if name in closed)
    return Supply(live, feeds, parent, tuple(touching), frozenset((*carrying, *running)))


def count_new_loops(network: Network, supply: Supply) -> int:
    """Rule 4: the live loops that the network had neither normally nor before the fault.

    They are counted phase by phase, since a bank of single-phase switches is no loop.
    """
    if len(supply.carrying) == len(supply.feeds):  # one switch for each zone
        return 0
    in_use = [switch for name, switch in network.switches.items() if name in supply.carrying]
    most = 0
    for phase in PHASES:
        joins = {switch.name: switch.zones for switch in in_use if phase in switch.phases}
        if loops := _loops(list(joins.values())):
            own = (
                _loops([zones for name, zones in joins.items() if name in was_closed])
                for was_closed in (network.normally_closed, network.closed_before)
            )
            most = max(most, loops - max(own))
    return most


def count_all_loops(network: Network, live: Flags) -> int:
    """Before the fault, with those that lie within a zone."""
    joins: list[_Join] = [
        (GRID, source.bus, network.switches[name].phases)
        for name, source in network.sources.items()
    ]
    for name, branch in network.branches.items():
        closed = name not in network.switches or name in network.closed_before
        if closed and live[network.zone_at(name)]:
            phases = network.node_phases[branch.nodes[: branch.phases]].tolist()
            joins += [(branch.buses[0], b, phases) for b in set(branch.buses) - {branch.buses[0]}]
    return max(_loops([join[:2] for join in joins if phase in join[2]]) for phase in PHASES)


def _loops(pairs: Sequence[tuple[Hashable, Hashable]]) -> int:
    """The joins beyond those that a tree needs."""
    index: dict[Hashable, int] = {}
    ends = np.array([index.setdefault(end, len(index)) for pair in pairs for end in pair], int)
    parts = label_parts(len(index), ends[::2], ends[1::2])
    return len(pairs) - int((parts != np.arange(len(index))).sum())
