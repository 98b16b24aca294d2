"""One round's two MILPs for people to read, with the limits that solving them has called for."""

from collections.abc import Iterator

from cosim.base.budget import Budget
from cosim.linear.flow import flow_between
from cosim.linear.routes import Topology, route_of
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.optimize.lp_files import stage_1_as_lp, stage_2_as_lp
from cosim.optimize.prices import set_prices
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.schedule_solver import solve_schedule
from cosim.optimize.topology import Incumbent, TopologyModel
from cosim.optimize.topology_solver import TopologySolver
from cosim.planning.draft import draft_of
from cosim.planning.findings import Findings
from cosim.planning.proposing.parts import dark_areas, part_around
from cosim.planning.search import Search


def lp_files(replay: SearchReplay, budget: Budget) -> dict[str, str]:
    """By name: stage 1 for the largest dark area, and stage 2 for each feeder of its answer."""
    findings = Findings(set_prices(replay.problem), lambda _: None, [draft_of(replay)])
    search = Search(replay, findings, budget, planned=False)
    if not (areas := dark_areas(search.map)):
        return {}
    part = part_around(search.map, areas[0], search.map.present)
    if not any(route.closes for route in part.routes):
        return {}
    search.cuts.learn_from_the_start(part)
    stores = replay.frames[0].stores()
    stage_1 = TopologyModel(part, Incumbent(search.map.present), stores, search.prices)
    topology = TopologySolver(stage_1, budget).solve(search.cuts.errors(part))
    schedules = enumerate(_stage_2(search, topology) if topology else (), start=1)
    return {"stage_1.lp": stage_1_as_lp(stage_1)} | {f"stage_2_{n}.lp": lp for n, lp in schedules}


def _stage_2(search: Search, topology: Topology) -> Iterator[str]:
    flow, problem = flow_between(search.map, topology), search.problem
    new = {route for route in topology.routes - search.map.present.routes if not route.is_transfer}
    pick_ups = [p for p in flow.columns.in_order(flow.routes) if p in new or p in topology.loads]
    errors, stores = search.cuts.errors(flow), search.replay.frames[0].stores()
    for feeder in topology.by_feeder:
        if own := [each for each in pick_ups if route_of(each).feeder is feeder]:
            model = ScheduleModel(flow, topology, own, errors, problem.start.minute + 2, stores)
            model.build(search.prices, problem.operations_left, is_retimed=False)
            solve_schedule(model, search.budget.share(1), for_energy=False)
            yield stage_2_as_lp(model)
