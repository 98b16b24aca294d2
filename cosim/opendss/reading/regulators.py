"""Reads the regulators: transformers and autotransformers that have a RegControl."""

from collections import defaultdict
from collections.abc import Mapping

from cosim.network.elements import Branch, Regulator
from cosim.opendss.engine import Engine
from cosim.opendss.files.dialects import IDLE_BAND_VOLTS


def read_regulators(engine: Engine, branches: Mapping[str, Branch]) -> dict[str, Regulator]:
    controls = defaultdict(list)
    for control in list(engine.enabled("RegControl")):
        target = engine.ask(control, "transformer")
        names = (f"{kind}.{target}" for kind in ("Transformer", "AutoTrans"))
        if name := next((name for name in names if name in branches), None):
            controls[name].append(control)
    return {name: _regulator(engine, branches[name], tuple(own)) for name, own in controls.items()}


def _regulator(engine: Engine, branch: Branch, controls: tuple[str, ...]) -> Regulator:
    engine.positive(branch.name, "taps")
    for field in ("ptratio", "ctprim", "vreg"):
        engine.positive(controls[0], field)
    remote, reversible = (
        bool(engine.ask(controls[0], "bus")),
        engine.says(controls[0], "reversible"),
    )
    neutral_in_reverse = reversible and engine.says(controls[0], "revneutral")
    pt_phase, control = engine.ask(controls[0], "ptphase"), engine.dss.RegControls
    control.Name(controls[0].partition(".")[2])
    sensing, tapped = control.Winding() - 1, control.TapWinding() - 1
    idle_in_reverse = reversible and control.ReverseBand() >= IDLE_BAND_VOLTS
    holds_a_voltage = reversible and not (neutral_in_reverse or idle_in_reverse)
    first, phase = branch.terminal(sensing).start, int(pt_phase) - 1 if pt_phase.isdigit() else 0
    across_lines = branch.windings[sensing].delta and branch.phases > 1
    other = (phase + 1) % branch.phases if across_lines else branch.phases
    engine.element(branch.name)
    engine.dss.Properties.Value("wdg", str(tapped + 1))
    lowest, highest, count, ratio = (
        float(engine.ask(branch.name, field)) for field in ("mintap", "maxtap", "numtaps", "tap")
    )
    return Regulator(
        name=branch.name,
        controls=controls,
        winding=tapped,
        position=control.TapNumber(),
        lowest=-int(count // 2),
        highest=int(count // 2),
        step=(highest - lowest) / max(count, 1) / ratio,
        sensed=(first + phase, first + other),
        pt_ratio=control.PTRatio(),
        compensation=complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary(),
        target_volts=control.ForwardVreg(),
        band_volts=control.ForwardBand(),
        remote=remote,
        reverse_volts=control.ReverseVreg() if holds_a_voltage else None,
        idle_in_reverse=idle_in_reverse,
        neutral_in_reverse=neutral_in_reverse,
    )
