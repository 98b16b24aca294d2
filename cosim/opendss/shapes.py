"""Reads the shapes that a scenario follows, and has an engine follow them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from cosim.network.elements import Device, Network
from cosim.network.shapes import FLAT, OUTLOOK_HOURS, Shape
from cosim.opendss.engine import Engine, edit, operate
from cosim.scenario import Scenario

_FINEST_HOURS, _MOST_HOURS = 0.25, 8784  # in the search for the peak
_FIXED = "fixed"


def shape_name(engine: Engine, element: str, mode: str) -> str:
    """As in the engine, a daily shape serves where there is no yearly one."""
    has_status = element.startswith(("Load.", "Generator."))
    if element.startswith("Storage.") or (
        has_status and engine.ask(element, "status").lower() == _FIXED
    ):
        return ""
    return engine.ask(element, mode) or engine.ask(element, "daily")


def offered_shapes(engine: Engine) -> tuple[str, ...]:
    """The kinds of shape that the loads and PV have."""
    pairs = {(load.Daily(), load.Yearly()) for load in engine.dss.Loads}
    pairs |= {(unit.daily(), unit.yearly()) for unit in engine.dss.PVsystems}
    daily, yearly = ({pair[place] for pair in pairs} - {""} for place in (0, 1))
    return tuple(compress(("daily", "yearly"), (daily, yearly - daily)))  # one serves as both


def survey_shapes(engine: Engine, network: Network, mode: str) -> dict[str, Any]:
    """Which shapes of this kind the model has, and when its load is highest."""
    users: dict[str, list[Device]] = defaultdict(list)
    for device in (*network.loads, *network.ders):
        users[shape_name(engine, device.name, mode)].append(device)
    shapes = (read_shape(engine, name) for name in users if name)
    spans = [(shape.period_hours, shape.interval_hours or _FINEST_HOURS) for shape in shapes]
    period, step = max((p for p, _ in spans), default=24), min((s for _, s in spans), default=1)
    step = max(step, _FINEST_HOURS)
    hours = step * np.arange(1, max(1, min(period, _MOST_HOURS) // step) + 1)
    kw, followers = np.zeros(len(hours)), 0
    for name, devices in users.items():
        shape = read_shape(engine, name) if name else FLAT
        loads = [device.kva.real for device in devices if device.name in network.load_index]
        kw += shape.at(hours).real * (len(loads) if shape.actual else sum(loads))
        followers += len(loads) * bool(name)
    return {
        "names": sorted(filter(None, users)),
        "loads": followers,
        "peak_hour": float(hours[kw.argmax()]),
        "peak_kw": round(float(kw.max()), 2),
    }


def read_shapes(
    engine: Engine, scenario: Scenario, loads: list[Device], ders: list[Device]
) -> tuple[tuple[Shape, ...], list[Device], list[Device]]:
    """The shapes in use, and the devices with their places among them."""
    if (mode := scenario.time.shapes) == "none":
        return (FLAT,), loads, ders
    shapes, places, read = [FLAT], dict[object, int](), dict[str, Shape]()

    def placed(device: Device) -> Device:
        if not (name := shape_name(engine, device.name, mode)):
            return device
        shape = read[name] = read.get(name) or read_shape(engine, name, scenario)
        if (key := (name, shape.actual and device.kva)) not in places:
            places[key] = len(shapes)
            shapes.append(_per_unit(shape, device, scenario.load_scale) if shape.actual else shape)
        return replace(device, shape=places[key])

    loads, ders = list(map(placed, loads)), list(map(placed, ders))
    if len(shapes) == 1:
        cause = f'"{mode}", but no load or PV in {engine.name} has such a shape.'
        raise scenario.error("time.shapes", cause)
    return tuple(shapes), loads, ders


def read_shape(engine: Engine, name: str, scenario: Scenario | None = None) -> Shape:
    """With a scenario, only the hours that it needs."""
    shape = engine.dss.LoadShape
    shape.Name(name)
    active, reactive = np.asarray(shape.PMult()), np.asarray(shape.QMult())
    if not shape.Npts():
        return replace(FLAT, name=name)
    if len(reactive) != len(active) or (len(active) == 1 and not reactive[0]):  # it has none
        reactive = 0 * active if shape.UseActual() else active
    whole = Shape(name, active + 1j * reactive, shape.HrInterval(), actual=shape.UseActual())
    if not whole.interval_hours:
        return replace(whole, hours=np.asarray(shape.TimeArray()))
    if scenario:
        start = scenario.time.start_hour
        end = start + scenario.switching.horizon_minutes / 60 + OUTLOOK_HOURS
        points = np.arange(
            int(start / whole.interval_hours) - 2, int(end / whole.interval_hours) + 2
        )
        if len(points) < len(active):
            return replace(whole, values=whole.values[points % len(active)], first=int(points[0]))
    return whole


def _per_unit(shape: Shape, device: Device, load_scale: float) -> Shape:
    """Without kvar of its own, a shape in kW keeps the load's power factor."""
    scale = load_scale if device.name.startswith("Load.") and device.kva.real > 0 else 1
    active = shape.values.real * scale / (device.kva.real or 1)
    own = shape.values.imag.any() and device.kva.imag
    reactive = shape.values.imag * scale / device.kva.imag if own else active
    return replace(shape, values=active + 1j * reactive)


def following_shapes(network: Network, mode: str) -> Iterator[str]:
    """With a step of no length, a Solve stays at the hour that is set."""
    for load in network.loads:
        if network.shapes[load.shape].actual:  # cosim itself sets these
            yield edit(load.name, "status=fixed")
    yield f"Set Mode={mode} Number=1 h=0 ControlMode={'static' if network.controls_on else 'off'}"
    for name, switch in network.switches.items():  # a change of mode resets them
        yield from () if switch.closed else operate(name, False)
