"""Plans from elsewhere: sound, spoilt in each way, and saved by spreadsheets."""

import json

import pytest
from models import BEFORE_ISOLATION, FAULT, amps_for, load, switch, tie, two_feeders

import cosim

UNIT = {"name": "unit", "bus": "a4", "kw": 700, "kvar": 300}
MODEL = two_feeders(
    switch("sw_b3", "b2", "b3"),
    load("moved", "b3", 50),
    tie("ring", "b3", "source"),
    tie("thin", "b2.1", "a3.1", phases=1),
    load("twin", "a4", 10),
    amps=amps_for(1300),
)
KEYS = FAULT | {"generator": [UNIT], "switching": {"switchable_loads": ["Load.far", "Load.twin"]}}
SOUND = "1 open Line.sw_a3; 2 close Line.tie"


def steps(text):
    rows = (part.split() for part in text.split(";") if part)
    return [{"minute": float(m), "action": action, "element": name} for m, action, name in rows]


@pytest.mark.parametrize(
    ("text", "keys", "kind"),
    [
        (SOUND, {}, None),
        ("", {}, None),
        ("1 open Line.sw_a4; 2 close Generator.unit", {"switching": BEFORE_ISOLATION}, None),
        ("1 open Line.sw_a4; 2 close Generator.unit", {}, "back_before_isolation"),
        ("1 open Line.sw_b3; 6 close Line.ring", {}, None),
        ("1 close Line.ring; 2 open Line.sw_b3", {"switching": {"transfer": "closed"}}, None),
        ("1 close Line.tie", {}, "fault_energised"),
        ("1 close Line.ring; 2 open Line.sw_b3", {}, "loop"),
        ("1 close Line.ring", {"switching": {"transfer": "closed"}}, "loop"),
        (f"{SOUND}; 3 close Generator.unit", {}, "island_tied"),
        ("1 open Line.sw_a3; 2 close Line.thin", {}, "missing_phase"),
        ("1 open Line.sw_a3; 1.5 close Line.tie", {}, "timing"),
        ("1 open Line.sw_a3; 1 close Line.tie", {}, "timing"),
        ("2 open Line.sw_a3; 1 close Line.tie", {}, "timing"),
        ("1 open Line.sw_a3; 241 close Line.tie", {}, "timing"),
        (SOUND, {"switching": {"manual": ["Line.tie"]}}, "timing"),
        (f"{SOUND}; 3 open Line.sw_a4", {}, "dropped_again"),
        ("1 open Line.sw_b3; 7 close Line.ring", {}, "sacrificed"),
        ("1 open Line.sw_b3", {}, "sacrificed"),
        (SOUND, {"switching": {"locked": ["Line.tie"]}}, "not_operable"),
        ("1 open Line.backup", {}, "not_operable"),
        ("1 open Line.tie", {}, "not_operable"),
        (f"0 open Load.near; {SOUND}", {}, "not_operable"),
        (f"0 open Load.far; {SOUND}", {}, "split_bus"),
        (SOUND, {"cold_load": {"peak": 3}}, "loading"),
        (SOUND, {"limits": {"v_min": 0.9995}}, "voltage"),
        ("1 open Line.sw_a3; 2 close Generator.unit", {}, "generator"),
    ],
)
def test_it_finds_each_kind_of_violation_as_the_referee_does(study, referee, text, keys, kind):
    path = study(MODEL, **KEYS | keys)
    result = cosim.validate(path, steps(text))
    assert result.holds == (kind is None)
    assert kind is None or kind in [violation.kind for violation in result.violations]
    if referee:
        verdict = referee(path, steps(text))
        assert verdict["holds"] == result.holds
        assert verdict["restored_kw"] == pytest.approx(result.restored_kw)


def test_a_violation_has_its_step_minute_element_value_and_limit(study):
    (broken,) = cosim.validate(study(MODEL, **KEYS, cold_load={"peak": 3}), steps(SOUND)).violations
    assert (broken.step, broken.minute, broken.element, broken.limit) == (3, 2, "Line.backup", 100)
    assert broken.value == pytest.approx((3 * 510 + 150) / 13, rel=0.01)


