"""How one section, fed from one side, answers its loads, its exits and its supply voltage.

This is three-phase LinDistFlow, eq. (12) and (13), taken from the admittance matrix so that it
covers every line geometry and winding. With `V0` the voltages at no load, a power `S` draws the
current `conj(S / V0)`, which moves the voltages by `dV`, and

    U = |V|^2 = |V0|^2 + 2 Re(conj(V0) dV).

Every voltage is carried as the complex number `u` with `U = 1 + 2 Re(u)` per unit, and every flow
as `P - jQ`. Both are then linear in the inputs, which are, in this order:

    live | lost load groups | capacitor changes | tap changes | flows at the exits | u at the entry
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Ints
from cosim.linear.circuit import Circuit, Entry, link_ends, without_common_mode
from cosim.linear.contents import Contents, service_points
from cosim.linear.sections import Link, Section
from cosim.network.elements import Capacitor, Device, Network, Regulator
from cosim.network.gauges import Bounds, Kind


@dataclass(frozen=True)
class TapControl:
    """A regulator on its own control. It moves until `Re(row @ inputs)` is zero, if it can."""

    row: Complexes
    gain: float  # of that error per tap; 0 when it is fed from behind and so runs away
    band: float
    lowest: float
    highest: float


@dataclass(frozen=True, eq=False)
class Response:
    gauges: Ints
    readings: Complexes  # a row for each gauge, a column for each input
    inflow: Complexes  # a row for each conductor of the entry
    exits: dict[Link, slice]  # the inputs that belong to each exit
    exit_voltages: dict[Link, Complexes]
    taps: slice
    entry: slice
    capacitors: Sequence[Capacitor]
    controls: Sequence[TapControl]


class ResponseBuilder:
    def __init__(
        self,
        network: Network,
        bounds: Bounds,
        section: Section,
        contents: Contents,
        capacitors: Sequence[Capacitor],
    ) -> None:
        """`capacitors` are those whose state is open to change."""
        self.network, self.bounds, self.section = network, bounds, section
        self.contents, self.capacitors = contents, capacitors
        first_tap = 1 + len(contents.groups) + len(capacitors)
        self.taps = slice(first_tap, first_tap + len(contents.regulators))
        self.exit_nodes = {link: link_ends(network, link, section)[0] for link in section.links}
        self.exits, start = {}, self.taps.stop
        for link, nodes in self.exit_nodes.items():
            self.exits[link] = slice(start, start := start + len(nodes))
        self.first_entry = start

    def build(self, entry: Entry, generator: str | None, ders_on: bool) -> Response:
        circuit = Circuit(self.contents.nodes, self.contents.branches, entry)
        inputs = slice(self.first_entry, self.first_entry + len(entry.emf))
        held = np.zeros((circuit.size, inputs.stop), dtype=complex)
        held[circuit.far, inputs] = np.diag(entry.emf)
        change = circuit.solve(self._drawn(circuit, inputs.stop, ders_on), held)
        # Flows are taken not to depend on voltage, so that one sweep each way solves a tree.
        driving = change.copy()
        driving[:, self.taps] = driving[:, inputs] = 0
        driving[:, 0] += circuit.no_load
        amps = circuit.currents @ driving
        inflow = (circuit.admittance @ driving)[circuit.far] * entry.emf.conj()[:, None] / 1e3
        gauges, voltage_gauges = self.bounds.gauges, self.contents.voltage_gauges
        plus, minus = circuit.local(gauges.nodes[voltage_gauges]).T
        across = circuit.no_load[plus] - circuit.no_load[minus], change[plus] - change[minus]
        loading_gauges, loadings = self._loadings(circuit, amps)
        numbers = [voltage_gauges, loading_gauges]
        readings = [_squared(*across, gauges.base[voltage_gauges]), loadings]
        if generator:
            numbers += [np.array(gauges.by_element[generator, k]) for k in (Kind.KW, Kind.KVAR)]
            readings.append(np.outer([1, 1j], inflow.sum(axis=0)))
        return Response(
            gauges=np.concatenate(numbers),
            readings=np.concatenate(readings),
            inflow=inflow,
            exits=self.exits,
            exit_voltages={link: self._exit_voltage(circuit, link, change) for link in self.exits},
            taps=self.taps,
            entry=inputs,
            capacitors=self.capacitors,
            controls=[
                self._control(circuit, regulator, self.taps.start + number, change, amps)
                for number, regulator in enumerate(self.contents.regulators)
            ],
        )

    def _drawn(self, circuit: Circuit, width: int, ders_on: bool) -> Complexes:
        """The current that each input draws from each node."""
        network, contents, volts = self.network, self.contents, circuit.no_load
        drawn = np.zeros((circuit.size, width), dtype=complex)
        self._add_devices(circuit, drawn, ders_on)
        for capacitor in contents.capacitors:
            nodes = circuit.local(capacitor.nodes)
            amps = capacitor.admittance @ volts[nodes]
            np.add.at(drawn[:, 0], nodes, capacitor.share_on * amps)
            if capacitor in self.capacitors:
                column = 1 + len(contents.groups) + self.capacitors.index(capacitor)
                change = -1 if capacitor.share_on == 1 else 1 - capacitor.share_on
                np.add.at(drawn[:, column], nodes, change * amps)
        for column, regulator in enumerate(contents.regulators, start=self.taps.start):
            # One tap scales a winding's rows and columns of the matrix by 1 - step.
            branch = network.branches[regulator.name]
            nodes, winding = circuit.local(branch.nodes), branch.terminal(regulator.winding)
            amps = -regulator.step * branch.admittance[:, winding] @ volts[nodes[winding]]
            np.add.at(drawn[:, column], nodes, amps)
        for link, nodes in self.exit_nodes.items():
            balanced = without_common_mode(network, nodes)
            there = balanced @ volts[circuit.local(nodes)]
            live = np.abs(there) > 0.3 * network.base_volts[nodes]
            per_kva = 1e3 * live / np.where(live, there, 1).conj()
            drawn[circuit.local(nodes), self.exits[link]] = balanced * per_kva
        return drawn

    def _add_devices(self, circuit: Circuit, drawn: Complexes, ders_on: bool) -> None:
        """Each keeps the power that it took from the primary before the fault, losses included."""
        devices = self._devices
        if not devices.count:
            return
        before, now = (
            self.network.volts[devices.anchors],
            circuit.no_load[circuit.local(devices.anchors)],
        )
        product, norm = np.zeros((2, devices.count), dtype=complex)
        np.add.at(product, devices.anchor_owners, before.conj() * now)
        np.add.at(norm, devices.anchor_owners, np.abs(now) ** 2)
        scale = product / np.maximum(norm.real, 1.0) * (ders_on | ~devices.is_der)
        at = circuit.local(devices.nodes), devices.columns[devices.owners]
        np.add.at(drawn, at, devices.amps * scale[devices.owners])

    @cached_property
    def _devices(self) -> "_Devices":
        contents, loads = self.contents, self.network.loads
        listed = [(0, device) for device in (*contents.ders, *contents.healthy_loads)]
        for column, group in enumerate(contents.groups, start=1):
            listed += [(column, loads[index]) for index in group.loads]
        return _Devices(listed, len(contents.ders), service_points(self.network, contents.branches))

    def _loadings(self, circuit: Circuit, amps: Complexes) -> tuple[Ints, Complexes]:
        gauges, binding, network = self.bounds.gauges, self.bounds.binding, self.network
        found = [
            (gauge, first + gauges.phase[gauge] - 1)
            for name, first in circuit.first_conductor.items()
            for gauge in gauges.by_element.get((name, Kind.LOADING), ())
            if binding[gauge]
        ]
        numbers, conductors = np.array(found, dtype=int).reshape(-1, 2).T
        # The currents belong to the no-load voltage. The real one is guessed high, so that the
        # error is one that an AC cut can mend.
        nodes = circuit.conductor_nodes[conductors]
        likely = np.maximum(np.abs(network.volts[nodes]), network.base_volts[nodes])
        ratio = np.abs(circuit.no_load[circuit.local(nodes)]) / likely
        scale = np.where(network.is_phase[nodes], ratio, 1.0) / gauges.base[numbers]
        return numbers, amps[conductors] * scale[:, None]

    def _exit_voltage(self, circuit: Circuit, link: Link, change: Complexes) -> Complexes:
        nodes = self.exit_nodes[link]
        balanced, local = without_common_mode(self.network, nodes), circuit.local(nodes)
        volts = balanced @ circuit.no_load[local], balanced @ change[local]
        return _squared(*volts, self.network.base_volts[nodes])

    def _control(
        self,
        circuit: Circuit,
        regulator: Regulator,
        column: int,
        change: Complexes,
        amps: Complexes,
    ) -> TapControl:
        network, branch = self.network, self.network.branches[regulator.name]
        lowest, highest = (
            end - regulator.position for end in (regulator.lowest, regulator.highest)
        )
        half_band = regulator.band_volts / 2
        if not network.controls_on:
            lowest = highest = 0

        def error(sensed: Sequence[int], compensation: complex, target: float) -> Complexes:
            plus, minus = circuit.local(branch.nodes[list(sensed)])
            volts = (change[plus] - change[minus]) / regulator.pt_ratio
            volts = volts + compensation * amps[circuit.first_conductor[branch.name] + sensed[0]]
            no_load = (circuit.no_load[plus] - circuit.no_load[minus]) / regulator.pt_ratio
            return _squared(np.array([no_load]), volts[None], np.array([target]))[0]

        target = regulator.target_volts
        if regulator.remote:  # what it measures is elsewhere, so hold its own terminal as it was
            volts, (plus, minus) = network.volts[branch.nodes], regulator.sensed
            drop = regulator.compensation * (branch.admittance @ volts)[plus]
            target = abs((volts[plus] - volts[minus]) / regulator.pt_ratio + drop)
        row = error(regulator.sensed, regulator.compensation, target)
        if abs(row[column].real) < 0.3 * regulator.step:  # fed from behind
            if regulator.neutral_in_reverse:
                return TapControl(row, 0, 0, -regulator.position, -regulator.position)
            if regulator.reverse_volts is None:
                return TapControl(row, 0, half_band / regulator.target_volts, lowest, highest)
            other = [(end + branch.phases + 1) % len(branch.nodes) for end in regulator.sensed]
            row = error(other, 0, regulator.reverse_volts - half_band)
        return TapControl(row, row[column].real, 0, lowest, highest)


class _Devices:
    """The loads and DERs of a section as flat arrays."""

    def __init__(
        self, listed: list[tuple[int, Device]], ders: int, points: dict[str, Ints]
    ) -> None:
        self.count = len(listed)
        if not listed:
            return
        devices = [device for _, device in listed]
        anchors = [points.get(device.bus, device.nodes) for device in devices]
        number = np.arange(self.count)
        self.is_der: Flags = number < ders
        self.columns = np.array([column for column, _ in listed])
        self.nodes = np.concatenate([device.nodes for device in devices])
        self.amps = np.concatenate([device.amps for device in devices])
        self.owners = np.repeat(number, [len(device.nodes) for device in devices])
        self.anchors = np.concatenate(anchors)
        self.anchor_owners = np.repeat(number, [len(nodes) for nodes in anchors])


def _squared(no_load: Complexes, change: Complexes, base: Floats) -> Complexes:
    """The rows of `u` for voltages with these no-load values and changes per input."""
    rows = change * (no_load.conj() / base**2)[:, None]
    rows[:, 0] += (np.abs(no_load / base) ** 2 - 1) / 2
    return rows
