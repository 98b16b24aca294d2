"""An Excel workbook as rows of text, with what is struck out or hidden marked as such."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell.rich_text import CellRichText
from openpyxl.utils import range_boundaries

from cosim.base.errors import InputError
from cosim.base.files import LARGEST_FILE_MB
from cosim.inputs.sheets import Line, Worksheet, as_text

MOST_MERGED_CELLS = 100_000  # the library makes an object of each
_LEGIBLE_POINTS = 3
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def workbook_sheets(data: bytes, path: Path) -> list[Worksheet]:
    """The visible ones, with the one that was on top first."""
    try:
        _check_size(data, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and the like, which are of no account
            values = openpyxl.load_workbook(io.BytesIO(data), data_only=True, rich_text=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data))
    except InputError:
        raise
    except Exception:  # the library raises whatever its zip and XML readers do
        cause = "not a workbook that cosim can open. Save it as .xlsx, with no password"
        raise InputError(f"{path.name}: {cause}.") from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [
        Worksheet(f'{path.name}, sheet "{sheet.title}"', list(_lines(sheet, formulas[sheet.title])))
        for sheet in sorted(visible, key=lambda sheet: sheet is not values.active)
    ]


def _check_size(data: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > LARGEST_FILE_MB * 1e6:
            raise InputError(f"{path.name}: unpacks to over {LARGEST_FILE_MB} MB.")
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        areas = [range_boundaries(ref.decode()) for xml in sheets for ref in _MERGED.findall(xml)]
    merged = sum((right - left + 1) * (last - first + 1) for left, first, right, last in areas)
    if merged > MOST_MERGED_CELLS:
        raise InputError(
            f"{path.name}: {merged:,} cells are merged, and the limit is {MOST_MERGED_CELLS:,}. "
            "Unmerge the whole rows or columns."
        )


def _lines(sheet: Any, formulas: Any) -> Iterator[Line]:
    """Only the cells that hold something: one stray format can make a sheet a million rows long."""
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    for (row, column), cell in formulas._cells.items():
        if cell.value is not None:
            rows[row][column] = sheet.cell(row, column)
    for area in sheet.merged_cells.ranges:  # a cell that is merged down speaks for each row
        if cell := rows[area.min_row].get(area.min_col):
            for row in range(area.min_row, area.max_row + 1):
                rows[row][area.min_col] = cell
    columns = sorted({column for cells in rows.values() for column in cells})
    for row, cells in sorted(rows.items()):
        texts = [_texts(cells[at], formulas) if at in cells else ("", "") for at in columns]
        struck = {at: text for at, (standing, text) in enumerate(texts) if text and not standing}
        size = sheet.row_dimensions[row]
        is_hidden = bool(size.hidden or (size.height is not None and size.height < _LEGIBLE_POINTS))
        yield Line(f"row {row}", [standing for standing, _ in texts], struck, is_hidden)


def _texts(cell: Any, formulas: Any) -> tuple[str, str]:
    """What is not struck out of a cell, and all of it."""
    if not isinstance(cell.value, CellRichText):
        text = _plain_text(cell, formulas)
        return "" if cell.font.strike else text, text
    runs = [(str(run), getattr(run, "font", cell.font).strike) for run in cell.value]
    standing = "".join(text for text, is_struck in runs if not is_struck).strip()
    return standing if re.search(r"\w", standing) else "", str(cell.value).strip()


def _plain_text(cell: Any, formulas: Any) -> str:
    """A formula that was never calculated must not pass for an empty cell."""
    if cell.value is None and cell.data_type == "n":
        return as_text(formulas.cell(cell.row, cell.column).value)
    if type(cell.value) is int and re.fullmatch(r'00(\\?:|":")?00', cell.number_format):
        return f"{cell.value:04}"
    return as_text(cell.value)
