"""Rule 4: what had a ground source keeps one.

Without it a fault to ground draws no current, so that nothing trips, and the other phases rise to
1.73 pu. The power flow does not show that.
"""

from collections.abc import Collection, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from cosim.base.arrays import Flags
from cosim.network.elements import GROUND, Branch, Network, Source, label_parts, number_parts

_LEAST_SIEMENS = 1e-3  # from a star point to ground; the engine gives a floating one far less


class Grounding:
    """An area is a set of buses between which zero-sequence current flows with every switch open.

    It flows through conductors, and from one grounded star winding to another.
    """

    def __init__(self, network: Network) -> None:
        joins, earthed = list[tuple[str, ...]](), list[str]()
        for name, branch in network.branches.items():
            if branch.windings:
                joins.append(stars := tuple(_grounded_stars(branch, network)))
                earthed += stars[:1] * _is_a_ground_source(branch, stars)
            elif name not in network.switches and network.node_phases[branch.nodes].any():
                joins.append(branch.buses)
        area_of = number_parts(list(network.buses), joins)
        lines = [network.branches[name] for name in network.switches if name in network.branches]
        lines = [line for line in lines if network.switches[line.name].phases]
        supplies = {**network.sources, **network.generators}
        # Only the areas at a switch or a supply can change. The ground is number 0.
        at_switches = [bus for line in lines for bus in line.buses]
        first_buses = {
            area_of[bus]: bus for bus in (*at_switches, *(s.bus for s in supplies.values()))
        }
        number = {area: place for place, area in enumerate(first_buses, start=1)}
        self._buses = list(first_buses.values())
        self._zones = np.array([network.zone_of[bus] for bus in self._buses], dtype=int)
        self._fixed = [(0, number[area_of[bus]]) for bus in earthed if area_of[bus] in number]
        self._switched = {line.name: [number[area_of[bus]] for bus in line.buses] for line in lines}
        for name, supply in supplies.items():
            if _is_grounded(supply, network):
                self._switched[name] = [0, number[area_of[supply.bus]]]
        self._before = self._grounded(network.closed_before) & network.was_live[self._zones]
        # Supply brings its ground along, except across a winding into an area with none of its own.
        is_behind_a_winding = np.bincount(self._zones)[self._zones] > 1
        exposed = {*(np.flatnonzero(is_behind_a_winding) + 1)} - {area for _, area in self._fixed}
        self._own_supplies = [
            {name for name in supplies if self._switched.get(name) == [0, area]} for area in exposed
        ]
        self._own_supplies += [set()] * (not self._switched.keys() >= supplies.keys())

    def lost(self, closed: Collection[str], live: Flags) -> list[str]:
        """A bus for each live area that had a ground source before the fault, and now has none."""
        if not any(supplies.isdisjoint(closed) for supplies in self._own_supplies):
            return []
        lost = self._before & live[self._zones] & ~self._grounded(closed)
        return [self._buses[area] for area in np.flatnonzero(lost)]

    def _grounded(self, closed: Collection[str]) -> Flags:
        pairs = [*self._fixed, *(ends for name, ends in self._switched.items() if name in closed)]
        return label_parts(len(self._buses) + 1, *np.array(pairs, int).reshape(-1, 2).T)[1:] == 0


_known = WeakKeyDictionary[Network, Grounding]()


def grounding_of(network: Network) -> Grounding:
    if network not in _known:
        _known[network] = Grounding(network)
    return _known[network]


def _grounded_stars(transformer: Branch, network: Network) -> Iterator[str]:
    """The buses of the windings that return by the ground or by a neutral."""
    for end, (bus, winding) in enumerate(zip(transformer.buses, transformer.windings, strict=True)):
        own = transformer.terminal(end)
        nodes = transformer.nodes[own]
        returns = nodes if transformer.phases == 1 else nodes[-1:]
        is_solid = GROUND in returns or network.buses[bus].neutral in returns
        is_earthed = is_solid or abs(transformer.admittance[own, own].sum()) > _LEAST_SIEMENS
        is_a_star = transformer.phases == 1 or not winding.delta
        if is_a_star and (is_earthed or transformer.name.startswith("AutoTrans.")):
            yield bus


def _is_a_ground_source(transformer: Branch, stars: tuple[str, ...]) -> bool:
    """A grounded star against a delta. Single-phase units are one only on their lower side."""
    if transformer.phases > 1:
        return any(winding.delta for winding in transformer.windings)
    kvs = [winding.kv for winding in transformer.windings]
    return transformer.buses[kvs.index(max(kvs))] not in stars


def _is_grounded(supply: Source, network: Network) -> bool:
    """An island's generator is. A Vsource is, unless its zero-sequence impedance is huge."""
    return supply.name in network.generators or abs(supply.admittance.sum()) > _LEAST_SIEMENS
