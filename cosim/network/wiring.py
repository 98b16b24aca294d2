"""What each node is: a phase, a neutral or neither, and of which circuit on its bus."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.base.arrays import Complexes, Flags, Ints
from cosim.network.elements import GROUND, Branch, Device, label_parts

_NEUTRAL_BELOW = 0.3  # of the highest voltage on its bus
DEAD_BELOW_VOLTS = 1.0


@dataclass(frozen=True, eq=False)
class Wiring:
    """Arrays over the nodes, with a spare entry for the ground."""

    buses: list[str]  # a second circuit on a bus is a bus of its own, "name.first_node"
    is_neutral: Flags
    phase: Ints  # 1 to 3, or 0
    expected_volts: Complexes  # on a dead bus, those of a live node that its wire leads to
    circuit: Ints  # what conductors and windings join, short of switches

    @cached_property
    def has_shared_buses(self) -> bool:
        return any("." in bus for bus in self.buses)

    def bus_at(self, nodes: Ints, named: str) -> str:
        """The bus of a terminal that the model connects to the bus `named`."""
        own = (self.buses[node] for node in nodes if node != GROUND and not self.is_neutral[node])
        return next(own, named)


def trace_wiring(
    node_names: Sequence[str],
    volts: Complexes,
    branches: Sequence[Branch],
    shunts: Iterable[Ints],
    loads: Sequence[Device],
    switches: Iterable[str],
) -> Wiring:
    """`shunts` are the nodes of everything else that is neither a branch nor a load."""
    buses = [name.rpartition(".")[0] for name in node_names]
    number = np.array([int(name.rpartition(".")[2]) for name in node_names] + [0])
    conductors = [b.nodes.reshape(2, -1) for b in branches if not b.windings]
    pairs = np.concatenate([np.zeros((2, 0), dtype=int), *conductors], axis=1)
    wire = label_parts(len(number), *pairs[:, (pairs != GROUND).all(axis=0)])
    index = np.unique(buses, return_inverse=True)[1]
    highest = np.zeros(len(number))
    np.maximum.at(highest, index, np.abs(volts[:-1]))
    highest = np.append(highest[index], 0)
    lit = highest > DEAD_BELOW_VOLTS
    live = lit & (np.abs(volts) > _NEUTRAL_BELOW * highest)

    def anywhere_on_wire(nodes: Ints | Flags | list[int]) -> Flags:
        return np.isin(wire, wire[nodes])

    returns = [load.nodes[-1] for load in loads]
    returns += pairs[:, (pairs == GROUND).any(axis=0)].max(axis=0).tolist()
    carried = np.bincount(wire)[wire] > 1
    corners: list[int] = []
    for branch in branches:
        for end, winding in enumerate(branch.windings):
            nodes = branch.nodes[branch.terminal(end)]
            if winding.delta and branch.phases > 1:
                corners += nodes.tolist()
            elif carried[nodes[-1]]:  # a star point that leads nowhere is no neutral
                returns.append(nodes[-1])
    is_neutral = anywhere_on_wire(returns) & ~anywhere_on_wire(live) & ~anywhere_on_wire(corners)
    is_neutral &= anywhere_on_wire(lit) | (number > 3)
    is_neutral[GROUND] = False

    not_switched = {branch.name for branch in branches}.difference(switches)
    joined = [b.nodes for b in branches if b.name in not_switched]
    joined += [*shunts, *(load.nodes for load in loads)]
    circuit = _join_conductors(joined, ~is_neutral & (number > 0))
    on_a_phase = np.full(len(number), 4)
    np.minimum.at(on_a_phase, wire, number)
    phase = np.where(number <= 3, number, on_a_phase[wire] % 4) * ~is_neutral
    by_bus, size = defaultdict[str, list[int]](list), np.bincount(circuit)
    for node in np.flatnonzero(
        np.isin(index, index[(number[:-1] > 3) & ~is_neutral[:-1]])
    ).tolist():
        by_bus[buses[node]] += [node] * (not is_neutral[node])
    for bus, own in by_bus.items():
        groups = _circuits_on_bus(sorted(own, key=number.__getitem__), circuit, number, size)
        for place, group in enumerate(groups):
            for rank, node in enumerate(group):
                buses[node] = f"{bus}.{number[group[0]]}" if place else bus
                phase[node] = phase[node] or (rank % 3 + 1) * live[node]
    return Wiring(buses, is_neutral, phase, _expected_volts(volts, pairs, lit, live), circuit)


def _expected_volts(volts: Complexes, pairs: Ints, lit: Flags, live: Flags) -> Complexes:
    """A dead wire gets the voltage beyond one open switch at its end, the last that is listed."""
    pairs = pairs[:, (pairs != GROUND).all(axis=0)]
    wire = label_parts(len(volts), *pairs[:, ~live[pairs].any(axis=0)])
    at_the_edge = pairs[:, live[pairs].sum(axis=0) == 1]
    beyond, own = np.where(live[at_the_edge[0]], at_the_edge, at_the_edge[::-1])
    on_wire = np.zeros_like(volts)
    on_wire[wire[own]] = volts[beyond]
    return np.where(lit, volts, on_wire[wire])


def _join_conductors(elements: list[Ints], counted: Flags) -> Ints:
    nodes = np.concatenate(elements)
    owner = np.repeat(np.arange(len(elements)), [len(each) for each in elements])
    nodes, owner = nodes[counted[nodes]], owner[counted[nodes]]
    together = owner[1:] == owner[:-1]
    return label_parts(len(counted), nodes[1:][together], nodes[:-1][together])


def _circuits_on_bus(nodes: list[int], circuit: Ints, number: Ints, size: Ints) -> list[list[int]]:
    """Nodes 1 to 3 are one, with all that is joined to them; so are nodes that lead nowhere."""
    usual = {circuit[node] for node in nodes if number[node] <= 3}
    groups = defaultdict(list)
    for node in nodes:
        spare = size[circuit[node]] == 1
        groups["usual" if circuit[node] in usual else "spare" if spare else circuit[node]].append(
            node
        )
    return list(groups.values())
