"""Rules 13 and 14, and needless operations, on random small networks."""

import random
import tempfile
from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st
from random_networks import networks
from searching import search_replay

import cosim
from cosim.interface.situation import SituationReader
from cosim.planning.draft import draft_of

dice = st.integers(0, 999).map(random.Random)


def habits(dice):
    amps = {f"Line.x_?{zone}sw": dice.choice([0, 15, 40, 600]) for zone in (1, 2, 3)}
    amps |= {f"Line.x_tie{number}*": dice.choice([0, 25, 60, 600]) for number in range(3)}
    return {
        "load_break_amps": amps,
        "isolate_first": dice.random() < 0.7,
        "transfer": dice.choice(["open", "closed"]),
        "interrupt_healthy": dice.random() < 0.8,
        "manual": ["Line.x_?1sw"] * (dice.random() < 0.3),
        "switchable_loads": ["Load.*p?"] * (dice.random() < 0.2),
    }


@given(networks, dice)
def test_a_plan_keeps_within_every_duty_and_isolates_first(referee, net, dice):
    keys = {"switching": habits(dice), "cold_load": {"peak": dice.choice([1, 1.5, 2])}}
    if dice.random() < 0.3:
        keys["repair"] = {"minutes": {"*": 45}}
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(path := net.save(folder, **keys))
        assert plan.verified
        if referee:
            assert referee(path, plan.summary()["steps"])["problems"] == []
    duties, sheet = plan._record.problem.rules.duties, plan._record.frames
    for step in (step for step in plan._record.operations if step.element in duties):
        moment = "after" if step.action == "close" else "before"
        frame = next(f for f in sheet if (f.minute, f.moment) == (step.minute, moment))
        if branch := frame.state.network.branches.get(step.element):
            gauges = plan._record.model.gauges
            own = gauges.by_element[branch.name, 1]
            assert (frame.values[own] * gauges.base[own]).max() <= max(
                1, 1.003 * duties[branch.name]
            )


@given(networks, dice)
def test_no_operation_and_no_open_and_close_pair_can_be_left_out(net, dice):
    """By brute force over them all, each replayed in AC."""
    keys = {"switching": habits(dice) if dice.random() < 0.5 else {}}
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(net.save(folder, **keys))
        situation = SituationReader(plan.scenario).situation()
        own = plan._record.operations
        pairs = (pair for pair in combinations(own, 2) if pair[0].action != pair[1].action)
        with search_replay(situation.model, situation.problem) as replay:
            for left_out in (*zip(own), *pairs):
                replay.restart()
                replay.run([step for step in plan.steps if step not in left_out])
                totals = draft_of(replay).totals
                assert (
                    replay.violations
                    or totals.restored_kw < plan.restored_kw - 0.01
                    or totals.unserved_kwh > plan.unserved_kwh + 0.06
                ), left_out
