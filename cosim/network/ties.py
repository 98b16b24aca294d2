"""Ties that a model hints at, but does not connect."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cosim.network.elements import Network

_OPEN_POINT = re.compile(r"[_-]?open$|^open[_-]?")


@dataclass(frozen=True)
class LikelyTie:
    """`commands` would connect it, and leave it open. A guess is not `certain`."""

    element: str
    why: str
    commands: tuple[str, ...]
    certain: bool
    buses: tuple[str, ...]  # that it would join


def likely_ties(network: Network) -> Iterator[LikelyTie]:
    yield from _dangling(network)
    for name, ends in network.disabled_lines.items():
        zones = {network.zone_of.get(bus) for bus in ends}
        if len(zones) == 2 and None not in zones:
            why = f"a disabled line between {ends[0]} and {ends[1]}, which lie in different zones"
            yield LikelyTie(
                name, why, (f'Edit "{name}" enabled=yes', f'Open "{name}" 1'), False, ends
            )


def _dangling(network: Network) -> Iterator[LikelyTie]:
    uses = Counter(bus for branch in network.branches.values() for bus in set(branch.buses))
    shunts: tuple[Any, ...] = (
        *network.loads,
        *network.ders,
        *network.capacitors.values(),
        *network.sources.values(),
    )
    uses.update(shunt.bus for shunt in shunts)
    neighbours = defaultdict(list)
    for bus in network.buses:
        neighbours[network.buses[bus].position].append(bus)
    for name in network.spans:
        line = network.branches[name]
        for end, bus in enumerate(line.buses):
            nodes = [
                network.node_names[n].rpartition(".")[2] for n in line.nodes[line.terminal(end)]
            ]
            nodes, position = nodes[: line.phases], network.buses[bus].position
            spare = name in network.switches and "." in bus and uses[bus] == 1
            loose = uses[bus] == 1 and name in network.switches and position
            twins = [b for b in neighbours[position] if b not in line.buses] if loose else []
            stem, meant, certain = _OPEN_POINT.sub("", bus), None, False
            if spare:
                bus = bus.partition(".")[0]
                why, nodes = f"it ends on spare nodes of {bus}", ["1", "2", "3"][: line.phases]
                certain = bus != line.buses[1 - end]
                meant = bus if certain else "FAR_BUS"
            elif (
                uses[bus] == 1 and stem != bus and stem in network.buses and stem not in line.buses
            ):
                why, meant, certain = f"it ends at {bus}, which looks like {stem}", stem, True
            elif (
                len(twins) == 1
                and network.zone_of[twins[0]] != network.zone_of[line.buses[1 - end]]
            ):
                why, meant = f"it ends at {bus}, on the same spot as {twins[0]}", twins[0]
            if meant:
                move = f'Edit "{name}" bus{end + 1}={".".join([meant, *nodes])}'
                yield LikelyTie(
                    name, why, (move, f'Open "{name}" 1'), certain, (line.buses[1 - end], meant)
                )
