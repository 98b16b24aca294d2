"""Nothing is lost, nothing is stale, and what must be refused is refused before the work."""

import csv
import errno
import json
import subprocess
import sys
import time
from pathlib import Path

import openpyxl
import pytest
from models import FAULT, WARM, two_feeders
from openpyxl.styles import Font

import cosim
from cosim.studies.store import expand_case

needs_limits = pytest.mark.skipif(sys.platform != "linux", reason="it sets limits as Linux does")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def swept(study, tmp_path):
    """The folder of the one case of a sweep."""
    cosim.sweep(study(two_feeders(), **WARM), tmp_path / "st", workers=1)
    return tmp_path / "st" / "study"


def sweep_again(case, **options):
    return cosim.sweep(case.parents[1] / "study.toml", case.parent, workers=1, **options)


def test_an_edited_plan_is_refused_and_a_broken_one_redone(swept):
    plan = json.loads((file := swept / "plan.json").read_text())
    file.write_text(edited := json.dumps(plan | {"steps": plan["steps"][::2]}, indent=1))
    with pytest.raises(cosim.InputError, match=r"plan\.json: .* changed since"):
        sweep_again(swept)
    assert file.read_text() == edited
    file.write_text(edited[:50])
    assert sweep_again(swept).failed == 0
    assert json.loads(file.read_text())["steps"] == plan["steps"]
    file.write_text(edited)
    (swept / ".cosim-files.json").unlink()  # as in a copy that left out the hidden files
    assert sweep_again(swept).failed == 0
    assert json.loads(file.read_text())["steps"] == plan["steps"]


def test_a_report_says_that_the_model_has_changed(swept, study, cli):
    assert expand_case(swept) == []
    counts = []
    sweep_again(swept, progress=lambda done, _: counts.append(done))
    assert counts == [1]
    study(two_feeders(far=260), **WARM)
    done = cli("report", swept)
    plan = json.loads((swept / "plan.json").read_text())
    assert (done.returncode, plan["restored_kw"], plan["bound"]["kw"]) == (0, 560, 560)
    for text in (done.stderr, plan["warnings"][0], (swept / "report.html").read_text("utf-8")):
        assert "The model has changed" in text
    study(two_feeders(), **WARM)
    assert list(sweep_again(swept).table.restored_kw) == [500]


def test_a_note_in_a_cases_scenario_is_kept(swept):
    (file := swept / "scenario.toml").write_text(noted := "# agreed\n" + file.read_text())
    assert sweep_again(swept).failed == 0
    with pytest.raises(cosim.InputError, match=r"scenario\.toml: .* changed since"):
        sweep_again(swept, overrides={"load_scale": 1.1})
    assert file.read_text() == noted


def test_no_result_takes_the_place_of_its_own_scenario(swept, cli):
    before, scenario = contents(swept), swept / "scenario.toml"
    done = cli("plan", scenario, "-o", swept)
    assert (done.returncode, "would overwrite it" in done.stderr) == (2, True)
    for save in (lambda: cosim.plan(scenario).save(swept), lambda: cosim.sweep(scenario, swept)):
        with pytest.raises(cosim.InputError, match="would overwrite it"):
            save()
    assert contents(swept) == before


@pytest.fixture(scope="module")
def with_alternatives():
    return cosim.plan("example:riverside", alternatives=1)


def test_no_result_takes_the_place_of_the_plan_that_it_judges(with_alternatives, tmp_path):
    with_alternatives.save(tmp_path)
    before, other = contents(tmp_path), tmp_path / "alternatives" / "1.json"
    for run in (cosim.validate, cosim.return_to_normal):
        with pytest.raises(cosim.InputError, match=r"1\.json: the results would overwrite it"):
            run("example:riverside", other).save(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["order.xlsx", "voltages.csv"])
def test_a_file_that_is_open_elsewhere_leaves_the_folder_as_it_was(
    with_alternatives, study, tmp_path, monkeypatch, name
):
    with_alternatives.save(out := tmp_path / "out")
    before, other, replace = contents(out), cosim.plan(study(two_feeders(), **FAULT)), Path.replace

    def replace_unless_open(file, target):
        if out / name in (file, target):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(file, target)

    with (out / name).open("rb"), monkeypatch.context() as patch:
        if sys.platform != "win32":  # where an open file is locked in earnest
            patch.setattr(Path, "replace", replace_unless_open)
        with pytest.raises(cosim.InputError, match=f"{name}: cannot be replaced"):
            other.save(out)
    assert contents(out) == before
    other.save(out)
    assert not (out / "alternatives").exists()


def test_excel_gets_a_file_of_its_own_where_names_have_accents(study, tmp_path):
    cosim.plan(study(two_feeders().replace("sw_a3", "são_joão"), **FAULT)).save(
        out := tmp_path / "o"
    )
    with (out / "plan.csv").open(encoding="utf-8", newline="") as file:
        plain = list(csv.DictReader(file))
    assert (plain[1]["minute"], plain[1]["element"]) == ("1", "Line.são_joão")
    for_excel = (out / "plan-excel.csv").read_text("utf-8")
    assert for_excel == "\N{BYTE ORDER MARK}" + (out / "plan.csv").read_text("utf-8")
    assert not (out / "voltages-excel.csv").exists()


def test_a_folder_that_is_the_models_own_or_a_file_is_refused(study, tmp_path):
    result = cosim.validate(path := study(two_feeders(), **WARM), [])
    for folder, message in ((tmp_path / "model", "the model's folder"), (path, "a file, not a")):
        with pytest.raises(cosim.InputError, match=message):
            result.save(folder)


