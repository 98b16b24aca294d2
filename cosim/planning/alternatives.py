"""Other plans than the best: those that give up some load to save what a control room minds."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cosim.base.clock import OutOfTimeError
from cosim.base.effort import ALIKE_PLANS, MUCH_SOONER
from cosim.inputs.steps import by_minute
from cosim.planning.candidate import Candidate, candidate_of
from cosim.planning.lessons import Lessons
from cosim.planning.loop import improve
from cosim.planning.search import Search
from cosim.planning.trials import polish


def explore(search: Search, lessons: Lessons, count: int) -> None:
    """Adds plans to the findings."""
    with suppress(OutOfTimeError):
        _search_the_gaps(search, lessons, count)
        search.findings.plans += _cut_short(search, search.findings.best_first()[0])


def _search_the_gaps(search: Search, lessons: Lessons, count: int) -> None:
    """Between two plans on the front, an operation is priced at the load that it brings there."""
    effort, tried = search.effort, set[tuple[Candidate, Candidate]]()
    share = effort.alternatives * lessons.effort_spent / count
    for _ in range(max(1, count - 1)):
        gaps = [pair for pair in pairwise(_front(search.findings.plans)) if pair not in tried]
        if not (gaps := [pair for pair in gaps if _apart(*pair)[1] > 2]):
            return
        tried.add(pair := max(gaps, key=lambda pair: np.prod(_apart(*pair))))
        value, operations = _apart(*pair)
        brief = replace(effort.briefly(share), total=lessons.effort_spent + share + 1e-9)
        priced = search.with_operation_price(value / operations, brief)
        best, lessons = improve(priced, pair[0], lessons)
        polish(priced, best, lessons)


def _cut_short(search: Search, plan: Candidate) -> Iterator[Candidate]:
    """The plan up to each pick-up by a switch, where that holds for good."""
    replay, is_operation = search.replay, search.problem.network.is_operation
    replay.restart()
    for minute, steps in list(by_minute(plan.steps))[:-1]:
        search.clock.check()
        replay.advance(minute, steps)
        if any(step.purpose == "restore" and is_operation(step.element) for step in steps):
            mark = replay.checkpoint()
            replay.finish()
            if not replay.violations:
                yield candidate_of(replay, plan.topology)
            replay.rewind(mark)


def choose(best: Candidate, plans: Sequence[Candidate], count: int) -> list[Candidate]:
    """The one that brings most back for its operations, then each time the most unlike the rest."""
    useful = (plan for plan in plans if plan.totals.value > 0 and not plan.excess_left)
    pool = [plan for plan in useful if not _is_no_better(plan, best)]
    pool = list(_undominated(sorted(pool, key=lambda plan: plan.totals.unserved_kwh)))
    scale = np.max([_figures(plan) for plan in (best, *pool)], axis=0) + 1e-9
    place = {plan: _figures(plan) / scale for plan in (best, *pool)}
    chosen = [best]

    def merit(plan: Candidate) -> float:
        if len(chosen) == 1:
            return place[plan][0] - place[plan][1]
        return min(float(np.abs(place[plan] - place[other]).sum()) for other in chosen)

    while pool and len(chosen) <= count:
        chosen.append(max(pool, key=merit))
        pool = [plan for plan in pool if merit(plan) > ALIKE_PLANS]
    return sorted(chosen[1:], key=lambda plan: (plan.totals.operations, plan.totals.value))


def _figures(plan: Candidate) -> np.ndarray:
    totals = plan.totals
    return np.array([totals.value, totals.operations, totals.interrupted_kw, totals.generators])


def _undominated(plans: Sequence[Candidate]) -> Iterator[Candidate]:
    """Of two that are as good as each other, the first."""
    for place, plan in enumerate(plans):
        better = [other for other in plans if other is not plan and _is_no_better(plan, other)]
        if all(other in plans[place:] and _is_no_better(other, plan) for other in better):
            yield plan


def _is_no_better(plan: Candidate, other: Candidate) -> bool:
    own, theirs = plan.totals, other.totals
    sooner = own.unserved_kwh < MUCH_SOONER * theirs.unserved_kwh
    return (
        own.value <= theirs.value * (1 + 1e-9)
        and own.operations >= theirs.operations
        and own.interrupted_kw >= theirs.interrupted_kw - 0.005
        and own.generators >= theirs.generators
        and not (sooner and plan.steps[-1].minute < other.steps[-1].minute)
    )


def _front(plans: Sequence[Candidate]) -> list[Candidate]:
    """From doing nothing on, each plan that restores more than any with fewer operations."""
    front: list[Candidate] = []
    for plan in sorted(plans, key=lambda plan: (plan.totals.operations, -plan.totals.value)):
        if not front or plan.totals.value > front[-1].totals.value:
            front.append(plan)
    return front


def _apart(fewer: Candidate, more: Candidate) -> tuple[float, int]:
    return more.totals.value - fewer.totals.value, more.totals.operations - fewer.totals.operations
