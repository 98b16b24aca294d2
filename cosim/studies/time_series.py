"""`series`: voltages and loadings through the hours, with no fault and no plan."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from cosim.assessment.cautions import stand_ins, what_shapes_are_followed
from cosim.base.errors import InputError
from cosim.base.files import require_parquet
from cosim.base.output import SERIES_FILES, check_folder, replacing_results
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.network.elements import Positions
from cosim.network.limits import set_ranges
from cosim.network.outage import find_outage
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame
from cosim.opendss.reading.loading import read_model
from cosim.opendss.reading.model import Model
from cosim.opendss.solving.time_run import TimeRun
from cosim.report.readings import TABLES, Readings, chosen_buses
from cosim.report.series_folder import SeriesFolder, SeriesOverview

MOST_STEPS = 1_000_000
_MOST_READINGS_AT_ONCE, _MOST_STATES_AT_ONCE = 1_000_000, 200
_NO_POSITIONS = Positions({}, {}, frozenset())


@dataclass(frozen=True, eq=False)
class Series:
    """The tables are None if they were written to a folder, since they may not fit in memory."""

    voltages: pd.DataFrame | None
    loadings: pd.DataFrame | None
    sources: pd.DataFrame | None
    _summary: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        """The contents of series.json."""
        return dict(self._summary)


def series(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    hours: float | None = None,
    interval: float | None = None,
    buses: Iterable[str] = (),
    loads: Iterable[str] = (),
    parquet: bool = False,
    figures: Literal["svg", "png"] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Series:
    """Solve the network as it stands, every `interval` minutes for so many `hours`.

    `progress` is called with the number of states done and the number of all.
    """
    scenario, model = _without_an_outage(as_scenario(scenario))
    interval, steps = _steps(scenario, hours, interval)
    chosen = chosen_buses(model, buses, loads)
    if out is not None:
        check_folder(Path(out), SERIES_FILES, model.files.paths, (scenario.file, *scenario.tables))
    if parquet:
        require_parquet()
    state = State(find_outage(model.network, scenario), before_fault=True)
    warnings = [
        *model.network.warnings,
        *state.outage.rules.warnings,
        *what_shapes_are_followed(state.outage),
    ]
    warnings += stand_ins(model.network)
    with closing(TimeRun(model, state)) as run:
        if (at_first := run.solve(state, 0)) is None:
            raise InputError(f"{scenario.network.name}: the power flow has no solution.")
        limits = set_ranges(model.network, model.gauges, state.outage.rules, at_first)
        run.judge_the_wind(limits, as_bad_as_so_far=False)
        frames = (
            Frame(round(step * interval, 6), "between", state, values, _NO_POSITIONS)
            for step, values in enumerate(run.readings(interval, steps))
        )
        readings = Readings(model, limits, limits, chosen)
        overview = SeriesOverview(readings, steps + 1, interval, warnings)
        batches = overview.following(_in_batches(frames, len(at_first)), progress)
        if out is None:
            made = [[getattr(readings, name)(batch) for name in TABLES] for batch in batches]
            tables = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))
            return Series(next(tables), next(tables), next(tables), overview.summary())
        with replacing_results(Path(out)) as scratch:
            SeriesFolder(scratch, parquet, figures).write(overview, batches)
    return Series(None, None, None, overview.summary())


def _without_an_outage(given: Scenario) -> tuple[Scenario, Model]:
    """Unless keys say otherwise, it follows the model's shapes, and is held to normal ratings."""
    nothing: dict[str, Any] = dict.fromkeys(("faults", "trip", "indicator", "work", "relieve"), ())
    scenario = given.changed(nothing | {"repair": {}, "done": None, "now": None})
    scenario = scenario.unless_stated({"limits.rating": "normal"})
    model = read_model(scenario)
    own, shapes = model.network.own_clock, model.network.series_shapes
    if own.shapes == "none" and shapes != "none" and not scenario.states("time.shapes"):
        scenario = scenario.on_the_clock_of(own.model_copy(update={"shapes": shapes}))
        return scenario, read_model(scenario, model.files)
    return scenario.on_the_clock_of(own), model


def _steps(scenario: Scenario, hours: float | None, interval: float | None) -> tuple[float, int]:
    """By default a day; or the scenario's horizon, if it sets one or has no shapes."""
    switching, time = scenario.switching, scenario.time
    for name, value, unit in (("hours", hours, "hours"), ("interval", interval, "minutes")):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name}: should be a number of {unit} above 0, not {value:g}.")
    has_a_horizon = "horizon_minutes" in switching.model_fields_set or time.shapes == "none"
    minutes = 60 * hours if hours else switching.horizon_minutes if has_a_horizon else 24 * 60
    is_long = minutes > 7 * 24 * 60 and "check_minutes" not in time.model_fields_set
    interval = interval or (60 if is_long else time.check_minutes)
    if (steps := minutes / interval) > MOST_STEPS:
        cause = f"makes {steps:,.0f} steps, and the limit is {MOST_STEPS:,}"
        raise InputError(f"interval: {interval:g} minutes {cause}. Raise it, or lower the hours.")
    return interval, int(steps + 1e-9)


def _in_batches(frames: Iterator[Frame], readings: int) -> Iterator[list[Frame]]:
    size = int(np.clip(_MOST_READINGS_AT_ONCE // readings, 2, _MOST_STATES_AT_ONCE))
    while batch := list(islice(frames, size)):
        yield batch
