"""The three tables of readings: voltages, loadings and sources, for a plan or for a series."""

from __future__ import annotations  # so that pandas loads only when a table is made

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.record import Record
from cosim.base.arrays import Flags, Floats, Ints
from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, matches
from cosim.inputs.scenario import Scenario
from cosim.network.gauges import DEAD_BELOW_PU, Kind, Ranges
from cosim.opendss.judging.frames import Frame
from cosim.opendss.reading.model import Model

MOST_STATES, MOST_ROWS = 25_000, 50_000_000
TABLES = "voltages", "loadings", "sources"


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


def chosen_buses(model: Model, buses: Iterable[str], loads: Iterable[str] = ()) -> set[str]:
    """Those that fit any of these patterns, and those of the loads that do. With none, all."""
    network = model.network
    at_buses = [re.sub(r"(?i)^bus\.", "", pattern) for pattern in _as_list(buses)]
    at_loads = [re.sub(r"(?i)^(load\.)?", "Load.", pattern.strip()) for pattern in _as_list(loads)]
    if not (at_buses or at_loads):
        return set(network.buses)
    bus_of = {d.name: d.bus for d in (*network.loads, *network.ders) if d.name.startswith("Load.")}
    named = {*_fitting("buses", "bus", network.buses, at_buses)}
    named.update(bus_of[load] for load in _fitting("loads", "load", bus_of, at_loads))
    return {bus for bus in network.buses if named & {bus, bus.partition(".")[0]}}


def _as_list(patterns: Iterable[str]) -> list[str]:
    return [patterns] if isinstance(patterns, str) else list(patterns)


def _fitting(field: str, kind: str, known: Iterable[str], patterns: list[str]) -> list[str]:
    found = matches(names := list(known), patterns)
    for pattern in (pattern for pattern in patterns if not found[pattern]):
        raise InputError(f'{field}: no {kind} "{pattern}".{did_you_mean(pattern, names)}')
    return [name for fitting in found.values() for name in fitting]


