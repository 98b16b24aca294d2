"""What lies inside each section: wires, devices, gauges, and its loads in blocks."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import chain

import numpy as np

from cosim.base.arrays import Floats, Ints
from cosim.base.settings import MOST_SWITCHED_BLOCKS
from cosim.linear.sections import Section
from cosim.network.elements import Branch, Capacitor, Device, Network, Regulator
from cosim.network.gauges import Kind, Ranges
from cosim.network.problem import Problem

SERVICE_BELOW_KV = 1.0


class Role(Enum):
    HEALTHY = auto()  # load that has supply at the start
    UNSWITCHED = auto()  # lost load that comes back with its section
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
    off_since: float = -np.inf  # of lost load
    cold_since: float = -np.inf  # of load that is still cooling from its pick-up,
    minutes_off: float = 0  # and how long it had been off before that
    runs_from: float = -np.inf  # of a unit; infinite if it has stopped for good

    @property
    def is_switched(self) -> bool:
        return self.role == Role.SWITCHED

    @property
    def is_lost(self) -> bool:
        return self.role in (Role.UNSWITCHED, Role.SWITCHED)


@dataclass(eq=False)
class Contents:
    nodes: Ints
    voltage_gauges: Ints
    branches: list[Branch] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)


def sort_contents(
    problem: Problem, sections: list[Section], ranges: Ranges
) -> dict[Section, Contents]:
    network, gauges = problem.network, ranges.gauges
    watched = ranges.binding & (gauges.kind == Kind.VOLTAGE)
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
        inner_switch = name in problem.start.closed and here is at(branch.buses[1])
        if here and (inner_switch or name not in network.switches):
            here.branches.append(branch)
            if name in network.regulators:
                here.regulators.append(network.regulators[name])
    for capacitor in network.capacitors.values():
        if here := at(capacitor.bus):
            here.capacitors.append(capacitor)
    units: dict[tuple[Contents, Role, float], list[Device]] = defaultdict(list)
    for der, runs_from in zip(network.ders, problem.start.der_from.tolist(), strict=True):
        if here := at(der.bus):
            role = Role.PV if der.reconnects else Role.GENERATION
            units[here, role, runs_from if runs_from > problem.start.minute else -np.inf].append(
                der
            )
    for (here, role, runs_from), devices in units.items():
        no_loads, shares = np.zeros(0, dtype=int), _shares(network, devices)
        here.blocks.append(Block(role, devices, no_loads, 0, 0, shares, runs_from=runs_from))
    loads: dict[Contents, list[int]] = defaultdict(list)
    for index, load in enumerate(network.loads):
        if here := at(load.bus):
            loads[here].append(index)
    for here, indices in loads.items():
        here.blocks += _healthy_blocks(problem, indices) + _lost_blocks(problem, indices)
    return contents


def _block(problem: Problem, role: Role, members: Iterable[int]) -> Block:
    network, loads = problem.network, np.array(list(members), dtype=int)
    devices = [network.loads[index] for index in loads]
    kw, value = float(network.load_kw[loads].sum()), float(problem.values[loads].sum())
    off_since = float(problem.start.off_since[loads].min())
    pick_up = max(_last_pick_up(problem, index) for index in loads.tolist())
    return Block(role, devices, loads, kw, value, _shares(network, devices), off_since, *pick_up)


def _last_pick_up(problem: Problem, load: int) -> tuple[float, float]:
    """Its minute, and the minutes off before it, if the load has not yet cooled from it."""
    if not problem.still_cold[load]:
        return -np.inf, 0
    return float(problem.start.cold_since[load]), float(problem.start.minutes_off[load])


def _healthy_blocks(problem: Problem, indices: list[int]) -> list[Block]:
    """One for the loads that are warm, and one for each pick-up whose loads are still cold."""
    groups = defaultdict[tuple[float, float], list[int]](list)
    for index in (index for index in indices if problem.start.on[index]):
        groups[_last_pick_up(problem, index)].append(index)
    return [_block(problem, Role.HEALTHY, members) for members in groups.values()]


def _lost_blocks(problem: Problem, indices: list[int]) -> list[Block]:
    network, start, rules = problem.network, problem.start, problem.rules
    lost = [index for index in indices if not start.on[index]]
    by_bus, unswitched = defaultdict[str, list[int]](list), defaultdict[float, list[int]](list)
    for index in lost:
        if rules.switchable[index]:
            by_bus[network.loads[index].bus].append(index)
        elif not start.shed[index]:  # if a log shed it all the same, no plan can close it
            unswitched[start.off_since[index]].append(index)
    groups = list(by_bus.values())
    # In an order that does not depend on names.
    groups.sort(
        key=lambda group: (
            -problem.rules.weights[group[0]],
            network.node_phases[(nodes := network.loads[group[0]].nodes)].tolist(),
            -round(network.load_kw[list(group)].sum(), 6),
            -round(float(np.abs(network.volts[nodes]).max()), 3),
        )
    )
    size = -(-len(groups) // MOST_SWITCHED_BLOCKS) or 1
    lumps = (groups[start : start + size] for start in range(0, len(groups), size))
    return [
        *(_block(problem, Role.UNSWITCHED, members) for members in unswitched.values()),
        *(_block(problem, Role.SWITCHED, chain.from_iterable(lump)) for lump in lumps),
    ]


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
