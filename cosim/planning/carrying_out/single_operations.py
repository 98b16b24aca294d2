"""Plans one operation at a time, for what a choice of routes cannot express.

A route takes a section straight to its final supply. But the normal state also has dead switches
and tap controls, and the way to it may have to borrow a tie for a while. Planned work takes load
off on purpose. And a log may end with a loop closed or a fault live, which no routes describe.
"""

import heapq
import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from cosim.base.arrays import Flags
from cosim.base.budget import Budget, Mechanism
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.demand import SETTLED
from cosim.network.state import State, is_operation
from cosim.network.stepping import take_steps
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import timed
from cosim.planning.carrying_out.remedies import LIMIT_KINDS
from cosim.planning.obstacles import with_what_lifts_it

log = logging.getLogger(__name__)
_OPERATIONS_PER_DEVICE = 2  # a switch that is out of place takes its own, and often a partner's
_COOLED = 0.01  # of a load's normal demand


def safe_openings(replay: SearchReplay) -> Iterator[SearchReplay]:
    """For a start that is not safe: forks that make it safe by one opening, the gentlest first."""
    start, network = replay.state, replay.problem.network
    trials = []
    for name in sorted(filter(start.may_operate, start.closed)):
        steps = timed(
            [Step(0, "open", name, "isolate" if start.live_faults else "transfer")], start
        )
        if not take_steps(state := start.copy(), steps[0].minute, steps):
            dropped = state.on ^ start.on
            is_harmless = not (dropped & ~start.may_stay_off).any()
            if is_harmless and (state.is_safe or state.extra_loops < start.extra_loops):
                order = network.load_kw[dropped].sum(), name in network.normally_closed
                trials.append((order, steps))
    for _, steps in sorted(trials, key=lambda trial: trial[0]):
        (fork := replay.fork()).advance(steps[0].minute, steps)
        if not fork.violations:
            yield fork


@dataclass(frozen=True, eq=False)
class _Node:
    replay: SearchReplay  # up to the last state that could last
    transfer: tuple[Step, ...]  # the operations since, which AC has not yet seen
    state: State  # after those


@dataclass(frozen=True, eq=False)
class Target:
    """The switches and generators that are to end closed."""

    closed: frozenset[str]
    # Around planned work, the loads that may be transferred and no more. None for the normal state.
    staying_on: Flags | None = None
    drops_load_last: bool = False  # the other loads keep their supply until every transfer is made

    @property
    def is_normal(self) -> bool:
        return self.staying_on is None

    def differences(self, state: State) -> list[str]:
        """The devices that are not yet as they should be."""
        return state.abnormal() if self.is_normal else sorted(state.closed ^ self.closed)

    def minutes_from(self, state: State, apart_from: Collection[str] = ()) -> float:
        return state.minutes_to_operate(set(self.differences(state)).difference(apart_from))

    def interrupted(self, state: State) -> Flags:
        if self.staying_on is None:
            return state.interrupted
        return state.interrupted | (self.staying_on & ~state.on)

    def forbids(self, before: State, after: State) -> bool:
        """A transfer that takes so long that it is an outage, or a load that goes off too soon."""
        if self.staying_on is None:
            return False
        is_dropped = before.on & ~after.on & ~self.interrupted(after)
        is_too_soon = self.drops_load_last and is_dropped.any() and self.closed - after.closed
        return bool(is_too_soon or (after.cold_since == after.minute)[self.staying_on].any())


