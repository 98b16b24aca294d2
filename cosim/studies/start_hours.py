"""`when`: a sweep of planned work over the start hours of one day."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cosim.base.errors import InputError
from cosim.inputs.scenario import Scenario
from cosim.interface.situation import SituationReader
from cosim.studies.best_hours import KEY
from cosim.studies.sweeping import Sweep, sweep


def try_start_hours(
    scenario: Scenario,
    out: Path | None,
    every: float,
    workers: int | None,
    progress: Callable[[int, int], object] | None,
) -> Sweep:
    """The day is the one in which the scenario's own start hour lies."""
    if not scenario.work:
        raise scenario.error("work", 'name at least one, as in --work "Line.L55".')
    if scenario.done:
        raise scenario.error("done", "a log has a start of its own, so no other can be tried.")
    reader = SituationReader(scenario)
    if (time := reader.scenario.time).shapes == "none":
        cause = 'without shapes every hour is alike. Set it to "daily" or "yearly".'
        raise scenario.error("time.shapes", cause)
    if not 0.25 <= every <= 24:
        raise InputError("--every: should be from 0.25 to 24 hours.")
    reader.situation()  # so that bad input is said once, and not for each hour
    hours = 24 * (time.start_hour // 24) + np.arange(0, 24, every).round(4)
    values = [int(hour) if hour.is_integer() else hour for hour in hours.tolist()]
    return sweep(scenario, out, vary={KEY: values}, workers=workers, progress=progress)
