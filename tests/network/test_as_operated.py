"""The network as it is operated: `[state]`, `[[measured]]`, and the relief of a limit."""

import json
from itertools import product

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import (
    FAULT,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    operations,
    regulator,
    steps_of,
    switch,
    tie,
    two_feeders,
)
from oracle import Oracle
from random_networks import networks

import cosim
from cosim.studies.inspection import inspect_model

MOVED = {"open": ["Line.sw_a4"], "closed": ["TIE"]}  # the far 200 kW are on feeder b


def test_a_fault_strikes_the_network_as_it_stands(study, checked):
    state = {"open": ["Line.sw_a4"], "closed": ["Line.tie"]}
    plan = checked(study(two_feeders(), faults=["Line.backup"], state=state))
    assert (plan.lost_kw, operations(plan)) == (300, [("open", "tie"), ("close", "sw_a4")])


def test_with_no_fault_the_plan_is_the_way_to_normal(study):
    plan = cosim.plan(study(two_feeders(), state=MOVED))
    assert (plan.normal, operations(plan)) == (True, [("open", "tie"), ("close", "sw_a4")])
    looped = cosim.plan(study(two_feeders(), state={"closed": ["Line.tie"]}))
    assert (looped.normal, operations(looped)) == (True, [("open", "tie")])


def test_what_the_state_leaves_dead_stays_dead_and_bars_normal(study):
    plan = cosim.plan(study(two_feeders(), state={"open": ["Line.sw_a4"]}))
    assert (plan.verified, plan.normal, plan.operations) == (True, False, 0)
    assert "Bus.a4: dead before minute 0" in plan.obstacle


@pytest.mark.parametrize(
    "text",
    [
        "switch,state\nLine.sw_a4,open\nLine.tie,closed\nLine.sw_a3,closed\n",
        "\ufeffSCADA export\r\n\r\nAge;Device ID;Status\r\n1;SW_A4;OPEN\r\n1;tie;Closed\r\n;;\r\n",
        "name\tclosed\nsw_a4\t0\ntie\t1\n",
        "Switch,Is open\nsw_a4,TRUE\ntie,FALSE\n",
        "sw_a4,off\ntie,on\n",
        "xlsx",
    ],
)
def test_a_table_from_scada_gives_the_same_as_the_lists(study, tmp_path, text):
    if text == "xlsx":
        book = openpyxl.Workbook()
        for row in (["Switch", "State"], ["sw_a4", "open"], ["tie", 1]):
            book.active.append(row)
        book.save(tmp_path / "scada")
    else:
        (tmp_path / "scada").write_bytes(text.encode())
    found = inspect_model(cosim.load_scenario(study(two_feeders(), state={"file": "scada"})))
    assert found["abnormal"] == {"open": ["Line.sw_a4"], "closed": ["Line.tie"]}
    assert found["ties"] == ["Line.tie"]


@pytest.mark.parametrize(
    ("state", "table", "message"),
    [
        ({"open": ["Line.sw_a5"]}, "", 'state.open: no switch "Line.sw_a5"'),
        ({"open": ["Line.backup"]}, "", "is not a switch"),
        ({"open": ["Line.sw*"], "closed": ["sw_a3"]}, "", "listed as open and as closed"),
        ({"file": "none.csv"}, "", 'state.file: no file "none.csv"'),
        ({"file": "s.csv"}, "switch,state\nsw_a4,travelling", "line 2: state: should be open or"),
        (
            {"file": "s.csv"},
            "switch,state\ntie,open\nsw_9,open",
            'line 3: switch: no switch "sw_9"',
        ),
        ({"file": "s.csv"}, "switch,state\ntie,open\ntie,closed", "line 3: Line.tie is listed as"),
        ({"file": "s.csv"}, "a,b\n1,2", "no header row"),
    ],
)
def test_a_state_that_makes_no_sense_is_refused(study, tmp_path, state, table, message):
    (tmp_path / "s.csv").write_text(table)
    with pytest.raises(cosim.InputError, match=message):
        cosim.plan(study(two_feeders(), **FAULT, state=state))


def matched(study, *measured, model=None, **keys):
    path = study(model or two_feeders(km=0.01), measured=list(measured), **keys)
    return inspect_model(cosim.load_scenario(path))


