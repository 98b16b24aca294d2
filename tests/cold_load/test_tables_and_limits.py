"""A table of cold load, and wider limits while load is cold, on a backup of a known size."""

import pickle

import pytest
from models import FAULT, amps_for, operations, steps_of, two_feeders

import cosim
from cosim.cold_load.sources import sources_of

HEADER = "minutes_off,minutes_on,factor\n"
TABLE = HEADER + "0,0,1\n120,0,3\n120,20,3\n120,40,1\n"
AT_ONCE = steps_of("1 open sw_a3; 2 close tie")


def backup_for(kw):
    """It has 100 kW of its own, and 300 and 200 are lost."""
    return two_feeders(amps=amps_for(kw), km=0.01)


@pytest.fixture
def tabled(study, tmp_path):
    def save(text, kw=2000, **keys):
        (tmp_path / "curves.csv").write_bytes(text.encode("utf-8-sig"))
        return study(backup_for(kw), **FAULT, cold_load={"file": "curves.csv"}, **keys)

    return save


@pytest.mark.parametrize(
    "text",
    [TABLE, "# ours\n" + TABLE.replace(",", ";").replace("3", "3,0").replace("_", " ").title()],
)
def test_straight_lines_between_the_rows_and_the_edge_beyond(tabled, text):
    curve = sources_of(cosim.load_scenario(tabled(text)))[0].curve
    assert curve.factor([0, 30, 30, 999, 10], [60, 60, 120, 120, 999]).tolist() == [2, 1.5, 2, 1, 3]


def test_each_load_follows_the_table_by_its_own_time_off(tabled, checked):
    """After 58 + 2 minutes the factor is 2, so 100 + 2 * 500 kW flow."""
    path = tabled(TABLE, kw=1150, outage_minutes=58)
    at_once = checked(path)
    assert at_once.summary()["max_loading"] == pytest.approx(100 * 1100 / 1150, abs=0.2)
    assert at_once.margin.peak == pytest.approx(1 + 2 * (1150 * 1.003 - 600) / 500, abs=0.02)
    later = checked(tabled(TABLE, kw=1250, outage_minutes=200))  # 100 + 200 + 3 * 300 kW fit
    assert (later.restored_kw, later.operations) == (500, 4)
    assert "from the table curves.csv" in later.summary()["cold_load"]["sentence"]


def test_a_peak_that_comes_after_the_last_step_is_solved_too(tabled):
    path = tabled(HEADER + "60,0,1.2\n60,15,2\n60,60,1\n", kw=1000)
    (broken,) = cosim.validate(path, AT_ONCE).violations
    assert (broken.minute, broken.value) == (17, pytest.approx(110, abs=0.2))
    plan = cosim.plan(path)
    assert (plan.verified, plan.restored_kw) == (True, 500)


def test_a_table_travels_with_its_scenario(tabled, tmp_path):
    sent = pickle.dumps(cosim.load_scenario(tabled(TABLE)))
    (tmp_path / "curves.csv").unlink()
    assert sources_of(pickle.loads(sent))[0].curve.peak == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "60,0,2\n60,,1\n", "line 3: minutes_on: this cell is empty"),
        (HEADER + "60,10,2\n60,5,1\n", "line 3: minutes_on: 5 follows 10"),
        (HEADER + "60,0,180\n", "line 2: factor: should be a multiple"),
        (HEADER + "an hour,0,2\n", "line 2: minutes_off: should be a number"),
        (HEADER, "the table has no rows"),
        ("off,on\n1,2\n", "no header row"),
    ],
)
def test_a_bad_table_is_refused_by_its_line_and_field(tabled, text, message):
    with pytest.raises(cosim.InputError, match=f"curves.csv.*{message}"):
        cosim.plan(tabled(text))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cold_load.homes.ev": 0.1}, "weather.celsius: cold_load.homes needs"),
        ({"weather.model_celsius": 0}, "weather.model_celsius: it needs cold_load.homes"),
        ({"cold_load.homes.ev": 40}, "cold_load.homes.ev: should be less than or equal to 1"),
        ({"cold_load.homes.heatpump": 1}, "cold_load.homes.heatpump: unknown key. It takes"),
        ({"cold_load.homes": {"resistance_heat": 0.7, "heat_pump": 0.5}}, "add up to 1.2"),
        ({"cold_load.file": "a", "cold_load.record": "b"}, "cold_load: file and record each"),
        ({"cold_load.group": [{"loads": "*", "file": "a"}]}, r'group\[1\].file: no file "a"'),
        ({"limits.while_cold.v_min": 1.1}, r"limits: while_cold: v_min \(1.1\) should be below"),
    ],
)
def test_bad_keys_are_named(study, keys, message):
    with pytest.raises(cosim.InputError, match=f"study.toml: .*{message}"):
        cosim.load_scenario(study(two_feeders(), **FAULT), overrides=keys)


def test_a_key_that_a_source_overrules_gets_a_warning(tabled):
    scenario = cosim.load_scenario(tabled(TABLE), overrides={"cold_load.peak": 5})
    assert "cold_load.peak: it has no effect" in " ".join(cosim.plan(scenario).warnings)


def test_the_default_is_called_assumed(study, cli):
    assert "up to 2.00 times normal, assumed" in cli("plan", study(two_feeders(), **FAULT)).stdout


WIDER = {"limits": {"while_cold": {"max_loading": 160}}}


def test_wider_limits_let_all_come_back_at_once(study, checked):
    """1,100 kW are 157 % of 700, and the settled 600 kW fit."""
    assert not cosim.validate(study(backup_for(700), **FAULT), AT_ONCE).holds
    plan = checked(study(backup_for(700), **FAULT, **WIDER))
    assert operations(plan) == [("open", "sw_a3"), ("close", "tie")]
    assert set(plan.loadings().status) == {"ok", "dead", "no_limit"}
    assert plan.margin.peak == pytest.approx((1.603 * 700 - 100) / 500, abs=0.011)


@pytest.mark.parametrize(("peak", "holds"), [(1.06, True), (1.04, False)])
def test_load_is_cold_from_a_twentieth_above_normal(study, peak, holds):
    """Either is too much for the usual limit, and the settled 600 kW fit."""
    path = study(backup_for(610), **FAULT, **WIDER, cold_load={"peak": peak})
    assert cosim.validate(path, AT_ONCE).holds == holds


def test_the_usual_limits_bind_again_once_the_load_has_cooled(study, checked):
    path = study(backup_for(550), **FAULT, cold_load={"peak": 1.5}, **WIDER)
    (broken,) = cosim.validate(path, AT_ONCE).violations
    assert (broken.minute, broken.limit) == (240, 100)
    plan = checked(path)
    assert plan.restored_kw == 200
    assert [zone.element for zone in plan.dark_zones if zone.kw] == ["Line.backup"]


def test_the_search_stages_a_pick_up_within_the_wider_limits(study, checked):
    """At once 100 + 3 * 500 kW are too much; 100 + 200 + 3 * 300 are 158 % of 760."""
    plan = checked(
        study(backup_for(760), **FAULT, cold_load={"peak": 3, "hold_minutes": 5}, **WIDER)
    )
    assert (plan.restored_kw, plan.operations) == (500, 4)
