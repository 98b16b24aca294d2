"""The search: find a first plan, then let the two MILPs re-plan one part at a time."""

import logging
from dataclasses import replace

from cosim.base.clock import OutOfTimeError
from cosim.base.effort import COOLINGS
from cosim.linear.corrections import Corrections
from cosim.linear.routes import Topology
from cosim.planning.annealing import Annealing, suits_annealing
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.parts import Parts, dark_areas, largest_dark_area, part_around
from cosim.planning.rounds import Stop
from cosim.planning.search import Search
from cosim.planning.stage_1 import (
    anneal_topology,
    choose_a_gentler_topology,
    choose_an_untried_topology,
    choose_topology,
)
from cosim.planning.stage_2 import schedule_switching
from cosim.planning.trials import first_plan, polish, rehearse

log = logging.getLogger(__name__)


def run_search(search: Search) -> tuple[Stop, Lessons]:
    """`search.findings` gets every plan that held."""
    done = _switching_to_keep(search)
    best, lessons = first_plan(search.nearby(keeping=done) if done else search)
    try:
        if not best.cannot_be_beaten(search.prices):
            if done:
                search, best, lessons = improve_after_a_log(search, done, best, lessons)
            elif _is_a_storm(search):
                search, best, lessons = improve_in_a_storm(search, best, lessons)
            else:
                best, lessons = improve(search, best, lessons)
            best, lessons = look_again(search, best, lessons)
            best, lessons = try_runners_up(search, best, lessons)
            best, lessons = try_gentler_transfers(search, best, lessons)
    except OutOfTimeError:
        return Stop.TIME_LIMIT, lessons
    if best.restores_all(search.prices) and not best.excess_left:
        return Stop.ALL_RESTORED if search.prices.most_value else Stop.RELIEVED, lessons
    return Stop.WORK_LIMIT if lessons.effort_spent >= search.effort.total else Stop.NO_GAIN, lessons


def improve(
    search: Search, best: Candidate, lessons: Lessons, look: int = 0, one_turn_each: bool = False
) -> tuple[Candidate, Lessons]:
    parts = Parts(search.map, search.effort, search.overloaded_zones, look, one_turn_each)
    fell_short = False
    while batch := parts.next(best, lessons.effort_spent, fell_short):
        for _ in range(search.effort.proposals):
            topology, lessons = choose_topology(search, batch, best, lessons)  # stage 1
            if topology is None:
                fell_short = False
                break
            schedule, lessons = schedule_switching(search, topology, best, lessons)  # stage 2
            plan, lessons = rehearse(search, topology, schedule, best, lessons)  # AC, and its cuts
            best = search.findings.better_of(best, plan)
            fell_short = not plan.reaches(topology, search.prices)
            if not fell_short or parts.is_spent(lessons.effort_spent):
                break
    return best, lessons


def improve_in_a_storm(
    search: Search, best: Candidate, lessons: Lessons
) -> tuple[Search, Candidate, Lessons]:
    """Annealing proposes the first topology, and a second if the first falls short in AC.

    The parts then go on from the best plan. The search to go on with is returned too.
    """
    search = search.with_effort(search.effort.in_a_storm())
    if not suits_annealing(search):
        return search, *improve(search, best, lessons)
    annealing, start = Annealing(search), best.topology
    first, lessons_at_first = best, lessons
    for coolings in (COOLINGS, COOLINGS[-2:]):
        topology, lessons = anneal_topology(search, annealing, start, coolings, lessons)
        if topology is None:
            break
        schedule, lessons = schedule_switching(search, topology, best, lessons)
        plan, lessons = rehearse(search, topology, schedule, best, lessons)
        best, start = search.findings.better_of(best, plan), topology
        if best.totals.value >= search.effort.annealed_holds * topology.value:
            search = search.with_effort(search.effort.after_annealing(annealing.effort_spent))
            break
    if best is first:  # cuts from topologies that led nowhere would only mislead stage 1
        lessons = replace(lessons_at_first, cuts=lessons.cuts, effort_spent=lessons.effort_spent)
    return search, *improve(search, best, lessons)


