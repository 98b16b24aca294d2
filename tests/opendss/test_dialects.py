"""Models as converters write them, and as other versions of OpenDSS save them."""

import numpy as np
import pytest
from models import (
    BEFORE_ISOLATION,
    FAULT,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    regulator,
    switch,
    two_feeders,
)

import cosim
from cosim.opendss.engine import Engine, as_complex
from cosim.opendss.files import dialects
from cosim.opendss.files.language import vocabulary
from cosim.opendss.reading.loading import read_model, stage
from cosim.studies.inspection import inspect_model

UNOPENED = switch("tie", "b2", "a4")
SWITCH = "New SwtControl.k SwitchedObj=Line.tie"


@pytest.fixture
def inspect(study):
    return lambda model, **keys: inspect_model(cosim.load_scenario(study(model, **keys)))


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"New {kind}.k MonitoredObj=Line.tie {state}"
            for kind in ("Fuse", "Relay", "Recloser")
            for state in ("Action=open", "act=O", "State=open", "State=[open, open, open, ]")
        ),
        "New Fuse.k Action=Open MonitoredObj=Line.backup\n~ SwitchedObj=Line.tie",
        "New Fuse.k Line.tie 1 Line.tie 1 klink 65 0 open",
        "New Fuse.k MonitoredObj=Line.tie Action=close\nFuse.k.action=open",
        "New Fuse.k MonitoredObj=Line.tie\nBatchEdit Fuse..* Action=open",
        "New Relay.k MonitoredObj=Line.tie Action=trip Lock=yes",
        "New Relay.k MonitoredObj=Line.tie enabled=no\nOpen Line.tie 1",
        f"{SWITCH} Action=open\nSet ControlMode=off",
        f"{SWITCH} Action=open\n~ Lock=yes",
        f"{SWITCH} Normal=closed Action=open Lock=yes\nSet Mode=daily Number=1",
        f"{SWITCH} Normal=[open, open, open, ] State=[open, open, open, ] RatedCurrent=600",
        f"{SWITCH} Normal=open",
        f"{SWITCH} Lock=yes\nEdit SwtControl.k Lock=no Action=open",
        f"{SWITCH} Normal=open State=closed Reset=yes",
        "New SwtControl.k State=open SwitchedObj=Line.tie",
        f"{switch('spare', 'b2', 'c')}\nNew SwtControl.j SwitchedObj=Line.spare Action=open\n"
        "New SwtControl.k like=j SwitchedObj=Line.tie\nDisable Line.spare",
    ],
)
def test_every_way_to_leave_a_switch_open_makes_a_tie(inspect, text):
    found = inspect(two_feeders(tied=f"{UNOPENED}\n{text}"))
    assert ("Line.tie" in found["ties"], found["loops"]) == (True, 0)


@pytest.mark.parametrize(
    "text",
    [
        "New Fuse.k MonitoredObj=Line.tie Action=close",
        "New Recloser.k MonitoredObj=Line.tie action=closed Normal=[closed, closed, closed, ]",
        f"{SWITCH} Normal=open State=closed",
        f"{SWITCH} Action=open\nClose Line.tie 1\nEdit SwtControl.k Lock=yes",
        f"{SWITCH} Lock=yes Action=open",
    ],
)
def test_a_switch_that_ends_closed_is_no_tie(inspect, text):
    found = inspect(two_feeders(tied=f"{UNOPENED}\n{text}"))
    assert (found["ties"], found["loops"]) == ([], 1)
    assert any("Locked" in warning for warning in found["warnings"]) == ("yes Action" in text)


@pytest.mark.parametrize(
    ("device", "pickups"),
    [
        ("Relay.k PhaseCurve=very_inv PhaseTrip=200 GroundCurve=slow GroundTrip=50", (220, 75)),
        ("Relay.k PhCurve=slow PhPickup=200 OC_GndCurve=none OC_GndPickup=50", (300, 50)),
        ("Relay.k PhCurve=slow PhPickup=200 DefiniteTimeDelay=0.3", (200, None)),
        ("Recloser.k PhaseTrip=200", (200, None)),
        ("Recloser.k PhaseFast=tlink PhaseDelayed=slow PhaseTrip=200", (300, None)),
        ("Recloser.k NumFast=0 PhSlowCurve=slow PhSlowPickup=200", (300, None)),
        ("Recloser.k PhFastPickup=150 GndFastPickup=1\n~ PhSlowPickup=280 GndSlowP=60", (150, 60)),
        ("Fuse.k RatedCurrent=65", (130, None)),
        ("Fuse.k FuseCurve=slow RatedCurrent=100", (150, None)),
        ("Fuse.k FuseCurve=klink CurveMultiplier=65\n~ RatedCurrent=200", (130, None)),
        ("Fuse.k FuseCurve=klink RatedCurrent=200 CurveMultiplier=65", (130, None)),
    ],
)
def test_a_pickup_is_the_setting_times_the_start_of_the_curve(study, device, pickups):
    curve = "New TCC_Curve.slow npts=2 C_array=[1.5 10] T_array=[20 0.4]"
    text = "New " + device.replace(".k", ".k MonitoredObj=Line.breaker_b")
    (found,) = read_model(cosim.load_scenario(study(two_feeders(curve, text)))).network.protectors
    assert (found.pickup_amps, found.ground_pickup_amps) == pickups


