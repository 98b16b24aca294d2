"""What is measured, against what it is measured, and what a violation then says."""

import re

import numpy as np
import pytest
from models import BEFORE_ISOLATION, WARM, amps_for, circuit, line, load, switch, two_feeders

import cosim
from cosim.cold_load.curves import TypedCurve
from cosim.network.demand import Curves
from cosim.network.elements import KM_PER_UNIT
from cosim.network.gauges import Kind
from cosim.network.limits import set_ranges
from cosim.network.outage import find_outage
from cosim.network.shapes import Shapes
from cosim.network.timeline import Timeline
from cosim.opendss.reading.loading import read_model

BANK = (
    "New Transformer.t windings=3 buses=[b2 mid low] conns=[wye delta wye] "
    "kvs=[12.47 4.16 0.48] kvas=[3000 2000 500] emerghkva=3000 xhl=2 xht=2 xlt=2"
)
MODEL = two_feeders(
    BANK,
    line("pair", "mid.1.3", "one.1.3", phases=2),
    line("other", "mid.2.3", "two.2.3", phases=2),
    line("duo", "b2.1.2", "duo.1.2", phases=2),
    line("service", "low", "shop"),
    "New Relay.r monitoredobj=Line.backup phasetrip=200",
    bases="12.47 4.16 0.48",
)


@pytest.fixture
def bounds_of(study):
    def read(**keys):
        scenario = cosim.load_scenario(study(MODEL, **keys))
        model = read_model(scenario)
        rules = find_outage(model.network, scenario).rules
        return set_ranges(model.network, model.gauges, rules, np.full(len(model.gauges.kind), 0.9))

    return read


def places(bounds, element, kind=Kind.LOADING):
    return bounds.gauges.by_element[element, kind]


def test_a_voltage_is_measured_to_neutral_or_between_lines(bounds_of):
    gauges = bounds_of().gauges
    for bus, phases, volts in (
        ("b2", [1, 2, 3], 12470 / 3**0.5),
        ("duo", [1, 2], 12470 / 3**0.5),
        ("mid", [12, 23, 31], 4160),
        ("one", [31], 4160),
        ("two", [23], 4160),
    ):
        own = gauges.by_element[bus, Kind.VOLTAGE]
        assert (list(gauges.phase[own]), gauges.base[own[0]]) == (phases, pytest.approx(volts))


def test_each_winding_has_its_own_rating_and_binds_only_from_min_kv(bounds_of):
    bounds = bounds_of()
    own = places(bounds, "Transformer.t")
    amps = np.repeat([3000 / 12.47, 2000 / 4.16, 500 / 0.48], 3) / 3**0.5
    assert list(bounds.gauges.phase[own]) == [1, 2, 3, 5, 6, 7, 9, 10, 11]
    assert 100 * bounds.gauges.base[own] == pytest.approx(amps, rel=1e-4)
    assert list(bounds.binding[own]) == [True] * 6 + [False] * 3
    assert not bounds.binding[places(bounds, "Line.service")].any()
    assert not bounds_of(limits={"min_kv": 5}).binding[own].any()
    assert not bounds_of(limits={"ignore": ["Transformer.t"]}).binding[own].any()


def test_a_branch_that_was_overloaded_may_be_so_on_any_phase(bounds_of):
    bounds = bounds_of()
    seen, own = np.full(len(bounds.high), np.nan), places(bounds, "Line.fault")
    seen[own], seen[volts := places(bounds, "b2", Kind.VOLTAGE)] = (40, 130, 110), (0.9, 1, 1.1)
    assert list(bounds.widened(seen).high[own]) == [130] * 3
    wider = bounds.widened(seen, allowance=0.5)
    assert wider.high[own] == pytest.approx([130.15] * 3)
    assert wider.low[volts] == pytest.approx([0.8995, 0.95, 0.95])
    assert wider.high[volts] == pytest.approx([1.05, 1.05, 1.1005])


def test_a_violation_names_the_worst_phase_and_the_limit_that_it_breaks(bounds_of):
    bounds = bounds_of(limits={"max_pickup": 50})
    seen = np.full(len(bounds.high), np.nan)
    seen[places(bounds, "b2", Kind.VOLTAGE)] = 0.94, 0.91, 0.93
    seen[places(bounds, "a3", Kind.VOLTAGE)] = 1.06, 1, 1
    seen[places(bounds, "a4", Kind.VOLTAGE)] = 1, 1, 0.2
    seen[places(bounds, "low", Kind.VOLTAGE)] = 0.55, 0.53, 1.3
    seen[places(bounds, "shop", Kind.VOLTAGE)] = 0.55
    seen[places(bounds, "Line.backup", Kind.PICKUP)] = 50, 50.8, 0, 0
    found = [(v.kind, v.element, v.value, v.limit) for v in bounds.violations(0, seen)]
    assert sorted(found) == [
        ("missing_phase", "Bus.a4.3", 0.2, 0.95),
        ("missing_phase", "Bus.low.2", 0.53, 0.54),
        ("pickup", "Line.backup", 50.8, 50),
        ("voltage", "Bus.a3.1", 1.06, 1.05),
        ("voltage", "Bus.b2.2", 0.91, 0.95),
    ]
    assert "carries 102 A, and Relay.r allows 100 A" in bounds.violations(0, seen)[-1].message


