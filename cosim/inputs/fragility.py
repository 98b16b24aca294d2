"""The scenario's `storm.file`: the chance that a storm damages each element."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cosim.base.errors import InputError
from cosim.inputs.damage_survey import PLACE_HEADINGS
from cosim.inputs.headed import find_table
from cosim.inputs.scenario import Scenario
from cosim.inputs.sheets import Line

_CHANCE_HEADINGS = (
    r"(\w+ )?(chance|probability|prob|likelihood)( \w+)*",
    r"damage|fragility|pof|p",
)


@dataclass(frozen=True)
class Fragility:
    where: str  # the file and the row
    element: str  # as it is written
    chance: float


def read_fragility(scenario: Scenario, path: Path) -> list[Fragility]:
    if not (table := find_table(scenario, path, PLACE_HEADINGS, _CHANCE_HEADINGS)):
        needed = '"element" and "chance"'
        raise InputError(f"{path.name}: no header row. It needs the columns {needed}.")
    sheet, header, rows, (place, chance) = table
    return list(_rows(sheet.name, header, rows, place, chance))


def _rows(
    sheet: str, header: Line, rows: list[Line], place: int, chance: int
) -> Iterator[Fragility]:
    in_per_cent = bool(re.search(r"%|per ?cent", header.cell(chance).lower()))
    for line in (line for line in rows if not line.cell(0).startswith("#")):
        where, element, written = f"{sheet}, {line.place}", line.cell(place), line.cell(chance)
        if written and not element:
            raise InputError(f"{where}: element: this row has a chance, but names no element.")
        if element:
            yield Fragility(where, element.strip("'\" "), _chance(written, in_per_cent, where))


def _chance(written: str, in_per_cent: bool, where: str) -> float:
    """From "0.02", "0,02" or "2 %". A bare number is in the heading's unit."""
    found = re.fullmatch(r"(\d*[.,]?\d+(?:[eE][+-]?\d{1,2})?)\s*(%?)", written.strip())
    whole = 100 if in_per_cent or (found and found[2]) else 1
    if not found or (number := float(found[1].replace(",", "."))) > whole:
        raise InputError(f'{where}: chance: should be from 0 to 1, or to 100 %, not "{written}".')
    return number / whole
