"""One OpenDSS engine of its own, and the running of a staged model in it."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np
from opendssdirect import DSSException

from cosim.base.arrays import Complexes
from cosim.base.errors import InputError
from cosim.base.files import using_scratch
from cosim.base.names import listing
from cosim.opendss.context import new_context, node_voltages
from cosim.opendss.files.language import quoted
from cosim.opendss.files.staging import ModelFiles, Passage

PROTECTION = "Relay", "Recloser", "Fuse"
BRANCH_CLASSES = "Line", "Transformer", "AutoTrans", "Reactor", "Capacitor"
DER_CLASSES = "Generator", "PVSystem", "Storage"
NO_IMPEDANCE = "units=none length=0.001 r1=0.001 r0=0.001 x1=0 x0=0 c1=0 c0=0"  # 1 micro-ohm
LONGEST_RUN_STEPS = 24
PATIENT_TRIES = 4  # on a floating winding the iteration wanders, and now and then for long
_ZERO_IMPEDANCE, _CONTROLS_UNSETTLED = 183, 485  # the engine's error numbers
_HASTY_CONTROL_ITERATIONS = 30  # enough for regulators to run to their ends, turn and come back
_TIME_SERIES_MODES = 1, 2, 6, 16  # daily, yearly, duty cycle, time
_PLACE = re.compile(r'\s*\[file: "[^"]*", line: (\d+)\]')


def edit(element: str, properties: str) -> str:
    return f"Edit {quoted(element)} {properties}"


def operate(switch: str, close: bool) -> list[str]:
    """Both terminals, since a model may have opened either."""
    return [f"{'Close' if close else 'Open'} {quoted(switch)} {terminal}" for terminal in (1, 2)]


def set_demand(load: str, kva: complex) -> str:
    return edit(load, f"kw={kva.real:.10g} kvar={kva.imag:.10g}")


def set_hour(hour: float) -> str:
    return f"Set Time=({int(hour)}, {(hour - int(hour)) * 3600:.6f})"


def bus_of(terminal: str) -> str:
    """Letter case is the engine's own, which is not Python's."""
    return terminal.partition(".")[0]


def as_complex(pairs: Iterable[float]) -> Complexes:
    return np.asarray(pairs, dtype=float).view(complex)


def engine_says(error: DSSException) -> str:
    return "OpenDSS says: " + " ".join(_PLACE.sub("", error.args[1]).split())


class Engine:
    """A loaded model. `script` has every command that was sent with `do`, the model's included."""

    def __init__(self, files: ModelFiles, model_name: str) -> None:
        self.name, self.warnings = model_name, list(files.warnings)
        self.script: list[str] = []
        with ExitStack() as stack, using_scratch():
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cosim-")))
            self.dss: Any = stack.enter_context(new_context())
            self._load(files)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.dss = None
        self._resources.close()

    def run(self, commands: Iterable[str]) -> None:
        if block := "\n".join(commands):
            self.dss.Text.Commands(block)

    def do(self, commands: Iterable[str]) -> None:
        commands = list(commands)
        self.run(commands)
        self.script += commands

    def repeat(self, script: Iterable[str]) -> None:
        """What another engine was told. A solve that failed there and was mended does so here."""
        for solves, commands in groupby(script, key="Solve".__eq__):
            if solves:
                for _ in commands:
                    self.solve(PATIENT_TRIES)
                    self.script.append("Solve")
            else:
                self.do(commands)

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
        return str(self.dss.Properties.Value(field))

    def says(self, name: str, field: str) -> bool:
        return self.ask(name, field).lower() in ("yes", "true")

    def numbers(self, name: str, field: str) -> list[float]:
        return [float(number) for number in re.findall(r"[^\s,\[\]]+", self.ask(name, field))]

    def positive(self, name: str, field: str) -> list[float]:
        """Numbers that the engine lets be zero without a word, though they then mean nothing."""
        if (least := min(numbers := self.numbers(name, field))) <= 0:
            raise InputError(f"{self.name}: {name}: {field} should be above 0, not {least:g}.")
        return numbers

    def kw_into(self, element: str, terminal: int) -> float:
        """In the last solution."""
        return float(as_complex(self.element(element).TotalPowers())[terminal].real)

    def setting(self, option: str) -> str:
        self.dss.Text.Command(f"Get {option}")
        return str(self.dss.Text.Result())

    def solve(self, tries: int = 1, positions: Callable[[], object] | None = None) -> bool:
        """Whether a true solution was found. The engine's own flag does not tell.

        Given a way to read the `positions` of the controls, it gives up early on those that hunt.
        """
        return any(self._solve_once(positions) for _ in range(tries))

    def _solve_once(self, positions: Callable[[], object] | None) -> bool:
        try:
            if not positions:
                self.dss.Solution.SolveSnap()
            elif not self._comes_to_rest(positions):
                return False
        except DSSException:
            return False
        # On a singular matrix the engine keeps the last voltages, and calls that converged.
        drawn = np.asarray(self.dss.Circuit.AllElementLosses())[::2]
        balanced = abs(drawn.sum()) <= 1 + 0.005 * np.abs(drawn).sum()
        return bool(self.dss.Solution.Converged() and balanced)

    def _comes_to_rest(self, positions: Callable[[], object]) -> bool:
        """SolveSnap's own loop, which stops once the controls return to where they have been."""
        solution, seen = self.dss.Solution, list[object]()
        solution.InitSnap()
        for iteration in range(1, min(_HASTY_CONTROL_ITERATIONS, solution.MaxControlIterations())):
            solution.ControlIterations(iteration)
            solution.SolveNoControl()
            solution.CheckControls()
            if solution.ControlActionsDone():
                return True
            if (now := positions()) in seen and now != seen[-1]:  # a reversal moves no tap
                break
            seen.append(now)
        return False

    @property
    def has_diverged(self) -> bool:
        """An engine whose voltages have turned to NaN never solves again."""
        return not np.isfinite(node_voltages(self.dss)).all()

    def solve_as_told(self, command: str, where: str, one_step: bool = False) -> None:
        """A solve of the model's own, in which no relay or fuse may act."""
        if self.dss.Solution.Mode() in _TIME_SERIES_MODES:
            self.check_shapes()
        present = [kind for kind in PROTECTION if self.names(kind)]
        off = [n for kind in present for n in self.names(kind) if not self.element(n).Enabled()]
        self.do(f"Disable {kind}.*" for kind in present)
        try:
            try:
                self._solve_by(command, one_step)
            except DSSException as error:
                if error.args[0] != _ZERO_IMPEDANCE:
                    raise
                self.do(self._impedance_for_ideal_lines())
                self._solve_by(command, one_step)
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise InputError(f"{where}: {engine_says(error)}") from None
            self.warnings.append(f"{where}: the controls did not settle in the model's own solve.")
        self.do(f"Enable {kind}.*" for kind in present)
        for name in off:
            switch = self.ask(name, "switchedobj")
            was_open = [end for end in (1, 2) if self._is_open_at(switch, end)]
            self.do([edit(name, "enabled=no")])  # any edit of a relay closes its switch
            self.do(
                f"Open {quoted(switch)} {end}"
                for end in was_open
                if not self._is_open_at(switch, end)
            )

    def check_shapes(self) -> None:
        """To follow a shape whose points have no times kills the engine."""
        for shape in self.dss.LoadShape:
            if shape.HrInterval() <= 0 and len(shape.TimeArray()) < shape.Npts():
                cause = "needs an interval above 0, or an hour for each point"
                raise InputError(f"{self.name}: LoadShape.{shape.Name()} {cause}.")

    def _is_open_at(self, name: str, terminal: int) -> bool:
        element = self.element(name)
        return bool(terminal <= element.NumTerminals() and element.IsOpen(terminal, 0))

    def _solve_by(self, command: str, one_step: bool) -> None:
        if one_step:  # no command solves at the present hour without moving the clock on
            self.dss.Solution.SolveSnap()
            step = self.dss.Solution.StepSize()
            self.script += ["Set Number=1 h=1e-6", command, f"Set h={step}"]
        else:
            self.do([command])

    def _load(self, files: ModelFiles) -> None:
        for name, content in files.data.items():
            (self._folder / name).write_bytes(content)
        self.dss.Basic.DataPath(str(self._folder))
        for passage in files.passages:
            where = f"{passage.origin}, line {passage.numbers[0]}"
            if passage.optional:
                self._try_passage(passage)
            elif not (passage.solves and self.dss.Basic.NumCircuits()):
                self._run_passage(passage)
            elif (
                passage.lines == ["solve"]
                and (steps := self._steps_in_a_solve()) > LONGEST_RUN_STEPS
            ):
                self.warnings.append(
                    f"{where}: the model's own run of {steps:,} steps is left out."
                )
                solution = self.dss.Solution
                self.do([set_hour(solution.DblHour() + steps * solution.StepSize() / 3600)])
            else:
                self.solve_as_told(passage.lines[0], where)
        if not self.dss.Basic.NumCircuits():
            raise InputError(f"{self.name}: defines no circuit. Name the master file.")

    def _steps_in_a_solve(self) -> int:
        solution = self.dss.Solution
        return int(solution.Number()) if solution.Mode() in _TIME_SERIES_MODES else 1

    def _run_passage(self, passage: Passage) -> None:
        """From a file, for only then does an error name its line."""
        file = self._folder / "passage.dss"
        file.unlink(missing_ok=True)  # a file system may flush a file that is written over
        with file.open("wb") as script:
            script.writelines(f"{line}\n".encode() for line in passage.lines)
        try:
            self.dss.Text.Command(f"Redirect {quoted(str(file))}")
        except DSSException as error:
            places = _PLACE.findall(error.args[1])  # the passage's own is the last
            line = f", line {passage.numbers[int(places[-1]) - 1]}" if places else ""
            raise InputError(f"{passage.origin}{line}: {engine_says(error)}") from None
        self.script += passage.lines

    def _try_passage(self, passage: Passage) -> None:
        failures = []
        for line, number in zip(passage.lines, passage.numbers, strict=True):
            try:
                self.do([line])
            except DSSException as error:
                failures.append(
                    f"{passage.origin}, line {number} is left out. {engine_says(error)}"
                )
        self.warnings += failures[:1]

    def _impedance_for_ideal_lines(self) -> list[str]:
        lines, ideal = self.dss.Lines, []
        for name in self.names("Line"):
            lines.Name(name.partition(".")[2])
            if not (lines.Length() and (any(lines.RMatrix()) or any(lines.XMatrix()))):
                ideal.append(name)
        if ideal:
            self.warnings.append(f"Given 1 micro-ohm, for want of any impedance: {listing(ideal)}.")
        return [edit(name, NO_IMPEDANCE) for name in ideal]