def test_the_curve_of_a_block_is_its_loads_weighted():
    kinds = TypedCurve(2, 10, 0.1, 0.5, 99), TypedCurve(4, 30, 0.1, 0.5, 99)
    mean = (curves := Curves(kinds, np.eye(2))).averaged([np.array([0, 1])], np.array([0.3, 0.1]))
    assert (*mean.peak, *mean.factor(50, 60)) == pytest.approx((2.5, 1.75 + 0.75 / np.e))
    assert curves.factor(50, 60) == pytest.approx([1 + np.exp(-1), 4])


@pytest.mark.parametrize(
    ("unit", "length"),
    {
        "mi": 0.621371,
        "kft": 3.28084,
        "km": 1,
        "m": 1e3,
        "ft": 3280.84,
        "in": 39370.1,
        "cm": 1e5,
    }.items(),
)
def test_a_kilometre_in_any_unit(study, unit, length):
    model = two_feeders(f"Edit Line.backup units={unit} length={length}")
    span = read_model(cosim.load_scenario(study(model))).network.spans["Line.backup"]
    assert span.length * KM_PER_UNIT[span.unit] == pytest.approx(1, rel=1e-5)


def transformer(kvs, phases=3, buses="source low"):
    return f"New Transformer.t phases={phases} buses=[{buses}] kvs=[{kvs}] kvas=[900 900] xhl=1"


@pytest.mark.parametrize(
    ("equipment", "base", "kv"),
    [
        ([transformer("12.47 4.16")], 4.16, 4.16),
        ([transformer("12.47 4.16")], 4.2, 4.2),  # within 2 %, the model's own base stands
        ([transformer("12.47 4.16")], 4.4, 4.16),
        ([transformer("12.47 4.16"), load("x", "low", 9, kv=4.4)], 4.4, 4.4),
        ([transformer("12.47 4.16"), load("x", "low", 9, kv=4.8)], 4.8, 4.16),
        ([transformer("13.2 4.16")], 9, 4.16),  # a winding of the same class keeps its rating
        ([transformer("14.4 4.8")], 9, 4.157),
        ([transformer("13.2 13.2")], 4, 12.47),  # a regulator changes no level
        ([transformer("7.2 2.4", 1, "source.1 low.1")], 9, 4.157),
        ([transformer("12.47 4.16", 1, "source.1.2 low.1.2")], 9, 4.16),
        ([transformer("12.47 4.16", 2, "source.1.2 low.1.2")], 9, 4.16),
    ],
)
def test_a_nominal_voltage_comes_from_the_equipment(study, equipment, base, kv):
    model = circuit(*equipment, after=f"SetkVBase bus=low kVLL={base}")
    network = read_model(cosim.load_scenario(study(model))).network
    assert network.buses["low"].kv == pytest.approx(kv, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("Edit Vsource.source pu=1.2", None),
        ("Edit Vsource.source pu=1.3", "refused: .*gives 1.30 pu"),
        ("Edit Vsource.source pu=0.7", "refused: .*gives 0.70 pu"),
        (f"{transformer('12.47 4.16')} taps=[1 1.3]", "Far from the nominal.*Bus.low.1 .1.30 pu"),
        (f"{transformer('12.47 4.16')} taps=[1 1.2]", None),
        (
            f"{transformer('12.47 12.47', buses='source top')} taps=[1 1.3]\n"
            "Edit Line.breaker_a bus1=top",
            "refused: .*most voltages are far",
        ),
        ("Edit Load.neighbour model=2 kv=13.2", None),  # it draws 11 % less than it states
        ("Edit Load.neighbour model=2 kv=13.8", "draws 82 kW, and not the 100 kW"),
        ("Edit Load.neighbour model=2 kv=11.4", "draws 120 kW, and not the 100 kW"),
        ("Edit Load.near model=2 kv=17", "draws 161 kW, and not the 300 kW"),
        ("Edit Load.near model=2 kv=18", "refused: .*the demand makes no sense"),
        ("BatchEdit Load..* model=2\nEdit Vsource.source pu=0.8", None),
        ("BatchEdit Load..* model=2\nEdit Vsource.source pu=1.2", None),
        ("Open Line.sw_a4 1\nEdit Load.far kw=0.9", "1 kW is dead before the fault.*Load.far"),
        (
            f"{line('one', 'a4.1', 'x.1', phases=1)}\n{switch('two', 'b2.2', 'x.2', 1)}",
            "refused: .*bus x, whose phases belong to circuits",
        ),
    ],
)
def test_a_state_before_the_fault_that_makes_no_sense(study, change, said):
    model = two_feeders(change, bases="12.47 4.16")
    try:
        found = read_model(cosim.load_scenario(study(model))).network.warnings
    except cosim.InputError as error:
        found = [f"refused: {error}"]
    assert [bool(said and re.search(said, text)) for text in found] == [True] * bool(said), found


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"faults": ["twin"]}, "could be Line.twin, Bus.twin"),
        ({"faults": ["Line.off"]}, "is disabled in the model"),
        ({"switching": {"locked": ["Line.backup"]}}, "is not a switch"),
        ({"switching": {"locked": ["Line.nothing"]}}, "no switch"),
        ({"reliability": {"repair_hours": {"Line.nothing": 1}}}, "repair_hours: no element"),
        ({"cold_load": {"group": [{"loads": ["x*"]}]}}, r"group\[1\].loads: matches no load"),
    ],
)
def test_a_name_that_fits_nothing_or_too_much_is_refused(study, keys, message):
    model = two_feeders(line("twin", "b2", "twin"), line("off", "b2", "c", more="enabled=no"))
    with pytest.raises(cosim.InputError, match=message):
        cosim.validate(study(model, **WARM | keys), [])