class Readings:
    """Makes the tables for any solved states: of these buses, and the branches that end there."""

    def __init__(self, model: Model, limits: Ranges, ranges: Ranges, buses: set[str]) -> None:
        self.gauges, self.limits, self.ranges = model.gauges, limits, ranges
        self.network, self.branches, self.buses = model.network, model.network.branches, buses

    @cached_property
    def voltage_gauges(self) -> Ints:
        every = self.gauges.of(Kind.VOLTAGE)
        return every[np.array([self.gauges.element[g] in self.buses for g in every], dtype=bool)]

    @cached_property
    def loading_gauges(self) -> Ints:
        every, names = self.gauges.of(Kind.LOADING), self.gauges.element
        near = [not self.buses.isdisjoint(self.branches[names[g]].buses) for g in every]
        return every[np.array(near, dtype=bool)]

    def voltages(self, frames: Sequence[Frame]) -> pd.DataFrame:
        gauges, chosen = self.gauges, self.voltage_gauges
        values, dead = _values(frames, chosen), self._dead(frames, chosen)
        buses = np.array([gauges.element[g].partition(".")[0] for g in chosen], dtype=object)
        per_unit = np.where(dead, 0.0, values)
        columns = {
            "bus": np.tile(buses, len(frames)),
            "phase": np.tile(gauges.phase[chosen], len(frames)),
        }
        columns["voltage_pu"] = per_unit.ravel().round(5)
        unused = (values < DEAD_BELOW_PU) & ~self.limits.binding[chosen]
        table = _table(frames, columns, self._status(frames, chosen, values, dead | unused))
        return table.assign(volts=(per_unit * gauges.base[chosen]).ravel().round(2))

    def loadings(self, frames: Sequence[Frame]) -> pd.DataFrame:
        """A branch is as loaded as its worst phase. The amps are those at its first terminal."""
        gauges, chosen = self.gauges, self.loading_gauges
        starts, values = np.flatnonzero(gauges.phase[chosen] == 1), _values(frames, chosen)
        first = [gauges.phase[g] <= self.branches[gauges.element[g]].phases for g in chosen]
        bases = np.array([gauges.base_at(frame.hour)[chosen] for frame in frames])
        amps = np.maximum.reduceat(values * bases * first, starts, axis=1)
        values, chosen = np.maximum.reduceat(values, starts, axis=1), chosen[starts]
        dead = self._dead(frames, chosen)
        columns = {
            "element": self._names(frames, chosen),
            "loading_percent": np.where(dead, 0, values).ravel().round(2),
            "amps": np.where(dead, 0, amps).ravel().round(2),
        }
        return _table(frames, columns, self._status(frames, chosen, values, dead))

    def sources(self, frames: Sequence[Frame]) -> pd.DataFrame:
        active, reactive = self.gauges.of(Kind.KW), self.gauges.of(Kind.KVAR)
        names = [self.gauges.element[gauge] for gauge in active]
        on = [name in frame.state.closed for frame in frames for name in names]
        columns = {
            "source": self._names(frames, active),
            "kw": _values(frames, active).ravel().round(2),
            "kvar": _values(frames, reactive).ravel().round(2),
        }
        table = _table(frames, columns, np.where(on, "on", "off"))
        if frames[0].state.outage.scenario.has_stored_energy:
            table["kwh_left"] = [round(f.kwh_left(name), 1) for f in frames for name in names]
        return table

    def _dead(self, frames: Sequence[Frame], chosen: Ints) -> Flags:
        return ~np.array([frame.state.supply.live for frame in frames])[:, self.gauges.zone[chosen]]

    def _status(self, frames: Sequence[Frame], chosen: Ints, values: Floats, dead: Flags) -> Any:
        def beyond(ranges: Ranges) -> Flags:
            binding = [frame.binding(ranges) for frame in frames] if ranges.while_cold else [ranges]
            low, high = np.array(
                [(each.low[chosen], each.high[chosen]) for each in binding]
            ).swapaxes(0, 1)
            slack = self.limits.tolerance[chosen]
            return (values < low - slack) | (values > high + slack)

        cases = {
            "dead": dead,
            "unsolved": np.isnan(values),
            "violation": beyond(self.ranges),
            "as_before": beyond(self.limits),
            "no_limit": np.broadcast_to(~self.limits.binding[chosen], values.shape),
        }
        codes = np.select([case.ravel() for case in cases.values()], range(1, len(cases) + 1))
        return pd.Categorical.from_codes(codes, ["ok", *cases])

    def _names(self, frames: Sequence[Frame], chosen: Ints) -> Any:
        return np.tile(
            np.array([self.gauges.element[g] for g in chosen], dtype=object), len(frames)
        )


class PlanReadings:
    """The readings of a plan at each step and, with an interval, between steps."""

    def __init__(
        self,
        record: Record,
        interval: float | None = None,
        buses: Iterable[str] = (),
        loads: Iterable[str] = (),
    ) -> None:
        check_interval(record.problem.scenario, interval, record.model)
        self.record, self.interval, model = record, interval, record.model
        self.of = Readings(model, record.limits, record.ranges, chosen_buses(model, buses, loads))

    @cached_property
    def frames(self) -> list[Frame]:
        return list(self.record.series(self.interval))

    def table(self, name: str) -> pd.DataFrame:
        return getattr(self.of, name)(self.frames)


def _values(frames: Sequence[Frame], chosen: Ints) -> Floats:
    """A row for each frame; NaN where the power flow had no solution."""
    missing = np.full(len(chosen), np.nan)
    return np.array([missing if f.values is None else f.values[chosen] for f in frames])


def _table(frames: Sequence[Frame], columns: dict[str, Any], status: Any) -> pd.DataFrame:
    count, outage = len(status) // len(frames), frames[0].state.outage
    minutes = np.repeat([float(frame.minute) for frame in frames], count)
    moments = np.repeat(np.array([frame.moment for frame in frames], dtype=object), count)
    table = pd.DataFrame({"minute": minutes, **columns, "status": status, "moment": moments})
    if outage.scenario.time.shapes != "none":
        hours = outage.demand.hour([frame.time for frame in frames]) % 24
        table["hour"] = np.repeat(hours.round(4), count)
    return table.astype({"status": str, "moment": str})
