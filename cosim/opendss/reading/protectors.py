"""Reads the relays, reclosers and fuses, and the current at which each one starts to trip."""

from cosim.network.elements import Protector
from cosim.opendss.engine import Engine
from cosim.opendss.files.language import items

_UNSET_AMPS = 1  # the engine's default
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


def _settings(engine: Engine, name: str) -> dict[str, float | None]:
    if name.startswith("Fuse."):
        return {"pickup_amps": _pickup(engine, name, "ratedcurrent", ["fusecurve"])}
    kind = "current" if name.startswith("Recloser.") else engine.ask(name, "type").lower()
    if kind == "current":
        phase, ground = (_overcurrent(engine, name, path) for path in ("phase", "ground"))
        return {"pickup_amps": phase, "ground_pickup_amps": ground}
    if kind == "reversepower":  # the engine keeps its kW under this name
        return {"reverse_kw": float(engine.ask(name, "phaseinst"))}
    if kind == "doc":  # directional overcurrent, which at its most sensitive trips on any reversal
        return {"reverse_kw": 0.0}
    if kind.startswith("46"):
        base, percent = (float(engine.ask(name, f)) for f in ("46baseamps", "46%pickup"))
        return {"unbalance_amps": base * percent / 100}
    return {}


def _overcurrent(engine: Engine, name: str, path: str) -> float | None:
    """The lower of the timed element and the instantaneous one."""
    timed = _pickup(engine, name, f"{path}trip", [path + each for each in _curves(engine, name)])
    instantaneous = float(engine.ask(name, f"{path}inst"))
    return min((amps for amps in (timed, instantaneous) if amps and amps > 0), default=None)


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
    engine.dss.Basic.SetActiveClass("TCC_Curve")
    engine.dss.ActiveClass.Name(curve)
    multiples = items(engine.dss.Properties.Value("c_array").strip("[] "))
    return float(multiples[0]) if multiples and float(multiples[0]) > 0 else 1.0
