"""The paper's stage 2 in a round: a schedule for a topology, feeder by feeder."""

from collections.abc import Sequence

import numpy as np

from cosim.base.budget import Mechanism
from cosim.base.settings import DIVISIBLE, PART_SHARE
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import PickUp, Route, Topology, route_of
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.schedule_solver import solve_schedule
from cosim.planning.carrying_out.moves import Phase, Schedule, Turn
from cosim.planning.draft import Draft
from cosim.planning.search import Search


def schedule_switching(search: Search, topology: Topology, known: Draft | None = None) -> Schedule:
    """Transfers come first. A feeder that is as in the `known` plan keeps that plan's schedule.

    With no such plan, the topology is being retimed.
    """
    flow = flow_between(search.map, topology)
    optional = _other_large_loads(flow, topology)
    wanted = {*(topology.routes - search.map.present.routes), *topology.loads}
    pick_ups = [p for p in flow.columns.in_order(flow.routes) if p in wanted or p in optional]
    transfers = [each for each in pick_ups if isinstance(each, Route) and each.is_transfer]
    stage_2 = _Stage2(search, topology, flow, transfers)
    schedule: dict[PickUp, Turn] = dict.fromkeys(transfers, Turn(Phase.TRANSFER))
    for feeder, routes in topology.by_feeder.items():
        own = [p for p in pick_ups if route_of(p).feeder is feeder and p not in schedule]
        needed = [each for each in own if each not in optional]
        is_as_known = known and routes == known.topology.by_feeder.get(feeder)
        if known and is_as_known and known.schedule.keys() >= set(needed):
            schedule |= {each: known.schedule[each] for each in needed}
        elif own:
            minutes = stage_2.minutes(own, not known) or dict.fromkeys(needed, stage_2.start)
            schedule |= {each: Turn(Phase.PICK_UP, minute) for each, minute in minutes.items()}
    return {each: schedule[each] for each in pick_ups if each in schedule}


class _Stage2:
    """The feeders of one topology, which share the time of the transfers and the operations."""

    def __init__(
        self, search: Search, topology: Topology, flow: LinearFlow, transfers: Sequence[Route]
    ) -> None:
        self.search, self.topology, self.flow = search, topology, flow
        self.errors = search.cuts.errors(flow)
        problem, ties = search.problem, [route.closes[0] for route in transfers if route.closes]
        self._budget = search.budget.share(PART_SHARE)
        # Each transfer takes two operations, and so does the first pick-up.
        self.start = problem.start.minute + 2 * sum(map(problem.rules.minutes, ties)) + 2
        self._operations_left = problem.operations_left and problem.operations_left - 2 * len(ties)

    def minutes(self, pick_ups: Sequence[PickUp], is_retimed: bool) -> dict[PickUp, float] | None:
        """For one feeder. None if all fits at once, or if the MILP finds no schedule."""
        search, stores = self.search, self.search.replay.frames[0].stores()
        with search.clock.timing("stage 2"):
            model = ScheduleModel(
                self.flow, self.topology, pick_ups, self.errors, self.start, stores
            )
            if model.all_at_once() or not search.budget.allows(Mechanism.STAGE_2):
                return None
            model.build(search.prices, self._operations_left, is_retimed)
            if not (found := solve_schedule(model, self._budget, for_energy=is_retimed)):
                return None
        self._operations_left = self._operations_left and self._operations_left - found.operations
        return model.minutes(found.on)


def _other_large_loads(flow: LinearFlow, topology: Topology) -> set[PickUp]:
    """With shapes, other switched loads than those of stage 1 may serve for longer."""
    if not flow.map.problem.demand.is_timed:
        return set()
    large = flow.columns.is_switched & flow.columns.is_large(DIVISIBLE)
    loads = flow.columns.loads(np.flatnonzero(large))
    return {load for load in loads if load[0] in topology.routes and load not in topology.loads}
