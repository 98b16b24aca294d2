"""The scenario's `cold_load.file`: a table of minutes off, minutes on and the factor."""

import math
from pathlib import Path

from cosim.base.errors import InputError
from cosim.cold_load.curves import TabledCurve
from cosim.inputs.headed import find_table
from cosim.inputs.numbers import refuse_thousands
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import HIGHEST_PEAK
from cosim.inputs.sheets import Line, Worksheet

_HEADINGS = {
    "minutes_off": (r"min(ute)?s? off|off min(ute)?s?",),
    "minutes_on": (r"min(ute)?s? on|on min(ute)?s?",),
    "factor": (r"factor|multiple|multiplier",),
}
_MOST_POINTS = 5_000_000  # times off, by all the different minutes on


def read_table_file(scenario: Scenario, path: Path) -> TabledCurve:
    if not (table := find_table(scenario, path, *_HEADINGS.values())):
        needed = '"minutes_off", "minutes_on" and "factor"'
        raise InputError(f"{path.name}: no header row. It needs the columns {needed}.")
    sheet, _, lines, places = table
    rows = [line for line in lines if any(line.cells) and not line.cell(0).startswith("#")]
    return _curve(sheet, rows, dict(zip(_HEADINGS, places, strict=True)))


def _curve(sheet: Worksheet, rows: list[Line], columns: dict[str, int]) -> TabledCurve:
    if not rows:
        raise InputError(f"{sheet.name}: the table has no rows.")
    places, points = [f"{sheet.name}, {row.place}" for row in rows], dict[float, list]()
    for field in ("minutes_off", "minutes_on"):  # a factor is never in the thousands
        cells = zip(places, (row.cell(columns[field]) for row in rows), strict=True)
        refuse_thousands(list(cells), sheet.has_decimal_points, field)
    for where, row in zip(places, rows, strict=True):
        off, on, factor = (_number(row.cell(at), where, field) for field, at in columns.items())
        if not 0 < factor <= HIGHEST_PEAK:
            cause = f"should be a multiple above 0 and up to {HIGHEST_PEAK:g}, not {factor:g}"
            raise InputError(f"{where}: factor: {cause}.")
        if (earlier := points.setdefault(off, [])) and on <= earlier[-1][0]:
            cause = f"{on:g} follows {earlier[-1][0]:g} for {off:g} minutes off. They have to rise"
            raise InputError(f"{where}: minutes_on: {cause}.")
        earlier.append((on, factor))
    if len(points) * len({on for each in points.values() for on, _ in each}) > _MOST_POINTS:
        raise InputError(f"{sheet.name}: too large. Use the same minutes_on for each time off.")
    return TabledCurve.through(points)


def _number(text: str, where: str, field: str) -> float:
    if not text:
        raise InputError(f"{where}: {field}: this cell is empty.")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f'{where}: {field}: should be a number, 0 or more, not "{text}".')
    return number
