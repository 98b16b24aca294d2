"""A good guest in other people's programs and folders."""

import gc
import os
import pickle
import pickletools
import shutil
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import TESTS
from dss import CffiApiUtil
from models import FAULT, two_feeders
from opendssdirect import dss

import cosim
from cosim.base.output import RECORD, writing_into
from cosim.cli import process
from cosim.opendss.context import new_context
from cosim.opendss.environment import pin_environment
from cosim.opendss.reading.loading import stage


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, **options
    )


def test_two_threads_plan_at_once_and_the_programs_output_is_its_own():
    done = python("""
import cosim, time
from concurrent.futures import ThreadPoolExecutor
names = ["example:riverside", "example:riverside_generator"] * 2
with ThreadPoolExecutor(2) as threads:
    plans, said = [threads.submit(cosim.plan, name) for name in names], 0
    while not all(plan.done() for plan in plans):
        print("tick", flush=True); said += 1; time.sleep(0.01)
assert [plan.result().steps for plan in plans[:2]] == [cosim.plan(n).steps for n in names[:2]]
print(said)
""")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("tick") == int(done.stdout.split()[-1])


@pytest.mark.skipif(sys.platform != "linux", reason="the engine is mended only there")
@pytest.mark.parametrize("first", ["import opendssdirect", "cosim.plan"])
def test_a_new_thread_may_plan_after_the_environment_has_grown(study, first):
    path = str(study(two_feeders(), **FAULT))
    code = f"""
import os, cosim
from concurrent.futures import ThreadPoolExecutor
os.environ["BEFORE_THE_ENGINE_LOADS"] = "1"
{first}
os.environ.update({{f"LATER_{{number}}": "1" for number in range(500)}})
with ThreadPoolExecutor(1) as thread:
    print(thread.submit(lambda: cosim.plan({path!r})).result().restored_kw)
"""
    done = python(code, env=os.environ | {"MALLOC_PERTURB_": "85"})  # spoils what is freed
    assert (done.returncode, done.stdout) == (0, "500.0\n")


@pytest.mark.skipif(sys.platform != "linux", reason="the engine is mended only there")
def test_this_engine_has_the_symbol_by_which_its_environment_is_mended():
    assert pin_environment()


def test_the_command_starts_no_second_thread_where_the_engine_is_not_mended(monkeypatch):
    started = []
    monkeypatch.setattr(process, "use_a_second_core", lambda: started.append(is_mended))
    monkeypatch.setattr(gc, "freeze", lambda: None)
    for is_mended in (False, True):
        monkeypatch.setattr("cosim.opendss.context.MAY_USE_A_NEW_THREAD", is_mended)
        process.tune_for_one_plan(None)
    assert started == [True]


def test_no_engine_outlives_its_plan(study):
    def engines():
        gc.collect()
        return sum(issubclass(type(each), CffiApiUtil) for each in gc.get_objects())

    path, before = study(two_feeders(), **FAULT), engines()
    kept = [cosim.plan(path) for _ in range(3)]
    assert all(plan.verified for plan in kept)
    assert engines() == before


def test_the_working_directory_and_the_programs_own_engine_are_left_alone(
    study, monkeypatch, tmp_path
):
    dss.Basic.AllowChangeDir(True)
    monkeypatch.chdir(tmp_path)
    cosim.plan(study(two_feeders(), **FAULT))
    assert Path.cwd() == tmp_path
    assert dss.Basic.AllowChangeDir()


@pytest.mark.parametrize("delay", [0, 0.15, 0.5])
@pytest.mark.skipif(sys.platform == "win32", reason="it sends the signal as Unix does")
def test_ctrl_c_ends_the_run_with_no_traceback(delay):
    command = [sys.executable, "-m", "cosim", "plan", "example:paper_1"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background job ignores it
    ) as run:
        run.stderr.readline()
        time.sleep(delay)
        run.send_signal(signal.SIGINT)
        printed, errors = run.communicate()
    assert run.returncode in (130, -signal.SIGINT)  # a shell shows both as 130
    assert printed == ""
    assert "Traceback" not in errors


STRUCK_BY_CTRL_C = {
    "drops it": """
class Dropping:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
Dropping()
time.sleep(100)
""",
    "is left with a half-made object": """
class HalfMade:
    def __init__(self):
        signal.raise_signal(signal.SIGINT)
        self.file = None
    def __del__(self):
        self.file
HalfMade()
""",
    "raises another error in its place": """
try:
    signal.raise_signal(signal.SIGINT)
finally:
    raise ImportError
""",
}


