"""Carries a schedule out in the AC flow, each move as early as it holds. The result is a plan.

The forecast names the minute, and OpenDSS has the last word. A move that fails corrects the
forecast and is tried again: later, in smaller parts, or not at all.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np

from cosim.assessment.totals import add_up
from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.inputs.steps import Step, Violation
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Load, Route, Topology
from cosim.linear.sections import Section
from cosim.opendss.replay import Checkpoint, Frame, Replay
from cosim.planning.candidate import Candidate
from cosim.planning.forecast import Change, Forecast
from cosim.planning.lessons import Lessons
from cosim.planning.moves import Move, Schedule, is_ready, left_dead, moves_of, switching_for, timed
from cosim.planning.tuner import Tuner

_LIMITS = {"voltage", "loading", "generator", "no_solution", "missing_phase", "energy"}


@dataclass(frozen=True)
class _Progress:
    """All that a rehearsal needs to go on from a point, or to go back to it."""

    forecast: Forecast
    current: Mapping[Section, Route]
    pending: tuple[Move, ...]
    done: Schedule = field(default_factory=dict)
    mark: Checkpoint = field(default_factory=Checkpoint)
    latest: tuple[Move, ...] = ()  # the moves that led here


@dataclass(frozen=True)
class _Offer:
    move: Move
    steps: list[Step]  # all of them, timed
    quiet: int  # how many of the first steps no customer notices
    minute: float


class Rehearsal:
    def __init__(
        self, replay: Replay, flow: LinearFlow, lessons: Lessons, effort: Effort, clock: Clock
    ) -> None:
        self.replay, self.flow, self.effort, self.clock = replay, flow, effort, clock
        self.lessons, self.improvised = lessons, False
        self.outage, self.tuner = replay.outage, Tuner(replay, flow.map.planned, effort)
        self.errors, self.failures = lessons.corrections.errors(flow), 0
        self._doubted: set[tuple[Route, float]] = set()
        self._failed: dict[tuple[tuple[Route, ...], float], tuple[Violation, Frame]] = {}
        self._spare_kwh: dict[str, float] = defaultdict(float)

    def run(self, schedule: Schedule, to_beat: float) -> Candidate:
        """Once it can no longer restore the value `to_beat`, it ends with a plan of no steps."""
        self.replay.restart()
        moves = tuple(sorted(moves_of(schedule), key=lambda move: move.minute))
        current = {route.section: route for route in self.flow.map.present.routes}
        self.history = [_Progress(Forecast.after_the_trip(self.flow), current, moves)]
        while True:
            self.clock.check()
            if self.failures and (at_best := self._at_best()).value < to_beat:
                return Candidate((), add_up(self.outage, self.replay.frames[:1]), at_best, {})
            if self.now.pending and self.failures <= self.effort.failures:
                self._take_next()
            elif self._finish():
                return self._candidate()

    def _at_best(self) -> Topology:
        """Where it ends if every move that is still to come holds."""
        now, routes = self.now, set(self.now.current.values())
        for route in sorted((r for m in now.pending for r in m.routes), key=lambda r: r.number):
            if not route.parent or route.parent in routes:
                routes.add(route)
        loads = (unit for unit in (*now.done, *(m.load for m in now.pending)))
        on = (load for load in loads if isinstance(load, tuple) and load[0] in routes)
        return Topology(frozenset(routes), frozenset(on))

    @property
    def now(self) -> _Progress:
        return self.history[-1]

    def _take_next(self) -> None:
        offers = []
        for move in self._next_in_line():
            if offer := self._offer(move):
                offers.append(offer)
            elif not self._may_get_room(move):
                return self._cut_down(move)
        if not any(self._is_transfer(offer.move) for offer in offers) and self._swap():
            return None
        if not offers:
            pending = self.now.pending
            return self._replace(next(filter(self._is_transfer, pending), pending[0]))
        switching = min((o for o in offers if o.steps), key=self._urgency, default=None)
        load = min((o for o in offers if not o.steps), key=lambda o: o.minute, default=None)
        if load and not (switching and switching.steps[0].minute <= load.minute):
            self._carry_out([], load.minute, None)
        elif switching and switching.quiet:
            self._carry_out(switching.steps[:1], None, None, behalf=switching.move)
        elif switching:
            self._carry_out(switching.steps, None, switching.move)
        return None

    def _next_in_line(self, progress: _Progress | None = None) -> Iterator[Move]:
        """On each feeder, the moves of the earliest planned minute, and of its loads the first."""
        now, first, loading = progress or self.now, dict[Route, float](), set[Route]()
        for move in now.pending:
            if first.setdefault(move.feeder, move.minute) == move.minute and is_ready(
                move, now.current
            ):
                if not (move.load and move.feeder in loading):
                    yield move
                loading |= {move.feeder} if move.load else set()

    def _urgency(self, offer: _Offer) -> tuple[float, float]:
        """What need not wait goes first, and of that what brings most back for its time."""
        soonest = timed(offer.steps, self.replay.state)[-1].minute
        minutes = soonest - self.replay.state.minute
        freed = {
            self.now.current[r.section].feeder
            for r in offer.move.routes
            if r.section in self.now.current
        }
        waiting = sum(
            m.value
            for m in self.now.pending
            if m.feeder in freed | {offer.move.feeder} and m is not offer.move
        )
        return offer.minute - soonest, -(offer.move.value + waiting / 2) / minutes

    def _change(self, move: Move, now: _Progress) -> Change:
        columns = self.flow.columns
        units: Sequence[Route | Load] = [move.load] if move.load else move.routes
        return Change(columns.of_units(units), columns.of_units(left_dead(move, now.current)))

    def _offer(self, move: Move, allowance: float = 0) -> _Offer | None:
        state, now = self.replay.state, self.now
        switching = switching_for(move, now.current, state)
        steps = [*switching.quiet, *switching.live]
        soonest = timed(steps, state)[-1].minute if steps else np.floor(state.minute) + 1
        most = self.outage.scenario.switching.max_operations
        if most is not None and state.operations + len(steps) > most:
            return None
        if (minute := self._earliest(move, now, max(soonest, move.not_before), allowance)) is None:
            return None
        steps = timed(steps, state) if switching.quiet else timed(steps, state, minute)
        return _Offer(move, steps, len(switching.quiet), minute)

    def _earliest(
        self, move: Move, now: _Progress, minute: float | None, allowance: float = 0
    ) -> float | None:
        """By the limits and, on a store, by the energy that this and the later moves need."""
        change, name = self._change(move, now), move.feeder.lineage[0].generator
        stored = name and self.outage.network.generators[name].kwh
        while minute is not None:
            minute = now.forecast.earliest(change, minute, self.errors, allowance)
            if minute is None or not (name and stored):
                break
            forecast = now.forecast.after(change, minute)
            for later in now.pending if minute < move.minute else ():
                if later is not move and later.feeder is move.feeder:
                    forecast = forecast.after(self._change(later, now), later.minute)
            if forecast.kwh(name, self.errors) <= stored - self._spare_kwh[name]:
                break
            minute = np.floor(minute) + 1
        return minute

    def _may_get_room(self, move: Move) -> bool:
        """Whether a transfer that is still to come takes load off its feeder."""
        current, others = (
            self.now.current,
            (other for other in self.now.pending if other is not move),
        )
        moving = (current.get(route.section) for other in others for route in other.routes)
        return any(route and route.is_present and route.feeder is move.feeder for route in moving)

    def _cut_down(self, move: Move) -> None:
        """The most of it that fits goes ahead, and the rest follows by itself."""
        if self._is_put_to_ac(move, self.effort.sheddable):
            return None
        parts, kept = (
            moves_of(dict.fromkeys(move.routes, move.minute), apart=True),
            tuple[Route, ...](),
        )
        for part in parts if len(parts) > 1 else ():
            trial = replace(move, routes=(*kept, *part.routes))
            if len(trial.heads) == 1 and is_ready(trial, self.now.current) and self._offer(trial):
                kept = trial.routes
        if any(route.section.has_load for route in kept) and len(kept) < len(move.routes):
            return self._split(move, kept)
        return None if self._is_put_to_ac(move, self.effort.doubt) else self._replace(move)

    def _is_put_to_ac(self, move: Move, allowance: float) -> bool:
        """Only AC may rule a move out, so once on each feeder a narrow miss is tried."""
        if not (self.effort.polish and move.routes) or (move.feeder, allowance) in self._doubted:
            return False
        if not (offer := self._offer(move, allowance)):
            return False
        self.improvised = True
        self._doubted.add((move.feeder, allowance))
        self._carry_out(timed(offer.steps, self.replay.state, offer.minute), None, move)
        return True

    def _split(self, move: Move, kept: tuple[Route, ...]) -> None:
        self.improvised = True
        rest: Schedule = {route: move.minute + 0.5 for route in move.routes if route not in kept}
        self._replace(move, replace(move, routes=kept, failures=0), *moves_of(rest))

    def _is_transfer(self, move: Move) -> bool:
        return any(r.section.must_stay_live for r in move.routes)

    def _swap(self) -> bool:
        """Where no transfer can go first, two may go together."""
        transfers = [m for m in self.now.pending if self._is_transfer(m) and len(m.heads) == 1]
        for one, other in permutations(transfers, 2):
            minute = min(one.minute, other.minute)
            both = replace(one, routes=one.routes + other.routes, minute=minute, in_parallel=False)
            alone = is_ready(one, self.now.current) and self._offer(one)
            if not alone and is_ready(both, self.now.current) and self._offer(both):
                self._replace(other)
                self._replace(one, both)
                return True
        return False

    def _replace(self, move: Move, *by: Move) -> None:
        pending = [each for old in self.now.pending for each in (by if old is move else (old,))]
        self.history[-1] = replace(self.now, pending=tuple(sorted(pending, key=lambda m: m.minute)))

    def _after(self, now: _Progress, move: Move, minute: float) -> _Progress:
        change = self._change(move, now)
        dead = left_dead(move, now.current)
        current = {section: route for section, route in now.current.items() if route not in dead}
        return _Progress(
            now.forecast.after(change, minute),
            current | {route.section: route for route in move.routes},
            tuple(other for other in now.pending if other is not move),
            {**now.done, **dict.fromkeys([move.load] if move.load else move.routes, minute)},
            latest=(*now.latest, move),
        )

    def _carry_out(
        self, steps: list[Step], minute: float | None, move: Move | None, behalf: Move | None = None
    ) -> None:
        """These steps, which complete `move` if there is one, with every load that fits then."""
        minute = steps[-1].minute if minute is None else minute
        after = replace(self.now, latest=())
        after = self._after(after, move, minute) if move else after
        after = self._with_loads(after, minute)
        if move and after.latest == (move,) and (known := self._failed.get((move.routes, minute))):
            return self._reconsider(move, *known, learnt=False)  # what was learnt changed nothing
        last = [*self._load_steps(after, move, minute), *steps[-1:]]
        for group in (*([step] for step in steps[:-1]), last):
            self.tuner.advance(group[0].minute if group else minute, group)
        if broken := self.replay.violations:
            return self._fail(after, broken[0], (*after.latest, *filter(None, [behalf])))
        self._learn(after.forecast, self.replay.frames[-1])
        return self.history.append(replace(after, mark=self.replay.checkpoint()))

    def _with_loads(self, after: _Progress, minute: float) -> _Progress:
        """Those whose turn it is; then smaller ones, in room that a large one cannot use yet."""

        def fits(move: Move) -> bool:
            return self._earliest(move, after, max(minute, move.not_before)) == minute

        while move := next((m for m in self._next_in_line(after) if m.load and fits(m)), None):
            after = self._after(after, move, minute)
        horizon = self.outage.scenario.switching.horizon_minutes
        queue = [move for move in after.pending if move.minute <= horizon]
        waiting = [
            place
            for place, move in enumerate(queue)
            if move.load and not move.failures and is_ready(move, after.current)
        ]
        if waiting and not self.outage.scenario.has_stored_energy:
            changes = [self._change(move, after) for move in queue]
            for place in after.forecast.fillers(changes, waiting, minute, self.errors):
                after = self._after(after, queue[place], minute)
        return after

    def _load_steps(self, after: _Progress, move: Move | None, minute: float) -> Iterator[Step]:
        """A switched load that is not to come back with its section is opened beforehand."""
        state, picked = self.replay.state, {each.load[1] for each in after.latest if each.load}
        arriving = [block for route in (move.routes if move else ()) for block in route.blocks]
        for block in (block for block in arriving if block.is_switched and block not in picked):
            yield from (Step(minute, "open", load.name, "sectionalise") for load in block.devices)
        for block in (each.load[1] for each in after.latest if each.load):
            if state.shed[block.loads[0]]:
                yield from (Step(minute, "close", load.name, "restore") for load in block.devices)

    def _learn(self, forecast: Forecast, frame: Frame) -> None:
        if frame.values is not None and frame.fresh and self.effort.cuts:
            self.lessons = self.lessons.with_state(
                self.flow, forecast.levels(frame.time), frame, stage=2
            )
            self.errors = self.lessons.corrections.errors(self.flow)

    def _fail(self, after: _Progress, broken: Violation, moves: Sequence[Move]) -> None:
        self.failures += 1
        errors = self.errors
        frames = self.replay.frames[self.now.mark.frames :]
        bounds = self.replay.bounds
        frame = next((f for f in frames if bounds.violations(f.minute, f.values)), frames[-1])
        by_waiting = frame.state is self.replay.frames[self.now.mark.frames - 1].state
        if not moves or broken.kind == "energy" or (by_waiting and broken.kind in _LIMITS):
            self._learn(self.now.forecast, frame)
            moves = self._go_back(broken)
        elif frame is frames[-1] and not frame.state.in_parallel:
            self._learn(after.forecast, frame)
        self.replay.rewind(self.now.mark)
        if not moves:
            return
        move, is_dry = moves[0 if moves[0].routes else -1], broken.kind == "energy"
        if len(moves) == 1 and move.routes and not (is_dry or frame.state.in_parallel):
            self._failed[move.routes, after.done.get(move.routes[0], -1)] = broken, frame
        self._reconsider(move, broken, frame, is_dry or bool((self.errors > errors + 0.5).any()))

    def _go_back(self, broken: Violation) -> Sequence[Move]:
        """What failed is the state itself, as time went by: undo the last move that bears on it."""
        if broken.kind == "energy":
            self._spare_kwh[broken.element] += (broken.value or 0) - (broken.limit or 0)
        flow = self.flow
        excess = flow.excess(self.now.forecast.levels(broken.minute), self.errors)
        blamed = flow.routes[flow.route[excess.argmax()]] if len(excess) else None
        for place in reversed(range(1, len(self.history))):
            moves = self.history[place].latest
            bearing = [
                m
                for m in moves
                if not blamed or blamed.section.is_trunk or m.feeder is blamed.feeder
            ]
            if bearing or (moves and not any(each.latest for each in self.history[:place])):
                del self.history[place:]
                return bearing or moves
        del self.history[1:]
        self.failures = self.effort.failures + 1
        return self.now.pending

    def _reconsider(self, move: Move, broken: Violation, frame: Frame, learnt: bool) -> None:
        again = replace(move, failures=move.failures + 1)
        if move.in_parallel and frame.state.in_parallel:
            return self._replace(move, replace(move, in_parallel=False))
        if broken.kind not in _LIMITS or again.failures > self.effort.move_failures:
            return self._replace(move)
        if learnt:
            return self._replace(move, again)
        parts = moves_of(dict.fromkeys(move.routes, move.minute), apart=True)
        loaded = [n for n, part in enumerate(parts) if any(r.section.has_load for r in part.routes)]
        if len(loaded) > 1 and len(move.heads) == 1:  # nothing was learnt, so try half
            half = parts[: loaded[(len(loaded) - 1) // 2] + 1]
            return self._split(move, tuple(route for part in half for route in part.routes))
        later = frame.minute + self.flow.columns.cooling_minutes
        return self._replace(move, replace(again, not_before=later, failures=again.failures + 1))

    def _finish(self) -> bool:
        self.tuner.finish()
        if not (broken := self.replay.violations) or len(self.history) == 1:
            return True
        self._fail(self.now, broken[0], ())
        return False

    def _candidate(self) -> Candidate:
        """Without the steps that were taken for a move that never came."""
        replay, now = self.replay, self.now
        ever_live = np.any([frame.state.supply.live for frame in replay.frames], axis=0)
        switches = self.outage.network.switches
        steps = [
            s
            for s in replay.steps
            if s.element not in switches or ever_live[list(switches[s.element].zones)].any()
        ]
        totals = add_up(self.outage, replay.frames)
        totals = replace(totals, operations=totals.operations - len(replay.steps) + len(steps))
        loads = frozenset(unit for unit in now.done if not isinstance(unit, Route))
        topology = Topology(frozenset(now.current.values()), loads)
        return Candidate(tuple(steps), totals, topology, now.done, self.improvised)
