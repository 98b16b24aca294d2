"""Which feeder serves each zone. Models do not name their feeders, so each goes by its head."""

from collections import Counter
from itertools import pairwise

import networkx as nx

from cosim.network.elements import GRID, Network
from cosim.network.supply import Supply, trace

_STATION_SERVICE = 0.02  # a zone with less than this share of all load may be a busbar


class Feeders:
    """The trunk is the sources' zones, what lies above the distribution voltage, and busbars."""

    def __init__(self, network: Network) -> None:
        self.network, self.normal = network, trace(network, network.normally_closed)
        levels = Counter(round(bus.kv, 1) for bus in network.buses.values() if bus.kv >= 1)
        primary_kv = levels.most_common(1)[0][0] if levels else 0.0
        below = self.normal.summed_below(network.zone_kw)
        branching = Counter(p for z, p in self.normal.parent.items() if p != GRID and below[z] > 0)
        self.trunk = {GRID}
        for zone, parent in self.normal.parent.items():
            kv = max(network.buses[bus].kv for bus in network.zone_buses[zone])
            high = bool(levels) and kv > 1.2 * primary_kv
            busbar = branching[zone] > 1 and branching[parent] <= 1 and not network.zone_kw[zone]
            small = network.zone_kw[zone] <= _STATION_SERVICE * network.zone_kw.sum()
            if parent in self.trunk and small and (parent == GRID or high or busbar):
                self.trunk.add(zone)

    def of_zones(self, supply: Supply) -> dict[int, str]:
        """For each live zone, the switch, source or generator at the head of its feeder."""
        heads: dict[int, str] = {}
        for zone, parent in supply.parent.items():
            leaves_trunk = parent in self.trunk and zone not in self.trunk
            heads[zone] = supply.feeds[zone][0] if parent == GRID or leaves_trunk else heads[parent]
        return heads

    def kw(self) -> dict[str, float]:
        """The feeders that have load before the fault."""
        totals: Counter[str] = Counter()
        for zone, head in self.of_zones(self.normal).items():
            totals[head] += self.network.zone_kw[zone]
        return {head: float(kw) for head, kw in totals.items() if kw > 0}

    def supply_branches(self) -> dict[str, list[str]]:
        """For each feeder, the branches that carry all of its load and no other feeder's."""
        network, graph = self.network, nx.Graph()
        for name, branch in network.branches.items():
            if name not in network.switches or name in network.normally_closed:
                graph.add_edges_from(pairwise(branch.buses), name=name)
        graph.add_edges_from(((GRID, s.bus) for s in network.sources.values()), name="")
        above = dict(nx.bfs_predecessors(graph, GRID))
        heads = self.of_zones(self.normal)
        loaded: dict[str, Counter[str]] = {bus: Counter() for bus in above}
        for load in (load for load in network.loads if load.bus in above):
            loaded[load.bus][heads[network.zone_of[load.bus]]] += 1
        totals = sum((count for count in loaded.values() if count), Counter[str]())
        found: dict[str, list[str]] = {}
        for bus, parent in reversed(above.items()):
            if parent != GRID:
                loaded[parent].update(loaded[bus])
                if (
                    len(loaded[bus]) == 1
                    and loaded[bus].total() == totals[head := min(loaded[bus])]
                ):
                    found.setdefault(head, []).append(graph.edges[bus, parent]["name"])
        return found
