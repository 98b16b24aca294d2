"""The scenario's `repair.file`: faults and their repair times, as a damage survey lists them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cosim.base.errors import InputError
from cosim.inputs.headed import find_table
from cosim.inputs.numbers import refuse_thousands
from cosim.inputs.scenario import Scenario
from cosim.inputs.sheets import Line

PLACE_HEADINGS = (
    r"(faulted |damaged )?(element|fault|asset|equipment|device|component|line)( ?(name|id))?",
    r"location|place|site|name|id",
)
_TIME_HEADINGS = (
    r"(est(imated)? )?(repair ?)(time|duration|minutes?|mins?|hours?|hrs?)( (in )?\w+)?",
    r"minutes?|mins?|hours?|hrs?|(est(imated)? )?duration( \w+)?|repair|time to repair( \w+)?",
)
_HOURS = r"h|hrs?|hours?"
_NUMBER = r"(\d+(?:\.\d+)?(?:e[+-]?\d{1,2})?)"


@dataclass(frozen=True)
class Damage:
    where: str  # the file and the row
    element: str  # as it is written
    minutes: float | None


def read_survey(scenario: Scenario, path: Path) -> list[Damage]:
    if not (table := find_table(scenario, path, PLACE_HEADINGS, _TIME_HEADINGS)):
        needed = '"element" and "minutes"'
        raise InputError(f"{path.name}: no header row. It needs the columns {needed}.")
    sheet, header, rows, (place, time) = table
    cells = [(f"{sheet.name}, {line.place}", line.cell(time)) for line in rows]
    refuse_thousands(cells, sheet.has_decimal_points, "minutes")
    return list(_damage(sheet.name, header, rows, place, time))


def _damage(sheet: str, header: Line, rows: list[Line], place: int, time: int) -> Iterator[Damage]:
    in_hours = bool(re.search(rf"(?<![a-z])({_HOURS})(?![a-z])", header.cell(time).lower()))
    for line in rows:
        where, element, written = f"{sheet}, {line.place}", line.cell(place), line.cell(time)
        if written and not element:
            raise InputError(f"{where}: element: this row has a repair time, but names no place.")
        if element and not (line.cell(0).startswith("#") or element.lower() in ("total", "sum")):
            minutes = _minutes(written, in_hours, where) if written else None
            yield Damage(where, element.strip("'\" "), minutes)


def _minutes(written: str, in_hours: bool, where: str) -> float:
    """From "90", "1.5 h", "1:30" or "1 h 30 min". A bare number is in the heading's unit."""
    text = written.lower().strip().replace(",", ".")
    if re.fullmatch(_NUMBER, text):
        return float(text) * (60 if in_hours else 1)
    found = re.fullmatch(r"(\d+):([0-5]\d)(?::00)?", text) or re.fullmatch(
        rf"(?:{_NUMBER} ?(?:{_HOURS}))? ?(?:{_NUMBER} ?(?:m|mins?|minutes?))?", text
    )
    if not found:
        raise InputError(
            f'{where}: minutes: should be a time such as 90 or 1.5 h, not "{written}".'
        )
    return 60 * float(found[1] or 0) + float(found[2] or 0)
