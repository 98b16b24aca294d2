"""The search: find a first plan, then let the two MILPs re-plan one part at a time."""

import logging
from dataclasses import replace

from cosim.base.clock import OutOfTimeError
from cosim.linear.corrections import Corrections
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.parts import Parts, dark_areas
from cosim.planning.rounds import Stop
from cosim.planning.stages import Stages

log = logging.getLogger(__name__)


def search(stages: Stages) -> tuple[Stop, Lessons]:
    """`stages.findings` gets every plan that held."""
    best, lessons = stages.first_plan()
    try:
        if not best.cannot_be_beaten(stages.prices):
            best, lessons = improve(stages, best, lessons)
        for number in range(1, _count_fresh_looks(stages, lessons) + 1):
            if _may_gain_by_a_fresh_look(stages, best, lessons):
                best, lessons = fresh_look(number, stages, best, lessons)
    except OutOfTimeError:
        return Stop.TIME_LIMIT, lessons
    if best.restores_all(stages.prices) and not best.excess_left:
        return Stop.ALL_RESTORED if stages.prices.most_value else Stop.RELIEVED, lessons
    return Stop.WORK_LIMIT if lessons.effort_spent >= stages.effort.total else Stop.NO_GAIN, lessons


def improve(
    stages: Stages, best: Candidate, lessons: Lessons, look: int = 0
) -> tuple[Candidate, Lessons]:
    parts = Parts(stages.map, stages.effort, stages.overloaded_zones, look)
    before, fell_short = best, False
    while batch := parts.next(best, lessons.effort_spent, fell_short):
        for _ in range(stages.effort.proposals):
            topology, lessons = stages.choose_topology(batch, best, lessons)  # stage 1
            if topology is None:
                fell_short = False
                break
            schedule, lessons = stages.schedule_switching(topology, best, lessons)  # stage 2
            plan, lessons = stages.rehearse(topology, schedule, best, lessons)  # AC, and its cuts
            best = stages.findings.better_of(best, plan)
            fell_short = not plan.reaches(topology, stages.prices)
            if not fell_short or parts.is_spent(lessons.effort_spent):
                break
    is_polished = look and best is before
    return best if is_polished else stages.polish(best, lessons), lessons


def fresh_look(
    number: int, stages: Stages, best: Candidate, lessons: Lessons
) -> tuple[Candidate, Lessons]:
    """The same search around what is still off, without two assumptions that may be too strict.

    The largest load need not be picked up first. And a correction that was measured under one
    topology need not hold for another.
    """
    log.info("fresh look %d: any order of pick-up, and no corrections", number)
    afresh = replace(
        lessons,
        corrections=Corrections(),
        tried=frozenset(),
        failed_ties=(),
        any_order=stages.effort.stage_2,
    )
    return improve(stages, best, afresh, number)


def _count_fresh_looks(stages: Stages, lessons: Lessons) -> int:
    """A single dark area gets one, and only if its search was quick."""
    effort = stages.effort
    if len(dark_areas(stages.map)) > 1:
        return effort.fresh_looks
    return min(1, effort.fresh_looks) if lessons.effort_spent < effort.per_part else 0


def _may_gain_by_a_fresh_look(stages: Stages, best: Candidate, lessons: Lessons) -> bool:
    """Small loads with switches of their own fill whatever room there is, and gain little by it."""
    effort, problem = stages.effort, stages.problem
    values, kw = problem.values * problem.within_reach, problem.network.load_kw
    is_small = kw < effort.divisible * kw[problem.goal.restore].sum()
    if values[is_small & problem.rules.switchable].sum() > values.sum() / 2:
        unswitched = values[~problem.rules.switchable].sum()
        left_off = unswitched - sum(route.unswitched_value for route in best.topology.routes)
    else:
        left_off = values.sum() - best.totals.value
    falls_short = left_off > stages.prices.gap or (stages.relieving and best.excess_left > 0)
    return bool(falls_short and lessons.effort_spent < effort.total)
