"""The operator's rules, the alternatives, and the way back."""

import json
import tempfile
from itertools import permutations
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import FAULT, WARM, amps_for, switch, two_feeders
from oracle import Oracle
from test_properties import networks

import cosim

CASES = Path(__file__).parent / "cases"
RESTORE = [
    {"minute": 1, "action": "open", "element": "Line.sw_a3"},
    {"minute": 2, "action": "close", "element": "Line.tie"},
]


def switching(result):
    return [(step.action, step.element.partition(".")[2]) for step in result.steps]


@pytest.mark.parametrize(
    ("case", "key", "free", "kind"),
    [
        ("no_blink", "switching.interrupt_healthy", True, "interrupted"),
        ("few_operations", "switching.max_operations", None, "too_many_operations"),
        ("reserve", "limits.max_loading", 100, "loading"),
    ],
)
def test_a_rule_that_keeps_load_off_is_named_and_binds_in_validate(case, key, free, kind):
    scenario = cosim.load_scenario(CASES / "operator" / f"{case}.toml")
    (zone,) = (zone for zone in cosim.plan(scenario).dark_zones if zone.kw)
    assert (zone.reason, zone.element) == ("rule", key)
    without = cosim.plan(scenario.changed({key: free}))
    assert without.restored_kw == 700
    assert kind in {violation.kind for violation in cosim.validate(scenario, without).violations}


def test_a_rule_that_costs_nothing_is_not_blamed(study):
    path = study(two_feeders(amps=amps_for(400)), switching={"max_operations": 9}, **WARM)
    assert {zone.reason for zone in cosim.plan(path).dark_zones} == {"faulted", "limit"}


@pytest.mark.parametrize(("objective", "kw"), [("load", 300), ("customers", 200)])
def test_customers_can_count_in_place_of_kw(study, objective, kw):
    model = two_feeders(amps=amps_for(450)).replace("Load.far", "Load.far numcust=50")
    path = study(model, objective=objective, switching={"switchable_loads": ["Load.*"]}, **WARM)
    assert cosim.plan(path).restored_kw == kw


def test_alternatives_hold_and_none_is_worse_than_another_in_everything(cli, tmp_path, referee):
    done = cli("plan", "example:paper_1", "--alternatives", 3, "-o", "out")
    files = sorted((tmp_path / "out" / "alternatives").glob("*.json"))
    plans = [json.loads(file.read_text()) for file in (*files, tmp_path / "out" / "plan.json")]
    assert 2 <= len(files) <= 3
    assert "customers interrupted" in done.stdout
    assert plans[0]["operations"] < plans[-1]["operations"] / 2
    for one, other in permutations(plans, 2):
        costs = "operations", "interrupted_kw", "generators", "minutes"
        assert one["restored_kw"] > other["restored_kw"] or any(one[k] < other[k] for k in costs)
    scenario = cosim.load_scenario("example:paper_1")
    for file, plan in zip(files, plans, strict=False):
        assert cosim.validate(scenario, file).holds
        assert not referee or referee(scenario.file, plan["steps"])["problems"] == []
    cli("plan", "example:riverside", "-o", "out")
    assert not (tmp_path / "out" / "alternatives").exists()


def test_alternatives_in_python():
    plan = cosim.plan("example:riverside", alternatives=2)
    assert [(other.restored_kw, other.operations) for other in plan.alternatives] == [
        (720, 2),
        (1470, 5),
    ]
    assert list(plan.compare().operations) == [2, 5, 6]
    with pytest.raises(cosim.InputError, match="alternatives"):
        cosim.plan("example:riverside", alternatives=-1)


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
    assert (back.verified, back.restored_kw, back.operations) == (True, 500, 1 if switchable else 3)
    assert back.steps[-1].minute > 11  # 600 kW of the first part has to cool to 450
    assert back.summary()["max_loading"] <= 100.3


def test_a_manual_switch_closes_while_no_one_waits_for_it(study):
    back = cosim.return_to_normal(
        study(two_feeders(), switching={"manual": ["Line.sw_a3"]}, **FAULT), RESTORE
    )
    assert switching(back) == [("close", "sw_a3"), ("open", "tie"), ("close", "breaker_a")]
    assert back.verified


def test_generators_stop_and_taps_go_back_on_their_controls(cli, tmp_path):
    for scenario, step in (
        ("example:riverside_evening", ["open", "Generator.battery"]),
        (CASES / "hard" / "tap_twice.toml", ["auto"]),
    ):
        (tmp_path / "plan.json").write_text(json.dumps(cosim.plan(scenario).summary()))
        done = cli("return", scenario, "plan.json", "-o", "back", "--at", 600, "--json")
        back = json.loads(done.stdout)
        assert (done.returncode, back["verified"]) == (0, True)
        assert step in [[each["action"], each["element"]][: len(step)] for each in back["steps"]]
        assert (tmp_path / "back" / "order.xlsx").is_file()


@pytest.mark.parametrize("fault", ["Vsource.source", "Line.sw_a3"])
def test_a_source_and_a_locked_switch_that_were_faulted_are_closed_again(study, fault):
    back = cosim.return_to_normal(
        study(two_feeders(), faults=[fault], switching={"locked": ["Line.sw_a3"]}), []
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


@given(networks, st.sampled_from(["open", "closed"]))
def test_the_way_back_ends_in_the_normal_state(net, transfer):
    with tempfile.TemporaryDirectory() as folder:
        path = net.save(folder, cold_load={"peak": 1}, switching={"transfer": transfer})
        plan = cosim.plan(path)
        back = cosim.return_to_normal(path, plan)
    oracle = Oracle(net.model, net.faulted, net.generators)
    closed = set(oracle.closed)
    oracle.faulted, oracle.first_ways = set(), {}  # repaired, and with no PV running
    for step in (*plan.steps, *back.steps):
        assert (step.element in closed) == (step.action == "open")
        closed ^= {step.element}
        assert transfer == "closed" or oracle.live(closed) is not None
    assert back.verified == (closed == oracle.closed)
    assert back.verified or not oracle.holds(oracle.closed, oracle.live(oracle.closed))


@pytest.mark.parametrize(("crews", "minutes"), [(None, [30, 60]), (1, [30, 60]), (2, [30, 31])])
def test_crews_travel_side_by_side(study, checked, crews, minutes):
    switching = {"manual": ["Line.sw_a3", "Line.tie"]} | ({"crews": crews} if crews else {})
    plan = checked(study(two_feeders(), switching=switching, **FAULT))
    assert [step.minute for step in plan.steps[1:]] == minutes
