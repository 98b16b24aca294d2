"""Reads a prepared engine into a `Network`. The engine's matrices carry all of the physics."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cosim.base.arrays import Complexes, Ints
from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, listing, select
from cosim.cold_load.sources import load_scale_of
from cosim.inputs.schema import Time
from cosim.network.elements import (
    GRID,
    GROUND,
    KM_PER_UNIT,
    Branch,
    Bus,
    Capacitor,
    Device,
    Generator,
    Network,
    Source,
    Span,
    Switch,
    Winding,
    number_parts,
)
from cosim.network.levels import UNKNOWN_KV, find_levels
from cosim.network.sanity import check_circuits
from cosim.network.shapes import FLAT
from cosim.network.timeline import Timeline
from cosim.network.wiring import DEAD_BELOW_VOLTS, Wiring, trace_wiring
from cosim.opendss.context import node_voltages
from cosim.opendss.engine import BRANCH_CLASSES, DER_CLASSES, Engine, as_complex, bus_of, operate
from cosim.opendss.reading.preparation import Preparation
from cosim.opendss.reading.ratings import Ratings, clock_hours
from cosim.opendss.reading.regulators import read_regulators
from cosim.opendss.reading.shapes import kind_for_a_series, offered_shapes, with_shapes_and_stores

GENERATOR_OHMS = 0.001
_SHORTEST_SECTION_KM = 0.02
_EXPONENTIAL, _EXPONENTS = 4, {2: 2, 5: 1, 8: 2}  # load models: impedance, current, ZIP
_KVAR_EXPONENTS = {1: 0, 2: 2, 3: 2, 5: 1, 6: 0, 7: 2, 8: math.inf}
_Shunt = TypeVar("_Shunt", Device, Source, Capacitor)


def read_network(
    engine: Engine, preparation: Preparation, timeline: Timeline, own_clock: Time
) -> Network:
    """The engine is of no further use."""
    network = _Reader(engine, preparation, timeline).network(own_clock)
    return with_shapes_and_stores(network, engine, timeline)


class _Reader:
    def __init__(self, engine: Engine, preparation: Preparation, timeline: Timeline) -> None:
        self.engine, self.dss, self.scenario = engine, engine.dss, timeline.scenario
        self.preparation, self.active = preparation, engine.dss.CktElement
        self.warnings = list(engine.warnings)
        hours = clock_hours(timeline) or [int(preparation.hour)]
        self.ratings = Ratings(engine, hours, self.scenario.time.shapes)
        self.node_names = tuple(self.dss.Circuit.AllNodeNames())
        self.volts = np.append(as_complex(self.dss.Circuit.AllBusVolts()), 0)
        self.node_of_reference = self._number_nodes()
        self.spans: dict[str, Span] = {}
        self.rebased: list[str] = []

    def _number_nodes(self) -> Ints:
        """The solver has an order of its own, and lists it only by names in upper case."""
        solver = node_voltages(self.dss)
        solved = solver.copy()
        solver[:] = np.arange(len(solver))
        references = as_complex(self.dss.Circuit.AllBusVolts()).real.astype(int)
        solver[:] = solved
        return np.append(GROUND, np.argsort(references))

    def network(self, own_clock: Time) -> Network:
        engine, closed = self.engine, self.preparation.switches
        loads = [self._load(f"Load.{load.Name()}") for load in self.dss.Loads]
        ders = [
            self._device(name, float(engine.ask(name, "kva")))
            for name in engine.enabled(*DER_CLASSES)
        ]
        sources = [self._source(name) for name in engine.enabled("Vsource")]
        found, banks = self._branches(self._close_everything())
        shunts = [each.nodes for kind in (ders, sources, banks) for each in kind]
        wiring = trace_wiring(self.node_names, self.volts, found, shunts, loads, closed)
        branches = {branch.name: self._on_its_circuits(branch, wiring) for branch in found}
        loads, ders = _placed(loads, wiring), _placed(ders, wiring)
        sources, banks = _placed(sources, wiring), _placed(banks, wiring)
        # A neutral that runs past a switch does not join the two sides.
        joining = [b for b in branches.values() if wiring.phase[b.nodes].any()]
        buses = self._buses(wiring, joining, sources, loads)
        wires = [branch.buses for branch in joining if branch.name not in closed]
        zone_of = self._by_physics(number_parts(list(buses), wires), buses)
        switches = {name: self._switch(branches[name], zone_of, wiring) for name in closed}
        for source in sources:
            phases = frozenset(wiring.phase[source.nodes].tolist()) - {0}
            switches[source.name] = Switch(source.name, (GRID, zone_of[source.bus]), phases, True)
        watchable = {*branches, *(source.name for source in sources), *(b.name for b in banks)}
        watchable.update(load.name for load in loads if load.kva.real >= 0)
        protectors = self.preparation.protectors
        network = Network(
            buses=buses,
            node_names=self.node_names,
            node_buses=wiring.buses,
            node_phases=wiring.phase,
            volts=(volts := wiring.expected_volts),
            branches=branches,
            spans=self.spans,
            switches=switches,
            closed_before=frozenset(name for name in switches if closed.get(name, True)),
            sources={source.name: source for source in sources},
            generators=self._generators(buses, volts),
            loads=tuple(load for load in loads if load.kva.real >= 0),
            ders=(*ders, *(load for load in loads if load.kva.real < 0)),
            regulators=read_regulators(engine, branches),
            capacitors={bank.name: bank for bank in banks},
            shapes=FLAT,
            stores=(),
            offered_shapes=offered_shapes(engine),
            series_shapes=kind_for_a_series(engine),
            own_clock=own_clock,
            seasons=self.ratings.seasons_followed,
            wind=self.preparation.wind,
            terminal_switches=self.preparation.terminal_switches,
            protectors=tuple(device for device in protectors if device.element in watchable),
            controls_on=self.preparation.controls_on,
            zone_of=zone_of,
            protected_by={device.opens: device.name.partition(".")[0] for device in protectors},
            disabled_lines={
                name: tuple(map(bus_of, engine.element(name).BusNames()))
                for name in engine.names("Line")
                if name not in branches
            },
            rebased=tuple(self.rebased),
            warnings=tuple(dict.fromkeys([*self.warnings, *self.ratings.warnings()])),
        )
        check_circuits(network, wiring.circuit, engine.name)
        return network

    def _switch(self, line: Branch, zone_of: dict[str, int], wiring: Wiring) -> Switch:
        phases = frozenset(wiring.phase[line.nodes[line.terminal(0)]].tolist()) - {0}
        zones = zone_of[line.buses[0]], zone_of[line.buses[1]]
        is_closed = line.name in self.preparation.normally_closed
        fixed_end = self.preparation.fixed_ends.get(line.name)
        line_zone = None if fixed_end is None else zones[fixed_end]
        return Switch(line.name, zones, phases, is_closed, line_zone)

    def _by_physics(self, zone_of: dict[str, int], buses: dict[str, Bus]) -> dict[str, int]:
        """Renumber the zones by their voltages, so that no name decides between equal plans."""
        volts: dict[int, list[float]] = defaultdict(list)
        magnitudes = np.abs(self.volts).tolist()
        for name, bus in buses.items():
            volts[zone_of[name]] += [magnitudes[node] / bus.kv for node in bus.nodes.values()]
        order = sorted(volts, key=lambda z: (-round(float(np.mean(volts[z])), 4), len(volts[z]), z))
        number = {zone: place for place, zone in enumerate(order)}
        return {bus: number[zone] for bus, zone in zone_of.items()}

    def _nodes(self) -> Ints:
        return self.node_of_reference[self.active.NodeRef()]

    def _admittance(self) -> Complexes:
        flat = as_complex(self.active.YPrim())
        return flat.reshape(math.isqrt(len(flat)), -1).T

    def _device(self, name: str, kva: complex) -> Device:
        amps, bus = as_complex(self.active.Currents()), bus_of(self.active.BusNames()[0])
        phases = self.active.NumPhases()
        unit = Device(name, bus, self._nodes(), amps, kva, peak=kva, phases=phases)
        return replace(
            unit, reconnects=name.startswith("PVSystem.") or name in self.preparation.wind
        )

    def _load(self, name: str) -> Device:
        load, amps = self.dss.Loads, as_complex(self.active.Currents())
        bus, kva = bus_of(self.active.BusNames()[0]), self.preparation.nominal_kva[name]
        model = load.Model()
        exponent = max(0, load.CVRwatts()) if model == _EXPONENTIAL else _EXPONENTS.get(model, 0)
        scale = load_scale_of(self.scenario, name) if kva.real >= 0 else 1
        ratings, in_kw = (kva, load.NumCust(), load.kV(), exponent), name in self.preparation.in_kw
        of_kvar = max(0, load.CVRvars()) if model == _EXPONENTIAL else _KVAR_EXPONENTS[model]
        return Device(
            *(name, bus, self._nodes(), amps, *ratings),
            peak=kva,
            shape_in_kw=in_kw,
            scale=scale,
            phases=self.active.NumPhases(),
            kvar_exponent=of_kvar,
        )

    def _span(self, name: str) -> Span:
        line, rates = self.dss.Lines, self.dss.PDElements
        line.Name(name.partition(".")[2])
        length, unit = line.Length(), ("", *KM_PER_UNIT)[line.Units()]
        # Where `switch=yes` is given a length, it is mostly a token one, such as 1.
        real = length * KM_PER_UNIT[unit] > _SHORTEST_SECTION_KM if unit else False
        failures = rates.FaultRate() * rates.PctPermanent() / 100
        return Span(length, unit, real or not line.IsSwitch(), failures, rates.RepairTime())

    def _source(self, name: str) -> Source:
        count = self.active.NumConductors()
        nodes, admittance = self._nodes()[:count], self._admittance()[:count, :count]
        amps_in = as_complex(self.active.Currents())[:count]
        emf = self.volts[nodes] - np.linalg.solve(admittance, amps_in)
        return Source(name, bus_of(self.active.BusNames()[0]), nodes, admittance, emf)

    def _close_everything(self) -> dict[str, float]:
        """An open element has an empty matrix. Returns how much of each capacitor was on."""
        shares = {}
        for name in self.engine.enabled("Capacitor"):
            banks = self.dss.Capacitors
            banks.Name(name.partition(".")[2])
            shares[name] = 0.0 if self.active.IsOpen(1, 0) else float(np.mean(banks.States()))
            if shares[name] < 1 and len(set(map(bus_of, self.active.BusNames()))) == 1:
                banks.States([1] * banks.NumSteps())
                self.engine.run(operate(name, True))
        for name, closed in self.preparation.switches.items():
            if not closed:
                self.engine.run(operate(name, True))
        self.dss.Solution.BuildYMatrix(2, False)
        return shares

    def _branches(self, shares: dict[str, float]) -> tuple[list[Branch], list[Capacitor]]:
        controls = defaultdict(list)
        for control in list(self.engine.enabled("CapControl")):
            controls[f"Capacitor.{self.engine.ask(control, 'capacitor')}"].append(control)
        branches, capacitors, active = [], [], self.active
        for name in self.engine.enabled(*BRANCH_CLASSES):
            buses = tuple(map(bus_of, active.BusNames()))
            nodes, admittance, phases = self._nodes(), self._admittance(), active.NumPhases()
            windings: tuple[Winding, ...] = ()
            if name.startswith("Line."):
                self.spans[name] = self._span(name)
                rating = self.ratings.of_line(name)
            elif name in shares and len(set(buses)) == 1:
                state = shares[name], tuple(controls[name])
                capacitors.append(Capacitor(name, buses[0], nodes, admittance, *state))
                continue
            elif self._is_open(name, len(buses)):
                continue
            elif name.startswith(("Transformer.", "AutoTrans.")):
                windings = self._windings(name)
                rating = self.ratings.of_transformer(name, windings[0])
            else:
                rating = self.ratings.of_reactor(name, is_in_series=len(set(buses)) > 1)
            wires = name, buses, nodes, phases, admittance
            branches.append(Branch(*wires, windings=windings, **rating._asdict()))
        return branches, capacitors

    def _windings(self, name: str) -> tuple[Winding, ...]:
        kvs, kvas = (self.engine.positive(name, field) for field in ("kvs", "kvas"))
        deltas = ["delta" in conn for conn in self.engine.ask(name, "conns").split(",")]
        return tuple(map(Winding, kvs, kvas, deltas))

    def _is_open(self, name: str, terminals: int) -> bool:
        """A branch that is no line is either closed or left out."""
        ends = [end + 1 for end in range(terminals) if self.active.IsOpen(end + 1, 0)]
        if not ends:
            return False
        poles = range(1, self.active.NumPhases() + 1)
        whole = all(self.active.IsOpen(end, pole) for end in ends for pole in poles)
        if not whole or terminals - len(ends) > 1:
            raise InputError(
                f"{self.engine.name}: cosim cannot model {name}, which is partly open."
            )
        self.warnings.append(f"{name} is open in the model. Only a line can be closed by a plan.")
        return True

    def _on_its_circuits(self, branch: Branch, wiring: Wiring) -> Branch:
        if not wiring.has_shared_buses:
            return branch
        ends = (branch.nodes[branch.terminal(end)] for end in range(len(branch.buses)))
        return replace(branch, buses=tuple(map(wiring.bus_at, ends, branch.buses)))

    def _buses(
        self, wiring: Wiring, branches: list[Branch], sources: list[Source], loads: list[Device]
    ) -> dict[str, Bus]:
        nodes: dict[str, dict[int, int]] = defaultdict(dict)
        for index, name in enumerate(self.node_names):
            nodes[wiring.buses[index]][int(name.rpartition(".")[2])] = index
        listed, positions, bus = {}, {}, self.dss.Bus
        for index, name in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(index)
            listed[name] = bus.kVBase() * math.sqrt(3)
            positions[name] = (bus.X(), bus.Y()) if bus.Coorddefined() else None
        bases = {name: listed[bus_of(name)] for name in dict.fromkeys([*listed, *nodes])}
        phases = wiring.phase.tolist()

        def line_to_line(kv: float, at: Ints) -> float:
            return kv * math.sqrt(3) if sum(phases[node] > 0 for node in at.tolist()) == 1 else kv

        levels = find_levels(
            bases,
            branches,
            self._ties_between_live_buses(branches),
            wiring,
            {
                s.bus: line_to_line(float(self.engine.ask(s.name, "basekv")), s.nodes)
                for s in sources
            },
            ((load.bus, line_to_line(load.kv, load.nodes)) for load in loads),
        )
        self._report_bases(listed, levels.kv)
        neutral = {wiring.buses[node]: int(node) for node in np.flatnonzero(wiring.is_neutral)}
        return {
            name: Bus(
                kv=kv,
                nodes=nodes[name],
                phases={number: node for number, node in nodes[name].items() if phases[node]},
                neutral=neutral.get(bus_of(name), GROUND),
                position=positions[bus_of(name)],
                grounded=levels.grounded[name],
            )
            for name, kv in levels.kv.items()
        }

    def _ties_between_live_buses(self, branches: list[Branch]) -> dict[str, float]:
        """For each, the higher of the voltages at its two ends over the lower."""
        found = {}
        for line in (b for b in branches if not self.preparation.switches.get(b.name, True)):
            lower, higher = sorted(np.abs(self.volts[line.nodes]).reshape(2, -1).max(axis=1))
            if lower > DEAD_BELOW_VOLTS:
                found[line.name] = higher / lower
        return found

    def _report_bases(self, listed: dict[str, float], nominal: dict[str, float]) -> None:
        self.rebased = [bus for bus, base in listed.items() if base != nominal[bus]]
        differing = defaultdict(list)
        for bus in self.rebased:
            if nominal[bus] != UNKNOWN_KV:
                differing[f"{nominal[bus]:.4g}", f"{listed[bus]:.4g}"].append(bus)
        for (kv, base), buses in differing.items():
            given = "no voltage base" if base == "0" else f"a voltage base of {base} kV"
            self.warnings.append(
                f"Taken at {kv} kV line to line, by the sources and transformers, though the model "
                f"has {given}: {listing(buses)}."
            )

    def _generators(self, buses: dict[str, Bus], volts: Complexes) -> dict[str, Generator]:
        generators: dict[str, Generator] = {}
        for number, unit in enumerate(self.scenario.generator, start=1):
            name, key = f"Generator.{unit.name.lower()}", f"generator[{number}]"
            written = unit.bus[4:] if unit.bus.lower().startswith("bus.") else unit.bus
            found = select(buses, [written.removesuffix(".1.2.3")])
            if name in generators:
                raise self.scenario.error(f"{key}.name", f'"{unit.name}" is used twice.')
            if len(found) != 1:
                cause = f'no bus "{unit.bus}" in {self.scenario.network.name}.'
                raise self.scenario.error(f"{key}.bus", cause + did_you_mean(written, buses))
            if not {1, 2, 3} <= set((bus := buses[found[0]]).phases):
                cause = f'"{unit.bus}" lacks a phase, and a generator needs all three.'
                raise self.scenario.error(f"{key}.bus", cause)
            nodes = np.array([bus.nodes[phase] for phase in (1, 2, 3)])
            before = volts[nodes] - volts[nodes].mean()
            emf = np.exp(1j * np.angle(before)) * unit.voltage * bus.kv * 1e3 / math.sqrt(3)
            admittance = np.eye(3, dtype=complex) / (1j * GENERATOR_OHMS)
            ratings = unit.kw, unit.kvar, unit.voltage, unit.kwh
            generators[name] = Generator(name, found[0], nodes, admittance, emf, *ratings)
        return generators


def _placed(shunts: list[_Shunt], wiring: Wiring) -> list[_Shunt]:
    if not wiring.has_shared_buses:
        return shunts
    return [replace(shunt, bus=wiring.bus_at(shunt.nodes, shunt.bus)) for shunt in shunts]
