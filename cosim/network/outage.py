"""What the faults take out, what protection trips, and which loads are lost."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.names import did_you_mean, listing, select, values_by_pattern
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import Step
from cosim.network.demand import Demand, resolve_demand
from cosim.network.elements import GRID, Network, Positions, label_parts
from cosim.network.links import Link, find_links
from cosim.network.rules import Rules, resolve_rules
from cosim.network.supply import Supply, count_loops, trace


@dataclass(frozen=True, eq=False)
class Leftover:
    """What a plan has left when the way back starts. Minutes count from then."""

    closed: frozenset[str]
    shed: Flags
    settings: Mapping[str, int]
    der_from: Floats
    cold_since: Floats
    minutes_off: Floats
    positions: Positions
    repaired: frozenset[str]  # what had tripped or was faulted: it may close, though it be locked


@dataclass(frozen=True, eq=False)
class Outage:
    network: Network
    rules: Rules
    faults: tuple[str, ...]
    faulted_zones: frozenset[int]
    faulted_switches: frozenset[str]
    tripped: tuple[str, ...]
    before: Supply
    after: Supply
    leftover: Leftover | None = None  # on the way back, which has no faults and starts from this

    @property
    def scenario(self) -> Scenario:
        return self.rules.scenario

    @cached_property
    def closed(self) -> frozenset[str]:
        """The switches that are closed at minute 0."""
        normal = self.network.normally_closed
        return self.leftover.closed if self.leftover else normal - set(self.tripped)

    @cached_property
    def served_before(self) -> Flags:
        return self.before.live[self.network.load_zones]

    @cached_property
    def usable(self) -> Flags:
        """By zone. What was dead before the fault stays so, unless it has no load."""
        loaded = [load.kva != 0 for load in self.network.loads]
        usable = np.ones(len(self.before.live), dtype=bool)
        usable[self.network.load_zones[loaded]] = False
        return usable | self.before.live

    @cached_property
    def lost(self) -> Flags:
        dark = ~self.after.live[self.network.load_zones]
        return self.served_before & (dark | self.leftover.shed if self.leftover else dark)

    @cached_property
    def values(self) -> Floats:
        """What it is worth to restore each load: its kW or its customers, times its priority."""
        network = self.network
        by_customers = self.scenario.objective == "customers"
        return (
            (network.customers if by_customers else network.load_kw)
            * self.rules.weights
            * self.lost
        )

    @cached_property
    def demand(self) -> Demand:
        return resolve_demand(self.network, self.scenario)

    @cached_property
    def links(self) -> list[Link]:
        return find_links(self.network, self.closed, self.rules.minutes, self.may_operate)

    @cached_property
    def restorable(self) -> Flags:
        """By zone: usable, and neither faulted nor joined to a fault by a locked switch."""
        stuck = np.array([k.zones for k in self.links if k.closed and not k.operable], dtype=int)
        part = label_parts(len(self.usable), *stuck.reshape(-1, 2).T)
        return self.usable & ~np.isin(part, part[list(self.faulted_zones)])

    @cached_property
    def ways(self) -> nx.Graph:
        """Every way that supply could take from zone to zone, limits aside."""
        network, graph = self.network, nx.Graph()
        graph.add_nodes_from([GRID, *np.flatnonzero(self.restorable).tolist()])
        for link in sorted(
            self.links, key=lambda link: (link.closed, link.phases)
        ):  # the best last
            if (
                self.restorable[list(link.zones)].all()
                and link.phases
                and (link.closed or link.operable)
            ):
                graph.add_edge(*link.zones, switches=link.switches)
        units = [name for name in network.generators if self.may_operate(name)]
        for name in (*units, *sorted(self.closed.intersection(network.sources))):
            if self.restorable[network.zone_at(name)]:
                graph.add_edge(GRID, network.zone_at(name), switches=(name,))
        return graph

    @cached_property
    def within_reach(self) -> Flags:
        """The lost loads that some switching could join to a source or a generator."""
        return self.lost & self.network.in_zones(nx.node_connected_component(self.ways, GRID))

    @cached_property
    def loops_before(self) -> int:
        return count_loops(self.network, self.network.normally_closed, self.before.live)

    @cached_property
    def clearance(self) -> tuple[str, ...]:
        """The switches that must be open before a crew may work on the faults."""
        network, zones = self.network, set(self.faulted_zones)
        for name in self.faulted_switches - set(network.sources):
            zones.update(network.switches[name].zones)  # a crew needs both sides of it dead
        around = [
            name
            for name, switch in network.switches.items()
            if len(zones.intersection(switch.zones)) == 1 and len(set(switch.zones)) == 2
        ]
        around += [name for name in network.generators if network.zone_at(name) in zones]
        return tuple(around)

    @property
    def repaired_minute(self) -> float:
        """Without a repair time for the faults, the horizon."""
        hours = values_by_pattern(self.faults, self.scenario.reliability.repair_hours).values()
        return 60 * max(hours) if hours else self.scenario.switching.horizon_minutes

    def trip_steps(self) -> list[Step]:
        return [Step(0, "open", name, "trip") for name in self.tripped]

    def may_operate(self, element: str) -> bool:
        barred = self.rules.locked, self.faulted_switches, self.network.sources
        repaired = self.leftover.repaired if self.leftover else ()
        return element in repaired or not any(element in names for names in barred)


def find_outage(network: Network, scenario: Scenario) -> Outage:
    rules = resolve_rules(network, scenario)
    faults = _resolve_faults(network, scenario)
    switches = frozenset(fault for fault in faults if fault in network.switches)
    zones = frozenset(
        network.zone_of[fault[4:]] if fault.startswith("Bus.") else network.zone_at(fault)
        for fault in faults
        if fault not in switches
    )
    closed = set(network.normally_closed)
    before = supply = trace(network, closed)
    tripped = switches & closed
    for name in tripped - rules.protective:
        paths = (before.path(zone) for zone in network.switches[name].zones)
        tripped |= set(_nearest_protective(min(paths, key=len), rules))
    while True:  # a fault in a mesh is fed from more than one side
        for path in filter(None, map(supply.path, zones)):
            tripped |= set(_nearest_protective(path, rules) or path[-1])
        supply = trace(network, closed - tripped)
        if not any(supply.live[zone] for zone in zones if zone != GRID):
            return Outage(
                network, rules, faults, zones, switches, tuple(sorted(tripped)), before, supply
            )


def _nearest_protective(path: list[list[str]], rules: Rules) -> list[str]:
    return next((bank for bank in reversed(path) if rules.protective.intersection(bank)), [])


def _resolve_faults(network: Network, scenario: Scenario) -> tuple[str, ...]:
    known = [*network.branches, *network.sources, *network.capacitors]
    known += [f"Bus.{bus}" for bus in network.buses]
    shared = [f"Bus.{bus}" for bus in network.buses if "." in bus]  # further circuits on a bus
    faults: list[str] = []
    for fault in scenario.faults:
        found = select(known, [fault]) or (
            select(known, [f"*.{fault}"]) if "." not in fault else []
        )
        if "." not in fault and len(found) > 1:
            raise scenario.error("faults", f'"{fault}" could be {listing(found)}. Name its class.')
        if not found and select(network.disabled_lines, [fault]):
            raise scenario.error("faults", f'"{fault}" is disabled in the model.')
        if not found:
            cause = f'no element "{fault}" in {scenario.network.name}.'
            raise scenario.error("faults", cause + did_you_mean(fault, known))
        faults += found
        faults += [bus for bus in shared if bus.rpartition(".")[0] in found]
    return tuple(dict.fromkeys(faults))