def test_each_load_follows_the_nearest_measurement_that_feeds_it(study, cli):
    """The far load goes from 200 to 300 kW, so the near one from 300 to 360, less the losses."""
    measured = {"element": "Line.breaker_a", "kw": 660}, {"element": "sw_a4", "amps": amps_for(300)}
    found = matched(study, *measured)
    assert [each["factor"] for each in found["measured"]] == pytest.approx([1.2, 1.5], abs=0.006)
    assert found["warnings"] == []
    assert "Line.sw_a4" in cli("inspect", "study.toml").stdout.partition("factor")[2]
    plan = cosim.plan(study(two_feeders(km=0.01), measured=list(measured), **WARM))
    assert plan.lost_kw == pytest.approx(660, abs=2)
    assert plan.sources().kw.iloc[-1] == pytest.approx(760, abs=2)


def test_a_measurement_covers_what_its_element_feeds_in_the_state(study):
    found = matched(study, {"element": "Line.breaker_b", "kw": 450}, state=MOVED)
    assert (found["measured"][0]["loads"], found["load_kw"]) == (2, pytest.approx(750, abs=1))


def test_amps_by_phase_scale_each_phase_behind_its_transformers(study):
    service = (
        "New Transformer.t{0} phases=1 buses=[b.{0} lv{0}.1] kvs=[7.2 0.24] "
        "kvas=[500 500] xhl=0.01 %loadloss=0.001"
    )
    parts = (f"{service.format(p)}\n{load(f'p{p}', f'lv{p}.1', 72, kv=0.24)}" for p in (1, 2, 3))
    model = circuit(switch("breaker", "source", "b"), *parts, bases="12.47 0.416")
    (match,) = matched(study, {"element": "Line.breaker", "amps": [8, 10, 15]}, model=model)[
        "measured"
    ]
    assert match["model"] == pytest.approx([10, 10, 10], abs=0.05)
    assert match["matched"] == pytest.approx([8, 10, 15], abs=0.02)
    assert match["factor"] == pytest.approx(1.1, abs=0.005)


def test_generation_behind_a_measurement_is_not_scaled(study):
    model = two_feeders("New PVSystem.pv bus1=a4 kv=12.47 kva=400 pmpp=400", km=0.01)
    (match,) = matched(study, {"element": "Vsource.source", "kw": -40}, model=model)["measured"]
    assert match["factor"] == pytest.approx((400 - 40) / 600, abs=0.003)


def test_a_measurement_is_matched_at_the_start_hour_even_by_a_shape_in_kw(study):
    shape = "New Loadshape.day npts=2 interval=12 mult=[50 80] qmult=[0 0] useactual=yes"
    model = two_feeders(shape, "Edit Load.neighbour daily=day", km=0.01)
    keys = {
        "time": {"shapes": "daily", "start_hour": 12},
        "measured": [{"element": "backup", "kw": 75}],
    }
    kw = cosim.validate(study(model, **keys, **FAULT), []).sources().kw
    assert kw.iloc[0] == pytest.approx(75, abs=0.2)


def test_an_implausible_factor_gets_a_warning(study):
    (warning,) = matched(study, {"element": "Line.breaker_a", "kw": 50})["warnings"]
    assert "implausible factor of 0.10" in warning
    assert "no scaling" in matched(study, {"element": "Line.breaker_a", "kw": 1})["warnings"][1]
    with pytest.raises(cosim.InputError, match="no scaling"):
        matched(study, {"element": "Line.breaker_a", "kw": -50})


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        ([{"element": "Line.tie", "kw": 5}], "is open, dead or in a loop"),
        ([{"element": "Line.braker_a", "kw": 5}], 'Did you mean "Line.breaker_a"'),
        ([{"element": "Line.backup"}], "needs either kw or amps"),
        ([{"element": "Line.backup", "amps": [1, 2]}], "has 3 phases"),
        (
            [{"element": n, "kw": 5} for n in ("backup", "breaker_b")],
            "those of another measurement",
        ),
    ],
)
def test_a_measurement_that_cannot_be_used_is_refused(study, measured, message):
    with pytest.raises(cosim.InputError, match=message):
        matched(study, *measured)


def test_a_sweep_varies_a_measurement(study):
    vary = {"measured.Line.breaker_a.kw": [400, 600]}
    table = cosim.sweep(study(two_feeders(), **WARM), vary=vary, workers=1).table
    assert table.lost_kw.tolist() == pytest.approx([400, 600], abs=2)


