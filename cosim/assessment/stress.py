"""Solves the states of a finished replay again under more demand, to find where they give way."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.clock import Clock
from cosim.inputs.schema import HIGHEST_PEAK
from cosim.inputs.steps import Violation
from cosim.network.gauges import Ranges
from cosim.network.protection.checks import tripped_by
from cosim.network.protection.inrush import Inrush
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame, duty_violations, energy_violations, used_kwh
from cosim.opendss.judging.replay import Replay

_MOST_REPLAYS, _MOST_AIMED_SOLVES = 4, 8


@dataclass(frozen=True)
class Bracket:
    """All holds at the level `good`. At `bad` the `cause` gives way, if anything was seen to."""

    good: int
    bad: int
    cause: Violation | None = None

    @property
    def ran_dry(self) -> bool:
        return bool(self.cause and self.cause.kind == "energy")


class Stress(ABC):
    """A level is a whole number, and a higher one is more demand."""

    highest: int
    as_replayed: int | None = None  # the level whose demand the replay has solved already
    precision: float = 0  # a bracket is narrow enough at this share of its level, or else at 1

    def __init__(self, replay: Replay, clock: Clock) -> None:
        self.replay, self.frames, self.clock = replay, replay.frames, clock

    @abstractmethod
    def demand(self, frame: Frame, level: int) -> Floats: ...

    @abstractmethod
    def ranges(self, number: int, level: int) -> Ranges: ...

    @abstractmethod
    def repeats(self, number: int, level: int) -> bool:
        """Whether this frame would give the readings of the one before it."""

    def growth(self, level: int) -> Floats | float:
        """Of the loads' ratings."""
        return 1

    def solved(self, number: int, level: int) -> Frame:
        """With the taps as the last solve has left them."""
        self.clock.check()
        frame, simulator = self.frames[number], self.replay.simulator
        values = simulator.solve(frame.state, frame.time, self.demand(frame, level))
        return replace(frame, values=values, switch_amps=simulator.switch_amps)

    def narrowed(self, number: int, bracket: Bracket, first_step: int = 1) -> Bracket:
        """For one frame. It aims at where the last two solves say that a limit is crossed."""
        good, bad, cause = bracket.good, bracket.bad, bracket.cause
        seen, trial = list(self._known(number, good)), min(good + first_step, bad - 1)
        while bad - good > (least := max(1, int(self.precision * good))):
            self.replay.simulator.restore(self.frames[max(0, number - 1)].positions)
            before = self.frames[number - 1]
            if self._inrush(before, self.frames[number], trial):  # it adds to the current before
                before = self.solved(number - 1, trial)
            frame = self.solved(number, trial)
            broken = self._broken(number, trial, before, frame)
            good, bad, cause = (good, trial, broken) if broken else (trial, bad, cause)
            aim = middle = (good + bad) / 2
            if frame.values is not None and len(seen) < _MOST_AIMED_SOLVES:
                seen.append((trial, self._excess(number, trial, frame)))
                aim = _crossing(*seen[-2:]) if len(seen) > 1 else good + 20
                aim = aim if good - least <= aim <= bad + 1 else middle  # a tap may have moved
            trial = int(min(max(aim, good + least), bad - 1, 2 * good))
        return Bracket(good, bad, cause)

    def for_the_whole_plan(self, suspect: int, bracket: Bracket) -> Bracket:
        """One frame is searched, and the whole plan then confirms the result or names another."""
        good = bracket.good
        for replays in range(_MOST_REPLAYS):
            found = self._narrowed_if_it_can_be(suspect, replace(bracket, good=good))
            # Where only the whole plan fails, the way that the taps came is the cause. So halve.
            halving = replays > 0 and found.bad == bracket.bad and not bracket.ran_dry
            level = (good + found.bad) // 2 if halving else found.good
            if level > good and (failure := self.first_failure(level)):
                suspect, bracket = failure[0], Bracket(good, level, failure[1])
                continue
            good, bracket = level, found
            if not halving or bracket.bad == good + 1:
                break
        return replace(bracket, good=good)

    def first_failure(self, level: int) -> tuple[int, Violation] | None:
        self.replay.simulator.restore((last := self.frames[0]).positions)
        for number, frame in enumerate(self.frames[1:], start=1):
            if self.repeats(number, level):
                frame = replace(frame, values=last.values, switch_amps=last.switch_amps)
            else:
                frame = self.solved(number, level)
            frame = replace(frame, used_kwh=used_kwh(last, frame.minute, self.replay.limits.gauges))
            dry = next(energy_violations(last, frame), None)
            if broken := self._broken(number, level, last, frame) or dry:
                return number, broken
            last = frame
        return None

    def _known(self, number: int, level: int) -> Iterator[tuple[int, Floats]]:
        """The excess at this level, if the replay itself has solved that."""
        if level == self.as_replayed and (frame := self.frames[number]).values is not None:
            yield level, self._excess(number, level, frame)

    def _narrowed_if_it_can_be(self, number: int, bracket: Bracket) -> Bracket:
        """A store's energy is used over the whole plan, so no one frame can tell."""
        if not bracket.ran_dry:
            return self.narrowed(number, bracket)
        while bracket.bad - bracket.good > max(1, self.precision * bracket.good):
            found = self.first_failure(level := (bracket.good + bracket.bad) // 2)
            bracket = (
                Bracket(bracket.good, level, found[1]) if found else replace(bracket, good=level)
            )
        return bracket

    def _broken(self, number: int, level: int, before: Frame, frame: Frame) -> Violation | None:
        limits = self.ranges(number, level).violations(frame.minute, frame.values)
        tripped = tripped_by(self._inrush(before, frame, level), frame.minute, frame.state.groups)
        return next(chain(limits, duty_violations(before, frame), tripped), None)

    def _inrush(self, before: Frame, frame: Frame, level: int) -> list[Inrush]:
        checks, growth = self.replay.protection, self.growth(level)
        return checks.inrush_between(before.state, frame.state, before.values, growth)

    def _excess(self, number: int, level: int, frame: Frame) -> Floats:
        """In tolerances: of each gauge, and of the duty of each switch that has just closed."""
        assert frame.values is not None
        duties = frame.state.outage.rules.duties
        closed = sorted((frame.state.closed - self.frames[number - 1].state.closed) & set(duties))
        made = [(frame.amps_through(n) / duties[n] - 1) / 0.003 for n in closed if duties[n]]
        return np.append(self.ranges(number, level).excess(frame.values), made)


class ColdLoadStress(Stress):
    """A level is the highest cold-load peak, in hundredths."""

    highest = round(100 * HIGHEST_PEAK)

    def demand(self, frame: Frame, level: int) -> Floats:
        return frame.state.demand(frame.time, self.replay.problem.demand.with_peak(level / 100))

    def ranges(self, number: int, level: int) -> Ranges:
        ranges, frame = self.replay.ranges, self.frames[number]
        ranges = ranges.under(self.demand(frame, level)) if ranges.while_cold else ranges
        return frame.on_its_groups(ranges)

    def repeats(self, number: int, level: int) -> bool:
        demand = self.replay.problem.demand.with_peak(level / 100)
        return self.frames[number].repeats(self.frames[number - 1], demand)

    def narrowed(self, number: int, bracket: Bracket, first_step: int = 1) -> Bracket:
        if self.frames[number].moment == "settled":  # its own demand is the same at any peak
            return replace(bracket, good=bracket.bad - 1)
        return super().narrowed(number, bracket, first_step)


class DemandStress(Stress):
    """The `growing` loads, or else all, draw more alike. The level `FORECAST` is as given."""

    FORECAST = as_replayed = 200
    highest, precision = 20 * FORECAST, 0.004

    def __init__(self, replay: Replay, clock: Clock, growing: Flags | bool = True) -> None:
        super().__init__(replay, clock)
        self._growing = growing

    def demand(self, frame: Frame, level: int) -> Floats:
        return frame.state.demand(frame.time) * self.growth(level)

    def growth(self, level: int) -> Floats:
        return np.where(self._growing, level / self.FORECAST, 1)

    def ranges(self, number: int, level: int) -> Ranges:
        """Only the limits that the plan brings nearer, and that were not broken already."""
        replay, frame = self.replay, self.frames[number]
        limits, values = frame.binding(replay.limits), frame.values
        room = limits.tolerance * self.FORECAST / level
        assert values is not None
        is_excused = limits.excess(values) > limits.allowed
        is_lower = ~(is_excused | (values >= replay.lowest_idle - room))
        is_higher = ~(is_excused | (values <= replay.highest_idle + room))
        low, high = np.where(is_lower, limits.low, -np.inf), np.where(is_higher, limits.high, 1e9)
        ranges = replace(replay.ranges, low=low, high=high, while_cold=None)
        relieve = replay.problem.goal.relieve
        is_final = relieve and number >= replay.last_step_frame()
        return ranges.relieved(relieve, limits) if is_final else ranges

    def repeats(self, number: int, level: int) -> bool:
        return number > 1 and not self.frames[number].fresh

    def with_no_fault(self) -> Bracket:
        """The demand at which the state before the outage breaks a limit that it now keeps."""
        replay, limits = self.replay, self.replay.limits
        healthy = replace(self.frames[0], state=State(replay.problem.outage, before_fault=True))
        is_broken = limits.excess(replay.normal) > limits.allowed
        low, high = np.where(is_broken, -np.inf, limits.low), np.where(is_broken, 1e9, limits.high)
        ranges = replace(limits, low=low, high=high)
        found = Bracket(self.FORECAST, self.highest + 1)
        while found.bad - found.good > max(1, self.precision * found.good):
            level = min((found.good + found.bad) // 2, 2 * found.good)
            replay.simulator.restore(healthy.positions)
            values = replay.simulator.solve(
                healthy.state, healthy.time, self.demand(healthy, level)
            )
            broken = ranges.violations(healthy.minute, values)
            found = Bracket(found.good, level, broken[0]) if broken else replace(found, good=level)
        return found


def _crossing(first: tuple[int, Floats], second: tuple[int, Floats]) -> float:
    is_watched = (first[1] > -1e6) & (second[1] > -1e6)
    now, slope = second[1][is_watched], (second[1][is_watched] - first[1][is_watched])
    slope /= second[0] - first[0]
    rising = slope > 1e-4
    return second[0] + float(((1 - now[rising]) / slope[rising]).min(initial=1e4))
