"""Re-planning from a log: what is done is fact (rules 10 and 12)."""

import json
import math
import random
import tempfile
from datetime import time

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import (
    FAULT,
    QUICK_TO_COOL,
    WARM,
    amps_for,
    line,
    load,
    regulator,
    steps_of,
    switch,
    tie,
    two_feeders,
)
from random_networks import networks

import cosim
from cosim.studies.store import expand_case

RESTORED = "1 open sw_a3; 2 close tie"
FIRST_HALF = "1 open sw_a3; 2 open sw_a4; 3 close tie"  # the far 200 kW are back, cold


def new_steps(result):
    return [(s.minute, s.action, s.element.partition(".")[2]) for s in result.steps if not s.done]


@pytest.mark.parametrize(("now", "minute"), [(4, 20), (10, 20), (30, 31)])
def test_the_log_decides_how_cold_each_load_is(study, checked, now, minute):
    """100 + 200 (1 + e^(-0.1 t)) + 600 = 1,005 at t = 6.4 after the hold ends, at minute 13."""
    model = two_feeders(amps=amps_for(1005), km=0.01)
    plan = checked(study(model, **QUICK_TO_COOL, log=steps_of(FIRST_HALF), now=now))
    assert new_steps(plan) == [(minute, "close", "sw_a4")]
    assert (plan.lost_kw, plan.restored_kw, plan.operations, plan.bound.kw) == (500, 500, 1, 500)
    assert plan.unserved_kwh == pytest.approx((200 * 3 + 300 * minute) / 60, abs=0.1)


def test_the_horizon_and_the_cap_on_operations_count_from_now(study, checked):
    switching = {"horizon_minutes": 10, "max_operations": 1}
    plan = checked(
        study(two_feeders(), **FAULT, switching=switching, log=steps_of(FIRST_HALF), now=500)
    )
    assert new_steps(plan) == [(501, "close", "sw_a4")]


def test_a_later_fault_trips_and_its_loads_are_lost_too(study, checked):
    third = switch("breaker_c", "source", "c"), tie("spare", "c", "a3")
    log = steps_of(f"{RESTORED}; 60 fault backup")
    plan = checked(study(two_feeders(*third), **FAULT, log=log))
    assert (60, "open", "Line.breaker_b", "trip") in [
        tuple(vars(s).values())[:4] for s in plan.steps
    ]
    assert new_steps(plan) == [(61, "open", "tie"), (62, "close", "spare")]
    assert (plan.lost_kw, plan.restored_kw) == (600, 500)
    assert "Line.tie" in plan.clearance


def test_a_load_that_the_log_restored_may_be_moved_again_but_only_briefly(study):
    more = switch("breaker_c", "source", "c"), tie("spare", "c", "a3")
    path = study(two_feeders(*more), **WARM, log=steps_of(RESTORED))
    assert cosim.validate(path, steps_of("10 open tie; 11 close spare")).holds
    slow = cosim.validate(path, steps_of("10 open tie; 20 close spare"))
    assert [each.kind for each in slow.violations] == ["sacrificed"]
    assert [each.kind for each in cosim.validate(path, steps_of("10 open tie")).violations] == [
        "sacrificed"
    ]


def test_a_tap_stays_where_the_log_left_it(study, checked):
    model = two_feeders(regulator("r", "b2", "b3"), load("end", "b3", 10), km=0.01)
    keys = {"control": {"regulators": "planned"}, "log": steps_of("1 tap Transformer.r -3")}
    plan = checked(study(model, **WARM, **keys))
    assert plan.voltages(buses=["b3"]).voltage_pu.iloc[-1] == pytest.approx(
        1 - 3 * 0.00625, abs=5e-4
    )


