"""The search: each proposer suggests where the plan should end, and AC has the last word."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext

from cosim.base.budget import Mechanism
from cosim.base.clock import OutOfTimeError
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import PickUp, Topology, parents_first, route_of
from cosim.planning.carrying_out.moves import Phase, Schedule, Turn
from cosim.planning.carrying_out.rehearsal import Rehearsal
from cosim.planning.carrying_out.stage_2 import schedule_switching
from cosim.planning.draft import Draft
from cosim.planning.proposing.annealing import annealed_topologies
from cosim.planning.proposing.greedy import greedy_topology
from cosim.planning.proposing.stage_1 import topologies_of_parts
from cosim.planning.rounds import Stop
from cosim.planning.search import Search

# A proposer sees the outcome of each round, in the search's best plan and cuts, before it goes on.
PROPOSERS: dict[Mechanism, Callable[[Search], Iterator[Topology]]] = {
    Mechanism.GREEDY: greedy_topology,
    Mechanism.ANNEALING: annealed_topologies,
    Mechanism.STAGE_1: topologies_of_parts,
}


def run_search(search: Search, proposers: Iterable[Mechanism] = PROPOSERS) -> Stop:
    """`search.findings` gets every plan that held."""
    budget, prices, is_borne_out = search.budget, search.prices, False
    try:
        for proposer in filter(budget.allows, proposers):
            is_greedy = proposer == Mechanism.GREEDY  # which even a busy machine has to finish
            with search.clock.whatever_the_limit() if is_greedy else nullcontext():
                for topology in map(search.protected, PROPOSERS[proposer](search)):
                    plan = play_a_round(search, topology)
                    if not is_greedy:  # its rough choice of loads says little of the routes
                        search.learn_from_a_round(topology, plan)
                        is_borne_out |= plan.reaches(topology, prices)
            # However small the budget, a proposer gets its turn unless AC has borne one out.
            if search.best.cannot_be_beaten(prices) or (is_borne_out and budget.is_spent):
                break
        retime(search)
    except OutOfTimeError:
        return Stop.TIME_LIMIT
    if search.best.restores_all(prices) and not search.best.excess_left:
        return Stop.ALL_RESTORED if prices.most_value else Stop.RELIEVED
    return Stop.WORK_LIMIT if budget.is_spent else Stop.NO_GAIN


def play_a_round(search: Search, topology: Topology) -> Draft:
    """Stage 2 orders the topology's pick-ups, and a rehearsal carries them out in AC."""
    plan = rehearse(search, topology, schedule_switching(search, topology, known=search.best))
    search.findings.add_round(topology, plan)
    search.add(plan)
    return plan


def retime(search: Search) -> None:
    """Times the best topology anew for the least waiting, unless each round has sought that."""
    end = search.best.topology
    may_gain = (search.best.reclosed_switches or end.loads) and not search.prices.energy_first
    if may_gain and search.budget.allows(Mechanism.RETIMING):
        search.add(rehearse(search, end, _up_to(end, schedule_switching(search, end))))


def plan_for_normal(search: Search) -> Draft:
    """One round on the normal routes, which goes as far towards them as holds."""
    topology = search.map.normal()
    search.cuts.learn_from_the_start(flow_between(search.map, topology))
    plan = rehearse(search, topology, schedule_switching(search, topology, known=search.best))
    search.findings.add_round(topology, plan)
    search.findings.add(plan)
    return plan


def rehearse(search: Search, topology: Topology, schedule: Schedule) -> Draft:
    """Carries the schedule out in AC, and then the rest of the topology, if there is room."""
    clock = search.clock
    with clock.timing("rehearsal"):
        flow, started = flow_between(search.map, topology), clock.elapsed
        rehearsal = Rehearsal(search.replay, flow, search.cuts, search.budget)
        last = dict.fromkeys(_unscheduled(flow, topology, schedule), Turn(Phase.IF_ROOM_IS_LEFT))
        plan = rehearsal.run({**schedule, **last}, _value_to_beat(search))
    clock.verifying_seconds = max(clock.verifying_seconds, clock.elapsed - started)
    return plan


def _unscheduled(flow: LinearFlow, topology: Topology, schedule: Schedule) -> list[PickUp]:
    """The routes, and the switched loads on them, for which the MILPs found no room."""
    pick_ups = flow.columns.in_order(route for route in flow.routes if route in topology.routes)
    return [p for p in pick_ups if p not in schedule and p not in flow.map.present.routes]


def _value_to_beat(search: Search) -> float:
    """A rehearsal that can no longer restore so much is given up."""
    best, prices = search.best, search.prices
    if prices.energy_first or search.to_relieve(best):
        return 0
    saving = 0 if prices.all_load_first else prices.operation * best.totals.operations
    return best.totals.value - 2 * prices.gap - saving


def _up_to(end: Topology, schedule: Schedule) -> Schedule:
    """A section whose loads all have switches needs no hold: it goes live with its parent."""
    reached = {each: turn for each, turn in schedule.items() if route_of(each) in end.routes}
    for route in parents_first(end.routes):
        if route.parent in reached and not (route.closes or route.unswitched_value):
            reached.setdefault(route, reached[route.parent])
    return reached
