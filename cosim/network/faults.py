"""Rules 2 and 11: what a fault takes out, what trips for it, and what a crew needs open."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags
from cosim.base.names import did_you_mean, listing, select
from cosim.network.elements import GRID, Network, label_parts
from cosim.network.supply import trace


class UnknownFaultError(Exception):
    """What is wrong with a fault's name. The caller knows where the name was written."""


@dataclass(frozen=True)
class OutOfService:
    """What has to stay dead: a fault's zone or, on a switch that is in no zone, that switch."""

    zones: frozenset[int] = frozenset()
    switches: frozenset[str] = frozenset()


def taken_out_by(network: Network, faults: Collection[str]) -> OutOfService:
    places = {fault: zone_of_fault(network, fault) for fault in faults}
    zones = frozenset(zone for zone in places.values() if zone is not None)
    return OutOfService(zones, frozenset(fault for fault in places if places[fault] is None))


def zone_of_fault(network: Network, fault: str) -> int | None:
    """None for a switch that is in no zone."""
    if fault in network.switches:
        return network.switches[fault].line_zone
    return network.zone_of[fault[4:]] if fault.startswith("Bus.") else network.zone_at(fault)


def zones_beside(network: Network, fault: str) -> tuple[int, ...]:
    """Its own zone, or those at the two ends of a switch that is in none."""
    zone = zone_of_fault(network, fault)
    return network.switches[fault].zones if zone is None else (zone,)


def resolve_fault(network: Network, written: str, model_name: str) -> list[str]:
    """The model's own names for a fault as a user wrote it, which may be a pattern."""
    known = [*network.branches, *network.sources, *network.capacitors]
    known += [f"Bus.{bus}" for bus in network.buses]
    has_class = "." in written
    found = select(known, [written]) or ([] if has_class else select(known, [f"*.{written}"]))
    if not has_class and len(found) > 1:
        raise UnknownFaultError(f'"{written}" could be {listing(found)}. Name its class.')
    if not found and select(network.disabled_lines, [written]):
        raise UnknownFaultError(f'"{written}" is disabled in the model.')
    if not found:
        hint = did_you_mean(written, known)
        raise UnknownFaultError(f'no element "{written}" in {model_name}.{hint}')
    further_circuits = (f"Bus.{bus}" for bus in network.buses if "." in bus)
    return [*found, *(bus for bus in further_circuits if bus.rpartition(".")[0] in found)]


def find_trips(
    network: Network, protective: frozenset[str], closed: Collection[str], faults: Collection[str]
) -> tuple[str, ...]:
    """The switches, sources and generators that protection opens when these faults strike."""

    def clearing(path: list[list[str]]) -> list[str]:
        nearest = (bank for bank in reversed(path) if protective.intersection(bank))
        return next(nearest, None) or _head_of_the_feeder(network, path)

    faulted, supply = taken_out_by(network, faults), trace(network, closed)
    tripped = set(faulted.switches.intersection(closed))
    for name in tripped - protective:
        paths = (supply.path(zone) for zone in network.switches[name].zones)
        tripped.update(clearing(min(paths, key=len)))
    while paths_in := list(filter(None, map(supply.path, faulted.zones))):
        for path in paths_in:  # a fault in a mesh is fed from more than one side
            tripped.update(clearing(path) or path[-1])
        supply = trace(network, set(closed) - tripped)
    return tuple(sorted(tripped))


def _head_of_the_feeder(network: Network, path: list[list[str]]) -> list[str]:
    """Of the switches from a source down to a fault, the first at the voltage of the last."""
    lines = [bank for bank in path if bank[0] in network.branches]
    kvs = [network.buses[network.buses_of(bank[0])[0]].kv for bank in lines]
    level = (b for b, kv in zip(lines, kvs, strict=True) if math.isclose(kv, kvs[-1], rel_tol=0.1))
    return next(level, [])


def left_dark_by(network: Network, fault: str, was_closed: Collection[str], live: Flags) -> Flags:
    """By zone: the dead ones that switches joined to a fault, as they were before it tripped."""
    ends = (switch.zones for name, switch in network.switches.items() if name in was_closed)
    dead = [zones for zones in ends if GRID not in zones and not live[list(zones)].any()]
    area = label_parts(len(live), *np.array(dead, dtype=int).reshape(-1, 2).T)
    place = zones_beside(network, fault)
    return np.isin(area, [area[zone] for zone in place if zone != GRID and not live[zone]])


def find_clearance(network: Network, out_of_service: OutOfService) -> tuple[str, ...]:
    """Each switch through which a source, generator or inverter could feed a place of repair."""
    needed = set(out_of_service.switches)
    supplied = {GRID, *network.der_zones.tolist(), *map(network.zone_at, network.generators)}
    for zone in out_of_service.zones:
        outside = nx.Graph(s.zones for s in network.switches.values() if zone not in s.zones)
        feeding = supplied.union(*(p for p in nx.connected_components(outside) if p & supplied))
        for name, switch in network.switches.items():
            if zone in switch.zones and (set(switch.zones) - {zone}) & feeding:
                needed.add(name)
        needed.update(name for name in network.generators if network.zone_at(name) == zone)
    in_order: Iterable[str] = (*network.switches, *network.generators)
    return tuple(name for name in in_order if name in needed)