@pytest.mark.parametrize("peak", [1, 2, 4])
def test_the_margin_is_the_peak_at_which_the_backup_is_full(study, peak):
    path = study(MODEL, **KEYS, cold_load={"peak": peak})
    margin = cosim.validate(path, steps(SOUND)).margin
    assert margin.peak == pytest.approx((1300 - 150) / 510, abs=0.015)
    assert (margin.element, margin.minute) == ("Line.backup", 2)
    for tried, holds in ((margin.peak, True), (margin.peak + 0.01, False)):
        assert (
            cosim.validate(study(MODEL, **KEYS, cold_load={"peak": tried}), steps(SOUND)).holds
            == holds
        )


def test_a_plan_that_breaks_a_rule_has_no_margin(study):
    assert cosim.validate(study(MODEL, **KEYS), steps("1 close Line.tie")).margin is None


@pytest.mark.parametrize(
    ("text", "encoding", "minutes"),
    [
        ("minute,action,element\n1,open,Line.sw_a3\n2,close,Line.tie\n", "utf-8", [1, 2]),
        (
            "Minute;Action;Element\r\n1,5;OPEN;LINE.SW_A3\r\n2,5;Close;line.tie\r\n",
            "utf-8-sig",
            [1.5, 2.5],
        ),
        (
            "Manœuvres, été;;\n\nminute;action;element\n;;\n1;open;sw_a3\n\n2;close;tie\n;;\n",
            "cp1252",
            [1, 2],
        ),
        ("Element\tAction\tTime (min)\nsw_a3\topen\t3\ntie\tclose\t4\n", "utf-16", [3, 4]),
        (
            'sep=,\n"minute","action","element","note"\n"1,5", open ,sw_a3,"a, b"\n3,close,tie,\n',
            "utf-8",
            [1.5, 3],
        ),
        ("action,element\nopen,sw_a3\nclose,tie", "utf-8", [1, 2]),
        ("action,element\nopen,breaker_a\nopen,sw_a3\nclose,tie", "utf-8", [1, 2]),
        ("minute,action,element\n0,open,breaker_a\n1,open,sw_a3\n2,close,tie", "utf-8", [1, 2]),
    ],
)
def test_a_csv_as_people_save_it(study, tmp_path, text, encoding, minutes):
    (path := tmp_path / "order.csv").write_bytes(text.encode(encoding))
    result = cosim.validate(study(MODEL, **KEYS), path)
    assert result.holds
    assert [step.element for step in result.steps] == ["Line.breaker_a", "Line.sw_a3", "Line.tie"]
    assert [step.minute for step in result.steps[1:]] == minutes


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.csv", "1,open,sw_a3", "p.csv: no header row"),
        (
            "p.csv",
            "minute,action,element\nsoon,open,sw_a3",
            'p.csv, line 2: minute: should be a number, not "soon"',
        ),
        ("p.csv", "minute,action,element\n#REF!,open,sw_a3", "line 2: minute: should be a number"),
        ("p.csv", "action,element\nshut,tie", "line 2: action: should be open, close or tap"),
        ("p.csv", "action,element\nopen,Line.sw_a33", 'Did you mean "Line.sw_a3"?'),
        ("p.csv", "action,element\ntap,tie", "is not a regulator"),
        ("p.csv", "action,element\nopen,ring", "could be Line.ring, Load.ring"),
        ("p.json", '{"steps": [', "p.json: not valid JSON"),
        ("p.json", '{"format": 2, "steps": []}', "format: 2 is unknown"),
        ("p.json", '{"steps": [3]}', "p.json, step 1: should have"),
        (
            "p.json",
            '{"steps": [{"minute": NaN, "action": "open", "element": "tie"}]}',
            "should be a number",
        ),
    ],
)
def test_a_bad_plan_is_refused_with_its_place(study, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    scenario = study(MODEL, **KEYS, commands=[load("ring", "b3", 1)])
    with pytest.raises(cosim.InputError) as caught:
        cosim.validate(scenario, tmp_path / name)
    assert message in str(caught.value)


def test_the_command_ends_with_status_0_or_1_and_spares_its_input(study, cli, tmp_path):
    path = study(MODEL, **KEYS)
    (tmp_path / "plan.json").write_text(json.dumps({"steps": steps(SOUND)}))
    done = cli("validate", path, "plan.json", "-o", "out", "--json")
    assert (done.returncode, json.loads(done.stdout)["holds"]) == (0, True)
    done = cli("validate", path, "out/plan.csv", "-o", "cold", "--set", "cold_load.peak=3")
    assert done.returncode == 1
    assert "Line.backup is at 129" in done.stdout
    assert json.loads((tmp_path / "cold" / "plan.json").read_text())["verified"] is False
    assert cli("validate", path, "plan.json", "-o", ".").returncode == 2
