"""The earliest minute for each move of a rehearsal, by the rules and by the linear forecast."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Floats
from cosim.inputs.steps import Step
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import Move, Phase, timed
from cosim.planning.carrying_out.position import Position
from cosim.planning.carrying_out.switching_steps import StepWriter


@dataclass(frozen=True)
class TimedMove:
    move: Move
    steps: list[Step]  # all of its operations; none for a load
    dead_steps: int  # how many of the first steps no customer notices
    minute: float  # the earliest at which the forecast has room for it


@dataclass(frozen=True)
class Timing:
    """What is known at one point of a rehearsal."""

    replay: SearchReplay
    errors: Floats  # of the linear model, by limit
    usable_kwh: Mapping[str, float]  # of each store, from the start of the plan
    usable_duty: Mapping[str, float]  # of each switch that has made more amps than was forecast

    @property
    def frame(self) -> Frame:
        """The latest AC solution."""
        return self.replay.frames[-1]

    @property
    def state(self) -> State:
        return self.frame.state

    def writer(self, move: Move, position: Position) -> StepWriter:
        return StepWriter(move, position, self.frame, self.usable_duty)

    def time(self, move: Move, position: Position) -> TimedMove | None:
        """None if the move fits at no minute, takes too many operations, or breaks a rule."""
        if not (switching := self.writer(move, position).steps()):
            return None
        state, steps = self.state, [*switching.dead_steps, *switching.live_steps]
        most = state.outage.scenario.switching.max_operations
        if most is not None and state.operations + len(steps) > most:
            return None
        soonest = timed(steps, state)[-1].minute if steps else np.floor(state.minute) + 1
        minute = self._earliest(move, position, max(soonest, move.not_before))
        if minute is not None and steps and self.replay.protection.inrush.watched:
            later = self._once_the_close_holds(move, steps, minute)
            minute = later and self._earliest(move, position, later)
        if minute is None:
            return None
        # Dead switches are worked at once, and live ones just in time.
        steps = timed(steps, state) if switching.dead_steps else timed(steps, state, minute)
        return TimedMove(move, steps, len(switching.dead_steps), minute)

    def urgency(self, timed_move: TimedMove, position: Position) -> tuple[float, float]:
        """Lower goes first: what need not wait, and of that what brings most back for its time.

        Half of the load that waits behind a move, or for the room that it frees, counts as its own.
        """
        move, soonest = timed_move.move, timed(timed_move.steps, self.state)[-1].minute
        old_routes = (position.feeding.get(route.section) for route in move.routes)
        feeders = {move.feeder, *(route.feeder for route in old_routes if route)}
        behind = sum(m.value for m in position.pending if m.feeder in feeders and m is not move)
        per_minute = (move.value + behind / 2) / (soonest - self.state.minute)
        return timed_move.minute - soonest, -per_minute

    def with_loads_that_fit(self, position: Position, minute: float) -> Position:
        """Those whose turn it is; then smaller ones, in room that a large one cannot use yet."""

        def is_isolated_for(move: Move) -> bool:
            return bool(move.load and not self.state.to_isolate_for(move.load[1].loads))

        def fits(move: Move) -> bool:
            return self._earliest(move, position, max(minute, move.not_before)) == minute

        while move := next(filter(fits, filter(is_isolated_for, position.next_in_line())), None):
            position = position.after(move, minute)
        queue = [move for move in position.pending if move.turn.phase < Phase.IF_ROOM_IS_LEFT]
        waiting = [
            place
            for place, move in enumerate(queue)
            if is_isolated_for(move) and not move.failures and position.is_ready(move)
        ]
        if waiting and not self.usable_kwh:
            changes = [position.change_by(move) for move in queue]
            for place in position.forecast.fillers(changes, waiting, minute, self.errors):
                position = position.after(queue[place], minute)
        return position

    def is_within_duty(self, close: Step, position: Position) -> bool:
        """Whether the switch of this step can make all that is on in this position."""
        duty = self.usable_duty.get(close.element, self.state.outage.rules.duty(close.element))
        if duty == np.inf or close.action != "close":
            return True
        flow, levels = position.forecast.flow, position.forecast.levels(close.minute)
        fed = (r for r in position.feeding.values() if close.element in r.switches)
        return all(flow.amps_into(r, levels) <= duty for r in fed if r in flow.columns.of)

    def is_within_inrush(self, steps: Sequence[Step], position: Position) -> bool:
        """Whether the loads that this position switches on may come with the close of the steps."""
        if not (steps and self.replay.protection.inrush.watched):
            return True
        closes = self._closes(steps, self.load_steps(position, steps[-1].minute))
        return all(self.replay.close_holds(*close) for close in closes)

    def _once_the_close_holds(
        self, move: Move, steps: Sequence[Step], minute: float
    ) -> float | None:
        """Rule 16. The current before a close falls as the load that is on already cools."""
        switched = (block for route in move.routes for block in route.blocks if block.is_switched)
        held = (Step(0, "open", load.name) for block in switched for load in block.devices)
        closes = list(self._closes(steps, held))

        def holds(at: float | None) -> bool:
            return all(self.replay.close_holds(*close, at) for close in closes)

        if holds(None):
            return minute
        horizon = self.replay.problem.timeline.horizon
        minutes = [minute, *range(math.floor(minute) + 1, math.floor(horizon) + 1)]
        return minutes[bisect_left(minutes, True, key=holds)] if holds(minutes[-1]) else None

    def _closes(
        self, steps: Sequence[Step], load_steps: Iterable[Step]
    ) -> Iterator[tuple[State, State]]:
        """The states before and after each close among these operations."""
        state = self.state.copy()
        for step in load_steps:
            state.shed[state.network.load_index[step.element]] = step.action == "open"
        for step in steps:
            if step.action == "close":
                state.settle()
                (after := state.copy()).closed.add(step.element)
                after.settle()
                yield state, (state := after)
                state = state.copy()
            else:
                state.closed.discard(step.element)

    def load_steps(self, position: Position, minute: float) -> Iterator[Step]:
        """For the last moves. A switched load that has to wait is opened as its section returns."""
        picked = [move.load[1] for move in position.last_moves if move.load]
        routes = (route for move in position.last_moves for route in move.routes)
        held = [b for route in routes for b in route.blocks if b.is_switched and b not in picked]
        for blocks, is_picked in ((held, False), (picked, True)):
            for block in blocks:
                for load, is_shed in zip(block.devices, self.state.shed[block.loads], strict=True):
                    if is_picked and is_shed:
                        yield Step(minute, "close", load.name, "restore")
                    elif not (is_picked or is_shed):
                        yield Step(minute, "open", load.name, "sectionalise")

    def _earliest(self, move: Move, position: Position, minute: float) -> float | None:
        """By the limits and, in an island on a store, by the energy."""
        change, generator = position.change_by(move), move.feeder.lineage[0].generator
        while True:
            found = position.forecast.earliest(change, minute, self.errors)
            if (
                found is None
                or not generator
                or self._store_lasts(generator, move, position, found)
            ):
                return found
            minute = np.floor(found) + 1

    def _store_lasts(self, generator: str, move: Move, position: Position, minute: float) -> bool:
        """A move may go ahead of its schedule only if that leaves enough for the later ones."""
        if generator not in self.usable_kwh:
            return True
        forecast = position.forecast.after(position.change_by(move), minute)
        is_early = move.turn.phase == Phase.IF_ROOM_IS_LEFT or minute < move.turn.minute
        for later in position.pending if is_early else ():
            is_scheduled = later.turn.phase < Phase.IF_ROOM_IS_LEFT
            if is_scheduled and later is not move and later.feeder is move.feeder:
                forecast = forecast.after(position.change_by(later), later.turn.minute)
        return forecast.kwh(generator, self.errors) <= self.usable_kwh[generator]
