"""The current of a fault at any bus, and the share of it that each device sees.

This is the engine's fault study, from the engine's own admittance matrices. The engine solves the
whole network once for each node, which is too slow for every state of a search.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.base.arrays import Complexes, Flags, Ints
from cosim.network.elements import GROUND, Branch, Bus, Network, Protector, Source
from cosim.network.protection.reduction import Reduction, Shunt, assembled

_BUSES_AT_ONCE = 400


@dataclass(frozen=True)
class FaultType:
    phases: tuple[int, ...]
    to_ground: bool

    @property
    def words(self) -> str:
        return "to ground" if len(self.phases) == 1 else "between phases"


TO_GROUND = tuple(FaultType((phase,), True) for phase in (1, 2, 3))
BETWEEN_PHASES = tuple(FaultType(pair, False) for pair in ((1, 2), (2, 3), (1, 3)))
THREE_PHASE = FaultType((1, 2, 3), False)
TWO_TO_GROUND = tuple(FaultType(each.phases, True) for each in BETWEEN_PHASES)


@lru_cache(maxsize=2)
def fault_study_of(network: Network, with_load: bool = False) -> "FaultStudy":
    return FaultStudy(network, with_load)


class FaultStudy:
    """The taps are as before the fault. Capacitors and the model's own units are left out."""

    def __init__(self, network: Network, with_load: bool) -> None:
        """`with_load`, each load is an impedance that draws its peak."""
        self._supplies: dict[str, Source] = {**network.sources, **network.generators}
        self._elements: dict[str, Branch | Source] = {**network.branches, **self._supplies}
        shunts = {name: (each.nodes, each.admittance) for name, each in self._elements.items()}
        fixed = [shunts[name] for name in network.branches if name not in network.switches]
        watched = (device.element for device in network.protectors if device.element in shunts)
        self.reduction = reduction = Reduction(
            network,
            [*fixed, *(_load_admittances(network) if with_load else ())],
            [shunts[name][0] for name in (*network.switch_index, *watched)],
        )
        self._switched = {
            name: (reduction.place[shunts[name][0]], shunts[name][1])
            for name in network.switch_index
        }
        self.number = {bus: number for number, bus in enumerate(network.buses)}
        nodes = np.array([_conductors(network, bus) for bus in network.buses.values()])
        self.has_phase: Flags = nodes[:, :3] != GROUND
        self.is_grounded: Flags = np.array([bus.grounded for bus in network.buses.values()])
        # From here on, a bus has three voltages: from each phase to its neutral.
        to_neutral = np.column_stack([np.eye(3), -np.ones(3)])
        inner = reduction.inner_ohms(*np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        self.inner_ohms = to_neutral @ inner @ to_neutral.T
        phases, neutrals = nodes[:, :3].ravel(), np.repeat(nodes[:, 3], 3)
        self.transfer = reduction.transfer[phases] - reduction.transfer[neutrals]

    def at(self, buses: Sequence[str], closed: Collection[str]) -> "Faults":
        """With these switches, sources and generators closed."""
        size, names = self.reduction.size, [name for name in self._switched if name in closed]
        matrix = self.reduction.matrix + assembled([self._switched[name] for name in names], size)
        driven = np.zeros(size + 1, dtype=complex)
        for supply in (self._supplies[name] for name in names if name in self._supplies):
            np.add.at(driven, self.reduction.place[supply.nodes], supply.admittance @ supply.emf)
        numbers = np.array([self.number[bus] for bus in buses], dtype=int)
        return Faults(self, numbers, matrix, driven[:-1])

    def sensor(self, device: Protector) -> tuple[Complexes, Complexes]:
        """Its currents are the first times the voltages of the kept nodes, less the second."""
        element, conductors = self._elements[device.element], list(device.conductors)
        rows = np.zeros((self.reduction.size + 1, len(conductors)), dtype=complex)
        np.add.at(rows, self.reduction.place[element.nodes], element.admittance[conductors].T)
        supply = self._supplies.get(device.element)
        driven = supply.admittance[conductors] @ supply.emf if supply else 0 * rows[0]
        return rows[:-1].T, driven


class Faults:
    """At some buses, in one state of the switches. Each array has a row for each of those buses."""

    def __init__(
        self, study: FaultStudy, buses: Ints, matrix: sparse.csr_array, driven: Complexes
    ) -> None:
        self._study, self._buses, self._factors = study, buses, splu(matrix.tocsc())
        self._kept_volts = self._factors.solve(driven)
        self._transfer = study.transfer[_three_rows_for(buses)]
        self._volts = (self._transfer @ self._kept_volts).reshape(-1, 3)
        self._ohms = study.inner_ohms[buses]
        for first in range(0, len(buses), _BUSES_AT_ONCE):
            rows = self._transfer[3 * first : 3 * (first + _BUSES_AT_ONCE)]
            self._ohms[first : first + _BUSES_AT_ONCE] += self._ohms_through_the_kept_nodes(rows)

    def amps(self, fault: FaultType, ohms: float = 0) -> Complexes:
        """Into the fault, by phase. NaN where a bus cannot have such a fault.

        The resistance lies between the two phases of such a fault, and else in each of its phases.
        """
        own, study = np.array(fault.phases) - 1, self._study
        can = study.has_phase[self._buses][:, own].all(axis=1)
        can &= study.is_grounded[self._buses] | (not fault.to_ground)
        loops = np.eye(3)[own] if fault.to_ground else np.eye(3)[own[1:]] - np.eye(3)[own[0]]
        in_each = ohms / 2 if fault in BETWEEN_PHASES else ohms
        around = loops @ (self._ohms[can] + in_each * np.eye(3)) @ loops.T
        amps = np.full((len(can), 3), np.nan, dtype=complex)
        amps[can] = np.linalg.solve(around, (self._volts[can] @ loops.T)[..., None])[..., 0] @ loops
        return amps

    def before(self, device: Protector) -> Complexes:
        """The current on each of its conductors, with no fault."""
        rows, driven = self._study.sensor(device)
        return rows @ self._kept_volts - driven

    def added_at(self, device: Protector, amps: Complexes, which: Ints) -> Complexes:
        """What faults with these `amps`, at these of the buses, add on each of its conductors."""
        per_amp = self._factors.solve(self._study.sensor(device)[0].T, "T")
        shares = (self._transfer[_three_rows_for(which)] @ per_amp).reshape(len(which), 3, -1)
        return -np.einsum("...bp,bpc->...bc", amps[..., which, :], shares)

    def _ohms_through_the_kept_nodes(self, rows: sparse.csr_array) -> Complexes:
        used = np.unique(rows.indices)
        injected = (np.arange(rows.shape[1])[:, None] == used).astype(complex)
        rows = rows[:, used]
        volts = (rows @ self._factors.solve(injected)[used]).reshape(-1, 3, len(used))
        return volts @ rows.toarray().reshape(-1, 3, len(used)).transpose(0, 2, 1)


def _three_rows_for(buses: Ints) -> Ints:
    return (3 * buses[:, None] + np.arange(3)).ravel()


def _conductors(network: Network, bus: Bus) -> list[int]:
    """The nodes of its phases 1 to 3, or GROUND for one that it lacks; and its neutral."""
    nodes = [node for node in bus.phases.values() if network.is_phase[node]]
    by_phase = {int(network.node_phases[node]): node for node in nodes}
    if len(by_phase) < len(nodes):  # the two legs of a service
        by_phase = dict(enumerate(nodes, start=1))
    return [*(by_phase.get(phase, GROUND) for phase in (1, 2, 3)), bus.neutral]


def _load_admittances(network: Network) -> Iterator[Shunt]:
    """A load between phases gets no way to the ground."""
    for load in network.loads:
        is_phase = network.is_phase[load.nodes]
        nodes = load.nodes[is_phase]
        floats = is_phase.all() or not network.buses[load.bus].grounded
        star = np.eye(len(nodes)) - floats / max(1, len(nodes))
        if squares := (np.abs(star @ network.volts[nodes]) ** 2).sum():
            yield nodes, star * (network.volts[load.nodes].conj() @ load.amps) / squares
