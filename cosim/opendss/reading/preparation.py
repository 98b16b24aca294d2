"""Brings a loaded model to its state before the fault, in which only cosim changes anything."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from opendssdirect import DSSException

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.cold_load.sources import load_scale_of
from cosim.inputs.scenario import Scenario
from cosim.inputs.switch_table import stated_positions
from cosim.network.elements import Protector, number_parts
from cosim.opendss.context import node_voltages
from cosim.opendss.engine import (
    BRANCH_CLASSES,
    DER_CLASSES,
    PATIENT_TRIES,
    PROTECTION,
    Engine,
    bus_of,
    edit,
    engine_says,
    operate,
    set_demand,
    set_hour,
)
from cosim.opendss.files import wind
from cosim.opendss.files.language import quoted
from cosim.opendss.files.staging import MOST_BUSES
from cosim.opendss.reading.protectors import read_protector
from cosim.opendss.reading.switches import find_switches
from cosim.opendss.reading.terminal_switches import add_terminal_switches

LOWEST_LOAD_MODEL_PU = 0.7
_DEAD_LOAD_PU = 0.1  # a load that asks for its full power below this has no solution when dead
SOLVER_SETTINGS = "Set MaxControlIter=200 MaxIterations=100"
_DISPATCHERS = "StorageController", "GenDispatcher", "ESPVLControl"
_UNSUPPORTED = (
    *("Fault", "GICLine", "GICsource", "GICTransformer", "IndMach012"),
    *("Isource", "UPFC", "VCCS", "VSConverter"),
)
_CONTROLS_OFF, _VARIABLE_LOAD, _FIXED_LOAD = -1, 0, 1  # the engine's numbers


@dataclass(frozen=True)
class Preparation:
    """What was learnt on the way, and the commands that take another engine the same way."""

    script: tuple[str, ...]
    switches: dict[str, bool]  # whether each is closed, as it is operated
    normally_closed: frozenset[str]
    fixed_ends: dict[str, int]  # of a line that opens at one terminal only, the other one
    terminal_switches: dict[str, str]
    wind: dict[str, complex]
    protectors: tuple[Protector, ...]
    nominal_kva: dict[str, complex]  # by load; generation where the kW is negative
    in_kw: frozenset[str]  # the loads whose shapes take the place of their kW and kvar
    controls_on: bool
    hour: float  # at which the model ends
    holding: frozenset[str]  # those commands of the script that hold the model's units as they are
    load_level: float  # LoadMult and growth, by which the engine dispatches


def prepare(engine: Engine, scenario: Scenario) -> Preparation:
    try:
        return _prepare(engine, scenario)
    except DSSException as error:
        raise InputError(f"{engine.name}: {engine_says(error)}") from None


def loads_in_kw(engine: Engine, mode: str) -> frozenset[str]:
    """The loads that ignore their own kW in this mode, and with it any multiplier."""
    if mode == "none":
        return frozenset()
    actual = {shape.Name() for shape in engine.dss.LoadShape if shape.UseActual()}
    return frozenset(
        f"Load.{load.Name()}"
        for load in (engine.dss.Loads if actual else ())
        if ({"yearly": load.Yearly(), "duty": load.Duty()}.get(mode) or load.Daily()) in actual
        and load.Status() != _FIXED_LOAD
    )


def _prepare(engine: Engine, scenario: Scenario) -> Preparation:
    start, solution = len(engine.script), engine.dss.Solution
    controls_on, hour = solution.ControlMode() != _CONTROLS_OFF, solution.DblHour()
    _refuse_what_cannot_be_modelled(engine)
    controls, shapes = f"ControlMode={'static' if controls_on else 'off'}", scenario.time.shapes
    engine.do([f"{SOLVER_SETTINGS} {controls}"])
    # In this solve the model's dispatchers set their units for the last time.
    engine.solve_as_told("Solve", engine.name, one_step=True)
    if (buses := engine.dss.Circuit.NumBuses()) > MOST_BUSES:
        raise InputError(f"{engine.name}: {buses:,} buses; the limit is {MOST_BUSES:,}.")
    protectors = tuple(read_protector(engine, name) for name in list(engine.enabled(*PROTECTION)))
    protectors, terminal_switches = add_terminal_switches(engine, protectors)
    found = find_switches(engine, scenario, protectors)
    normal = found.is_closed
    switches = normal | stated_positions(scenario, normal, engine.names("Line"), engine.warnings)
    holding = [*_hold_dispatch(engine), *_disabling(engine, *_DISPATCHERS)]
    engine.do([*holding, *_disabling(engine, *PROTECTION, "SwtControl")])
    if shapes != "none":
        engine.check_shapes()
    # With a step of no length, a Solve stays at the hour that is set.
    mode = "snapshot" if shapes == "none" else f"{shapes} Number=1 h=0 {controls}"
    engine.do([f"Set Mode={mode}"])  # this resets the switches, so it follows the reading
    for name, closed in switches.items():
        engine.do([edit(name, "enabled=yes"), *operate(name, closed)])
    _leave_out(engine, _opened(engine, "Vsource", *DER_CLASSES), "opened in the model")
    _check_sources(engine)
    in_kw = loads_in_kw(engine, shapes)
    turbines, growth = _becalm(engine), _growth(engine)
    load_level = solution.LoadMult() * growth.get("", 1.0)
    nominal_kva, rescaling = _prepare_loads(engine, scenario, in_kw, growth)
    _solve(engine)
    holding += (held := _hold_reactive_output(engine))
    engine.do([*held, *rescaling])
    if not _solve(engine):
        raise InputError(
            f"{engine.name}: the power flow has no solution before the fault. "
            "Check that the model solves in OpenDSS, or lower load_scale."
        )
    script = tuple(engine.script[start:])
    normally_closed = frozenset(name for name, closed in normal.items() if closed)
    return Preparation(
        script=script,
        switches=switches,
        normally_closed=normally_closed,
        fixed_ends=found.fixed_ends,
        terminal_switches=terminal_switches,
        wind=turbines,
        protectors=protectors,
        nominal_kva=nominal_kva,
        in_kw=in_kw,
        controls_on=controls_on,
        hour=hour,
        holding=frozenset(holding),
        load_level=load_level,
    )


def _refuse_what_cannot_be_modelled(engine: Engine) -> None:
    refused = list(engine.enabled(*_UNSUPPORTED))
    inverters = list(engine.enabled("PVSystem", "Storage"))
    refused += [name for name in inverters if engine.ask(name, "controlmode").lower() == "gfm"]
    if refused:
        raise InputError(
            f"{engine.name}: cosim cannot model {listing(refused)}. "
            f'To plan without it, set commands = ["Disable {refused[0]}"].'
        )


def _check_sources(engine: Engine) -> None:
    sources, hertz = list(engine.enabled("Vsource")), engine.dss.Solution.Frequency()
    if not sources:
        raise InputError(f"{engine.name}: every Vsource is opened or disabled, so nothing is live.")
    for name in sources:
        if abs((own := float(engine.ask(name, "frequency"))) - hertz) > 1e-3:
            raise InputError(
                f"{engine.name}: {name} has a frequency of {own:g} Hz and the solution one of "
                f"{hertz:g} Hz, so it gives no voltage. Put Set DefaultBaseFrequency before "
                "New Circuit."
            )
        if np.any(engine.element(name).NodeOrder()[engine.dss.CktElement.NumConductors() :]):
            one, other = map(bus_of, engine.dss.CktElement.BusNames())
            if one != other:
                raise InputError(f"{engine.name}: cosim cannot model {name}, a source in series.")


def _becalm(engine: Engine) -> dict[str, complex]:
    """Stops the wind turbines, and returns the full output of each."""
    units, full = engine.dss.Generators, {}
    for name in [
        n for n in engine.enabled("Generator") if n.startswith(f"Generator.{wind.PREFIX}")
    ]:
        units.Name(name.partition(".")[2])
        full[name] = complex(units.kW(), units.kvar())
    engine.do(set_demand(name, 0j) for name in full)
    return full


def _hold_reactive_output(engine: Engine) -> list[str]:
    """A generator that holds its voltage hunts for it after any switching, and never converges."""
    names = [name for name in engine.enabled("Generator") if engine.ask(name, "model") == "3"]
    return [edit(n, f"model=1 kvar={-sum(engine.element(n).Powers()[1::2])}") for n in names]


def _disabling(engine: Engine, *kinds: str) -> list[str]:
    return [f"Disable {kind}.*" for kind in kinds if engine.names(kind)]


def _hold_dispatch(engine: Engine) -> list[str]:
    """A unit that is dispatched by the load level or the price stays as it is now."""
    commands = []
    for name in list(engine.enabled("Generator")):
        if float(engine.ask(name, "dispvalue")) > 0:
            running = abs(sum(engine.element(name).Powers()[::2])) > 0.01 * float(
                engine.ask(name, "kw")
            )
            commands.append(edit(name, "dispvalue=0" if running else "enabled=no"))
    for name in list(engine.enabled("Storage")):
        if engine.ask(name, "dispmode").lower() in ("loadlevel", "price"):
            commands.append(edit(name, "dispmode=external"))
    return commands


def _opened(engine: Engine, *kinds: str) -> list[str]:
    return [name for name in engine.enabled(*kinds) if _is_open(engine, name)]


def _is_open(engine: Engine, name: str) -> bool:
    """Of the active element."""
    element = engine.dss.CktElement
    for terminal in range(1, element.NumTerminals() + 1):
        if element.IsOpen(terminal, 0):
            if all(element.IsOpen(terminal, pole + 1) for pole in range(element.NumPhases())):
                return True
            raise InputError(
                f"{engine.name}: cosim cannot model {name}, which is open on only some phases."
            )
    return False


def _leave_out(engine: Engine, names: list[str], why: str) -> None:
    if names:
        engine.do(edit(name, "enabled=no") for name in names)
        engine.warnings.append(f"Left out, as {why}: {listing(names)}.")


def is_spared(load: Any, shapes: str) -> bool:
    """Whether LoadMult leaves the active load alone. A yearly run spares no exempt load."""
    status = load.Status()
    return bool(status == _FIXED_LOAD or (status != _VARIABLE_LOAD and shapes != "yearly"))


def _prepare_loads(
    engine: Engine, scenario: Scenario, in_kw: frozenset[str], growth: dict[str, float]
) -> tuple[dict[str, complex], list[str]]:
    """Whatever multiplies a load in the engine goes into its own kVA, with the commands for it."""
    load_mult, time = engine.dss.Solution.LoadMult(), scenario.time
    nominal_kva, opened, lower, rescaled = {}, [], [], []
    for load in engine.dss.Loads:
        name, kva = f"Load.{load.Name()}", complex(load.kW(), load.kvar())
        if _is_open(engine, name):
            opened.append(name)
            continue
        factor = growth[load.Growth()] if growth else 1.0
        factor *= 1 if is_spared(load, time.shapes) else load_mult
        factor *= load_scale_of(scenario, name) if kva.real >= 0 else 1
        nominal_kva[name] = kva * factor
        rescaled += [name] * (factor != 1 and name not in in_kw)
        if load.Vminpu() > LOWEST_LOAD_MODEL_PU:  # below it, a load hides as an impedance
            lower.append(edit(name, f"vminpu={LOWEST_LOAD_MODEL_PU}"))
        elif load.Vminpu() < _DEAD_LOAD_PU and float(engine.ask(name, "vlowpu")) < _DEAD_LOAD_PU:
            lower.append(edit(name, f"vlowpu={_DEAD_LOAD_PU}"))
    _leave_out(engine, opened, "opened in the model")
    engine.do(["Set LoadMult=1", *["Set Year=0"] * bool(growth), *lower])
    engine.do([set_hour(time.start_hour)] * (time.shapes != "none"))  # a new Year resets the clock
    return nominal_kva, [set_demand(name, nominal_kva[name]) for name in rescaled]


def _growth(engine: Engine) -> dict[str, float]:
    """The year's factor by growth shape, read off a trial load of 1 siemens; none in year 0."""
    if not engine.dss.Solution.Year():
        return {}
    factors, bus = {}, quoted(f"{engine.dss.Circuit.AllBusNames()[0]}.1")
    for number, shape in enumerate(sorted({"", *(load.Growth() for load in engine.dss.Loads)})):
        name = f"Load.cosim_growth_{number}"
        growth = f"growth={quoted(shape)}" if shape else ""
        engine.run([f"New {name} bus1={bus} phases=1 kv=1 kw=1000 pf=1 status=fixed {growth}"])
        engine.dss.Solution.BuildYMatrix(2, False)
        factors[shape] = float(engine.element(name).YPrim()[0])
        engine.run([edit(name, "enabled=no")])
    return factors


def _solve(engine: Engine) -> bool:
    """A device that nothing can feed may float, and spoil the solution of all the rest."""
    solved = engine.solve(PATIENT_TRIES)
    if not solved and (orphans := _orphans(engine)):
        _leave_out(engine, orphans, "no line joins them to a source")
        node_voltages(engine.dss)[:] = 0
        engine.do(["Init"])
        solved = engine.solve(PATIENT_TRIES)
    engine.script.append("Solve")
    return solved


def _orphans(engine: Engine) -> list[str]:
    def buses(*kinds: str) -> dict[str, tuple[str, ...]]:
        element = engine.dss.CktElement
        return {name: tuple(map(bus_of, element.BusNames())) for name in engine.enabled(*kinds)}

    part = number_parts(engine.dss.Circuit.AllBusNames(), list(buses(*BRANCH_CLASSES).values()))
    fed = {part[ends[0]] for ends in buses("Vsource").values()}
    devices = buses("Load", *DER_CLASSES, *BRANCH_CLASSES)
    return [name for name, ends in devices.items() if part[ends[0]] not in fed]
