"""Days of jobs on random small networks, beside brute force and the referee."""

import math
import random
import re
import tempfile
from itertools import permutations
from pathlib import Path

import pytest
from conftest import compared, fewer_examples, save_study
from hypothesis import example, given
from hypothesis import strategies as st
from models import circuit, line, load, steps_of, switch
from random_networks import network, networks
from searching import search_replay

import cosim
from cosim.base.budget import Budget
from cosim.base.clock import Clock
from cosim.interface.situation import SituationReader
from cosim.interface.solving import work_for
from cosim.repairs.planner import find_days

dices = st.integers(0, 999).map(random.Random)


def storm(net, dice, faults=None):
    """The keys of a day with faults in some of the network's zones."""
    zones = sorted({f"x_{f}{z}b" for f in "012" for z in "0123" if f"bus2=x_{f}{z}b" in net.model})
    net.faulted = dice.sample(zones, min(len(zones), faults or dice.randint(2, 4)))
    minutes = {f"Bus.{bus}": dice.choice([30, 45, 60, 120, 180]) for bus in net.faulted}
    repair = {"minutes": minutes, "crews": 2, "travel_minutes": dice.choice([0, 10, 20])}
    return {"repair": repair, "switching": {"horizon_minutes": 1200}}


def agrees(referee, path, plan):
    assert plan.verified
    assert cosim.validate(path, plan).holds
    assert plan.bound.unserved_kwh <= plan.unserved_kwh
    if referee:
        verdict = referee(path, plan.summary()["steps"])
        assert verdict["problems"] == []
        for key in ("lost_kw", "restored_kw", "operations", "unserved_kwh", "normal"):
            assert verdict[key] == pytest.approx(getattr(plan, key), abs=0.11)


@fewer_examples()
@given(networks, dices)
def test_a_day_holds_and_so_does_its_re_plan_from_any_step(referee, net, dice):
    keys = storm(net, dice) | {"cold_load": {"peak": (peak := dice.choice([1, 2]))}}
    keys["repair"] |= {"crews": dice.randint(1, 3)} | dice.choice([{}, {"travel_kmh": 20}])
    keys["switching"] |= {
        "transfer": dice.choice(["open", "closed"]),
        "switchable_loads": ["Load.*p?"] * (dice.random() < 0.3),
        "manual": ["Line.x_?1sw"] * (dice.random() < 0.3),
    }
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(path := net.save(folder, **keys))
        agrees(referee, path, plan)
        assert len(plan.crews()) == len(net.faulted)
        now = dice.choice(plan.steps).minute
        log = [step.as_dict() for step in plan.steps if step.minute <= now]
        again = cosim.plan(path := net.save(folder, log=log, now=now, **keys))
        agrees(referee, path, again)
    if peak == 1 and not keys["switching"]["manual"]:  # or else a zone may have no way back
        assert (plan.normal, again.normal) == (True, True)


@fewer_examples()
@given(networks, dices)
def test_a_day_holds_under_any_of_the_operators_rules(referee, net, dice):
    keys = storm(net, dice)
    switches = sorted(set(re.findall(r"Line\.x_\w*(?:sw|tie\d)", net.model)))
    options = {
        "interrupt_healthy": False,
        "max_operations": dice.randint(2, 12),
        "locked": dice.sample(switches, 1),
        "manual": ["Line.*sw"],
        "crews": 2,
        "transfer": "closed",
        "protective": ["Line.x_?0sw"],
        "horizon_minutes": 200,
    }
    keys["switching"] |= {key: value for key, value in options.items() if dice.random() < 0.25}
    keys["control"] = {"regulators": dice.choice(["auto", "planned"])}
    keys["time"] = dice.choice([{}, {"pv_reconnect_minutes": 5}])
    keys["repair"]["minutes"]["*"] = 40
    for unit in net.generators if dice.random() < 0.5 else ():
        unit["kwh"] = 1500
    if dice.random() < 0.4:
        keys |= {"log": steps_of(f"30 fault {dice.choice(switches)}"), "now": 35}
    elif dice.random() < 0.3:
        keys["work"] = dice.sample(switches, 1)
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(path := net.save(folder, **keys))
        if plan.verified or "work" not in keys:
            agrees(referee, path, plan)
    assert plan.normal or plan.obstacle