@pytest.fixture
def confined(tmp_path):
    """Runs cosim after a few lines of set-up, in 600 MB of data and 30 s of a processor."""

    def run(*arguments, set_up=""):
        limits = "import resource as r; r.setrlimit(r.RLIMIT_CPU, (30, 30))\n"
        limits += "r.setrlimit(r.RLIMIT_DATA, (6 * 10**8, 6 * 10**8))\n"
        code = f"{limits * (sys.platform == 'linux')}{set_up}\nfrom cosim.cli import main; main()"
        command = [sys.executable, "-c", code, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert "Traceback" not in done.stderr
        return done

    return run


def test_a_format_in_the_last_row_of_a_workbook_costs_nothing(study, tmp_path, confined):
    book = openpyxl.Workbook()
    for row in (["Device", "Action"], ["sw_a3", "Open"], ["tie", "Close"]):
        book.active.append(row)
    book.active["A1048576"].font = book.active["XFD1"].font = Font(bold=True)
    book.save(tmp_path / "order.xlsx")
    done = confined("validate", study(two_feeders(), **FAULT), "order.xlsx", "--json")
    assert json.loads(done.stdout)["restored_kw"] == 500
    book.active.merged_cells.add("C1:Z1048576")
    book.save(tmp_path / "order.xlsx")
    assert "cells are merged" in confined("validate", "study.toml", "order.xlsx").stderr


@pytest.mark.comparison
def test_too_many_buses_are_refused_before_the_engine_sees_them(study, confined):
    lines = (f"New Line.l{n} bus1=b{n} bus2=b{n + 1}.1.2.3" for n in range(250_100))
    done = confined("inspect", study(two_feeders(*lines)))
    assert (done.returncode, "limit of 250,000 buses" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("keys", "more"), [(3, ()), (2, ("--vary", "solver.gap=0,0.1,0.2,0.3,0.4", "--n-1"))]
)
def test_too_many_cases_are_refused_before_they_are_listed(confined, keys, more):
    values = ",".join(f"{1 + n / 100}" for n in range(50))
    varied = ("load_scale", "cold_load.peak", "outage_minutes")[:keys]
    options = (f"--vary={key}={values}" for key in varied)
    done = confined("sweep", "example:riverside", *options, *more, "-o", "out")
    assert (done.returncode, "the limit is 100,000" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("option", "message"), [("--interval=0.0001", "too short"), ("--bus=nowhere", "no bus")]
)
def test_a_bad_export_is_refused_before_the_search(confined, option, message):
    done = confined("plan", "example:riverside", option, "-o", "out")
    assert (done.returncode, message in done.stderr, "Best" in done.stderr) == (2, True, False)


@pytest.mark.parametrize("command", ["plan", "sweep"])
def test_a_name_that_is_too_long_is_refused(study, cli, command):
    done = cli(command, study(two_feeders(), **FAULT), "-o", "x" * 300)
    assert (done.returncode, "cannot write there" in done.stderr) == (2, True)


@needs_limits
@pytest.mark.parametrize(
    ("command", "set_up"),
    [
        ("plan", "import tempfile; tempfile.tempdir = 'missing'"),
        ("plan", "r.setrlimit(r.RLIMIT_FSIZE, (100, 100))"),  # as on a full disk
        ("sweep", "r.setrlimit(r.RLIMIT_FSIZE, (100, 100))"),
    ],
)
def test_a_scratch_folder_that_takes_no_file_is_named(swept, confined, command, set_up):
    before = contents(swept)
    more = ("--set", "load_scale=1.1", "-o", "st" if command == "sweep" else "out")
    done = confined(command, "study.toml", *more, set_up=set_up)
    assert (done.returncode, "set TMPDIR" in done.stderr) == (2, True)
    assert contents(swept) == before


def test_whatever_a_solver_prints_stays_out_of_the_json(study, confined):
    noisy = """
import os
from cosim.optimize.solver import Solver
run = Solver._run
Solver._run = lambda *given: (print("Licensed to"), os.write(1, b"someone"), run(*given))[-1]
"""
    done = confined("plan", "example:riverside", "--json", set_up=noisy)
    assert json.loads(done.stdout)["verified"]
    assert "someone" in done.stderr


@pytest.mark.comparison
def test_a_scheduler_that_dies_ends_the_sweep_with_its_cases_kept(tmp_path):
    pytest.importorskip("distributed")

    def start(arguments):
        command = [sys.executable, "-m", *arguments.split()]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)

    def wait_for(pattern, process):
        deadline = time.monotonic() + 120
        while process.poll() is None and not any(f.stat().st_size for f in tmp_path.glob(pattern)):
            assert time.monotonic() < deadline
            time.sleep(0.01)

    local = (
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s.json"
    )
    scheduler = start(f"dask scheduler --port 0 {local}")
    with scheduler, start(f"dask worker --nthreads 1 --no-nanny {local}") as worker:
        try:
            wait_for("s.json", scheduler)
            address = json.loads((tmp_path / "s.json").read_text())["address"]
            cases = "example:riverside --n-1 --vary load_scale=1,1.1,1.2,1.3"
            process = start(f"cosim sweep {cases} -o out --scheduler {address}")
            wait_for("out/*/case.json", process)
        finally:
            scheduler.kill()
            worker.kill()
    said = process.communicate()[1]
    assert (process.returncode, "has gone away" in said, "Traceback" in said) == (2, True, False)
    saved = [json.loads(file.read_text())["status"] for file in tmp_path.glob("out/*/case.json")]
    assert set(saved) == {"verified"}