def improve_after_a_log(
    search: Search, done: frozenset[str], best: Candidate, lessons: Lessons
) -> tuple[Search, Candidate, Lessons]:
    """A smaller search keeps the switching that is `done`, and then one round may undo it.

    The usual search follows only if that round finds better ties, since the log was then on another
    course. The search to go on with is returned too.
    """
    keeping, nearby = search.nearby(keeping=done), search.nearby()
    kept, lessons = improve(keeping, best, lessons, one_turn_each=True)
    best, lessons = try_undoing(nearby, kept, lessons)
    if best.excess_left or _ties_operated(search, best) != _ties_operated(search, kept):
        return search, *improve(search, best, lessons)
    return keeping if best is kept else nearby, best, lessons


def look_again(search: Search, best: Candidate, lessons: Lessons) -> tuple[Candidate, Lessons]:
    """Several dark areas get a fresh look each, and are polished once, since that is slow.

    A single dark area gets one, and only if its search was quick.
    """
    effort = search.effort
    if (areas := len(dark_areas(search.map))) > 1:
        for number in range(1, min(areas, effort.fresh_looks) + 1):
            best, lessons = fresh_look(number, search, best, lessons)
        return polish(search, best, lessons), lessons
    best = polished = polish(search, best, lessons)
    if effort.fresh_looks and lessons.effort_spent < effort.per_part:
        best, lessons = fresh_look(1, search, best, lessons)
    return best if best is polished else polish(search, best, lessons), lessons


def fresh_look(
    number: int, search: Search, best: Candidate, lessons: Lessons
) -> tuple[Candidate, Lessons]:
    """The same search around what is still off, without two assumptions that may be too strict.

    The largest load need not be picked up first. And a correction that was measured under one
    topology need not hold for another.
    """
    if not _may_gain_by_a_fresh_look(search, best, lessons):
        return best, lessons
    log.info("fresh look %d: any order of pick-up, and no corrections", number)
    # With switched loads, routes that were tried may carry more of them in another order.
    tried = frozenset() if search.problem.rules.load_switches else lessons.tried
    afresh = replace(
        lessons,
        corrections=Corrections(),
        tried=tried,
        failed_ties=(),
        any_order=search.effort.stage_2,
    )
    return improve(search, best, afresh, number)


def try_runners_up(search: Search, best: Candidate, lessons: Lessons) -> tuple[Candidate, Lessons]:
    """Where all comes back but a section has to wait, other open points may shorten the wait.

    Stage 1 only estimates the waiting, so its next best topologies are timed in AC too.
    """
    effort = search.effort
    for number in range(effort.runners_up if effort.stage_1 else 0):
        waiting = [area for area in dark_areas(search.map) if best.holds_back(area)]
        was_quick = lessons.effort_spent < effort.per_part
        if not (waiting and was_quick and best.restores_all(search.prices)):
            break
        area = waiting[number % len(waiting)]
        part = part_around(search.map, area, best.topology, effort, share=1, dice=None)
        topology, lessons = choose_an_untried_topology(search, part, best, lessons)
        if topology is None:
            break
        best, lessons = _try_in_ac(search, topology, best, lessons)
    return best, lessons


def try_gentler_transfers(
    search: Search, best: Candidate, lessons: Lessons
) -> tuple[Candidate, Lessons]:
    """Stage 1 does not price an interruption, so it is asked for an equal plan that has less."""
    effort = search.effort
    for _ in range(effort.gentler_plans if effort.stage_1 else 0):
        moved = tuple(
            route.section
            for route in sorted(best.topology.routes, key=lambda route: route.number)
            if route.section.must_stay_live and not route.is_present
        )
        if not (moved and best.totals.interrupted_kw and lessons.effort_spent < effort.per_part):
            break
        part = part_around(search.map, moved, best.topology, effort, share=0.5, dice=None)
        topology, lessons = choose_a_gentler_topology(search, part, best, lessons)
        if topology is None:
            break
        best, lessons = _try_in_ac(search, topology, best, lessons)
    return best, lessons


