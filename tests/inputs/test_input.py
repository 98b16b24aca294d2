"""Files as people save them, and bad input."""

from pathlib import Path

import pytest
from models import FAULT, two_feeders

import cosim

EXPECTED = ["Line.breaker_a", "Line.sw_a3", "Line.tie"]


def elements(source, **options):
    return [step.element for step in cosim.plan(cosim.load_scenario(source, **options)).steps]


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le"])
def test_a_model_and_scenario_saved_on_windows(tmp_path, encoding):
    home = tmp_path / "Réseau de l'est"
    (home / "Parts").mkdir(parents=True)
    head, _, body = two_feeders().partition("New Line")
    files = {
        "Master.DSS": f"! Révisé\n{head}Redirect parts\\LINES.dss\n",
        "Parts/Lines.dss": f"New Line{body}",
        "case.toml": '# Défaut\nnetwork = ".\\master.dss"\nfaults = ["line.FAULT"]\n',
    }
    for name, text in files.items():
        (home / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert elements(home / "case.toml") == EXPECTED


def test_loading_runs_nothing_and_writes_nothing(study, tmp_path, monkeypatch):
    marker = tmp_path / "marker"
    chatter = [
        "Solve",
        "Show Voltages",
        "sho curr",
        f'Export Voltages "{marker}"',
        "Plot Profile",
        f'Save Circuit dir="{marker}"',
        f"DOScmd touch {marker}",
        f'Set Editor="touch {marker}"',
        f'Set DataPath="{tmp_path / "model"}"',
        "New EnergyMeter.m element=Line.backup\nSet DemandInterval=yes",
        "New Loadshape.s npts=1 mult=[1] action=dblsave",
        "Compile extra.dss",
    ]
    path = study(two_feeders(after="\n".join(chatter)), **FAULT)
    (tmp_path / "model" / "extra.dss").write_text("Export Summary\n")
    (tmp_path / "model").chmod(0o555)
    monkeypatch.chdir(tmp_path)
    before = listing(tmp_path)
    assert elements(path) == EXPECTED
    assert listing(tmp_path) == before
    assert Path.cwd() == tmp_path
    (tmp_path / "model").chmod(0o755)


def test_a_master_file_needs_no_scenario(study, tmp_path):
    study(two_feeders())
    assert elements(tmp_path / "model" / "study.dss", faults="fault") == EXPECTED


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"faults": ["Line.falt"]},
            'study.toml: faults: no element "Line.falt" in study.dss. Did you mean "Line.fault"?',
        ),
        ({"faults": []}, "faults: name at least one"),
        ({"limits": {"vmin": 0.9}}, 'study.toml: limits.vmin: unknown key. Did you mean "v_min"?'),
        ({"peak": 2}, "It belongs under [cold_load]."),
        ({"limits": {"v_min": 1.1}}, "should be below v_max"),
        ({"load_scale": "much"}, "load_scale: should be a valid number"),
        (
            {"switching": {"horizon_minutes": 1e9}},
            "switching.horizon_minutes: should be less than or equal to 10080",
        ),
        ({"switching": {"manual": ["Line.backup"]}}, "list it under switching.extra"),
        ({"priority": {"Load.neer": 2}}, 'Did you mean "Load.near"?'),
        (
            {"generator": [{"name": "g", "bus": "a44", "kw": 1, "kvar": 1}]},
            "generator[1].bus: no bus",
        ),
        ({"commands": ["Edit Line.tie colour=red"]}, "study.toml: commands, line 1: OpenDSS says"),
        ({"network": "nowhere.dss"}, 'network: no file "nowhere.dss"'),
    ],
)
def test_a_bad_scenario_names_the_file_the_field_and_the_cause(study, keys, message):
    with pytest.raises(cosim.InputError) as caught:
        cosim.plan(study(two_feeders(), **FAULT | keys))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("Clear\nNew Circuit.c\nNew Line.l bus1=a colour=red\n", "study.dss, line 3: OpenDSS says"),
        ("Clear\nRedirect missing.dss\n", 'study.dss, line 2: no file "missing.dss"'),
        ("Clear\nRedirect STUDY.dss\n", "redirect in a loop"),
        ("! nothing\n", "defines no circuit"),
        (
            two_feeders(km=300).replace("kw=100 ", "kw=9000 vminpu=0 vlowpu=0 "),
            "no solution before the fault",
        ),
    ],
)
def test_a_bad_model_is_refused_with_status_2(study, cli, model, message):
    done = cli("plan", study(model, **FAULT))
    assert done.returncode == 2
    assert message in done.stderr


def test_a_model_beyond_the_size_limit_is_refused(study, monkeypatch):
    monkeypatch.setattr("cosim.opendss.reading.preparation.MOST_BUSES", 5)
    with pytest.raises(cosim.InputError, match="7 buses; the limit is 5"):
        cosim.plan(study(two_feeders(), **FAULT))


def test_a_generators_name_never_reaches_the_engine(study):
    unit = {"name": 'g" kv=1\nClear', "bus": "a4", "kw": 1200, "kvar": 300}
    assert cosim.plan(study(two_feeders(tied=""), **FAULT, generator=[unit])).restored_kw == 500


def test_a_run_that_fails_while_writing_leaves_earlier_results_whole(study, tmp_path, monkeypatch):
    cosim.plan(study(two_feeders(), **FAULT)).save(out := tmp_path / "out")
    before, other = listing(out), cosim.plan(study(two_feeders(tied=""), **FAULT))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cosim.report.documents.plan_page", interrupt)
    with pytest.raises(KeyboardInterrupt):
        other.save(out)
    assert listing(out) == before


def test_results_never_go_into_the_models_folder(study, cli, tmp_path):
    done = cli("plan", study(two_feeders(), **FAULT), "-o", "model")
    assert done.returncode == 2
    assert [path.name for path in (tmp_path / "model").iterdir()] == ["study.dss"]
