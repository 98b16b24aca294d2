"""A first list of candidates for `invest`, from the shape of the network alone."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from cosim.base.names import select
from cosim.inputs.scenario import Scenario
from cosim.network.elements import GRID, Network
from cosim.network.feeders import Feeders

_OF_EACH_KIND = 5
_LARGE_ZONE = 0.1  # of its feeder's load
_SHORT_GAP = 3  # times the median line, on the map


@dataclass(frozen=True)
class Suggestion:
    name: str
    why: str
    key: str
    values: tuple[str, ...]


def suggest_candidates(network: Network, scenario: Scenario) -> list[Suggestion]:
    feeders = Feeders(network)
    kinds = (
        _to_automate(network, feeders, scenario),
        _splits(network, feeders),
        _gaps(network, feeders),
    )
    return [each for kind in kinds for each in list(kind)[:_OF_EACH_KIND]]


def _to_automate(network: Network, feeders: Feeders, scenario: Scenario) -> Iterator[Suggestion]:
    """Ties, and then by the load beyond. A model does not say which switches are manual."""
    normal, known = feeders.normal, scenario.switching.manual
    below = normal.summed_below(network.zone_kw)
    beyond = {
        name: min(below[zone] for zone in switch.zones)
        for name, switch in network.switches.items()
        if name in network.spans and normal.live[list(switch.zones)].all()
        if feeders.trunk.isdisjoint(switch.zones)
        if name not in network.protected and (not known or select([name], known))
    }
    for name in sorted(beyond, key=lambda name: (network.switches[name].closed, -beyond[name])):
        role = (
            f"has {beyond[name]:,.0f} kW beyond it" if network.switches[name].closed else "is a tie"
        )
        why = f"{name} {role}" + ("" if known else ". List it under switching.manual, if it is")
        yield Suggestion(f"automate_{name[5:]}", why, "remote", (name,))


def _splits(network: Network, feeders: Feeders) -> Iterator[Suggestion]:
    """In each large zone, the line that parts its load most evenly."""
    graph = nx.Graph(
        [(GRID, source.bus, {"name": ""}) for source in network.sources.values()]
        + [
            (branch.buses[0], bus, {"name": name})
            for name, branch in network.branches.items()
            if name not in network.switches or name in network.normally_closed
            for bus in branch.buses[1:]
        ]
    )
    below: Counter[str] = Counter()  # within the zone
    for load in network.loads:
        below[load.bus] += load.kva.real  # type: ignore[assignment]
    best: dict[int, tuple[float, str]] = {}
    for bus, parent in reversed(list(nx.bfs_predecessors(graph, GRID))):
        name, zone = graph.edges[bus, parent]["name"], network.zone_of[bus]
        if name and name not in network.switches:
            below[parent] += below[bus]
            smaller = min(below[bus], network.zone_kw[zone] - below[bus])
            if name in network.spans and smaller > best.get(zone, (1e-6,))[0]:
                best[zone] = smaller, name
    heads, feeder_kw = feeders.of_zones(feeders.normal), feeders.kw()
    for zone, (smaller, name) in sorted(best.items(), key=lambda each: -each[1][0]):
        if (kw := network.zone_kw[zone]) >= _LARGE_ZONE * feeder_kw.get(heads[zone], 0):
            why = f"It would part {smaller:,.0f} kW from a zone of {kw:,.0f} kW"
            yield Suggestion(f"switch_{name[5:]}", why, "switch", (name,))


def _gaps(network: Network, feeders: Feeders) -> Iterator[Suggestion]:
    """The shortest between each two feeders, where their zones have no tie yet."""
    heads, buses = feeders.of_zones(feeders.normal), network.buses
    on_lines = {
        bus: line for line in map(network.branches.get, network.spans) if line for bus in line.buses
    }
    placed = {
        name: position
        for name in on_lines
        if (position := buses[name].position) and "." not in name and buses[name].kv >= 1
        if network.zone_of[name] in heads.keys() - feeders.trunk
    }
    ends = (network.branches[name].buses for name in network.spans)
    lengths = [
        np.hypot(*np.subtract(placed[a], placed[b])) for a, b in ends if a in placed and b in placed
    ]
    if not any(lengths):
        return
    names, points = list(placed), np.array(list(placed.values()))
    pairs = KDTree(points).query_pairs(
        _SHORT_GAP * np.median(list(filter(None, lengths))), output_type="ndarray"
    )
    gaps = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T)
    tied = {frozenset(switch.zones) for switch in network.switches.values()}
    joined = set[frozenset[str]]()
    for one, other in ((names[a], names[b]) for a, b in pairs[np.lexsort((*pairs.T, gaps))]):
        zones, phases = (
            frozenset(network.zone_of[bus] for bus in (one, other)),
            sorted(buses[one].phases),
        )
        both = frozenset(heads[zone] for zone in zones)
        alike = phases == sorted(buses[other].phases) and np.isclose(
            buses[one].kv, buses[other].kv, 0.02
        )
        if (
            len(both) == 2
            and alike
            and zones not in tied
            and (key := both | {str(phases)}) not in joined
        ):
            joined.add(key)
            name, nodes = f"tie_{one}_{other}", "".join(f".{phase}" for phase in phases)
            normal, most = (
                min(getattr(on_lines[bus], k) for bus in (one, other))
                for k in ("normal_amps", "emergency_amps")
            )
            where = f'phases={len(phases)} bus1="{one}{nodes}" bus2="{other}{nodes}"'
            new = f'New "Line.{name}" {where} switch=yes normamps={normal:g} emergamps={most:g}'
            why = f"A short gap between {' and '.join(sorted(both))}. Add its length and conductor"
            yield Suggestion(name, why, "commands", (new, f'Open "Line.{name}" 1'))
