"""The quick way of changing an engine gives the power flow that the plain commands give."""

import random

import numpy as np
import pytest
from models import FAULT, load, regulator, steps_of, two_feeders
from random_networks import network
from searching import search_replay

import cosim
from cosim.inputs.steps import Step
from cosim.interface.situation import SituationReader
from cosim.network.elements import Positions
from cosim.network.gauges import Kind
from cosim.opendss.solving.simulator import Simulator


@pytest.fixture
def plain_and_quick():
    opened = []

    def simulators(path):
        situation = SituationReader(cosim.load_scenario(path)).situation()
        opened.extend(Simulator(situation.model, situation.problem.scenario) for _ in range(2))
        opened[1].be_quick()
        return situation.problem.start, *opened

    yield simulators
    for simulator in opened:
        simulator.close()


@pytest.mark.parametrize("seed", range(6))
def test_any_demand_and_taps_give_the_same_readings(plain_and_quick, tmp_path, seed):
    state, plain, quick = plain_and_quick(network(seed).save(tmp_path))
    dice = random.Random(seed)
    for _ in range(5):
        demand = np.array([dice.choice((0, 0.5, 1, 2.5)) for _ in state.network.loads])
        taps = {name: dice.randint(-16, 16) for name in state.network.regulators}
        for simulator in (plain, quick):
            simulator.restore(Positions(taps, plain.positions().capacitors, frozenset()))
        assert quick.positions().taps == taps
        expected, found = (each.solve(state, 0, demand) for each in (plain, quick))
        is_voltage = plain.gauges.kind == Kind.VOLTAGE
        assert found[is_voltage] == pytest.approx(expected[is_voltage], abs=1e-4, nan_ok=True)
        assert found[~is_voltage] == pytest.approx(expected[~is_voltage], abs=0.01, rel=3e-4)
        assert quick.positions() == plain.positions()


def test_a_tap_range_need_not_be_even_about_1(plain_and_quick, study):
    uneven = "Edit Transformer.reg wdg=2 mintap=0.95 maxtap=1.15 numtaps=16"
    model = two_feeders(regulator("reg", "b2", "b3"), uneven, load("beyond", "b3", 100))
    state, plain, quick = plain_and_quick(study(model, **FAULT))
    for simulator in (plain, quick):
        simulator.restore(Positions(dict.fromkeys(state.network.regulators, 5), {}, frozenset()))
        assert simulator.engine.numbers("Transformer.reg", "taps")[1] == pytest.approx(1.1125)


def test_a_solve_that_fails_does_not_spoil_the_next(shared):
    """Through the tie the regulators run away. From those voltages, the reclose would diverge."""
    path = shared / "cases" / "together" / "ieee9500_second_fault.toml"
    situation = SituationReader(cosim.load_scenario(path)).situation()
    with search_replay(situation.model, situation.problem) as replay:
        replay.simulator.engine.dss.Solution.MaxControlIterations(20)
        for opened, closed, kinds in (
            ("ln3693186_sw", "v7173_48332_sw", ["no_solution"]),
            ("2002200004868472_sw", "hvmv69s1b2_sw", []),
        ):
            steps = steps_of(f"101 open {opened}; 102 close {closed}")
            (trial := replay.fork()).carry_out([Step(**step) for step in steps])
            assert [each.kind for each in trial.violations] == kinds
