"""The screen of relays, reclosers and fuses, against hand calculation."""

import math

import pytest
from models import FAULT, WARM, amps_for, line, load, switch, two_feeders
from opendssdirect import dss

import cosim

RESTORE = [
    {"minute": 1, "action": "open", "element": "Line.sw_a3"},
    {"minute": 2, "action": "close", "element": "Line.tie"},
]


def relay(name, element, more=""):
    return f"New Relay.{name} monitoredobj=Line.{element} {more}"


def screened(path):
    result = cosim.validate(path, RESTORE)
    return {each.device: each for each in result.protection}, " ".join(result.warnings)


def test_the_least_fault_current_agrees_with_a_hand_calculation(study):
    model = two_feeders(relay("b", "breaker_b", "phasetrip=400"), km=10, near=1, far=1)
    devices, warnings = screened(study(model.replace("kw=100", "kw=1"), **WARM))
    positive, zero = 10 * complex(0.3, 0.4), 10 * complex(0.6, 1.2)
    to_ground = 3 * 12470 / math.sqrt(3) / abs(2 * positive + zero)
    found = devices["Relay.b"]
    assert (found.least_fault_amps, found.least_fault_bus) == (
        pytest.approx(to_ground, rel=0.002),
        "Bus.a3",
    )
    assert found.fault_ratio == pytest.approx(to_ground / 400, abs=0.01)
    assert (found.concerns, "Protection" in warnings) == ([], False)


def test_it_agrees_with_the_engines_whole_fault_study(study):
    lateral = line("lateral", "a3.3", "end.3", km=4, phases=1), load("end", "end.3", 20)
    model = two_feeders(*lateral, relay("b", "breaker_b", "phasetrip=400"), km=5)
    found = screened(study(model, **WARM))[0]["Relay.b"]
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    switching = "Open Line.breaker_a 1", "Open Line.sw_a3 1", "Close Line.tie 1"
    engine.Text.Commands("\n".join([model, *switching, "Solve mode=faultstudy"]))
    engine.Circuit.SetActiveBus("end")
    assert found.least_fault_bus == "Bus.end"
    assert found.least_fault_amps == pytest.approx(abs(complex(*engine.Bus.Isc())), rel=0.002)


def test_a_long_back_feed_hides_a_fault_but_not_from_a_ground_relay(study):
    devices, warnings = screened(
        study(two_feeders(relay("b", "breaker_b", "phasetrip=500"), km=10), **WARM)
    )
    assert devices["Relay.b"].concerns == ["reach"]
    assert "Relay.b: may miss a fault" in warnings
    model = two_feeders(relay("b", "breaker_b", "phasetrip=500 groundtrip=100"), km=10)
    found = screened(study(model, **WARM))[0]["Relay.b"]
    assert found.concerns == []
    assert found.fault_ratio == pytest.approx(
        12470 / abs(2 * 10 * complex(0.3, 0.4)) / 500, rel=0.03
    )


def test_a_zone_ends_at_the_next_device_for_which_it_is_the_backup(study):
    beyond = switch("sw_c", "b2", "c1"), line("long", "c1", "c2", km=30), load("c", "c2", 1)
    fuse = "New Fuse.c monitoredobj=Line.sw_c ratedcurrent=25"
    devices, _ = screened(
        study(two_feeders(*beyond, fuse, relay("b", "breaker_b", "phasetrip=400")), **WARM)
    )
    assert (devices["Relay.b"].least_fault_bus, devices["Relay.b"].concerns) == (
        "Bus.a3",
        ["backup"],
    )
    assert (devices["Fuse.c"].pickup_amps, devices["Fuse.c"].least_fault_bus) == (50, "Bus.c2")


def test_cold_load_is_held_against_the_pickup_and_a_back_feed_is_reversed(study):
    recloser = "New Recloser.mid monitoredobj=Line.sw_a4 phasetrip=100"
    model = two_feeders(relay("b", "breaker_b", "phasetrip=45"), recloser, relay("a", "breaker_a"))
    devices, warnings = screened(study(model, **FAULT, limits={"max_pickup": 120}))
    assert list(devices) == ["Relay.b", "Recloser.mid"]  # a default is no setting
    head, middle = devices.values()
    assert (head.peak_amps, head.peak_minute) == (pytest.approx(amps_for(1100), rel=0.01), 2)
    assert (head.concerns, head.reversed, middle.reversed) == (["load"], False, True)
    assert "may trip on load" in warnings


@pytest.mark.parametrize("amps", [400, 0])
def test_the_planner_keeps_below_a_pickup_where_the_scenario_says_so(study, amps):
    model = two_feeders(relay("b", "backup", "phasetrip=45"), amps=amps)
    path = study(model, limits={"max_pickup": 100}, **FAULT)
    assert "Relay.b allows 45 A" in cosim.validate(path, RESTORE).violations[0].message
    plan = cosim.plan(path)
    assert (plan.restored_kw, plan.operations) == (500, 4)
    assert plan.protection[0].peak_amps <= 45.1


FAULT_AMPS = 3 * 12470 / math.sqrt(3) / abs(10 * complex(1.2, 2))  # to ground, 10 km out


@pytest.mark.parametrize(
    ("element", "pickup", "concerns"),
    [
        ("breaker_b", FAULT_AMPS / 2.03, []),
        ("breaker_b", FAULT_AMPS / 1.97, ["reach"]),
        ("breaker_b", amps_for(102) * 1.02, []),
        ("breaker_b", amps_for(102) * 0.98, ["load"]),
        ("sw_a4", 100, []),  # a flow that turns round is no concern while it is under 1 kW
    ],
)
def test_each_concern_starts_at_its_threshold(study, element, pickup, concerns):
    model = two_feeders(relay("k", element, f"phasetrip={pickup}"), km=10, near=0.9, far=1.1)
    assert screened(study(model, **WARM))[0]["Relay.k"].concerns == concerns


@pytest.mark.parametrize(("ratio", "concerns"), [(1.33, []), (1.27, ["backup"])])
def test_a_backup_needs_its_own_margin(study, ratio, concerns):
    beyond = switch("sw_c", "b1", "c1"), line("long", "c1", "c2", km=10), load("c", "c2", 1)
    guards = relay("b", "breaker_b", f"phasetrip={FAULT_AMPS / ratio}"), relay("c", "sw_c")
    assert screened(study(two_feeders(*beyond, *guards), **WARM))[0]["Relay.b"].concerns == concerns


def test_a_reversed_flow_and_an_island_are_concerns_and_warnings(study):
    model = two_feeders(
        relay("mid", "sw_a4", "phasetrip=100"), relay("b", "backup", "phasetrip=100")
    )
    devices, warnings = screened(study(model, **WARM))
    assert [each.concerns for each in devices.values()] == [["reversed"], []]
    assert "Relay.mid: has its flow reversed" in warnings
    unit = {"name": "unit", "bus": "a3", "kw": 700, "kvar": 100}
    steps = [RESTORE[0], {"minute": 2, "action": "close", "element": "Generator.unit"}]
    result = cosim.validate(study(model, generator=[unit], **WARM), steps)
    assert [each.concerns for each in result.protection] == [["island"], []]
