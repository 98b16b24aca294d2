"""The highest cold-load peak under which a plan still holds, to the nearest hundredth."""

from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.inputs.schema import HIGHEST_PEAK
from cosim.inputs.steps import Violation
from cosim.opendss.replay import Replay

_MOST_REPLAYS = 4
_LIMIT_KINDS = {"voltage", "loading", "generator", "no_solution"}


@dataclass(frozen=True)
class Margin:
    """`element` gives way first above `peak`; None if nothing does up to the highest peak."""

    peak: float
    element: str | None = None
    minute: float | None = None
    message: str | None = None


def find_margin(replay: Replay, clock: Clock) -> Margin | None:
    """None if the plan fails even without cold load. The replay must have been finished."""
    if any(violation.kind not in _LIMIT_KINDS for violation in replay.violations):
        return None
    replay.simulator.be_impatient()
    return _Search(replay, clock).margin()


class _Search:
    """Peaks are in hundredths. One state is searched; the whole plan then confirms the result."""

    def __init__(self, replay: Replay, clock: Clock) -> None:
        self.replay, self.frames, self.clock = replay, replay.frames, clock
        self.demand = replay.problem.demand

    def margin(self) -> Margin | None:
        given = int(self.demand.highest_peak * 100 + 1e-6)
        cold = [
            number
            for number, frame in enumerate(self.frames)
            if frame.moment == "after"
            and not np.isnan(frame.state.cold_since).all()
            and not (number and frame.repeats(self.frames[number - 1]))
        ]
        if not cold:
            return None if self.replay.violations else Margin(HIGHEST_PEAK)
        if self.replay.violations and self._first_failure(100):
            return None
        good, bad = 100 if self.replay.violations else given, round(HIGHEST_PEAK * 100) + 1
        suspect, cause = max(cold, key=self._tightness), None
        for replays in range(_MOST_REPLAYS):
            peak, cause = self._last_that_holds(suspect, good, bad, cause)
            # Where only the whole plan fails, the way that the taps came is the cause. So halve.
            halving = replays > 0 and peak == bad - 1
            peak = (good + bad) // 2 if halving else peak
            if peak > good and (failure := self._first_failure(peak)):
                bad, (suspect, cause) = peak, failure
                continue
            good = peak
            if not halving or bad == good + 1:
                break
        if cause is None:
            return Margin(good / 100)
        return Margin(good / 100, cause.element, cause.minute, cause.message)

    def _tightness(self, number: int) -> float:
        """Among the gauges that the plan has brought nearer to their bounds."""
        values, start = self.frames[number].values, self.frames[0].values
        if values is None or start is None:
            return np.inf
        excess = self.replay.bounds.excess(values)
        return float(excess[excess > self.replay.bounds.excess(start) + 1].max(initial=-np.inf))

    def _last_that_holds(
        self, number: int, good: int, bad: int, cause: Violation | None
    ) -> tuple[int, Violation | None]:
        """Narrows the bracket, aiming at where the last two solves say that a limit is crossed."""
        if self.frames[number].moment == "settled":  # its own demand is the same at any peak
            return bad - 1, cause
        seen: list[tuple[int, Floats]] = []
        trial = good + 1
        while bad - good > 1:
            self.replay.simulator.restore(self.frames[max(0, number - 1)].positions)
            values, broken = self._solve(number, trial)
            good, bad, cause = (good, trial, broken) if broken else (trial, bad, cause)
            if values is not None:
                seen.append((trial, np.maximum(self.replay.bounds.excess(values), -1e9)))
            aim = middle = (good + bad) / 2
            if values is not None and len(seen) < 8:
                aim = _crossing(*seen[-2:]) if len(seen) > 1 else good + 20
                aim = aim if aim <= bad + 1 else middle  # as when a tap has moved in between
            trial = int(np.clip(aim, good + 1, max(good + 1, min(bad - 1, 2 * good))))
        return good, cause

    def _first_failure(self, peak: int) -> tuple[int, Violation] | None:
        self.replay.reset_controls(self.frames[0])
        for number, frame in enumerate(self.frames[1:], start=1):
            same = frame.repeats(self.frames[number - 1], self.demand.with_peak(peak / 100))
            if not same and (broken := self._solve(number, peak)[1]):
                return number, broken
        return None

    def _solve(self, number: int, peak: int) -> tuple[Floats | None, Violation | None]:
        self.clock.check()
        frame = self.frames[number]
        demand = frame.state.demand(frame.time, self.demand.with_peak(peak / 100))
        values = self.replay.simulator.solve(frame.state, frame.time, demand)
        return values, next(iter(self.replay.bounds.violations(frame.minute, values)), None)


def _crossing(first: tuple[int, Floats], second: tuple[int, Floats]) -> float:
    slope = (second[1] - first[1]) / (second[0] - first[0])
    rising = slope > 1e-4
    return second[0] + float(((1 - second[1][rising]) / slope[rising]).min(initial=1e4))
