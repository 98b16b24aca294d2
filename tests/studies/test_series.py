"""`series`: voltages and loadings through the hours, against OpenDSS's own runs."""

import json
import math
import random
import tracemalloc

import pandas as pd
import pytest
from models import FAULT, amps_for, circuit, line, load, regulator, two_feeders
from opendssdirect import dss

import cosim

DAY = [round(0.6 + 0.4 * math.sin(hour / 24 * 2 * math.pi), 3) for hour in range(24)]
YEAR = [round(random.Random(hour).uniform(0.3, 1.2), 3) for hour in range(8760)]
SUN = [max(0, round(math.sin((hour - 6) / 12 * math.pi), 3)) for hour in range(24)]
STORE = "New Storage.store bus1=b kv=12.47 kwrated=600 kva=600 kwhrated=1500 %stored=60"
PLANT = {
    "a regulator": "",
    "PV": "New PVSystem.roof bus1=b kv=12.47 pmpp=1500 kva=1600 daily=sun yearly=sun",
    "a switched capacitor": (
        "New Capacitor.bank bus1=b kv=12.47 kvar=600\n"
        "New CapControl.bank capacitor=bank element=Line.far type=current ctratio=1 on=90 off=60"
    ),
    "a store that follows a shape": f"{STORE} dispmode=follow daily=sun yearly=sun",
    "a store that shaves the peak": (
        f"{STORE}\nNew StorageController.shaver element=Line.far kwtarget=1500 elementlist=[store]"
    ),
    "a shape in kW": load("works", "b", 500, more="daily=actual yearly=actual"),
}


def shape(name, values, more=""):
    numbers = " ".join(map(str, values))
    return f"New Loadshape.{name} npts={len(values)} interval=1 mult=({numbers}) {more}"


def feeder(*more, yearly=False):
    return circuit(
        shape("day", DAY),
        shape("sun", SUN),
        shape("actual", [700 * each for each in reversed(DAY)], "useactual=yes"),
        shape("year", YEAR) if yearly else "",
        line("near", "source", "a", km=6),
        regulator("booster", "a", "ar"),
        line("far", "ar", "b", km=6),
        load("town", "b", 2000, 0.92, more="daily=day" + " yearly=year" * yearly),
        load("farm", "a.2", 300, 0.95, more="daily=day" + " yearly=year" * yearly),
        *more,
    )


def own_run(model, mode, steps, minutes=60):
    """By minute, bus and phase: the per unit and the volts of OpenDSS's own run."""
    engine, found = dss.NewContext(), {}
    engine.Basic.AllowChangeDir(False)
    for command in [*model.splitlines(), "BatchEdit Load..* vminpu=0.7"]:  # as in every study
        engine.Text.Command(command)
    engine.Text.Command(f"Set mode={mode} stepsize={minutes}m number=1 maxcontroliter=100")
    engine.Text.Command("Set tolerance=1e-6")
    for step in range(1, steps + 1):
        engine.Text.Command("Solve")
        readings = engine.Circuit.AllBusMagPu(), engine.Circuit.AllBusVMag()
        for node, *values in zip(engine.Circuit.AllNodeNames(), *readings, strict=True):
            found[step * minutes, node.split(".")[0], int(node.split(".")[1])] = values
    return found


def assert_agrees(table, own):
    ours = table.query("minute > 0").set_index(["minute", "bus", "phase"])
    assert set(ours.index) == set(own)
    assert list(ours.voltage_pu) == pytest.approx([own[key][0] for key in ours.index], abs=1e-4)
    assert list(ours.volts) == pytest.approx([own[key][1] for key in ours.index], rel=1e-4)


@pytest.mark.parametrize("plant", PLANT)
def test_a_day_agrees_with_the_engines_daily_run(study, plant):
    model = feeder(PLANT[plant])
    found = cosim.series(study(model, time={"shapes": "daily"}), interval=30)
    assert_agrees(found.voltages, own_run(model, "daily", 48, 30))


@pytest.mark.parametrize("ending", ["Solve", ""])
def test_ten_days_agree_with_the_engines_yearly_run(study, ending):
    model = feeder(PLANT["PV"], yearly=True).removesuffix("Solve\n") + ending
    found = cosim.series(study(model, time={"shapes": "yearly"}), hours=240)
    assert_agrees(found.voltages, own_run(model, "yearly", 240))


