"""How much more a plan would bear: the highest cold-load peak, and the highest `load_scale`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.assessment.go_no_go import GoNoGo
from cosim.assessment.stress import Bracket, ColdLoadStress, DemandStress
from cosim.base.clock import Clock
from cosim.inputs.schema import HIGHEST_PEAK
from cosim.opendss.judging.replay import Replay

_LIMIT_KINDS = {"voltage", "loading", "pickup", "generator", "no_solution", "duty", "inrush"}


@dataclass(frozen=True)
class Margin:
    """`element` gives way first above `peak`; None if nothing does up to the highest peak.

    `load_element` does so above `load_scale`, which is None if the plan fails as it is.
    """

    peak: float
    element: str | None = None
    minute: float | None = None
    message: str | None = None
    load_scale: float | None = None
    load_element: str | None = None
    load_minute: float | None = None
    load_message: str | None = None


def find_margin(replay: Replay, clock: Clock) -> Margin | None:
    """The peak, to a hundredth. None if the plan fails even without cold load."""
    if any(violation.kind not in _LIMIT_KINDS for violation in replay.violations):
        return None
    stress, frames = ColdLoadStress(replay, clock), replay.frames
    cold = [
        number
        for number, frame in enumerate(frames)
        if frame.moment == "after"
        and not np.isnan(frame.state.cold_since).all()
        and not (number and frame.repeats(frames[number - 1]))
    ]
    if not cold:
        return None if replay.violations else Margin(HIGHEST_PEAK)
    if replay.violations and stress.first_failure(100):
        return None
    given = 100 if replay.violations else int(replay.problem.demand.highest_peak * 100 + 1e-6)
    suspect = max(cold, key=lambda number: _tightness(replay, number))
    found = stress.for_the_whole_plan(suspect, Bracket(given, stress.highest + 1))
    if not (cause := found.cause):
        return Margin(found.good / 100)
    return Margin(found.good / 100, cause.element, cause.minute, cause.message)


def find_load_scale(replay: Replay, checks: Sequence[GoNoGo], clock: Clock) -> dict[str, Any]:
    """Those fields of a `Margin`, for a plan that holds. It bears no more than any pick-up does."""
    stress = DemandStress(replay, clock)
    if checks:
        weakest = min(checks, key=lambda check: check.bracket.good).bracket
        failure = weakest.good > stress.FORECAST and stress.first_failure(weakest.good)
        bracket = Bracket(stress.FORECAST, weakest.good, failure[1]) if failure else weakest
        bracket = stress.for_the_whole_plan(failure[0], bracket) if failure else bracket
    else:
        bracket = highest_demand(stress)
    scale = replay.problem.scenario.load_scale * bracket.good / stress.FORECAST
    found: dict[str, Any] = {"load_scale": math.floor(1e4 * scale + 1e-6) / 1e4}
    if cause := bracket.cause:
        found.update(load_element=cause.element, load_minute=cause.minute)
        found.update(load_message=cause.message)
    return found


def highest_demand(stress: DemandStress) -> Bracket:
    """For a plan that holds."""
    replay = stress.replay
    suspect = max(range(1, len(replay.frames)), key=lambda number: _tightness(replay, number))
    return stress.for_the_whole_plan(suspect, Bracket(stress.FORECAST, stress.highest + 1))


def _tightness(replay: Replay, number: int) -> float:
    """Among the gauges that the plan has brought nearer to their ranges."""
    values, start = replay.frames[number].values, replay.frames[0].values
    if values is None or start is None:
        return np.inf
    excess = replay.ranges.excess(values)
    return float(excess[excess > replay.ranges.excess(start) + 1].max(initial=-np.inf))
