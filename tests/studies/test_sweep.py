"""Sweeps: their cases, their folder, and what happens when things die."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from models import FAULT, riverside, two_feeders

import cosim
from cosim.studies import worker

VARY = {"load_scale": [1.0, 1.2]}


def comparable(table):
    return table.drop(columns="seconds")


def plans(folder):
    return {p.parent.name: json.loads(p.read_text())["steps"] for p in folder.glob("*/plan.json")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, cosim.sweep("example:riverside", folder, n_minus_1=True, vary=VARY)


def test_n_minus_1_gives_each_zone_the_plan_that_it_gets_alone(unbroken):
    folder, result = unbroken
    assert list(pd.read_csv(folder / "summary.csv"))[:4] == [
        "case",
        "status",
        "lost_kw",
        "restored_kw",
    ]
    assert (len(result.table), result.failed) == (2 * 9, 0)
    for row in result.table.itertuples():
        scenario = cosim.load_scenario(
            "example:riverside", faults=row.faults, overrides={"load_scale": row.load_scale}
        )
        assert cosim.plan(scenario).summary()["steps"] == plans(folder)[row.case]
    page = (folder / "report.html").read_text()
    assert all(
        heading in page
        for heading in ("The worst faults", "Varying load_scale", "SAIDI", 'class="map"')
    )


def test_a_switch_that_is_a_real_section_is_faulted_too(study):
    table = cosim.sweep(
        study(two_feeders(), switching={"extra": ["Line.backup"]}), n_minus_1=True
    ).table
    assert [fault for fault in table.faults if fault.startswith("Line.")] == ["Line.backup"]


def test_a_sample_depends_on_its_seed_alone():
    def drawn(seed):
        return list(
            cosim.sweep("example:riverside", n_minus_k=2, samples=3, seed=seed).table.faults
        )

    assert drawn(1) == (first := drawn(1)) != drawn(2)
    assert [len(faults.split()) for faults in set(first)] == [2, 2, 2]


@pytest.mark.comparison
def test_a_sweep_killed_half_way_and_resumed_gives_the_same_table(unbroken, cli, tmp_path):
    arguments = [
        "sweep",
        "example:riverside",
        "--n-1",
        "--vary",
        "load_scale=1.0,1.2",
        "-o",
        "out",
        "-j",
        "1",
    ]
    with subprocess.Popen([sys.executable, "-m", "cosim", *arguments], cwd=tmp_path) as process:
        wait_for(lambda: len(list(tmp_path.glob("out/*/case.json"))) >= 6)
        process.kill()
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*/case.json")}
    assert len(done) < 18
    assert cli(*arguments).returncode == 0
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in done.items())
    tables = [
        comparable(pd.read_csv(folder / "summary.csv"))
        for folder in (tmp_path / "out", unbroken[0])
    ]
    pd.testing.assert_frame_equal(*tables)


def test_a_case_is_redone_when_its_scenario_model_or_version_changes(study, tmp_path, monkeypatch):
    def redone():
        counts = []
        cosim.sweep(
            tmp_path / "study.toml", tmp_path / "out", progress=lambda done, _: counts.append(done)
        )
        return counts == [0, 1]

    study(two_feeders(), **FAULT)
    assert redone()
    assert not redone()
    study(two_feeders(), **FAULT, load_scale=1.1)
    assert redone()
    study(two_feeders(far=210), **FAULT, load_scale=1.1)
    assert redone()
    study(two_feeders(far=210), **FAULT, load_scale=1.1, limits={"rating": "emergency"})
    assert redone()  # to state this key is not the same as to leave it out
    monkeypatch.setattr("cosim.studies.cases.__version__", "next")
    assert redone()


@pytest.mark.parametrize(("harm", "status"), [("SIGTERM", "crashed"), ("SIGSTOP", "timeout")])
def test_a_worker_that_dies_or_hangs_loses_no_other_case(
    study, tmp_path, monkeypatch, forked_workers, harm, status
):
    if not hasattr(signal, harm):
        pytest.skip(f"this system has no {harm}")
    path, start, started = study(two_feeders(), **FAULT), forked_workers, []

    def start_and_harm_the_first():
        started.append(start())
        if len(started) == 1:
            os.kill(started[0].pid, getattr(signal, harm))
        return started[-1]

    monkeypatch.setattr(worker, "_start", start_and_harm_the_first)
    monkeypatch.setattr(worker, "GRACE_SECONDS", 0)
    vary = {"solver.time_limit": [1, 60, 61]}
    table = cosim.sweep(path, tmp_path / "out", vary=vary, workers=1).table
    assert list(table.status) == [status, "verified", "verified"]
    assert table.reason[0]
    monkeypatch.setattr(worker, "GRACE_SECONDS", 60)
    assert cosim.sweep(path, tmp_path / "out", vary=vary).failed == 0


def test_invalid_cases_are_recorded_and_the_others_go_on(study, cli, tmp_path):
    study(two_feeders(), name="good", **FAULT)
    study(two_feeders(), name="=typo", faults=["Line.falt"])
    (tmp_path / "broken.toml").write_text("network = ")
    done = cli("sweep", ".", "-o", "out", "--json")
    assert done.returncode == 1
    rows = {
        row["case"]: (row["status"], row["reason"]) for row in json.loads(done.stdout)["results"]
    }
    assert rows["good"] == ("verified", "")
    assert rows["broken"][0] == rows["_typo"][0] == "invalid"
    assert "Did you mean" in rows["_typo"][1]
    assert "'=typo" in set(pd.read_csv(tmp_path / "out" / "summary.csv").scenario)
    assert cli("sweep", "good.toml", "--vary", "cold_load.peek=1,2", "-o", "out").returncode == 2


def test_the_full_report_of_a_case_is_made_on_demand(unbroken, cli, tmp_path):
    case = shutil.copytree(unbroken[0] / "riverside+load_scale=1.0+Bus.n1", tmp_path / "case")
    before = json.loads((case / "plan.json").read_text())
    assert cli("report", case).returncode == 0
    after = json.loads((case / "plan.json").read_text())
    assert (after["steps"], after["rounds"]) == (before["steps"], before["rounds"])
    assert "rounds: linear against AC" in (case / "report.html").read_text()


def test_a_dask_cluster_gives_the_same_plans_without_a_shared_disk(unbroken, study, tmp_path):
    distributed = pytest.importorskip("distributed")
    keys = cosim.load_scenario("example:riverside").model_dump(
        mode="json", exclude={"network"}, exclude_unset=True
    )
    path = study(riverside(), name="riverside", **keys)
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}

    def take_the_model_away(*_):
        shutil.rmtree(tmp_path / "model", ignore_errors=True)

    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, **settings
    ) as cluster:
        options = {"scheduler": cluster.scheduler_address, "progress": take_the_model_away}
        result = cosim.sweep(path, tmp_path / "out", n_minus_1=True, vary=VARY, **options)
    pd.testing.assert_frame_equal(comparable(result.table), comparable(unbroken[1].table))
    assert plans(tmp_path / "out") == plans(unbroken[0])
