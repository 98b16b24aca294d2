"""The rules that every verdict rests on, each at the edge between holding and not."""

import itertools
import math

import numpy as np
import pytest
from models import (
    BEFORE_ISOLATION,
    FAULT,
    WARM,
    amps_for,
    line,
    load,
    regulator,
    switch,
    tie,
    two_feeders,
)

import cosim
from cosim.opendss.solving.simulator import Simulator

SOUND = "1 open sw_a3; 2 close tie"
RING = switch("sw_b3", "b2", "b3"), load("moved", "b3", 50), tie("ring", "b3", "source")
UNIT = {"name": "unit", "bus": "a4", "kw": 700, "kvar": 300}


def steps(text):
    rows = (part.split() for part in text.split(";") if part)
    keys = "minute", "action", "element", "position"
    return [dict(zip(keys, row, strict=False)) for row in rows]


@pytest.fixture
def judged(study):
    return lambda text, model=None, **keys: cosim.validate(
        study(model or two_feeders(*RING), **WARM | keys), steps(text)
    )


def found(result):
    return [(each.minute, each.kind, each.element) for each in result.violations]


RISING = two_feeders("New Capacitor.c bus1=a4 kv=12.47 kvar=1500", km=15, pf=0.9)
HIDDEN_RISE = {"cold_load": {"peak": 2}, "limits": {"v_min": 0.9, "v_max": 1.015}}


def test_the_settled_state_is_judged(judged):
    """Cold load hides the rise that a capacitor gives, until it has decayed."""
    assert found(judged(SOUND, RISING, **HIDDEN_RISE))[0][:2] == (240, "voltage")


def test_the_state_just_before_a_step_is_judged(judged):
    keys = HIDDEN_RISE | {"control": {"capacitors": "planned"}}
    assert judged(f"{SOUND}; 5 open Capacitor.c", RISING, **keys).holds
    late = judged(f"{SOUND}; 90 open Capacitor.c", RISING, **keys)
    assert {(each.minute, each.step) for each in late.violations} == {(90, 3)}


@pytest.mark.parametrize(
    ("text", "switching", "late"),
    [
        ("1 open sw_a3; 240 close tie", {}, None),
        ("1 open sw_a3; 240.01 close tie", {}, 240.01),
        ("0.99 open sw_a3", {}, 0.99),
        ("1 open sw_a3; 31 close tie", {"manual": ["Line.tie"]}, None),
        ("1 open sw_a3; 30.9 close tie", {"manual": ["Line.tie"]}, 30.9),
        ("1 open sw_a3; 30 close tie", {"manual": ["Line.tie"], "crews": 1}, None),
        ("1 open sw_a3; 29.9 close tie", {"manual": ["Line.tie"], "crews": 1}, 29.9),
        ("30 open sw_a3; 30.9 close tie", {"manual": ["Line.*"], "crews": 2}, 30.9),
        ("30 open sw_a3; 31 open sw_a4; 60 close tie", {"manual": ["Line.*"], "crews": 2}, None),
        ("30 open sw_a3; 31 open sw_a4; 59 close tie", {"manual": ["Line.*"], "crews": 2}, 59),
        ("30 open sw_a3; 31 open sw_a4; 32 close tie", {"manual": ["Line.*"], "crews": 3}, None),
        (
            "30 open sw_a3; 31 open sw_a4; 60 close tie",
            {"manual": ["*3", "*tie"], "crews": 1},
            None,
        ),
    ],
)
def test_an_operation_takes_its_time(judged, text, switching, late):
    broken = [each[:2] for each in found(judged(text, switching=switching))]
    assert broken == [(late, "timing")] * bool(late)


@pytest.mark.parametrize(
    ("text", "keys", "broken"),
    [
        (SOUND, {"switching": {"max_operations": 2}}, []),
        (SOUND, {"switching": {"max_operations": 1}}, [(2, "too_many_operations", "Line.tie")]),
        ("1 open sw_b3; 6 close ring", {}, []),
        ("1 open sw_b3; 6.1 close ring", {}, [(6.1, "sacrificed", "Load.moved")]),
        ("1 open sw_b3", {}, [(1, "sacrificed", "Load.moved")]),
        (
            "1 open sw_b3; 2 close ring",
            {"switching": {"interrupt_healthy": False}},
            [(1, "interrupted", "Load.moved")],
        ),
        (f"{SOUND}; 3 open sw_a4", {}, [(3, "dropped_again", "Load.near")]),
        ("1 close ring; 2 open sw_b3", {}, [(1, "loop", "Line.ring")]),
        (
            "1 close ring; 2 open sw_a3; 3 open sw_b3",
            {"switching": {"transfer": "closed"}},
            [(2, "loop", "Line.sw_a3")],
        ),
        ("1 close ring", {"switching": {"transfer": "closed"}}, [(1, "loop", "")]),
        (
            "1 close breaker_a",
            {"switching": BEFORE_ISOLATION},
            [(1, "fault_energised", "Line.breaker_a")],
        ),
        ("1 close sw_a3", {}, [(1, "not_operable", "Line.sw_a3")]),
        ("1 open Vsource.source", {}, [(1, "not_operable", "Vsource.source")]),
        ("1 close sw_a4", {"faults": ["Line.sw_a4"]}, [(1, "not_operable", "Line.sw_a4")]),
    ],
)
def test_a_rule_is_broken_at_its_own_step_and_no_other(judged, text, keys, broken):
    assert found(judged(text, **keys)) == broken


