"""Models as their owners write them. Each of these misleads a careless reader."""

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
    operations,
    regulator,
    switch,
    tie,
    two_feeders,
)

import cosim
from cosim.studies.inspection import inspect_model

PLAIN = switch("tie", "b2", "a4")
USUAL = [("open", "sw_a3"), ("close", "tie")]


def inspected(path):
    return inspect_model(cosim.load_scenario(path))


def settled(plan, bus):
    table = plan.voltages(buses=[bus])
    return table[table.moment == "settled"].voltage_pu.to_numpy()


@pytest.mark.parametrize(
    "written",
    [
        f"{PLAIN}\nOpen Line.tie",
        f"{PLAIN}\nOpen Line.tie 2",
        f"{PLAIN} enabled=no",
        f"{PLAIN}\nDisable Line.tie",
        f"{line('tie', 'b2', 'a4', 0.1)}\nOpen Line.tie 1",
        (
            f"{line('tie', 'b2', 'a4', 0.1)}\nNew SwtControl.c SwitchedObj=Line.tie "
            "SwitchedTerm=1 Action=open"
        ),
    ],
)
def test_a_tie_however_it_is_written(study, checked, written):
    path = study(two_feeders(tied=written), **FAULT)
    assert inspected(path)["ties"] == ["Line.tie"]
    assert operations(checked(path)) == USUAL


def test_a_disabled_line_and_an_open_capacitor_are_no_ties(study):
    parts = (
        line("old", "b2", "a3", more="enabled=no"),
        "New Capacitor.c bus1=b2 kv=12.47\nOpen Capacitor.c 1",
    )
    found = inspected(study(two_feeders(*parts)))
    assert found["ties"] == ["Line.tie"]
    assert [(t["element"], t["certain"]) for t in found["likely_ties"]] == [("Line.old", False)]


@pytest.mark.parametrize("far_end", ["a4_OPEN", "a4.4.5.6"])
def test_init_connects_a_dangling_tie(study, cli, tmp_path, far_end):
    path = study(two_feeders(tied=switch("tie", "b2", far_end)), **FAULT)
    assert cosim.plan(path).restored_kw == 0
    assert cli("init", "model/study.dss", "-o", "start.toml").returncode == 0
    assert (
        operations(cosim.plan(cosim.load_scenario(tmp_path / "start.toml", faults="Line.fault")))
        == USUAL
    )


def test_relays_and_fuses_do_not_act_during_a_study_and_init_lists_them(study, checked, cli):
    guards = (
        "New Fuse.f MonitoredObj=Line.backup MonitoredTerm=1 RatedCurrent=8",
        "New Recloser.r MonitoredObj=Line.breaker_b MonitoredTerm=1 PhaseTrip=8",
    )
    overruled = study(two_feeders(*guards), **FAULT, limits={"max_pickup": 1000})
    assert cosim.plan(overruled).restored_kw == 500
    starter = cli("init", "model/study.dss").stdout
    assert 'protective = ["Line.backup", "Line.breaker_b"]' in starter
    assert "Line.backup" in inspected(study(two_feeders(*guards)))["switches"]
    unfused = study(two_feeders(*guards), switching={"protective": []})
    assert "Line.backup" not in inspected(unfused)["switches"]


def test_a_single_phase_tie_does_not_feed_a_three_phase_zone(study, checked):
    path = study(two_feeders(tied=tie("tie", "b2.1", "a4.1", phases=1)), **FAULT)
    plan = checked(path)
    assert plan.restored_kw == 0
    assert "phase" in plan.dark_zones[-1].message or "dead" in plan.dark_zones[-1].message


def test_a_single_phase_tie_feeds_a_lateral(study, checked):
    lateral = switch("fuse", "a3.2", "lat.2", 1), load("lat", "lat.2", 50)
    plan = checked(study(two_feeders(*lateral, tied=tie("tie", "b2.2", "lat.2", 1)), **FAULT))
    assert operations(plan) == [("open", "sw_a3"), ("open", "fuse"), ("close", "tie")]


def test_a_bank_of_single_phase_switches_is_no_loop(study, checked):
    bank = [switch(f"pole{p}", f"a2.{p}", f"a3.{p}", 1) for p in (1, 2, 3)]
    path = study(two_feeders().replace(switch("sw_a3", "a2", "a3"), "\n".join(bank)), **FAULT)
    assert inspected(path)["loops"] == 0
    assert (plan := checked(path)).restored_kw == 500
    assert plan.operations == 4


