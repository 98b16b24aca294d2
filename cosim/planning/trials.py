"""Has a schedule rehearsed in AC, and turns what falls short into cuts."""

import math
from collections.abc import Iterable
from dataclasses import replace

from cosim.base.clock import Clock
from cosim.linear.flow import flow_between
from cosim.linear.routes import PickUp, Route, Topology, route_of
from cosim.optimize.topology import Shortfall
from cosim.planning.candidate import Candidate
from cosim.planning.first import grow
from cosim.planning.lessons import Lessons
from cosim.planning.moves import Phase, Schedule, Turn, moves_of
from cosim.planning.parts import dark_areas, one_more_section, ties_into
from cosim.planning.rehearsal import Rehearsal
from cosim.planning.search import Search
from cosim.planning.stage_1 import seen_at_the_start
from cosim.planning.stage_2 import is_timed_later, pick_ups_for, schedule_switching


def first_plan(search: Search) -> tuple[Candidate, Lessons]:
    """It takes no notice of the time limit, so that a busy machine still gets a plan."""
    lessons, topology = Lessons(), search.map.present
    if not search.effort.first_plan:
        return search.idle, lessons
    with search.clock.timing("linearise"):
        for area in dark_areas(search.map):
            flow = ties_into(search.map, area, topology, 2 * search.effort.routes)
            lessons = seen_at_the_start(search, flow, lessons)
            errors = lessons.corrections.errors(flow)
            topology = grow(flow, topology, errors, search.prices, search.effort)
    pick_ups = pick_ups_for(search, flow_between(search.map, topology), topology)
    at_once = dict.fromkeys(pick_ups, Turn(Phase.PICK_UP, search.problem.start.minute))
    extra = one_more_section(search.map, topology, search.worth_a_try, ties=True)
    plan, lessons = _carry_out(search, at_once, extra, None, lessons)
    search.findings.add_round(topology, plan)
    untimed = replace(plan, schedule={})  # so that stage 2 may time it
    return search.findings.better_of(search.idle, untimed), lessons


def plan_for_normal(search: Search, any_order: bool = False) -> Candidate:
    """As far towards the normal routes as holds."""
    topology, lessons = search.map.normal(), Lessons(any_order=any_order)
    lessons = seen_at_the_start(search, flow_between(search.map, topology), lessons)
    schedule, lessons = schedule_switching(search, topology, search.idle, lessons)
    plan, _ = _carry_out(search, schedule, topology.routes, search.idle, lessons)
    search.findings.add_round(topology, plan)
    search.findings.add(plan)
    return plan


def rehearse(
    search: Search, topology: Topology, schedule: Schedule, best: Candidate, lessons: Lessons
) -> tuple[Candidate, Lessons]:
    """The AC replay. What the schedule left out is tried last. A feeder that fails is a cut."""
    extra = one_more_section(search.map, topology, search.worth_a_try, ties=True)
    plan, lessons = _carry_out(search, schedule, [*topology.routes, *extra], best, lessons)
    for feeder, routes in topology.by_feeder.items() if search.effort.cuts else ():
        asked, reached = topology.on(feeder), plan.topology.on(feeder).value
        missed = routes - plan.topology.routes
        if any(route.is_transfer for route in missed):
            lessons = lessons.without(routes, "sequence")
        elif missed and (short := asked.value - reached) > search.prices.gap:
            most_value = asked.value - search.effort.shortfall_share * short
            lessons = lessons.with_shortfall(Shortfall(asked, most_value))
    if search.effort.cuts and plan.rank(search.prices) <= best.rank(search.prices):
        lessons = replace(lessons, failed_ties=(*lessons.failed_ties, topology.ties))
    search.findings.add_round(topology, plan)
    return plan, lessons


def polish(search: Search, best: Candidate, lessons: Lessons) -> Candidate:
    """Times the best topology anew, in case a section was held back for nothing.

    That happens where the rehearsal left its schedule, or the linear model missed by a hair.
    """
    had_no_schedule = (
        best.left_its_schedule or not best.schedule or is_timed_later(search, best.topology)
    )
    for extra_margin in (0, search.effort.sheddable)[not had_no_schedule :]:
        if not (search.effort.polish and best.reclosed_switches):
            break
        untimed = replace(best, schedule={})
        schedule, _ = schedule_switching(
            search, best.topology, untimed, lessons, extra_margin, polishing=True
        )
        reached = _up_to(best.topology, schedule)
        is_shorter = _count_moves(reached) < _count_moves(best.schedule)
        if is_shorter or not (extra_margin and best.schedule):
            plan, _ = _carry_out(search, reached, best.topology.routes, best, lessons)
            best = search.findings.better_of(best, plan)
    return best


def _carry_out(
    search: Search,
    schedule: Schedule,
    others: Iterable[Route],
    best: Candidate | None,
    lessons: Lessons,
) -> tuple[Candidate, Lessons]:
    """The `others` come last, if there is room. There is no `best` yet for the first plan."""
    routes = {*others, *map(route_of, schedule)}
    with search.clock.timing("rehearsal"):
        flow = flow_between(search.map, Topology(frozenset(routes)))
        staying = (r for r in flow.routes if r.is_present and (r in routes or not best))
        chosen = {*staying, *(route for route in flow.routes if not route.is_present)}
        in_order = flow.columns.in_order(r for r in flow.routes if r in chosen)
        last = {
            each: Turn(Phase.IF_ROOM_IS_LEFT)
            for each in (in_order if search.effort.polish else ())
            if each not in schedule and _is_left_to_try(each, is_first_plan=not best)
        }
        clock = search.clock if best else Clock(math.inf)
        rehearsal = Rehearsal(search.replay, flow, lessons, search.effort, clock)
        started, to_beat = search.clock.elapsed, 0.0
        if best and not (search.prices.energy_first or (best.excess_left and search.relieving)):
            prices = search.prices
            saving = 0 if prices.all_load_first else prices.operation * best.totals.operations
            to_beat = best.totals.value - 2 * prices.gap - saving
        plan = rehearsal.run({**schedule, **last}, to_beat)
    search.clock.verifying_seconds = max(
        search.clock.verifying_seconds, search.clock.elapsed - started
    )
    lasting = rehearsal.lessons.corrections.lasting(flow, lessons.corrections)
    wasted = rehearsal.failures * len(search.problem.network.node_names) / search.effort.ac_nodes
    return plan, replace(rehearsal.lessons, corrections=lasting).after_spending(wasted)


def _is_left_to_try(pick_up: PickUp, is_first_plan: bool) -> bool:
    """The first plan takes a further section with all of its loads, or not at all."""
    if isinstance(pick_up, Route):
        return not pick_up.is_present
    return not is_first_plan or pick_up[0].is_present


def _up_to(end: Topology, schedule: Schedule) -> Schedule:
    """A section whose loads all have switches needs no hold: it goes live with its parent."""
    reached = {each: turn for each, turn in schedule.items() if route_of(each) in end.routes}
    for route in sorted(end.routes, key=lambda route: route.number):
        if route.parent in reached and not (route.closes or route.unswitched_value):
            reached.setdefault(route, reached[route.parent])
    return reached


def _count_moves(schedule: Schedule) -> int:
    return sum(not move.load for move in moves_of(schedule))