@pytest.mark.parametrize(("kw", "broken"), [(0, []), (10, [(1, "dead_energised", "Line.spare")])])
def test_what_was_dead_stays_so_unless_it_has_no_load(judged, kw, broken):
    model = two_feeders(tie("spare", "b2", "old"), load("old", "old", kw))
    assert found(judged("1 close spare", model)) == broken


@pytest.mark.parametrize(
    ("text", "key"), [("1 tap Transformer.r 2", "regulators"), ("1 open Capacitor.c", "capacitors")]
)
def test_only_a_planned_device_may_be_set(judged, text, key):
    model = two_feeders(regulator("r", "b2", "b3"), "New Capacitor.c bus1=b2 kvar=100")
    assert [kind for _, kind, _ in found(judged(text, model))] == ["not_operable"]
    assert judged(text, model, control={key: "planned"}).holds


@pytest.mark.parametrize(("percent", "holds"), [(100.2, True), (100.4, False)])
@pytest.mark.parametrize("rating", ["normal", "emergency"])
def test_a_rating_holds_to_three_in_a_thousand(judged, percent, holds, rating):
    amps = amps_for(600) * 100 / percent
    own = f"Edit Line.backup {'normamps' if rating == 'normal' else 'emergamps'}={amps}"
    assert judged(SOUND, two_feeders(own, km=0.01), limits={"rating": rating}).holds == holds


@pytest.mark.parametrize(("beyond", "holds"), [(0.0008, True), (0.0012, False)])
def test_a_voltage_holds_to_a_thousandth(judged, beyond, holds):
    model = two_feeders(km=20)
    lowest = judged(SOUND, model).voltages().query("status != 'dead'").voltage_pu.min()
    assert judged(SOUND, model, limits={"v_min": lowest + beyond}).holds == holds


@pytest.mark.parametrize(
    ("unit", "pf", "holds"),
    [
        ({"kw": 499}, 1, True),
        ({"kw": 498}, 1, False),
        ({"kvar": 375}, 0.8, True),
        ({"kvar": 372}, 0.8, False),
        ({"kvar": 375}, -0.8, True),
        ({"kvar": 372}, -0.8, False),
        ({"kwh": 500 * 238 / 60 * 0.998}, 1, True),
        ({"kwh": 500 * 238 / 60 * 0.996}, 1, False),
    ],
)
def test_a_generator_keeps_to_its_kw_its_kvar_and_its_kwh(judged, unit, pf, holds):
    result = judged("1 open sw_a3; 2 close unit", two_feeders(pf=pf), generator=[UNIT | unit])
    assert result.holds == holds
    assert len({each.minute for each in result.violations if each.kind == "energy"}) <= 1


@pytest.mark.parametrize(
    ("text", "limits", "holds"),
    [
        ("", {}, True),
        ("1 open sw_b3; 2 close ring; 3 open ring; 4 close sw_b3", {}, True),
        (SOUND, {}, False),
        (SOUND, {"ignore": ["Line.backup"]}, True),
        (SOUND, {"min_kv": 12.47}, False),
        (SOUND, {"min_kv": 12.5}, False),  # as in any network below min_kv that has a tie
        (SOUND, {"max_loading": 600}, False),
        (SOUND, {"max_loading": 660}, True),
    ],
)
def test_what_was_overloaded_may_stay_as_bad_and_no_worse(judged, text, limits, holds):
    model = two_feeders(*RING, amps=amps_for(100))
    assert judged(text, model, limits=limits).holds == holds


def test_a_voltage_that_was_low_may_stay_as_low_and_no_lower(judged):
    model, limits = two_feeders(km=20), {"v_min": 0.999}
    assert judged("1 open sw_a3", model, limits=limits).holds
    assert not judged(SOUND, model, limits=limits).holds


