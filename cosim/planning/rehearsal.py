"""Carries out stage 2's moves in AC, each as early as it holds, and packs single loads between.

Every solve corrects the linear model. A state that breaks a limit is taken back, and its cut
goes to the timing first; only what no timing can mend ends the rehearsal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.clock import Clock
from cosim.linear.contents import LoadGroup
from cosim.linear.moves import Move
from cosim.linear.pickups import PickUps
from cosim.linear.rows import LimitRows
from cosim.opendss.replay import SETTLED, Checkpoint, Replay
from cosim.planning.checks import ACCEPTED, Miss, compare, setting_steps
from cosim.planning.forecast import Forecast
from cosim.planning.packing import Packer
from cosim.steps import Step

_PACKING_TRIES, _MOVE_TRIES = 4, 6


class _DeadEndError(Exception):
    """No timing mends the latest miss."""


class Rehearsal:
    def __init__(
        self, replay: Replay, rows: LimitRows, pickups: PickUps, target: Floats, clock: Clock
    ) -> None:
        self.replay, self.rows, self.flow, self.clock = replay, rows, rows.flow, clock
        self.pickups, self.target = pickups, target
        self.scenario, self.rules = replay.outage.scenario, replay.outage.rules
        self.horizon = self.scenario.switching.horizon_minutes
        self.misses: list[Miss] = []
        self.made = 0  # moves

    def run(self, moves: Sequence[Move]) -> bool:
        """Whether the plan holds. The replay then has its steps."""
        self.replay.restart()
        self.forecast = Forecast.at_the_start(self.pickups, self.target)
        self.packer = Packer(self.rows, self.pickups, self.target, moves)
        self.moves, self.made, self._not_before = moves, 0, 0.0
        try:
            for move in moves:
                for step in move.preparations:
                    self._prepare(step)
                self._make(move)
                self.made += 1
            if self.packer.queue:
                with self.clock.at_most(1):  # out of time, what is on so far is a plan
                    self._pick_up_until(np.inf)
        except _DeadEndError:
            return False
        mark = self.replay.checkpoint()
        self.replay.finish()
        return not self._missed(mark, self.forecast, SETTLED)

    def _prepare(self, step: Step) -> None:
        minute = round(self.replay.state.last_operation + self.rules.minutes(step.element), 6)
        self._pick_up_until(minute)
        if not self._attempt(minute, [step], self.forecast, self._coming(minute)):
            raise _DeadEndError

    def _make(self, move: Move) -> None:
        lengths = [self.rules.minutes(step.element) for step in (*move.interruptions, *move.closes)]
        lead = max(sum(self.rules.minutes(s.element) for s in o[1:]) for o in self._orders(move))
        earliest, hopeless = round(self.replay.state.last_operation + sum(lengths), 6), False
        for _ in range(_MOVE_TRIES):
            minute, fits = self._first_fit(move, earliest)
            if (hopeless and not fits) or minute > self.horizon:
                break
            hopeless, self._not_before = not fits, minute
            self._pick_up_until(minute - lead)
            if self._switch(move, minute):
                return
            if self.misses[-1].limit is None or self.misses[-1].restrained:  # waiting is no cure
                break
            earliest, hopeless = minute + 1, True
        raise _DeadEndError

    def _first_fit(self, move: Move, earliest: float) -> tuple[float, bool]:
        """When the linear model lets a move end; if never, when it comes nearest."""
        later = (step for each in self.moves[self.made + 1 :] for step in each.steps)
        latest = self.horizon - sum(self.rules.minutes(step.element) for step in later)
        minutes = [earliest, *_stops(earliest, latest, every=40), max(earliest, latest)]
        levels = np.hstack([self.forecast.after(move, m).levels(m) for m in minutes])
        excess = self.rows.worst(levels)
        fits = excess.min() <= ACCEPTED
        return minutes[np.argmax(excess <= (ACCEPTED if fits else excess.min() + 0.5))], bool(fits)

    def _orders(self, move: Move) -> list[list[Step]]:
        """A closed transfer, where that is allowed, and then an open one."""
        usual = [*move.interruptions, *move.closes]
        seamless = self.scenario.switching.transfer == "closed" and len(usual) == 2
        if seamless and not move.routes[0].lineage[0].generator:
            return [usual[::-1], usual]
        return [usual]

    def _switch(self, move: Move, minute: float) -> bool:
        """Make a move so that it ends at `minute`, in the first order that holds."""
        after, coming = self.forecast.after(move, minute), self._coming(minute)[1:]
        mark = self.replay.checkpoint()
        for *leading, last in self._orders(move):
            lengths = [self.rules.minutes(step.element) for step in (*leading[1:], last)]
            for number, step in enumerate(leading):
                when = round(minute - sum(lengths[number:]), 6)
                self.replay.advance(when, [replace(step, minute=when)])
            steps = [*self._settings(move), last]
            if not self._missed(mark) and self._attempt(minute, steps, after, coming, move):
                return True
            self.replay.rewind(mark)
        return False

    def _pick_up_until(self, end: float) -> None:
        if self.packer.waiting(self.forecast):
            for minute in _stops(self.replay.state.minute, min(end, self.horizon), every=12):
                self._attempt(minute, [], self.forecast, self._coming(minute))

    def _coming(self, minute: float) -> list[tuple[Move, float]]:
        coming, minute = [], max(minute, self._not_before)
        for number, move in enumerate(self.moves[self.made :]):
            if number:
                minute += sum(self.rules.minutes(step.element) for step in move.steps)
            coming.append((move, minute := max(minute, move.minute * bool(number))))
        return coming

    def _attempt(
        self,
        minute: float,
        steps: list[Step],
        forecast: Forecast,
        coming: list[tuple[Move, float]],
        move: Move | None = None,
    ) -> bool:
        """Carry out these steps with as many loads as fit, or else change nothing."""
        mark = self.replay.checkpoint()
        for tries_left in reversed(range(_PACKING_TRIES)):
            self.clock.check()
            picked = self.packer.choose(forecast, minute, coming) if tries_left else []
            if not (steps or picked):
                break
            opens, closes = self._load_steps(picked, move)
            self.replay.advance(minute, [replace(s, minute=minute) for s in opens + steps + closes])
            loaded = forecast.with_loads(picked, minute)
            if not self._missed(mark, loaded, minute):
                self.forecast = loaded
                return True
            self.replay.rewind(mark)
            miss = self.misses[-1]
            rise = miss.limit and miss.limit.is_rise
            if move and not picked and (rise or miss.violation.kind == "no_solution"):
                # Controls that are met with a smaller step often come to rest within the limits.
                smaller = self.rows.corrections.restrain(
                    loaded.levels(minute)[:, 0], move.routes[0]
                )
                self.misses[-1] = replace(miss, restrained=smaller)
            if self.misses[-1].limit is None or not picked:
                break
        return False

    def _load_steps(self, picked: list[int], move: Move | None) -> tuple[list[Step], list[Step]]:
        """Loads that must wait are opened just before their section goes live."""
        columns, loads = self.flow.columns, self.flow.outage.network.loads
        arriving = [c for c in self.packer.queue if move and columns[c].route in move.routes]

        def names(chosen: list[int], but: list[int]) -> Iterator[str]:
            for group in (columns[column].item for column in chosen if column not in but):
                assert isinstance(group, LoadGroup)
                yield from (loads[index].name for index in group.loads)

        opens = [Step(0, "open", name, "sectionalise") for name in names(arriving, picked)]
        return opens, [Step(0, "close", name, "restore") for name in names(picked, arriving)]

    def _settings(self, move: Move) -> list[Step]:
        steps = setting_steps(self.flow, self.target, [*move.routes, *move.replaced])
        return [step for step in steps if step.element not in self.replay.state.settings]

    def _missed(
        self, mark: Checkpoint, forecast: Forecast | None = None, minute: float = 0
    ) -> bool:
        """Learn from the latest frame, which the forecast describes. Returns whether it fails."""
        frame, broken = self.replay.frames[-1], self.replay.violations[mark.violations :]
        miss = None
        if forecast and frame.values is not None and (broken or frame.moment != "settled"):
            levels = forecast.levels(minute)[:, 0]
            miss = compare(self.rows, levels, frame.values, frame.minute)
        if miss or broken:
            self.misses.append(miss or Miss(broken[0]))
        return bool(miss or broken)


def _stops(after: float, before: float, every: int) -> Iterator[float]:
    """Whole minutes between two times, further apart as the plan goes on."""
    minute = int(after)
    while (minute := minute + 1 + minute // every) < before:
        yield minute
