"""A replayed plan as tidy tables, and tables as files that a spreadsheet reads as text."""

import math
import re
from collections.abc import Iterable
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.record import Record
from cosim.assessment.restoration import TimeOff, shifts, times_off
from cosim.base.arrays import Floats, Ints
from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, select
from cosim.inputs.scenario import Scenario
from cosim.network.gauges import DEAD_BELOW_PU, Kind
from cosim.opendss.frames import Frame
from cosim.opendss.model import Model

MOST_STATES, MOST_ROWS = 25_000, 50_000_000


def extremes(record: Record, frame: Frame) -> tuple[float, float, float]:
    """The lowest and highest voltage and the highest loading, where limits bind; else NaN."""
    if frame.values is None:
        return math.nan, math.nan, math.nan
    kind, binding = record.model.gauges.kind, record.limits.binding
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


def order(record: Record) -> pd.DataFrame:
    after, load_kw = {}, record.model.network.load_kw
    for is_done, frames in ((True, record.past), (False, record.frames)):
        for frame in (frame for frame in frames if frame.moment == "after"):
            restored = float(load_kw[frame.state.lost & frame.state.on].sum())
            low, _, loading = extremes(record, frame)
            after[is_done, frame.minute] = round(restored, 2), round(low, 4), round(loading, 1)
    rows = [
        (s.minute, s.action, s.element, s.purpose, s.position, *after[s.done, s.minute])
        for s in record.steps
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
    if record.problem.outage.is_underway:
        table["done_at"] = [step.minute if step.done else np.nan for step in record.steps]
    table["sheet_step"] = record.numbers
    return table


def check_interval(scenario: Scenario, interval: float | None, model: Model | None = None) -> None:
    if interval is None:
        return
    if not interval > 0:
        raise InputError(f"interval: should be a number of minutes above 0, not {interval}.")
    most = min(MOST_STATES, MOST_ROWS // len(model.gauges.kind)) if model else MOST_STATES
    if (horizon := scenario.switching.horizon_minutes) / interval > most:
        raise InputError(
            f"interval: {interval:g} minutes is too short. This model's tables can hold "
            f"{most:,} states, which is one every {horizon / most:.3g} minutes."
        )


def chosen_buses(model: Model, buses: Iterable[str]) -> set[str]:
    """Those that fit any of these patterns; with no pattern, all."""
    known = model.network.buses
    patterns = [buses] if isinstance(buses, str) else list(buses)
    patterns = [re.sub(r"(?i)^bus\.", "", pattern) for pattern in patterns]
    for pattern in (pattern for pattern in patterns if not select(known, [pattern])):
        raise InputError(f'buses: no bus "{pattern}".{did_you_mean(pattern, known)}')
    named = set(select(known, patterns) if patterns else known)
    return {bus for bus in known if named & {bus, bus.partition(".")[0]}}


class Series:
    """The readings at each step and, with an interval, between steps."""

    def __init__(self, record: Record, interval: float | None, buses: Iterable[str]) -> None:
        self.record, self.gauges, self.interval = record, record.model.gauges, interval
        check_interval(record.problem.scenario, interval, record.model)
        self.buses = chosen_buses(record.model, buses)

    @cached_property
    def frames(self) -> list[Frame]:
        return list(self.record.series(self.interval))

    def voltages(self) -> pd.DataFrame:
        gauges = self.gauges
        chosen = np.array([g for g in gauges.of(Kind.VOLTAGE) if gauges.element[g] in self.buses])
        values = self._values(chosen)
        buses = [gauges.element[gauge].partition(".")[0] for gauge in chosen]
        columns = {
            "bus": self._each(np.array(buses, dtype=object)),
            "phase": self._each(gauges.phase[chosen]),
        }
        dead = ~np.concatenate([f.state.supply.live[gauges.zone[chosen]] for f in self.frames])
        columns["voltage_pu"] = np.where(dead, 0.0, values.ravel()).round(5)
        unused = (values < DEAD_BELOW_PU) & ~self.record.limits.binding[chosen]
        return self._table(columns, self._status(chosen, values, dead | unused.ravel()))

    def loadings(self) -> pd.DataFrame:
        """A branch is as loaded as its worst phase. The amps are those at its first terminal."""
        gauges, branches = self.gauges, self.record.model.network.branches
        every = gauges.of(Kind.LOADING)
        near = [not self.buses.isdisjoint(branches[gauges.element[g]].buses) for g in every]
        chosen = every[np.array(near, dtype=bool)]
        starts = np.flatnonzero(gauges.phase[chosen] == 1)
        values = self._values(chosen)
        first = [gauges.phase[g] <= branches[gauges.element[g]].phases for g in chosen]
        amps = np.maximum.reduceat(values * gauges.base[chosen] * first, starts, axis=1)
        values, chosen = np.maximum.reduceat(values, starts, axis=1), chosen[starts]
        dead = ~np.concatenate([f.state.supply.live[gauges.zone[chosen]] for f in self.frames])
        columns = {
            "element": self._names(chosen),
            "loading_percent": np.where(dead, 0, values.ravel()).round(2),
            "amps": np.where(dead, 0, amps.ravel()).round(2),
        }
        return self._table(columns, self._status(chosen, values, dead))

    def sources(self) -> pd.DataFrame:
        active, reactive = self.gauges.of(Kind.KW), self.gauges.of(Kind.KVAR)
        names = [self.gauges.element[gauge] for gauge in active]
        on = [name in frame.state.closed for frame in self.frames for name in names]
        columns = {"source": self._names(active)}
        columns |= {"kw": self._values(active).ravel().round(2)}
        columns |= {"kvar": self._values(reactive).ravel().round(2)}
        table = self._table(columns, np.where(on, "on", "off"))
        if self.record.problem.scenario.has_stored_energy:
            table["kwh_left"] = [round(f.kwh_left(n), 1) for f in self.frames for n in names]
        return table

    def _values(self, chosen: Ints) -> Floats:
        """A row for each frame; NaN where the power flow had no solution."""
        missing = np.full(len(chosen), np.nan)
        return np.array([missing if f.values is None else f.values[chosen] for f in self.frames])

    def _status(self, chosen: Ints, values: Floats, dead: Any) -> Any:
        bounds, limits = self.record.bounds, self.record.limits
        slack = limits.tolerance[chosen]
        cases = {
            "unsolved": np.isnan(values),
            "violation": (values < bounds.low[chosen] - slack)
            | (values > bounds.high[chosen] + slack),
            "as_before": (values < limits.low[chosen] - slack)
            | (values > limits.high[chosen] + slack),
            "no_limit": np.broadcast_to(~limits.binding[chosen], values.shape),
        }
        codes = np.select([dead, *(c.ravel() for c in cases.values())], range(1, len(cases) + 2))
        return pd.Categorical.from_codes(codes, ["ok", "dead", *cases])

    def _each(self, column: Any) -> Any:
        return np.tile(column, len(self.frames))

    def _names(self, chosen: Ints) -> Any:
        return self._each(np.array([self.gauges.element[g] for g in chosen], dtype=object))

    def _table(self, columns: dict[str, Any], status: Any) -> pd.DataFrame:
        count = len(status) // len(self.frames)
        minutes = np.repeat([float(frame.minute) for frame in self.frames], count)
        moments = np.repeat(np.array([frame.moment for frame in self.frames], dtype=object), count)
        table = pd.DataFrame({"minute": minutes, **columns, "status": status, "moment": moments})
        if (outage := self.record.problem.outage).scenario.time.shapes != "none":
            hours = [round(outage.demand.hour_of_day(frame.time), 4) for frame in self.frames]
            table["hour"] = np.repeat(hours, count)
        return table.astype({"status": str, "moment": str})


def write_csv(table: pd.DataFrame, path: Path) -> None:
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
    table.to_csv(path, index=False, lineterminator="\n")
    if not is_ascii:
        table.to_csv(path.with_stem(f"{path.stem}-excel"), index=False, encoding="utf-8-sig")
