"""Finds the way back in the AC flow, depth first. Where it ends is known, so it needs no MILP."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.base.clock import Clock, OutOfTimeError
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.demand import SETTLED
from cosim.network.state import State
from cosim.opendss.replay import Replay
from cosim.returning.moves import Move, Moves, at_the_earliest

_WAITS = 0, 5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440  # minutes
_COOLED = 0.01  # of a load's normal demand
_MOST_DEAD_ENDS = 30
_HINTS = {
    "interrupted": 'Set switching.transfer = "closed", or switching.interrupt_healthy = true',
    "sacrificed": 'Set switching.transfer = "closed", or switching.crews',
    "too_many_operations": "Raise switching.max_operations",
    "timing": "Raise switching.horizon_minutes",
}


def find_way_back(replay: Replay, clock: Clock) -> tuple[list[Step], list[Violation]]:
    """The steps; or, where there is no way, those that come nearest, and what bars the next."""
    replay.hurry()
    search = _Search(replay, clock)
    try:
        if search.go_on():
            return list(replay.steps), []
    except OutOfTimeError:
        cause = "the time limit ended the search. Raise solver.time_limit"
        search.obstacles = [Violation(0, "not_normal", "", cause)]
    steps, minute = search.nearest, max((step.minute for step in search.nearest), default=0)
    return steps, [_as_obstacle(each, minute, len(steps)) for each in search.obstacles[:1]]


def _as_obstacle(broken: Violation, minute: float, step: int) -> Violation:
    hint = f". {_HINTS[broken.kind]}" if broken.kind in _HINTS else ""
    lead = "" if broken.kind == "not_normal" else "with the next step, "
    return replace(broken, minute=minute, step=step, message=f"{lead}{broken.message}{hint}")


class _Search:
    def __init__(self, replay: Replay, clock: Clock) -> None:
        self.replay, self.clock = replay, clock
        self.nearest: list[Step] = []
        self.obstacles: list[Violation] = []
        self._left, self._dead_ends, self._seen = np.inf, 0, set[frozenset[str]]()

    def go_on(self) -> bool:
        """Whether the replay has reached the normal state. If not, it is as it was."""
        replay, abnormal = self.replay, self.replay.state.abnormal()
        if frozenset(abnormal) in self._seen:
            return False
        self._seen.add(frozenset(abnormal))
        moves, mark, failures = Moves(replay.state), replay.checkpoint(), list[Violation]()
        for move in self._attempts(moves) if abnormal else [[]]:
            self._take(move)
            if not replay.violations and (not move or self.go_on()):
                return True
            failures += replay.violations[:1]
            replay.rewind(mark)
        self._dead_ends += 1
        if len(abnormal) < self._left and (failures or moves.barred):
            self._left, self.nearest = len(abnormal), list(replay.steps)
            limits = [each for each in failures if each.kind != "timing"]
            self.obstacles = [*limits, *moves.barred, *failures]
        return False

    def _attempts(self, moves: Moves) -> Iterator[Move]:
        state, (_, *waits) = moves.state, self._waits()
        for equals in moves.by_preference():
            for move in self._at_first_and_later(equals, state, waits):
                if self._dead_ends > _MOST_DEAD_ENDS:
                    return
                yield move

    def _at_first_and_later(
        self, moves: list[Move], state: State, waits: list[float]
    ) -> Iterator[Move]:
        """Without shapes, a move that fails after the longest wait is not worth a shorter one."""
        yield from (at_the_earliest(move, state) for move in moves)
        if waits and state.outage.scenario.time.shapes == "none":
            moves = [move for move in moves if self._holds(at_the_earliest(move, state, waits[-1]))]
        yield from (at_the_earliest(move, state, wait) for wait in waits for move in moves)

    def _holds(self, move: Move) -> bool:
        mark = self.replay.checkpoint()
        self._take(move)
        holds = all(broken.kind == "timing" for broken in self.replay.violations)
        self.replay.rewind(mark)
        return holds

    def _take(self, move: Move) -> None:
        """No steps stand for the end."""
        self.clock.check()
        for minute, steps in by_minute(move):
            if not self.replay.violations:
                self.replay.advance(minute, steps)
        if not move:
            self.replay.finish()

    def _waits(self) -> Iterator[float]:
        """For as long as waiting changes anything."""
        state, scenario = self.replay.state, self.replay.outage.scenario
        for wait in _WAITS:
            if state.minute + wait < scenario.switching.horizon_minutes or not wait:
                yield wait
            cold = state.demand(state.minute + wait) - state.demand(SETTLED)
            pv_to_come = (
                np.isfinite(state.der_from) & (state.der_from > state.minute + wait)
            ).any()
            if cold.max(initial=0) < _COOLED and scenario.time.shapes == "none" and not pv_to_come:
                return
