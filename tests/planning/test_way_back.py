"""The way back to normal: by `return`, and by a re-plan once the log has the repairs."""

import json
import tempfile

import pytest
from conftest import TESTS, fewer_examples
from hypothesis import given
from hypothesis import strategies as st
from models import (
    FAULT,
    QUICK_TO_COOL,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    steps_of,
    switch,
    tie,
    two_feeders,
)
from oracle import Oracle
from random_networks import networks

import cosim
from cosim.base.names import select

CASES = TESTS / "cases"
RESTORE = steps_of("1 open sw_a3; 2 close tie")


def switching(result):
    return [(s.action, s.element.partition(".")[2]) for s in result.steps if not s.done]


def test_the_way_back_blinks_each_customer_once_or_in_parallel_never(study):
    back = cosim.return_to_normal(study(two_feeders(), **FAULT), RESTORE)
    assert switching(back) == [("close", "breaker_a"), ("open", "tie"), ("close", "sw_a3")]
    assert (back.verified, back.summary()["interrupted_kw"], back.starts_at) == (True, 500, 240)
    back = cosim.return_to_normal(
        study(two_feeders(), switching={"transfer": "closed"}, **FAULT), RESTORE
    )
    assert switching(back)[1:] == [("close", "sw_a3"), ("open", "tie")]
    assert (back.verified, back.summary()["interrupted_kw"]) == (True, 0)


@pytest.mark.parametrize("switchable", [[], ["Load.*"]])
def test_what_is_still_dark_comes_back_in_parts_under_cold_load(study, switchable):
    model = two_feeders(f"Edit Line.fault normamps={amps_for(850)} emergamps={amps_for(850)}")
    back = cosim.return_to_normal(
        study(model, switching={"switchable_loads": switchable}, **FAULT), []
    )
    assert (back.verified, back.restored_kw, back.operations) == (True, 500, 2 if switchable else 4)
    assert back.steps[-1].minute > 11  # 600 kW of the first part has to cool to 450
    assert back.summary()["max_loading"] <= 100.3


def test_a_manual_switch_closes_while_no_one_waits_for_it(study):
    back = cosim.return_to_normal(
        study(two_feeders(), switching={"manual": ["Line.sw_a3"]}, **FAULT), RESTORE
    )
    assert switching(back) == [("close", "sw_a3"), ("open", "tie"), ("close", "breaker_a")]
    assert back.verified


@pytest.mark.comparison
def test_generators_stop_and_taps_go_back_on_their_controls(cli, tmp_path):
    for scenario, step in (
        ("example:riverside_evening", ["open", "Generator.battery"]),
        (CASES / "hard" / "tap_twice.toml", ["auto"]),
    ):
        (tmp_path / "plan.json").write_text(json.dumps(cosim.plan(scenario).summary()))
        done = cli("return", scenario, "plan.json", "-o", "back", "--at", 340, "--json")
        back = json.loads(done.stdout)
        assert (done.returncode, back["verified"]) == (0, True)
        assert step in [[each["action"], each["element"]][: len(step)] for each in back["steps"]]
        for order in ("plan.json", "order.xlsx"):
            again = json.loads(cli("validate", scenario, f"back/{order}", "--json").stdout)
            assert (again["holds"], again["normal"]) == (True, True)
            assert again["operations"] == back["operations"]


@pytest.mark.parametrize("fault", ["Vsource.source", "Line.sw_a3"])
def test_a_source_and_a_locked_switch_that_were_faulted_are_closed_again(study, fault):
    back = cosim.return_to_normal(
        study(
            two_feeders(),
            faults=[fault],
            switching={"locked": ["Line.sw_a3"], "protective": ["Line.*"]},
        ),
        [],
    )
    assert (back.verified, [step.element for step in back.steps]) == (True, [fault])


@pytest.mark.parametrize(
    ("more", "keys", "cause"),
    [
        ("", {"interrupt_healthy": False}, 'switching.transfer = "closed"'),
        ("", {"max_operations": 2}, "switching.max_operations"),
        (f"{switch('sw_x', 'a2', 'x')}\nNew Load.x bus1=x kw=9000", {}, "Line.fault is at"),
    ],
)
def test_what_prevents_the_way_back_is_said(study, cli, tmp_path, more, keys, cause):
    (tmp_path / "order.json").write_text(json.dumps(RESTORE))
    done = cli(
        "return", study(two_feeders(more, pu=1.04), switching=keys, **FAULT), "order.json", "--json"
    )
    back = json.loads(done.stdout)
    assert (done.returncode, back["verified"]) == (1, False)
    assert cause in back["violations"][0]["message"]