@pytest.mark.parametrize(("outage_minutes", "factor"), [(3, 1), (3.1, 2.5)])
def test_cold_load_follows_its_formula_from_the_minute_of_return(judged, outage_minutes, factor):
    cold = {"peak": 2.5, "hold_minutes": 6, "decay_per_minute": 0.2}
    result = judged(SOUND, two_feeders(km=0.01), cold_load=cold, outage_minutes=outage_minutes)
    kw = result.sources(interval=1).set_index("minute").kw
    expected = [100 + 500 * (1 + (factor - 1) * math.exp(-0.2 * t)) for t in (0, 0, 5, 200)]
    assert [kw[2], kw[8], kw[13], kw[240]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "minutes", "kw"),
    [
        (SOUND, 241, {2: 600, 240: 600}),
        (SOUND, None, {2: 600, 6: 600, 7: 450, 240: 450}),
        (SOUND, 0, {2: 450}),
        ("1 open sw_a3; 2 close unit", 5, {8: 600, 240: 600}),
    ],
)
def test_only_pv_returns_and_only_on_the_grid(judged, text, minutes, kw):
    units = "New PVSystem.p bus1=a3 kv=12.47 kva=200 pmpp=150", "New Generator.g bus1=a3 kw=70"
    time = {} if minutes is None else {"pv_reconnect_minutes": minutes}
    result = judged(text, two_feeders(*units, km=0.01), time=time, generator=[UNIT])
    total = result.sources(interval=1).groupby("minute").kw.sum()
    assert {minute: total[minute] for minute in kw} == pytest.approx(kw, abs=0.5)


@pytest.mark.parametrize(
    ("faults", "protective", "tripped", "lost_kw"),
    [
        (["Bus.a4"], [], ["breaker_a"], 500),
        (["Bus.a4"], ["Line.*"], ["sw_a4"], 200),
        (["Bus.a4"], ["Line.breaker_a"], ["breaker_a"], 500),
        (["Bus.a4"], ["Line.breaker_a", "Line.sw_a3"], ["sw_a3"], 500),
        (["Line.sw_a4"], ["Line.breaker_a"], ["breaker_a", "sw_a4"], 500),
        (["Line.sw_a4"], ["Line.breaker_a", "Line.sw_a4"], ["sw_a4"], 200),
        (["Line.tie"], ["Line.breaker_?"], [], 0),
        (["Bus.a4", "Line.backup"], [], ["breaker_a", "breaker_b"], 600),
    ],
)
def test_the_nearest_protection_trips(judged, faults, protective, tripped, lost_kw):
    result = judged("", two_feeders(), faults=faults, switching={"protective": protective})
    assert ([step.element[5:] for step in result.steps], result.lost_kw) == (tripped, lost_kw)


def test_a_fault_in_a_loop_is_cleared_on_each_side(judged):
    model = two_feeders(tied=switch("tie", "b2", "a4"))
    result = judged("", model, faults=["Bus.a3"], switching={"protective": ["Line.breaker_?"]})
    assert [step.element for step in result.steps] == ["Line.breaker_a", "Line.breaker_b"]
    assert result.clearance == ("Line.sw_a3", "Line.sw_a4")


@pytest.mark.parametrize("phase", [1, 2, 3])
def test_a_bank_of_poles_is_no_loop_but_a_second_way_for_one_phase_is(judged, phase):
    poles = [switch(f"pole{n}", f"b2.{n}", f"c.{n}", 1) for n in (1, 2, 3)]
    model = two_feeders(*poles, line("c", "c", "d"), tie("again", f"b2.{phase}", f"d.{phase}", 1))
    assert judged(SOUND, model).holds
    assert found(judged("1 close again", model))[0] == (1, "loop", "Line.again")


def test_a_state_with_no_solution_does_not_hold(judged):
    result = judged(
        SOUND, two_feeders("BatchEdit Load..* vminpu=0 vlowpu=0", km=30), cold_load={"peak": 20}
    )
    assert found(result)[0] == (2, "no_solution", "")
    assert np.isnan(result.order().v_min.iloc[-1])


def test_a_unit_that_keeps_its_supply_runs_on_and_a_load_that_is_shed_draws_nothing(judged):
    model = two_feeders("New Generator.g bus1=b2 kw=70 pf=1", km=0.01)
    text = f"0 open Load.near; {SOUND}; 9 close Load.near"
    result = judged(text, model, switching={"switchable_loads": ["Load.near"]})
    kw = result.sources().set_index("minute").kw
    assert [kw[1], kw[2], kw[9]] == pytest.approx([30, 230, 530], abs=0.5)


def test_an_island_may_not_touch_the_grid(judged):
    result = judged(f"{SOUND}; 3 close unit", generator=[UNIT])
    assert found(result)[0] == (3, "island_tied", "Generator.unit")


