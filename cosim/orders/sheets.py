"""A CSV file, a workbook or a DataFrame as rows of text."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from cosim.errors import InputError

MOST_ROWS = 200_000
_MOST_COLUMNS = 200


@dataclass(frozen=True)
class Line:
    place: str  # such as "line 7"
    cells: list[str]
    struck_out: frozenset[int] = frozenset()  # columns


@dataclass(frozen=True)
class Sheet:
    name: str
    lines: list[Line]


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def csv_sheets(text: str, name: str) -> Iterator[Sheet]:
    """One for each delimiter that the file may have."""
    for delimiter in ",;\t|":
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [Line(f"line {rows.line_num}", list(map(as_text, cells))) for cells in rows]
        except csv.Error as error:
            raise InputError(f"{name}, line {rows.line_num}: not valid CSV: {error}.") from None
        yield Sheet(name, lines)


def workbook_sheets(data: bytes, path: Path) -> list[Sheet]:
    """The visible ones, with the one that was on top first."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and the like, which are of no account
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
    except Exception:  # the library raises whatever its zip and XML readers do
        cause = "not a workbook that cosim can open. Save it as .xlsx, with no password"
        raise InputError(f"{path.name}: {cause}.") from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [
        Sheet(f'{path.name}, sheet "{sheet.title}"', list(_lines(sheet, formulas[sheet.title])))
        for sheet in sorted(visible, key=lambda sheet: sheet is not values.active)
    ]


def frame_sheet(table: Any) -> Sheet:
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    lines = (Line(f"row {n}", list(map(as_text, row))) for n, row in enumerate(rows, start=1))
    return Sheet("plan", [Line("its columns", list(map(as_text, table.columns))), *lines])


def _lines(sheet: Any, formulas: Any) -> Iterator[Line]:
    merged_down = {
        (row, area.min_col): sheet.cell(area.min_row, area.min_col)
        for area in sheet.merged_cells.ranges
        for row in range(area.min_row, min(area.max_row, MOST_ROWS) + 1)
    }
    last_row, last_column = (
        min(sheet.max_row, MOST_ROWS + 100),
        min(sheet.max_column, _MOST_COLUMNS),
    )
    for number, row in enumerate(sheet.iter_rows(max_row=last_row, max_col=last_column), start=1):
        cells = [merged_down.get((number, at), cell) for at, cell in enumerate(row, start=1)]
        texts = [_cell_text(cell, formulas) for cell in cells]
        struck = (at for at, cell in enumerate(cells) if texts[at] and cell.font.strike)
        yield Line(f"row {number}", texts, frozenset(struck))


def _cell_text(cell: Any, formulas: Any) -> str:
    """A formula that was never calculated must not pass for an empty cell."""
    if cell.value is None and cell.data_type == "n":
        return as_text(formulas.cell(cell.row, cell.column).value)
    if type(cell.value) is int and re.fullmatch(r'00(\\?:|":")?00', cell.number_format):
        return f"{cell.value:04}"
    return as_text(cell.value)


def as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).strftime("%Y-%m-%d %H:%M:%S")
    if isinstance(value, time):
        return as_text(datetime.combine(date(2000, 1, 1), value)).partition(" ")[2]
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
