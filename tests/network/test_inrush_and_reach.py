"""Rule 16, against hand calculation."""

import math

import pytest
from models import WARM, amps_for, line, load, operations, regulator, steps_of, switch, two_feeders

import cosim

RESTORE = steps_of("1 open sw_a3; 2 close tie")


def relay(name, element, settings):
    return f"New Relay.{name} monitoredobj=Line.{element} {settings}"


def service(name, bus, kva, phases=3):
    kvs = "12.47 0.48" if phases == 3 else "7.2 0.277"
    low = f"{name}_low{bus[-2:] * (phases == 1)}"
    windings = f"phases={phases} buses=[{bus} {low}] kvs=[{kvs}] kvas=[{kva} {kva}] xhl=2"
    return f"New Transformer.{name} {windings}\n{load(name, low, kva / 2, kv=kvs.split()[1])}"


def inrush(study, *more, instantaneous=9000, **options):
    keys = options.pop("keys", {})
    settings = relay("b", "breaker_b", f"phasetrip=900 phaseinst={instantaneous}")
    model = two_feeders(*more, settings, bases="12.47 0.48", **options)
    return cosim.validate(study(model, **WARM | keys), RESTORE)


@pytest.mark.parametrize(
    ("more", "kva"),
    [
        ((), 0),
        ((service("t", "a3", 500),), 12 * 500),  # and its own load does not start on top
        ((service("t", "a3.2", 100, phases=1),), 12 * 3 * 100),
        ((service("t", "a3.2", 100, 1), service("u", "a3.3", 50, 1)), 12 * 3 * 100),
        ((load("across", "a3.1.2", 100, more="phases=1 conn=delta"),), 6 * math.sqrt(3) * 100),
        ((regulator("r", "a3", "r"), load("behind", "r", 100)), 12 * 10000 / 10 + 6 * 100),
        ((service("t", "b2", 500),), 250),  # it is live already
    ],
)
def test_the_inrush_is_the_current_before_and_the_multiples_of_what_is_made_live(study, more, kva):
    (found,) = inrush(study, *more).protection
    assert found.inrush_amps == pytest.approx(amps_for(100 + 6 * 500 + kva), rel=0.003)
    assert found.inrush_minute == 2


def test_the_scenario_sets_the_multiples(study):
    keys = {"protection": {"inrush": 8, "starting": 2}}
    (found,) = inrush(study, service("t", "a3", 500), keys=keys).protection
    assert found.inrush_amps == pytest.approx(amps_for(100 + 2 * 500 + 8 * 500), rel=0.003)


def test_a_close_that_trips_names_the_relay_the_current_and_the_setting(study):
    assert inrush(study, instantaneous=144).holds
    (broken,) = inrush(study, instantaneous=143).violations
    assert (broken.kind, broken.minute, broken.limit) == ("inrush", 2, 143)
    assert broken.message == (
        "closing Line.tie draws 144 A of inrush through Relay.b, "
        "whose instantaneous setting is 143 A"
    )


def test_the_inrush_is_no_more_than_a_bolted_fault_at_the_switch(study):
    fault_amps = 12470 / math.sqrt(3) / abs(20 * complex(0.3, 0.4))
    result = inrush(study, service("t", "a3", 2000), km=20, instantaneous=1.02 * fault_amps)
    assert result.protection[0].inrush_amps == pytest.approx(fault_amps, rel=0.003)
    assert "inrush" not in [each.kind for each in result.violations]


def test_a_device_in_the_dark_area_sees_only_what_lies_behind_it(study):
    recloser = "New Recloser.mid monitoredobj=Line.sw_a4 phasetrip=100 phaseinst=80"
    (broken,) = inrush(study, recloser).violations
    assert "Recloser.mid" in broken.message
    assert broken.value == pytest.approx(amps_for(6 * 300), rel=0.003)


def test_the_second_part_waits_until_the_first_has_cooled_enough(study):
    """200 kW come first. With them cold, 100 + 400 + 6 x 300 kW would pass the setting."""
    model = two_feeders(relay("b", "breaker_b", f"phasetrip=900 phaseinst={amps_for(2200)}"))
    plan = cosim.plan(study(model, faults=["Line.fault"], cold_load={"hold_minutes": 10}))
    assert (plan.verified, plan.restored_kw, plan.operations) == (True, 500, 4)
    first, second = (step.minute for step in plan.steps if step.action == "close")
    assert second - first == pytest.approx(10 + math.log(2) / 0.1, abs=1.5)


def test_loads_with_switches_of_their_own_come_on_after_the_close(study):
    model = two_feeders(relay("b", "breaker_b", f"phasetrip=900 phaseinst={amps_for(2200)}"))
    plan = cosim.plan(study(model, switching={"switchable_loads": ["Load.near"]}, **WARM))
    assert (plan.verified, plan.restored_kw, plan.operations) == (True, 500, 2)


def test_a_zone_that_is_too_much_by_itself_stays_off_for_that_reason(study):
    model = two_feeders(relay("b", "breaker_b", f"phasetrip=900 phaseinst={amps_for(1600)}"))
    plan = cosim.plan(study(model, **WARM))
    assert (plan.verified, plan.restored_kw) == (True, 200)
    assert "inrush through Relay.b" in next(z.message for z in plan.dark_zones if z.kw == 300)


def test_the_margins_count_the_inrush(study):
    model = two_feeders(relay("b", "breaker_b", f"phasetrip=900 phaseinst={amps_for(3100) * 1.2}"))
    margin = cosim.plan(study(model, **WARM)).margin
    assert margin.load_scale == pytest.approx(1.2, abs=0.01)


