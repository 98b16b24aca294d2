"""A second core verifies plans during the search. Only the plan that is asked for gets a say."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from models import BEFORE_ISOLATION, FAULT, amps_for, steps_of, two_feeders
from searching import search_replay

import cosim
from cosim.base import second_core
from cosim.base.clock import Clock
from cosim.interface.situation import SituationReader
from cosim.interface.verifying import Verifier, judge
from cosim.opendss.engine import Engine

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a second core needs Linux")
HOLDS, OVERLOADS = (
    [cosim.Step(**step) for step in steps_of(f"1 open {switch}; 2 close tie")]
    for switch in ("sw_a4", "sw_a3")
)


@pytest.fixture
def situation(study):
    model = two_feeders(amps=amps_for(700))
    return SituationReader(
        cosim.load_scenario(study(model, **FAULT, switching=BEFORE_ISOLATION))
    ).situation()


@pytest.fixture
def engines(situation, monkeypatch):
    """Every engine that is loaded from here on."""
    loaded, load = [], Engine.__init__
    monkeypatch.setattr(Engine, "__init__", lambda *given: loaded.append(given[0]) or load(*given))
    return loaded


@pytest.fixture
def helper(monkeypatch):
    with ThreadPoolExecutor(1) as thread:
        monkeypatch.setattr(second_core, "_helpers", [thread])
        yield thread


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("started", [[], [HOLDS], [OVERLOADS], [HOLDS, OVERLOADS, HOLDS]])
def test_each_verdict_is_that_of_its_own_plan_in_a_fresh_engine(
    situation, engines, helper, started, waits
):
    search = search_replay(situation.model, situation.problem)
    with search, Verifier(situation, search, Clock(60), in_full=True) as verifier:
        for steps in started:
            verifier.start_on(steps)
            if waits:
                helper.submit(int).result()
        holding, failing = verifier.verify(HOLDS), verifier.verify(OVERLOADS)
    helper.submit(int).result()
    assert all(engine.dss is None for engine in engines)  # each has been closed
    assert not holding.violations
    assert holding.margin.peak == pytest.approx((700 - 100) / 200, abs=0.02)
    assert failing.violations[0].element == "Line.backup"
    for found, steps in ((holding, HOLDS), (failing, OVERLOADS)):
        alone = judge(situation, steps, Clock(60))
        assert (found.script, found.margin) == (alone.script, alone.margin)


def test_a_plan_that_was_verified_during_the_search_is_not_replayed_again(
    situation, engines, helper
):
    search = search_replay(situation.model, situation.problem)
    with search, Verifier(situation, search, Clock(60), in_full=True) as verifier:
        verifier.start_on(HOLDS)
        helper.submit(int).result()
        unused = engines[-1]
        assert not verifier.verify(HOLDS).violations
        assert unused.dss is not None
    helper.submit(int).result()
    assert engines[-1] is unused
    assert unused.dss is None


@pytest.mark.parametrize(("locked", "engines_loaded"), [([], 3), (["Line.tie"], 2)])
def test_with_nothing_within_reach_no_engine_is_loaded_for_a_search(
    study, engines, locked, engines_loaded
):
    scenario = study(two_feeders(), name="other", switching={"locked": locked}, **FAULT)
    plan = cosim.plan(scenario)
    assert len(engines) == engines_loaded
    assert plan.verified
    assert plan.restored_kw == plan.summary()["bound"]["kw"] == (0 if locked else 500)
    assert plan.unserved_kwh == cosim.validate(scenario, plan).unserved_kwh


def test_an_unknown_solver_is_an_error_even_with_nothing_within_reach(study):
    keys = {"switching": {"locked": ["Line.tie"]}, "solver": {"name": "abacus"}}
    with pytest.raises(cosim.InputError, match=r"solver\.name"):
        cosim.plan(study(two_feeders(), **keys, **FAULT))
