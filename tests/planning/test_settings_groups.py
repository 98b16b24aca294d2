"""A plan puts a device on another settings group only where that gains, and puts it back."""

import html
import math

import pytest
from models import QUICK_TO_COOL, WARM, amps_for, steps_of, two_feeders

import cosim
from cosim import InputError

# Settled, the feeder carries 600 kW, and at the pick-up 1,100 kW.
RELAY = f"New Relay.b monitoredobj=Line.breaker_b phasetrip={amps_for(800)}"
COLD = {"device": "Relay.b", "name": "Cold", "pickup_amps": amps_for(1200)}


def with_groups(study, *groups, model=None, **keys):
    model = model or two_feeders(RELAY)
    return study(model, protection={"group": list(groups)}, **QUICK_TO_COOL | keys)


def changes(plan):
    return [(step.minute, step.group) for step in plan.steps if step.action == "group"]


def order(*groups):
    steps = [{"minute": m, "action": "group", "element": "Relay.b", "group": g} for m, g in groups]
    return sorted([*steps, *steps_of("1 open sw_a3; 2 close tie")], key=lambda s: s["minute"])


def test_the_group_comes_before_the_close_and_goes_once_the_load_has_cooled(study, tmp_path):
    plan = cosim.plan(path := with_groups(study, COLD))
    assert (plan.verified, plan.restored_kw, plan.operations) == (True, 500, 2)
    assert [step.action for step in plan.steps[1:]] == ["open", "group", "close", "group"]
    room_to_spare = 12 - math.log((800 / 1.1 - 600) / 500) / 0.1
    assert changes(plan) == [(2, "Cold"), (math.ceil(room_to_spare), "normal")]
    assert (plan.protection[0].groups, plan.protection[0].concerns) == (["Cold"], [])
    plan.save(tmp_path / "out")
    for file in ("plan.json", "plan.csv", "order.xlsx"):
        read = cosim.validate(path, tmp_path / "out" / file)
        assert (read.holds, read.steps) == (True, plan.steps)
    chart = html.unescape((tmp_path / "out/report.html").read_text().split("relay-charts")[1])
    assert all(
        text in chart for text in ('group "Cold"', "highest load, cold, 51 A", "least fault")
    )


@pytest.mark.parametrize(
    ("groups", "kind"),
    [
        ([(2, "cold"), (22, "normal")], None),
        ([(2, "cold"), (21, "normal")], "pickup"),  # 600 + 500 exp(-0.9) kW are too much
        ([(3, "cold"), (60, "normal")], "pickup"),
        ([(2, "cold")], "group_left_on"),
    ],
)
def test_an_order_is_judged_on_the_settings_of_each_minute(study, groups, kind):
    found = cosim.validate(with_groups(study, COLD), order(*groups)).violations
    assert [each.kind for each in found[:1]] == [kind] * bool(kind)


def test_a_return_to_normal_is_judged_though_the_load_has_not_changed(study):
    path = with_groups(study, COLD, cold_load={"hold_minutes": 60})
    assert not cosim.validate(path, order((2, "cold"), (30, "normal"))).holds


def test_no_group_is_used_where_another_tie_does_as_well(study):
    other = "New Line.z bus1=source bus2=a3 switch=yes\nOpen Line.z 1"
    plan = cosim.plan(with_groups(study, COLD, model=two_feeders(RELAY, other)))
    assert (plan.restored_kw, plan.operations, changes(plan)) == (500, 2, [])


def test_an_instantaneous_element_is_blocked_for_the_close_alone(study):
    relay = f"New Relay.b monitoredobj=Line.breaker_b phasetrip=100 phaseinst={amps_for(2500)}"
    blocked = {"device": "breaker_b", "name": "block", "instantaneous_amps": 0}
    plan = cosim.plan(with_groups(study, blocked, model=two_feeders(relay), **WARM))
    assert (plan.verified, plan.operations, changes(plan)) == (
        True,
        2,
        [(2, "block"), (3, "normal")],
    )


