"""Where load stays off for a small excess: the plan with one more pick-up, and what that takes."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.assessment.reasons import Probe
from cosim.base.clock import Clock
from cosim.inputs.schema import Limits
from cosim.inputs.steps import Step, Violation
from cosim.opendss.judging.replay import Checkpoint, Replay

SMALL_OVERLOAD_PERCENT, SMALL_VOLTAGE_PU = 5, 0.01
_WAITS = 0, 15, 30, 60, 120  # minutes after the plan's last step, for its own load to cool
_MOST_TRIED = 2


@dataclass(frozen=True)
class NearMiss:
    """A plan that fails under the scenario's limits, and holds with `keys` in their place."""

    customers: int  # that it brings back, beyond those of the verified plan
    kw: float
    element: str  # that is furthest beyond its limit
    reading: str
    minutes: float | None  # for which a limit is broken; None if that lasts
    keys: dict[str, float]
    steps: tuple[Step, ...]


def find_near_miss(replay: Replay, probes: Sequence[Probe], clock: Clock) -> NearMiss | None:
    """For a finished replay that holds. The near miss that brings most back is given."""
    problem = replay.problem
    if replay.ranges.while_cold:  # the scenario has said already what excess it takes
        return None
    near = [probe for probe in probes if _keys_for(probe.broken, problem.scenario.limits)]
    near.sort(key=lambda probe: -round(problem.worth[probe.arriving].sum(), 6))
    for probe in (probe for probe in near[:_MOST_TRIED] if problem.worth[probe.arriving].any()):
        if trial := _with_the_least_excess(replay, probe, clock):
            worst = max(trial.violations, key=_tolerances_over)
            is_voltage = worst.kind == "voltage"
            return NearMiss(
                customers=int(problem.network.customers[probe.arriving].sum()),
                kw=round(float(problem.network.load_kw[probe.arriving].sum()), 2),
                element=worst.element,
                reading=f"{worst.value:.4f} pu" if is_voltage else f"{worst.value:.1f} %",
                minutes=_minutes_beyond(trial),
                keys=_keys_for(trial.violations, problem.scenario.limits),
                steps=(*problem.history, *trial.steps),
            )
    return None


def _with_the_least_excess(replay: Replay, probe: Probe, clock: Clock) -> Replay | None:
    """The first wait after which the excess is as small as in the probe, or else the least."""
    trials, limits = list[tuple[float, Replay]](), replay.problem.scenario.limits
    for wait in _WAITS:
        clock.check()
        trial = replay.fork(Checkpoint(replay.last_step_frame() + 1, len(replay.steps)))
        trial.run(list(_timed(probe, trial, wait)))
        if _keys_for(trial.violations, limits):
            trials.append((excess := max(map(_tolerances_over, trial.violations)), trial))
            if excess <= probe.excess + 0.5:
                break
    return min(trials, key=lambda each: each[0])[1] if trials else None


def _timed(probe: Probe, replay: Replay, wait: float) -> Iterator[Step]:
    """Only the pick-up itself waits. Loads with a switch of their own come on with it."""
    diary, loads = copy.copy(replay.state), replay.problem.network.loads
    minute = ready = math.floor(diary.minute) + max(1.0, wait)
    for step in probe.steps:
        minute = max(diary.earliest(step.element), math.floor(diary.minute) + 1)
        minute = max(minute, ready) if step is probe.steps[-1] else minute
        diary.book(minute, step.element)
        diary.minute = minute
        yield replace(step, minute=float(minute))
    for index in np.flatnonzero(probe.arriving & diary.shed):
        yield Step(float(minute), "close", loads[index].name, "restore")


def _keys_for(broken: Sequence[Violation], limits: Limits) -> dict[str, float]:
    """That allow all of these. Empty unless each is a small excess over one of those keys."""
    keys: dict[str, float] = {}
    needed: float
    small: float
    for each in broken:
        value, limit = each.value or 0, each.limit or 0
        if each.kind == "loading" and limits.max_loading <= limit:
            key, needed, small = "max_loading", math.ceil(value), SMALL_OVERLOAD_PERCENT
        elif each.kind == "voltage" and value < limit:
            key, needed, small = "v_min", math.floor(1e3 * value) / 1e3, SMALL_VOLTAGE_PU
        elif each.kind == "voltage":
            key, needed, small = "v_max", math.ceil(1e3 * value) / 1e3, SMALL_VOLTAGE_PU
        else:
            return {}
        if abs(value - getattr(limits, key)) > small:
            return {}
        further = min if key == "v_min" else max
        keys[f"limits.{key}"] = further(needed, keys.get(f"limits.{key}", needed))
    return keys


def _tolerances_over(broken: Violation) -> float:
    over = abs((broken.value or 0) - (broken.limit or 0))
    return over / (0.001 if broken.kind == "voltage" else 0.3)


def _minutes_beyond(trial: Replay) -> float | None:
    """From the first solve that breaks a limit until none is broken any more, to a minute."""
    frames = trial.frames
    beyond = [n for n, frame in enumerate(frames) if frame.violations(trial.ranges)]
    if beyond[-1] == len(frames) - 1:
        return None
    last = frames[beyond[-1]]
    still, no_more = last.minute, frames[beyond[-1] + 1].minute
    while no_more - still > 1:
        trial.simulator.restore(last.positions)
        minute = still + max(1, (no_more - still) // 2)
        is_beyond = trial.ranges.violations(0, trial.simulator.solve(last.state, minute))
        still, no_more = (minute, no_more) if is_beyond else (still, minute)
    return round(no_more - frames[beyond[0]].minute, 6)