def test_no_way_leads_through_a_locked_tie(study):
    def bound(locked):
        path = study(
            two_feeders(amps=amps_for(900)),
            switching={"locked": locked, **BEFORE_ISOLATION},
            **WARM,
        )
        return cosim.plan(path).bound.kw

    assert (bound([]), bound(["Line.tie"]), bound(["Line.sw_a3"])) == (500, 0, 200)


def test_between_two_rows_of_the_shapes_lies_a_straight_line():
    shapes = Shapes(np.array([0.0, 10, 30]), np.array([[1, 2], [1, 4], [1, 0]], dtype=complex))
    assert list(shapes.at([-5, 5, 10, 25, 99])[:, 1]) == [2, 3, 4, 1, 0]


FOUR_WIRES = line("w", "y.1.2.3.4", "x.1.2.3.4", phases=4)


@pytest.mark.parametrize(
    ("lines", "bus", "phases", "has_neutral"),
    [
        ([line("w", "b2.1.2.3.0", "x.1.2.3.4", phases=4)], "x", [1, 2, 3], True),
        ([line("w", "b2.2.0", "x.2.3", phases=2)], "x", [2], True),
        ([line("w", "b2", "x.4.5.6")], "x", [1, 2, 3], False),
        ([line("w", "b2", "x"), line("v", "a2.3.1", "x.4.5", phases=2)], "x.4", [3, 1], False),
        ([f"{transformer('12.47 4.16', buses='b2 x.4.5.6')}"], "x", [1, 2, 3], False),
        ([transformer("12.47 4.16", buses="b2 y.1.2.3.4"), FOUR_WIRES], "x", [1, 2, 3], True),
        ([transformer("12.47 4.16", buses="b2 x.1.2.3.4")], "x", [1, 2, 3], False),
        ([line("w", "b2", "x"), load("y", "x.1.2.3.4", 9)], "x", [1, 2, 3], True),
        (
            [
                transformer("12.47 4.16", buses="b2 x") + " conns=[wye delta]",
                "New Reactor.corner phases=1 bus1=x.3 bus2=x.0 r=0.01 x=0",
            ],
            "x",
            [1, 2, 3],
            False,
        ),
        (
            [line("w", "b2", "x.1.2.4"), load("y", "x.1.2.4", 9, more="conn=delta")],
            "x",
            [1, 2, 3],
            False,
        ),
        ([line("w", "b2", "x"), line("v", "a2.2", "x.4", phases=1)], "x.4", [2], False),
        (
            [
                transformer("12.47 4.16", buses="b2 y.1.2.3.4"),
                "New Reactor.earth phases=1 bus1=y.4 bus2=y.0 r=1 x=0",
                FOUR_WIRES,
            ],
            "x",
            [1, 2, 3],
            True,
        ),
    ],
)
def test_a_node_is_a_phase_or_a_neutral_by_its_wiring(study, lines, bus, phases, has_neutral):
    network = read_model(cosim.load_scenario(study(two_feeders(*lines)))).network
    found = network.buses[bus]
    assert [network.node_phases[node] for node in found.phases.values()] == phases
    assert (found.neutral >= 0) == has_neutral


def test_a_fault_on_a_bus_takes_out_each_circuit_on_it(study):
    shared = line("w", "b2", "pole"), line("v", "a4", "pole.4.5.6")
    assert cosim.validate(study(two_feeders(*shared), faults=["Bus.pole"]), []).lost_kw == 600


def test_the_clock_of_a_scenario(study):
    shape = "New Loadshape.s npts=1 mult=[0.5]", "New Generator.g bus1=b2 kw=80 pf=1 daily=s"
    time = {"shapes": "daily", "start_hour": 47, "check_minutes": 100}
    scenario = cosim.load_scenario(study(two_feeders(*shape), time=time))
    network = read_model(scenario).network
    demand = find_outage(network, scenario).demand
    assert (demand.is_timed, demand.check_minutes()) == (True, [0, 100, 200, 240])
    assert (demand.hour_of_day(90), Timeline(scenario).outlook_checks()[0]) == (0.5, 300)
    assert network.der_kw == pytest.approx([40], abs=0.01)