@pytest.mark.parametrize(("kwh", "holds"), [(1000, True), (950, False)])
def test_the_log_has_used_part_of_a_store(study, kwh, holds):
    """200 kW from minute 2 to the horizon at 300 are 993 kWh, which leaves none for the 300 kW."""
    unit = {"name": "unit", "bus": "a4", "kw": 900, "kvar": 300, "kwh": kwh}
    log = steps_of("1 open sw_a4; 2 close Generator.unit")
    plan = cosim.plan(study(two_feeders(tied=""), **WARM, generator=[unit], log=log, now=60))
    left = plan.sources().query("source == 'Generator.unit'").kwh_left
    assert left.iloc[0] == pytest.approx(kwh - 200 * 58 / 60, abs=0.5)
    assert plan.verified == holds
    assert plan.unserved_kwh > 300 * 5 - 10 or not holds
    assert ("Generator.unit runs dry before the horizon" in (plan.obstacle or "")) != holds


def test_the_grid_takes_over_an_island_whose_store_would_run_dry(study, checked):
    """200 kW from minute 2 empty 400 kWh at minute 122."""
    unit = {"name": "unit", "bus": "a4", "kw": 900, "kvar": 300, "kwh": 400}
    log = steps_of("1 open sw_a4; 2 close Generator.unit")
    plan = checked(study(two_feeders(), **WARM, generator=[unit], log=log, now=60))
    assert {("open", "unit"), ("close", "tie")} <= {step[1:] for step in new_steps(plan)}
    assert plan.restored_kw == 500


def test_shapes_go_on_from_the_hour_of_now(study, checked):
    """The neighbour's peak ends at hour 10, long after the first horizon."""
    day = [9] * 9 + [1] * 15
    shape = f"New Loadshape.day npts=24 interval=1 mult={day}", "Edit Load.neighbour daily=day"
    model = two_feeders(*shape, amps=amps_for(1000), km=0.01)
    keys = WARM | {"time": {"shapes": "daily", "start_hour": 1}, "log": steps_of("1 open sw_a3")}
    assert checked(study(model, **keys, now=10)).restored_kw == 0
    assert checked(study(model, **keys, now=600)).restored_kw == 500


def test_a_log_that_broke_a_limit_and_a_rule_is_fact_with_a_warning(study, checked):
    model = two_feeders(amps=amps_for(700))
    plan = checked(study(model, **FAULT, log=steps_of("1 open sw_a3; 1.5 close tie"), now=5))
    broken = " ".join(w for w in plan.warnings if w.startswith("What is done broke"))
    assert "Line.backup is at" in broken
    assert "takes 1 min to operate" in broken
    assert (plan.restored_kw, plan.operations) == (500, 0)


def test_a_log_that_ends_in_parallel_goes_on_by_opening_the_loop_where_it_helps(study, checked):
    more = switch("sw_b3", "b2", "b3"), load("b3", "b3", 400), switch("breaker_c", "source", "c")
    relief = line("only_for_b3", "c", "c2", amps=amps_for(450)), tie("relief", "c2", "b3")
    model = two_feeders(*more, *relief, amps=amps_for(650))
    keys = {"switching": {"transfer": "closed"}, "log": steps_of("1 close relief")}
    plan = checked(study(model, **WARM, **keys))
    assert [step[1:] for step in new_steps(plan)] == [
        ("open", "sw_b3"),
        ("open", "sw_a3"),
        ("close", "tie"),
    ]


def test_a_fault_that_the_log_left_live_is_opened_first(study, checked):
    path = study(two_feeders(), **WARM, log=steps_of("1 close tie"))
    assert new_steps(checked(path)) == [(2, "open", "sw_a3")]
    assert [each.kind for each in cosim.validate(path, []).violations] == ["fault_energised"]


