"""One OpenDSS engine of its own, loaded with a model and brought to its state before the fault."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from opendssdirect import DSSException, dss

from cosim.arrays import Complexes
from cosim.errors import InputError
from cosim.names import listing, select
from cosim.opendss.staging import ModelFiles
from cosim.scenario import Scenario

MOST_BUSES = 250_000
LOWEST_LOAD_MODEL_PU = 0.7
SOLVER_SETTINGS = "Set ControlMode=static MaxControlIter=200 MaxIterations=100"
_SWITCH_CONTROLS = ("SwtControl", "Recloser", "Relay")
_ZERO_IMPEDANCE, _CONTROLS_UNSETTLED = 183, 485  # the engine's error numbers
_PLACE = re.compile(r'\s*\[file: "[^"]*?(\w+\.dss)", line: (\d+)\]')


def edit(element: str, properties: str) -> str:
    return f'Edit "{element}" {properties}'


def operate(switch: str, close: bool) -> list[str]:
    """Both terminals, since a model may have opened either."""
    return [f'{"Close" if close else "Open"} "{switch}" {terminal}' for terminal in (1, 2)]


def as_complex(pairs: Iterable[float]) -> Complexes:
    return np.asarray(pairs, dtype=float).view(complex)


class Engine:
    """A loaded model. `preparation` records the commands that made it ready for a study."""

    def __init__(self, files: ModelFiles, scenario: Scenario) -> None:
        self.warnings = list(files.warnings)
        self.preparation: list[str] = []
        self._scratch = tempfile.TemporaryDirectory(prefix="cosim-")
        self._model_name = scenario.network.name
        self.dss: Any = None
        try:
            self._load(files)
            self._prepare(scenario)
        except DSSException as error:
            self.close()
            raise InputError(f"{self._model_name}: {_one_line(error)}") from None
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.dss is not None:
            self.dss.Basic.ClearAll()
        self._scratch.cleanup()

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.dss.Text.Command(command)

    def names(self, kind: str) -> list[str]:
        """Every element of a class, with the disabled ones that the engine's iterators skip."""
        self.dss.Basic.SetActiveClass(kind)
        return [f"{kind}.{name}" for name in self.dss.ActiveClass.AllNames()]

    def element(self, name: str) -> Any:
        self.dss.Circuit.SetActiveElement(name)
        return self.dss.CktElement

    def enabled(self, *kinds: str) -> Iterator[str]:
        """Each enabled element of these classes, which is the active one while it is yielded."""
        for kind in kinds:
            yield from (name for name in self.names(kind) if self.element(name).Enabled())

    def ask(self, name: str, field: str) -> str:
        self.element(name)
        return str(self.dss.Properties.Value(field)).lower()

    def switched_line(self, control: str) -> str:
        return self.ask(control, "switchedobj").capitalize()

    def solve(self) -> bool:
        """Whether a true solution was found. The engine's own flag does not tell."""
        try:
            self.dss.Solution.Solve()
        except DSSException:
            return False
        # On a singular matrix the engine keeps the last voltages, and calls that converged.
        drawn = np.asarray(self.dss.Circuit.AllElementLosses())[::2]
        balanced = abs(drawn.sum()) <= 1 + 0.005 * np.abs(drawn).sum()
        return bool(self.dss.Solution.Converged() and balanced)

    def _load(self, files: ModelFiles) -> None:
        folder = Path(self._scratch.name)
        for name, content in files.contents.items():
            (folder / name).write_bytes(content)
        mended: set[tuple[str, int]] = set()
        while error := self._run_scripts(folder, files.entries):
            place = _PLACE.search(error.args[1])
            if not place:
                raise InputError(f"{self._model_name}: {_one_line(error)}")
            name, line = place[1], int(place[2])
            if name not in files.origins:  # in a mended line, which has one file to itself
                name, line = max(mended, key=lambda at: _patch_name(*at) == place[1])
            where = f"{files.origins[name]}, line {line}"
            if (name, line) in mended or not self._mend(error, folder / name, line, where):
                raise InputError(f"{where}: {_one_line(error)}")
            mended.add((name, line))
        if not self.dss.Basic.NumCircuits():
            raise InputError(f"{self._model_name}: defines no circuit. Name the master file.")

    def _run_scripts(self, folder: Path, scripts: list[str]) -> Any:
        if self.dss is not None:
            self.dss.Basic.ClearAll()
        self.dss = dss.NewContext()
        basic = self.dss.Basic
        for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
            allow(False)
        basic.DataPath(str(folder))
        try:
            self.run(f'Redirect "{folder / script}"' for script in scripts)
        except DSSException as error:
            return error
        return None

    def _mend(self, error: Any, script: Path, line: int, where: str) -> bool:
        """Get past a line that solves the model and fails for a reason that we can remove."""
        lines = script.read_text("utf-8").split("\n")
        if error.args[0] == _ZERO_IMPEDANCE:
            patch = [*self._impedance_for_ideal_lines(), lines[line - 1]]
        elif error.args[0] == _CONTROLS_UNSETTLED:
            self.warnings.append(f"{where}: the controls did not settle, so this line is skipped.")
            patch = []
        else:
            return False
        name = _patch_name(script.name, line)
        script.with_name(name).write_text("\n".join(patch) + "\n", "utf-8")
        lines[line - 1] = f"Redirect {name}"
        script.write_text("\n".join(lines), "utf-8")
        return True

    def _impedance_for_ideal_lines(self) -> list[str]:
        lines, ideal = self.dss.Lines, []
        for name in self.names("Line"):
            lines.Name(name.partition(".")[2])
            if not (lines.Length() and (any(lines.RMatrix()) or any(lines.XMatrix()))):
                ideal.append(name)
        if ideal:
            self.warnings.append(f"Given 1 micro-ohm, for want of any impedance: {listing(ideal)}.")
        tiny = "units=none length=0.001 r1=0.001 r0=0.001 x1=0 x0=0 c1=0 c0=0"
        return [edit(name, tiny) for name in ideal]

    def _do(self, commands: Iterable[str]) -> None:
        commands = list(commands)
        self.run(commands)
        self.preparation += commands

    def _prepare(self, scenario: Scenario) -> None:
        self._do([SOLVER_SETTINGS])
        self._snapshot()
        if (buses := self.dss.Circuit.NumBuses()) > MOST_BUSES:
            raise InputError(f"{self._model_name}: {buses:,} buses; the limit is {MOST_BUSES:,}.")
        self.switches = self._find_switches(scenario)
        self.protected = {
            self.switched_line(device) for device in self.enabled("Recloser", "Relay", "Fuse")
        }
        protection = [name for kind in (*_SWITCH_CONTROLS, "Fuse") for name in self.names(kind)]
        self._do(edit(name, "enabled=no") for name in protection)
        self._do(["Set Mode=snapshot"])  # this resets the switches, so it follows the reading
        for name, closed in self.switches.items():
            self._do([edit(name, "enabled=yes"), *operate(name, closed)])
        self._prepare_loads(scenario.load_scale)
        if not self.solve():
            raise InputError(
                f"{self._model_name}: the power flow has no solution before the fault. "
                "Check that the model solves in OpenDSS, or lower load_scale."
            )
        self.preparation.append("Solve")

    def _snapshot(self) -> None:
        """A first solution, in which the model's SwtControls open its ties."""
        self.preparation.append("Solve number=1")
        try:
            self.dss.Solution.SolveSnap()
        except DSSException as error:
            if error.args[0] != _ZERO_IMPEDANCE:
                raise
            self._do(self._impedance_for_ideal_lines())
            self.dss.Solution.SolveSnap()

    def _find_switches(self, scenario: Scenario) -> dict[str, bool]:
        """Whether each switch is closed."""
        lines = self.names("Line")
        named = set(select(lines, scenario.switching.extra))
        named |= {self.switched_line(c) for kind in _SWITCH_CONTROLS for c in self.names(kind)}
        line, element, switches = self.dss.Lines, self.dss.CktElement, {}
        for name in lines:
            line.Name(name.partition(".")[2])
            enabled = element.Enabled()
            opened = enabled and (element.IsOpen(1, 0) or element.IsOpen(2, 0))
            if opened or name in named or line.IsSwitch():
                switches[name] = enabled and not opened
            poles = range(1, element.NumPhases() + 1) if opened else ()
            if not all(element.IsOpen(1, pole) or element.IsOpen(2, pole) for pole in poles):
                self.warnings.append(f"{name} is open on only some phases, and is taken as open.")
        return switches

    def _prepare_loads(self, load_scale: float) -> None:
        scale = load_scale * self.dss.Solution.LoadMult()
        self.nominal_kva: dict[str, complex] = {}
        lower = []
        for load in self.dss.Loads:
            name = f"Load.{load.Name()}"
            self.nominal_kva[name] = complex(load.kW(), load.kvar()) * scale
            if load.Vminpu() > LOWEST_LOAD_MODEL_PU:  # below it, a load hides as an impedance
                lower.append(edit(name, f"vminpu={LOWEST_LOAD_MODEL_PU}"))
        self._do(["Set LoadMult=1", *lower])
        self.solve()
        self.preparation.append("Solve")
        for name in list(self.enabled("Generator")):
            if self.ask(name, "model") == "3":  # it hunts for its voltage, and never converges
                kvar = -sum(self.element(name).Powers()[1::2])
                self._do([edit(name, f"model=1 kvar={kvar}")])
        self._do(set_demand(name, kva) for name, kva in self.nominal_kva.items())


def set_demand(load: str, kva: complex) -> str:
    return edit(load, f"kw={kva.real:.10g} kvar={kva.imag:.10g}")


def _patch_name(script: str, line: int) -> str:
    return f"line{line}_of_{script}"


def _one_line(error: Any) -> str:
    return "OpenDSS says: " + " ".join(_PLACE.sub("", error.args[1]).split())
