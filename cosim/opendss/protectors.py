"""Reads the relays, reclosers and fuses, and the current at which each one starts to trip."""

from cosim.network.elements import Protector
from cosim.opendss.engine import Engine
from cosim.opendss.language import items

_UNSET_AMPS = 1  # the engine's default


def switched_by(engine: Engine, control: str, field: str = "switchedobj") -> str:
    kind, _, name = engine.ask(control, field).partition(".")
    return f"{'AutoTrans' if kind.lower() == 'autotrans' else kind.capitalize()}.{name}"


def read_protector(engine: Engine, name: str) -> Protector:
    pickups: list[float | None] = [None, None]
    if name.startswith("Fuse."):
        pickups[0] = _pickup(engine, name, "ratedcurrent", ["fusecurve"])
    elif name.startswith("Recloser.") or engine.ask(name, "type").lower() == "current":
        pickups = [
            _pickup(engine, name, f"{path}trip", [path + each for each in _curves(engine, name)])
            for path in ("phase", "ground")
        ]
    terminal = int(engine.ask(name, "monitoredterm")) - 1
    return Protector(name, switched_by(engine, name, "monitoredobj"), terminal, *pickups)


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
