"""Stage 2 in a round: a schedule for a topology, feeder by feeder."""

from collections.abc import Iterable

import numpy as np

from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import PickUp, Route, Topology, route_of
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.schedule_solver import ScheduleSolver
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.moves import Phase, Schedule, Turn
from cosim.planning.parts import one_more_section
from cosim.planning.search import Search


def schedule_switching(
    search: Search,
    topology: Topology,
    best: Candidate,
    lessons: Lessons,
    extra_margin: float = 0,
    polishing: bool = False,
) -> tuple[Schedule, Lessons]:
    """Stage 2, for each feeder that has changed. Transfers come first.

    `extra_margin` loosens every limit by so many tolerances, so that AC decides a narrow miss.
    """
    further = one_more_section(search.map, topology, search.worth_a_try, ties=False)
    flow, optional = flow_between(search.map, topology, further), set[PickUp](further)
    if search.problem.demand.is_timed:  # other loads than those of stage 1 may serve for longer
        large = flow.columns.is_switched & flow.columns.is_large(search.effort.divisible)
        loads = flow.columns.loads(np.flatnonzero(large))
        optional |= {load for load in loads if load[0] in topology.routes} - topology.loads
    pick_ups = pick_ups_for(search, flow, topology, optional)
    errors = lessons.corrections.errors(flow) - extra_margin
    transfers = [each for each in pick_ups if isinstance(each, Route) and each.is_transfer]
    ties = [route.closes[0] for route in transfers if route.closes]
    # Each transfer takes two operations, and so does the first pick-up.
    start = search.problem.start.minute + 2 * sum(map(search.problem.rules.minutes, ties)) + 2
    operations_left = search.problem.operations_left
    operations_left = operations_left and operations_left - 2 * len(ties)
    for_energy = polishing or not is_timed_later(search, topology)
    schedule: dict[PickUp, Turn] = dict.fromkeys(transfers, Turn(Phase.TRANSFER))
    for feeder, routes in topology.by_feeder.items():
        own = [p for p in pick_ups if route_of(p).feeder is feeder and p not in schedule]
        wanted = [each for each in own if each not in optional]
        if routes == best.topology.by_feeder.get(feeder) and best.schedule.keys() >= set(wanted):
            schedule |= {each: best.schedule[each] for each in wanted}
            continue
        minutes = None
        if own and search.effort.stage_2:
            with search.clock.timing("stage 2"):
                stores = search.replay.frames[0].stores()
                model = ScheduleModel(
                    flow, topology, own, errors, start, stores, search.effort, lessons.any_order
                )
                if not model.all_at_once():
                    model.build(search.prices, operations_left, polishing)
                    solver = ScheduleSolver(model, search.clock)
                    if found := solver.solve(for_energy):
                        minutes = model.minutes(found.on)
                        operations_left = operations_left and operations_left - found.operations
                    lessons = lessons.after_spending(solver.effort_spent)
        for each, minute in (minutes or dict.fromkeys(wanted, start)).items():
            schedule[each] = Turn(Phase.PICK_UP, minute)
    return {each: schedule[each] for each in pick_ups if each in schedule}, lessons


def pick_ups_for(
    search: Search, flow: LinearFlow, end: Topology, extra: Iterable[PickUp] = ()
) -> list[PickUp]:
    wanted = {*(end.routes - search.map.present.routes), *end.loads, *extra}
    return [each for each in flow.columns.in_order(flow.routes) if each in wanted]


def is_timed_later(search: Search, topology: Topology) -> bool:
    """In a storm, timing for the least energy is slow, and most topologies are soon beaten."""
    picked_up = sum(bool(route.unswitched_value) for route in topology.routes)
    is_complete = topology.value >= search.prices.most_value * (1 - 1e-9)
    return picked_up > search.effort.holdable and not is_complete
