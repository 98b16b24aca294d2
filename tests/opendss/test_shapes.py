"""What cosim takes each device to draw, against plain daily and yearly runs of OpenDSS."""

import random

import numpy as np
import pytest
from models import WARM, amps_for, load, two_feeders
from opendssdirect import dss

import cosim
from cosim.network.outage import find_outage
from cosim.opendss.reading.loading import read_model

RESTORE = [
    {"minute": 1, "action": "open", "element": "Line.sw_a3"},
    {"minute": 2, "action": "close", "element": "Line.tie"},
]
SWITCHED = "Open Line.breaker_a 1", "Open Line.sw_a3 1", "Close Line.tie 1"
UNITS = "PVSystem.roof", "Generator.mill"
WIDE = "vminpu=0.7 vmaxpu=1.2"


def plain_run(model, mode, hour, minutes, elements, *commands):
    """The kVA that each element draws at the end of each minute; row 0 is minute 1."""
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    run = f"Set Mode={mode} Number=1 Stepsize=1m Time=({hour}, 7.2) Tolerance=1e-8"
    engine.Text.Commands("\n".join([model, "BatchEdit Load..* vminpu=0.7", *commands, run]))
    rows = []
    for _ in range(minutes):
        engine.Solution.Solve()
        rows.append([])
        for name in elements:
            engine.Circuit.SetActiveElement(name)
            rows[-1].append(complex(*engine.CktElement.TotalPowers()[:2]))
    return np.array(rows)


def random_shape(dice, name, folder, scale):
    count = dice.choice([1, 3, 24, 48])
    actual = dice.random() < 0.4

    def points():
        values = [dice.choice([0, -0.3, 1, dice.random(), dice.random()]) for _ in range(count)]
        return [round(value * (scale if actual else 1), 3) for value in values]

    spacing = dice.choice(["interval=1", "minterval=20", "sinterval=450", "hours"])
    if spacing == "hours":
        spacing = f"interval=0 hour={sorted(dice.sample(range(1, 60), count))}"
        spacing += dice.choice(["", " interpolation=edge"])
    mult = f"mult={points()}"
    if "hour" not in spacing and count > 1 and dice.random() < 0.4:
        # The engine's reader of mapped files loses a minus sign, and cannot read a single point.
        (file := folder / f"{name}.csv").write_text("".join(f"{abs(p):10.3f}\n" for p in points()))
        mult = f"{dice.choice(['', 'MemoryMapping=yes'])} mult=(file={file.as_posix()})"
    qmult = f"qmult={points()}" if "Memory" not in mult and dice.random() < 0.4 else ""
    return f"New Loadshape.{name} npts={count} {spacing} {mult} {qmult} useactual={actual}"


def random_model(dice, folder):
    def follows(shape):
        kinds = dice.choice([["daily"], ["yearly"], ["daily", "yearly"], ["daily"]])
        return " ".join(f"{kind}={dice.choice([shape, 'spare'])}" for kind in kinds)

    lines = [random_shape(dice, name, folder, 150) for name in ("one", "other", "spare", "sun")]
    for name, shape in (("near", "one"), ("far", "other"), ("neighbour", "one")):
        status = dice.choice(["variable"] * 4 + ["fixed", "exempt"])
        power = dice.choice(["pf=1", "pf=0.9", "pf=-0.95", "kvar=60", "kvar=0"])
        wiring = dice.choice(["", "conn=delta"])
        lines.append(f"Edit Load.{name} {follows(shape)} kw=200 {power} {wiring} status={status}")
    warmth = dice.choice(["", "p-tcurve=heat tdaily=day tyearly=day"])
    return two_feeders(
        *lines,
        "New Tshape.day npts=3 interval=1 temp=[10 40 70]",
        "New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.2 0.6]",
        load("steady", "b2", 50, more="daily=spare yearly=spare kw=50"),
        f"New PVSystem.roof bus1=b2 kv=12.47 kva=120 pmpp=150 pf=0.95 {follows('sun')} {warmth}",
        f"New Generator.mill bus1=b2 kv=12.47 {follows('other')} kw=80 pf=0.9 {WIDE}",
        after=dice.choice(["", "Set LoadMult=0.8", "Set Year=3"]),
    )


@pytest.mark.parametrize("seed", range(40))
def test_every_device_draws_what_it_does_in_a_plain_run(study, tmp_path, seed):
    dice = random.Random(seed)
    text, mode, hour = random_model(dice, tmp_path), ("daily", "yearly")[seed % 2], seed
    time = {"shapes": mode, "start_hour": hour + 0.002, "check_minutes": 10}
    path = study(text, time=time, switching={"horizon_minutes": 90}, **WARM)
    scenario = cosim.load_scenario(path)
    network = read_model(scenario).network
    devices = [*network.loads, *network.ders]
    names = ["Vsource.source", *(device.name for device in devices)]
    bare = plain_run(text, mode, hour, 90, names, *SWITCHED)

    checks = np.arange(10, 91, 10)
    levels = find_outage(network, scenario).demand.shapes(checks).real
    at_peak = [(network.volts[d.nodes] @ d.amps.conj()).real / 1e3 for d in devices]
    searched = levels[:, [device.shape for device in devices]] * at_peak
    assert searched == pytest.approx(bare[checks - 1, 1:].real, abs=0.5)

    table = cosim.validate(path, RESTORE).sources(interval=7).query("minute > 2")
    replayed = table.kw.to_numpy() + 1j * table.kvar.to_numpy()
    assert replayed == pytest.approx(-bare[table.minute.astype(int) - 1, 0], abs=0.5)


