"""Reads the rows of an order into steps, and says how they were read."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation
from cosim.network.faults import UnknownFaultError, resolve_fault
from cosim.network.problem import Problem
from cosim.network.state import State, is_operation
from cosim.orders.devices import Devices
from cosim.orders.earths import Earths
from cosim.orders.grammar import (
    action_of,
    event_of,
    expects_closed,
    only_looks,
    split_off_group,
    words_of,
)
from cosim.orders.table import Row, Table
from cosim.orders.times import clock_time, reads_as_clock

_MOST_LISTED = 20
_IN_WORDS = {"done": "time done", "done_date": "date done", "outage_minutes": "minutes off before"}


@dataclass(frozen=True)
class Reading:
    """How an order was read: the heading of each field, the unit of time, and what was skipped."""

    columns: dict[str, str]
    time: str
    skipped: tuple[str, ...]


@dataclass(frozen=True)
class Order:
    steps: tuple[Step, ...]  # that an operator carries out, under the model's own names
    reading: Reading
    warnings: tuple[str, ...]
    violations: tuple[Violation, ...]  # that lie in the writing


def read_order(table: Table, rows: Iterable[Row], problem: Problem, devices: Devices) -> Order:
    """`rows` are those of the table that are still to be done."""
    trips = [step.element for step in problem.history if step.purpose == "trip"]
    reader = RowReader(table, problem.start.copy(), devices, trips, len(problem.history))
    for row in rows:
        if row.has_failed:
            advice = "Take the row out, or its mark if the step is to be tried again"
            raise InputError(f"{row.where}: this step is marked as failed. {advice}.")
        reader.add(row)
    warnings = [*reader.how_it_was_read(), *reader.warnings]
    if not reader.steps:
        alone = "what is done" if problem.outage.is_underway else "the trip"
        warnings.append(
            f"{table.name}: no step was found beyond {alone}, so {alone} alone is judged."
        )
    return Order(tuple(reader.steps), reader.reading(), tuple(warnings), tuple(reader.violations))


class RowReader:
    """Turns rows into steps, one at a time, from a state on."""

    def __init__(
        self,
        table: Table,
        state: State,
        devices: Devices,
        tripped: Iterable[str],
        steps_before: int = 0,
    ) -> None:
        self.table, self.state, self.devices = table, state, devices
        self.tripped, self._steps_before = set(tripped), steps_before
        self.steps: list[Step] = []
        self.warnings, self.skipped = list(table.warnings), list(table.skipped)
        self.violations: list[Violation] = []
        self.closed, self._crews = set(state.closed), state.repair_crews
        self._first_minute = self._minute = self._last_operation = state.minute
        self._earths = Earths(state.network)
        self._trip_time: float | None = None
        self._is_by_the_clock = table.time_unit == "clock" and not table.is_in_minutes
        self._clock = None if self._is_by_the_clock else table.clock  # the time of day at minute 0

    def reading(self) -> Reading:
        table = self.table
        has_times = "minute" in table.columns or "done" in table.columns or not table.columns
        unit = (
            "clock" if any(reads_as_clock(row.done_at) for row in table.rows) else table.time_unit
        )
        unit = table.time_unit if "minute" in table.columns else unit
        return Reading(table.columns, unit if has_times else "none", tuple(self.skipped))

    def how_it_was_read(self) -> Iterator[str]:
        name, reading = self.table.name, self.reading()
        has_own_headings = any(heading != key for key, heading in reading.columns.items())
        if has_own_headings or reading.time != "minutes":
            columns = ", ".join(
                f'"{heading}" as the {_IN_WORDS.get(key, key)}'
                for key, heading in reading.columns.items()
            )
            zero = clock_time(int(self._clock or 0))
            time = {
                "none": "It has no times, so each step follows as soon as it can",
                "clock": f"Times are by the clock, with minute 0 at {zero}",
            }.get(reading.time, f"Times are in {reading.time}")
            yield f"{name}: read {columns}. {time}."
        if reading.skipped:
            yield f"{name}: skipped {listing(reading.skipped, _MOST_LISTED)}."

    def add(self, row: Row) -> None:
        if (event := event_of(row.action)) in ("start", "finish"):
            for job in self.places(row):
                step = Step(0, event, job, row.purpose, crew=self.crew(row, event))
                self.steps.append(replace(step, minute=self._when(row, step)))
            return
        if event == "group":
            self._add_group(row)
            return
        if event == "fault":
            raise InputError(
                f'{row.where}: action: "{row.action}" can only be in what is done. '
                "Put it in the log, and give that with --done."
            )
        action = (
            event or action_of(row.action) or ("open" if row.is_trip and not row.action else None)
        )
        if action is None and not self.devices.fitting(row.element):  # such as "Apply", "Earths"
            action = "other" if action_of(f"{row.action} {row.element}") == "other" else None
        if action is None:
            raise InputError(
                f'{row.where}: action: should be open, close or tap, not "{row.action}". '
                'Put any further words under "Remarks".'
            )
        fits = self.devices.fitting(row.element)
        sets_reclosing = (
            action == "auto" and fits and set(fits) <= self.state.network.switches.keys()
        )
        if action == "other" or sets_reclosing:
            self._pass_over(row)
            return
        element = self.devices.resolve(row.element, action, row.where)
        if action == "open" and self._is_the_trip(row, element):
            self._trip_time = row.minute if self._trip_time is None else self._trip_time
            return
        is_a_tap = action == "tap"
        position = self.devices.tap_position(element, row.position, row.where) if is_a_tap else None
        step = Step(0, action, element, row.purpose, position)
        self._add_step(replace(step, minute=self._when(row, replace(step, purpose=""))), row)

    def places(self, row: Row) -> list[str]:
        """What a row about a fault or a job names."""
        try:
            return resolve_fault(self.state.network, row.element, self.devices.model_name)
        except UnknownFaultError as error:
            raise InputError(f"{row.where}: element: {error}") from None

    def crew(self, row: Row, event: str | None) -> int | None:
        """The number of the crew that starts a job, from 2 or from "Crew 2"."""
        if event != "start" or row.crew in (None, ""):
            return None
        if not (found := re.fullmatch(r"[^\d-]*([1-9]\d{0,3})(\.0+)?", str(row.crew).strip())):
            raise InputError(f'{row.where}: crew: should be a number from 1, not "{row.crew}".')
        return int(found[1])

    def _add_group(self, row: Row) -> None:
        named = {name for name in (row.group, split_off_group(row.action)[1]) if name}
        if len(set(map(str.lower, named))) > 1:
            raise InputError(f"{row.where}: group: it names both {' and '.join(sorted(named))}.")
        device, group = self.devices.resolve_group(row.element, min(named, default=""), row.where)
        step = Step(0, "group", device, row.purpose, group=group)
        self._add_step(replace(step, minute=self._when(row, step)), row)

    def _add_step(self, step: Step, row: Row) -> None:
        element, marked = step.element, words_of(row.purpose) == "trip"
        self.closed = self.closed | {element} if step.action == "close" else self.closed - {element}
        self.steps.append(replace(step, purpose="") if marked else step)
        self._check_earths()
        if marked:
            tripped = listing(sorted(self.tripped)) or "nothing"
            message = f"{element} is marked as the trip, but what trips is {tripped}"
            number = self._steps_before + len(self.steps)
            self.violations.append(
                Violation(step.minute, "not_the_trip", element, message, step=number)
            )

    def _check_earths(self) -> None:
        for name in self._earths.on_live_places(self.closed):
            message, number = (
                f"{name} is live while it is earthed",
                self._steps_before + len(self.steps),
            )
            self.violations.append(Violation(self._minute, "earthed", name, message, step=number))

    def _is_the_trip(self, row: Row, element: str) -> bool:
        if element not in self.tripped and element not in self.state.faults:
            return False
        is_first = self._last_operation == self._first_minute
        if self.state.outage.is_underway and is_first and words_of(row.purpose) == "trip":
            return True  # though the log may have closed it since
        at_once = is_first and (self._is_by_the_clock or not row.minute)
        return element not in self.closed and (row.is_trip or at_once)

    def _when(self, row: Row, step: Step) -> float:
        takes_time = is_operation(step, self.state.network)
        ready = self._last_operation + takes_time * self.state.outage.rules.minutes(step.element)
        minute = round(max(self._minute, self.state.minute, ready, self._job_allows(step)), 6)
        if row.minute is not None and self._is_by_the_clock:
            if self._clock is None:
                self._clock = self._minute_zero(row.minute - minute)
            minute = round(row.minute - self._clock, 6)
        elif row.minute is not None:
            minute = row.minute
        self._minute = minute
        self._last_operation = minute if takes_time else self._last_operation
        if step.action == "start":
            self._crews = self._crews.after_start(minute, step.crew or 1, step.element)
        elif step.action == "finish":
            self._crews = self._crews.after_finish(minute, step.element)
        return minute

    def _job_allows(self, step: Step) -> float:
        """For an order with no times: when a crew can start or finish, or a switch follow that."""
        if step.action == "start" and self._crews.arrival(step.crew or 1, step.element) < math.inf:
            return self._crews.arrival(step.crew or 1, step.element)
        if is_operation(step, self.state.network) and self._crews.finished:
            remote = self.state.outage.scenario.switching.remote_minutes
            return (self._crews.finished[-1].finish or 0) + remote
        is_due = step.action == "finish" and step.element in self._crews.at_work
        return self._crews.due(step.element) if is_due else -math.inf

    def _minute_zero(self, latest: float) -> float:
        """The trip, if the order has it within the horizon; else in time for the first step."""
        last = max(row.minute or 0 for row in self.table.rows)
        horizon = self.state.outage.scenario.switching.horizon_minutes
        timely = self._trip_time is not None and last - self._trip_time <= horizon
        return self._trip_time or 0 if timely else latest

    def _pass_over(self, row: Row) -> None:
        place = row.where.removeprefix(f"{self.table.name}, ")
        text = f"{row.action} {row.element}".strip()
        if "group" in words_of(row.action).split() and self.devices.with_groups(row.element):
            advice = 'Write "Group" and its name, as in "Group cold" or "Group normal"'
            raise InputError(f'{row.where}: action: "{row.action}" changes settings. {advice}.')
        self.skipped.append(f'{place}, "{text}" (changes no switch)')
        expected, fits = expects_closed(row.action), self.devices.fitting(row.element)
        self._earths.follow(row.action, next(iter(fits), ""), self.closed)
        self._check_earths()
        for name in set(fits).intersection(self.state.network.switches):
            if expected is not None and expected != (name in self.closed):
                state = "open" if expected else "closed"
                found = f'{row.where}: "{row.action}", but {name} is {state} by then.'
                if not only_looks(row.action):
                    raise InputError(f"{found} If this row operates it, write Open or Close.")
                self.warnings.append(found)