def test_what_the_crew_opened_for_the_repair_is_closed_again(study):
    """With no plan, sw_a3 is still closed, and the tie could feed the fault through it."""
    back = cosim.return_to_normal(study(two_feeders(), **WARM), [])
    assert sorted(switching(back)) == [("close", "breaker_a"), ("close", "sw_a3")]
    assert back.normal


def test_the_isolation_points_that_an_older_plan_lists_are_closed_again(tmp_path):
    plan = cosim.plan(cosim.load_scenario("example:riverside", faults="Line.n3_n4")).summary()
    plan["clearance"].append("Line.lateral_fuse")
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    back = cosim.return_to_normal("example:riverside", tmp_path / "plan.json")
    assert ("close", "lateral_fuse") in switching(back)
    assert (back.verified, back.summary()["customers_off"]) == (True, 0)


def test_return_takes_the_faults_of_the_plan_and_refuses_a_plan_for_another(tmp_path):
    plan = cosim.plan(cosim.load_scenario("example:riverside", faults="Line.n3_n4"))
    plan.save(tmp_path)
    for order in (plan, tmp_path / "plan.json", tmp_path / "order.xlsx"):
        back = cosim.return_to_normal("example:riverside", order)
        assert (back.summary()["repaired"], back.restored_kw) == (["Line.n3_n4"], 840)
    with pytest.raises(cosim.InputError, match="for another fault"):
        cosim.return_to_normal("example:riverside", tmp_path / "plan.csv")


def test_the_way_back_starts_from_what_a_battery_has_left(study, tmp_path):
    unit = {"name": "unit", "bus": "a4", "kw": 900, "kvar": 300, "kwh": 5000}
    path = study(two_feeders(tied=""), generator=[unit], **WARM)
    plan = cosim.plan(path)
    back = cosim.return_to_normal(path, plan, at=242)
    left = back.sources().query("source == 'Generator.unit'").kwh_left
    assert left.max() == pytest.approx(5000 - 500 * 4, abs=10)  # 500 kW since minute 2
    back.save(tmp_path / "out")
    assert f"{left.min():,.0f} kWh at the horizon" in (tmp_path / "out/report.html").read_text()


@pytest.mark.comparison
def test_a_battery_that_ran_dry_has_stopped_and_its_load_comes_back_cold():
    plan = cosim.plan("example:riverside_evening")
    back = cosim.return_to_normal("example:riverside_evening", plan, at=900)
    assert back.verified
    assert any("Generator.battery has no charge left" in warning for warning in back.warnings)
    assert back.sources().query("source == 'Generator.battery'").kwh_left.max() < 20
    assert back.lost_kw > plan.lost_kw - plan.restored_kw


def borrowing(amps):
    """Cold, the repaired zone's 400 kW need the room of a3, which has to go to b meanwhile."""
    return circuit(
        switch("breaker_a", "source", "a1"),
        line("head", "a1", "a2", amps=amps),
        switch("sw_x", "a2", "x1"),
        line("fault", "x1", "x2"),
        load("x", "x2", 400),
        switch("sw_a3", "a2", "a3"),
        load("a3", "a3", 400),
        switch("breaker_b", "source", "b1"),
        line("backup", "b1", "b2"),
        tie("tie", "b2", "a3"),
    )


def test_the_way_back_borrows_a_tie_that_the_plan_left_open(study, checked):
    log = steps_of("100 finish fault")
    plan = checked(
        study(
            borrowing(amps_for(900)), **QUICK_TO_COOL, log=log, switching={"protective": ["Line.*"]}
        )
    )
    assert [action for action, name in switching(plan) if name == "tie"] == ["close", "open"]
    assert plan.operations == 5
    # 400 (1 + e^(-0.1 t)) + 400 = 900 at t = 13.9 minutes after the hold of 10.
    picked_up = next(
        step.minute for step in plan.steps if step.element == "Line.sw_x" and not step.done
    )
    assert 24 <= plan.steps[-1].minute - picked_up <= 26
    assert plan.normal