def test_each_translation_ends_at_a_property_of_this_engine():
    known = vocabulary().properties
    for kind, renamed in dialects.RENAMED.items():
        assert set(renamed.values()) <= set(known[kind])
    hidden = [n for kind in known for n in dialects.foreign_names(kind) if n in known[kind]]
    assert hidden == ["vv_refreactivepower"]  # which the engine knows only to refuse it


@pytest.mark.parametrize(
    "text",
    [
        "Edit Line.backup EpsRmedium=1 HeightOffset=0 HeightUnit=m",
        "Edit Transformer.r BHpoints=2 BHcurrent=[0 1] BHflux=[0 1.2]",
        "Edit RegControl.r idle=No idleReverse=no idleForward=false fwdThreshold=100.0",
        "Edit Load.far growth=none spectrum=missing",
        "New Generator.g bus1=b2 kw=0 Rneut=0 Xneut=0",
        "New Loadshape.s npts=1 mult=[1] Mode=default",
        "New PVSystem.p bus1=b2 pctPmpp=0 kvarLimit=0 effcurve=none\n"
        "New XYCurve.c npts=2 xarray=[0 2] yarray=[0 0]\n"
        "New InvControl.i PVSystemList=[p] vvc_curve1=c VV_RefReactivePower=VARMAX_VARS",
        "New Monitor.m Line.missing 1 mode=1 ppolar=no powers and more\n~ action=save\n"
        "Disable Monitor.m\n? Monitor.m.mode\nReset Monitors",
        "New EnergyMeter.m element=Line.missing nonsense=1\nDisable EnergyMeter.m",
        "New EnergyMeter.m element=Line.backup nonsense=1\nInterpolate",
        "New EnergyMeter.m element=Line.missing\nSolve\nInterpolate m",
        f"New Sensor.s Line.backup {'1 ' * 30}",
        "New Spectrum.s numharm=9 csvfile=missing.csv",
        "Set Coverage=0.9 Num_SubCircuits=2 AllowForms=no Algorithm=NCIM\nTear_Circuit",
    ],
)
def test_what_changes_no_power_flow_changes_nothing(study, text):
    def solved(*more):
        model = two_feeders(regulator("r", "b2", "b3"), *more)
        network = read_model(cosim.load_scenario(study(model))).network
        return np.abs(network.volts), network.warnings

    (volts, warnings), (plain, _) = solved(text), solved()
    assert (volts, warnings) == (pytest.approx(plain, rel=1e-6), ())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Edit Line.backup EpsRmedium=2.3", "without epsrmedium, which cosim lacks: Line.backup"),
        ("Set WhateverComesNext=3", "does not know are left out: WhateverComesNext"),
        ("SetBusXY bus=nowhere x=1 y=2", "is left out"),
        ("New WindGen.w bus1=b2\n~ kW=600\nNew Monitor.m WindGen.w", "Generator.windgen#w"),
    ],
)
def test_what_is_left_out_is_named(study, text, said):
    plan = cosim.plan(study(two_feeders(after=text), **FAULT))
    assert (plan.restored_kw, sum(said in warning for warning in plan.warnings)) == (500, 1)