@pytest.mark.parametrize(
    ("log", "now", "message"),
    [
        ("1 open sw_a3; 2 close tei", None, 'step 2: element: no element "Line.tei"'),
        ("1 open backup", None, "step 1: element: Line.backup is not a switch"),
        ("5 open sw_a3; 2 close tie", None, "step 2: its time, minute 2, is before that of"),
        (RESTORED, 1, r"now: minute 1 is before the last step done \(study.done.json, step 2\)"),
        ("9 finish backup", None, "step 1: element: Line.backup is not faulted by then"),
        ("9 fault nowhere", None, "step 1: element: no element"),
        (RESTORED, "14:20", "nothing says when minute 0 was"),
        (RESTORED, "soon", "now: should be a time of day"),
    ],
)
def test_a_log_that_cannot_have_happened_is_refused_by_its_row(study, log, now, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.plan(study(two_feeders(), **FAULT, log=steps_of(log)), now=now)


def test_a_trip_needs_its_fault_and_a_plan_cannot_hold_one(study):
    path, trip = (
        study(two_feeders(), **FAULT),
        {"minute": 9, "action": "trip", "element": "breaker_b"},
    )
    with pytest.raises(cosim.InputError, match="breaker_b is marked as a trip"):
        cosim.plan(path, done=[trip])
    with pytest.raises(cosim.InputError, match="can only be in what is done"):
        cosim.validate(path, steps_of("9 fault backup"))


def test_marking_a_step_as_done_hides_nothing_unless_it_is_given_as_the_log(study):
    path, overload = study(two_feeders(amps=amps_for(700)), **FAULT), steps_of(RESTORED)
    marked = [step | {"done": True} for step in overload]
    assert not cosim.validate(path, marked).holds
    assert not cosim.validate(path, cosim.plan(path, done=overload)).holds
    assert cosim.validate(path, marked, done=overload).holds


def filled_in(order, log, times, *more_rows):
    """The sheet, with a time under "Done at" for each of the next steps, and further rows."""
    book = openpyxl.load_workbook(order)
    rows = [row for row in book.active.iter_rows() if str(row[0].value)[:1].isdigit()]
    header = next(row for row in book.active.iter_rows(values_only=True) if row[0] == "Step")
    waiting = (row[header.index("Done at")] for row in rows[1:])
    for cell, done_at in zip((c for c in waiting if c.value is None), times, strict=False):
        cell.value = done_at
    for row in more_rows:
        book.active.append([row.get(heading) for heading in header])
    book.save(log)
    return log


@pytest.mark.parametrize(
    ("start", "times", "now", "then"),
    [
        ("23:55", ["23:57", time(0, 1), "0003"], "00:10", ["00:12", "0:35"]),
        ("14:05", [1407, "14.11", "2:13 pm"], "14:20", ["14:22", "14:45"]),
        (None, [2, 6, "8"], 15, [17, 40]),
    ],
)
def test_the_sheet_is_the_log_and_the_new_sheet_is_the_next(cli, tmp_path, start, times, now, then):
    cosim.plan("example:riverside").save(tmp_path / "first", start=start)
    filled_in(tmp_path / "first" / "order.xlsx", tmp_path / "log.xlsx", times)
    done = cli(
        "plan", "example:riverside", "--done", "log.xlsx", "--now", now, "-o", "second", "--json"
    )
    second = json.loads(done.stdout)
    assert [step["minute"] for step in second["steps"] if step.get("done")] == [0, 2, 6, 8]
    assert (second["now"], second["restored_kw"], second["operations"]) == (15, 1560, 3)
    sheet = openpyxl.load_workbook(order := tmp_path / "second" / "order.xlsx").active
    assert [row[0] for row in sheet.values if str(row[0]).isdigit()] == list("0123456")
    for name in ("order.xlsx", "plan.json", "plan.csv"):
        again = cosim.validate(
            "example:riverside", order.with_name(name), done=tmp_path / "log.xlsx", now=15
        )
        assert (again.holds, again.unserved_kwh) == (True, second["unserved_kwh"])
    assert cosim.validate("example:riverside", order).unserved_kwh == second["unserved_kwh"]
    repair = {"Action": "Repaired", "Device": "Line.n1_n2", "Done at": then[1]}
    third = cosim.plan(
        "example:riverside", done=filled_in(order, tmp_path / "next.xlsx", then[:1], repair)
    )
    assert [step.minute for step in third.steps if step.done] == [0, 2, 6, 8, 17, 40]
    assert (third.verified, third.normal) == (True, True)


def test_clock_times_on_a_sheet_in_minutes_need_the_start(tmp_path):
    cosim.plan("example:riverside").save(tmp_path / "first")
    log = filled_in(tmp_path / "first" / "order.xlsx", tmp_path / "log.xlsx", ["14:08", "14:10"])
    given = cosim.plan("example:riverside", done=log, start="14:05")
    guessed = cosim.plan("example:riverside", done=log)
    assert [[s.minute for s in p.steps if s.done] for p in (given, guessed)] == [
        [0, 3, 5],
        [0, 1, 3],
    ]
    assert any("taken as 14:07" in warning for warning in guessed.warnings)


def test_a_log_for_another_fault_is_refused_unless_the_fault_is_named(tmp_path):
    cosim.plan(other := cosim.load_scenario("example:riverside", faults="Line.n3_n4")).save(
        tmp_path
    )
    with pytest.raises(cosim.InputError, match=r"is for a fault on Line\.n3_n4"):
        cosim.plan("example:riverside", done=tmp_path / "plan.json")
    assert cosim.plan(other, done=tmp_path / "plan.json").operations == 0


def test_the_rest_of_the_sheet_is_kept_where_the_search_finds_less(tmp_path, monkeypatch):
    (first := cosim.plan("example:riverside")).save(tmp_path / "first")
    log = filled_in(tmp_path / "first" / "order.xlsx", tmp_path / "log.xlsx", [1, 2])
    monkeypatch.setattr("cosim.planning.planner._Planner.plan", lambda *_: None)
    assert (
        cosim.plan("example:riverside", done=log).unserved_kwh == first.unserved_kwh + 450 * 2 / 60
    )  # the horizon is later


@pytest.mark.comparison
def test_a_transfer_that_is_done_is_not_undone_for_a_gain_within_the_models_error():
    """With the whole network free from the start, stage 1 takes the second transfer back."""
    first = cosim.plan("example:paper_3")
    plan = cosim.plan("example:paper_3", done=[step for step in first.steps if step.minute <= 4])
    done = {step.element for step in plan.steps if step.done and "Line." in step.element}
    assert done.isdisjoint(step.element for step in plan.steps if not step.done)
    assert plan.restored_kw == pytest.approx(first.restored_kw, rel=0.001)
    assert plan.operations == first.operations - 4


def test_a_step_that_is_done_is_undone_where_that_brings_more_back(study, checked):
    """The log took the tie with room for 250 kW. Only the other one can carry all 500."""
    strong = switch("breaker_c", "source", "c1"), tie("strong", "c1", "a4")
    model = two_feeders(*strong, load("mill", "b1", 400), amps=amps_for(350), km=0.01)
    plan = checked(study(model, **WARM, log=steps_of(FIRST_HALF)))
    assert (plan.restored_kw, plan.operations) == (500, 3)
    assert ("open", "tie") in [step[1:] for step in new_steps(plan)]


def test_the_results_never_overwrite_the_log(cli, tmp_path):
    cosim.plan("example:riverside").save(tmp_path / "out")
    done = cli("plan", "example:riverside", "--done", "out/plan.json", "-o", "out")
    assert (done.returncode, "would overwrite it" in done.stderr) == (2, True)


def test_a_sweep_varies_now_and_redoes_a_case_whose_log_has_changed(study, tmp_path):
    def swept(log):
        path = study(two_feeders(), **FAULT, log=steps_of(log))
        return cosim.sweep(path, tmp_path / "out", vary={"now": [10, 20]}, workers=1).table

    assert swept(FIRST_HALF).unserved_kwh.tolist() == [10 + 55, 10 + 105]
    assert swept(RESTORED).operations.tolist() == [0, 0]
    assert expand_case(tmp_path / "out" / "study+now=10") == []
    with pytest.raises(cosim.InputError, match="a log belongs to its own faults"):
        cosim.sweep(tmp_path / "study.toml", n_minus_1=True)


def test_verbose_shows_the_rounds_on_standard_error(cli):
    done = cli("plan", "example:riverside", "-v", "--json")
    assert "round 1: through" in done.stderr
    assert json.loads(done.stdout)["verified"]


def cut_short(net, dice, folder):
    """A plan, and the keys of a scenario that goes on from a random step of it."""
    switching = {
        "transfer": dice.choice(["open", "open", "closed"]),
        "switchable_loads": ["Load.*p?"] * dice.randint(0, 1),
        "manual": ["Line.x_?1sw"] * dice.randint(0, 1),
    }
    keys = {"cold_load": {"peak": dice.choice([1.5, 2, 3])}, "switching": switching}
    plan = cosim.plan(net.save(folder, **keys))
    steps = plan.summary()["steps"]
    now = dice.choice([step["minute"] for step in steps])
    log, rest = ([s for s in steps if (s["minute"] <= now) == is_done] for is_done in (True, False))
    return plan, keys | {"log": log, "now": now}, rest


@given(networks, st.integers(0, 999).map(random.Random))
def test_a_plan_that_is_cut_short_and_goes_wrong_is_re_planned(referee, net, dice):
    with tempfile.TemporaryDirectory() as folder:
        _, keys, rest = cut_short(net, dice, folder)
        keys["now"] += dice.choice([0, 2, 20])
        if dice.random() < 0.5:
            keys["switching"]["locked"] = [
                s["element"] for s in rest if "Load." not in s["element"]
            ][:1]
        if dice.random() < 0.5:
            bus = dice.choice(
                sorted({f"Bus.x_{f}{z}b" for f in "01" for z in "01" if f"x_{f}{z}b" in net.model})
            )
            if bus[4:] not in net.faulted:
                keys["log"] += steps_of(f"{keys['now']} fault {bus}")
        plan = cosim.plan(path := net.save(folder, **keys))
        assert plan.verified
        assert cosim.validate(path, plan).holds
        assert plan.restored_kw <= plan.bound.kw
        if referee:
            verdict = referee(path, plan.summary()["steps"])
            assert verdict["problems"] == []
            for key in ("lost_kw", "restored_kw", "operations", "unserved_kwh"):
                assert verdict[key] == pytest.approx(getattr(plan, key), abs=0.11)


@given(networks, st.integers(0, 999).map(random.Random))
def test_if_nothing_went_wrong_the_new_plan_is_no_worse_than_the_rest_of_the_old(net, dice):
    with tempfile.TemporaryDirectory() as folder:
        _, keys, rest = cut_short(net, dice, folder)
        path = net.save(folder, **keys)
        new, old = cosim.plan(path), cosim.validate(path, rest)
    assert old.holds
    assert new.restored_kw >= 0.99 * old.restored_kw
    if (
        math.isclose(new.restored_kw, old.restored_kw)
        and new.summary()["generators"] == old.summary()["generators"]
    ):
        assert new.operations <= old.operations
        assert new.operations < old.operations or new.unserved_kwh <= 1.1 * old.unserved_kwh + 1


def test_load_that_trips_again_while_cold_comes_back_as_cold_as_it_was(study, checked):
    """It is off for under 5 minutes, and draws double: each tie has room for one section."""
    other = line("other", "source", "c", amps=amps_for(650)), tie("tie_c", "c", "a3")
    log = steps_of("10 finish fault; 11 close breaker_a; 20 fault fault")
    path = study(two_feeders(*other, amps=amps_for(650)), **FAULT, log=log)
    plan = checked(path)
    assert plan.restored_kw == plan.rounds[0].linear_kw == plan.rounds[0].ac_kw == 500
