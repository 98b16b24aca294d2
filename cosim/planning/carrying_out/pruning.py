"""Leaves out each operation, and each pair of them, that a plan does as well without.

A trial that the rules allow is replayed from where it first differs, up to its first violation.
"""

import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import OutOfTimeError
from cosim.base.settings import PART_SHARE
from cosim.inputs.steps import Step, by_minute
from cosim.network.state import State, is_operation
from cosim.network.stepping import check_end, take_steps
from cosim.opendss.judging.replay import Checkpoint
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.optimize.prices import Prices
from cosim.planning.draft import Draft, draft_of
from cosim.planning.findings import Findings

log = logging.getLogger(__name__)
LeftOut = tuple[Step, ...]  # in the order of the plan


def prune_the_best(findings: Findings, replay: SearchReplay, budget: Budget) -> None:
    """Adds the best plan without its needless operations.

    A plan that restores more may rank lower only for its needless operations, so it is pruned too.
    """
    prices, ranked = findings.prices, findings.best_first()
    near = (plan for plan in ranked if plan.score(prices) >= ranked[0].score(prices) - prices.gap)
    fullest = max(near, key=lambda plan: round(plan.totals.value, 6))
    for plan in dict.fromkeys([ranked[0], fullest]):
        if budget.allows(Mechanism.PRUNING) and plan.totals.operations and not plan.excess_left:
            _prune(plan, findings, replay, budget.share(PART_SHARE / 2))


def _prune(plan: Draft, findings: Findings, replay: SearchReplay, budget: Budget) -> None:
    (opening := replay.fork(Checkpoint())).carry_out(findings.first_steps)
    start = opening.continued() if findings.first_steps else opening
    pruner = _Pruner(start, plan, findings.prices)
    closed_up, to_beat = None, findings.best_first()[0].rank(findings.prices)
    with suppress(OutOfTimeError):
        while pruner.leave_out_what_it_can(budget):
            closed_up = _closed_up(pruner.plan.steps, plan.steps, start.state)
            if pruner.plan.rank(findings.prices) > to_beat:
                findings.on_a_better_plan((*findings.first_steps, *closed_up))
        if closed_up is not None:
            pruner.take_if_better(closed_up)
    findings.plans += [pruner.plan] * (pruner.plan is not plan)