def test_loads_of_one_bus_go_off_together_or_not_at_all(judged):
    model, keys = two_feeders(load("twin", "a4", 10)), {"switchable_loads": ["Load.*"]}
    assert judged("0 open Load.far; 0 open Load.twin", model, switching=keys).holds
    assert found(judged("0 open Load.far", model, switching=keys)) == [(0, "split_bus", "Bus.a4")]


def test_a_store_that_runs_dry_is_named_once_at_the_next_check(judged):
    result = judged("1 open sw_a3; 2 close unit", two_feeders(), generator=[UNIT | {"kwh": 400}])
    (dry,) = result.violations
    assert (dry.minute, dry.value, dry.limit) == (60, pytest.approx(500 * 58 / 60, abs=0.1), 400)


def test_the_minutes_around_the_stop_of_the_models_storage_are_solved(judged):
    sizes = "kwrated=150 kva=150 kwhrated=300.1 %reserve=0 %effdischarge=100 %idlingkw=0"
    model = two_feeders(f"New Storage.s bus1=b2 kv=12.47 {sizes} state=discharging", km=0.01)
    table = judged(SOUND, model).sources().query("minute > 2")
    kw = dict(zip(table.minute, table.kw, strict=True))
    assert kw == pytest.approx({119.9: 450, 120: 600, 240: 600}, abs=0.5)


RISE = "New Loadshape.rise npts=3 interval=0 hour=[0 4 24] mult=[1 3 3]"


def test_with_shapes_a_plan_is_blamed_only_for_what_it_adds(judged):
    def model(amps):
        return two_feeders(RISE, "Edit Load.neighbour daily=rise", km=0.01, amps=amps)

    time = {"shapes": "daily", "start_hour": 0.001}
    assert judged("1 open sw_a3", model(amps_for(200)), time=time).holds
    assert not judged(SOUND, model(amps_for(200)), time=time).holds
    late = judged(SOUND, model(amps_for(795)), time=time)  # 800 kW at the horizon alone
    assert {(each.minute, each.element) for each in late.violations} == {(240, "Line.backup")}


@pytest.mark.parametrize(("swing", "is_restless"), [(0.0002, False), (0.004, True)])
def test_a_reading_that_wanders_is_taken_at_its_worst(judged, monkeypatch, swing, is_restless):
    solve, swings = Simulator.solve, itertools.cycle([0, 1, 0, 0.5])

    def wandering(self, *given):
        values = solve(self, *given)
        values[self.gauges.by_element["b2", 0]] -= swing * next(swings)
        return values

    monkeypatch.setattr(Simulator, "solve", wandering)
    result = judged("1 open sw_a3; 2 open sw_a4", limits={"v_min": 0.9999})
    assert result.holds
    assert any("another reading" in warning for warning in result.warnings) == is_restless


def test_a_faulted_switch_is_open_at_minute_0_and_is_its_own_clearance(judged):
    result = judged("", two_feeders(), faults=["Line.sw_a4"])
    assert [(step.minute, step.element) for step in result.steps] == [
        (0, "Line.breaker_a"),
        (0, "Line.sw_a4"),
    ]
    assert result.clearance == ("Line.sw_a4",)


@pytest.mark.parametrize("position", [0, -3])
def test_a_tap_goes_where_the_plan_sets_it(judged, position):
    model, control = two_feeders(regulator("r", "b2", "b3"), km=0.01), {"regulators": "planned"}
    volts = judged(f"1 tap r {position}", model, control=control).voltages(buses=["b3"]).voltage_pu
    assert volts.iloc[-1] == pytest.approx(1 + 0.00625 * position, abs=2e-4)


def test_the_horizon_is_checked_while_loads_are_still_cold(judged):
    shape = "New Loadshape.late npts=4 interval=0 hour=[0 3.9 4 24] mult=[0.5 0.5 1 1]"
    model = two_feeders(shape, "BatchEdit Load..* daily=late", amps=amps_for(900))
    keys = {"time": {"shapes": "daily", "start_hour": 0.001}, "cold_load": {"hold_minutes": 300}}
    assert found(judged(SOUND, model, **keys)) == [(240, "loading", "Line.backup")]


def test_the_way_back_starts_from_the_loads_and_units_as_the_plan_left_them(study):
    model = two_feeders("New Generator.g bus1=a4 kw=70 pf=1", km=0.01)
    path = study(model, cold_load={"hold_minutes": 30}, **FAULT)
    back = cosim.return_to_normal(path, steps(SOUND), at=10)
    assert back.sources().kw.iloc[0] == pytest.approx(100 + 2 * 500, abs=1)