class OperationSearch:
    """A best-first search over switch states: the fewest operations, done and still needed."""

    def __init__(self, budget: Budget, target: Target) -> None:
        self.budget, self.clock, self.target = budget, budget.clock, target
        self._obstacle: Violation | None = None  # from the state that came nearest to the target
        self._obstacle_rank = (np.inf, True)
        self._queue: list[tuple[float, float, int, _Node, list[Step]]] = []
        self._seen, self._order = set[object](), count()

    def why_it_failed(self) -> str:
        reasons = [with_what_lifts_it(self._obstacle)] if self._obstacle else []
        if self.clock.ran_short or self._queue:
            reasons.append("Not every detour was tried; a higher solver.time_limit allows more")
        return ". ".join(reasons) or "no order of operations was found that the rules allow"

    def search(self, starts: Sequence[SearchReplay]) -> SearchReplay | None:
        """A replay from any of the `starts` to the target, and finished if that is normal.

        A later call goes on where the last one stopped, with as much work again.
        """
        for start in starts:
            is_new = frozenset(self.target.differences(start.state)) not in self._seen
            if is_new and (found := self._finish_or_go_on(start)):
                return found
        budget = self.budget.share(1 / 2)  # the way to normal is sought twice
        while self._queue and budget.allows(Mechanism.SINGLE_OPERATIONS) and not budget.is_spent:
            self.clock.check()
            *_, node, steps = heapq.heappop(self._queue)
            if (replay := self._try_steps(node, steps)) and (
                found := self._finish_or_go_on(replay)
            ):
                return found
        return None

    def _finish_or_go_on(self, replay: SearchReplay) -> SearchReplay | None:
        """The replay, if it is at the target and holds. Otherwise its next steps are queued."""
        node = _Node(replay, (), replay.state)
        self._seen.add(frozenset(differences := self.target.differences(node.state)))
        if differences:
            self._queue_steps_from(node)
            return None
        if not self.target.is_normal:
            return replay
        (finished := replay.fork()).finish()
        if not (finished.violations or finished.excess_left()):
            return finished
        self._seen.remove(frozenset())
        self._keep_as_obstacle(node, finished.violations)
        return None

    def _queue_steps_from(self, node: _Node) -> None:
        left = len(self.target.differences(node.state))
        for steps, is_nearer in _next_steps(node.state, self.target, bool(node.transfer)):
            after = left - len(steps) if is_nearer else left + 1
            cost = node.state.operations + 1 + _OPERATIONS_PER_DEVICE * after
            if steps[0].action == "open" and not (self.target.is_normal or node.state.in_parallel):
                cost += _OPERATIONS_PER_DEVICE * len(node.transfer)  # customers wait for it
            heapq.heappush(self._queue, (cost, after, next(self._order), node, steps))

    def _try_steps(self, node: _Node, steps: list[Step]) -> SearchReplay | None:
        """The replay after these steps, if they hold and end a transfer. Otherwise None."""
        state, network = node.state.copy(), node.state.network
        self.clock.work += 1e-5 * (30 + len(network.switches))
        minute, group = next(by_minute(_at_the_earliest(steps, state)))
        if breaches := take_steps(state, minute, group):
            self._keep_as_obstacle(node, breaches, steps)
            return None
        if self.target.forbids(node.state, state):
            return None
        transfer, interrupted = (*node.transfer, *steps), self.target.interrupted(state)
        if state.in_parallel or interrupted.any():
            minutes_off = minute - state.off_since[interrupted]
            key = node.replay, frozenset(state.closed), minutes_off.tobytes()
            if key not in self._seen and not state.outage.demand.is_cold(minutes_off).any():
                self._seen.add(key)
                self._queue_steps_from(_Node(node.replay, transfer, state))
            return None
        if frozenset(self.target.differences(state)) in self._seen:
            return None
        replay = self._as_early_as_it_holds(node.replay, _with_purposes(transfer, self.target))
        self._keep_as_obstacle(node, replay.violations, steps)
        return None if replay.violations else replay

    def _as_early_as_it_holds(self, before: SearchReplay, steps: list[Step]) -> SearchReplay:
        """If it holds at no minute, the replay of the attempt that had the best chance."""

        def after_waiting(minutes: float) -> SearchReplay:
            timed_steps = _at_the_earliest(steps, before.state, minutes)
            (replay := before.fork()).carry_out(timed_steps, stop_at_a_violation=True)
            return replay

        at_once, waits = after_waiting(0), _useful_waits(before.state, steps, self.target)
        if not (at_once.violations and at_once.violations[0].kind in LIMIT_KINDS and waits):
            return at_once
        if before.problem.scenario.time.shapes != "none":
            return next((r for r in map(after_waiting, waits) if not r.violations), at_once)
        # Load only cools, so halving finds the shortest wait.
        too_short, enough, best = 0, waits[-1], after_waiting(waits[-1])
        while not best.violations and enough - too_short > 1:
            trial = after_waiting(middle := (too_short + enough) // 2)
            if trial.violations:
                too_short = middle
            else:
                enough, best = middle, trial
        return best

    def _keep_as_obstacle(
        self, node: _Node, broken: list[Violation], steps: Sequence[Step] = ()
    ) -> None:
        """Keeps the nearest failure. A mere loop explains nothing, nor does a detour."""
        differences = self.target.differences(node.state)
        is_telling = broken and broken[0].kind not in ("loop", "island_tied")
        if is_telling and all(step.element in differences for step in steps):
            rank = len(self.target.differences(node.replay.state)), broken[0].kind == "timing"
            if rank < self._obstacle_rank:
                what = " and ".join(f"{s.action} {s.element}" for s in (*node.transfer, *steps[:1]))
                lead = f"with the next step ({what})" if what else "in the normal state"
                message = f"{lead}, {broken[0].message}"
                log.debug("single operations: %s", message)
                self._obstacle, self._obstacle_rank = replace(broken[0], message=message), rank


def _next_steps(
    state: State, target: Target, in_a_transfer: bool
) -> Iterator[tuple[list[Step], bool]]:
    """Each thing that could be done next, and whether it brings its devices to the target."""
    network, rules, live = state.network, state.outage.rules, state.supply.live
    tidies_up = target.is_normal and not in_a_transfer
    for name in state.settings if tidies_up else ():
        yield [Step(0, "auto", name, "adjust")], True
    names = list(filter(state.may_operate, (*network.switches, *network.generators)))
    for name in sorted(names, key=state.closed.__contains__):  # a close interrupts no one
        closing = name not in state.closed
        yield [Step(0, "close" if closing else "open", name)], closing == (name in target.closed)
    waiting = {
        bus: [index for index in loads if state.shed[index]]
        for bus, loads in rules.load_switches.items()
        if tidies_up and state.shed[list(loads)].any() and live[network.zone_of[bus]]
    }
    for loads in waiting.values():
        yield [Step(0, "close", network.loads[index].name, "restore") for index in loads], True


def _at_the_earliest(steps: Sequence[Step], state: State, wait: float = 0) -> list[Step]:
    """A transfer's operations stay close together. Other steps take the next whole minute."""
    if not is_operation(steps[0], state.network):
        return [replace(step, minute=float(np.floor(state.minute)) + 1 + wait) for step in steps]
    return timed(steps, state, timed(steps, state)[-1].minute + wait)


def _useful_waits(state: State, steps: Sequence[Step], target: Target) -> list[int]:
    """In minutes, for as long as waiting changes anything and leaves time for the other steps."""
    outage, scenario = state.outage, state.outage.scenario
    needed = target.minutes_from(state, apart_from=[step.element for step in steps])
    latest = int(outage.timeline.horizon - needed - _at_the_earliest(steps, state)[-1].minute)
    if scenario.time.shapes != "none":  # planned work keeps to its hour
        every = max(1, int(scenario.time.check_minutes))
        return list(range(every, latest + 1, every)) if target.is_normal else []
    is_cold = (state.demand(state.minute) - state.demand(SETTLED)).max(initial=0) > _COOLED
    pv_is_due = (np.isfinite(state.der_from) & (state.der_from > state.minute)).any()
    return [latest] if latest > 0 and (is_cold or pv_is_due) else []


def _with_purposes(steps: Sequence[Step], target: Target) -> list[Step]:
    if len(steps) > 1:
        return [replace(step, purpose=step.purpose or "transfer") for step in steps]
    (step,) = steps
    opening = "sectionalise" if target.is_normal else "clearance"
    purpose = "restore" if step.action == "close" else opening
    return [replace(step, purpose=step.purpose or purpose)]
