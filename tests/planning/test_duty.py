"""A switch's duty and isolation first (rules 13 and 14), on networks worked out by hand."""

import pytest
from models import (
    BEFORE_ISOLATION,
    FAULT,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    operations,
    steps_of,
    switch,
    tie,
    two_feeders,
)

import cosim

RESTORE = "1 open sw_a3; 2 close tie"
BEYOND = switch("sw_c1", "a2", "c1"), tie("spare", "b1", "c1")  # a second way into the fault


def duties(amps, **more):
    return {"load_break_amps": {f"Line.{name}": most for name, most in amps.items()}, **more}


@pytest.mark.parametrize(
    ("order", "keys", "step", "device", "kw"),
    [
        (RESTORE, duties({"tie": 20}), 3, "tie", 500),
        (RESTORE, duties({"*": 0, "breaker*": 600}), 3, "tie", 500),
        ("1 open breaker_b; 2 close breaker_b", duties({"breaker_b": 0}), 2, "breaker_b", 100),
        (
            "1 open sw_a3; 2 open sw_a4; 3 close tie; 4 close sw_a4",
            duties({"sw_a4": 10}),
            5,
            "sw_a4",
            300,
        ),
    ],
)
def test_validate_names_the_step_the_device_and_the_current(
    study, referee, order, keys, step, device, kw
):
    path = study(two_feeders(), **WARM, switching=keys)
    broken = cosim.validate(path, steps_of(order)).violations[0]
    assert (broken.kind, broken.step, broken.element) == ("duty", step, f"Line.{device}")
    assert broken.value == pytest.approx(amps_for(kw), rel=0.01)
    assert f"{broken.value:.1f} A" in broken.message
    assert not (referee and referee(path, steps_of(order))["holds"])


@pytest.mark.parametrize(("most", "holds"), [(amps_for(990), False), (amps_for(1020), True)])
def test_a_switch_makes_the_cold_load(study, most, holds):
    path = study(two_feeders(), **FAULT, switching=duties({"*": 0, "tie": most}))
    assert cosim.validate(path, steps_of(RESTORE)).holds is holds


def test_a_closed_transfer_counts_the_current_of_the_loop(study):
    """The loads draw 23 A at most, but the taps differ, so far more goes round the loop."""
    model = circuit(
        "New Transformer.up buses=[source a0] kvs=[12.47 12.47] kvas=[9000 9000] taps=[1 1.02]",
        switch("breaker_a", "a0", "a1"),
        load("own", "a1", 500),
        switch("breaker_b", "source", "b1"),
        tie("tie", "b1", "a1"),
    )
    keys = {"relieve": ["Line.tie"], "switching": duties({"tie": 40}, transfer="closed")}
    order = steps_of("1 close tie; 2 open breaker_a")
    (broken,) = cosim.validate(study(model, **keys), order).violations
    assert (broken.kind, broken.element, broken.value > 60) == ("duty", "Line.tie", True)


def test_a_small_switch_takes_the_first_section_alone(study, checked):
    plan = checked(study(two_feeders(), **WARM, switching=duties({"tie": amps_for(250)})))
    assert [name for action, name in operations(plan) if action == "close"] == ["tie", "sw_a4"]
    assert (plan.restored_kw, plan.operations, plan.summary()["interrupted_kw"]) == (500, 4, 0)


def test_a_disconnector_closes_while_the_breaker_behind_it_is_open(study, checked):
    plan = checked(study(two_feeders(), **FAULT, switching=duties({"tie": 0})))
    dead = [("open", "breaker_b"), ("close", "tie"), ("close", "breaker_b")]
    assert (operations(plan), plan.restored_kw) == ([("open", "sw_a3"), *dead], 500)


@pytest.mark.parametrize("rule", [{"interrupt_healthy": False}, {"manual": ["Line.tie"]}])
def test_a_disconnector_is_of_no_use_if_the_rules_allow_no_interruption(study, checked, rule):
    plan = checked(study(two_feeders(), **FAULT, switching=duties({"tie": 0}, **rule)))
    assert (plan.restored_kw, plan.operations) == (0, 0)
    assert "switching.load_break_amps" in plan.dark_zones[-1].message


def test_a_disconnector_onto_a_bare_cable_needs_no_interruption(study, checked):
    tied = "\n".join([tie("tie", "b2", "link"), switch("sw_link", "link", "a4")])
    switching = duties({"tie": 0}, interrupt_healthy=False)
    plan = checked(study(two_feeders(tied=tied), **FAULT, switching=switching))
    assert (operations(plan)[-1], plan.restored_kw) == (("close", "sw_link"), 500)


