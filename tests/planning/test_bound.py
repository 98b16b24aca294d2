"""The bound is a proof: by hand, and against brute force in AC."""

import random
from itertools import combinations

import pytest
from models import WARM, amps_for, circuit, line, load, regulator, switch, tie, two_feeders
from oracle import Oracle

import cosim
from cosim.interface.situation import SituationReader
from cosim.opendss.judging.replay import Replay
from cosim.planning.proving.bound import find_bound

ANY_SHARE = {"switching": {"switchable_loads": ["Load.*"]}}


@pytest.mark.parametrize(
    ("model", "keys", "kw", "argument"),
    [
        (two_feeders(), {}, 500, "connectivity"),
        # The rating at 1.05 pu, with both tolerances, less the neighbour's load.
        (two_feeders(amps=amps_for(450)), ANY_SHARE, 450 * 1.051 * 1.003 - 100, "the ratings, at"),
        # Without load switches, the 300 kW cannot come back before the 200 kW do.
        (two_feeders(amps=amps_for(450)), {}, 200, "the ratings and the lowest voltage"),
        (two_feeders(load("one", "b2.1", 1), amps=amps_for(450)), {}, 200, "the ratings, with"),
    ],
)
def test_the_bound_is_the_lowest_of_its_proofs(study, checked, model, keys, kw, argument):
    plan = checked(study(model, **WARM, **keys))
    assert plan.bound.model.startswith(argument)
    assert plan.bound.kw == pytest.approx(kw, abs=0.1)
    assert plan.bound.gap == pytest.approx(1 - plan.restored_kw / kw, abs=0.001)


def test_the_bound_knows_the_voltage_drop(study, checked):
    """In per unit, 1 - V squared is at least 2 r P, and the backup has 18 ohms."""
    plan = checked(study(two_feeders(km=60), **WARM, **ANY_SHARE))
    most_kw = (1.0002**2 - 0.9488**2) * 12470**2 / (2 * 18) / 1e3 - 100
    assert (plan.restored_kw, plan.bound.kw) == (200, pytest.approx(most_kw, abs=0.5))


def test_an_unbalanced_network_gets_no_proof_by_voltage(study, checked):
    model = two_feeders(load("one", "b2.1", 1), km=60)
    assert checked(study(model, **WARM, **ANY_SHARE)).bound.kw == 500


def test_the_bound_counts_a_generator_at_its_rating(study, checked):
    unit = {"name": "unit", "bus": "a4", "kw": 350, "kvar": 100}
    plan = checked(study(two_feeders(tied=""), generator=[unit], **WARM, **ANY_SHARE))
    assert (plan.restored_kw, plan.bound.kw) == (300, pytest.approx(350, rel=0.005))
    assert plan.bound.kw >= 350 * 1.003  # what the replay's tolerance would let through


def weak_network(seed):
    """Long balanced feeders, with all that can hold a voltage up."""
    dice, lines, ends = random.Random(seed), [], []
    for feeder, zones in enumerate(dice.choice([(5, 1), (4, 1, 1), (4, 2)])):
        above = "source"
        for name in (f"z{feeder}{zone}" for zone in range(zones)):
            lines.append(switch(f"{name}sw", above, start := f"{name}a"))
            if dice.random() < 0.1:
                lines.append(regulator(f"{name}reg", start, start := f"{name}r", volts=124))
            km = dice.uniform(8, 20) if feeder else dice.uniform(0.3, 1)
            charging = dice.choice(["", "", "c1=60 c0=30"])
            lines.append(line(name, start, above := f"{name}b", km, dice.uniform(150, 400)))
            lines[-1] += charging
            how = f"model={dice.choice((1, 1, 2, 3, 4, 5))} conn={dice.choice(('wye', 'delta'))}"
            pf = dice.choice((0.85, 0.9, 0.95, 1, -0.95))
            lines.append(
                load(name, above, dice.randint(400, 1000) / (1 + 3 * feeder), pf, more=how)
            )
            size = dice.randint(100, 600)
            helpers = [
                f"New PVSystem.{name} bus1={above} kv=12.47 kva={size} pmpp={size} pf=0.9",
                f"New Capacitor.{name} bus1={above} kv=12.47 kvar={size}",
                load(f"{name}export", above, -size) if feeder else "",
            ]
            lines += [each for each in helpers if dice.random() < 0.15]
            ends.append(above)
    across = [pair for pair in combinations(ends[1:], 2) if pair[0][1] == "0" != pair[1][1]]
    lines += [tie(f"tie{n}", *pair) for n, pair in enumerate(dice.sample(across, 2))]
    return circuit(*lines, pu=1.03)


def bound_and_brute_force(study, seed):
    model = weak_network(seed)
    found = SituationReader(cosim.load_scenario(study(model, faults=["Bus.z00b"]))).situation()
    with Replay(found.model, found.problem) as replay:
        bound = find_bound(found.problem, replay.ranges, 0)
    return bound, Oracle(model, ["z00b"]).best_kw()


def test_brute_force_finds_no_state_above_the_bound(study):
    found = {seed: bound_and_brute_force(study, seed) for seed in range(24)}
    assert [seed for seed, (bound, best) in found.items() if best > bound.kw + 0.01] == []
    exact = [b for b, best in found.values() if "voltage, with" in b.model and b.kw < best + 0.1]
    assert exact  # so the proof by voltage was put to the test
