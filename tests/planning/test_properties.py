"""Random small networks. For the long run, add `--hypothesis-profile long`."""

import random
import tempfile
from dataclasses import replace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from oracle import Oracle
from random_networks import network, networks

import cosim
from cosim.base.names import select


@given(networks, st.sampled_from([1.5, 2.0, 3.0]))
def test_every_plan_obeys_the_rules_and_validates(referee, net, peak):
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(folder, cold_load={"peak": peak})
        plan = cosim.plan(path)
        assert plan.verified
        assert cosim.validate(path, plan).holds
        if referee:
            assert referee(path, plan.summary()["steps"])["problems"] == []
    restored = Oracle(net.model, net.faulted, net.generators).check_rules(plan.steps)
    assert plan.restored_kw == pytest.approx(restored, abs=0.01)
    assert plan.restored_kw <= plan.bound.kw
    assert plan.restored_kw or not Oracle(net.model, net.faulted).best_kw_cold(peak)


@given(
    networks,
    st.sampled_from(["open", "closed"]),
    st.sampled_from(["auto", "planned"]),
    st.sampled_from([0, 60]),
    st.sampled_from([1, 2, 3]),
)
def test_plans_with_load_switches_crews_and_planned_taps_hold(
    referee, net, transfer, taps, outage, crews
):
    manual = ["Line.x_?1sw", "Line.x_tie*"] if crews > 1 else ["Line.x_?1sw"]
    switching = {"transfer": transfer, "switchable_loads": ["Load.*p?"], "manual": manual}
    switching |= {"crews": crews}
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(
            folder, switching=switching, control={"regulators": taps}, outage_minutes=outage
        )
        plan = cosim.plan(path)
        assert plan.verified
        assert cosim.validate(path, plan).holds
        if referee:
            assert referee(path, plan.summary()["steps"])["problems"] == []
    by_hand = [s.minute for s in plan.steps if s.purpose != "trip" and select([s.element], manual)]
    free_from = [0] * crews + by_hand  # rule 3: each goes to the crew that has been free longest
    assert all(minute >= free + 30 for minute, free in zip(by_hand, free_from, strict=False))
    assert plan.restored_kw or not Oracle(net.model, net.faulted).best_kw_cold(2)


@given(networks, st.integers(0, 999).map(random.Random))
def test_plans_with_shapes_groups_and_stored_energy_hold(referee, net, dice):
    day = [round(dice.uniform(0.4, 1.2), 2) for _ in range(24)]
    shapes = f"New Loadshape.day npts=24 interval=1 mult={day}", "BatchEdit Load..*p[12] daily=day"
    sun = (
        "New Loadshape.sun npts=4 interval=6 mult=[0.1 1 0.3 0]",
        "BatchEdit PVSystem..* daily=sun",
    )
    group = {
        "loads": ["Load.*p1", "Load.*p2"],
        "peak": 2.5,
        "hold_per_minute_off": dice.random() / 4,
    }
    keys = {
        "commands": [*shapes, *sun],
        "time": {
            "shapes": "daily",
            "start_hour": dice.randint(0, 230) / 10 + 0.003,
            "pv_reconnect_minutes": 5,
        },
        "cold_load": {"peak": 1.3, "group": [group]},
        "switching": {"switchable_loads": ["Load.*p?"] * dice.randint(0, 1)},
    }
    stores = [unit | {"kwh": unit["kw"] * dice.uniform(0.3, 3)} for unit in net.generators]
    with tempfile.TemporaryDirectory() as folder:
        path = replace(net, generators=stores).save(folder, **keys)
        plan = cosim.plan(path)
        assert plan.verified
        assert cosim.validate(path, plan).holds
        if referee:
            assert referee(path, plan.summary()["steps"])["problems"] == []
    assert plan.restored_kw <= plan.bound.kw
    for unit in stores:
        left = plan.sources().query(f"source == 'Generator.{unit['name']}'").kwh_left
        assert left.min() >= -0.003 * unit["kwh"]
    # No demand is above 1.2 times its kW, and cold load at most 2.5 times that.
    assert plan.restored_kw or not Oracle(
        net.model.replace("pmpp=", "irradiance=0 pmpp="), net.faulted
    ).best_kw_cold(4)


@example(network(13473560))  # it takes two transfers in a chain
@given(networks)
def test_without_cold_load_the_plan_is_within_one_per_cent_of_brute_force(net):
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(net.save(folder, cold_load={"peak": 1}))
    best = Oracle(net.model, net.faulted, net.generators).best_kw()
    assert plan.restored_kw >= 0.99 * best
    assert plan.bound.kw >= best - 0.01


@given(networks, st.sampled_from([1.5, 2.0, 3.0]))
def test_with_cold_load_the_plan_is_within_one_per_cent_of_brute_force(net, peak):
    cold = {"peak": peak, "hold_minutes": 2, "decay_per_minute": 0.5}
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(net.save(folder, cold_load=cold))
    best = Oracle(net.model, net.faulted, net.generators).best_kw_cold(peak)
    assert plan.restored_kw >= 0.99 * best
    assert plan.bound.kw >= best - 0.01


@example(network(565), random.Random(2))  # two ties serve equally well
@given(networks, st.integers(0, 999).map(random.Random))
def test_renaming_and_reordering_change_no_figure(net, dice):
    figures = []
    for each in (net, net.disguised(dice)):
        with tempfile.TemporaryDirectory() as folder:
            plan = cosim.plan(each.save(folder))
        figures.append((plan.lost_kw, plan.restored_kw, plan.operations, plan.unserved_kwh))
    assert figures[0] == pytest.approx(figures[1], abs=0.11)
    assert figures[0][1] or not Oracle(net.model, net.faulted).best_kw_cold(2)


def test_an_island_that_fails_in_ac_does_not_rule_out_the_tie(tmp_path):
    """Fed from behind, its regulator runs to the last tap. That cut binds only on the island."""
    net, keys = network(108), {"switching": {"manual": ["Line.x_?1sw"]}}
    plan = cosim.plan(net.save(tmp_path, cold_load={"peak": 1}, **keys))
    assert plan.restored_kw == Oracle(net.model, net.faulted, net.generators).best_kw() == 316


RELAXED = [
    {"limits.v_min": 0.92},
    {"limits.max_loading": 115},
    {"switching.transfer": "closed"},
    {"switching.horizon_minutes": 480},
    {"switching.switchable_loads": ["Load.*"]},
    {"cold_load.peak": 1.5},
]


@given(networks, st.sampled_from(RELAXED))
def test_relaxing_a_limit_or_adding_an_option_loses_at_most_one_per_cent(net, keys):
    with tempfile.TemporaryDirectory() as folder:
        scenario = cosim.load_scenario(net.save(folder))
        strict, relaxed = cosim.plan(scenario), cosim.plan(scenario.changed(keys))
    assert relaxed.verified
    assert relaxed.restored_kw >= 0.99 * strict.restored_kw
