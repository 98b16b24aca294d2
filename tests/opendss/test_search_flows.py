"""A search reads what a fresh engine reads, whatever its own engine has solved in between."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from models import FAULT, load, regulator, steps_of, tie, two_feeders
from searching import search_replay, search_replay_of

import cosim
from cosim.interface.situation import SituationReader
from cosim.network.elements import Bank
from cosim.network.gauges import Kind
from cosim.opendss.judging import search_flows
from cosim.opendss.judging.replay import Replay

# The spur's regulator carries less than its threshold forward, so no power flow turns it back.
MODEL = two_feeders(
    regulator("reg", "b2", "b3"),
    regulator("spur", "a4", "a5", more="reversible=yes revvreg=126 revthreshold=50"),
    load("end", "a5", 20),
    near=900,
    km=6,
    tied="\n".join([tie("tie", "b3", "a4"), tie("back", "b3", "a5")]),
)
PLANS = (
    "1 open sw_a3; 2 close tie",
    "1 open sw_a3; 2 close back",
    "1 open sw_a4; 2 close tie; 3 open sw_a3; 40 close sw_a4",
)


def steps(text):
    return [cosim.Step(**step) for step in steps_of(text)]


def assert_alike(found, expected, gauges):
    is_voltage = gauges.kind == Kind.VOLTAGE
    assert found.positions == expected.positions
    np.testing.assert_allclose(found.values[is_voltage], expected.values[is_voltage], atol=1e-4)


@pytest.fixture
def replay(study):
    situation = SituationReader(cosim.load_scenario(study(MODEL, **FAULT))).situation()
    return lambda kind=Replay: kind(situation.model, situation.problem)


def counting_solves(replay, monkeypatch):
    solve, solves = replay.simulator.solve, []
    monkeypatch.setattr(replay.simulator, "solve", lambda *a: solves.append(a) or solve(*a))
    return solves


@pytest.mark.parametrize("order", list(permutations(PLANS))[::2])
def test_forks_that_take_their_steps_in_turn_read_what_fresh_engines_read(replay, order):
    with replay(search_replay) as search:
        forks = {plan: search.fork() for plan in order}
        for place in range(4):
            for plan, fork in forks.items():
                fork.carry_out(steps(plan)[place : place + 1])
        for fork in forks.values():
            fork.finish()
    for plan, fork in forks.items():
        with replay() as fresh:
            fresh.run(steps(plan))
        for found, expected in zip(fork.frames, fresh.frames, strict=True):
            assert_alike(found, expected, fresh.model.gauges)


def test_a_state_is_solved_once_unless_the_taps_start_elsewhere(replay, monkeypatch):
    with replay(search_replay) as search:
        search.run(steps(PLANS[0]))
        start, cold, settled = search.frames[0], search.frames[-2], search.frames[-1]
        solves = counting_solves(search, monkeypatch)
        search.restart()
        search.run(steps(PLANS[0]))
        assert not solves
        assert cold.positions.taps != start.positions.taps
        search.probe(settled.state, settled.time, after=start)
        assert len(solves) == 1


def test_the_solution_that_has_gone_unused_for_longest_is_forgotten(replay, monkeypatch):
    monkeypatch.setattr(search_flows, "_MOST_SOLUTIONS", 2)
    with replay(search_replay) as search:
        search.carry_out(steps(PLANS[0]))
        solves = counting_solves(search, monkeypatch)
        for minute in (140, 150, 140, 160, 140, 150):
            search.probe(search.state, minute, after=search.frames[0])
    assert [minute for _, minute in solves] == [140, 150, 160, 150]


def test_a_dead_regulator_is_turned_back_to_the_way_that_it_last_faced(replay):
    """It is fed from behind, and then goes dead. No flow shows its direction any more."""
    reversing = steps("1 open sw_a3; 2 close back; 3 open back")
    with replay(search_replay) as search:
        search.carry_out(reversing)
        search.probe(search.frames[0].state, 5, after=search.frames[0])
        search.carry_out(steps("4 close tie"))
    with replay() as fresh:
        fresh.carry_out([*reversing, *steps("4 close tie")])
    assert fresh.frames[-2].positions.backward
    assert_alike(search.frames[-1], fresh.frames[-1], fresh.model.gauges)


@pytest.mark.parametrize("is_in_dead_time", [False, True])
def test_a_capacitor_is_put_back_with_its_terminal_and_its_dead_time(study, is_in_dead_time):
    """Its control wants it on. That takes 15 s, or 300 s more once the control has opened it."""
    bank = (
        "New Capacitor.c bus1=b2 kv=12.47 kvar=300",
        "New CapControl.c capacitor=c element=Line.backup type=voltage ptratio=60 on=135 off=140",
    )
    with search_replay_of(study(two_feeders(*bank), **FAULT)) as search:
        simulator, start = search.simulator, search.frames[0].positions
        for dead_time in (not is_in_dead_time, is_in_dead_time):
            off = {"Capacitor.c": Bank((0,), is_open=True, in_dead_time=dead_time)}
            simulator.restore(replace(start, capacitors=off))
        assert simulator.positions().capacitors == off
        simulator.engine.dss.Solution.SolveNoControl()
        simulator.engine.dss.Solution.SampleControlDevices()
        (_, action) = simulator.engine.dss.CtrlQueue.Queue()
    assert float(action.split(",")[2]) == 15 + 300 * is_in_dead_time