def test_a_group_that_would_miss_a_fault_is_not_used(study):
    model, blind = two_feeders(RELAY, km=10), COLD | {"name": "blind", "pickup_amps": 1000}
    plan = cosim.plan(path := with_groups(study, blind, model=model))
    assert (plan.verified, changes(plan)) == (True, [])
    broken = cosim.validate(path, order((2, "blind"), (60, "normal"))).violations
    assert (broken[0].kind, 'on its group "blind"' in broken[0].message) == ("reach", True)
    plan = cosim.plan(with_groups(study, blind, COLD, model=model))
    assert (plan.restored_kw, [name for _, name in changes(plan)]) == (500, ["Cold", "normal"])


def test_a_group_is_no_way_to_carry_load_that_is_still_cold_at_the_horizon(study):
    plan = cosim.plan(with_groups(study, COLD, cold_load={"hold_minutes": 300}))
    assert (plan.verified, plan.restored_kw, changes(plan)) == (True, 200, [])


def test_a_ground_element_that_only_a_group_has_is_a_limit(study):
    model = two_feeders(RELAY, "New Load.one bus1=a3.1 phases=1 kv=7.2 kw=20")
    path = with_groups(study, COLD | {"pickup_amps": 90, "ground_amps": 4}, model=model)
    (broken, *_) = cosim.validate(path, order((2, "cold"), (60, "normal"))).violations
    assert "residual current" in broken.message


def test_a_new_plan_puts_back_the_group_that_the_log_left_on(study):
    plan = cosim.plan(with_groups(study, COLD, log=order((2, "cold")), now=5))
    assert (plan.verified, changes(plan)) == (True, [(2, "Cold"), (26, "normal")])


def test_a_day_of_repairs_uses_a_group_and_ends_normal(study):
    plan = cosim.plan(with_groups(study, COLD, repair={"minutes": 120}))
    assert (plan.verified, plan.normal) == (True, True)
    assert [name for _, name in changes(plan)] == ["Cold", "normal"]


def test_the_way_back_follows_a_plan_with_groups(study):
    path = with_groups(study, COLD)
    assert cosim.return_to_normal(path, cosim.plan(path)).verified


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("Group COLD,breaker_b", ""),
        ("Settings group: cold,b", ""),
        ("Group hot,Relay.b", 'group: should be one of normal, Cold, not "hot"'),
        ("Group,Relay.b", "group: should be one of normal, Cold"),
        ("Group cold,breaker_a", "has no \\[\\[protection.group"),
        ("Select settings group,Relay.b", 'Write "Group" and its name'),
    ],
)
def test_an_order_from_elsewhere_names_the_group_in_its_action(study, tmp_path, row, said):
    rows = f"1,open,sw_a3\n2,{row}\n2,close,tie\n60,Group normal,Relay.b"
    (file := tmp_path / "order.csv").write_text(f"minute,action,element\n{rows}\n")
    if not said:
        assert cosim.validate(with_groups(study, COLD), file).holds
        return
    with pytest.raises(InputError, match=said):
        cosim.validate(with_groups(study, COLD), file)


@pytest.mark.parametrize(
    ("groups", "said"),
    [
        ([COLD | {"device": "Relay.c"}], r'group\[1\].device: no relay or recloser "Relay.c"'),
        ([COLD | {"name": "Normal"}], r"group\[1\].name: Relay.b has a group"),
        ([COLD, COLD], r"group\[2\].name: Relay.b has a group"),
        ([{"device": "b", "name": "x"}], "needs one of pickup_amps"),
        ([COLD | {"pickup": 3}], "unknown key. It takes device, name, pickup_amps"),
    ],
)
def test_a_wrong_group_is_refused_by_its_key(study, groups, said):
    with pytest.raises(InputError, match=f"study.toml: .*{said}"):
        cosim.plan(with_groups(study, *groups))


def test_a_group_is_judged_on_its_own_feeder_though_nothing_else_changes(study):
    path = with_groups(study, COLD | {"pickup_amps": 1000}, model=two_feeders(RELAY, km=10))
    steps = [step for step in order((1, "cold"), (5, "normal")) if step["action"] == "group"]
    assert [each.kind for each in cosim.validate(path, steps).violations] == ["reach"]
    path = with_groups(study, COLD | {"pickup_amps": 4})
    assert cosim.validate(path, steps).violations[0].minute == 1
