"""The places at which a fault would have tripped one device, and which of them fit the evidence."""

from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.inputs.schema import Trip
from cosim.network.elements import Network, Protector, label_parts
from cosim.network.faults import zone_of_fault
from cosim.network.protection.fault_study import (
    BETWEEN_PHASES,
    THREE_PHASE,
    TO_GROUND,
    TWO_TO_GROUND,
    Faults,
    FaultType,
    fault_study_of,
)

RELAY_ERROR = 0.1  # of the fault current that a relay reports
_MOST_OHMS, _MOST_OHMS_TO_GROUND = 1.0, 20.0
_RESISTANCES = np.linspace(0, 1, 6) ** 2  # as shares of the most. Low ones are the more common
_FAULTED_PHASE = 0.35  # of the highest rise in current. Behind a delta-wye winding some get half
_BARELY = 1e-6  # the fit of a place that fits only between two of those resistances


class Wires:
    """The buses and what joins them, before the fault."""

    def __init__(self, network: Network, closed: Collection[str]) -> None:
        self.network = network
        self.number = {bus: number for number, bus in enumerate(network.buses)}
        self._grid = len(self.number)
        self._ends = {
            name: [self.number[bus] for bus in branch.buses]
            for name, branch in network.branches.items()
            if name in closed or name not in network.switches
        }
        for name in network.sources.keys() & closed:
            self._ends[name] = [self._grid, self.number[network.sources[name].bus]]
        joins = (pair for ends in self._ends.values() for pair in pairwise(ends))
        self._joins = np.array(list(joins), dtype=int).reshape(-1, 2)
        self._live = self._fed_by(self._joins)

    def behind(self, element: str) -> Flags:
        """By bus: those that have no other supply. The poles of a bank count as one element."""
        is_own = np.isin(self._joins, self._ends.get(element, [])).all(axis=1)
        return self._live & ~self._fed_by(self._joins[~is_own])

    def is_in_a_loop(self, element: str) -> bool:
        is_live = element in self._ends and self._live[self._ends[element][-1]]
        return bool(is_live and not self.behind(element).any())

    def _fed_by(self, joins: Ints) -> Flags:
        part = label_parts(self._grid + 1, *joins.T)
        return part[:-1] == part[-1]


