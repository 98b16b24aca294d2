"""How one section, fed from one side, answers its loads, its exits and its supply voltage.

This is three-phase LinDistFlow, eq. (12) and (13), taken from the admittance matrix so that it
covers every line geometry and winding. With `V0` the voltages at no load, a power `S` draws the
current `conj(S / V0)`, which moves the voltages by `dV`, and

    U = |V|^2 = |V0|^2 + 2 Re(conj(V0) dV).

Every voltage is carried as the complex number `u` with `U = 1 + 2 Re(u)` per unit, and every flow
as `P - jQ`. Both are then linear in the inputs, which are, in this order:

    live | blocks | flows at the exits | tap changes | u at the entry
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.base.arrays import Complexes, Floats, Ints
from cosim.linear.circuit import Circuit, link_ends, without_common_mode
from cosim.linear.contents import Contents, service_points
from cosim.linear.limits import Limits, section_limits
from cosim.linear.sections import Section
from cosim.network.elements import Regulator
from cosim.network.gauges import Kind, Ranges
from cosim.network.links import Link
from cosim.network.problem import Problem


@dataclass(frozen=True, eq=False)
class Response:
    gauges: Ints  # all that the section has
    limits: Limits
    inflow: Complexes  # a row for each conductor of the entry
    exits: dict[Link, slice]  # the inputs that belong to each exit
    exit_voltages: dict[Link, Complexes]
    taps: slice
    tap_rows: Complexes  # whose real part, times the other inputs, is where each tap comes to rest
    entry: slice


class ResponseBuilder:
    def __init__(
        self, problem: Problem, ranges: Ranges, section: Section, contents: Contents, planned: bool
    ) -> None:
        self.network, self.ranges, self.contents = problem.network, ranges, contents
        self.limits, control = problem.scenario.limits, problem.scenario.control
        self.settings = problem.start.settings  # of the taps and banks that a log has taken over
        self.plans_taps = planned and control.regulators == "planned"
        self.plans_capacitors = planned and control.capacitors == "planned"
        self.exit_nodes = {
            link: link_ends(self.network, link, section)[0] for link in section.links
        }
        self.exits, start = {}, 1 + len(contents.blocks)
        for link, nodes in self.exit_nodes.items():
            self.exits[link] = slice(start, start := start + len(nodes))
        self.taps = slice(start, start + len(contents.regulators))

    def build(self, circuit: Circuit, generator: str | None, present: Floats) -> Response:
        inputs = slice(self.taps.stop, self.taps.stop + len(circuit.emf))
        held = np.zeros((circuit.size, inputs.stop), dtype=complex)
        held[circuit.far, inputs] = np.diag(circuit.emf)
        change = circuit.solve(self._drawn(circuit, inputs.stop), held)
        # Flows are taken not to depend on voltage, so that one sweep each way solves a tree.
        driving = change.copy()
        driving[:, self.taps.start :] = 0
        driving[:, 0] += circuit.no_load
        amps = circuit.currents @ driving
        inflow = (circuit.admittance @ driving)[circuit.far] * circuit.emf.conj()[:, None] / 1e3
        gauges, voltage_gauges = self.ranges.gauges, self.contents.voltage_gauges
        plus, minus = circuit.local(gauges.nodes[voltage_gauges]).T
        across = circuit.no_load[plus] - circuit.no_load[minus], change[plus] - change[minus]
        loading_gauges, loadings = self._loadings(circuit, amps)
        device_gauges, seen_by_devices = self._seen_by_devices(circuit, amps)
        numbers = [voltage_gauges, loading_gauges, device_gauges]
        readings = [_squared(*across, gauges.base[voltage_gauges]), loadings, seen_by_devices]
        if generator:
            numbers += [np.array(gauges.by_element[generator, k]) for k in (Kind.KW, Kind.KVAR)]
            readings.append(np.outer([1, 1j], inflow.sum(axis=0)))
        own, drawing = np.concatenate(numbers), slice(1, self.taps.start)
        return Response(
            gauges=own,
            limits=section_limits(self.ranges, own, np.concatenate(readings), drawing, present),
            inflow=inflow,
            exits=self.exits,
            exit_voltages={link: self._exit_voltage(circuit, link, change) for link in self.exits},
            taps=self.taps,
            tap_rows=self._tap_rows(circuit, change, amps),
            entry=inputs,
        )

    def _drawn(self, circuit: Circuit, width: int) -> Complexes:
        """The current that each input draws from each node."""
        network, contents, volts = self.network, self.contents, circuit.no_load
        drawn = np.zeros((circuit.size, width), dtype=complex)
        if contents.blocks:
            self._add_devices(circuit, drawn)
        for capacitor in contents.capacitors:
            nodes = circuit.local(capacitor.nodes)
            as_set: float = self.settings.get(capacitor.name, capacitor.share_on)
            share = 1 if self.plans_capacitors else as_set
            np.add.at(drawn[:, 0], nodes, share * capacitor.admittance @ volts[nodes])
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

    def _add_devices(self, circuit: Circuit, drawn: Complexes) -> None:
        """Each keeps the power that it took from the primary before the fault, losses included."""
        nodes, amps, owners, columns, anchors, anchor_owners = self._devices
        before, now = self.network.volts[anchors], circuit.no_load[circuit.local(anchors)]
        product, norm = np.zeros((2, len(columns)), dtype=complex)
        np.add.at(product, anchor_owners, before.conj() * now)
        np.add.at(norm, anchor_owners, np.abs(now) ** 2)
        scale = product / np.maximum(norm.real, 1.0)
        np.add.at(drawn, (circuit.local(nodes), columns[owners]), amps * scale[owners])

    @cached_property
    def _devices(self) -> tuple[Ints, Complexes, Ints, Ints, Ints, Ints]:
        """As flat arrays. A lost load draws the least that its model does within the limits."""
        listed = [(c, b, d) for c, b in enumerate(self.contents.blocks, start=1) for d in b.devices]
        points = service_points(self.network, self.contents.branches)
        anchors = [points.get(device.bus, device.nodes) for _, _, device in listed]
        lowest, number = min(self.limits.v_min, 1), np.arange(len(listed))
        return (
            np.concatenate([device.nodes for _, _, device in listed]),
            np.concatenate([d.amps * lowest ** (d.exponent * b.is_lost) for _, b, d in listed]),
            np.repeat(number, [len(device.nodes) for _, _, device in listed]),
            np.array([column for column, _, _ in listed]),
            np.concatenate(anchors),
            np.repeat(number, [len(nodes) for nodes in anchors]),
        )

    def _loadings(self, circuit: Circuit, amps: Complexes) -> tuple[Ints, Complexes]:
        gauges, binding = self.ranges.gauges, self.ranges.binding
        found = [
            (gauge, first + gauges.phase[gauge] - 1)
            for name, first in circuit.first_conductor.items()
            for gauge in gauges.by_element.get((name, Kind.LOADING), ())
            if binding[gauge]
        ]
        numbers, conductors = np.array(found, dtype=int).reshape(-1, 2).T
        return numbers, self._likely_amps(circuit, amps, conductors) / gauges.base[numbers, None]

    def _seen_by_devices(self, circuit: Circuit, amps: Complexes) -> tuple[Ints, Complexes]:
        """Rule 15: what each relay, recloser and fuse on the section's branches measures."""
        gauges, numbers, rows = self.ranges.gauges, list[int](), list[Complexes]()
        for name in gauges.watched.keys() & circuit.first_conductor.keys():
            for gauge in gauges.watched[name]:
                sensor = gauges.sensors[gauge]
                conductors = circuit.first_conductor[name] + np.array(sensor.conductors)
                if gauges.kind[gauge] == Kind.REVERSE_KW:
                    volts = circuit.no_load[circuit.local(circuit.conductor_nodes[conductors])]
                    rows.append(-volts.conj() @ amps[conductors] / 1e3)
                else:
                    seen = np.array(sensor.weights) @ self._likely_amps(circuit, amps, conductors)
                    rows.append(seen / gauges.base[gauge])
                numbers.append(gauge)
        order = np.argsort(numbers).astype(int)
        return np.array(numbers, dtype=int)[order], np.reshape(rows, (-1, amps.shape[1]))[order]

    def _likely_amps(self, circuit: Circuit, amps: Complexes, conductors: Ints) -> Complexes:
        """`amps` belong to the no-load voltage.

        The real one is guessed high, so that the error is one that an AC cut can mend.
        """
        network, nodes = self.network, circuit.conductor_nodes[conductors]
        likely = np.maximum(np.abs(network.volts[nodes]), network.base_volts[nodes])
        ratio = np.abs(circuit.no_load[circuit.local(nodes)]) / likely
        return amps[conductors] * np.where(network.is_phase[nodes], ratio, 1.0)[:, None]

    def _exit_voltage(self, circuit: Circuit, link: Link, change: Complexes) -> Complexes:
        nodes = self.exit_nodes[link]
        balanced, local = without_common_mode(self.network, nodes), circuit.local(nodes)
        volts = balanced @ circuit.no_load[local], balanced @ change[local]
        return _squared(*volts, self.network.base_volts[nodes])

    def _tap_rows(self, circuit: Circuit, change: Complexes, amps: Complexes) -> Complexes:
        """Eq. (1), solved for the taps: each moves until its control's error is zero."""
        errors = np.zeros((len(self.contents.regulators), change.shape[1]), dtype=complex)
        for number, regulator in enumerate(self.contents.regulators):
            errors[number] = self._error(circuit, regulator, self.taps.start + number, change, amps)
        rows = -np.linalg.pinv(errors[:, self.taps].real, 1e-4) @ errors
        rows[:, self.taps] = 0
        return rows

    def _error(
        self, circuit: Circuit, regulator: Regulator, tap: int, change: Complexes, amps: Complexes
    ) -> Complexes:
        """One that is fed from behind and cannot reverse stays put, until AC says otherwise."""
        network, branch = self.network, self.network.branches[regulator.name]

        def error(sensed: Sequence[int], compensation: complex, target: float) -> Complexes:
            plus, minus = circuit.local(branch.nodes[list(sensed)])
            volts = (change[plus] - change[minus]) / regulator.pt_ratio
            volts = volts + compensation * amps[circuit.first_conductor[branch.name] + sensed[0]]
            no_load = (circuit.no_load[plus] - circuit.no_load[minus]) / regulator.pt_ratio
            return _squared(np.array([no_load]), volts[None], np.array([target]))[0]

        sensed, compensation, target = (
            regulator.sensed,
            regulator.compensation,
            regulator.target_volts,
        )
        volts = network.volts[branch.nodes]
        across = (volts[sensed[0]] - volts[sensed[1]]) / regulator.pt_ratio
        forward = abs(error(sensed, 0, target)[tap].real) > 0.3 * regulator.step
        behind = [(end + branch.terminal(0).stop) % len(branch.nodes) for end in sensed]
        if self.plans_taps:
            per_unit = abs(volts[sensed[0]]) / network.base_volts[branch.nodes[sensed[0]]]
            return error(
                sensed if forward else behind, 0, abs(across) / per_unit * self.limits.v_max
            )
        stays = regulator.step * np.eye(change.shape[1], dtype=complex)[tap]
        if regulator.name in self.settings:
            stays[0] = regulator.step * (regulator.position - self.settings[regulator.name])
        if regulator.name in self.settings or not network.controls_on:
            return stays
        if forward:
            if (
                regulator.remote
            ):  # what it measures is elsewhere, so hold its own terminal as it was
                target = abs(across + compensation * (branch.admittance @ volts)[sensed[0]])
            return error(sensed, compensation, target)
        if regulator.reverse_volts:
            return error(behind, 0, regulator.reverse_volts)
        stays[0] = regulator.step * regulator.position * regulator.neutral_in_reverse
        return stays


def _squared(no_load: Complexes, change: Complexes, base: Floats) -> Complexes:
    """The rows of `u` for voltages with these no-load values and changes per input."""
    rows = change * (no_load.conj() / base**2)[:, None]
    rows[:, 0] += (np.abs(no_load / base) ** 2 - 1) / 2
    return rows
