"""What the scenario's tables share: their sheets, and how a column is found by its heading."""

import re
from collections.abc import Iterator
from pathlib import Path

from cosim.base.encoding import decode
from cosim.inputs.scenario import Scenario
from cosim.inputs.sheets import Line, Worksheet, csv_sheets, is_workbook


def sheets_of(scenario: Scenario, path: Path) -> Iterator[Worksheet]:
    """Of a workbook; or a CSV file as it reads with each delimiter."""
    data = scenario.read_table(path)
    if not is_workbook(data):
        return csv_sheets(decode(data, str(path), scenario.encoding)[0], path.name)
    from cosim.inputs.workbooks import workbook_sheets  # openpyxl is slow to load

    return iter(workbook_sheets(data, path))


def find_table(
    scenario: Scenario, path: Path, *columns: tuple[str, ...]
) -> tuple[Worksheet, Line, list[Line], list[int]] | None:
    """The first table that has all these columns: its sheet, header and rows, and their places."""
    for sheet in sheets_of(scenario, path):
        for at, header in enumerate(sheet.lines):
            if all(found := [headed(header, patterns) for patterns in columns]):
                rows = [line for line in sheet.lines[at + 1 :] if line.cells != header.cells]
                return sheet, header, rows, [places[0] for places in found]
    return None


def headed(line: Line, patterns: tuple[str, ...]) -> list[int]:
    """The columns with one of these headings, the likeliest first."""
    words = list(map(heading_words, line.cells))
    return [at for each in patterns for at, word in enumerate(words) if re.fullmatch(each, word)]


def heading_words(heading: str) -> str:
    return " ".join(re.findall("[a-z]+", re.sub(r"\(.*\)", "", heading.lower())))
