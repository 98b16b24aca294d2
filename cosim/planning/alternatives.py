"""Other plans than the best: those that give up some load to save what a control room minds."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cosim.base.budget import Mechanism
from cosim.base.clock import OutOfTimeError
from cosim.base.settings import PART_SHARE
from cosim.inputs.steps import by_minute
from cosim.planning.draft import Draft, draft_of
from cosim.planning.loop import run_search
from cosim.planning.search import Search

_ALIKE_PLANS = 0.1  # two plans whose figures, each as a share of the highest, differ by less in all
_MUCH_SOONER = 0.8  # of the unserved energy, for a plan to count as the quicker one


def explore(search: Search, count: int) -> None:
    """Adds plans to the findings."""
    with suppress(OutOfTimeError):
        _search_the_gaps(search, count)
        search.findings.plans += _cut_short(search, search.findings.best_first()[0])


def _search_the_gaps(search: Search, count: int) -> None:
    """Between two plans on the front, an operation is priced at the load that it brings there."""
    tried = set[tuple[Draft, Draft]]()
    for _ in range(max(1, count - 1)):
        gaps = [pair for pair in pairwise(_front(search.findings.plans)) if pair not in tried]
        if not (gaps := [pair for pair in gaps if _apart(*pair)[1] > 2]):
            return
        tried.add(pair := max(gaps, key=lambda pair: np.prod(_apart(*pair))))
        value, operations = _apart(*pair)
        budget = search.budget.share(PART_SHARE / count)
        priced = search.with_operation_price(value / operations, pair[0], budget)
        run_search(priced, [Mechanism.STAGE_1])


def _cut_short(search: Search, plan: Draft) -> Iterator[Draft]:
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
                yield draft_of(replay, plan.topology)
            replay.rewind(mark)


def choose(best: Draft, plans: Sequence[Draft], count: int) -> list[Draft]:
    """The one that brings most back for its operations, then each time the most unlike the rest."""
    useful = (plan for plan in plans if plan.totals.value > 0 and not plan.excess_left)
    pool = [plan for plan in useful if not _is_no_better(plan, best)]
    pool = list(_undominated(sorted(pool, key=lambda plan: plan.totals.unserved_kwh)))
    scale = np.max([_figures(plan) for plan in (best, *pool)], axis=0) + 1e-9
    place = {plan: _figures(plan) / scale for plan in (best, *pool)}
    chosen = [best]

    def merit(plan: Draft) -> float:
        if len(chosen) == 1:
            return place[plan][0] - place[plan][1]
        return min(float(np.abs(place[plan] - place[other]).sum()) for other in chosen)

    while pool and len(chosen) <= count:
        chosen.append(max(pool, key=merit))
        pool = [plan for plan in pool if merit(plan) > _ALIKE_PLANS]
    return sorted(chosen[1:], key=lambda plan: (plan.totals.operations, plan.totals.value))


def _figures(plan: Draft) -> np.ndarray:
    totals = plan.totals
    return np.array([totals.value, totals.operations, totals.interrupted_kw, totals.generators])


def _undominated(plans: Sequence[Draft]) -> Iterator[Draft]:
    """Of two that are as good as each other, the first."""
    for place, plan in enumerate(plans):
        better = [other for other in plans if other is not plan and _is_no_better(plan, other)]
        if all(other in plans[place:] and _is_no_better(other, plan) for other in better):
            yield plan


def _is_no_better(plan: Draft, other: Draft) -> bool:
    own, theirs = plan.totals, other.totals
    sooner = own.unserved_kwh < _MUCH_SOONER * theirs.unserved_kwh
    return (
        own.value <= theirs.value * (1 + 1e-9)
        and own.operations >= theirs.operations
        and own.interrupted_kw >= theirs.interrupted_kw - 0.005
        and own.generators >= theirs.generators
        and not (sooner and plan.steps[-1].minute < other.steps[-1].minute)
    )


def _front(plans: Sequence[Draft]) -> list[Draft]:
    """From doing nothing on, each plan that restores more than any with fewer operations."""
    front: list[Draft] = []
    for plan in sorted(plans, key=lambda plan: (plan.totals.operations, -plan.totals.value)):
        if not front or plan.totals.value > front[-1].totals.value:
            front.append(plan)
    return front


def _apart(fewer: Draft, more: Draft) -> tuple[float, int]:
    return more.totals.value - fewer.totals.value, more.totals.operations - fewer.totals.operations