@pytest.mark.parametrize(
    "rows",
    [
        "\n".join(map(str, YEAR)),
        "\r\n".join(f"{each:e}" for each in YEAR) + "\r\n",
        "\n".join(f"{each},9" for each in YEAR),  # a second column, which the engine ignores
        "\n".join(f"{one} {other}\n" for one, other in zip(YEAR[::2], YEAR[1::2], strict=True)),
        "\n".join(map(str, YEAR[:24])),  # too few, so that the engine repeats them
    ],
    ids=["plain", "windows", "columns", "pairs", "short"],
)
def test_a_year_in_a_file_is_read_as_the_engine_reads_it(study, tmp_path, rows):
    (file := tmp_path / "year.csv").write_bytes(rows.encode())
    in_a_file = f'New Loadshape.year npts=8760 interval=1 mult=(file="{file}")'
    model = feeder(yearly=True).replace(shape("year", YEAR), in_a_file)
    found = cosim.series(study(model, time={"shapes": "yearly"}), hours=48, interval=60)
    assert_agrees(found.voltages, own_run(model, "yearly", 48))


@pytest.mark.parametrize("in_a_file", [True, False])
def test_replay_dss_has_a_year_as_the_owner_has_it(study, tmp_path, in_a_file):
    (file := tmp_path / "year.csv").write_text("\n".join(map(str, YEAR)))
    year = f'New Loadshape.year npts=8760 interval=1 mult=(file="{file}")'
    model = two_feeders(year if in_a_file else shape("year", YEAR), "Edit Load.far yearly=year")
    cosim.plan(study(model, time={"shapes": "yearly"}, **FAULT)).save(tmp_path / "out")
    script = (tmp_path / "out" / "replay.dss").read_text()
    assert "cosim_points" not in script
    assert (file.as_posix() if in_a_file else str(YEAR)) in script


def test_a_bare_model_follows_its_own_shapes(study, tmp_path):
    study(feeder())
    found = cosim.series(tmp_path / "model" / "study.dss", interval=60)
    assert_agrees(found.voltages, own_run(feeder(), "daily", 24))


def test_the_load_scale_reaches_a_shape_in_kw(study):
    path = study(feeder(PLANT["a shape in kW"]), time={"shapes": "daily"}, load_scale=0.5)
    kw = cosim.series(path, interval=60).sources.set_index("minute").kw
    assert kw[360] == pytest.approx(0.5 * (2300 * DAY[5] + 700 * DAY[-6]), rel=0.04)  # losses


def test_the_state_and_the_readings_count_and_the_fault_does_not(study):
    state = {"open": ["Line.sw_a4"], "closed": ["Line.tie"]}
    measured = [{"element": "Line.breaker_b", "kw": 450}]
    path = study(two_feeders(), state=state, measured=measured, **FAULT)
    found = cosim.series(path, hours=1)
    amps = found.loadings.query("minute == 60").set_index("element").amps
    assert amps["Line.backup"] == pytest.approx(amps_for(450), rel=0.01)
    assert amps["Line.fault"] == pytest.approx(amps_for(300), rel=0.01)


def test_a_load_picks_its_bus_and_the_lines_that_end_there(study):
    path = study(feeder(), time={"shapes": "daily"})
    every, chosen = (cosim.series(path, hours=3, loads=loads) for loads in ([], ["TO*"]))
    assert (set(chosen.voltages.bus), set(chosen.loadings.element)) == ({"b"}, {"Line.far"})
    assert list(chosen.voltages.volts) == list(every.voltages.query("bus == 'b'").volts)


def test_a_few_branches_of_many_read_as_they_do_with_all(study):
    chain = [line(f"span{n}", f"c{n}", f"c{n + 1}", km=0.02) for n in range(120)]
    more = line("start", "b", "c0"), *chain, load("end", "c120.3", 90, more="daily=day")
    path = study(feeder(*more), time={"shapes": "daily"})
    every, chosen = (cosim.series(path, hours=3, loads=loads).loadings for loads in ([], ["end"]))
    assert list(chosen.amps) == list(every.query("element == 'Line.span119'").amps)
    assert chosen.amps.min() > 5


def test_the_command_writes_tables_charts_and_the_extremes(study, cli, tmp_path):
    path = study(feeder(), time={"shapes": "daily"}, limits={"v_min": 0.96})
    done = cli("series", path, "-o", "out", "--bus", "a", "--parquet", "--figures", "svg", "--json")
    out, summary = tmp_path / "out", json.loads(done.stdout)
    table = pd.read_csv(out / "voltages.csv")
    assert list(table)[:4] == ["minute", "bus", "phase", "voltage_pu"]
    assert list(pd.read_parquet(out / "voltages.parquet").volts) == list(table.volts)
    assert {file.stem for file in out.glob("*.svg")} == {
        "bus_voltages",
        "loading",
        "voltage_profile",
    }
    assert summary == json.loads((out / "series.json").read_text())
    lowest = summary["lowest_voltage"]
    assert (lowest["value"], lowest["element"]) == (round(table.voltage_pu.min(), 4), "Bus.a.2")
    assert table[table.minute == lowest["minute"]].voltage_pu.min() == table.voltage_pu.min()
    assert 0 < summary["beyond_limits"] == table.query("voltage_pu < 0.959").minute.nunique() < 97


