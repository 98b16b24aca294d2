"""What `plan`, `validate` and `return_to_normal` give."""

from __future__ import annotations  # so that pandas loads only when a table is made

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from cosim.assessment.margin import Margin
from cosim.assessment.near_miss import NearMiss
from cosim.assessment.outlook import Outlook
from cosim.assessment.protection import Screening
from cosim.assessment.reasons import DarkZone
from cosim.assessment.record import Record
from cosim.base.output import check_folder
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import FORMAT, Step, Violation
from cosim.network.protection.suspects import Suspect
from cosim.orders.reader import Reading
from cosim.planning.rounds import Bound, Round
from cosim.report import tables
from cosim.report.folder import write_folder
from cosim.report.readings import PlanReadings
from cosim.report.summary import describe, figures_of, in_brief, reliability_of, side_by_side


class Result:
    """A plan that has been replayed in OpenDSS. docs/outputs.md describes each figure."""

    def __init__(self, record: Record, inputs: Iterable[Path] = ()) -> None:
        """`inputs` are the orders that were read, which the results must not overwrite."""
        self._record, totals = record, record.totals
        self.scenario: Scenario = record.problem.scenario
        self._inputs = [self.scenario.file, *self.scenario.tables, *inputs]
        self.steps: tuple[Step, ...] = record.steps
        self.violations: tuple[Violation, ...] = record.violations
        self.lost_kw: float = round(totals.lost_kw, 2)
        self.restored_kw: float = round(totals.restored_kw, 2)
        self.operations: int = totals.operations
        self.unserved_kwh: float = round(totals.unserved_kwh, 1)
        self.customer_minutes: float = round(totals.customer_minutes, 1)
        self.normal: bool = record.frames[-1].state.is_normal
        self.margin: Margin | None = record.margin
        self.outlook: Outlook | None = record.outlook
        self.near_miss: NearMiss | None = record.near_miss
        self.protection: tuple[Screening, ...] | None = record.protection
        self.suspects: tuple[Suspect, ...] = record.problem.outage.location.suspects
        self.dark_zones: tuple[DarkZone, ...] = record.dark_zones
        self.clearance: tuple[str, ...] = record.clearance
        self.warnings: tuple[str, ...] = record.warnings

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {describe(self.summary())}>"

    def _repr_html_(self) -> str:
        from cosim.report.notebook import as_html  # matplotlib is slow to load

        return as_html(self._record, describe(self.summary()))

    def order(self) -> pd.DataFrame:
        """The switching order, with the state after each step's minute."""
        return tables.order(self._record)

    def restoration(self) -> pd.DataFrame:
        """A row for each time that a load is off: when it is back, and what it waits for."""
        return tables.restoration(self._record)

    def crews(self) -> pd.DataFrame:
        """A row for each job that a repair crew starts."""
        return tables.crews(self._record)

    def voltages(
        self, *, interval: float | None = None, buses: Iterable[str] = (), loads: Iterable[str] = ()
    ) -> pd.DataFrame:
        """At each step, and every `interval` minutes. `buses` and `loads` take * and ?."""
        return PlanReadings(self._record, interval, buses, loads).table("voltages")

    def loadings(
        self, *, interval: float | None = None, buses: Iterable[str] = (), loads: Iterable[str] = ()
    ) -> pd.DataFrame:
        """Every line and transformer, or those that end at one of the buses that are chosen."""
        return PlanReadings(self._record, interval, buses, loads).table("loadings")

    def sources(self, *, interval: float | None = None) -> pd.DataFrame:
        """The output of every source and generator."""
        return PlanReadings(self._record, interval).table("sources")

    def summary(self) -> dict[str, Any]:
        """The contents of plan.json."""
        return {
            "format": FORMAT,
            "verified": not self.violations,
            **figures_of(self._record),
            "margin": self.margin and asdict(self.margin),
            "outlook": self.outlook and asdict(self.outlook),
            "protection": None if self.protection is None else list(map(asdict, self.protection)),
            "clearance": list(self.clearance),
            "warnings": list(self.warnings),
            "reliability": reliability_of(self._record),
            **self._more(),
            "violations": [asdict(violation) for violation in self.violations],
            "dark_zones": [asdict(zone) for zone in self.dark_zones],
            "steps": [step.as_dict() for step in self.steps],
        }

    def save(
        self,
        folder: str | Path,
        *,
        interval: float | None = None,
        buses: Iterable[str] = (),
        parquet: bool = False,
        figures: Literal["svg", "png"] | None = None,
        start: str | None = None,
        loads: Iterable[str] = (),
    ) -> None:
        """Write the plan, the sheet, the tables, replay.dss and the report: all of them, or none.

        `start` is the time of day at minute 0, such as "14:05".
        """
        check_folder(Path(folder), (), inputs=self._inputs)
        series = PlanReadings(self._record, interval, buses, loads)
        others = [(other._record, other.summary()) for other in self._others()]
        options = parquet, figures, start, others
        write_folder(Path(folder), self._record, self.summary(), self.order, series, *options)

    def _more(self) -> dict[str, Any]:
        raise NotImplementedError

    def _others(self) -> tuple[Plan, ...]:
        return ()


