"""The command line, and the public names that programs rely on."""

import inspect
import json
import os
import subprocess
import sys
from functools import partial

import pytest
from conftest import compared

import cosim
from cosim.inputs.examples import list_examples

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


@pytest.mark.comparison
def test_it_plans_in_a_program_that_has_given_highs_its_own_threads():
    program = """
import cosim, highspy
own = highspy.Highs()
own.setOptionValue("threads", 3)
own.silent()
own.minimize(own.addVariable(1, 2))
assert cosim.plan("example:four_feeder_staged").operations == 8
"""
    subprocess.run([sys.executable, "-c", program], check=True)