def test_a_tie_that_is_a_bank_closes_while_both_sides_are_dead(study, checked):
    def bank(one, other):
        return "\n".join(tie(f"pole{p}", f"{one}.{p}", f"{other}.{p}", 1) for p in (1, 2, 3))

    plan = checked(study(two_feeders(tied=bank("b2", "a4")), **FAULT))
    assert (plan.restored_kw, plan.summary()["interrupted_kw"]) == (500, 100)
    spur = switch("spur", "a2", "spur"), load("spur", "spur", 60), bank("spur", "a4")
    plan = checked(study(two_feeders(*spur), **FAULT))
    assert plan.restored_kw == 560
    assert operations(plan)[-1] == ("close", "tie")


def test_an_existing_loop_stays_closed(study, checked):
    ring = switch("ring1", "b2", "b3"), line("ring2", "b3", "b4"), switch("ring3", "b4", "b1")
    path = study(two_feeders(*ring, load("ring", "b3", 80)), **FAULT)
    assert inspected(path)["loops"] == 1
    assert operations(checked(path)) == USUAL


def test_what_was_dead_before_the_fault_stays_dead(study, checked):
    dead = tie("in", "b2", "old"), load("old", "old", 70), tie("out", "old", "a4")
    plan = checked(study(two_feeders(*dead, tied=""), **FAULT))
    assert (plan.lost_kw, plan.restored_kw) == (500, 0)


def test_a_second_source_takes_over_from_a_lost_one(study, checked):
    second = (
        "New Vsource.second bus1=other basekv=12.47 mvasc3=1e4 mvasc1=1e4\nEdit "
        "Line.breaker_b bus1=other"
    )
    plan = checked(study(two_feeders(second), faults=["Vsource.source"]))
    assert plan.restored_kw == 500


def test_loss_of_a_substation_transformer(study, checked):
    def substation(name):
        windings = f"buses=[{name}_hv {name}_lv] conns=[delta wye] kvs=[69 12.47] kvas=[5000 5000]"
        parts = (
            switch(f"{name}_in", "source", f"{name}_hv"),
            switch(f"{name}_out", f"{name}_lv", name),
        )
        return "\n".join(
            [f"New Transformer.{name} {windings} xhl=5", *parts, load(name, name, 900)]
        )

    model = circuit(substation("a"), substation("b"), tie("tie", "a", "b"), kv=69, bases="69 12.47")
    assert operations(checked(study(model, faults=["Transformer.a"]))) == [
        ("open", "a_out"),
        ("close", "tie"),
    ]


SECONDARIES = {
    "delta and two-phase loads": [
        load("d", "a3", 60, more="conn=delta"),
        "New Load.two bus1=a3.1.2 phases=1 conn=delta kv=12.47 kw=40",
    ],
    "split phase": [
        (
            "New Transformer.t phases=1 windings=3 buses=[a3.1 x.1.0 x.0.2] kvs=[7.2 0.12 "
            "0.12] kvas=[150 150 150] xhl=2 xht=2 xlt=1.3"
        ),
        load("leg", "x.1", 40, kv=0.12),
        "New Load.both bus1=x.1.2 phases=1 kv=0.24 kw=60",
    ],
    "explicit neutral": [
        (
            "New Transformer.t buses=[a3 x.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] "
            "kvas=[500 500] xhl=3"
        ),
        "New Reactor.earth phases=1 bus1=x.4 bus2=x.0 r=5 x=0",
        "New Load.n bus1=x.1.4 phases=1 kv=0.277 kw=100",
    ],
    "delta secondary": [
        "New Transformer.t buses=[a3 x] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=3",
        load("d", "x", 100, kv=0.48, more="conn=delta"),
    ],
}


@pytest.mark.parametrize("kind", SECONDARIES)
def test_loads_and_windings_of_every_kind(study, checked, kind):
    model = two_feeders(*SECONDARIES[kind], bases="12.47 0.48 0.208")
    assert checked(study(model, **FAULT)).restored_kw == 600


def test_a_three_wire_system_is_measured_line_to_line(study):
    step_down = (
        "New Transformer.t buses=[source bar] conns=[delta delta] kvs=[12.47 4.8] "
        "kvas=[5000 5000] xhl=1"
    )
    model = circuit(
        step_down,
        switch("a", "bar", "a1"),
        switch("sw", "a1", "a2"),
        "New Load.x bus1=a2.1.2 phases=1 conn=delta kv=4.8 kw=200",
        line("b", "bar", "b1"),
        "New Capacitor.lopsided bus1=b1.1 phases=1 kv=2.77 kvar=0.05",
        tie("tie", "b1", "a2"),
        bases="12.47 4.8",
    )
    plan = cosim.plan(study(model, faults=["Bus.a1"]))
    assert plan.restored_kw == 200
    assert set(plan.voltages(buses=["a2"]).phase) == {12, 23, 31}
    assert settled(plan, "a2") == pytest.approx(1, abs=0.015)