TO_GROUND = 3 * 12470 / math.sqrt(3) / abs(complex(1.2, 2))  # 1 km out
BETWEEN_PHASES = 12470 / abs(2 * complex(0.3, 0.4))
OWN_RELAY = relay("a", "breaker_a", "phasetrip=100")


def reach(study, *more, **options):
    return cosim.validate(study(two_feeders(*more, **options), **WARM), RESTORE).violations


@pytest.mark.parametrize(
    ("settings", "least"),
    [("phasetrip={}", TO_GROUND), ("groundtrip=50 phasetrip={}", BETWEEN_PHASES)],
)
def test_a_fault_at_the_far_end_has_to_give_the_pickup(study, settings, least):
    assert not reach(
        study, OWN_RELAY, relay("b", "breaker_b", settings.format(least / 10.1)), km=10
    )
    (broken,) = reach(
        study, OWN_RELAY, relay("b", "breaker_b", settings.format(least / 9.9)), km=10
    )
    assert (broken.kind, broken.value) == ("reach", pytest.approx(least / 10, rel=0.003))
    assert "Relay.b" in broken.message


WEAK = relay("b", "breaker_b", f"phasetrip={TO_GROUND / 5}")


@pytest.mark.parametrize(
    ("devices", "holds"),
    [
        ((OWN_RELAY, WEAK), False),
        ((WEAK,), False),  # no setting before is no excuse
        ((OWN_RELAY,), True),  # none of those upstream has a setting
        ((OWN_RELAY, WEAK, relay("tie", "tie", "phasetrip=100 state=open")), True),
        ((relay("a", "breaker_a", f"phasetrip={2 * BETWEEN_PHASES}"), WEAK), True),  # as before
    ],
)
def test_any_device_upstream_may_see_it_and_what_was_missed_before_may_stay(study, devices, holds):
    assert (not reach(study, *devices, km=10)) == holds


def test_a_service_is_left_to_its_own_fuse(study):
    own, other = relay("a", "breaker_a", "phasetrip=50"), relay("b", "breaker_b", "phasetrip=400")
    assert not reach(study, own, other, service("t", "a3", 100), bases="12.47 0.48")


def test_the_planner_takes_the_tie_from_which_faults_are_seen(study):
    second = switch("breaker_c", "source", "c1"), line("weak", "c1", "c2", amps=14)
    second += (switch("tie_c", "c2", "a3"), "Open Line.tie_c 1")
    plan = cosim.plan(study(two_feeders(*second, OWN_RELAY, WEAK, km=10), **WARM))
    assert (plan.verified, plan.restored_kw) == (True, 300)
    assert ("close", "tie_c") in operations(plan)
    assert ("close", "tie") not in operations(plan)


def test_a_long_spur_with_no_load_is_opened_and_keeps_no_one_off(study):
    spur = switch("sw_spur", "a3", "s1"), line("spur", "s1", "s2", km=20)
    plan = cosim.plan(study(two_feeders(*spur, OWN_RELAY, WEAK), **WARM))
    assert (plan.verified, plan.restored_kw) == (True, 500)
    assert ("open", "sw_spur") in operations(plan)


def test_a_model_with_no_settings_says_once_that_protection_was_not_checked(study, cli):
    for flags in ((), ("--json",)):
        done = cli("plan", study(two_feeders(), **WARM), *flags)
        said = done.stderr + done.stdout * (not flags)
        assert said.count("not checked") == 1
    checked = cosim.plan(study(two_feeders(OWN_RELAY), **WARM)).summary()
    assert checked["protection_not_checked"] is None


def test_an_island_says_that_it_has_no_protection(study):
    unit = {"name": "unit", "bus": "a3", "kw": 700, "kvar": 100}
    plan = cosim.plan(study(two_feeders(OWN_RELAY, tied=""), generator=[unit], **WARM))
    assert plan.restored_kw == 500
    assert any("island of Generator.unit has no protection" in each for each in plan.warnings)


def step_down(*more):
    """The zone of a3 has a transformer to 4.16 kV, and a switch and a load behind that."""
    windings = "buses=[a3 low] kvs=[12.47 4.16] kvas=[1000 1000] xhl=6"
    behind = switch("sw_low", "low", "far"), load("low", "far", 400, kv=4.16)
    return two_feeders(f"New Transformer.t {windings}", *behind, *more, bases="12.47 4.16")


def test_a_load_behind_a_transformer_that_is_made_live_does_not_start_on_top(study):
    own = "New Relay.low monitoredobj=Transformer.t monitoredterm=2 phasetrip=90 phaseinst=900"
    model = step_down(relay("b", "breaker_b", "phasetrip=100 phaseinst=9000"), own)
    head, secondary = cosim.validate(study(model, **WARM), RESTORE).protection
    assert head.inrush_amps == pytest.approx(amps_for(100 + 6 * 500 + 12 * 1000), rel=0.003)
    assert not secondary.inrush_amps  # the transformer's own current does not pass it


def test_across_a_transformer_only_a_place_that_had_a_device_has_to_be_seen(study):
    blind = relay("b", "breaker_b", "phasetrip=1500")  # a fault at 4.16 kV gives under 770 A
    assert cosim.validate(study(step_down(blind), **WARM), RESTORE).holds
    (broken,) = cosim.validate(study(step_down(blind, OWN_RELAY), **WARM), RESTORE).violations
    assert broken.kind == "reach"
