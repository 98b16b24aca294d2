"""Finds the order on a sheet: its header, what each column is, and its steps in turn."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

from cosim.base.errors import InputError
from cosim.inputs.numbers import refuse_thousands
from cosim.inputs.sheets import Line, Worksheet
from cosim.orders.devices import Devices
from cosim.orders.grammar import SWITCHING, action_of, words_of
from cosim.orders.headings import HEADINGS, heads, heads_times
from cosim.orders.numbering import step_number
from cosim.orders.remarks import status_of
from cosim.orders.rows import RowSorter, isolation_point
from cosim.orders.times import read_minutes, read_times, time_of_day

_ROWS_SAMPLED = 200
_DATE = re.compile(r"(\d+[-/.]\d+[-/.]\d+)( 00:00:00)?")  # a workbook's has that time


@dataclass(frozen=True)
class Row:
    where: str
    action: str
    element: str
    minute: float | None = None
    purpose: str = ""
    position: object = None
    done_at: str = ""  # as it is written
    is_done: bool | None = None  # None where the order does not say
    crew: object = None
    has_failed: bool = False
    group: str = ""

    @property
    def is_trip(self) -> bool:
        return words_of(self.purpose) == "trip" or words_of(self.action).startswith("trip")


@dataclass
class Table:
    name: str
    rows: list[Row] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # the heading of each field
    time_unit: str = "minutes"
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    done_heading: str = ""
    is_in_minutes: bool = False  # though it was written by the clock
    # What cosim's own files say beside their steps.
    faults: tuple[str, ...] = ()
    clearance: tuple[str, ...] = ()
    now: float | None = None
    fault_minute: float = 0
    clock: float | None = None  # the time of day at minute 0
    outage_minutes: float | None = None  # that it was planned with

    @property
    def has_done_column(self) -> bool:
        return bool(self.done_heading)

    @property
    def trip_time(self) -> float | None:
        """Of its first row, if that is the trip."""
        return self.rows[0].minute if self.rows and self.rows[0].is_trip else None


def find_table(sheet: Worksheet, devices: Devices, horizon: float) -> Table | None:
    """A title block may have a line that looks like a header: the one that fits best is taken."""
    headers = [
        (*found, -at)
        for at, line in enumerate(sheet.lines[:_ROWS_SAMPLED])
        if (found := _columns(line, sheet.lines[at + 1 : at + _ROWS_SAMPLED], devices))
    ]
    if not headers:
        return None
    _, columns, at = max(headers, key=lambda header: (header[0], len(header[1]), header[2]))
    return _TableReader(sheet, -at, columns, devices).read(horizon)


def _columns(header: Line, body: list[Line], devices: Devices) -> tuple[int, dict[str, int]] | None:
    """How many rows make sense under this header, and where each field stands.

    Of several likely headings, the one whose cells make the most sense is taken.
    """
    words = list(map(words_of, header.cells))
    understood = {"action": action_of, "element": devices.fitting, "step": step_number}
    found: dict[str, int] = {}
    score = 0
    for key in ("action", *HEADINGS):
        likely = [
            at
            for pattern in HEADINGS[key]
            for at, word in enumerate(words)
            if at not in found.values() and re.fullmatch(pattern, word)
            if key != "done" or not _holds_dates_alone(body, at)
        ]
        if likely and key not in found:
            test = understood.get(key, bool)
            sense = {at: sum(bool(test(line.cell(at))) for line in body) for at in likely}
            own = words[likely[0]] == key
            found[key] = (
                likely[0] if own and sense[likely[0]] else max(likely, key=sense.__getitem__)
            )
            score += sense[found[key]] * (key in ("action", "element"))
        if "action" not in found:
            return None
    for at, heading in enumerate(header.cells):
        if heads("done", heading) and _holds_dates_alone(body, at):
            found["done_date"] = at
    if "done" in found and "minute" not in found and heads_times(header.cells[found["done"]]):
        found["minute"] = found["done"]
    if "element" not in found and not any(devices.named_in(x.cell(found["action"])) for x in body):
        return None
    return score, found


def _holds_dates_alone(body: list[Line], column: int) -> bool:
    cells = [line.cell(column) for line in body if re.search(r"\d", line.cell(column))]
    return bool(cells) and all(map(_DATE.fullmatch, cells))


class _TableReader:
    def __init__(
        self, sheet: Worksheet, at: int, columns: dict[str, int], devices: Devices
    ) -> None:
        self.sheet, self.columns = sheet, columns
        self.header, self.above, self.body = (
            sheet.lines[at],
            sheet.lines[:at],
            sheet.lines[at + 1 :],
        )
        self.sorter = RowSorter(sheet.name, self.header, columns, devices)
        headings = {key: self.header.cells[column] for key, column in columns.items()}
        done_heading = headings.get("done") or headings.get("done_date", "")
        self.table = Table(sheet.name, columns=headings, done_heading=done_heading)

    def read(self, horizon: float) -> Table:
        table = self.table
        for line in self.above:
            self.sorter.check_title(line)
            self._read_title(" ".join(line.cells))
            self._skip(line, "above the header")
        lines = self._in_step_order(list(self._steps()))
        for key in ("minute", "done"):
            cells = [(self._where(line), self._field(line, key)) for line in lines]
            refuse_thousands(cells, self.sheet.has_decimal_points, table.columns.get(key, key))
        if any(map(self.sorter.status, filter(self._is_carried_out, lines))):
            table.done_heading = table.done_heading or table.columns["status"]
        for line in (line for line in lines if self._field(line, "outage_minutes")):
            table.outage_minutes = read_minutes(
                self._where(line), self._field(line, "outage_minutes")
            )
        rows = [self._row(line) for line in lines]
        timed = [at for at, row in enumerate(rows) if action_of(row.action) != "other"]
        if "minute" in self.columns:
            cells = [(rows[at].where, self._field(lines[at], "minute")) for at in timed]
            key = "date" if "date" in self.columns else "done_date"
            dates = [self._field(lines[at], key) for at in timed]
            times = read_times(table.columns["minute"], cells, dates, horizon)
            table.time_unit = times.unit
            for at, minute in zip(timed, times.minutes, strict=True):
                rows[at] = replace(rows[at], minute=minute)
            self._check_times_against_steps(lines, rows)
        elif "done" not in self.columns:
            self._check_for_unread_times(lines)
        table.rows = rows
        table.clearance = tuple(filter(None, (isolation_point(line.cell(0)) for line in self.body)))
        if not any(row.done_at for row in rows):
            table.columns.pop("done", None)
        return table

    def _read_title(self, text: str) -> None:
        """The sentences that `report.workbook` writes above the steps."""
        table, minute = self.table, r"minute (-?\d+(?:\.\d+)?)"
        if found := re.search(
            r", (?:with a fault on|after the repair of) (\S+(?:, \S+)*) *$", text
        ):
            table.faults = tuple(found[1].split(", "))
        if found := re.search(f"Planned at {minute}", text):
            table.now = float(found[1])
        if found := re.search(r"Supply was lost at [\d:]+(?:, ([\d.e+]+) minutes before)?", text):
            table.outage_minutes = float(found[1] or 0)
        if found := re.search(f"The fault came at {minute}", text):
            table.fault_minute = float(found[1])
        if found := re.search(r"Minute 0 is at (\d\d:\d\d(?::\d\d)?)", text):
            table.clock = time_of_day(found[1], table.name)

    def _field(self, line: Line, key: str) -> str:
        return self.sorter.field(line, key)

    def _where(self, line: Line) -> str:
        return f"{self.sheet.name}, {line.place}"

    def _skip(self, line: Line, why: str) -> None:
        if text := " ".join(" ".join([*line.cells, *line.struck_out.values()]).split()):
            self.table.skipped.append(f'{line.place}, "{text[:60]}" ({why})')

    def _row(self, line: Line) -> Row:
        action, element = self.sorter.action_and_element(line)
        purpose, position = self._field(line, "purpose"), self._field(line, "position")
        row = Row(self._where(line), action, element, None, purpose, position)
        status = self.sorter.status(line) if self._is_carried_out(line) else None
        return replace(
            row,
            done_at=self._done_at(line) if status in (None, "done") else "",
            crew=self._field(line, "crew"),
            group=self._field(line, "group"),
            has_failed="failed" in (status, status_of(self._field(line, "done"))),
        )

    def _is_carried_out(self, line: Line) -> bool:
        return action_of(self.sorter.action_and_element(line)[0]) != "other"

    def _done_at(self, line: Line) -> str:
        """A date with no time, or a status alone, means that it was done as planned."""
        time, date = self._field(line, "done"), _DATE.fullmatch(self._field(line, "done_date"))
        if date and re.fullmatch(r"\d\d?:\d\d.*", time):
            return f"{date[1]} {time}"
        is_done = date or (self._is_carried_out(line) and self.sorter.status(line) == "done")
        return time or "done" * bool(is_done)

    def _steps(self) -> Iterator[Line]:
        for line in self.body:
            if [cell for cell in line.cells if cell] == [c for c in self.header.cells if c]:
                continue  # repeated on each page
            if self.sorter.is_precaution(line):
                continue
            if why := self.sorter.why_skipped(line):
                self._skip(line, why)
            else:
                yield line

    def _in_step_order(self, lines: list[Line]) -> list[Line]:
        """A row without a number stays behind the one before it, and so does a lettered part."""
        keys: dict[str, tuple[int, ...]] = {}
        key: tuple[int, ...] = ()
        parent: tuple[int, ...] = ()  # the last number in digits
        for place, line in enumerate(lines):
            if re.search(r"\w", text := self._field(line, "step")):
                if (number := step_number(text)) is None:
                    raise InputError(
                        f'{self._where(line)}: step: should be a number, not "{text}".'
                    )
                parent = number if re.search(r"\d", text) else parent
                key = (*parent, place) if parent and not re.search(r"\d", text) else number
            keys[line.place] = key
        steps = (list(rows) for _, rows in groupby(lines, lambda line: keys[line.place][:1]))
        lines = [line for rows in steps for line in self._without_a_heading(rows, keys)]
        ordered = sorted(lines, key=lambda line: keys[line.place])
        if ordered == lines:
            return lines
        numbered = [line for line in lines if self._field(line, "step")]
        seen = set()
        for line in numbered:
            if keys[line.place] in seen:
                cause = f'"{self._field(line, "step")}" is used twice, so the order is not clear'
                raise InputError(f"{self._where(line)}: step: {cause}.")
            seen.add(keys[line.place])
        self.table.warnings.append(
            f"{self.sheet.name}: the rows are not in the order of their step numbers. "
            "The step numbers are followed."
        )
        return ordered

    def _without_a_heading(self, rows: list[Line], keys: dict[str, tuple[int, ...]]) -> list[Line]:
        """Of one step's rows. The first is a heading if a part, as 1a, is the same operation."""

        def operation(line: Line) -> tuple[object, list[str]]:
            action, element = self.sorter.action_and_element(line)
            return action_of(action), self.sorter.devices.fitting(element)

        first, *others = rows
        parts = [operation(x) for x in others if len(keys[x.place]) > len(keys[first.place])]
        if parts and operation(first)[0] in SWITCHING and operation(first) in parts:
            self._skip(first, "its parts follow")
            return others
        return rows

    def _check_times_against_steps(self, lines: list[Line], rows: list[Row]) -> None:
        timed = [
            (row.minute, self._field(line, "step"), line)
            for line, row in zip(lines, rows, strict=True)
            if row.minute is not None and self._field(line, "step")
        ]
        for (earlier, before, _), (later, step, line) in pairwise(timed):
            if later < earlier:
                time = self._field(line, "minute")
                raise InputError(
                    f'{self._where(line)}: step {step} has the time "{time}", '
                    f"which is before that of step {before}. Mend the step numbers or the times."
                )

    def _check_for_unread_times(self, lines: list[Line]) -> None:
        """Times under a heading that is not known must not make the plan run back to back."""
        for at, heading in enumerate(self.header.cells):
            if (
                not re.search(r"(?i)note|remark|comment", heading)
                and lines
                and all(re.search(r"\d:\d\d", line.cell(at)) for line in lines)
            ):
                cause = f'the column "{heading}" seems to hold times. Head it "Time" if it does'
                raise InputError(f'{self.sheet.name}: {cause}, or else "Note: {heading}".')