class _Pruner:
    def __init__(self, start: SearchReplay, plan: Draft, prices: Prices) -> None:
        self.prices, self.network = prices, start.problem.network
        # The replay follows the plan as far as a trial has needed, with a mark before each minute.
        self._replay, self._marks = start.fork(), [Checkpoint()]
        self._adopt(plan)

    def leave_out_what_it_can(self, budget: Budget) -> bool:
        """Returns whether it has left anything out, after which more may be needless."""
        before = self.plan
        for left_out in list(self._trials()):
            if all(step in self._place for step in left_out) and not budget.is_spent:
                budget.clock.check()
                if self._passes_the_screen(left_out) and self.take_if_better(self._rest(left_out)):
                    log.debug(
                        "needless: %s", ", ".join(f"{s.action} {s.element}" for s in left_out)
                    )
        return self.plan is not before

    def take_if_better(self, steps: Sequence[Step]) -> bool:
        minutes = list(by_minute(steps))
        pairs = enumerate(zip(minutes, self._minutes, strict=False))
        shared = next((place for place, (new, old) in pairs if new != old), len(minutes))
        replay, marks = self._replay_up_to(shared), self._marks[: shared + 1]
        for minute, group in minutes[shared:]:
            if not replay.violations:
                replay.advance(minute, group)
                marks.append(replay.checkpoint())
        if not replay.violations:
            replay.finish()
        if replay.violations:
            return False
        found = draft_of(replay)
        trial = replace(self.plan, steps=found.steps, totals=found.totals)
        trial = replace(trial, excess_left=found.excess_left)
        is_as_normal = replay.state.is_normal or not self._states[-1].is_normal
        if is_better := is_as_normal and trial.rank(self.prices) > self.plan.rank(self.prices):
            self._replay, self._marks = replay, marks
            self._adopt(trial)
        return is_better

    def _adopt(self, plan: Draft) -> None:
        """`_states` has the state before each minute's steps, and the last one."""
        self.plan, self._minutes = plan, list(by_minute(plan.steps))
        self._place = {step: n for n, (_, group) in enumerate(self._minutes) for step in group}
        self._states = [self._replay.frames[0].state]
        for minute, group in self._minutes:
            self._states.append(state := self._states[-1].copy())
            take_steps(state, minute, group)

    def _replay_up_to(self, place: int) -> SearchReplay:
        """A fork that stands before the steps of this minute of the plan."""
        if place < len(self._marks):
            return self._replay.fork(self._marks[place])
        replay = self._replay.fork()
        for minute, group in self._minutes[len(self._marks) - 1 : place]:
            replay.advance(minute, group)
            self._marks.append(replay.checkpoint())
        self._replay = replay
        return replay.fork()

    def _trials(self) -> Iterator[LeftOut]:
        """Two operations of one switch, or a transfer and its return. Or a switch's last operation:
        alone, paired, or with its preparation.

        Operations that cancel out cost no load, so those trials come first.
        """
        operations = [step for step in self.plan.steps if is_operation(step, self.network)]
        last = {step.element: step for step in operations}
        backwards = list(enumerate(operations))[::-1]
        undoing, following = dict[Step, Step](), dict[str, Step]()  # the next on the same switch
        for step in reversed(operations):
            if step.element in following:
                undoing[step] = following[step.element]
            following[step.element] = step
        yield from undoing.items()
        for one, other in pairwise(operations):
            is_a_transfer = (
                one.purpose == other.purpose == "transfer" and one.action != other.action
            )
            if is_a_transfer and one in undoing and other in undoing and undoing[one] != other:
                yield tuple(
                    sorted((one, other, undoing[one], undoing[other]), key=operations.index)
                )
        for place, step in backwards:
            later = operations[place + 1 :]
            if last[step.element] is step and not self._states[-1].is_normal:
                partners = (each for each in self._partners(step, later) if each in last.values())
                yield from ((step, partner) for partner in partners)
                yield (step,)
                preparing = [
                    each
                    for each in operations[:place]
                    if each in last.values() and self._first_felt(each) == self._place[step]
                ]
                yield from [(*preparing, step)] * bool(preparing)

    def _partners(self, step: Step, later: Sequence[Step]) -> Iterator[Step]:
        """The close that feeds the far side of an opening, or the opening that ends a parallel."""
        if step.action == "close":
            yield from later[: self._states[self._place[step] + 1].in_parallel]
        else:
            zones = self._zones(step)
            fed = (s for s in later if self._states[self._place[s] + 1].supply.live[zones].all())
            yield from (each for each in list(fed)[:1] if each.action == "close")

    def _zones(self, step: Step) -> list[int]:
        return [self.network.zone_of[bus] for bus in self.network.buses_of(step.element)]

    def _first_felt(self, step: Step) -> int:
        """The place of the first minute, from its own on, in which its switch has a live side."""
        zones, states = self._zones(step), self._states
        live = (
            n for n in range(self._place[step], len(states)) if states[n].supply.live[zones].any()
        )
        return max(self._place[step], next(live, len(states)) - 1)

    def _rest(self, left_out: LeftOut) -> list[Step]:
        """Without the steps on the loads of a zone that no longer comes back."""
        steps = [step for step in self.plan.steps if step not in left_out]
        end = self._states[-1].copy()
        for step in left_out:
            end.closed ^= {step.element}
        end.settle()
        loads, live = self.network.load_index, end.supply.live[self.network.load_zones]
        return [step for step in steps if step.element not in loads or live[loads[step.element]]]

    def _passes_the_screen(self, left_out: LeftOut) -> bool:
        """With no power flow."""
        place = min(map(self._first_felt, left_out))
        state = self._states[place].copy()
        for step in (step for step in left_out if self._place[step] < place):
            state.closed ^= {step.element}
        for number, (minute, group) in enumerate(self._minutes[place:], start=place + 1):
            if take_steps(state, minute, [step for step in group if step not in left_out]):
                return False
            if state.is_at_rest and self._loses_too_much(state, self._states[number], left_out):
                return False
        return not check_end(state)

    def _loses_too_much(self, trial: State, planned: State, left_out: LeftOut) -> bool:
        """More than the operations that are left out would cost."""
        prices, worth = self.prices, self._replay.problem.worth
        saved = prices.operation * len(left_out) + prices.generator * any(
            step.element in self.network.generators for step in left_out
        )
        return bool(worth[planned.on].sum() - worth[trial.on].sum() > saved)


def _closed_up(steps: Sequence[Step], original: Sequence[Step], start: State) -> list[Step]:
    """An operation that followed the one before it at once still does, now that some are gone."""
    diary, were_prompt = copy.copy(start), set[float]()
    for step in (step for step in original if is_operation(step, start.network)):
        if step.minute <= diary.earliest(step.element) + 1e-6:
            were_prompt.add(step.minute)
        diary.book(step.minute, step.element)
    diary, found = copy.copy(start), list[Step]()
    starts = [step for step in steps if step.action == "start"]  # no operation waits for one
    for minute, group in by_minute(step for step in steps if step not in starts):
        operations = [step.element for step in group if is_operation(step, start.network)]
        if operations and minute in were_prompt:
            earliest = round(diary.earliest(operations[0]), 6)
            minute = min(minute, earliest if earliest > diary.minute else diary.minute + 1)
        diary.minute = minute
        for name in operations:
            diary.book(minute, name)
        found += [replace(step, minute=minute) for step in group]
    place = {(step.minute, step.element): n for n, step in enumerate(steps)}
    return sorted([*found, *starts], key=lambda s: (s.minute, place.get((s.minute, s.element), -1)))