def test_no_plan_counts_on_the_wind(study):
    model = two_feeders("New WindGen.w bus1=b2 kv=12.47 kW=600", amps=amps_for(400))
    assert cosim.plan(study(model, **WARM, switching=BEFORE_ISOLATION)).restored_kw == 200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Set LoadMlt=2", 'no option "LoadMlt". Did you mean "loadmult"'),
        ("New Fuse.k MonitoredObj=Line.tie Action=blown", "should be open or closed"),
        ("New EnergyMeter.m Line.backup 1 nonsense=1\nAllocateLoads", "nonsense"),
        (f"New Sensor.s Line.backup {'1 ' * 30}\nAllocateLoads", "one value too many"),
        ("New Relay.k MonitoredObj=Line.tie MonitoredTerm=0", "monitoredterm should be 1 or more"),
        ("Edit Transformer.r windings=0", "windings should be 1 or more"),
        ("Edit Transformer.r taps=[1 0]\nSet ControlMode=off", "Transformer.r: taps should be"),
        ("Edit RegControl.r ctprim=0", "RegControl.r: ctprim should be above 0"),
        ("New Storage.s bus1=b2 kwhrated=-1", "Storage.s: kwhrated should be above 0"),
        (
            "New Loadshape.s npts=2 interval=0 mult=[1 2]\nEdit Load.far daily=s\nSet Mode=daily",
            "LoadShape.s needs an interval",
        ),
        ("Edit Line.backup conductors=[wiredata.a none]", 'cannot model "none"'),
    ],
)
def test_an_unsound_model_is_refused_by_name(study, text, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.plan(study(two_feeders(regulator("r", "b2", "b3"), text), **FAULT))


def test_a_model_in_json_is_refused_as_such(tmp_path):
    (path := tmp_path / "feeder.json").write_text('{\n "$schema": "x", "Name": "t", "Line": []}')
    with pytest.raises(cosim.InputError, match=r"feeder.json: this is JSON.*Save Circuit"):
        cosim.plan(cosim.load_scenario(path, faults="Line.a"))


WIRES = """
New WireData.bare rac=0.3 runits=km gmrac=0.6 gmrunits=cm diam=1.6 radunits=cm normamps=400
New CNData.cable rac=0.2 runits=km gmrac=0.5 gmrunits=cm diam=1.4 radunits=cm normamps=300
~ k=13 gmrstrand=0.06 diastrand=0.16 rstrand=9 epsr=2.3 inslayer=0.5 diains=2.7 diacable=3.3
New LineSpacing.trench nconds=4 nphases=3 x=[-0.2 0 0.2 0.4] h=[-1 -1 -1 -1] units=m
"""


def ohms(study, text):
    with Engine(stage(cosim.load_scenario(study(circuit(WIRES, text)))), "") as engine:
        engine.dss.Lines.Name("l")
        parts = np.column_stack([engine.dss.Lines.RMatrix(), engine.dss.Lines.XMatrix()])
    return as_complex(parts.ravel()).reshape(3, 3)


def test_conductors_are_cables_and_wires(study):
    start = "New Line.l bus1=source bus2=a length=1 units=km"
    listed = "conductors=[CNData.cable, cndata.cable, cndata.cable, wiredata.bare]"
    usual = ohms(study, f"{start} spacing=trench cncables=[cable cable cable] wires=[bare]")
    assert ohms(study, f"{start} spacing=trench {listed}") == pytest.approx(usual)
    geometry = f"New LineGeometry.g nconds=4 nphases=3 spacing=trench {listed} reduce=yes"
    assert ohms(study, f"{geometry}\n{start} geometry=g") == pytest.approx(usual, rel=1e-3)


def test_an_equivalent_spacing_gives_the_reactance_of_the_textbook(study):
    spacing = "New LineSpacing.e detailed=no EqDistPhPh=1.2 EqDistPhN=1.6\n~ nconds=4 nphases=3"
    heights = "AvgPhaseHeight=10 AvgNeutralHeight=8.5 units=m"
    wired = "New Line.l bus1=source bus2=a spacing=e wires=[bare bare bare bare] length=1 units=km"
    matrix = ohms(study, f"{spacing} {heights}\n{wired}")
    own, mutual = np.trace(matrix) / 3, (matrix.sum() - np.trace(matrix)) / 6
    assert (own - mutual).imag == pytest.approx(377 * 2e-4 * np.log(1.2 / 0.006), rel=0.005)


@pytest.mark.parametrize("half", [0.12, 0.24])
@pytest.mark.parametrize("sides", [["b2.2 lv.2.3"], ["b2.2 lv.2.3", "b2.3 lv.3.1"]])
def test_a_four_wire_delta_gets_no_warning(inspect, half, sides):
    lighting = f"windings=3 buses=[b2.1 lv.1.0 lv.0.2] kvs=[7.2 {half} {half}] xht=2 xlt=1.3"
    banks = [lighting, *(f"buses=[{buses}] kvs=[7.2 {2 * half}]" for buses in sides)]
    model = two_feeders(
        *(f"New Transformer.t{n} phases=1 {text} kvas=[50 50 50]" for n, text in enumerate(banks)),
        line("service", "lv", "shop", km=0.02),
        load("motor", "shop", 20, kv=2 * half, more="conn=delta"),
        load("lamps", "shop.1", 5, kv=half),
        bases=f"12.47 {2 * half}",
    )
    if len(sides) == 2:  # a closed delta needs a primary whose star point floats
        model = model.replace("[b2.1 ", "[b2.1.4 ").replace("[b2.2 ", "[b2.2.4 ")
        model = model.replace("[b2.3 ", "[b2.3.4 ")
    found = inspect(model, limits={"min_kv": 0.1})
    assert (found["warnings"], found["broken_limits"]) == ([], [])


@pytest.mark.parametrize("between_phases", [False, True])
def test_a_dead_phase_is_seen_below_min_kv(study, between_phases):
    model = two_feeders(tied=switch("tie", "b2.1.2", "a4.1.2", 2) + "\nOpen Line.tie 1")
    model = model.replace("pf=1.0", "pf=1 conn=delta" if between_phases else "pf=1")
    steps = [{"action": "open", "element": "sw_a3"}, {"action": "close", "element": "tie"}]
    path = study(model, limits={"min_kv": 20}, **WARM)
    assert {v.kind for v in cosim.validate(path, steps).violations} == {"missing_phase"}
    assert cosim.plan(path).restored_kw == 0