def test_a_disconnector_cannot_hold_a_section_back_for_a_while(study, checked):
    """With room for 900 kW, 500 fit in two waves, but not cold at once."""
    model = two_feeders(amps=amps_for(1000), km=0.01)
    assert checked(study(model, **FAULT)).restored_kw == 500
    assert checked(study(model, **FAULT, switching=duties({"sw_a4": 0}))).restored_kw == 200


def test_a_transfer_opens_a_disconnector_while_it_is_dead(study, checked):
    """The mill has to go to feeder c, to make room."""
    mill = switch("sw_mill", "b2", "m1"), load("mill", "m1", 600)
    other = switch("breaker_c", "source", "c1"), tie("tie_c", "c1", "m1")
    model = two_feeders(*mill, *other, amps=amps_for(750), km=0.01)
    switching = duties({"sw_mill": 0, "tie_c": amps_for(650)})
    plan = checked(study(model, **WARM, switching=switching))
    dead = [("open", "breaker_b"), ("open", "sw_mill"), ("close", "breaker_b")]
    assert (operations(plan)[:3], plan.restored_kw) == (dead, 500)


def test_loads_with_switches_come_on_after_a_small_switch_has_closed(study, checked):
    switching = duties({"tie": 0}, switchable_loads=["Load.near", "Load.far"])
    plan = checked(study(two_feeders(), **FAULT, switching=switching))
    assert (plan.restored_kw, plan.operations, plan.summary()["interrupted_kw"]) == (500, 2, 0)


def test_the_way_back_works_disconnectors_dead(study, checked):
    log = steps_of(f"{RESTORE}; 100 finish fault")
    plan = checked(study(two_feeders(), **FAULT, log=log, switching=duties({"sw_*": 0, "tie": 0})))
    assert plan.normal


def test_validate_fails_load_that_is_back_before_the_fault_is_isolated(study, referee):
    path = study(two_feeders(*BEYOND), **WARM, switching={"isolate_first": True})
    (broken,) = cosim.validate(path, steps_of(RESTORE)).violations
    assert (broken.kind, broken.step, broken.element) == ("back_before_isolation", 3, "Line.sw_c1")
    assert cosim.validate(path, steps_of("1 open sw_c1; 2 open sw_a3; 3 close tie")).holds
    assert not (referee and referee(path, steps_of(RESTORE))["holds"])


def test_the_plan_isolates_on_every_side_first(study, checked):
    plan = checked(study(two_feeders(*BEYOND), **WARM))
    assert sorted(operations(plan)[:2]) == [("open", "sw_a3"), ("open", "sw_c1")]
    assert checked(study(two_feeders(*BEYOND), **WARM, switching=BEFORE_ISOLATION)).operations == 2


def test_only_the_loads_that_a_fault_left_dark_wait_for_its_isolation(study, checked):
    """The other fault has nothing to restore, so no one goes to its manual switch."""
    other = switch("breaker_d", "source", "d1"), line("other", "d1", "d2")
    other += switch("sw_d3", "d2", "d3"), tie("tie_d", "b1", "d3")
    switching = {"isolate_first": True, "manual": ["Line.sw_d3"]}
    keys = {"faults": ["Line.fault", "Line.other"], "switching": switching}
    assert checked(study(two_feeders(*other), **keys)).operations == 2


def test_a_later_fault_has_to_be_isolated_first_too(study, checked):
    model, keys = two_feeders(*BEYOND), {"switching": {"isolate_first": True}}
    path = study(model, log=steps_of("5 fault fault"), **keys)
    assert not cosim.validate(path, steps_of("6 open sw_a3; 7 close tie")).holds
    assert checked(path).operations == 3


def test_a_locked_isolation_point_keeps_the_load_off_and_is_named_as_the_reason(study, checked):
    switching = {"isolate_first": True, "locked": ["Line.sw_c1"]}
    plan = checked(study(two_feeders(*BEYOND), **WARM, switching=switching))
    assert (plan.operations, plan.bound.kw) == (0, 0)
    assert "isolated first" in max(plan.dark_zones, key=lambda zone: zone.kw).message


@pytest.mark.parametrize(
    ("amps", "message"),
    [({"Line.nowhere": 0}, 'no switch "Line.nowhere"'), ({"Line.tie": -1}, "greater than")],
)
def test_a_wrong_duty_is_named(study, amps, message):
    with pytest.raises(cosim.InputError, match=f"switching.load_break_amps.*{message}"):
        cosim.plan(study(two_feeders(), **FAULT, switching={"load_break_amps": amps}))


def test_a_small_switch_is_worked_dead_if_the_next_one_cannot_take_its_section(study, checked):
    switching = duties({"tie": amps_for(250), "sw_a4": 0})
    plan = checked(study(two_feeders(), **WARM, switching=switching))
    assert (plan.restored_kw, ("open", "breaker_b") in operations(plan)) == (500, True)
