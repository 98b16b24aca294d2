"""Files that released versions saved open whole, and are judged by today's rules."""

import json
import shutil
from pathlib import Path

import pytest
from conftest import TESTS

import cosim

RELEASED = TESTS / "released"
# As CHANGELOG.md gives them.
EARLIER_DEFAULTS = {
    "cold_load.hold_minutes": 10,
    "limits.rating": "emergency",
    "switching.isolate_first": False,
    "switching.protective": ["Line.*"],
    "outage_minutes": 60,
}
SEARCH_KEYS = "time_limited", "stopped", "obstacle", "bound", "seconds", "alternatives", "rounds"


def read(path):
    return json.loads(path.read_text())


def as_it_was(path):
    scenario = cosim.load_scenario(path)
    return scenario.changed({k: v for k, v in EARLIER_DEFAULTS.items() if not scenario.states(k)})


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "saved")


@pytest.mark.parametrize(
    ("scenario", "plan"),
    [
        *(("format_1/case/scenario.toml", f"case/plan.{form}") for form in ("json", "csv")),
        *(
            (f"{version}/{scenario}.toml", f"{folder}/{name}")
            for version, scenario, folder in (
                ("version_0_2", "scenario", "plan"),
                ("version_0_8", "scenario", "plan"),
                ("version_0_8", "scenario", "replan"),
                ("version_0_8", "work", "work"),
                ("version_0_8", "storm", "storm"),
            )
            for name in ("plan.json", "plan.csv", "order.xlsx")
        ),
    ],
)
def test_a_saved_plan_opens_whole_and_holds_as_it_did_with_the_earlier_defaults(
    saved, scenario, plan
):
    path, plan = saved / scenario, saved / Path(scenario).parts[0] / plan
    summary = read(plan.with_name("plan.json"))

    def own(steps):
        return [(s["minute"], s["action"], s["element"]) for s in steps]

    assert set(own(cosim.validate(path, plan).summary()["steps"])) >= set(own(summary["steps"]))
    again = cosim.validate(as_it_was(path), plan)
    assert own(again.summary()["steps"]) == own(summary["steps"])
    assert (again.holds, again.unserved_kwh) == (True, summary["unserved_kwh"])
    assert set(summary) - set(again.summary()) <= {
        *SEARCH_KEYS,
        "now",
        "start",
        "faults_left",
        "restored_before_kw",
    }


@pytest.mark.parametrize("version", ["version_0_2", "version_0_8"])
@pytest.mark.parametrize("name", ["plan.json", "order.xlsx"])
def test_a_saved_way_back_opens_whole(saved, version, name):
    folder = saved / version / "return"
    again = cosim.validate(as_it_was(saved / version / "scenario.toml"), folder / name)
    steps = read(folder / "plan.json")["steps"]
    assert again.normal == again.holds == (version != "version_0_2")  # which has no past with it
    assert [s.element for s in again.steps[-len(steps) :]] == [s["element"] for s in steps]


@pytest.mark.parametrize(
    "case",
    [
        "format_1/case",
        "version_0_2/sweep/scenario+load_scale=1.2",
        "version_0_8/sweep/scenario+load_scale=1",
        "version_0_8/sweep/heavy+load_scale=1.2",
    ],
)
def test_a_saved_case_gets_its_report_and_todays_verdict(saved, cli, case):
    before = read(file := saved / case / "plan.json")
    holds = cosim.validate(saved / case / "scenario.toml", file).holds
    done, after = cli("report", saved / case), read(file)
    assert (done.returncode, after["verified"]) == (int(not holds), holds)
    assert ("no longer holds" in done.stderr) != holds
    assert set(after) >= set(before)
    assert all(after[key] == before[key] for key in ("steps", "rounds"))
    assert (saved / case / "report.html").is_file()


def test_a_plan_that_counted_on_load_to_cool_in_minutes_is_no_longer_verified(saved):
    case = saved / "version_0_8/sweep/heavy+load_scale=1.2"
    broken = cosim.validate(case / "scenario.toml", case / "plan.json").violations
    assert "Line.backup" in [each.element for each in broken]


@pytest.mark.parametrize("version", ["version_0_2", "version_0_8"])
def test_saved_folders_are_resumed(saved, version):
    home = saved / version
    scenario, vary = as_it_was(home / "scenario.toml"), {"load_scale": [1, 1.2]}
    before = [read(home / f"sweep/scenario+load_scale={x}/plan.json") for x in vary["load_scale"]]
    resumed = cosim.sweep(scenario, home / "sweep", vary=vary, workers=1)
    assert list(resumed.table.restored_kw) == [plan["restored_kw"] for plan in before]
    invested = read(home / "invest" / "invest.json")
    assert cosim.load_scenario(home / "invest" / "chosen.toml").switching.extra
    again = cosim.invest(scenario, 1, home / "invest", workers=1).summary()
    assert (again["chosen"], again["after"]) == (invested["chosen"], invested["after"])
    assert set(again) >= set(invested)


def test_a_saved_series_is_made_again_in_its_folder(saved):
    home = saved / "version_0_8"
    before = read(home / "series/series.json")
    again = cosim.series(home / "scenario.toml", home / "series", hours=2).summary()
    assert {key: again[key] for key in before} == before