def test_a_re_plan_that_cannot_reach_normal_restores_what_it_can_and_says_why(study, checked):
    keys = {
        "switching": {"locked": ["Line.sw_a3"]},
        "log": [*RESTORE, *steps_of("90 finish fault")],
    }
    plan = checked(study(two_feeders(load("a2", "a2", 50)), **FAULT, **keys))
    assert (switching(plan), plan.normal) == ([("close", "breaker_a")], False)
    assert "Line.sw_a3: locked" in plan.obstacle
    assert "switching.locked" in plan.obstacle


def test_a_log_without_the_crews_own_opening_gets_a_warning(study):
    plan = cosim.plan(study(two_feeders(), **WARM, log=steps_of("90 finish fault")))
    assert any("does not open Line.sw_a3" in warning for warning in plan.warnings)


@fewer_examples()
@given(
    networks, st.sampled_from([1, 2, 3.5]), st.sampled_from([[], ["Line.x_?1sw", "Line.x_02sw"]])
)
def test_brute_force_finds_no_way_back_that_the_search_missed(net, peak, manual):
    cold = {"peak": peak, "hold_minutes": 2, "decay_per_minute": 0.5}
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(folder, cold_load=cold, switching={"manual": manual, "manual_minutes": 10})
        plan = cosim.plan(path)
        back = cosim.return_to_normal(path, plan)
        assert not back.verified or cosim.validate(path, back).holds
    oracle = Oracle(net.model, net.faulted, net.generators)
    closed = set(oracle.closed)
    for step in back.summary()["done"]:
        closed ^= {step["element"]} if step["action"] != "finish" else set()
    after_the_repair, oracle.faulted = frozenset(closed), set()
    for step in back.steps:
        assert (step.element in closed) == (step.action == "open")
        closed ^= {step.element}
        assert oracle.live(closed) is not None
    assert back.verified == (closed == oracle.closed)
    slow = select(oracle.switches, manual)
    assert back.verified or not oracle.has_a_way_back(after_the_repair, peak, slow)


def test_a_normal_state_that_needs_a_generator_which_has_stopped_is_ruled_out_at_once(study):
    unit = "New Generator.mill bus1=a4 kv=12.47 kw=400 pf=1"
    rating = f"Edit Line.fault normamps={amps_for(300)} emergamps={amps_for(300)}"
    back = cosim.return_to_normal(study(two_feeders(unit, rating), **WARM), RESTORE)
    assert "with Generator.mill still off" in back.violations[0].message
    assert "Line.fault is at" in back.violations[0].message


def test_a_remote_switch_is_opened_so_that_no_one_waits_for_a_manual_one(study, checked):
    model = circuit(
        switch("breaker_a", "source", "a1"),
        load("a1", "a1", 100),
        switch("remote", "a1", "empty"),
        switch("by_hand", "empty", "a2"),
        load("a2", "a2", 100),
        switch("breaker_b", "source", "b1"),
        tie("tie", "b1", "a2"),
    )
    state = {"open": ["Line.by_hand"], "closed": ["Line.tie"]}
    plan = checked(study(model, state=state, switching={"manual": ["Line.by_hand"]}))
    assert switching(plan) == [
        ("open", "remote"),
        ("close", "by_hand"),
        ("open", "tie"),
        ("close", "remote"),
    ]


def test_large_cold_loads_come_back_whole_before_their_feeder_is_full():
    """Taken as shares, they seem to fit at the end. The last one then puts a line at 108 %."""
    opened = "1 open sw_b220_254; 2 open sw_b126_258; 3 open sw_b97_246; 4 open sw_b220_77"
    island = "5 open sw_b7_241; 6 close Generator.dg_b248; 7 open sw_b232_244; 8 open sw_b8_243"
    log = steps_of(f"{opened}; {island}; 8 start b114_115; 128 finish b114_115")
    keys = {"faults": [], "work": ["Line.b114_115"], "switching.horizon_minutes": 112}
    keys["limits.rating"] = "emergency"
    plan = cosim.plan(cosim.load_scenario("example:rated_2_dg", overrides=keys), done=log)
    assert (plan.verified, plan.normal) == (True, True)
