"""The linear model against the AC power flow, before any correction."""

import numpy as np
import pytest

import cosim
from cosim.linear.flow import LinearFlow
from cosim.network.gauges import Kind
from cosim.network.outage import find_outage
from cosim.opendss.model import read_model
from cosim.opendss.replay import Replay


def voltage_errors(scenario):
    """In the state after the trip, and in the settled state of the plan."""
    model = read_model(scenario)
    outage = find_outage(model.network, scenario)
    with Replay(model, outage) as replay:
        replay.run(cosim.plan(scenario).steps)
    flow, errors = LinearFlow(outage, replay.aim), []
    for frame in (replay.frames[0], replay.frames[-1]):
        closed = frame.state.closed
        routes = [
            route
            for route in flow.routes
            if all(
                closed.issuperset(r.link.switches if r.link else [r.generator or "Vsource.source"])
                for r in route.lineage
            )
        ]
        gaps = [
            (linear - frame.values[route.response.gauges])[
                model.gauges.kind[route.response.gauges] == Kind.VOLTAGE
            ]
            for route, linear in flow.readings(flow.levels(routes, frame.demand())).items()
        ]
        live = (model.gauges.kind == Kind.VOLTAGE) & replay.aim.binding & ~np.isnan(frame.values)
        assert sum(map(len, gaps)) == live.sum()
        errors.append(np.abs(np.concatenate(gaps)).max())
    return errors


@pytest.mark.parametrize("name", ["riverside", "four_feeder_staged", "paper_3"])
def test_it_is_within_a_hundredth_on_the_bundled_systems(name):
    assert max(voltage_errors(cosim.load_scenario(f"example:{name}"))) < 0.01


def test_it_is_within_a_hundredth_on_ieee_123(shared):
    assert max(voltage_errors(cosim.load_scenario(shared / "cases" / "ieee123_l55.toml"))) < 0.01