def overloaded(**options):
    """Line.fault carries 500 kW and is rated for 400."""
    return two_feeders(
        f"Edit Line.fault normamps={amps_for(400)} emergamps={amps_for(400)}", **options
    )


def test_an_overload_is_relieved_by_one_transfer(study, checked):
    path = study(overloaded(amps=amps_for(400)), relieve=["Line.fault"])
    assert operations(checked(path)) == [("open", "sw_a4"), ("close", "tie")]
    (broken,) = cosim.validate(path, []).violations
    assert (broken.element, broken.message.endswith("is not relieved")) == ("Line.fault", True)
    assert cosim.validate(path, steps_of("1 open sw_a4; 2 close tie")).holds


def test_only_what_is_named_has_to_be_relieved(study, checked):
    assert checked(study(overloaded(), relieve=["Line.backup"])).operations == 0


def test_a_low_voltage_is_relieved_by_a_tap_before_any_switching(study, checked):
    low = regulator("r", "a4", "a5", volts=112), load("end", "a5", 10)
    plan = checked(study(two_feeders(*low), relieve=["Bus.a5"], control={"regulators": "planned"}))
    assert (plan.operations, [step.action for step in plan.steps]) == (0, ["tap"])


def test_a_fault_and_an_overload_are_dealt_with_together(study, checked):
    third = switch("breaker_c", "source", "c"), line("c", "c", "c2", amps=amps_for(150))
    more = load("c2", "c2", 100), switch("sw_c", "c2", "c3"), load("c3", "c3", 100)
    model = two_feeders(*third, *more, tie("tie_c", "b2", "c3"))
    plan = checked(study(model, relieve=["Line.c"], **WARM))
    assert (plan.restored_kw, plan.operations) == (500, 4)
    stuck = cosim.plan(
        study(model, relieve=["Line.c"], switching={"locked": ["Line.tie_c"]}, **WARM)
    )
    assert (stuck.verified, stuck.restored_kw) == (False, 500)


@pytest.mark.parametrize(
    ("options", "switching", "cause"),
    [
        ({"tied": ""}, {}, "no tie can take load off Line.fault"),
        ({}, {"locked": ["Line.tie"]}, "only Line.tie can take load off"),
        ({"amps": amps_for(250)}, {}, "Line.backup is at 120"),
        ({}, {"interrupt_healthy": False}, 'switching.transfer = "closed"'),
        ({}, {"manual": ["Line.tie"]}, "would keep customers off too long"),
        ({}, {"max_operations": 1}, "switching.max_operations"),
    ],
)
def test_a_relief_that_cannot_be_done_names_what_bars_it(study, options, switching, cause):
    plan = cosim.plan(study(overloaded(**options), relieve=["*"], switching=switching))
    assert (plan.verified, cause in plan.obstacle) == (False, True), plan.obstacle


def test_a_relief_that_fails_ends_with_status_1_and_a_report(study, cli, tmp_path):
    done = cli("plan", study(overloaded(tied=""), relieve=["*"]), "-o", "out", "--json")
    assert (done.returncode, json.loads(done.stdout)["verified"]) == (1, False)
    assert "no tie can take load off" in (tmp_path / "out" / "report.html").read_text("utf-8")


@given(networks, st.sampled_from([0.6, 0.75, 0.9]), st.sampled_from(["x_00", "x_01", "x_10"]))
def test_where_one_transfer_relieves_a_line_the_plan_takes_no_more(
    tmp_path_factory, net, share, name
):
    oracle = Oracle(net.model, [])
    oracle.dss.Lines.Name(name)
    amps = share * max(oracle.dss.CktElement.CurrentsMagAng()[:6:2])
    net.lines.append(f"Edit Line.{name} normamps={amps} emergamps={amps}")
    net.faulted, net.generators = [], []
    plan = cosim.plan(net.save(tmp_path_factory.mktemp("relief"), relieve=["*"]))
    oracle = Oracle(net.model, [])
    opened = sorted(set(oracle.switches) - oracle.closed)
    states = (oracle.closed ^ set(pair) for pair in product(sorted(oracle.closed), opened))
    if any((live := oracle.live(s)) == oracle.healthy and oracle.holds(s, live) for s in states):
        assert (plan.verified, plan.operations) == (True, 2)
    closed = oracle.closed.symmetric_difference(step.element for step in plan.steps)
    assert plan.verified == oracle.holds(closed, oracle.live(closed))
