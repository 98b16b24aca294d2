"""What a plan is made of, and what can be wrong with one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

FORMAT = 1  # of plan.json
Action = Literal["open", "close", "tap", "auto", "group", "fault", "start", "finish"]
NORMAL_GROUP = "normal"  # the settings that a relay or a recloser has in the model
EVENTS = "fault", "start", "finish"  # what befalls a place; only a log has a fault


@dataclass(frozen=True)
class Step:
    """One line of a switching order. `minute` is when it is complete."""

    minute: float
    action: Action
    element: str
    purpose: str = ""
    position: int | None = None
    done: bool = False
    crew: int | None = None  # the repair crew that starts a job
    group: str | None = None  # the settings that a relay or a recloser is put on

    @property
    def what(self) -> str:
        """The action, with its tap position or its settings group."""
        if self.action == "tap":
            return f"tap {self.position:+d}"
        return f"group {self.group}" if self.action == "group" else self.action

    def as_dict(self) -> dict[str, Any]:
        minute = int(self.minute) if float(self.minute).is_integer() else self.minute
        fields = vars(self) | {"minute": minute, "done": self.done or None}
        return {key: value for key, value in fields.items() if value is not None}


@dataclass(frozen=True)
class Violation:
    """A broken limit or rule. `step` counts from 1, and is the latest step done by then."""

    minute: float
    kind: str
    element: str
    message: str
    value: float | None = None
    limit: float | None = None
    step: int | None = None

    def __str__(self) -> str:
        return f"minute {self.minute:g}: {self.message}"


def by_minute(steps: Iterable[Step]) -> Iterator[tuple[float, list[Step]]]:
    """The steps that an operator carries out, grouped by minute. Trips are protection's work."""
    ordered = (step for step in steps if step.purpose != "trip")
    for minute, group in groupby(ordered, key=lambda step: step.minute):
        yield minute, list(group)
