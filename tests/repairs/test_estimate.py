"""The estimate that ranks the orders of repair, against hand calculations."""

import math

import pytest
from models import WARM, amps_for, circuit, line, load, steps_of, switch, tie
from searching import plan_without, search_replay_of

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import Clock
from cosim.inputs.steps import Step
from cosim.network.stepping import after_steps
from cosim.repairs.estimate import SupplyEstimate

REPAIR = {"repair": {"minutes": {"*": 60}}}
FAULTS = {"faults": ["Line.head_a", "Line.head_b"], **REPAIR}


def feeder(name, *kw, rated_kw=5000):
    """source / =head= - 1 / 2 / ..., with a load on each numbered bus but the first."""
    parts = [
        switch(f"breaker_{name}", "source", f"{name}0"),
        line(f"head_{name}", f"{name}0", f"{name}1", km=0.01, amps=amps_for(rated_kw)),
    ]
    for number, each in enumerate(kw, start=2):
        bus = f"{name}{number}"
        parts += [switch(f"sw_{bus}", f"{name}{number - 1}", bus), load(bus, bus, each)]
    return parts


def two_dark_feeders(*more, rated_kw):
    """Feeder a has 300 + 400 kW, and b has 500. Only the tie between them could help either."""
    both = *feeder("a", 300, 400), *feeder("b", 500, rated_kw=rated_kw)
    return circuit(*both, tie("tie", "b2", "a3"), *more)


def kw_off(path, *repaired, work=math.inf, after="", is_hopeful=False):
    with search_replay_of(path) as replay:
        estimate, start = SupplyEstimate(replay, Budget(Clock(60), work)), replay.problem.start
        estimate._share_waited = 0
        estimate.go_on_from(
            after_steps(start, [Step(**step) for step in steps_of(after)]), is_hopeful
        )
        return estimate.worth_off(sum(estimate.bit[f"Line.head_{name}"] for name in repaired))


@pytest.mark.parametrize(("rated_kw", "off"), [(1250, 0), (950, 300), (850, 700)])
def test_a_tie_takes_what_its_feeder_has_room_for(study, rated_kw, off):
    path = study(two_dark_feeders(rated_kw=rated_kw), **WARM | FAULTS)
    assert (kw_off(path), kw_off(path, "b"), kw_off(path, "a", "b")) == (1200, off, 0)


def test_cold_load_takes_room_too(study):
    """The last pick-up of all three needs 1,200 + 300 kW. Two fit: 500 + 2 x 400 kW."""
    cold = {"cold_load": {"peak": 2, "hold_minutes": 10}}
    assert kw_off(study(two_dark_feeders(rated_kw=1400), **cold, **FAULTS), "b") == 300


def test_switched_loads_take_room(study):
    keys = WARM | FAULTS | {"switching": {"switchable_loads": ["*"]}}
    assert kw_off(study(two_dark_feeders(rated_kw=950), **keys), "b") == 300


def test_a_transfer_makes_room(study):
    """Feeder b takes all of a once its own last 450 kW have moved to c."""
    feeders = *feeder("a", 700), *feeder("b", 50, 450, rated_kw=800), *feeder("c", 100)
    ties = tie("tie", "b2", "a2"), tie("relief", "c2", "b3")
    keys = WARM | {"faults": ["Line.head_a"], **REPAIR}
    for count, off in ((1, 700), (2, 0)):
        path = study(circuit(*feeders, *ties[:count]), **keys)
        with search_replay_of(path) as replay:
            estimate = SupplyEstimate(replay, Budget(Clock(60), math.inf))
            estimate._share_waited = 0
            assert estimate.worth_off(0) == off


def test_a_re_plan_overrules_the_linear_figures(study):
    path = study(two_dark_feeders(rated_kw=1250), **WARM | FAULTS)
    only_its_own_load = "1 finish head_b; 2 close breaker_b"
    assert kw_off(path, "b", after=only_its_own_load) == 700


def test_a_hopeful_estimate_halves_what_no_re_plan_has_seen(study):
    path = study(two_dark_feeders(rated_kw=950), **WARM | FAULTS)
    assert kw_off(path, "b", is_hopeful=True) == 150


def test_with_its_budget_spent_it_counts_on_no_new_tie(study):
    assert kw_off(study(two_dark_feeders(rated_kw=1250), **WARM | FAULTS), "b", work=0) == 700


@pytest.mark.parametrize(("rated_kw", "first"), [(5000, "Line.head_b"), (550, "Line.head_a")])
def test_a_repair_is_credited_with_what_a_tie_that_was_never_used_can_carry(study, rated_kw, first):
    """Feeder a is too weak to help b. So b goes first only if it can feed a's 700 kW as well."""
    both = *feeder("a", 300, 400, rated_kw=750), *feeder("b", 500, rated_kw=rated_kw)
    path = study(circuit(*both, tie("tie", "b2", "a3")), **WARM | FAULTS)
    assert plan_without(path, Mechanism.OTHER_ORDERS).crews().job.tolist()[0] == first
