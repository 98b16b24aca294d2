"""What an operator sees at once is found with no help from the linear model or a solver."""

import tempfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import FAULT, amps_for, line, load, operations, tie, two_feeders
from oracle import Oracle
from random_networks import networks
from searching import plan_without

import cosim
from cosim.base.budget import Mechanism

NO_SEARCH = Mechanism.GREEDY, Mechanism.ANNEALING, Mechanism.STAGE_1


def test_it_isolates_recloses_and_closes_a_tie(study):
    path = study(two_feeders(load("head", "a2", 50)), faults=["Bus.a3"])
    plan = plan_without(path, *NO_SEARCH)
    assert operations(plan)[2:] == [("close", "breaker_a"), ("close", "tie")]
    assert plan.restored_kw == 250


def test_a_tie_that_fails_gives_way_to_the_next(study):
    """Cold, the 500 kW draw 1,000, and the backup has 100 of its own."""
    other = line("strong", "source", "c", amps=amps_for(1050)), tie("tie_c", "c", "a3")
    plan = plan_without(study(two_feeders(*other, amps=amps_for(1050)), **FAULT), *NO_SEARCH)
    assert operations(plan) == [("open", "sw_a3"), ("close", "tie_c")]


def simple_orders(net):
    """Open every switch around the faults, and close one of those that are open."""
    oracle = Oracle(net.model, net.faulted)
    at_a_fault = {n for n, ends in oracle.switches.items() if oracle.faulted.intersection(ends)}
    opening = [("open", name) for name in sorted(at_a_fault & oracle.closed - oracle.tripped)]
    for name in sorted((oracle.switches.keys() - oracle.closed | oracle.tripped) - at_a_fault):
        yield [{"action": action, "element": n} for action, n in (*opening, ("close", name))]


@given(networks, st.sampled_from([1.0, 1.5, 2.0]), st.sampled_from([(), NO_SEARCH]))
def test_no_plan_is_worse_than_the_best_simple_one(net, peak, left_out):
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(folder, cold_load={"peak": peak})
        judged = [cosim.validate(path, order) for order in simple_orders(net)]
        best = max((each.restored_kw for each in judged if each.holds), default=0)
        plan = plan_without(path, *left_out)
    assert plan.verified
    assert plan.restored_kw >= best or plan.restored_kw == pytest.approx(best, rel=0.005)
