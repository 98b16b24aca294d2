"""The full three-phase AC power flow of any state of the network."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from opendssdirect import DSSException

from cosim.base.arrays import Complexes, Floats, Ints
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Capacitor, Positions, Regulator
from cosim.network.gauges import Kind, Ranges
from cosim.network.rotation import rotation_of
from cosim.network.shapes import Charge
from cosim.network.state import State
from cosim.opendss.engine import (
    PATIENT_TRIES,
    Engine,
    as_complex,
    edit,
    operate,
    set_demand,
    set_hour,
)
from cosim.opendss.files import wind
from cosim.opendss.files.language import quoted
from cosim.opendss.reading.ideal_bus import IdealBus
from cosim.opendss.reading.model import Model
from cosim.opendss.reading.preparation import SOLVER_SETTINGS
from cosim.opendss.reading.reader import GENERATOR_OHMS
from cosim.opendss.reading.storage import set_charge
from cosim.opendss.solving.capacitors import Capacitors
from cosim.opendss.solving.currents import CurrentReader
from cosim.opendss.solving.directions import Directions
from cosim.opendss.solving.shortcuts import Shortcuts
from cosim.opendss.spare import fresh_engine

_ADMITTANCE_LOADS = 2  # the engine's number for LoadModel=admittance


@dataclass
class _Applied:
    """What the engine has been told, so that only changes need to be sent."""

    closed: set[str]
    kva: Complexes  # by load, before any multiplier of its shape
    charges: list[Charge]
    disabled: set[str] = field(default_factory=set)
    settings: dict[str, int] = field(default_factory=dict)
    released: frozenset[str] = frozenset()


class Simulator:
    """Owns a fresh engine. `script` collects the commands of each solve, for `replay.dss`."""

    def __init__(self, model: Model, scenario: Scenario) -> None:
        self.network, self.gauges = model.network, model.gauges
        self._model, self._scenario = model, scenario
        self._shortcuts: Shortcuts | None = None
        self.script: list[str] = []
        self.tries = PATIENT_TRIES
        # After each solve: by switch, the amps on the worst phase of its first terminal.
        self.switch_amps = np.zeros(len(self.network.switch_index))
        self._nominal = np.array([load.kva for load in self.network.loads], dtype=complex)
        self._in_kw = np.flatnonzero([load.shape_in_kw for load in self.network.loads])
        self._asked, self._asked_hour = self._nominal.copy(), np.nan
        self._ranges_in_wind: Ranges | None = None
        self._seen_in_wind: list[Floats] = []  # until there are such ranges
        self._second_engine: Engine | None = None
        self._ideal_bus: IdealBus | None = None
        self._start()
        self._voltages = self.gauges.of(Kind.VOLTAGE)
        self._currents = CurrentReader(self.engine, self.network, self.gauges)
        # Then the engine solves from its matrix alone, so that has to be built for each demand.
        self._loads_are_admittances = self.engine.dss.Solution.LoadModel() == _ADMITTANCE_LOADS

    def _start(self) -> None:
        self.engine = fresh_engine(self._model.files, self._scenario.network.name)
        self._capacitors = Capacitors(self.engine, self.network)
        self._saved_positions = self._taps(), self._capacitors.read()
        self.engine.repeat(self._model.preparation)
        self.engine.run([SOLVER_SETTINGS])
        self.script += self.engine.script
        # Without a base, a dead bus never counts as converged.
        buses = self.network.buses
        self._run([f"SetkVBase bus={quoted(b)} kVLL={buses[b].kv}" for b in self.network.rebased])
        self._run([edit(self.network.loads[index].name, "status=fixed") for index in self._in_kw])
        self._vsource = {name: name for name in self.network.sources}
        for number, (name, unit) in enumerate(self.network.generators.items(), start=1):
            # A Generator cannot hold an island on its own; a Vsource can.
            self._vsource[name] = f"Vsource.cosim_island_{number}"
            ohms = f"r1=0 x1={GENERATOR_OHMS} r0=0 x0={GENERATOR_OHMS}"
            bus = unit.bus + ".1.3.2" * (rotation_of(unit.emf) < 0)  # as the bus had it
            where = f"bus1={quoted(bus)} basekv={self.network.buses[unit.bus].kv}"
            self._run([f"New {self._vsource[name]} {where} pu={unit.voltage} {ohms} enabled=no"])
        kva, charges = self._nominal.copy(), [store.charges[0] for store in self.network.stores]
        kva[self._in_kw] = np.nan
        self._applied = _Applied(set(self.network.closed_before), kva, charges)
        self._directions = Directions(self.engine, self.network)
        self._node_order: Ints | None = None

    def _restart(self) -> None:
        positions, script = self.positions(), self.script.copy()
        self.engine.close()
        self._start()
        self._shortcuts = self._shortcuts and Shortcuts(self.engine, self.network)
        self._directions.lose_track(disabled=())
        self.restore(positions)
        self.script = script

    def close(self) -> None:
        self.engine.close()
        if self._second_engine:
            self._second_engine.close()

    def be_quick(self) -> None:
        """For a search or a margin, on which no verdict rests. `script` is incomplete from here on.

        The engine is changed by shortcuts, and a solve gives up early on controls that hunt.
        """
        self._shortcuts = self._shortcuts or Shortcuts(self.engine, self.network)

    def solve(self, state: State, minute: float, demand: Floats | None = None) -> Floats | None:
        """The reading of every gauge, NaN for a dead node; None if there is no solution."""
        demand = state.demand(minute) if demand is None else demand
        self._put_in(state, minute, demand)
        self.script.append("Solve")
        self.switch_amps = np.zeros(len(self.network.switch_index))
        if self._solves() and (values := self._in_any_wind(state, minute)) is not None:
            return values
        if not state.supply.live.any():  # with no source at all, there is nothing to solve
            return np.where(self.gauges.kind == Kind.VOLTAGE, np.nan, 0.0)
        self._directions.lose_track(self._applied.disabled)
        if self.engine.has_diverged:
            self._restart()
        elif self._shortcuts:  # from the voltages of a failed solve, a sound state may diverge
            self.engine.dss.YMatrix.SolutionInitialized(False)
        return None

    def _solves(self) -> bool:
        if solved := self.engine.solve(self.tries, self.positions if self._shortcuts else None):
            self._directions.follow_the_flows(self._applied.disabled)
        return solved

    def _in_any_wind(self, state: State, minute: float) -> Floats | None:
        """The readings of the state that was just solved in a calm, or worse ones in full wind."""
        calm, calm_amps = self._read(state, minute), self.switch_amps.copy()
        if not (turbines := self.network.wind):
            return calm
        self._run([set_demand(name, kva) for name, kva in turbines.items()])
        self.script.append("Solve")
        windy = self._read(state, minute) if self._solves() else None
        self._run([set_demand(name, 0j) for name in turbines])
        self.switch_amps = np.maximum(calm_amps, self.switch_amps)
        if windy is None:
            return None
        if self._ranges_in_wind:
            return wind.worse_of(calm, windy, self._ranges_in_wind)
        self._seen_in_wind.append(windy)
        return calm

    def judge_the_wind(self, limits: Ranges, as_bad_as_so_far: bool) -> None:
        """From here on, a reading that breaks a limit only in a full wind is shown."""
        seen = self._seen_in_wind if as_bad_as_so_far else []
        self._ranges_in_wind = reduce(Ranges.widened, seen, limits)

    def amps_at(self, element: str, terminal: int) -> Floats:
        """By phase, in the last solution."""
        active = self.engine.element(element)
        by_terminal = np.abs(as_complex(active.Currents())).reshape(active.NumTerminals(), -1)
        return by_terminal[terminal, : active.NumPhases()]

    def positions(self) -> Positions:
        return Positions(self._taps(), self._capacitors.read(), self._directions.backward)

    def _taps(self) -> dict[str, int]:
        dss, taps = self.engine.dss, {}
        for name, regulator in self.network.regulators.items():
            dss.RegControls.Name(regulator.controls[0].partition(".")[2])
            taps[name] = dss.RegControls.TapNumber()
        return taps

    def restore(self, positions: Positions) -> None:
        """Puts the taps, the capacitors and the direction of each regulator as they were."""
        self._directions.turn_to(positions.backward, self._applied.disabled)
        now = self._taps()
        self._run([self._tap(n, tap) for n, tap in positions.taps.items() if tap != now[n]])
        self._run(list(self._capacitors.restore(positions.capacitors)))
        self._applied.settings, self._applied.released = {}, frozenset()

    def start_from(self, state: State, minute: float) -> None:
        """Gives the engine the voltages of this state again, with no control acting.

        A solve starts from the last voltages, and from those of another state it may not converge.
        """
        self._put_in(state, minute, state.demand(minute))
        self.engine.dss.YMatrix.SolutionInitialized(False)
        with suppress(DSSException):
            self.engine.dss.Solution.SolveNoControl()
        if self.engine.has_diverged:
            self._restart()

    def _run(self, commands: list[str]) -> None:
        self.engine.run(commands)
        self.script += commands

    def _tap(self, name: str, position: int) -> str:
        regulator = self.network.regulators[name]
        if self._shortcuts:
            return self._shortcuts.tap_command(regulator, position)
        return edit(regulator.controls[0], f"tapnum={position}")

    def _put_in(self, state: State, minute: float, demand: Floats) -> None:
        self._set_demand(state, minute, demand)
        self._run([*self._clock(state, minute), *self._changes(state, minute)])
        self._run(["BuildY"] * self._loads_are_admittances)

    def _set_demand(self, state: State, minute: float, demand: Floats) -> None:
        loads, kva = self._demand_changes(state, minute, demand)
        if self._shortcuts and not self._loads_are_admittances:
            self._shortcuts.set_demand(loads, kva)
        else:
            names = (self.network.loads[index].name for index in loads)
            self._run(list(map(set_demand, names, kva)))

    def _clock(self, state: State, minute: float) -> Iterator[str]:
        if self._scenario.time.shapes != "none":
            yield set_hour(self._hour(state, minute))

    def _asked_kva(self, hour: float) -> Complexes:
        """By load. Cold load cannot multiply a shape in kW, so a second engine reads those out."""
        if not len(self._in_kw) or hour == self._asked_hour:
            return self._asked
        if not self._ideal_bus:
            engine = self._second_engine = Engine(self._model.files, self.engine.name)
            engine.run([f"Set Mode={self._scenario.time.shapes}"])
            self._ideal_bus = IdealBus(engine)
            self._ideal_bus.connect([self.network.loads[index].name for index in self._in_kw])
        scales = [self.network.loads[index].scale for index in self._in_kw]
        self._asked[self._in_kw] = self._ideal_bus.kva(hour) * scales
        self._asked_hour = hour
        return self._asked

    def _demand_changes(
        self, state: State, minute: float, demand: Floats
    ) -> tuple[Ints, Complexes]:
        """The loads that are to draw something else than at the last solve, and their kVA."""
        network, asked = self.network, self._asked_kva(self._hour(state, minute))
        # A dead zone keeps its loads: without them it floats, and the matrix is singular.
        wanted = np.where(state.supply.live[network.load_zones], demand * asked, self._nominal)
        changed, self._applied.kva = np.flatnonzero(self._applied.kva != wanted), wanted
        return changed, wanted[changed]

    def _changes(self, state: State, minute: float) -> Iterator[str]:
        network, was = self.network, self._applied
        now = self._applied = _Applied(
            set(state.closed),
            was.kva,
            state.outage.demand.charges(minute),
            set(self._out_of_service(state, minute)),
            copy.copy(state.settings),
            state.released.difference(state.settings),
        )
        for name in sorted(was.closed ^ now.closed):
            if name in self._vsource:
                self._node_order = None
                yield edit(self._vsource[name], f"enabled={name in now.closed}")
            else:
                yield from operate(name, name in now.closed)
        for store, before, charge in zip(network.stores, was.charges, now.charges, strict=True):
            if charge != before and not store.is_a_tank:
                yield set_charge(store, charge)
        for name in sorted(was.disabled ^ now.disabled):
            self._node_order = None
            yield edit(name, f"enabled={name in was.disabled}")
        for name in sorted(now.released - was.released):
            yield from self._as_normal(name)
        for name, setting in now.settings.items():
            if was.settings.get(name) == setting:
                continue
            if name in network.regulators:
                yield self._tap(name, setting)
            else:
                yield from self._capacitors.switch(name, setting)

    def _as_normal(self, name: str) -> Iterator[str]:
        """A device that no control will move goes back to where it was before the fault."""
        network = self.network
        if name in network.regulators and not network.controls_on:
            yield self._tap(name, network.regulators[name].position)
        elif (bank := network.capacitors.get(name)) and not (bank.controls and network.controls_on):
            yield from self._capacitors.switch(name, bank.share_on)

    def _out_of_service(self, state: State, minute: float) -> Iterator[str]:
        network = self.network
        yield from (network.ders[index].name for index in np.flatnonzero(state.der_from > minute))
        for store, charge in zip(network.stores, state.outage.demand.charges(minute), strict=True):
            if store.is_a_tank and charge.stops:
                yield store.name
        devices: dict[str, Regulator | Capacitor] = {**network.regulators, **network.capacitors}
        for name, device in devices.items():
            # Left on while dead, a regulator runs to its top tap.
            if name in state.settings or not state.supply.live[network.zone_at(name)]:
                yield from device.controls

    def _read(self, state: State, minute: float) -> Floats:
        values = np.zeros(len(self.gauges.kind))
        self._read_voltages(state, values)
        line_amps = self._currents.read(self.engine, values)
        self.switch_amps[: len(line_amps)] = line_amps
        self._read_sources(state, values)
        return values / self.gauges.base_at(self._hour(state, minute))

    def _hour(self, state: State, minute: float) -> float:
        return float(state.outage.demand.hour(minute))

    def _read_voltages(self, state: State, values: Floats) -> None:
        circuit, gauges = self.engine.dss.Circuit, self.gauges
        if self._node_order is None:  # enabling an element can renumber the nodes
            order = {name: index for index, name in enumerate(circuit.AllNodeNames())}
            self._node_order = np.array([order.get(n, -1) for n in self.network.node_names] + [-1])
        volts = np.append(as_complex(circuit.AllBusVolts()), 0)[self._node_order]
        across = np.abs(volts[gauges.nodes[:, 0]] - volts[gauges.nodes[:, 1]])
        live = state.supply.live[gauges.zone[self._voltages]]
        values[self._voltages] = np.where(live, across, np.nan)

    def _read_sources(self, state: State, values: Floats) -> None:
        for name in state.closed.intersection(self._vsource):
            source = self._vsource[name]
            self.switch_amps[self.network.switch_index[name]] = self.amps_at(source, 0).max()
            kva = -as_complex(self.engine.element(source).Powers()).sum()
            values[self.gauges.by_element[name, Kind.KW]] = kva.real
            values[self.gauges.by_element[name, Kind.KVAR]] = kva.imag