@pytest.mark.parametrize("library", STRUCK_BY_CTRL_C)
def test_ctrl_c_ends_the_run_in_silence_though_a_library(library):
    done = python(f"""
import signal, time
from cosim.base.interrupts import stop_on_interrupt
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
stop_on_interrupt()
{STRUCK_BY_CTRL_C[library]}""")
    assert (done.returncode, done.stderr) == (130, "")


@pytest.fixture
def plan(study):
    return cosim.plan(study(two_feeders(), **FAULT))


def names(folder):
    return {path.name for path in folder.iterdir()} - {RECORD}


@pytest.mark.parametrize("name", ["plan.json", "report.html", "one_line.svg"])
def test_a_file_of_the_users_is_never_overwritten(plan, tmp_path, name):
    (out := tmp_path / "out").mkdir()
    (out / name).write_text("mine")
    with pytest.raises(cosim.InputError, match=f"{name}: cosim did not write"):
        plan.save(out, figures="svg")
    assert (names(out), (out / name).read_text()) == ({name}, "mine")


def test_stale_results_go_and_other_files_stay(plan, tmp_path):
    plan.save(out := tmp_path / "out")
    plain = names(out)
    plan.save(out, parquet=True, figures="svg")
    (out / "one_line.png").write_text("mine")
    plan.save(out)
    assert names(out) == plain | {"one_line.png"}
    (out / "plan.csv").write_text("edited by hand")
    with pytest.raises(cosim.InputError, match="changed since"):
        plan.save(out)


def test_a_folder_of_the_first_release_may_be_written_again(plan, tmp_path):
    out = shutil.copytree(TESTS / "released/format_1/case", tmp_path / "out")
    (out / "voltages.parquet").write_text("stale")
    plan.save(out)
    assert "voltages.parquet" not in names(out)
    assert cosim.validate(plan.scenario, out / "plan.json").restored_kw == 500


def test_a_sweep_spares_the_users_files(study, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "summary.csv").write_text("mine")
    with pytest.raises(cosim.InputError, match="cosim did not write"):
        cosim.sweep(study(two_feeders(), **FAULT), out)
    assert names(out) == {"summary.csv"}


def test_validate_takes_cosims_own_table():
    plan = cosim.plan("example:riverside_generator")
    assert cosim.validate(plan.scenario, plan.order()).steps == plan.steps


def test_a_choice_may_be_in_any_letter_case(study):
    path = study(two_feeders(), limits={"rating": "NORMAL"}, switching={"transfer": "Closed"})
    scenario = cosim.load_scenario(path)
    assert (scenario.limits.rating, scenario.switching.transfer) == ("normal", "closed")


@pytest.mark.parametrize(
    ("name", "encoding", "named"),
    [("été", "cp1252", ""), ("связь", "cp1251", "cp1251"), ("表十", "cp932", "cp932")],
)
def test_replay_dss_runs_for_a_model_in_a_code_page(study, tmp_path, name, encoding, named):
    path = study("", **FAULT, encoding=named)
    model = two_feeders().replace("Line.tie", f"Line.{name}").replace("a4", name)
    (tmp_path / "model" / "study.dss").write_bytes(model.encode(encoding))
    plan = cosim.plan(path)
    assert plan.steps[-1].element == f"Line.{name}"
    plan.save(tmp_path / "out")
    with new_context() as bare:
        bare.Text.Command(f'Redirect "{tmp_path / "out" / "replay.dss"}"')
        assert -bare.Circuit.TotalPower()[0] == pytest.approx(600, rel=0.01)


def test_a_pattern_is_not_expanded_to_file_names_on_windows(monkeypatch):
    seen = {}
    for name in ("stop_on_interrupt", "tune_process", "gc.freeze"):
        monkeypatch.setattr(f"cosim.cli.process.{name}", lambda: None)
    process.run(lambda **options: seen.update(options))
    assert seen == {"windows_expand_args": False}


def test_no_path_object_is_sent_to_a_worker(study):
    scenario = cosim.load_scenario(study(two_feeders(), **FAULT, switching={"protective": []}))
    sent = pickle.dumps((scenario, stage(scenario)))
    assert not [word for _, word, _ in pickletools.genops(sent) if str(word).startswith("pathlib")]
    received = pickle.loads(sent)[0]
    assert (received, received.file) == (scenario, scenario.file)
    assert received.switching.names_protection


def test_the_scratch_folder_has_the_permissions_of_any_other(tmp_path):
    (usual := tmp_path / "usual").mkdir()
    with writing_into(tmp_path) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE(usual.stat().st_mode)
