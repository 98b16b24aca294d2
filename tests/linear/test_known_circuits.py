"""A circuit that was built for one fault serves another only where it is the very same."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from searching import route_map_from, search_replay

import cosim
from cosim.linear import known_circuits
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.opendss.reading.loading import read_model

FAULTS = "Line.n1_n2", "Line.n5_n6", "Line.s4_s5"


@pytest.fixture(scope="module")
def scenario():
    return cosim.load_scenario("example:riverside")


def weights_after(fault, scenario, model):
    """Of the limits on every route that there is."""
    problem = pose_problem(find_outage(model.network, scenario.changed({"faults": [fault]})))
    with search_replay(model, problem) as replay:
        route_map = route_map_from(replay)
    routes = list(route_map.roots)
    for route in routes:
        routes += route_map.onward(route)
    return np.concatenate([route_map.response(route).limits.weights.ravel() for route in routes])


def test_earlier_faults_save_work_and_change_no_figure(scenario, monkeypatch):
    built, build = [], known_circuits.Circuit
    monkeypatch.setattr(known_circuits, "Circuit", lambda *given: built.append(1) or build(*given))
    model = read_model(scenario)
    in_turn = [weights_after(fault, scenario, model) for fault in FAULTS]
    built_in_turn = len(built)
    built.clear()
    for fault, weights in zip(FAULTS, in_turn, strict=True):
        unseen = replace(model, network=replace(model.network))
        assert np.array_equal(weights, weights_after(fault, scenario, unseen))
    assert built_in_turn < len(built)


def test_the_circuits_keep_to_their_memory_and_go_with_their_network(scenario, monkeypatch):
    monkeypatch.setattr(known_circuits, "_MOST_BYTES", 20_000)
    model = read_model(scenario)
    weights_after(FAULTS[0], scenario, model)
    kept = list(known_circuits._known[model.network].values())
    assert 0 < sum(circuit.nbytes for circuit in kept) <= 20_000
    one = weakref.ref(kept[0])
    del model, kept
    gc.collect()
    assert one() is None
