"""Reads the relays, reclosers and fuses, and the current at which each one starts to trip."""

from collections.abc import Iterator
from typing import Any

from cosim.network.elements import Protector, TimeCurve
from cosim.opendss.engine import Engine
from cosim.opendss.files.language import items

_UNSET_AMPS = 1  # the engine's default
_TIME_DIALS = {"phasecurve": "tdphase", "phasefast": "tdphfast", "phasedelayed": "tdphdelayed"}
_SPELT = {"autotrans": "AutoTrans", "pvsystem": "PVSystem"}


def switched_by(engine: Engine, control: str, field: str = "switchedobj") -> str:
    kind, _, name = engine.ask(control, field).partition(".")
    return f"{_SPELT.get(kind.lower(), kind.capitalize())}.{name}"


def switched_terminal(engine: Engine, control: str) -> int:
    """From 0."""
    return int(engine.ask(control, "switchedterm")) - 1


def read_protector(engine: Engine, name: str) -> Protector:
    watched = switched_by(engine, name, "monitoredobj")
    terminal = int(engine.ask(name, "monitoredterm")) - 1
    element = engine.element(watched)
    first = terminal * element.NumConductors()
    conductors = tuple(range(first, first + element.NumPhases()))
    opens = switched_by(engine, name)
    return Protector(name, watched, terminal, conductors, opens, **_settings(engine, name))


def _settings(engine: Engine, name: str) -> dict[str, Any]:
    if name.startswith("Fuse."):
        return _timed_element(engine, name, "ratedcurrent", ["fusecurve"])
    kind = "current" if name.startswith("Recloser.") else engine.ask(name, "type").lower()
    if kind == "current":
        curves = _curves(engine, name)
        timed_ground = _pickup(engine, name, "groundtrip", [f"ground{each}" for each in curves])
        ground = filter(None, (timed_ground, _instantaneous(engine, name, "ground")))
        return {
            **_timed_element(engine, name, "phasetrip", [f"phase{each}" for each in curves]),
            "instantaneous_amps": _instantaneous(engine, name, "phase"),
            "ground_pickup_amps": min(ground, default=None),
        }
    if kind == "reversepower":  # the engine keeps its kW under this name
        return {"reverse_kw": float(engine.ask(name, "phaseinst"))}
    if kind == "doc":  # directional overcurrent, which at its most sensitive trips on any reversal
        return {"reverse_kw": 0.0}
    if kind.startswith("46"):
        base, percent = (float(engine.ask(name, f)) for f in ("46baseamps", "46%pickup"))
        return {"unbalance_amps": base * percent / 100}
    return {}


def _instantaneous(engine: Engine, name: str, path: str) -> float | None:
    return amps if (amps := float(engine.ask(name, f"{path}inst"))) > 0 else None


def _timed_element(engine: Engine, name: str, setting: str, curves: list[str]) -> dict[str, Any]:
    if not (amps := _pickup(engine, name, setting, curves)):
        return {}
    first_multiple = amps / float(engine.ask(name, setting))
    return {"timed_amps": amps, "curves": tuple(_in_seconds(engine, name, curves, first_multiple))}


def _in_seconds(
    engine: Engine, name: str, curves: list[str], first_multiple: float
) -> Iterator[TimeCurve]:
    """With the device's time dial and its delay."""
    delay = float(engine.ask(name, "delay"))
    if not curves:
        yield ((1, delay),)
    for field in (field for field in curves if engine.ask(name, field)):
        dial = float(engine.ask(name, _TIME_DIALS[field])) if field in _TIME_DIALS else 1
        points = _points(engine, engine.ask(name, field))
        yield tuple((times / first_multiple, dial * seconds + delay) for times, seconds in points)


def _curves(engine: Engine, name: str) -> list[str]:
    """Those in use. A relay with a delay trips in definite time, at its setting."""
    if name.startswith("Recloser."):
        return ["fast", "delayed"] if int(engine.ask(name, "numfast")) else ["delayed"]
    return [] if float(engine.ask(name, "delay")) > 0 else ["curve"]


def _pickup(engine: Engine, name: str, setting: str, curves: list[str]) -> float | None:
    """The setting, times the lowest multiple at which one of these curves starts."""
    amps = float(engine.ask(name, setting))
    if amps <= 0 or amps == _UNSET_AMPS:
        return None
    named = filter(None, (engine.ask(name, field) for field in curves))
    return round(amps * min((_first_multiple(engine, curve) for curve in named), default=1), 6)


def _first_multiple(engine: Engine, curve: str) -> float:
    points = _points(engine, curve)
    return points[0][0] if points and points[0][0] > 0 else 1.0


def _points(engine: Engine, curve: str) -> list[tuple[float, float]]:
    engine.dss.Basic.SetActiveClass("TCC_Curve")
    engine.dss.ActiveClass.Name(curve)
    multiples, seconds = (
        [float(item) for item in items(engine.dss.Properties.Value(field).strip("[] "))]
        for field in ("c_array", "t_array")
    )
    return list(zip(multiples, seconds or [0.0] * len(multiples), strict=False))
