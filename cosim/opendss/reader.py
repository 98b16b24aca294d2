"""Reads a solved engine into a `Network`. The engine's matrices carry all of the physics."""

import math
from collections import defaultdict

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.errors import InputError
from cosim.names import did_you_mean, listing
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
    Regulator,
    Source,
    Span,
    Switch,
    number_parts,
)
from cosim.opendss.engine import Engine, as_complex, operate
from cosim.scenario import Scenario

GENERATOR_OHMS = 0.001
_SHORTEST_SECTION_KM = 0.02
_TRANSFORMERS = ("Transformer", "AutoTrans")
_UNSUPPORTED = (
    *("Fault", "GICLine", "GICsource", "GICTransformer", "IndMach012"),
    *("Isource", "UPFC", "VCCS", "VSConverter"),
)


def read_network(engine: Engine, scenario: Scenario) -> Network:
    """This leaves the engine with its ties and capacitors closed, so it is of no further use."""
    return _Reader(engine, scenario).network()


def _bus(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


class _Reader:
    def __init__(self, engine: Engine, scenario: Scenario) -> None:
        self.engine, self.dss, self.scenario = engine, engine.dss, scenario
        self.active = engine.dss.CktElement
        self.warnings = list(engine.warnings)
        circuit = self.dss.Circuit
        self.node_names = tuple(circuit.AllNodeNames())
        self.volts = np.append(as_complex(circuit.AllBusVolts()), 0)
        index = {name: position for position, name in enumerate(self.node_names)}
        self.node_of_reference = np.array(
            [GROUND] + [index[name.lower()] for name in circuit.YNodeOrder()]
        )

    def network(self) -> Network:
        engine = self.engine
        if unsupported := list(engine.enabled(*_UNSUPPORTED)):
            raise InputError(
                f"{self.scenario.network.name}: cosim cannot model {listing(unsupported)}. "
                f'To plan without it, set commands = ["Disable {unsupported[0]}"].'
            )
        loads = tuple(self._load(f"Load.{load.Name()}") for load in self.dss.Loads)
        ders = tuple(map(self._device, engine.enabled("Generator", "PVSystem", "Storage")))
        sources = {name: self._source(name) for name in engine.enabled("Vsource")}
        shares_on = self._close_everything()
        branches, capacitors = self._branches(shares_on)
        buses = self._buses(branches, sources)
        wires = [b.buses for name, b in branches.items() if name not in engine.switches]
        zone_of = self._by_physics(number_parts(list(buses), wires), buses)
        switches = {
            name: self._switch(branches[name], closed, zone_of)
            for name, closed in engine.switches.items()
        }
        for name, source in sources.items():
            switches[name] = Switch(name, (GRID, zone_of[source.bus]), frozenset({1, 2, 3}), True)
        return Network(
            buses=buses,
            node_names=self.node_names,
            volts=self.volts,
            branches=branches,
            spans={f"Line.{line.Name()}": self._span() for line in self.dss.Lines},
            switches=switches,
            sources=sources,
            generators=self._generators(buses),
            loads=loads,
            ders=ders,
            regulators=self._regulators(branches),
            capacitors=capacitors,
            zone_of=zone_of,
            protected=frozenset(engine.protected),
            disabled_lines={
                name: tuple(map(_bus, engine.element(name).BusNames()))
                for name in engine.names("Line")
                if name not in branches
            },
            unbased=tuple(self.unbased),
            warnings=tuple(dict.fromkeys(self.warnings)),
        )

    def _by_physics(self, zone_of: dict[str, int], buses: dict[str, Bus]) -> dict[str, int]:
        """Renumber the zones by their voltages, so that no name decides between equal plans."""
        volts: dict[int, list[float]] = defaultdict(list)
        for name, bus in buses.items():
            volts[zone_of[name]] += [abs(self.volts[node]) / bus.kv for node in bus.nodes.values()]
        order = sorted(volts, key=lambda z: (-round(float(np.mean(volts[z])), 4), len(volts[z]), z))
        number = {zone: place for place, zone in enumerate(order)}
        return {bus: number[zone] for bus, zone in zone_of.items()}

    def _nodes(self) -> Ints:
        return self.node_of_reference[self.active.NodeRef()]

    def _admittance(self) -> Complexes:
        flat = as_complex(self.active.YPrim())
        return flat.reshape(math.isqrt(len(flat)), -1).T

    def _device(self, name: str, kva: complex = 0j, customers: int = 0) -> Device:
        amps = as_complex(self.active.Currents())
        return Device(name, _bus(self.active.BusNames()[0]), self._nodes(), amps, kva, customers)

    def _load(self, name: str) -> Device:
        return self._device(name, self.engine.nominal_kva[name], self.dss.Loads.NumCust())

    def _span(self) -> Span:
        line, rates = self.dss.Lines, self.dss.PDElements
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
        return Source(name, _bus(self.active.BusNames()[0]), nodes, admittance, emf)

    def _close_everything(self) -> dict[str, float]:
        """An open element has an empty matrix. Returns how much of each capacitor was on."""
        shares = {}
        for name in self.engine.enabled("Capacitor"):
            banks = self.dss.Capacitors
            banks.Name(name.partition(".")[2])
            shares[name] = 0.0 if self.active.IsOpen(1, 0) else float(np.mean(banks.States()))
            if shares[name] < 1:
                banks.States([1] * banks.NumSteps())
                self.engine.run(operate(name, True))
        for name, closed in self.engine.switches.items():
            if not closed:
                self.engine.run(operate(name, True))
        self.dss.Solution.BuildYMatrix(2, False)
        return shares

    def _branches(self, shares: dict[str, float]) -> tuple[dict[str, Branch], dict[str, Capacitor]]:
        controls = defaultdict(list)
        for control in list(self.engine.enabled("CapControl")):
            controls[f"Capacitor.{self.engine.ask(control, 'capacitor')}"].append(control)
        branches, capacitors, active = {}, {}, self.active
        for name in self.engine.enabled("Line", *_TRANSFORMERS, "Reactor", "Capacitor"):
            buses = tuple(map(_bus, active.BusNames()))
            nodes, admittance = self._nodes(), self._admittance()
            if name in shares and len(set(buses)) == 1:
                state = shares[name], tuple(controls[name])
                capacitors[name] = Capacitor(name, buses[0], nodes, admittance, *state)
            elif name.startswith("Line.") or not self._is_open(len(buses)):
                ratings = active.NormalAmps(), active.EmergAmps()
                phases = active.NumPhases()
                branches[name] = Branch(name, buses, nodes, phases, admittance, *ratings)
        return branches, capacitors

    def _is_open(self, terminals: int) -> bool:
        return sum(not self.active.IsOpen(end + 1, 0) for end in range(terminals)) < min(
            2, terminals
        )

    def _switch(self, line: Branch, closed: bool, zone_of: dict[str, int]) -> Switch:
        ends = [line.nodes[line.terminal(end)][: line.phases] for end in (0, 1)]
        numbers = [{int(self.node_names[n].rpartition(".")[2]) for n in end} for end in ends]
        phases = numbers[0] & {1, 2, 3} if numbers[1] & {1, 2, 3} else set()  # none: to spare nodes
        zones = zone_of[line.buses[0]], zone_of[line.buses[1]]
        return Switch(line.name, zones, frozenset(phases), closed)

    def _buses(self, branches: dict[str, Branch], sources: dict[str, Source]) -> dict[str, Bus]:
        nodes: dict[str, dict[int, int]] = defaultdict(dict)
        for index, name in enumerate(self.node_names):
            bus, _, number = name.rpartition(".")
            nodes[bus][int(number)] = index
        kv, positions, bus = {}, {}, self.dss.Bus
        for index, name in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(index)
            kv[name] = bus.kVBase() * math.sqrt(3)
            positions[name] = (bus.X(), bus.Y()) if bus.Coorddefined() else None
        # A level is what conductors join: it has one nominal voltage, and is grounded or not.
        windings = [b for b in branches.values() if b.name.startswith(_TRANSFORMERS)]
        wires = [b.buses for b in branches.values() if not b.name.startswith(_TRANSFORMERS)]
        level = number_parts(list(kv), wires)
        self._fill_in_bases(kv, level, windings, sources)
        grounded = {level[source.bus] for source in sources.values()}
        for transformer in windings:
            for end, name in enumerate(transformer.buses):
                if self._grounds(transformer, end):
                    grounded.add(level[name])
        return {n: Bus(kv[n], nodes[n], positions[n], level[n] in grounded) for n in kv}

    def _grounds(self, transformer: Branch, end: int) -> bool:
        """Whether a winding returns through the ground or a neutral; a delta does neither."""
        part = transformer.terminal(end)
        used = np.abs(np.diag(transformer.admittance)[part])
        nodes = transformer.nodes[part][used > 1e-4 * used.max()]
        return any(
            n == GROUND or not self.node_names[n].endswith((".1", ".2", ".3")) for n in nodes
        )

    def _fill_in_bases(
        self,
        kv: dict[str, float],
        level: dict[str, int],
        windings: list[Branch],
        sources: dict[str, Source],
    ) -> None:
        """A bus added after CalcVoltageBases has no base, and its limits would go unchecked."""
        missing = self.unbased = [bus for bus, base in kv.items() if base <= 0]
        if not missing:
            return
        known = {}
        for transformer in sorted(windings, key=lambda winding: winding.phases):
            for end, bus in enumerate(transformer.buses):
                rated = float(self.engine.ask(transformer.name, "kvs").strip("[ ]").split(",")[end])
                to_neutral = transformer.phases == 1 and self._grounds(transformer, end)
                known[level[bus]] = rated * math.sqrt(3) if to_neutral else rated
        for name, source in sources.items():
            rated = float(self.engine.ask(name, "basekv"))
            known[level[source.bus]] = rated * math.sqrt(3) if len(source.nodes) == 1 else rated
        known |= {level[bus]: base for bus, base in kv.items() if base > 0}
        found = [bus for bus in missing if level[bus] in known]
        kv |= {bus: known.get(level[bus], 1e-3) for bus in missing}
        if found:
            self.warnings.append(f"Voltage bases taken from the equipment at: {listing(found)}.")

    def _regulators(self, branches: dict[str, Branch]) -> dict[str, Regulator]:
        controls = defaultdict(list)
        for control in list(self.engine.enabled("RegControl")):
            controls[f"Transformer.{self.engine.ask(control, 'transformer')}"].append(control)
        return {
            name: self._regulator(branches[name], tuple(names))
            for name, names in controls.items()
            if name in branches
        }

    def _regulator(self, branch: Branch, controls: tuple[str, ...]) -> Regulator:
        def says(field: str) -> bool:
            return self.engine.ask(controls[0], field) in ("yes", "true")

        remote, reversible = bool(self.engine.ask(controls[0], "bus")), says("reversible")
        neutral_in_reverse = reversible and says("revneutral")
        pt_phase = self.engine.ask(controls[0], "ptphase")
        control, transformer = self.dss.RegControls, self.dss.Transformers
        control.Name(controls[0].partition(".")[2])
        transformer.Name(branch.name.partition(".")[2])
        transformer.Wdg(control.Winding())
        first = (control.Winding() - 1) * (branch.phases + 1)
        phase = int(pt_phase) - 1 if pt_phase.isdigit() else 0
        across_lines = transformer.IsDelta() and branch.phases > 1
        other = (phase + 1) % branch.phases if across_lines else branch.phases
        transformer.Wdg(control.TapWinding())
        lowest, highest = transformer.MinTap(), transformer.MaxTap()
        step = (highest - lowest) / transformer.NumTaps()
        return Regulator(
            name=branch.name,
            controls=controls,
            winding=control.TapWinding() - 1,
            position=control.TapNumber(),
            lowest=-(transformer.NumTaps() // 2),
            highest=transformer.NumTaps() // 2,
            step=step / transformer.Tap(),
            sensed=(first + phase, first + other),
            pt_ratio=control.PTRatio(),
            compensation=complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary(),
            target_volts=control.ForwardVreg(),
            band_volts=control.ForwardBand(),
            remote=remote,
            reverse_volts=control.ReverseVreg() if reversible and not neutral_in_reverse else None,
            neutral_in_reverse=neutral_in_reverse,
        )

    def _generators(self, buses: dict[str, Bus]) -> dict[str, Generator]:
        generators: dict[str, Generator] = {}
        for number, unit in enumerate(self.scenario.generator, start=1):
            name, key = f"Generator.{unit.name.lower()}", f"generator[{number}]"
            bus = unit.bus.lower().removeprefix("bus.").removesuffix(".1.2.3")
            if name in generators:
                raise self.scenario.error(f"{key}.name", f'"{unit.name}" is used twice.')
            if bus not in buses:
                cause = f'no bus "{unit.bus}" in {self.scenario.network.name}.'
                raise self.scenario.error(f"{key}.bus", cause + did_you_mean(bus, buses))
            if not {1, 2, 3} <= set(buses[bus].nodes):
                cause = f'"{unit.bus}" lacks a phase, and a generator needs all three.'
                raise self.scenario.error(f"{key}.bus", cause)
            nodes = np.array([buses[bus].nodes[phase] for phase in (1, 2, 3)])
            before = self.volts[nodes] - self.volts[nodes].mean()
            emf = np.exp(1j * np.angle(before)) * unit.voltage * buses[bus].kv * 1e3 / math.sqrt(3)
            admittance = np.eye(3, dtype=complex) / (1j * GENERATOR_OHMS)
            ratings = unit.kw, unit.kvar, unit.voltage
            generators[name] = Generator(name, bus, nodes, admittance, emf, *ratings)
        return generators
