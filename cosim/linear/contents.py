"""What lies inside each section: wires, devices, gauges, and its loads in blocks."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from cosim.base.arrays import Floats, Ints
from cosim.linear.sections import Section
from cosim.network.elements import Branch, Capacitor, Device, Network, Regulator
from cosim.network.gauges import Bounds, Kind
from cosim.network.outage import Outage

SERVICE_BELOW_KV = 1.0
_MOST_SWITCHED_BLOCKS = 60  # in a section; beyond that, neighbouring buses switch together


class Role(Enum):
    HEALTHY = auto()
    FIRM = auto()  # lost load that comes back with its section
    SWITCHED = auto()  # lost load that has a switch of its own
    PV = auto()
    GENERATION = auto()  # the model's other units


@dataclass(frozen=True, eq=False)
class Block:
    """Devices of one section that come on together."""

    role: Role
    devices: Sequence[Device]
    loads: Ints  # their places among the network's loads
    kw: float  # of load
    value: float  # of lost load: kW, or customers, times priority
    shape_shares: Floats  # of its power, for each of the network's shapes

    @property
    def is_switched(self) -> bool:
        return self.role == Role.SWITCHED

    @property
    def is_lost(self) -> bool:
        return self.role in (Role.FIRM, Role.SWITCHED)


@dataclass(eq=False)
class Contents:
    nodes: Ints
    voltage_gauges: Ints
    branches: list[Branch] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)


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
    units: dict[tuple[Contents, Role], list[Device]] = defaultdict(list)
    for der in network.ders:
        if here := at(der.bus):
            units[here, Role.PV if der.is_pv else Role.GENERATION].append(der)
    for (here, role), devices in units.items():
        here.blocks.append(
            Block(role, devices, np.zeros(0, dtype=int), 0, 0, _shares(network, devices))
        )
    loads: dict[Contents, list[int]] = defaultdict(list)
    for index, load in enumerate(network.loads):
        if here := at(load.bus):
            loads[here].append(index)
    for here, indices in loads.items():
        here.blocks += _load_blocks(outage, indices)
    return contents


def _load_blocks(outage: Outage, indices: list[int]) -> list[Block]:
    network, switches = outage.network, outage.rules.load_switches

    def block(role: Role, members: Iterable[int]) -> Block:
        loads = np.array(list(members), dtype=int)
        devices = [network.loads[index] for index in loads]
        kw, value = network.load_kw[loads].sum(), outage.values[loads].sum()
        return Block(role, devices, loads, float(kw), float(value), _shares(network, devices))

    if not outage.lost[indices[0]]:
        return [block(Role.HEALTHY, indices)]
    buses = dict.fromkeys(network.loads[index].bus for index in indices)
    groups = [switches[bus] for bus in buses if bus in switches]
    # In an order that does not depend on names.
    groups.sort(
        key=lambda group: (
            -outage.rules.weights[group[0]],
            network.node_phases[(nodes := network.loads[group[0]].nodes)].tolist(),
            -round(network.load_kw[list(group)].sum(), 6),
            -round(float(np.abs(network.volts[nodes]).max()), 3),
        )
    )
    size = -(-len(groups) // _MOST_SWITCHED_BLOCKS) or 1
    lumps = (groups[start : start + size] for start in range(0, len(groups), size))
    blocks = [block(Role.SWITCHED, (index for group in lump for index in group)) for lump in lumps]
    firm = sorted(set(indices).difference(*groups))
    return [block(Role.FIRM, firm), *blocks] if firm else blocks


def _shares(network: Network, devices: Sequence[Device]) -> Floats:
    sizes = [abs(device.peak) + 1e-9 for device in devices]
    return np.bincount([device.shape for device in devices], sizes, len(network.shapes)) / sum(
        sizes
    )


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