@pytest.mark.comparison
def test_memory_does_not_grow_with_the_steps(study, tmp_path):
    path, peaks, told = study(feeder(yearly=True), time={"shapes": "yearly"}), [], []
    for hours in (2, 400, 1600):  # the first loads what is loaded once
        tracemalloc.start()
        cosim.series(path, tmp_path / "out", hours=hours, progress=lambda *n: told.append(n))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]
    assert (told[-1], len(told) > 8) == ((1601, 1601), True)
    assert len(pd.read_csv(tmp_path / "out" / "voltages.csv")) == 1601 * 12


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"hours": 0}, "hours: should be a number of hours above 0"),
        ({"interval": math.nan}, "interval: should be a number of minutes above 0"),
        ({"hours": 8760, "interval": 0.1}, "the limit is 1,000,000"),
        ({"loads": ["twon"]}, 'loads: no load "Load.twon". Did you mean'),
        ({"buses": ["nowhere"]}, 'buses: no bus "nowhere"'),
    ],
)
def test_a_bad_choice_is_named_and_nothing_is_written(study, tmp_path, options, says):
    with pytest.raises(cosim.InputError, match=says):
        cosim.series(study(feeder()), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_it_never_writes_into_the_models_folder(study, tmp_path):
    with pytest.raises(cosim.InputError, match="model"):
        cosim.series(study(feeder()), tmp_path / "model")
    assert [file.name for file in (tmp_path / "model").iterdir()] == ["study.dss"]


def test_a_plan_has_the_same_choices(study, cli, tmp_path):
    path = study(two_feeders(), **FAULT)
    assert cli("plan", path, "-o", "out", "--load", "far", "--figures", "svg").returncode == 0
    table = pd.read_csv(tmp_path / "out" / "voltages.csv")
    assert set(table.bus) == {"a4"}
    assert list(table.volts) == pytest.approx(list(table.voltage_pu * 12470 / 3**0.5), abs=0.1)
    charts = {file.stem for file in (tmp_path / "out").glob("*.svg")}
    assert {"bus_voltages", "voltage_profile"} <= charts


def test_the_extremes_are_those_of_all_states_and_not_of_the_first_batch(study):
    late = f"New Loadshape.s npts=24 interval=1 mult={[1] * 19 + [9, 1, 0.1, 1, 1]}"
    path = study(two_feeders(late, "BatchEdit Load..* daily=s"))
    found = cosim.series(path, interval=5)
    summary, live = found.summary(), found.voltages.query("status != 'dead'")
    assert summary["states"] > 200
    assert summary["lowest_voltage"]["value"] == pytest.approx(live.voltage_pu.min(), abs=1e-4)
    assert summary["highest_loading"]["value"] == pytest.approx(
        found.loadings.query("status != 'no_limit'").loading_percent.max(), abs=0.01
    )
    assert abs(summary["lowest_voltage"]["minute"] - 20 * 60) <= 30


def test_choosing_what_to_export_does_not_narrow_the_verdict():
    heavy = cosim.load_scenario("example:riverside_evening", overrides={"load_scale": 1.6})
    whole, chosen = cosim.series(heavy), cosim.series(heavy, buses=["grid"]).summary()
    minutes = {*whole.voltages.query("status == 'violation'").minute}
    minutes |= {*whole.loadings.query("status == 'violation'").minute}
    assert chosen["beyond_limits"] == whole.summary()["beyond_limits"] == len(minutes) > 0
    assert chosen["worst_violation"] == whole.summary()["worst_violation"]


def test_the_worst_violation_is_not_merely_the_first(study):
    peaks = f"New Loadshape.s npts=24 interval=1 mult={[1, 1, 3] + [1] * 16 + [5] + [1] * 4}"
    model = two_feeders(peaks, "Edit Load.neighbour daily=s", amps=amps_for(200))
    worst = cosim.series(study(model), interval=60).summary()["worst_violation"]
    assert (worst["minute"], worst["value"]) == (20 * 60, pytest.approx(250, rel=0.01))
