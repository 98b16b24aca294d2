"""Shapes, cold load by kind, PV and stored energy, against bare OpenDSS and hand calculation."""

import json
import math
import tomllib

import numpy as np
import pytest
from models import FAULT, WARM, amps_for, load, two_feeders
from opendssdirect import dss
from oracle import solves_of

import cosim

DAY = [0.5] * 16 + [0.8, 1.2, 1.5, 1.2, 0.8, 0.5, 0.5, 0.5]  # from 01:00; the peak is at 19:00
RAMP = np.linspace(0.3, 1.4, 144).tolist()
HOURLY = f"New Loadshape.day npts=24 interval=1 mult={DAY}"
EVENING = {"shapes": "daily", "start_hour": 15}
RESTORE = [
    {"minute": 1, "action": "open", "element": "Line.sw_a3"},
    {"minute": 2, "action": "close", "element": "Line.tie"},
]
SHAPES = {
    "hourly": HOURLY,
    "ten minutes": f"New Loadshape.day npts=144 minterval=10 mult={RAMP}",
    "own hours": "New Loadshape.day npts=4 interval=0 hour=[0 16 18.5 24] mult=[0.4 0.6 1.4 0.4]",
    "own kvar": f"{HOURLY} qmult={DAY[::-1]}",
    "in kW": f"New Loadshape.day npts=24 interval=1 mult={[300 * x for x in DAY]} useactual=yes",
    "from a file": "New Loadshape.day npts=24 interval=1 mult=(file=FOLDER/day.csv)",
}


def shaped(*more, shape=HOURLY, kind="daily", **options):
    follow = [f"Edit Load.{name} {kind}=day" for name in ("near", "far")]
    return two_feeders(shape, *follow, *more, **options)