def test_limits_bind_on_a_network_that_is_all_low_voltage(study, checked):
    model = two_feeders(near=30, far=20, km=0.2, kv=0.4, bases="0.4").replace("kv=12.47", "kv=0.4")
    model = model.replace("kw=100", "kw=5")
    for limits in ({"min_kv": 0.1}, {}):
        assert checked(study(model, **FAULT, limits=limits | {"v_min": 0.97})).restored_kw == 20


def test_a_dead_regulator_does_not_run_to_its_top_tap(study, checked):
    parts = regulator("reg", "a4", "a5"), load("beyond", "a5", 50)
    plan = checked(study(two_feeders(*parts), **FAULT))
    assert plan.restored_kw == 550
    assert settled(plan, "a5") == pytest.approx(122 / 120, abs=0.01)


def test_a_regulator_fed_from_behind_runs_away_unless_it_is_reversible_or_planned(study, checked):
    def model(more=""):
        parts = regulator("reg", "a3", "a3r", 125, more), "Edit Line.sw_a4 bus1=a3r"
        return two_feeders(*parts)

    assert checked(study(model(), **FAULT)).restored_kw == 200
    assert checked(study(model(), **FAULT, control={"regulators": "planned"})).restored_kw == 500
    assert (
        checked(
            study(model("reversible=yes revvreg=121 revband=2 revthreshold=10"), **FAULT)
        ).restored_kw
        == 500
    )


def test_regulators_in_cascade(study, checked):
    parts = [regulator("one", "b2", "b3"), line("l1", "b3", "b4", 12), regulator("two", "b4", "b5")]
    parts += [line("l2", "b5", "b6", 12), tie("tie", "b6", "a4")]
    plan = checked(study(two_feeders(near=1000, far=900, tied="\n".join(parts)), **WARM))
    assert plan.restored_kw == 1900


def test_the_models_own_pv_returns_and_its_other_generation_stays_off(study, checked):
    ders = (
        "New PVSystem.pv bus1=a4 kv=12.47 kva=400 pmpp=400",
        "New Generator.g bus1=a3 kv=12.47 kw=200",
    )
    storage = "New Storage.s bus1=b2 kv=12.47 kwrated=50 kwhrated=500 state=discharging"
    plan = checked(study(two_feeders(*ders, storage), **FAULT))
    assert plan.sources().kw.iloc[-1] == pytest.approx(500 + 100 - 50 - 400, rel=0.01)


def test_a_generator_that_holds_its_voltage_is_fixed_at_its_kvar(study, checked):
    unit = "New Generator.g bus1=b2 kv=12.47 kw=50 model=3 vpu=1.0 maxkvar=200 minkvar=-200"
    assert operations(checked(study(two_feeders(unit), **FAULT))) == USUAL


def test_an_island_holds_its_voltage(study, checked):
    unit = {"name": "unit", "bus": "a4", "kw": 1200, "kvar": 300, "voltage": 1.03}
    plan = checked(study(two_feeders(tied=""), **FAULT, generator=[unit]))
    assert settled(plan, "a3") == pytest.approx(1.03, abs=0.001)


def test_a_low_voltage_does_not_hide_cold_load(study, checked):
    plan = checked(study(two_feeders(near=0, far=900, km=20), **FAULT, limits={"v_min": 0.85}))
    peak = plan.sources().kw.max()
    assert plan.order().v_min.min() < 0.93
    assert peak > 2 * 900 + 100


@pytest.mark.parametrize(
    ("after", "lost_kw"),
    [
        ("Set LoadMult=0.5", 250),
        (
            (
                "New Loadshape.day npts=2 interval=12 mult=[0.1 0.2]\nBatchEdit Load..* "
                "daily=day\nSet Mode=daily"
            ),
            500,
        ),
        ("Edit Load.far xfkva=1000 allocationfactor=0.4 pf=1", 700),
        ("Set MaxIterations=1", 500),
    ],
)
def test_settings_that_a_model_ends_with(study, checked, after, lost_kw):
    plan = checked(study(two_feeders(after=after), **FAULT, time={"shapes": "none"}))
    assert plan.lost_kw == plan.restored_kw == lost_kw
    assert plan.sources().kw.iloc[-1] == pytest.approx(
        lost_kw + (50 if lost_kw == 250 else 100), rel=0.01
    )


