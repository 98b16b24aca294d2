"""For `inspect`: which shapes a model has, and when its load is highest."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.base.arrays import Floats
from cosim.network.elements import Network
from cosim.opendss.engine import Engine
from cosim.opendss.reading.ideal_bus import IdealBus
from cosim.opendss.reading.preparation import loads_in_kw
from cosim.opendss.reading.shapes import ShapedDevices, shape_names

_FINEST_HOURS, _MOST_HOURS = 0.25, 8784
_MOST_ASKED = 200


def survey_shapes(engine: Engine, network: Network, mode: str) -> dict[str, Any]:
    """The engine has the model as it was loaded, and is of no other use afterwards."""
    engine.check_shapes()
    in_kw = loads_in_kw(engine, mode)
    shapes = {d.name: shape_names(engine, d.name, mode) for d in (*network.loads, *network.ders)}
    followed = {device: names[0] for device, names in shapes.items() if names}
    weights: dict[str, float] = defaultdict(float)
    for load in (load for load in network.loads if load.name in followed):
        weights[followed[load.name]] += 1 if load.name in in_kw else load.kva.real
    hours = _likely_peaks(engine, weights)
    engine.run([f"Set Mode={mode} LoadMult=1 Year=0"])
    loads = [replace(load, shape_in_kw=load.name in in_kw) for load in network.loads]
    shaped_devices = ShapedDevices(ideal_bus := IdealBus(engine), loads, shapes)
    kw = np.array(
        [
            shaped_devices.kva(ideal_bus.kva(hour)[shaped_devices.places]).real.sum()
            for hour in hours
        ]
    )
    peak = int(kw.round(2).argmax())
    return {
        "names": sorted(set(followed.values())),
        "loads": sum(load.name in followed for load in network.loads),
        "peak_hour": float(hours[peak]),
        "peak_kw": round(float(kw[peak]), 2),
    }


def _likely_peaks(engine: Engine, weights: dict[str, float]) -> Floats:
    """A year is too long to ask for every hour, so the shapes' own points say where to look."""
    period, step = 0.0, np.inf
    for name in weights:
        hours, _ = _points(engine, name)
        period, step = max(period, hours[-1]), min(step, np.diff(hours, prepend=0).min())
    period, step = (min(period, _MOST_HOURS), max(step, _FINEST_HOURS)) if period else (24, 1)
    every = step * np.arange(1, max(1, period // step) + 1)
    roughly = np.zeros(len(every))
    for name, weight in weights.items():
        hours, values = _points(engine, name)
        roughly += weight * np.interp(every, hours, values, period=hours[-1] or 1)
    return np.sort(every[np.argsort(-roughly, kind="stable")[:_MOST_ASKED]])


def _points(engine: Engine, name: str) -> tuple[Floats, Floats]:
    shape = engine.dss.LoadShape
    shape.Name(name)
    values, interval = np.asarray(shape.PMult()), shape.HrInterval()
    hours = interval * np.arange(1, len(values) + 1) if interval else shape.TimeArray()
    return np.resize(hours, len(values)), values
