"""The scenario's `cold_load.record`: a SCADA export of one feeder's kW or amps, by time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.base.arrays import Floats
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.headed import sheets_of
from cosim.inputs.scenario import Scenario
from cosim.inputs.sheets import Line, Worksheet

_CLOCK = r"\btime|stamp|\bdate|\butc\b|\bwhen\b"
_READINGS = (  # the likeliest first
    r"\b[km]?w\b|[km]w(?![a-z])|(active|real) power|\bp ?[abc123]?$",
    r"amp(ere)?s?\b|\bcurrent|\bi ?[abc123]?\b|\(a\)|\[a\]|\b[km]va\b",
    r"\bvalue|\bload\b|\bdemand|\bpower\b|\breading",
)
_OTHER_QUANTITIES = r"var|volt|\bk?v\b|factor|\bpf\b|wh\b|neutral|ground|residual|reactive"
_PHASE = r"(?<![a-z])(phase|ph|[ilp])? ?[abc123](?![a-z0-9])"
_QUALITY, _BAD = r"quality|status|flag", r"bad|invalid|fail|stale|suspect|error|question|not? "
_HEADER_WITHIN = 50  # lines
_DATES = "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d/%b/%Y", "%d/%b/%y"
_TIMES = "%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"


@dataclass(frozen=True, eq=False)
class FeederRecord:
    """In the order of time. A reading that is missing or marked as bad is left out."""

    name: str
    heading: str
    minutes: Floats  # since the start of 1970, by the record's own clock
    readings: Floats


def read_record(scenario: Scenario, path: Path) -> FeederRecord:
    for sheet in sheets_of(scenario, path):
        for at, header in enumerate(sheet.lines[:_HEADER_WITHIN]):
            clock, below = _columns(header, _CLOCK), sheet.lines[at + 1 : at + 4]
            is_a_header = clock and any(map(_is_data, below))
            if is_a_header and (measured := _measured_columns(header, clock, sheet.name)):
                return _record(sheet, header, sheet.lines[at + 1 :], clock, measured)
    needed = 'a column of times, such as "Timestamp", and one of "kW" or "amps"'
    raise InputError(f"{path.name}: no header row with readings below it. It needs {needed}.")


def _is_data(row: Line) -> bool:
    return sum(bool(re.match(r"[-+]?\d", cell)) for cell in row.cells) > 1


def _columns(header: Line, pattern: str) -> list[int]:
    headings = (cell.lower().replace("_", " ") for cell in header.cells)
    return [at for at, heading in enumerate(headings) if re.search(pattern, heading)]


def _measured_columns(header: Line, clock: list[int], name: str) -> list[int]:
    """One column; or one for each phase, which are added up."""
    barred = {*clock, *_columns(header, _OTHER_QUANTITIES), *_columns(header, _QUALITY)}
    others = [at for at, cell in enumerate(header.cells) if cell and at not in barred]
    kinds = ([at for at in _columns(header, each) if at in others] for each in _READINGS)
    found = next(filter(None, kinds), others if len(others) == 1 else [])
    totals = [at for at in _columns(header, r"total|\bsum\b|3 ?ph") if at in found]
    without_phases = {re.sub(_PHASE, "", header.cell(at).lower(), count=1) for at in found}
    are_phases = len(found) == 3 and len(without_phases) == 1
    if len(totals or found) > 1 and not are_phases:
        headings = listing(f'"{header.cell(at)}"' for at in found)
        raise InputError(f"{name}: {headings} could each be the feeder's load. Keep one column.")
    return found if are_phases else totals or found


def _record(
    sheet: Worksheet, header: Line, rows: list[Line], clock: list[int], measured: list[int]
) -> FeederRecord:
    def column(at: int) -> pd.Series:
        return pd.Series([row.cell(at) for row in rows], dtype=object)

    readings = np.sum([_numbers(column(at), sheet.has_decimal_points) for at in measured], axis=0)
    for at in _columns(header, _QUALITY):
        readings[column(at).str.contains(_BAD, case=False).to_numpy(bool)] = np.nan
    heading = " + ".join(map(header.cell, measured))
    if not len(kept := np.flatnonzero(np.isfinite(readings))):
        raise InputError(f"{sheet.name}: {heading}: this column has no number.")
    stamps = column(clock[0])[kept]
    if len(clock) > 1 and ":" not in stamps.iloc[0]:  # the date and the time stand apart
        stamps = stamps + " " + column(clock[1])[kept]
    minutes = _minutes(stamps)
    if len(unread := np.flatnonzero(np.isnan(minutes))):
        where = f"{sheet.name}, {rows[kept[unread[0]]].place}: {header.cell(clock[0])}"
        text = stamps.iloc[unread[0]]
        raise InputError(f'{where}: should be a time such as 2026-01-31 14:05, not "{text}".')
    minutes, first = np.unique(minutes, return_index=True)
    readings = readings[kept][first]
    return FeederRecord(sheet.name, heading, minutes, readings * np.sign(np.median(readings) or 1))


def _numbers(cells: pd.Series, has_decimal_points: bool) -> Floats:
    """NaN for any other text. A mark that comes before three digits parts the thousands."""
    numbers = pd.to_numeric(cells, errors="coerce")
    has_decimal_commas = cells[numbers.isna()].str.contains(r",\d(?:\d?|\d{3,})(?!\d)").any()
    is_grouped = not has_decimal_points and cells.str.fullmatch(r"-?\d{1,3}(\.\d{3})*").all()
    if numbers.notna().all() and not is_grouped:
        return numbers.to_numpy(float, copy=True)
    marks = r"[.\s']" if has_decimal_commas or is_grouped else r"[,\s']"
    plain = cells.str.replace(rf"{marks}|(?<=\d) ?[kM]?[WA]$", "", regex=True).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").to_numpy(float, copy=True)


def _minutes(stamps: pd.Series) -> Floats:
    """Of the ways to read the dates, the one that reads most of them, in the shortest span."""
    if (numbers := pd.to_numeric(stamps[:100], errors="coerce")).notna().all():
        are_days = numbers.max() < 1e6  # as a spreadsheet counts them; or else Unix seconds
        every = pd.to_numeric(stamps, errors="coerce").to_numpy(float)
        return ((every - 25_569) * 1440 if are_days else every / 60).round(2)
    epoch, minute = pd.Timestamp(0, tz="UTC"), pd.Timedelta(minutes=1)
    ways = [((times - epoch) / minute).to_numpy(float) for times in _as_times(stamps)]
    read = [way for way in ways if np.isfinite(way).any()] or [np.full(len(stamps), np.nan)]
    return min(read, key=lambda way: (np.isnan(way).sum(), np.ptp(np.nan_to_num(way))))


def _as_times(stamps: pd.Series) -> Iterator[Any]:
    if re.match(r"\d{4}-\d\d-\d\d", stamps.iloc[0]):
        yield pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=True)
        return
    texts = stamps.str.replace(r"(?<=:\d\d)[.,]\d+", "", regex=True)
    texts = texts.str.replace(r"[.-]", "/", regex=True)
    for form in (f"{date} {time}" for date in _DATES for time in _TIMES):
        if pd.to_datetime(texts[:2], format=form, errors="coerce").notna().any():
            times = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
            at_midnight = pd.to_datetime(  # a spreadsheet leaves that time out
                texts[times.isna()], format=form.split()[0], errors="coerce", utc=True
            )
            yield times.fillna(at_midnight)