def try_undoing(search: Search, best: Candidate, lessons: Lessons) -> tuple[Candidate, Lessons]:
    """One round that may undo what the log has switched, if stage 1 sees a clear gain in that.

    A clear gain is fewer ties, or more load than `solver.gap`, which covers the model's error.
    """
    if not search.effort.stage_1:
        return best, lessons
    area = largest_dark_area(search.map)
    part = part_around(search.map, area, best.topology, search.effort, share=1, dice=None)
    topology, lessons = choose_topology(search, [part], best, lessons)
    if topology and (
        best.restores_all(search.prices)
        or topology.value > best.topology.value + search.prices.gap
        or len(topology.ties) < len(best.topology.ties)
    ):
        log.info("stage 1 would undo a step that is done")
        schedule, lessons = schedule_switching(search, topology, best, lessons)
        plan, lessons = rehearse(search, topology, schedule, best, lessons)
        best = search.findings.better_of(best, plan)
    return best, lessons


def _try_in_ac(
    search: Search, topology: Topology, best: Candidate, lessons: Lessons
) -> tuple[Candidate, Lessons]:
    """Returns the better of `best` and this topology's plan, once that is polished."""
    schedule, lessons = schedule_switching(search, topology, best, lessons)
    plan, lessons = rehearse(search, topology, schedule, best, lessons)
    return search.findings.better_of(best, polish(search, plan, lessons)), lessons


def _is_a_storm(search: Search) -> bool:
    """Two dark areas are searched as one too, where the annealing can take them."""
    areas = len(dark_areas(search.map))
    return areas >= search.effort.storm_areas or (areas > 1 and suits_annealing(search))


def _ties_operated(search: Search, plan: Candidate) -> set[str]:
    """The normally open switches and the generators among its steps."""
    network = search.problem.network
    operated = filter(network.is_operation, (step.element for step in plan.steps))
    return set(operated) - network.normally_closed


def _switching_to_keep(search: Search) -> frozenset[str]:
    """What the log has switched since its last fault or repair, unless there is cause to doubt it.

    Those steps may have prepared for a switch that has since been locked. And in a storm, which no
    one part spans, no single look can tell whether they stand in the way.
    """
    done, areas = search.problem.outage.switched_since_the_last_event, dark_areas(search.map)
    if search.problem.rules.locked or search.problem.scenario.has_jobs or not (done and areas):
        return frozenset()
    effort, largest = search.effort.after_a_log(), largest_dark_area(search.map)
    part = part_around(search.map, largest, search.map.present, effort, share=1, dice=None)
    dark = (area for area in areas if any(section.dark for section in area))
    return frozenset() if any(map(part.sections.isdisjoint, dark)) else done


def _may_gain_by_a_fresh_look(search: Search, best: Candidate, lessons: Lessons) -> bool:
    """Small loads with switches of their own fill whatever room there is, and gain little by it."""
    effort, problem = search.effort, search.problem
    values, kw = problem.values * problem.within_reach, problem.network.load_kw
    is_small = kw < effort.divisible * kw[problem.goal.restore].sum()
    if values[is_small & problem.rules.switchable].sum() > values.sum() / 2:
        unswitched = values[~problem.rules.switchable].sum()
        left_off = unswitched - sum(route.unswitched_value for route in best.topology.routes)
    else:
        left_off = values.sum() - best.totals.value
    falls_short = left_off > search.prices.gap or (search.relieving and best.excess_left > 0)
    return bool(falls_short and lessons.effort_spent < effort.total)
