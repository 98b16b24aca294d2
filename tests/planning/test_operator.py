"""The operator's rules, and the alternatives."""

import json
from itertools import permutations

import pytest
from conftest import TESTS, compared
from models import FAULT, WARM, amps_for, two_feeders

import cosim

CASES = TESTS / "cases"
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


@pytest.mark.parametrize(
    ("example", "share"),
    [("example:riverside_generator", 0.6), *compared(("example:paper_1", 0.5))],
)
def test_alternatives_hold_and_none_is_worse_than_another_in_everything(
    cli, tmp_path, referee, example, share
):
    done = cli("plan", example, "--alternatives", 3, "-o", "out")
    files = sorted((tmp_path / "out" / "alternatives").glob("*.json"))
    plans = [json.loads(file.read_text()) for file in (*files, tmp_path / "out" / "plan.json")]
    assert 2 <= len(files) <= 3
    assert [each["customers_off"] for each in plans[-1]["alternatives"]] == [
        plan["customers_off"] for plan in plans[:-1]
    ]
    assert "still off" in done.stdout
    assert plans[0]["operations"] < share * plans[-1]["operations"]
    for one, other in permutations(plans, 2):
        costs = "operations", "interrupted_kw", "generators", "minutes"
        assert one["restored_kw"] > other["restored_kw"] or any(one[k] < other[k] for k in costs)
    scenario = cosim.load_scenario(example)
    for file, plan in zip(files, plans, strict=False):
        assert cosim.validate(scenario, file).holds
        assert not referee or referee(scenario.file, plan["steps"])["problems"] == []
    cli("plan", "example:riverside", "-o", "out")
    assert not (tmp_path / "out" / "alternatives").exists()


def test_alternatives_in_python():
    plan = cosim.plan("example:riverside", alternatives=2)
    assert [(other.restored_kw, other.operations) for other in plan.alternatives] == [
        (720, 3),
        (1470, 5),
    ]
    assert list(plan.compare().operations) == [3, 5, 6]
    with pytest.raises(cosim.InputError, match="alternatives"):
        cosim.plan("example:riverside", alternatives=-1)


@pytest.mark.parametrize(("crews", "minutes"), [(None, [30, 60]), (1, [30, 60]), (2, [30, 31])])
def test_crews_travel_side_by_side(study, checked, crews, minutes):
    switching = {"manual": ["Line.sw_a3", "Line.tie"]} | ({"crews": crews} if crews else {})
    plan = checked(study(two_feeders(), switching=switching, **FAULT))
    assert [step.minute for step in plan.steps[1:]] == minutes
