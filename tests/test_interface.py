"""The command line, and the two promises: the public names, and files from earlier releases."""

import inspect
import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from conftest import compared

import cosim
from cosim.inputs.examples import list_examples
from cosim.studies.store import expand_case

RELEASED = Path(__file__).parent / "released"
STORM = "-f Line.n1_n2 -f Line.n5_n6 -f Line.s4_s5 --set load_scale=1.4 --set cold_load.peak=2"


def test_json_is_alone_on_standard_output_and_the_same_every_time(cli, tmp_path):
    runs = [cli("plan", "example:riverside_generator", "--json", "-o", "out") for _ in range(2)]
    first, second = (json.loads(run.stdout) | {"seconds": None} for run in runs)
    assert first == second
    assert first["steps"] == json.loads((tmp_path / "out" / "plan.json").read_text())["steps"]
    assert "Verifying" in runs[0].stderr


def test_help_waits_for_no_engine_and_no_solver():
    command = [sys.executable, "-X", "importtime", "-m", "cosim", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"pyomo", "highspy", "opendssdirect", "pandas", "numpy", "matplotlib"}


def test_inspect_counts_what_the_file_shows(cli):
    found = json.loads(cli("inspect", "example:riverside", "--json").stdout)
    assert (found["buses"], found["load_kw"], len(found["switches"])) == (19, 4840, 11)
    assert found["ties"] == ["Line.tie_mill_north", "Line.tie_south_north", "Line.tie_mill_south"]
    assert found["feeders"] == {
        "Line.north_breaker": 2010,
        "Line.mill_breaker": 1080,
        "Line.south_breaker": 1750,
    }


def test_the_examples_are_listed_and_copied_but_overwrite_nothing(cli, tmp_path):
    assert "example:paper_1 " in cli("examples").stdout
    assert cli("examples", "--copy", "mine").returncode == 0
    for name in list_examples():
        assert cosim.load_scenario(
            tmp_path / "mine" / "scenarios" / f"{name}.toml"
        ).network.is_relative_to(tmp_path)
    assert cli("examples", "--copy", "mine").returncode == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ["plan", "missing.toml"],
        ["plan", "example:riversde"],
        ["plan", "example:riverside", "--set", "limits.v_min"],
        ["plan", "example:riverside", "--set", "limits.v_min=low"],
        ["validate", "example:riverside", "missing.csv"],
        ["sweep", "missing.toml", "-o", "out"],
        ["report", "."],
    ],
)
def test_bad_input_ends_with_status_2_and_one_message(cli, arguments):
    done = cli(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: ")


def test_the_public_functions_keep_their_arguments():
    promised = {
        "load_scenario": "path faults overrides",
        "plan": "scenario progress",
        "validate": "scenario plan",
        "sweep": "scenarios out n_minus_1 n_minus_k samples seed vary overrides workers scheduler "
        "progress",
    }
    for name, arguments in promised.items():
        assert (
            list(inspect.signature(getattr(cosim, name)).parameters)[: len(arguments.split())]
            == arguments.split()
        )
    assert all(hasattr(cosim, name) for name in cosim.__all__)


def test_a_case_saved_in_format_1_opens_whole(cli, tmp_path):
    case = shutil.copytree(RELEASED / "format_1", tmp_path / "saved") / "case"
    saved = json.loads((case / "plan.json").read_text())
    for plan in ("plan.json", "plan.csv"):
        again = cosim.validate(case / "scenario.toml", case / plan)
        assert again.summary()["steps"] == saved["steps"]
        assert (again.holds, again.restored_kw) == (True, saved["restored_kw"])
    assert cli("report", case).returncode == 0
    assert set(json.loads((case / "plan.json").read_text())) >= set(saved)


@pytest.fixture
def version_0_2(tmp_path):
    return shutil.copytree(RELEASED / "version_0_2", tmp_path / "saved")


@pytest.mark.parametrize("name", ["plan.json", "plan.csv", "order.xlsx"])
def test_a_plan_saved_by_version_0_2_opens_whole(version_0_2, name):
    saved = json.loads((version_0_2 / "plan" / "plan.json").read_text())
    again = cosim.validate(version_0_2 / "scenario.toml", version_0_2 / "plan" / name)
    assert again.summary()["steps"] == saved["steps"]
    assert (again.holds, again.unserved_kwh) == (True, saved["unserved_kwh"])
    assert set(saved) - set(again.summary()) == {
        *("time_limited", "stopped", "bound", "seconds", "alternatives", "rounds")
    }


def test_the_folders_of_version_0_2_are_reported_on_and_resumed(version_0_2):
    scenario, case = (
        version_0_2 / "scenario.toml",
        version_0_2 / "sweep" / "scenario+load_scale=1.2",
    )
    saved = json.loads((case / "plan.json").read_text())
    expand_case(case)
    reported = json.loads((case / "plan.json").read_text())
    assert set(reported) >= set(saved)
    assert all(reported[key] == saved[key] for key in ("steps", "bound", "rounds", "warnings"))
    resumed = cosim.sweep(scenario, case.parent, vary={"load_scale": [1, 1.2]}, workers=1)
    assert list(resumed.table.restored_kw) == [850, 660]
    invested = json.loads((version_0_2 / "invest" / "invest.json").read_text())
    assert cosim.load_scenario(version_0_2 / "invest" / "chosen.toml").switching.extra
    again = cosim.invest(scenario, 1, version_0_2 / "invest", workers=1).summary()
    assert (again["chosen"], again["after"]) == (invested["chosen"], invested["after"])
    assert set(again) >= set(invested)


@pytest.mark.skipif(sys.platform != "linux", reason="a second core is used only on Linux")
@pytest.mark.parametrize("arguments", [f"example:riverside {STORM}", *compared("example:paper_1")])
def test_one_core_and_two_give_the_same_answer(arguments):
    """With two, a storm's bound is proven during the search."""

    def planned(cores):
        command = [sys.executable, "-m", "cosim", "plan", *arguments.split(), "--json"]
        pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
        done = subprocess.run(command, capture_output=True, check=True, preexec_fn=pin)
        return json.loads(done.stdout) | {"seconds": None}

    assert planned(1) == (answer := planned(2))
    assert answer["margin"]["peak"] >= 2
    assert answer["bound"]["kw"] > answer["restored_kw"] > 0


def test_it_plans_in_a_program_that_has_given_highs_its_own_threads():
    program = """
import cosim, highspy
own = highspy.Highs()
own.setOptionValue("threads", 3)
own.silent()
own.minimize(own.addVariable(1, 2))
assert cosim.plan("example:four_feeder_staged").operations == 6
"""
    subprocess.run([sys.executable, "-c", program], check=True)
