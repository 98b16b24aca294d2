"""What lies inside each section: wires, loads, devices and gauges."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cosim.arrays import Ints
from cosim.linear.sections import Section
from cosim.network.elements import Branch, Capacitor, Device, Network, Regulator
from cosim.network.gauges import Bounds, Kind
from cosim.network.outage import Outage

SERVICE_BELOW_KV = 1.0


@dataclass(frozen=True, eq=False)
class LoadGroup:
    """Lost loads that return together: a bus with its own switch, or the rest of a section."""

    loads: tuple[int, ...]
    switchable: bool
    kw: float
    value: float  # kW times priority
    nodes: tuple[int, ...]  # the node numbers in use, which tell its phases


@dataclass(eq=False)
class Contents:
    nodes: Ints
    voltage_gauges: Ints
    branches: list[Branch] = field(default_factory=list)
    healthy_loads: list[Device] = field(default_factory=list)
    groups: list[LoadGroup] = field(default_factory=list)
    ders: list[Device] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)

    @property
    def firm_kw(self) -> float:
        """What comes with the section whenever it is live."""
        healthy = sum(load.kva.real for load in self.healthy_loads)
        return healthy + sum(group.kw for group in self.groups if not group.switchable)


def sort_contents(
    outage: Outage, sections: list[Section], bounds: Bounds
) -> dict[Section, Contents]:
    network, gauges = outage.network, bounds.gauges
    watched = bounds.binding & (gauges.kind == Kind.VOLTAGE)
    contents, home = {}, {}
    for section in sections:
        inside = np.zeros(len(network.zone_buses), dtype=bool)
        inside[section.zones] = True
        nodes = np.flatnonzero(inside[network.node_zones])
        contents[section] = Contents(nodes, np.flatnonzero(watched & inside[gauges.zone]))
        home.update(dict.fromkeys(section.zones, contents[section]))

    def at(bus: str) -> Contents | None:
        return home.get(network.zone_of[bus])

    for name, branch in network.branches.items():
        here = at(branch.buses[0])
        inner_switch = name in outage.closed and here is at(branch.buses[1])
        if here and (inner_switch or name not in network.switches):
            here.branches.append(branch)
            if name in network.regulators:
                here.regulators.append(network.regulators[name])
    for capacitor in network.capacitors.values():
        if here := at(capacitor.bus):
            here.capacitors.append(capacitor)
    for der in network.ders:
        if outage.after.live[network.zone_of[der.bus]] and (here := at(der.bus)):
            here.ders.append(der)
    switched = {index for indices in outage.rules.load_switches.values() for index in indices}
    lost: dict[tuple[Contents, str], list[int]] = defaultdict(list)
    for index, load in enumerate(network.loads):
        if (here := at(load.bus)) and outage.lost[index]:
            lost[here, load.bus if index in switched else ""].append(index)
        elif here:
            here.healthy_loads.append(load)
    for (here, bus), indices in lost.items():
        kw, phases = (
            network.load_kw[indices],
            tuple(sorted(network.buses[bus].nodes)) if bus else (),
        )
        value = float(kw @ outage.rules.weights[indices])
        here.groups.append(LoadGroup(tuple(indices), bool(bus), float(kw.sum()), value, phases))
    for here in contents.values():
        here.groups.sort(key=lambda group: _place(network, group))
    return contents


def _place(network: Network, group: LoadGroup) -> tuple[object, ...]:
    """An order that does not depend on names."""
    volts = np.abs(network.volts[network.loads[group.loads[0]].nodes]).max()
    return group.switchable, -round(group.kw, 6), group.nodes, -round(float(volts), 3)


def service_points(network: Network, branches: Iterable[Branch]) -> dict[str, Ints]:
    """For each low-voltage bus, the primary nodes of the transformer that serves it."""

    def is_low(bus: str) -> bool:
        return network.buses[bus].kv < SERVICE_BELOW_KV

    points, neighbours = {}, defaultdict[str, list[str]](list)
    for branch in branches:
        low = [bus for bus in branch.buses if is_low(bus)]
        if len(low) == len(branch.buses):
            for bus in low:
                neighbours[bus] += low
        elif low:
            primary = next(end for end, bus in enumerate(branch.buses) if bus not in low)
            points.update(dict.fromkeys(low, branch.nodes[branch.terminal(primary)]))
    queue = list(points)
    for bus in queue:
        for neighbour in neighbours[bus]:
            if neighbour not in points:
                points[neighbour] = points[bus]
                queue.append(neighbour)
    return points
