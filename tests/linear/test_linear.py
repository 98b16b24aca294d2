"""The linear model against the AC power flow, before any correction."""

import numpy as np
import pytest
from conftest import compared
from searching import route_map_from, search_replay

import cosim
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Topology
from cosim.network.demand import SETTLED
from cosim.network.gauges import Kind
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.opendss.reading.loading import read_model


def voltage_errors(scenario):
    """Of the limits that the linear model keeps, in the settled state of the plan."""
    model = read_model(scenario)
    problem = pose_problem(find_outage(model.network, scenario))
    with search_replay(model, problem) as replay:
        replay.run(cosim.plan(scenario).steps)
    route_map, state = (
        route_map_from(replay),
        replay.state,
    )
    routes = [r for r in route_map.roots if not r.generator or r.generator in state.closed]
    for route in routes:
        routes += [r for r in route_map.onward(route) if state.closed.issuperset(r.link.switches)]
    loads = [(r, b) for r in routes for b in r.blocks if b.is_switched and state.on[b.loads[0]]]
    flow = LinearFlow(route_map, routes, {route.feeder for route in routes})
    on = flow.columns.within(Topology(frozenset(routes), frozenset(loads)))
    linear = flow.excess(flow.columns.levels(np.where(on, 0, np.inf), SETTLED), 0 * flow.room)
    low = (flow.kind == Kind.VOLTAGE) & (flow.sign < 0)
    ac = (replay.planning_ranges.low - replay.frames[-1].values)[flow.gauge[low]]
    assert low.sum() >= len(routes) - 1
    return np.abs(linear[low] / 1000 - ac)


@pytest.mark.parametrize("name", ["riverside", "four_feeder_staged", *compared("paper_3")])
def test_it_is_within_0_015_pu_on_the_bundled_systems(name):
    assert max(voltage_errors(cosim.load_scenario(f"example:{name}"))) < 0.015


def test_it_is_within_a_hundredth_on_ieee_123(shared):
    assert max(voltage_errors(cosim.load_scenario(shared / "cases" / "ieee123_l55.toml"))) < 0.01