@pytest.mark.parametrize("kind", ["daily", "yearly"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_series_is_that_of_a_run_in_bare_opendss(study, tmp_path, shape, kind):
    (tmp_path / "day.csv").write_text("\n".join(map(str, DAY)))
    sun = "New Loadshape.sun npts=4 interval=6 mult=[0 1 0.3 0]"
    pv = f"New PVSystem.roof bus1=b2 kv=12.47 kva=400 pmpp=400 {kind}=sun"
    text = SHAPES[shape].replace("FOLDER", tmp_path.as_posix())
    model = shaped(sun, pv, shape=text, kind=kind, km=15, pf=0.9)
    path = study(model, time=EVENING | {"shapes": kind, "start_hour": 15.02}, **WARM)
    table = cosim.validate(path, RESTORE).voltages(interval=7, buses=["a4"]).query("phase == 1")
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    switching = "Open Line.breaker_a 1", "Open Line.sw_a3 1", "Close Line.tie 1"
    run = "BatchEdit Load..* vminpu=0.7", f"Set Mode={kind} Number=1 Stepsize=1m Time=(15, 72)"
    engine.Text.Commands("\n".join([model, *switching, *run]))
    bare = {}
    for minute in range(1, 241):
        engine.Solution.Solve()
        engine.Circuit.SetActiveBus("a4")
        bare[minute] = engine.Bus.puVmagAngle()[0]
    table = table[table.minute >= 2]
    assert {2, 7, 15, 238, 240} <= set(table.minute)
    assert np.ptp(table.voltage_pu) > 0.004
    assert list(table.voltage_pu) == pytest.approx([bare[m] for m in table.minute], abs=1e-4)
    assert list(table.hour) == pytest.approx(list(15.02 + table.minute / 60), abs=1e-4)


def test_a_year_on_one_line_is_read_reported_and_replayed(study, tmp_path):
    year = f"New Loadshape.day npts=8760 interval=1 mult={DAY * 365}"
    time = {"shapes": "yearly", "start_hour": 24 * 300 + 15}
    plan = cosim.plan(
        study(shaped(shape=year, kind="yearly", amps=amps_for(750)), time=time, **WARM)
    )
    assert (plan.restored_kw, plan.sources().hour[0]) == (200, 15)
    plan.save(tmp_path / "out")
    assert str(DAY * 365) in (tmp_path / "out" / "replay.dss").read_text()
    model = shaped(shape=f"{year} nonsense=1")
    number = next(n for n, line in enumerate(model.split("\n"), 1) if "nonsense" in line)
    with pytest.raises(cosim.InputError, match=f"line {number}: .*nonsense"):
        cosim.plan(study(model, **WARM))


@pytest.mark.comparison
def test_replay_dss_gives_the_values_of_the_checks(tmp_path):
    plan = cosim.plan("example:riverside_evening")
    plan.save(tmp_path)
    table = plan.voltages(buses=["n6"]).query("phase == 2 and moment == 'between'")
    found = solves_of(tmp_path / "replay.dss")
    ours = [found[f"! minute {minute:g}: a check"]["n6.2"] for minute in table.minute]
    assert len(ours) > 20
    assert ours == pytest.approx(list(table.voltage_pu), abs=2e-5)
    assert "energy left" in (tmp_path / "report.html").read_text()


def test_a_transfer_that_fits_now_is_not_verified_if_it_fails_at_the_peak(study):
    path = study(shaped(amps=amps_for(750)), time=EVENING, **WARM)
    (first, *_) = cosim.validate(path, RESTORE).violations
    assert (first.element, first.minute) == ("Line.backup", 225)
    assert first.value == pytest.approx(100 * (100 + 500 * 1.5) / 750, rel=0.01)


def test_the_outlook_says_when_the_final_state_gives_way(study):
    path = study(shaped(amps=amps_for(750)), time=EVENING | {"start_hour": 8}, **WARM)
    outlook = cosim.validate(path, RESTORE).outlook
    assert (outlook.holds_until_minute, outlook.hour) == (630, 18.5)
    assert outlook.element == "Line.backup"
    ample = cosim.validate(study(shaped(), time=EVENING, **WARM), RESTORE).outlook
    assert (ample.holds_until_minute, ample.element) == (240 + 24 * 60, None)


def test_the_outlook_does_not_blame_the_plan_for_another_feeders_peak(study):
    other = (
        "New Line.c bus1=source bus2=c normamps=10 emergamps=10",
        load("c", "c", 200, more="daily=day"),
    )
    path = study(shaped(*other), time=EVENING | {"start_hour": 8}, **WARM)
    assert cosim.validate(path, RESTORE).outlook.element is None


def test_a_store_counts_down_and_runs_dry_in_the_outlook(study):
    unit = {"name": "store", "bus": "a4", "kw": 600, "kvar": 100, "kwh": 2500}
    steps = [RESTORE[0], {"minute": 2, "action": "close", "element": "Generator.store"}]
    result = cosim.validate(study(two_feeders(), generator=[unit], **WARM), steps)
    left = result.sources(interval=20).query("source == 'Generator.store'").set_index("minute")
    for minute in (2, 20, 45, 240):
        assert left.kwh_left[minute] == pytest.approx(2500 - 500 * (minute - 2) / 60, abs=1)
    assert (result.outlook.holds_until_minute, result.outlook.element) == (300, "Generator.store")


def test_each_group_has_its_own_curve_and_the_hold_grows_with_the_time_off(study):
    group = {"loads": ["Load.far"], "peak": 3, "hold_per_minute_off": 0.5}
    path = study(
        two_feeders(amps=amps_for(1500)), cold_load={"hold_minutes": 10, "group": [group]}, **FAULT
    )
    result = cosim.validate(path, RESTORE)
    kw = result.sources(interval=10).set_index("minute").kw
    for minute in (10, 40, 60):
        near = 300 * (1 + math.exp(-0.1 * max(0, minute - 2 - 10)))
        far = 200 * (1 + 2 * math.exp(-0.1 * max(0, minute - 2 - 10 - 31)))
        assert kw[minute] == pytest.approx(100 + near + far, rel=0.005)
    # With a surplus of s for the group and s / 2 for the rest: 600 + 350 s = 1500.
    assert result.margin.peak == pytest.approx(1 + 900 / 350, abs=0.03)
    milder = cosim.load_scenario(path, overrides={"cold_load.group.1.peak": 1.5})
    assert milder.cold_load.group[0].peak == 1.5


def test_pv_that_returns_can_raise_the_voltage_too_far(study, checked):
    pv = "New PVSystem.farm bus1=a3 kv=12.47 kva=4000 pmpp=4000 vmaxpu=1.3"
    path = study(two_feeders(pv, km=12), time={"pv_reconnect_minutes": 5}, **WARM)
    (first, *_) = cosim.validate(path, RESTORE).violations
    assert (first.kind, first.minute) == ("voltage", 7)
    assert checked(path).restored_kw == 200


def test_inspect_finds_the_peak_and_plan_mentions_unused_shapes(study, cli):
    path = study(shaped(), **FAULT)
    assert json.loads(cli("inspect", path, "--json").stdout)["shapes"] == {
        "daily": {"names": ["day"], "loads": 2, "peak_hour": 19, "peak_kw": 100 + 500 * 1.5}
    }
    assert any("daily shapes" in warning for warning in cosim.plan(path).warnings)


def test_a_sweep_shows_the_worst_hour(study):
    path = study(shaped(amps=amps_for(750)), time=EVENING, **WARM)
    table = cosim.sweep(path, vary={"time.start_hour": [3, 15]}, workers=1).table
    assert list(table.restored_kw) == [500, 200]


def test_init_offers_the_models_storage(study, cli):
    storage = "New Storage.bess bus1=a4 kv=12.47 kwrated=400 kva=500 kwhrated=1000 %stored=70"
    study(two_feeders(storage))
    text = cli("init", "model/study.dss").stdout.rpartition("# [[generator]]")[2]
    unit = tomllib.loads(text.replace("# ", ""))
    assert (unit["name"], unit["bus"], unit["kw"], unit["kwh"]) == ("bess", "a4", 400, 500)


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        ({"time": EVENING}, "time.shapes"),
        ({"cold_load": {"group": [{"loads": ["Load.x*"]}]}}, "cold_load.group[1].loads"),
        ({"generator": [{"name": "g", "bus": "a4", "kw": 1, "kvar": 1, "kwh": -1}]}, "kwh"),
        ({"time": EVENING | {"check_minutes": 0.01}}, "time.check_minutes"),
    ],
)
def test_bad_input_names_the_field(study, cli, keys, field):
    done = cli("plan", study(two_feeders(), **FAULT, **keys))
    assert done.returncode == 2
    assert field in done.stderr


@pytest.mark.parametrize("in_a_group", [False, True])
def test_the_hold_grows_no_longer_than_max_hold_minutes(study, in_a_group):
    curve = {"hold_minutes": 10, "hold_per_minute_off": 1, "max_hold_minutes": 25}
    cold = {"group": [curve | {"loads": ["Load.*"]}]} if in_a_group else curve
    result = cosim.validate(study(two_feeders(), cold_load=cold, **FAULT), RESTORE)
    kw = result.sources(interval=1).set_index("minute").kw
    assert (kw[27], kw[37]) == pytest.approx((1100, 600 + 500 / math.e), rel=0.005)
