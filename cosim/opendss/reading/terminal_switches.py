"""Gives a switch to each transformer or series reactor that a relay, recloser or fuse opens.

Only a line can be a switch. So the terminal moves to a bus of its own, and a line with no impedance
joins that to where the terminal was.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from cosim.network.elements import Protector
from cosim.opendss.engine import NO_IMPEDANCE, Engine, bus_of, edit
from cosim.opendss.files.language import quoted
from cosim.opendss.reading.protectors import switched_terminal

_IN_SERIES = "Transformer.", "AutoTrans.", "Reactor.", "Capacitor."


def add_terminal_switches(
    engine: Engine, devices: Sequence[Protector]
) -> tuple[tuple[Protector, ...], dict[str, str]]:
    """The devices, which then open those lines; and for each line, the branch that it is for."""
    lines, opened = dict[tuple[str, int], str](), dict[str, str]()
    bases: list[str] = []
    for device in (each for each in devices if _opens_a_closed_branch(engine, each)):
        place = device.opens, switched_terminal(engine, device.name)
        if place not in lines:
            stem = f"{device.opens.partition('.')[2]}_{device.name.partition('.')[0].lower()}"
            lines[place] = f"Line.{_unused(engine, stem)}"
            bases += _insert(engine, lines[place], *place)
        opened[device.name] = lines[place]
    engine.do(["MakeBusList", *bases] if lines else [])
    devices = [replace(each, opens=opened.get(each.name, each.opens)) for each in devices]
    return tuple(devices), {line: branch for (branch, _), line in lines.items()}


def _opens_a_closed_branch(engine: Engine, device: Protector) -> bool:
    if not device.opens.startswith(_IN_SERIES):
        return False
    branch = engine.element(device.opens)
    is_open = any(branch.IsOpen(end + 1, 0) for end in range(branch.NumTerminals()))
    return branch.Enabled() and not is_open and len(set(map(bus_of, branch.BusNames()))) > 1


def _unused(engine: Engine, stem: str) -> str:
    """As the name of a line, and of a bus."""
    circuit = engine.dss.Circuit
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(
        name
        for name in names
        if circuit.SetActiveElement(f"Line.{name}") < 0 and circuit.SetActiveBus(name) < 0
    )


def _insert(engine: Engine, line: str, branch: str, terminal: int) -> Iterator[str]:
    """Yields the commands that make the new bus like the old one, once the engine lists it."""
    element, new_bus = engine.element(branch), line.partition(".")[2]
    bus, *written = element.BusNames()[terminal].split(".")
    usual = [*range(1, element.NumPhases() + 1), *[0] * element.NumConductors()]
    nodes = [*map(int, written), *usual[len(written) :]][: element.NumConductors()]
    wires = [str(node) for node in nodes if node]
    ends = (quoted(".".join([name, *wires])) for name in (bus, new_bus))
    moved = quoted(".".join([new_bus, *map(str, nodes)]))
    has_windings = branch.startswith(("Transformer.", "AutoTrans."))
    field = f"wdg={terminal + 1} bus" if has_windings else f"bus{terminal + 1}"
    engine.dss.Circuit.SetActiveBus(bus)
    old = engine.dss.Bus
    yield f"SetkVBase bus={quoted(new_bus)} kVLN={old.kVBase()!r}"
    if old.Coorddefined():
        yield f"SetBusXY bus={quoted(new_bus)} x={old.X()!r} y={old.Y()!r}"
    wiring = f"phases={len(wires)} bus1={next(ends)} bus2={next(ends)} switch=yes {NO_IMPEDANCE}"
    engine.do([f"New {quoted(line)} {wiring}", edit(branch, f"{field}={moved}")])
