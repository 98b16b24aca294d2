"""What the live page shows, and what each of its buttons does. It knows nothing of HTTP."""

import io
import math
from collections.abc import Sequence
from typing import Any

from cosim.base.errors import InputError
from cosim.inputs.steps import Violation
from cosim.interface.results import Plan, Validation
from cosim.interface.simulation import Simulation
from cosim.live.kept_steps import KeptSteps
from cosim.orders.reader import Reading
from cosim.report.diagram import Diagram
from cosim.report.notebook import where_it_stands
from cosim.report.page import diagram_context, render
from cosim.report.sheet import Sheet
from cosim.report.summary import describe, first_violation
from cosim.report.workbook import write_workbook

_MOST_VIOLATIONS = 3


class Desk:
    """Each method that changes anything saves the steps."""

    def __init__(self, simulation: Simulation, kept: KeptSteps) -> None:
        self.simulation, self._kept = simulation, kept
        self._suggested: Plan | None = None  # the rest, from where the simulation stands
        self._diagram: Diagram | None = None

    @property
    def diagram(self) -> Diagram:
        self._diagram = self._diagram or Diagram(Sheet(self.simulation._record()))
        return self._diagram

    def page(self, nonce: str) -> str:
        simulation, sheet, plan = self.simulation, self.diagram.sheet, self._suggested
        return render(
            "live.html",
            title=simulation.scenario.file.stem,
            nonce=nonce,
            sentence=where_it_stands(sheet, simulation.minute),
            violation=first_violation(sheet),
            has_steps=bool(simulation.steps),
            file=str(self._kept.file),
            suggestion=plan and describe(plan.summary(), sheet.when),
            rest=[step for step in plan.steps if not step.done and step.purpose != "trip"]
            if plan
            else [],
            live={"broken": self._placed(sheet.record.violations), "options": simulation.options()},
            **diagram_context(self.diagram),
        )

    def workbook(self) -> bytes:
        record = self.diagram.record
        summary = Validation(record, Reading({}, "minutes", ())).summary()
        write_workbook(self.diagram.sheet, summary, file := io.BytesIO())
        return file.getvalue()

    def what_if(self, action: str, element: str, position: int | None = None) -> dict[str, Any]:
        """Only what this step adds is shown, and not what the steps before it broke."""
        before, when = self.simulation.verdict, self.diagram.sheet.when
        after = self.simulation.what_if(action, element, position=position)
        known = {(each.minute, each.message) for each in before.violations}
        new = [each for each in after.violations if (each.minute, each.message) not in known]
        gain = after.restored_kw - before.restored_kw
        said = [f"At {when(after.minute)}"]
        said += [f"{abs(gain):,.0f} kW {'come back' if gain > 0 else 'go off'}"] * (abs(gain) > 0.5)
        if not math.isnan(after.v_min):
            said.append(f"lowest voltage {after.v_min:.3f} pu")
        if not math.isnan(after.max_loading):
            said.append(f"highest loading {after.max_loading:.0f} %")
        # Between the two operations of a transfer, the plan could not yet end.
        is_half_done = new and all(each.kind in ("sacrificed", "loop") for each in new)
        verdict = "It holds." if after.holds else "It breaks nothing more."
        verdict = "It does not hold." if new else verdict
        verdict = "It does not hold if the order ends here." if is_half_done else verdict
        return {
            "holds": not new,
            "says": f"{verdict} {', '.join(said)}.",
            "broken": self._placed(new),
        }

    def do(self, action: str, element: str, position: int | None = None) -> None:
        self.simulation.do(action, element, position=position)
        self._changed()

    def wait(self, minutes: float) -> None:
        horizon = self.diagram.record.problem.timeline.horizon
        if self.simulation.minute + minutes > horizon:
            raise InputError(f"That is past the horizon, at {self.diagram.sheet.when(horizon)}.")
        self.simulation.wait(minutes)
        self._changed()

    def undo(self) -> None:
        self.simulation.undo()
        self._changed()

    def plan(self) -> None:
        self._suggested = self.simulation.plan()

    def follow(self) -> None:
        if not self._suggested:
            raise InputError("There is no plan to carry out. Plan the rest from here first.")
        self.simulation.follow(self._suggested.steps)
        self._changed()

    def _changed(self) -> None:
        self._suggested = self._diagram = None
        self._kept.save()

    def _placed(self, violations: Sequence[Violation]) -> list[dict[str, Any]]:
        first = violations[:_MOST_VIOLATIONS]
        return [{"message": v.message, "place": self.diagram.place(v.element)} for v in first]
