"""A CSV file or a DataFrame as rows of text."""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any

from cosim.base.errors import InputError

MOST_ROWS = 200_000


@dataclass(frozen=True, slots=True)  # a year's record has half a million
class Line:
    place: str  # such as "line 7"
    cells: list[str]
    struck_out: Mapping[int, str] = field(default_factory=dict)  # by column; its cell is empty
    is_hidden: bool = False

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass(frozen=True)
class Worksheet:
    name: str
    lines: list[Line]
    has_decimal_points: bool = True  # a file with another delimiter than the comma may not


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def csv_sheets(text: str, name: str) -> Iterator[Worksheet]:
    """One for each delimiter that the file may have."""
    for delimiter in ",;\t|":
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [Line(f"line {rows.line_num}", list(map(as_text, cells))) for cells in rows]
        except csv.Error as error:
            raise InputError(f"{name}, line {rows.line_num}: not valid CSV: {error}.") from None
        yield Worksheet(name, lines, has_decimal_points=delimiter == ",")


def frame_sheet(table: Any, name: str) -> Worksheet:
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    lines = (Line(f"row {n}", list(map(as_text, row))) for n, row in enumerate(rows, start=1))
    return Worksheet(name, [Line("its columns", list(map(as_text, table.columns))), *lines])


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
