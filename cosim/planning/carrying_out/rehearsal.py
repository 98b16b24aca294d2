"""Carries a schedule out in the AC flow, each move as early as it holds. The result is a plan.

`timing` names the minute by the linear forecast, and OpenDSS has the last word. A move that fails
corrects the forecast, and `remedies` says what is tried in its place.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from cosim.assessment.totals import add_up
from cosim.base.arrays import Floats
from cosim.base.budget import Budget
from cosim.base.settings import FAILURES, FEW_HOLDS, NARROW_MISS
from cosim.inputs.steps import Step, Violation
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import BROKEN_ABOVE
from cosim.linear.routes import Route
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.forecast import Forecast
from cosim.planning.carrying_out.moves import Move, Schedule, moves_of, with_fewest_holds
from cosim.planning.carrying_out.position import Position
from cosim.planning.carrying_out.remedies import AT_A_STEP, LIMIT_KINDS, Failure, remedy_for, split
from cosim.planning.carrying_out.timing import TimedMove, Timing
from cosim.planning.carrying_out.tuner import Tuner
from cosim.planning.cuts import Cuts
from cosim.planning.draft import Draft, draft_of

log = logging.getLogger(__name__)


class Rehearsal:
    """`positions` has one entry for each minute with steps, so that it can go back to any."""

    def __init__(self, replay: SearchReplay, flow: LinearFlow, cuts: Cuts, budget: Budget) -> None:
        self.replay, self.flow, self.cuts, self.budget = replay, flow, cuts, budget
        self.errors = cuts.errors(flow)
        self.tuner = Tuner(replay, flow.map.planned)
        self.positions: list[Position] = []
        self.failures = self._most_failures = 0
        self._is_capped = replay.problem.operations_left is not None
        # The switches that may be opened to divide a move piece by piece.
        self._most_holds = 1 if self._is_capped else FEW_HOLDS
        self._usable_kwh = replay.frames[0].stores()
        self._usable_duty: dict[str, float] = {}
        self._known_failures: dict[tuple[tuple[Route, ...], float], Failure] = {}

    @property
    def position(self) -> Position:
        return self.positions[-1]

    @property
    def timing(self) -> Timing:
        return Timing(self.replay, self.errors, self._usable_kwh, self._usable_duty)

    def run(self, schedule: Schedule, value_to_beat: float) -> Draft:
        """Once it can no longer restore `value_to_beat`, it gives up with a plan of no steps."""
        known_before = self.cuts.corrections
        self._start(schedule)
        plan = self._finished(value_to_beat)
        self.cuts.corrections = self.cuts.corrections.lasting(self.flow, known_before)
        return plan

    def _start(self, schedule: Schedule) -> None:
        self.replay.restart()
        moves = tuple(sorted(moves_of(schedule), key=lambda move: move.turn))
        feeding = {route.section: route for route in self.flow.map.present.routes}
        forecast = Forecast.at_the_start(self.flow, self._excused_on_the_way())
        self.positions = [Position(forecast, feeding, moves)]
        self._most_failures = FAILURES * max(FAILURES, len({move.feeder for move in moves}))

    def _finished(self, value_to_beat: float) -> Draft:
        """After too many failures, it settles for the moves that it has made."""
        while True:
            self.budget.clock.check()
            if self.failures and (at_best := self.position.best_possible()).value < value_to_beat:
                log.debug("rehearsal: given up, since it can no longer beat the best plan")
                totals = add_up(self.replay.problem, self.replay.frames[:1])
                return Draft((), totals, at_best, {}, excess_left=np.inf)
            if self.position.pending and self.failures <= self._most_failures:
                self._take_the_next_step()
            elif self._holds_to_the_end():
                return self._as_candidate()

    def _excused_on_the_way(self) -> Floats:
        """By limit, in tolerances: how far beyond it a state may be before the last step."""
        flow, final = self.flow, self.flow.map.ranges
        on_the_way = self.replay.planning_ranges
        with np.errstate(invalid="ignore"):
            above, below = on_the_way.high - final.high, final.low - on_the_way.low
        excused = np.where(flow.sign > 0, above[flow.gauge], below[flow.gauge])
        return np.nan_to_num(excused) / final.tolerance[flow.gauge]

    def _take_the_next_step(self) -> None:
        """Each call carries out a step, or changes the pending moves."""
        position, timing, possible = self.position, self.timing, list[TimedMove]()
        for move in position.next_in_line():
            if timed_move := timing.time(move, position):
                possible.append(timed_move)
            elif not position.waits_for_a_transfer(move):
                self._make_it_fit(move)
                return
        if not any(each.move.moves_healthy_load for each in possible) and self._pair_transfers():
            return
        if possible:
            self._carry_out_the_most_urgent(possible)
        else:  # every move waits for another
            transfers = (move for move in position.pending if move.moves_healthy_load)
            self._replace(next(transfers, position.pending[0]))

    def _carry_out_the_most_urgent(self, possible: list[TimedMove]) -> None:
        position, timing = self.position, self.timing
        by_switches = (each for each in possible if each.steps)
        first = min(by_switches, key=lambda each: timing.urgency(each, position), default=None)
        load_minute = min((each.minute for each in possible if not each.steps), default=np.inf)
        if not first or load_minute < first.steps[0].minute:
            self._carry_out([], load_minute)
        elif first.dead_steps:
            self._carry_out(first.steps[:1], first.steps[0].minute, preparing_for=first.move)
        else:
            self._carry_out(first.steps, first.steps[-1].minute, completing=first.move)

    def _make_it_fit(self, move: Move) -> None:
        """The forecast has no room for the whole move. The most of it that fits goes ahead."""
        ahead = self._the_most_that_fits(move)
        is_of_use = any(route.section.has_load for route in ahead) or (
            ahead and self.timing.writer(move, self.position).is_too_much_for(ahead[0])
        )
        if is_of_use and len(ahead) < len(move.routes):
            log.debug("rehearsal: only a piece of %s fits, and goes ahead", move)
            self._replace(move, *split(move, ahead))
        else:
            if move.routes:  # single loads would flood the log
                log.debug("rehearsal: %s fits at no minute, and is left out", move)
            self._replace(move)

    def _the_most_that_fits(self, move: Move) -> tuple[Route, ...]:
        """Piece by piece; but on a feeder with many laterals, that leaves each one to be opened."""
        position, timing = self.position, self.timing

        def operations(routes: tuple[Route, ...]) -> float:
            trial = replace(move, routes=routes)
            is_possible = len(trial.heads) == 1 and position.is_ready(trial)
            timed_move = timing.time(trial, position) if is_possible else None
            return len(timed_move.steps) if timed_move else np.inf

        def as_many_as_fit(pieces: list[Move]) -> tuple[Route, ...]:
            filled = tuple[Route, ...]()
            for piece in pieces if len(pieces) > 1 else ():
                filled += piece.routes if operations((*filled, *piece.routes)) < np.inf else ()
            return filled

        pieces = move.in_pieces()
        filled = as_many_as_fit(pieces)
        if pieces and not filled and (sections := pieces[0].in_sections())[1:]:
            pieces, filled = sections, as_many_as_fit(sections)
        if len(pieces) > 1 and (
            operations(filled) > self._most_holds if filled else self._is_capped
        ):
            return (
                with_fewest_holds(move.routes, lambda r: operations(r) < np.inf, FEW_HOLDS)
                or filled
            )
        return filled

    def _pair_transfers(self) -> bool:
        """Two feeders that are each too full to go first can exchange their loads in one move."""
        position, timing = self.position, self.timing

        def is_possible(move: Move) -> bool:
            return position.is_ready(move) and bool(timing.time(move, position))

        transfers = [m for m in position.pending if m.moves_healthy_load and len(m.heads) == 1]
        for one, other in permutations(transfers, 2):
            turn = min(one.turn, other.turn)
            both = replace(one, routes=one.routes + other.routes, turn=turn, in_parallel=False)
            if not is_possible(one) and is_possible(both):
                self._replace(other)
                self._replace(one, both)
                return True
        return False

    def _replace(self, move: Move, *by: Move) -> None:
        self.positions[-1] = self.position.replacing(move, *by)

    def _carry_out(
        self,
        steps: list[Step],
        minute: float,
        completing: Move | None = None,
        preparing_for: Move | None = None,
    ) -> None:
        """These operations, which end at `minute`, together with every load that fits then."""
        timing, after = self.timing, replace(self.position, last_moves=())
        after = after.after(completing, minute) if completing else after
        with_loads = timing.with_loads_that_fit(after, minute)
        is_within_duty = all(timing.is_within_duty(step, with_loads) for step in steps[-1:])
        if is_within_duty and timing.is_within_inrush(steps, with_loads):
            after = with_loads
        is_alone = completing and after.last_moves == (completing,)
        if (
            completing
            and is_alone
            and (known := self._known_failures.get((completing.routes, minute)))
        ):
            self._apply_remedy(completing, replace(known, corrected=False))
            return
        last_steps = [*timing.load_steps(after, minute), *steps[-1:]]
        for step in steps[:-1]:
            self.tuner.advance(step.minute, [step])
        self.tuner.advance(minute, last_steps)
        if self.replay.violations:
            self._handle_failure(after, (*after.last_moves, *filter(None, [preparing_for])))
        else:
            self._learn(after.forecast, self.replay.frames[-1])
            self.positions.append(replace(after, checkpoint=self.replay.checkpoint()))

    def _holds_to_the_end(self) -> bool:
        self.tuner.finish()
        if not self.replay.violations or len(self.positions) == 1:
            return True
        self._handle_failure(self.position, ())
        return False

    def _learn(self, forecast: Forecast, frame: Frame) -> bool:
        """Returns whether the forecast now takes any limit to be nearer."""
        before = self.errors
        if frame.fresh and not self._is_a_matter_of_taps(frame):
            self.cuts.learn(self.flow, forecast.levels(frame.time), frame, stage=2)
            self.errors = self.cuts.errors(self.flow)
        return bool((self.errors > before + BROKEN_ABOVE).any())

    def _is_a_matter_of_taps(self, frame: Frame) -> bool:
        """A regulator rests anywhere in its dead band, so a slight overvoltage may not recur."""
        ranges = frame.binding(self.replay.ranges)
        broken = ranges.violations(frame.minute, frame.values)
        if frame.values is None or not (broken and self.replay.problem.network.regulators):
            return False
        are_too_high = all(v.kind == "voltage" and (v.value or 0) > (v.limit or 0) for v in broken)
        return are_too_high and bool(ranges.excess(frame.values).max() <= NARROW_MISS)

    def _handle_failure(self, attempted: Position, moves: Sequence[Move]) -> None:
        """The replay has a violation, after these moves or after none."""
        self.failures += 1
        frames = self.replay.frames[self.position.checkpoint.frames :]
        violation, ranges = self.replay.violations[0], self.replay.ranges
        frame = next((f for f in frames if f.violations(ranges)), frames[-1])
        before = self.replay.frames[self.position.checkpoint.frames - 1]
        while_waiting = frame.state is before.state and violation.kind in LIMIT_KINDS - AT_A_STEP
        if not moves or while_waiting or violation.kind == "energy":
            corrected = self._learn(self.position.forecast, frame) or violation.kind == "energy"
            moves, in_parallel = self._undo_the_cause(violation), frame.state.in_parallel
        elif violation.kind in AT_A_STEP:
            corrected, in_parallel = False, any(each.state.in_parallel for each in frames)
        else:
            in_parallel = frame.state.in_parallel
            is_as_forecast = frame is frames[-1] and not in_parallel
            corrected = is_as_forecast and self._learn(attempted.forecast, frame)
        self.replay.rewind(self.position.checkpoint)
        if moves:
            self._blame(moves, Failure(violation, frame.minute, in_parallel, corrected), attempted)

    def _blame(self, moves: Sequence[Move], failure: Failure, attempted: Position) -> None:
        """The move of a section gets the remedy, or else that of the last load."""
        blamed, kind = moves[0] if moves[0].routes else moves[-1], failure.violation.kind
        if kind == "duty" and not failure.in_parallel:
            failure = replace(failure, corrected=self._lower_the_duty(failure.violation, blamed))
        turn = attempted.done.get(blamed.routes[0]) if blamed.routes else None
        if turn and len(moves) == 1 and kind != "energy" and not failure.in_parallel:
            self._known_failures[blamed.routes, turn.minute] = failure
        self._apply_remedy(blamed, failure)

    def _lower_the_duty(self, violation: Violation, move: Move) -> bool:
        """By as much as the forecast was too low. Returns whether that has changed anything."""
        writer, switch = self.timing.writer(move, self.position), violation.element
        heads = [head for head in move.heads if switch in head.switches]
        forecast = writer.amps_made(heads[0]) if heads else writer.frame.amps_through(switch)
        usable = forecast * (violation.limit or 0) / (violation.value or 1)
        if is_news := usable < writer.duty(switch):
            self._usable_duty[switch] = usable
        return is_news

    def _undo_the_cause(self, violation: Violation) -> Sequence[Move]:
        """A state failed as time went by. Go back to before the last moves on its feeder."""
        if violation.kind == "energy":
            self._usable_kwh[violation.element] -= (violation.value or 0) - (violation.limit or 0)
        flow = self.flow
        excess = flow.excess(self.position.forecast.levels(violation.minute), self.errors)
        worst = flow.routes[flow.route[excess.argmax()]] if len(excess) else None
        feeder = worst.feeder if worst and not worst.section.is_trunk else None
        for place in reversed(range(1, len(self.positions))):
            moves = self.positions[place].last_moves
            on_the_feeder = [move for move in moves if feeder in (None, move.feeder)]
            are_the_first = moves and not any(each.last_moves for each in self.positions[:place])
            if on_the_feeder or are_the_first:
                del self.positions[place:]
                return on_the_feeder or moves
        del self.positions[1:]
        self._most_failures = 0
        return self.position.pending

    def _apply_remedy(self, move: Move, failure: Failure) -> None:
        remedy = remedy_for(move, failure, self._most_holds, self.flow.columns.cooling_minutes)
        log.debug(
            "rehearsal: %s fails (%s). Remedy: %s", move, failure.violation, remedy.description
        )
        self._replace(move, *remedy.moves)

    def _as_candidate(self) -> Draft:
        """Without the dead steps that were taken for a move that never came."""
        replay, switches = self.replay, self.replay.problem.network.switches
        ever_live = np.any([frame.state.supply.live for frame in replay.frames], axis=0)
        ever_off = np.any([~frame.state.on for frame in replay.frames], axis=0)
        isolation = replay.frames[0].state.to_isolate_for(ever_off & replay.state.on)
        steps = tuple(
            step
            for step in replay.steps
            if step.element not in switches
            or step.element in isolation
            or ever_live[list(switches[step.element].zones)].any()
        )
        plan = draft_of(replay, self.position.topology, self.position.done)
        operations = plan.totals.operations - len(replay.steps) + len(steps)
        return replace(
            plan,
            steps=steps,
            totals=replace(plan.totals, operations=operations),
            is_normal=plan.is_normal and len(steps) == len(replay.steps),
        )