class Places:
    """Each is a bus, or a line from end to end. Every array has an entry for each."""

    def __init__(self, wires: Wires, switch: str, zones: Collection[int]) -> None:
        self.wires, self.switch, network = wires, switch, wires.network
        buses = [bus for zone in sorted(zones) for bus in network.zone_buses[zone]]
        lines = [name for name in network.spans if zone_of_fault(network, name) in zones]
        self.names = [*(f"Bus.{bus}" for bus in buses), *lines]
        self.zone = np.array([zone_of_fault(network, name) for name in self.names])
        ends = [*zip(buses, buses, strict=True), *map(network.buses_of, lines)]
        self._ends = np.array([[wires.number[bus] for bus in pair] for pair in ends]).T
        lengths = (network.spans[name].km_or_length for name in lines)
        self.length = np.array([*[0.0] * len(buses), *lengths])

    def behind(self, element: str) -> Flags:
        """An indicator on a line sits at the line's first terminal."""
        first, second = self.wires.behind(element)[self._ends]
        is_own = np.array(self.names) == element
        return np.where(is_own, second, first | second)

    def with_phases(self, phases: Collection[int]) -> Flags:
        network = self.wires.network
        buses = (list(bus.phases.values()) for bus in network.buses.values())
        has = np.array([set(network.node_phases[nodes].tolist()) >= {*phases} for nodes in buses])
        return has[self._ends].all(axis=0)

    def fit(self, trip: Trip) -> Floats:
        """From 0 to 1: for how much of the place, and of the resistances, the current fits."""
        assert trip.amps
        least, most = trip.amps * (1 - RELAY_ERROR), trip.amps / (1 - RELAY_ERROR)
        best = np.zeros(len(self.names))
        for low, high in self.relay_amps(trip):
            overlap = (np.minimum(high, most) - np.maximum(low, least) + 1) / (high - low + 1)
            fits = (np.fmin.reduce(low) <= most) & (np.fmax.reduce(high) >= least)
            share = np.nan_to_num(overlap).clip(0, 1).mean(axis=0)
            best = np.maximum(best, fits * (share + _BARELY))
        return best

    def relay_amps(self, trip: Trip) -> Iterator[tuple[Floats, Floats]]:
        """For each type of fault, the least and the most by resistance and place; or else NaN.

        The load at the time is not known, so the range runs from no load to its peak.
        """
        for fault in (*TO_GROUND, *BETWEEN_PHASES, *TWO_TO_GROUND, THREE_PHASE):
            usual = _MOST_OHMS_TO_GROUND if fault in TO_GROUND else _MOST_OHMS
            most_ohms = usual if trip.ohms is None else trip.ohms
            if (shows := self._shows_as(fault, trip.phases)).any():
                by_load = [self._amps(faults, fault, most_ohms) for faults in self._faults]
                at_the_ends = np.where(shows, by_load, np.nan)[..., self._buses[1]]
                yield at_the_ends.min(axis=(0, 2)), at_the_ends.max(axis=(0, 2))

    @cached_property
    def _buses(self) -> tuple[Ints, Ints]:
        """The buses at which faults are worked out, and the two of each place among them."""
        buses, places = np.unique(self._ends, return_inverse=True)
        return buses, places.reshape(self._ends.shape)

    @cached_property
    def _faults(self) -> list[Faults]:
        network, every_bus = self.wires.network, list(self.wires.number)
        buses = [every_bus[number] for number in self._buses[0]]
        studies = fault_study_of(network), fault_study_of(network, with_load=True)
        return [study.at(buses, network.closed_before) for study in studies]

    @cached_property
    def _relay(self) -> Protector:
        """That of the switch; or else its own current, as a relay there would measure it."""
        network, switch = self.wires.network, self.switch
        carrying = (d for d in network.protectors if d.element in network.branches)
        phases = range(len(network.switches[switch].phases))
        own = Protector("", switch, 0, tuple(phases), switch)
        return next((device for device in carrying if device.opens == switch), own)

    @cached_property
    def _is_at_the_relay(self) -> Flags:
        """By bus: the near end of the tripped line itself, where all of the fault passes it."""
        is_radial = (behind := self.wires.behind(self.switch)).any()
        return ~behind[self._buses[0]] & is_radial

    def _amps(self, faults: Faults, fault: FaultType, most_ohms: float) -> Floats:
        """On the relay's worst phase, by resistance and bus."""
        amps = np.array([faults.amps(fault, share * most_ohms) for share in _RESISTANCES])
        added = faults.added_at(self._relay, amps, np.arange(amps.shape[1]))
        seen = np.abs(faults.before(self._relay) + added).max(axis=-1)
        return np.where(self._is_at_the_relay, np.abs(amps).max(axis=-1), seen)

    def _shows_as(self, fault: FaultType, phases: Collection[int]) -> Flags:
        """By bus: whether the relay could name these phases. A transformer changes them."""
        if not phases or set(phases) == set(fault.phases):
            return np.ones(len(self._buses[0]), dtype=bool)
        network, relay, faults = self.wires.network, self._relay, self._faults[0]
        rise = np.abs(faults.added_at(relay, faults.amps(fault), np.arange(len(self._buses[0]))))
        element = network.branches.get(relay.element) or network.sources[relay.element]
        is_named = np.isin(network.node_phases[element.nodes[list(relay.conductors)]], list(phases))
        is_faulted = rise > _FAULTED_PHASE * rise.max(axis=1, keepdims=True)
        has_all = is_named.sum() == len(phases)
        return (is_faulted == is_named).all(axis=1) & has_all & ~self._is_at_the_relay
