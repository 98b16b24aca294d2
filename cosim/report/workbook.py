"""order.xlsx: the switching sheet, in a form that `validate` reads back."""

from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from typing import Any, BinaryIO

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from cosim.orders.headings import CREW_COPY, PERMIT
from cosim.report.sheet import Line, Precaution, Sheet
from cosim.report.signing import ISOLATION
from cosim.report.summary import Summary, headline

_WIDTHS = {
    **{"Step": 6, "Time": 9, "Minute": 8, "Action": 9, "Device": 28, "Kind": 9, "Buses": 24},
    **{"Worked": 15, "Crew": 6, "What to do": 38, "Read first": 24, "Go up to (amps)": 9},
    **{"Customers back (+), off (-)": 12, "kW back (+), off (-)": 10, "Amps to expect": 8},
    **{"Purpose": 12, "Position": 9, "Settings group": 10, "Done by": 14, "Done at": 10},
}
_FOR_A_CREW = "Step", "Time", "Minute", "Action", "Device", "Buses", "What to do", "Done by"
_BOLD, _WRAPPED = Font(bold=True), Alignment(vertical="top", wrap_text=True)
_GRID = Border(*[Side("thin", color="999999")] * 4)


class _Page:
    """One sheet of the workbook, written a row at a time."""

    def __init__(self, page: Worksheet, title: str) -> None:
        self.page, self._numbers = page, count(1)
        page.title = title
        page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0
        page.sheet_properties.pageSetUpPr.fitToPage = True

    def add(self, *values: Any, bold: bool = False, boxed: bool = False) -> list[Any]:
        row = next(self._numbers)
        texts = [ILLEGAL_CHARACTERS_RE.sub("", v) if isinstance(v, str) else v for v in values]
        cells = [self.page.cell(row, column, text) for column, text in enumerate(texts, start=1)]
        for cell in cells:
            if bold:
                cell.font = _BOLD
            if isinstance(cell.value, str):  # and never a formula
                cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
            if boxed:
                cell.border, cell.alignment = _GRID, _WRAPPED
        return cells

    def add_table(self, columns: list[str], rows: Iterable[dict[str, Any]]) -> None:
        self.add(None)
        for cell in (header := self.add(*columns, bold=True, boxed=True)):
            cell.fill = PatternFill("solid", fgColor="E4E6E9")
        for row in rows:
            self.add(*(row.get(name) for name in columns), boxed=True)
        for number, name in enumerate(columns, start=1):
            self.page.column_dimensions[get_column_letter(number)].width = _WIDTHS[name]
        self.page.freeze_panes = f"A{header[0].row + 1}"
        self.page.print_title_rows = f"{header[0].row}:{header[0].row}"


def write_workbook(sheet: Sheet, summary: Summary, file: BinaryIO) -> None:
    book, left_out = Workbook(), _unneeded_columns(sheet)
    page, columns = _Page(book.active, "Switching order"), [n for n in _WIDTHS if n not in left_out]
    for number, text in enumerate(headline(sheet, summary)):
        page.add(text, bold=number != 1)
    if note := " ".join(
        [sheet.when_supply_was_lost(), *_times_to_read_back(sheet, left_out)]
    ).strip():
        page.add(note)
    page.add_table(columns, (row for line in sheet.lines for row in _rows(sheet, line, left_out)))
    for site in sheet.record.isolation:
        page.add(None)
        page.add(f"Isolation points for the repair of {site.site}", bold=True)
        for key, title in ISOLATION.items():
            names = getattr(site, key)
            page.add(f"{title}:{'' if names else ' none'}", bold=True)
            for name in names:
                page.add(f"{name}, at {sheet.buses(name)}")
    for crew in sorted({line.crew for line in sheet.lines if line.crew}):
        page = _Page(book.create_sheet(), f"Crew {crew}")
        page.add(f"{CREW_COPY} {crew}. Only the first sheet is read back.", bold=True)
        rows = (row for x in sheet.lines if x.crew == crew for row in _rows(sheet, x, left_out))
        page.add_table([name for name in columns if name in _FOR_A_CREW], rows)
    book.save(file)


def _times_to_read_back(sheet: Sheet, left_out: set[str]) -> Iterator[str]:
    """`orders.table` knows these sentences."""
    outage = sheet.record.problem.outage
    if outage.is_underway:
        yield f"Planned at minute {outage.timeline.now:.10g}. The rows that are done are fact."
    if outage.timeline.fault_minute:
        yield f"The fault came at minute {outage.timeline.fault_minute:.10g}."
    if sheet.start is not None and "Minute" not in left_out:
        yield f"Minute 0 is at {sheet.time(0)}."


def _unneeded_columns(sheet: Sheet) -> set[str]:
    """The clock stands alone only where the minutes can be read back from it exactly."""
    steps = sheet.record.steps
    minutes = [0, *(step.minute for step in steps)]
    whole = all(abs(60 * m - round(60 * m)) < 1e-6 for m in (*minutes, sheet.start or 0))
    gradual = all(0 <= later - earlier < 720 for earlier, later in pairwise(minutes))
    exact = whole and gradual and bool(sheet.record.problem.outage.tripped)
    times = {"Time"} if sheet.start is None else {"Minute"} if exact else set()
    actions = {step.action for step in steps}
    uses = {"Position": "tap", "Crew": "start", "Settings group": "group"}
    unused = {name for name, use in uses.items() if use not in actions}
    checks = {"Read first", "Go up to (amps)"}
    return times | unused | (set() if any(line.meter for line in sheet.lines) else checks)


def _rows(sheet: Sheet, line: Line, left_out: set[str]) -> Iterator[dict[str, Any]]:
    """Each load has a row of its own, and the first has the figures of all."""
    yield from map(_precaution, line.before)
    for place, step in enumerate(line.steps, start=1):
        row = {
            "Step": f"{line.number}.{place}" if len(line.steps) > 1 else str(line.number),
            "Time": sheet.time(step.minute),
            "Minute": step.minute,
            "Action": step.action.capitalize(),
            "Device": step.element,
            "Kind": line.kind or None,
            "Buses": sheet.buses(step.element),
            "Worked": line.worked_by,
            "Crew": line.crew,
            "Purpose": step.purpose or None,
            "Position": step.position,
            "Settings group": step.group,
        }
        if step.done:
            row["Done at"] = row["Time" if "Minute" in left_out else "Minute"]
        if place == 1:
            warnings = "".join(f". VIOLATION: {each.message}" for each in line.violations[:3])
            prepares = f". It prepares step {line.prepares}" * bool(line.prepares)
            row |= {
                "What to do": line.instruction + prepares + warnings,
                "Read first": line.meter,
                "Go up to (amps)": line.highest_amps,
                "Customers back (+), off (-)": line.change.customers or None,
                "kW back (+), off (-)": round(line.change.kw) or None,
                "Amps to expect": None if line.amps is None else round(line.amps),
            }
        yield row
    yield from map(_precaution, line.after)


def _precaution(each: Precaution) -> dict[str, Any]:
    return {
        "Action": each.action,
        "Device": each.element,
        "What to do": each.note,
        "Purpose": PERMIT,
    }