class Obstacle(NamedTuple):
    """Why a plan misses its goal."""

    sentence: str
    cause: str = ""  # alone, where that is what bars the normal state


class Plan(Result):
    def __init__(
        self,
        record: Record,
        rounds: tuple[Round, ...],
        bound: Bound,
        time_limited: bool,
        seconds: Mapping[str, float],
        stopped: str = "",
        alternatives: tuple[Plan, ...] = (),
        obstacle: Obstacle | None = None,
        inputs: Iterable[Path] = (),
    ) -> None:
        super().__init__(record, inputs)
        self._obstacle = obstacle
        self.obstacle: str | None = obstacle.sentence if obstacle else None
        self.verified: bool = not record.violations
        self.rounds, self.bound, self.time_limited = rounds, bound, time_limited
        self.stopped, self.alternatives = str(stopped), alternatives
        self.seconds = {phase: round(spent, 3) for phase, spent in seconds.items()}

    def compare(self) -> pd.DataFrame:
        """A row for each alternative, and the last for this plan."""
        return pd.DataFrame(side_by_side(self.summary()))

    def _others(self) -> tuple[Plan, ...]:
        return self.alternatives

    def _more(self) -> dict[str, Any]:
        return {
            "time_limited": self.time_limited,
            "stopped": self.stopped,
            "obstacle": self.obstacle,
            "bound": self.bound.as_dict(),
            "seconds": self.seconds,
            "alternatives": [in_brief(n, o.summary()) for n, o in enumerate(self.alternatives, 1)],
            "rounds": [asdict(each) for each in self.rounds],
        }


class Validation(Result):
    def __init__(self, record: Record, reading: Reading, inputs: Iterable[Path] = ()) -> None:
        super().__init__(record, inputs)
        self.holds: bool = not record.violations
        self.reading = reading

    def _more(self) -> dict[str, Any]:
        return {
            "holds": self.holds,
            "reading": asdict(self.reading) | {"skipped": list(self.reading.skipped)},
        }


class WayBack(Result):
    """Its minute 0 is the minute `starts_at` of the plan, and its lost load what was off then."""

    def __init__(self, record: Record, starts_at: float, inputs: Iterable[Path] = ()) -> None:
        super().__init__(record, inputs)
        self.verified: bool = not record.violations
        self.starts_at, before = starts_at, len(record.problem.history)
        self.steps = record.steps[before:]
        self.violations = tuple(
            replace(each, step=each.step and max(0, each.step - before))
            for each in record.violations
        )

    def order(self) -> pd.DataFrame:
        own = super().order().iloc[len(self._record.problem.history) :]
        return own.drop(columns=["done_at", "outage_minutes"]).reset_index(drop=True)

    def _more(self) -> dict[str, Any]:
        problem = self._record.problem
        return {
            "starts_at": self.starts_at,
            "faults": [],
            "repaired": list(problem.outage.known_faults),
            "done": [step.as_dict() for step in problem.history],
        }
