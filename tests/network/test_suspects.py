"""Rule 17: a fault that is not found yet."""

import random

import pytest
from conftest import compared
from faulting import FAULT_TYPES, Faulting
from models import circuit, line, load, operations, switch, tie
from random_networks import network

import cosim
from cosim import InputError
from cosim.network.outage import find_outage
from cosim.opendss.reading.loading import read_model


@pytest.mark.parametrize("seed", [0, 1, 2, *compared(*range(3, 40))])
def test_the_zone_of_a_fault_in_plain_opendss_is_always_a_suspect(study, seed):
    """The fault lies anywhere along a line, and cosim gets only the trip and the current."""
    drawn, dice = network(seed), random.Random(seed)
    scenario = cosim.load_scenario(study(drawn.model))
    model = read_model(scenario)
    ruled_out = 0
    for text in [text for text in drawn.lines if text.startswith("New Line.x_0") and "km" in text]:
        name, start, end = (word.rpartition("=")[2] for word in text.split()[1:5] if word[0] != "p")
        km, share = float(text.split("length=")[1].split()[0]), dice.uniform(0.01, 0.99)
        halves = f"Edit {name} bus2=here length={km * share}"
        plain = Faulting(drawn.model, halves, line("rest", "here", end, km * (1 - share)))
        zone = model.network.zone_name(model.network.zone_of[start])
        for phases, to_ground in FAULT_TYPES:
            ohms = dice.choice([0, 1, dice.random()]) * (20 if len(phases) == 1 else 1)
            amps = abs(plain.amps("Line.x_00sw", "here", phases, to_ground, ohms)).max()
            trip = {"element": "x_00sw", "amps": amps * dice.uniform(0.92, 1.08), "phases": phases}
            found = find_outage(model.network, scenario.changed({"trip": [trip]})).location
            (suspect,) = (each for each in found.suspects if each.zone == zone)
            assert name in suspect.patrol
            ruled_out += sum(each.patrol_km for each in found.suspects) < found.km_behind - 0.01
    assert ruled_out


def valley(*more):
    """Three zones of 5 km, a fused lateral and an unfused one, and a tie at the far end."""
    zones = [
        (switch(name, near, f"{z}1"), line(z, f"{z}1", f"{z}2", km=5), load(z, f"{z}2", 100))
        for name, near, z in (("cb", "source", "a"), ("sw_b", "a2", "b"), ("sw_c", "b2", "c"))
    ]
    laterals = [
        switch("fuse", "a2", "f1"),
        line("f", "f1", "f2"),
        "New Fuse.f monitoredobj=Line.fuse ratedcurrent=40",
        switch("sw_p", "b2.2", "p1.2", phases=1),
        line("p", "p1.2", "p2.2", phases=1),
        "New Relay.head monitoredobj=Line.cb phasetrip=200",
    ]
    backup = switch("cb_n", "source", "n1"), load("n", "n1", 100), tie("tie", "n1", "c2")
    return circuit(*(each for zone in zones for each in zone), *laterals, *backup, *more)


def three_phase_amps(km):
    return 12470 / 3**0.5 / abs(km * complex(0.3, 0.4))


def scenario_of(study, trip=None, indicators=None, model=None, **keys):
    seen = [{"element": name, "seen": did} for name, did in (indicators or {}).items()]
    trips = trip if isinstance(trip, list) else [{"element": "Line.cb"} | (trip or {})]
    return study(model or valley(), trip=trips, indicator=seen, **keys)


def suspects(path):
    return [each.zone.removeprefix("Bus.") for each in cosim.validate(path, []).suspects]


@pytest.mark.parametrize(
    ("trip", "indicators", "zones"),
    [
        ({}, {}, "a1 b1 c1 p1"),  # the fuse would have blown for its own lateral
        ({"element": "relay.HEAD"}, {"sw_b": True}, "b1 c1 p1"),
        ({}, {"sw_b": True, "sw_c": False, "sw_p": False, "cb_n": False}, "b1"),
        ({}, {"Line.c": True}, "c1"),
        ({"phases": "AG"}, {}, "a1 b1 c1"),
        ({"phases": "b"}, {"sw_p": True}, "p1"),
        ({"amps": three_phase_amps(7.5), "phases": "ABC"}, {}, "b1"),
        ({"amps": three_phase_amps(7.5), "phases": "ABC", "ohms": 3}, {}, "a1 b1"),
        ({"amps": three_phase_amps(5) * 1.09, "phases": [1, 2, 3]}, {}, "a1 b1"),
        ({"amps": three_phase_amps(5) * 1.13, "phases": [1, 2, 3]}, {}, "a1"),
        ({"amps": three_phase_amps(7.5)}, {}, "a1 b1"),  # or it is a fault to ground, further in
    ],
)
def test_the_suspects_fit_all_of_the_evidence(study, trip, indicators, zones):
    assert sorted(suspects(scenario_of(study, trip, indicators))) == zones.split()


def test_the_likeliest_comes_first(study):
    near_the_switch = {"amps": three_phase_amps(10.6), "phases": "ABC", "ohms": 0}
    assert suspects(scenario_of(study, near_the_switch)) == ["c1", "b1"]
    assert suspects(scenario_of(study))[-1] == "p1"  # the shortest


def test_a_fault_on_the_line_of_the_relay_itself_fits(study):
    model = circuit(
        line("head", "source", "a", km=10),
        "New Recloser.r monitoredobj=Line.head phasetrip=100",
        load("a", "a", 100),
    )
    trip = {"element": "Recloser.r", "amps": three_phase_amps(2), "phases": "ABC", "ohms": 0}
    (found,) = cosim.validate(scenario_of(study, trip, model=model), []).suspects
    assert (found.zone, found.patrol) == ("Bus.a", ("Line.head",))


