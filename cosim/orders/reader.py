"""Reads a plan from anywhere into steps, and says how it was read."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cosim.base.encoding import decode
from cosim.base.errors import InputError
from cosim.base.files import read_bytes
from cosim.base.names import listing
from cosim.inputs.steps import FORMAT, Step, Violation
from cosim.network.outage import Outage
from cosim.orders import sheets
from cosim.orders.devices import Devices
from cosim.orders.table import Row, Table, find_table
from cosim.orders.times import MINUTES_A_DAY, read_minutes, read_number
from cosim.orders.wording import action_of, expects_closed, only_looks, words_of

_MOST_LISTED = 20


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


def read_order(plan: str | Path | Iterable[Step | Mapping[str, Any]], outage: Outage) -> Order:
    devices, horizon = Devices(outage), outage.scenario.switching.horizon_minutes
    if isinstance(plan, str | Path):
        table = _read_file(Path(plan), outage, devices)
    elif hasattr(plan, "columns"):
        table = _first_table([sheets.frame_sheet(plan)], devices, horizon, "plan")
    else:
        table = _listed(
            [step.as_dict() if isinstance(step, Step) else step for step in plan], "plan"
        )
    if len(table.rows) > sheets.MOST_ROWS:
        raise InputError(f"{table.name}: a plan may have {sheets.MOST_ROWS:,} steps at most.")
    return _OrderReader(table, outage, devices).order()


def _read_file(path: Path, outage: Outage, devices: Devices) -> Table:
    data, scenario = read_bytes(path), outage.scenario
    horizon = scenario.switching.horizon_minutes
    if sheets.is_workbook(data):
        from cosim.orders.workbooks import workbook_sheets  # openpyxl is slow to load

        found = workbook_sheets(data, path)
        table = _first_table(found, devices, horizon, path.name)
        if others := [sheet.name for sheet in found if sheet.name != table.name and sheet.lines]:
            table.warnings.append(f"Only {table.name} is read, and not {listing(others)}.")
        return table
    text = decode(data, str(path), scenario.encoding)
    if path.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[{\]])", text):
        return _from_json(text, path.name)
    return _first_table(sheets.csv_sheets(text, path.name), devices, horizon, path.name)


def _first_table(
    found: Iterable[sheets.Sheet], devices: Devices, horizon: float, name: str
) -> Table:
    empty = None
    for sheet in found:
        if (table := find_table(sheet, devices, horizon)) and table.rows:
            return table
        empty = empty or table
    if empty:
        return empty
    raise InputError(f'{name}: no header row. It needs the columns "action" and "element".')


def _from_json(text: str, name: str) -> Table:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON: {error}.") from None
    if isinstance(data, dict):
        if (version := data.get("format", FORMAT)) != FORMAT:
            cause = f"{version!r} is unknown to this cosim, which reads format {FORMAT}"
            raise InputError(f"{name}: format: {cause}.")
        data = data.get("steps")
    if not isinstance(data, list):
        raise InputError(f"{name}: steps: should be a list of steps.")
    return _listed(data, name)


def _listed(steps: list[Any], name: str) -> Table:
    table = Table(name)
    for number, step in enumerate(steps, start=1):
        where = f"{name}, step {number}"
        if not isinstance(step, Mapping):
            raise InputError(f"{where}: should have a minute, an action and an element.")
        action, element, purpose = (
            str(step.get(key) or "").strip() for key in ("action", "element", "purpose")
        )
        given = step.get("minute")
        minute = None if given in (None, "") else read_minutes(where, str(given))
        table.rows.append(Row(where, action, element, minute, purpose, step.get("position")))
    return table


class _OrderReader:
    def __init__(self, table: Table, outage: Outage, devices: Devices) -> None:
        self.table, self.outage, self.devices = table, outage, devices
        self.steps: list[Step] = []
        self.warnings, self.skipped = list(table.warnings), list(table.skipped)
        self.violations: list[Violation] = []
        self._closed = set(outage.closed)
        self._minute = self._last_operation = 0.0
        self._trip_time: float | None = None
        self._start = None if table.time_unit == "clock" else 0.0  # the time that is minute 0

    def order(self) -> Order:
        table = self.table
        for row in table.rows:
            self._add(row)
        time = table.time_unit if "minute" in table.columns or not table.columns else "none"
        reading = Reading(table.columns, time, tuple(self.skipped))
        warnings = (*self._how_it_was_read(reading), *self.warnings)
        return Order(tuple(self.steps), reading, warnings, tuple(self.violations))

    def _how_it_was_read(self, reading: Reading) -> Iterator[str]:
        name, start = self.table.name, self._start
        if (
            any(heading != key for key, heading in reading.columns.items())
            or reading.time != "minutes"
        ):
            columns = ", ".join(
                f'"{heading}" as the {key}' for key, heading in reading.columns.items()
            )
            hour, minute = divmod(int(start or 0) % MINUTES_A_DAY, 60)
            time = {
                "none": "It has no times, so each step follows as soon as it can",
                "clock": f"Times are by the clock, with minute 0 at {hour:02}:{minute:02}",
            }.get(reading.time, f"Times are in {reading.time}")
            yield f"{name}: read {columns}. {time}."
        if reading.skipped:
            yield f"{name}: skipped {listing(reading.skipped, _MOST_LISTED)}."
        if not self.steps:
            yield f"{name}: no step was found beyond the trip, so the trip alone is judged."

    def _add(self, row: Row) -> None:
        marked = words_of(row.purpose) == "trip"
        action = action_of(row.action) or ("open" if marked and not row.action else None)
        if action is None and not self.devices.fitting(row.element):  # such as "Apply", "Earths"
            action = "other" if action_of(f"{row.action} {row.element}") == "other" else None
        if action is None:
            raise InputError(
                f'{row.where}: action: should be open, close or tap, not "{row.action}".'
            )
        if action == "other":
            self._pass_over(row)
            return
        element = self.devices.resolve(row.element, action, row.where)
        if action == "open" and self._is_the_trip(row, element, marked):
            self._trip_time = row.minute if self._trip_time is None else self._trip_time
            return
        position = self._position(row, element) if action == "tap" else None
        step = Step(self._when(row, element), action, element, row.purpose, position)
        self._closed = self._closed | {element} if action == "close" else self._closed - {element}
        self.steps.append(replace(step, purpose="") if marked else step)
        if marked:
            tripped = listing(self.outage.tripped) or "nothing"
            message = f"{element} is marked as the trip, but what trips is {tripped}"
            number = len(self.outage.tripped) + len(self.steps)
            self.violations.append(
                Violation(step.minute, "not_the_trip", element, message, step=number)
            )

    def _is_the_trip(self, row: Row, element: str, marked: bool) -> bool:
        outage = self.outage
        if element in self._closed or element not in (*outage.tripped, *outage.faulted_switches):
            return False
        at_once = not self._last_operation and (self._start is None or not row.minute)
        return marked or at_once or words_of(row.action).startswith("trip")

    def _when(self, row: Row, element: str) -> float:
        operation = self.outage.network.is_operation(element)
        ready = self._last_operation + operation * self.outage.rules.minutes(element)
        minute = round(max(self._minute, ready), 6)
        if row.minute is not None:
            if self._start is None:
                self._start = self._minute_zero(row.minute - minute)
            minute = round(row.minute - self._start, 6) if self._start else row.minute
        self._minute = minute
        self._last_operation = minute if operation else self._last_operation
        return minute

    def _minute_zero(self, latest: float) -> float:
        """The trip, if the order has it within the horizon; else in time for the first step."""
        last = max(row.minute or 0 for row in self.table.rows)
        horizon = self.outage.scenario.switching.horizon_minutes
        timely = self._trip_time is not None and last - self._trip_time <= horizon
        return self._trip_time or 0 if timely else latest

    def _pass_over(self, row: Row) -> None:
        place = row.where.removeprefix(f"{self.table.name}, ")
        text = f"{row.action} {row.element}".strip()
        self.skipped.append(f'{place}, "{text}" (changes no switch)')
        expected, fits = expects_closed(row.action), self.devices.fitting(row.element)
        for name in set(fits).intersection(self.outage.network.switches):
            if expected is not None and expected != (name in self._closed):
                state = "open" if expected else "closed"
                found = f'{row.where}: "{row.action}", but {name} is {state} by then.'
                if not only_looks(row.action):
                    raise InputError(f"{found} If this row operates it, write Open or Close.")
                self.warnings.append(found)

    def _position(self, row: Row, element: str) -> int:
        regulator = self.outage.network.regulators[element]
        given = row.position not in (None, "")
        position = read_number(row.position, row.where, "position") if given else None
        if position not in range(regulator.lowest, regulator.highest + 1):
            allowed = f"a whole number from {regulator.lowest} to {regulator.highest}"
            raise InputError(f"{row.where}: position: {element} needs {allowed}.")
        return int(position or 0)
