"""Rule 1: which lines of a loaded model are switches, and how the model leaves them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from cosim.base.errors import InputError
from cosim.base.names import has_wildcard, select
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Protector
from cosim.opendss.engine import Engine
from cosim.opendss.reading.protectors import switched_by, switched_terminal


@dataclass(frozen=True)
class Switches:
    is_closed: dict[str, bool]
    fixed_ends: dict[str, int]  # of a line that opens at one terminal only, the other one, from 0


def find_switches(engine: Engine, scenario: Scenario, protectors: Sequence[Protector]) -> Switches:
    lines, controls = engine.names("Line"), list[str]()
    for kind in ("SwtControl", "Recloser", "Relay"):
        controls += engine.names(kind)
    named = select(
        lines, (name for name in scenario.switching.protective if not has_wildcard(name))
    )
    for fuse in (device for device in protectors if device.name.startswith("Fuse.")):
        controls += [fuse.name] * (not scenario.switching.names_protection or fuse.opens in named)
    opening_ends = defaultdict[str, set[int]](set)
    for control in controls:
        opening_ends[switched_by(engine, control)].add(switched_terminal(engine, control))
    # A line with only a SwtControl is how a model of switchable branches says "switch".
    protected = {switched_by(engine, c) for c in controls if not c.startswith("SwtControl.")}
    extra, found = set(select(lines, scenario.switching.extra)), Switches({}, {})
    for number, name in enumerate(lines, start=1):
        engine.dss.Lines.Idx(number)
        is_enabled, is_whole = engine.dss.CktElement.Enabled(), engine.dss.Lines.IsSwitch()
        open_ends = _open_ends(engine, name) if is_enabled else set()
        if open_ends or is_whole or name in extra or name in opening_ends:
            found.is_closed[name] = is_enabled and not open_ends
        if name in protected and not (is_whole or name in extra):
            found.fixed_ends.update((name, end) for end in {0, 1} - opening_ends[name] - open_ends)
    return found


def _open_ends(engine: Engine, name: str) -> set[int]:
    """Of the active line."""
    line = engine.dss.CktElement
    ends = {end for end in (0, 1) if line.IsOpen(end + 1, 0)}
    poles = range(1, line.NumPhases() + 1) if ends else ()
    if not all(line.IsOpen(1, pole) or line.IsOpen(2, pole) for pole in poles):
        raise InputError(
            f"{engine.name}: cosim cannot model {name}, which is open on only some phases. "
            "Open all of them or none, or give each phase a line of its own."
        )
    return ends