def test_each_trip_has_suspects_of_its_own(study):
    trips = [{"element": "cb"}, {"element": "cb_n"}]
    assert sorted(suspects(scenario_of(study, trips, {"sw_c": True}))) == ["c1", "n1"]


def test_an_indicator_in_a_closed_loop_is_said_to_be_unused(study):
    model = valley(line("round", "b1", "x"), line("back", "x", "b2"))
    result = cosim.validate(scenario_of(study, {}, {"Line.b": False}, model), [])
    assert len(result.suspects) == 4
    assert any("indicator on Line.b is not used" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("trip", "indicators", "said"),
    [
        (
            {"amps": three_phase_amps(2), "phases": "ABC"},
            {"sw_c": True, "sw_p": False},
            r"trip\[1\]: .* 7,200 A on phases 1, 2, 3; and Line.sw_c, which saw the fault. Each",
        ),
        ({}, {"sw_b": False, "sw_c": True}, "Line.sw_b, which did not see .*Line.sw_c, which saw"),
        ({"amps": 50, "phases": "ABC"}, {"sw_b": True}, "50 A on phases 1, 2, 3. Such faults give"),
        ({}, {"fuse": True}, "beyond another protective switch"),
        ({}, {"cb_n": True}, r"indicator\[1\]: Line.cb_n saw a fault, but"),
        ({}, {"cb": False}, r"indicator\[1\]: Line.cb did not see the fault, yet"),
        ({}, {"sw_x": True}, r'indicator\[1\].element: no line or device "sw_x"'),
        ({"element": "Line.tie"}, {}, "is open before minute 0"),
        ({"element": "Line.a"}, {}, "is not a switch"),
        ({"phases": [4]}, {}, r"trip\[1\].phases: should be some of 1, 2 and 3"),
        ({"amps": -1}, {}, r"trip\[1\].amps"),
    ],
)
def test_evidence_that_fits_no_zone_is_refused_by_its_pieces(study, trip, indicators, said):
    with pytest.raises(InputError, match=f"study.toml: .*{said}"):
        cosim.plan(scenario_of(study, trip, indicators))


def test_the_plan_is_safe_whichever_suspect_has_the_fault(study, tmp_path):
    plan = cosim.plan(scenario_of(study, {}, {"sw_c": False, "sw_p": False}))
    assert (plan.verified, plan.restored_kw) == (True, 100)
    for suspect in plan.suspects:
        assert cosim.validate(
            study(valley(), name="known", faults=[suspect.zone]), plan.steps
        ).holds


@pytest.mark.parametrize("log", ["plan.json", "plan.csv"])
def test_once_the_crew_has_found_it_a_new_plan_goes_on_from_there(study, tmp_path, log):
    path = scenario_of(study, {}, {"sw_c": False, "sw_p": False})
    cosim.plan(path).save(tmp_path / "first")
    found = cosim.load_scenario(path).changed({"faults": ["Line.b"]})
    plan = cosim.plan(found, done=tmp_path / "first" / log, now=40)
    assert (plan.verified, plan.suspects, plan.restored_kw) == (True, (), 200)
    assert operations(plan)[-1] == ("close", "cb")
    assert not any("second fault" in each or "is for a fault" in each for each in plan.warnings)


def test_a_fault_that_does_not_fit_the_evidence_is_a_warning_and_one_elsewhere_no_cause(study):
    result = cosim.validate(scenario_of(study, {}, {"sw_b": False}, faults=["Line.f"]), [])
    assert [each.zone for each in result.suspects] == ["Bus.a1"]
    trip = {"amps": three_phase_amps(2), "phases": "ABC"}
    result = cosim.validate(scenario_of(study, trip, faults=["Line.c"]), [])
    assert any("There may be a second fault" in each for each in result.warnings)


def test_the_command_line_takes_the_evidence_and_the_report_marks_the_suspects(
    study, cli, tmp_path
):
    model = study(valley()).parent / "model" / "study.dss"
    flags = "--tripped", "cb", "--amps", round(three_phase_amps(5)), "--phases", "abc"
    done = cli("plan", model, *flags, "--seen", "sw_b", "-o", tmp_path / "out")
    assert "The suspect is Bus.b1. Patrol 5.0 of the 16.0 km." in done.stdout
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(text in page for text in ("Suspect 1: Bus.b1", 'id="patrol"', 'id="suspects"'))
    for evidence, status in ((("--seen", "sw_b"), 0), (("--not-seen", "sw_b"), 1)):
        assert cli("validate", model, "out/order.xlsx", *flags, *evidence).returncode == status


def test_a_ground_fault_behind_a_delta_wye_winding_shows_on_two_phases(study):
    windings = "buses=[t1 low] kvs=[12.47 4.16] kvas=[3000 3000] conns=[delta wye] xhl=5"
    low = switch("sw_low", "low", "x1"), line("x", "x1.1", "x2.1", phases=1, km=3)
    model = circuit(switch("cb", "source", "t1"), f"New Transformer.t {windings}", *low)
    amps = abs(Faulting(model).amps("Line.cb", "x2", (1,), True))
    trip = {"amps": amps.max(), "phases": [n + 1 for n in range(3) if amps[n] > 1], "ohms": 0}
    assert (len(trip["phases"]), suspects(scenario_of(study, trip, model=model))) == (2, ["x1"])