def test_cold_load_and_load_scale_multiply_a_shape_in_kw(study):
    metered = "New Loadshape.m npts=2 interval=12 mult=[120 120] qmult=[90 90] useactual=yes"
    model = two_feeders(metered, "Edit Load.far daily=m kw=1 pf=1", near=0)
    path = study(model, faults=["Line.fault"], load_scale=1.5, time={"shapes": "daily"})
    cold = cosim.validate(path, RESTORE).sources().query("minute == 2").iloc[-1]
    assert (cold.kw, cold.kvar) == pytest.approx((1.5 * (100 + 2 * 120), 1.5 * 2 * 90), rel=0.005)


@pytest.mark.parametrize("form", ["csvfile={}", "mult=(file={})"])
def test_a_memory_mapped_shape_is_read_as_any_other(study, cli, tmp_path, form):
    (tmp_path / "day.csv").write_text("0.5\n1.25\n")
    points = form.format((tmp_path / "day.csv").as_posix())
    shape = f"New Loadshape.day npts=2 interval=12 MemoryMapping=Yes {points}"
    done = cli("inspect", study(two_feeders(shape, "Edit Load.far daily=day")), "--json")
    assert '"peak_kw": 650.0' in done.stdout


@pytest.mark.parametrize(
    ("time", "restored_kw"),
    [
        ({"shapes": "daily", "start_hour": 3}, 500),
        ({"shapes": "daily", "start_hour": 9}, 200),  # the season turns before the horizon
        ({"shapes": "yearly", "start_hour": 14}, 200),
        ({"start_hour": 14}, 200),
        ({}, 500),
    ],
)
def test_a_seasonal_rating_follows_the_scenarios_clock(study, time, restored_kw):
    model = two_feeders(
        "New Loadshape.flat npts=1 mult=[1]",
        "Edit Load.far daily=flat",
        "New XYCurve.season npts=4 xarray=[0 11 12 24] yarray=[0 0 1 1]",
        f"Edit Line.backup seasons=2 ratings=[{amps_for(700)} {amps_for(400)}]",
        "Set SeasonRating=yes SeasonSignal=season",
    )
    assert cosim.plan(study(model, time=time, **WARM)).restored_kw == restored_kw


def battery(more):
    return f"New Storage.bat bus1=b2 kv=12.47 kwrated=400 kva=400 kwhrated=1000 {WIDE} {more}"


CYCLE = "New Loadshape.cycle npts=4 minterval=40 mult=[1 -0.5 0.75 1]"


@pytest.mark.parametrize(
    ("shapes", "unit"),
    [
        ("none", "%stored=50 state=discharging"),
        ("none", "%stored=30 %reserve=0 %effdischarge=70 %idlingkw=5 kw=250"),
        ("daily", "%stored=40 state=discharging %discharge=60"),
        ("daily", "%stored=35 dispmode=follow daily=cycle"),
        ("daily", "%stored=20 dispmode=follow daily=cycle"),
    ],
)
def test_the_models_storage_stops_when_it_does_in_a_plain_run(study, shapes, unit):
    steady = "New Loadshape.flat npts=1 mult=[1]", "Edit Load.far daily=flat"
    model = two_feeders(CYCLE, *steady, battery(unit))
    path = study(model, time={"shapes": shapes, "start_hour": 0.002}, **WARM)
    table = (
        cosim.validate(path, RESTORE).sources(interval=1).query("minute > 2 and minute % 1 == 0")
    )
    bare = -plain_run(model, "daily", 0, 240, ["Vsource.source"], *SWITCHED)[:, 0].real
    apart = np.abs(table.kw - bare[table.minute.astype(int) - 1]) > 1
    assert np.ptp(bare) > 200
    assert table.minute[apart].nunique() <= 4  # the plain run takes whole minutes


def test_a_plan_leans_on_the_models_storage_only_if_it_lasts(study, checked):
    def plan(kwh):
        unit = battery(
            f"kwhrated={kwh} %stored=100 %reserve=0 %effdischarge=100 %idlingkw=0 kw=400"
        )
        return study(two_feeders(unit, amps=amps_for(350)), **WARM)

    (first, *_) = cosim.validate(plan(300), RESTORE).violations
    assert (first.element, first.minute) == ("Line.backup", 45)
    assert checked(plan(300)).restored_kw == 200
    lasting = checked(plan(2000))
    assert (lasting.restored_kw, lasting.outlook.holds_until_minute) == (500, 285)


def test_a_plan_is_not_blamed_for_a_store_that_would_run_down_anyway(study):
    elsewhere = "New Line.c bus1=source bus2=c normamps=10 emergamps=10", load("c", "c", 500)
    unit = battery("bus1=c %stored=30 state=discharging")
    plan = cosim.plan(study(two_feeders(*elsewhere, unit), **WARM))
    assert (plan.verified, plan.restored_kw) == (True, 500)


def test_the_way_back_finds_the_models_storage_run_down(study):
    path = study(two_feeders(battery("%stored=50 %idlingkw=0 state=discharging")), **WARM)
    back = cosim.return_to_normal(path, RESTORE)
    assert back.sources().kw.iloc[0] == pytest.approx(600, abs=1)