def test_a_50_hz_model_leaves_nothing_behind_for_the_next(study):
    sixty = study(two_feeders(km=8, pf=0.8), **FAULT)
    first = settled(cosim.plan(sixty), "a4")
    fifty = two_feeders().replace("Clear", "Clear\nSet DefaultBaseFrequency=50")
    assert cosim.plan(study(fifty, name="fifty", **FAULT)).restored_kw == 500
    assert settled(cosim.plan(sixty), "a4") == pytest.approx(first, abs=1e-5)


def test_a_bus_added_after_the_voltage_bases_is_still_in_per_unit(study):
    commands = [line("late", "a4", "new"), load("late", "new", 10)]
    plan = cosim.plan(study(two_feeders(), **FAULT, commands=commands))
    assert settled(plan, "new") == pytest.approx(1, abs=0.01)


def test_switches_of_zero_impedance(study):
    model = two_feeders().replace("r1=0.1 x1=0.1 r0=0.1 x0=0.1", "r1=0 x1=0 r0=0 x0=0")
    plan = cosim.plan(study(model, **FAULT))
    assert plan.restored_kw == 500
    assert "micro-ohm" in plan.warnings[0]


def test_a_dead_delta_part_does_not_float_and_freeze_the_solution(study, checked):
    model = two_feeders(*SECONDARIES["delta secondary"], km=5, bases="12.47 0.48")
    plan = checked(
        study(
            model,
            faults=["Bus.a3"],
            switching={
                "switchable_loads": ["Load.*"],
                "protective": ["Line.*"],
                **BEFORE_ISOLATION,
            },
        )
    )
    volts = plan.voltages(buses=["b2"]).groupby("minute").voltage_pu.mean()
    assert volts[1] - volts[2] == pytest.approx(400 * 5 * 0.3 / 12.47**2 / 1e3, rel=0.05)


def test_a_limit_that_is_broken_already_may_stay_so_and_get_no_worse(study, checked):
    elsewhere = line("thin", "source", "c1", amps=amps_for(100)), load("heavy", "c1", 200)
    path = study(two_feeders(*elsewhere), **FAULT)
    assert [each["element"] for each in inspected(path)["broken_limits"]] == ["Line.thin"]
    assert checked(path).restored_kw == 500
    assert checked(study(two_feeders(amps=amps_for(90)), **FAULT)).restored_kw == 0


def test_default_ratings_are_named_but_a_switch_has_none(study):
    model = two_feeders("New Line.spur bus1=b2 bus2=b3")
    assert inspected(study(model))["default_ratings"] == ["Line.spur"]


def test_a_state_with_no_solution_is_a_violation_and_the_replay_goes_on(study):
    path = study(two_feeders(near=0, far=3000, km=40), **FAULT, cold_load={"peak": 20})
    result = cosim.validate(path, [{"action": a, "element": e} for a, e in USUAL])
    assert not result.holds
    assert np.isfinite(result.voltages().voltage_pu.iloc[0])


def test_a_control_that_hunts_is_no_solution_and_no_crash(study):
    hunting = (
        "New Capacitor.c bus1=a4 kv=12.47 kvar=3000 states=[0]\nNew CapControl.c "
        "capacitor=c element=Line.sw_a4 terminal=2 type=voltage ptratio=60 on=119 off=119.5"
    )
    path = study(two_feeders(km=4, tied=f"{tie('tie', 'b2', 'a4')}\n{hunting}", pu=1.0), **FAULT)
    result = cosim.validate(path, [{"action": a, "element": e} for a, e in USUAL])
    assert result.violations[0].kind == "no_solution"
    assert cosim.plan(path).verified


def test_what_cannot_be_modelled_is_refused_by_name(study):
    with pytest.raises(cosim.InputError, match=r"cannot model Isource\.odd"):
        cosim.plan(study(two_feeders("New Isource.odd bus1=b2 amps=1"), **FAULT))


def test_a_wye_generator_behind_a_delta_winding_settles(shared):
    plan = cosim.plan(shared / "cases" / "iowa240.toml")
    assert plan.restored_kw == pytest.approx(461.85)
    assert "Connected in delta, as their bus has no ground: Generator.gen3" in " ".join(
        plan.warnings
    )


def test_many_laterals_are_held_back_with_a_few_switches(study, checked):
    trunk = [switch(f"t{n}", f"t{n - 1}" if n else "a4", f"t{n}") for n in range(4)]
    laterals = [
        f"{switch(f'l{n}', f't{n // 5}', f'l{n}')}\n{load(f'l{n}', f'l{n}', 40 + n)}"
        for n in range(20)
    ]
    plan = checked(
        study(two_feeders(*trunk, *laterals, near=0, far=0, amps=amps_for(1500)), **FAULT)
    )
    assert plan.restored_kw == sum(range(40, 60))
    assert plan.operations <= 6
