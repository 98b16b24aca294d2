"""A replayed plan as tidy tables, and tables as files that a spreadsheet reads as text."""

from __future__ import annotations  # so that pandas loads only when a table is made

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.record import Record
from cosim.assessment.restoration import TimeOff, shifts, times_off
from cosim.network.gauges import Kind, Ranges
from cosim.opendss.judging.frames import Frame


def extremes(limits: Ranges, frame: Frame) -> tuple[float, float, float]:
    """The lowest and highest voltage and the highest loading, where limits bind; else NaN."""
    if frame.values is None:
        return math.nan, math.nan, math.nan
    kind, binding = limits.gauges.kind, limits.binding
    volts, loadings = (frame.values[binding & (kind == k)] for k in (Kind.VOLTAGE, Kind.LOADING))
    found = np.fmin.reduce(volts, initial=np.nan), np.fmax.reduce(volts, initial=np.nan)
    return float(found[0]), float(found[1]), float(np.fmax.reduce(loadings, initial=np.nan))


def restoration(record: Record) -> pd.DataFrame:
    table = pd.DataFrame(map(vars, times_off(record)), columns=[f.name for f in fields(TimeOff)])
    minutes = dict.fromkeys(("off_minute", "back_minute", "minutes_off"), float)
    return table.astype(minutes).sort_values(["load", "off_minute"], ignore_index=True)


def crews(record: Record) -> pd.DataFrame:
    jobs = record.problem.outage.jobs
    rows = (
        (s.crew, s.job, s.start, s.finish, jobs.site(s.job), " ".join(jobs.clearance(s.job)))
        for s in shifts(record)
    )
    columns = ["crew", "job", "start_minute", "finish_minute", "bus", "clearance"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[2:4], float))


def readings_by_step(record: Record) -> list[tuple[float, float, float]]:
    """After each step's minute: the kW that are back, the lowest voltage, the highest loading."""
    after, load_kw = {}, record.model.network.load_kw
    for is_done, frames in ((True, record.past), (False, record.frames)):
        for frame in (frame for frame in frames if frame.moment == "after"):
            restored = float(load_kw[frame.state.lost & frame.state.on].sum())
            low, _, loading = extremes(record.limits, frame)
            after[is_done, frame.minute] = round(restored, 2), round(low, 4), round(loading, 1)
    return [after[step.done, step.minute] for step in record.steps]


def order(record: Record) -> pd.DataFrame:
    rows = [
        (s.minute, s.action, s.element, s.purpose, s.position, *readings)
        for s, readings in zip(record.steps, readings_by_step(record), strict=True)
    ]
    columns = [
        "minute",
        "action",
        "element",
        "purpose",
        "position",
        "restored_kw",
        "v_min",
        "max_loading",
    ]
    table = pd.DataFrame(rows, columns=columns).astype({"position": "Int64"})
    if any(step.action == "start" for step in record.steps):
        table["crew"] = pd.array([step.crew for step in record.steps], dtype="Int64")
    if any(step.action == "group" for step in record.steps):
        table["group"] = [step.group for step in record.steps]
    if record.problem.outage.is_underway:
        table["done_at"] = [step.minute if step.done else np.nan for step in record.steps]
    table["sheet_step"] = record.numbers
    if record.problem.outage.is_underway:  # so that it serves as the next log
        table["outage_minutes"] = record.problem.scenario.outage_minutes
    return table


def write_csv(table: pd.DataFrame, path: Path, append: bool = False) -> None:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe.

    Excel garbles accents unless a file starts with a byte-order mark, which other programs would
    take for part of the first heading. So a table that has any gets a second file, for Excel.
    """
    table, is_ascii = table.copy(deep=False), all(str(name).isascii() for name in table)
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            texts = column.dropna().unique()
            is_ascii &= all(str(text).isascii() for text in texts)
            risky = [text for text in texts if str(text)[:1] in tuple("=+-@\t\r")]
            table[name] = column.replace({text: f"'{text}" for text in risky}) if risky else column
        elif str(name).endswith("minute") and (column.dropna() % 1 == 0).all():
            table[name] = column.astype("Int64" if column.hasnans else int)
    more: dict[str, Any] = {"index": False, "header": not append, "mode": "a" if append else "w"}
    table.to_csv(path, lineterminator="\n", **more)
    if not is_ascii:
        encoding = "utf-8" if append else "utf-8-sig"
        table.to_csv(path.with_stem(f"{path.stem}-excel"), encoding=encoding, **more)