@given(networks, dices)
@example(network(331), random.Random(331))  # a load goes off as another work ends
def test_planned_work_holds_and_takes_no_load_off_twice(referee, net, dice):
    places = [f"Line.x_{f}{z}{kind}" for f in "01" for z in "01" for kind in ("", "sw")]
    work = dice.sample([p for p in places if f"{p} " in net.model], dice.choice([1, 2, 3]))
    net.faulted, repair = [], {"minutes": {"*": 60}, "travel_minutes": dice.choice([0, 20])}
    repair |= {"crews": dice.randint(1, 2), "minutes": {"*": 60, work[0]: dice.choice([10, 60])}}
    switching = {"transfer": dice.choice(["open", "closed"]), "horizon_minutes": 600}
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(folder, work=work, repair=repair, switching=switching)
        agrees(referee, path, plan := cosim.plan(path))
    outages = plan.restoration().query("minutes_off > 5")
    assert outages.load.is_unique


@pytest.mark.parametrize("seed", [0, 1, *compared(2, 3, 4, 5)])
def test_one_crew_with_no_ties_takes_the_order_that_brute_force_finds_best(tmp_path, seed):
    """Zone n hangs on an earlier one by a line of `km[n]`. Switching takes next to no time."""
    dice, zones = random.Random(seed), range(1, 11)
    above = {n: dice.randrange(max(0, n - 3), n) for n in zones}
    kw, km = ({n: dice.randint(1, 9) * size for n in zones} for size in (20, 0.5))
    minutes = {n: dice.choice([20, 45, 60, 120, 180]) for n in dice.sample(zones, 7 + seed % 2)}
    kmh = {"travel_kmh": 15} if seed % 3 else {}
    lines = [switch("head", "source", "b0")]
    for n in zones:
        lines += [switch(f"s{n}", f"b{above[n]}", f"a{n}"), load(f"l{n}", f"b{n}", kw[n])]
        lines += [line(f"l{n}", f"a{n}", f"b{n}", km[n], r=0.03, x=0.04)]

    def way(n):
        return {n} | way(above[n]) if n else set()

    ways = {n: way(n) for n in (0, *zones)}

    def kwh(order):
        minute, place, finish = 0, 0, {}
        for n in order:
            driving = 4 * sum(km[z] for z in ways[place] ^ ways[n]) if kmh else 0
            minute = finish[n] = minute + 10 + driving + minutes[place := n]
        return sum(kw[n] * max(finish.get(z, 0) for z in ways[n]) for n in zones) / 60

    repair = {"minutes": {f"Bus.b{n}": m for n, m in minutes.items()}, "travel_minutes": 10} | kmh
    switching = {"remote_minutes": 0.001, "horizon_minutes": 3000}
    keys = {"faults": list(repair["minutes"]), "repair": repair, "switching": switching}
    plan = cosim.plan(save_study(tmp_path, circuit(*lines), **keys))
    best = min(map(kwh, permutations(minutes)))
    assert kwh([int(job[5:]) for job in plan.crews().job]) == pytest.approx(best)
    assert (plan.unserved_kwh, plan.normal) == (pytest.approx(best, abs=0.5), True)
    assert plan.bound.unserved_kwh <= best
    assert kmh or plan.bound.unserved_kwh == pytest.approx(best, abs=0.11)


def kwh_of_every_order(path):
    """Each order of repair is carried through in AC. The first two jobs start together."""
    situation = SituationReader(cosim.load_scenario(path)).situation()
    with search_replay(situation.model, situation.problem) as replay:
        for order in (o for o in permutations(situation.problem.jobs_left) if o[0] < o[1]):
            replay.restart()
            days = find_days(
                replay,
                Budget(Clock(math.inf), work_for(situation.problem)),
                lambda _: None,
                order=order,
            )
            yield days.best_first()[0].totals.unserved_kwh


@pytest.mark.parametrize("seed", [0, *compared(1, 2)])
def test_two_crews_with_ties_come_within_2_per_cent_of_brute_force(tmp_path, seed):
    """scripts/benchmark.py has more networks, and five faults."""
    net = network(seed)
    path = net.save(Path(tmp_path), **storm(net, random.Random(seed), faults=4))
    plan, best = cosim.plan(path), min(kwh_of_every_order(path))
    assert plan.bound.unserved_kwh <= best
    assert plan.unserved_kwh <= 1.02 * best
