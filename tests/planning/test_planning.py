"""The method, on networks small enough to work out by hand."""

import math

import pytest
from conftest import TESTS
from models import (
    BEFORE_ISOLATION,
    FAULT,
    QUICK_TO_COOL,
    WARM,
    amps_for,
    circuit,
    cuts,
    line,
    load,
    operations,
    regulator,
    riverside,
    switch,
    tie,
    two_feeders,
)
from oracle import Oracle
from searching import FINISHING, QUICK_STARTS, plan_without, search_replay

import cosim
from cosim.base.budget import Mechanism
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.network.state import State
from cosim.opendss.judging.replay import Replay
from cosim.opendss.reading.loading import read_model
from cosim.opendss.solving.simulator import Simulator
from cosim.optimize.solver import Solver

LOADS = {"switchable_loads": ["Load.*"]}


def test_it_isolates_the_fault_and_closes_the_tie(study, checked):
    plan = checked(study(two_feeders(), **FAULT))
    assert [(s.minute, s.action, s.element, s.purpose) for s in plan.steps] == [
        (0, "open", "Line.breaker_a", "trip"),
        (1, "open", "Line.sw_a3", "isolate"),
        (2, "close", "Line.tie", "restore"),
    ]
    assert (plan.lost_kw, plan.restored_kw, plan.operations) == (500, 500, 2)
    assert plan.unserved_kwh == pytest.approx(500 * 2 / 60, abs=0.05)
    assert plan.clearance == ("Line.breaker_a", "Line.sw_a3")


@pytest.mark.parametrize("scale", [1.0, 1.25, 1.5])
@pytest.mark.parametrize("bus", ["n1", "n3", "m1", "s1"])
def test_stage_1_equals_brute_force_on_the_small_example(study, checked, bus, scale):
    model = (
        riverside()
        .replace(" normamps=120 emergamps=140", "")
        .replace("\nSolve", f"\nSet LoadMult={scale}\nSolve")
    )
    plan = checked(study(model, faults=[f"Bus.{bus}"], cold_load={"peak": 1}))
    assert plan.restored_kw == pytest.approx(scale * Oracle(model, [bus]).best_kw())


def test_narrow_misses_on_some_feeders_leave_no_other_feeder_dark(study):
    """Each backup has room for one cold section of 300 kW. A second misses by 10 kW, in AC."""
    lines = []
    for n in range(16):
        lines += [
            switch(f"breaker_a{n}", "source", f"a{n}"),
            line(f"fault{n}", f"a{n}", f"a{n}_0"),
            *(switch(f"sw{n}_{z}", f"a{n}_{z - 1}", f"a{n}_{z}") for z in (1, 2, 3)),
            *(load(f"l{n}_{z}", f"a{n}_{z}", 300) for z in (1, 2, 3)),
            switch(f"breaker_b{n}", "source", f"b{n}"),
            line(f"backup{n}", f"b{n}", f"b{n}_end", amps=amps_for(890)),
            tie(f"tie{n}", f"b{n}_end", f"a{n}_3"),
        ]
    path = study(circuit(*lines), faults=[f"Line.fault{n}" for n in range(16)])
    assert plan_without(path, Mechanism.ANNEALING, Mechanism.STAGE_1).restored_kw == 16 * 300


def test_a_pick_up_that_fails_by_a_hair_waits_a_minute_and_not_for_all_load_to_cool():
    """The forecast names minute 24, at which the line carries 100.1 %."""
    plan = plan_without(TESTS / "cases/underway/stuck_tie.toml", *QUICK_STARTS)
    assert (plan.steps[-1].minute, plan.steps[-1].element) == (25, "Line.sw_a5")


def with_a_second_choice(*more, **options):
    """Both loads seem to fit and do not. Only a cut shows stage 1 that "spur" fits instead."""
    spur = switch("sw_spur", "a4", "a5"), load("spur", "a5", 0.9 * options["near"])
    return two_feeders(*spur, *more, **options)


UNIT = {"name": "unit", "bus": "site", "kw": 1410, "kvar": 500}


@pytest.mark.parametrize(
    ("model", "keys", "kind", "kw"),
    [
        (
            with_a_second_choice(near=1300, far=1000, km=15),
            {"limits": {"v_min": 0.922}},
            "voltage",
            2170,
        ),
        (
            with_a_second_choice(near=900, far=1000, km=12, amps=amps_for(2050)),
            {"limits": {"v_min": 0.9}},
            "loading",
            1810,
        ),
        (
            with_a_second_choice(line("long", "a4", "site", 10), near=400, far=1000, tied=""),
            {"generator": [UNIT]},
            "generator",
            1360,
        ),
    ],
    ids=["voltage", "loading", "generator"],
)
def test_a_cut_mends_a_limit_that_losses_break(study, checked, model, keys, kind, kw):
    path = study(model, **WARM, **keys)
    assert checked(path).restored_kw == kw
    plan = plan_without(path, *QUICK_STARTS, *FINISHING)
    cut = cuts(plan)[0]
    assert cut.kind == kind
    assert min(cut.linear, cut.ac) < cut.limit < max(cut.linear, cut.ac)
    assert plan.restored_kw == kw
    assert plan_without(path, *QUICK_STARTS, *FINISHING, Mechanism.CUTS).restored_kw < kw


def test_stage_2_brings_back_first_what_serves_most_energy(study, checked):
    spur = switch("sw_spur", "a4", "a5"), load("spur", "a5", 280)
    path = study(two_feeders(*spur, near=300, far=100, amps=amps_for(1150)), **QUICK_TO_COOL)
    plan = checked(path)
    assert plan.restored_kw == 680
    # 400 kW at once. Then 100 + 400 * (1 + exp(-0.1 * (t - 10))) + 2 * 280 <= 1150 at t = 25.
    assert plan.unserved_kwh == pytest.approx((400 * 3 + 280 * (3 + 25)) / 60, rel=0.04)


@pytest.mark.parametrize(("near", "spur", "held"), [(300, 120, "sw_spur"), (120, 300, "sw_a4")])
def test_stage_2_holds_back_the_section_whose_wait_costs_least_energy(study, near, spur, held):
    branch = switch("sw_spur", "a4", "a5"), load("spur", "a5", spur)
    model = two_feeders(*branch, near=near, far=100, amps=amps_for(1000))
    plan = plan_without(study(model, **FAULT), *QUICK_STARTS, *FINISHING)
    assert (plan.restored_kw, plan.operations, operations(plan)[-1]) == (520, 4, ("close", held))


def test_stage_2_holds_back_the_fewest_sections(study, checked):
    chain = [
        (switch(f"s{n}", f"a{n + 4}", f"a{n + 5}"), load(f"l{n}", f"a{n + 5}", 100))
        for n in range(4)
    ]
    model = two_feeders(*sum(chain, ()), near=0, far=100, amps=amps_for(850))
    plan = checked(study(model, **FAULT))
    assert (plan.restored_kw, plan.operations) == (500, 4)  # 300 kW at once, then 200


def test_the_rows_of_both_stages_have_their_names_in_the_lp_file(study, tmp_path, monkeypatch):
    import pyomo.environ  # noqa: F401

    solve, written = Solver.solve, {"stage_1": "", "stage_2": ""}

    def writing(self, *given, **named):
        self.model.write(str(tmp_path / "lp"), "lp", io_options={"symbolic_solver_labels": True})
        written[self.model.name] += (tmp_path / "lp").read_text()
        return solve(self, *given, **named)

    monkeypatch.setattr(Solver, "solve", writing)
    plan_without(
        study(two_feeders(near=300, far=500, amps=amps_for(1400)), **FAULT),
        *QUICK_STARTS,
    )
    first, second = written.values()
    assert all(name in first for name in ("fed_by_parent", "healthy_supplied", "wave"))
    assert all(name in second for name in ("stays_on", "held_by_a_switch", "limit"))


def test_a_plan_blind_to_cold_load_fails_and_one_that_waits_holds(study, checked):
    path = study(
        two_feeders(near=300, far=500, amps=amps_for(1400)),
        **QUICK_TO_COOL,
        switching=BEFORE_ISOLATION,
    )
    blind = cosim.plan(cosim.load_scenario(path, overrides={"cold_load.peak": 1}))
    broken = cosim.validate(path, blind).violations[0]
    assert (broken.element, broken.value) == ("Line.backup", pytest.approx(1700 / 14, rel=0.01))

    plan = checked(path)
    assert operations(plan) == [
        ("open", "sw_a4"),
        ("close", "tie"),
        ("open", "sw_a3"),
        ("close", "sw_a4"),
    ]
    # 100 + 500 * (1 + exp(-0.1 * (t - 10))) + 2 * 300 <= 1400, t minutes after the tie at minute 2
    assert plan.steps[-1].minute == pytest.approx(2 + 10 + 10 * math.log(500 / 200), abs=1)
    assert plan.restored_kw == 800


def test_load_that_is_back_within_the_threshold_is_not_cold(study, checked):
    model = two_feeders(near=0, far=800, amps=amps_for(1000))
    assert checked(study(model, **FAULT)).restored_kw == 0
    assert checked(study(model, **FAULT, outage_minutes=1)).restored_kw == 800


def test_what_cannot_be_switched_within_the_horizon_stays_off(study, checked):
    model = two_feeders(near=450, far=500, amps=amps_for(1530))
    plan = checked(
        study(
            model,
            **FAULT,
            switching={"horizon_minutes": 30},
            cold_load={"hold_minutes": 0, "decay_per_minute": 0.5},
        )
    )
    assert plan.restored_kw == 950
    slow = {"manual": ["Line.sw_*"], "horizon_minutes": 75}
    plan = checked(
        study(
            model, **FAULT, switching=slow, cold_load={"hold_minutes": 0, "decay_per_minute": 0.5}
        )
    )
    assert plan.restored_kw == 500


def test_only_a_planned_tap_rescues_the_far_end(study, checked):
    parts = (
        regulator("reg", "b2", "b3", volts=118),
        line("long", "b3", "b4", 16),
        tie("tie", "b4", "a4"),
    )
    model = two_feeders(near=0, far=1500, tied="\n".join(parts))
    assert checked(study(model, **WARM)).restored_kw == 0
    plan = checked(study(model, **WARM, control={"regulators": "planned"}))
    assert plan.restored_kw == 1500
    assert [s.element for s in plan.steps if s.action == "tap"] == ["Transformer.reg"]


def test_only_a_planned_capacitor_rescues_the_far_end(study, checked):
    bank = "New Capacitor.bank bus1=b2 kv=12.47 kvar=900 states=[0]"
    model = two_feeders(bank, near=0, far=1000, pf=0.75, km=14)
    assert checked(study(model, **WARM)).restored_kw == 0
    plan = checked(study(model, **WARM, control={"capacitors": "planned"}))
    assert plan.restored_kw == 1000
    assert ("close", "bank") in operations(plan)


def test_no_setting_is_changed_without_need(study, checked):
    planned = {"regulators": "planned", "capacitors": "planned"}
    plan = checked(study(riverside(), faults=["Line.n1_n2"], control=planned))
    assert {step.element.partition(".")[0] for step in plan.steps} == {"Line"}


def test_priorities_change_which_load_returns(study, checked):
    model = two_feeders(amps=amps_for(450))
    assert checked(study(model, **WARM, switching=LOADS)).restored_kw == 300
    assert (
        checked(study(model, **WARM, switching=LOADS, priority={"load.FAR": 5})).restored_kw == 200
    )


@pytest.mark.parametrize("switching", [{}, LOADS])
def test_one_large_priority_does_not_hide_the_other_loads(study, checked, switching):
    spur = switch("spur", "a2", "spur"), load("spur", "spur", 60), tie("second", "b2", "spur")
    model = two_feeders(*spur, amps=amps_for(400))
    plan = checked(study(model, **WARM, switching=switching, priority={"Load.far": 1000}))
    assert plan.restored_kw == 260


def test_loads_of_one_bus_switch_together_and_the_largest_goes_first(study, checked):
    model = two_feeders(load("twin", "a4", 200), amps=amps_for(1120))
    plan = checked(study(model, **FAULT, switching=LOADS))
    assert plan.restored_kw == 700
    assert [step for step in operations(plan) if step[1] in ("near", "far", "twin")] == [
        ("open", "near"),
        ("close", "near"),
    ]


def test_a_generator_is_the_last_resort(study, checked):
    unit = {"name": "unit", "bus": "a4", "kw": 1200, "kvar": 300}
    assert ("close", "unit") not in operations(
        checked(study(two_feeders(), **FAULT, generator=[unit]))
    )
    plan = checked(study(two_feeders(tied=""), **FAULT, generator=[unit]))
    assert operations(plan) == [("open", "sw_a3"), ("close", "unit")]


def three_feeders():
    return two_feeders(
        switch("sw_b3", "b2", "b3"),
        load("moved", "b3", 600),
        switch("breaker_c", "source", "c1"),
        line("c", "c1", "c2", amps=amps_for(650)),
        tie("tie_bc", "c2", "b3"),
        near=0,
        amps=amps_for(750),
    )


def test_healthy_load_moves_to_a_third_feeder_to_make_room(study, checked):
    plan = checked(study(three_feeders(), **FAULT))
    assert plan.restored_kw == 200
    assert operations(plan).index(("open", "sw_b3")) + 1 == operations(plan).index(
        ("close", "tie_bc")
    )
    assert plan.summary()["interrupted_kw"] == 600


def test_a_closed_transfer_interrupts_no_one(study, checked):
    plan = checked(study(three_feeders(), **FAULT, switching={"transfer": "closed"}))
    assert operations(plan).index(("close", "tie_bc")) + 1 == operations(plan).index(
        ("open", "sw_b3")
    )
    assert plan.summary()["interrupted_kw"] == 0


def test_a_parallel_that_fails_in_ac_gives_way_to_an_open_transfer(study, checked):
    other = (
        "New Vsource.other bus1=c0 basekv=12.47 angle=25 mvasc3=1e5 mvasc1=1e5\nEdit "
        "Line.breaker_c bus1=c0"
    )
    model = three_feeders().replace("Set VoltageBases", f"{other}\nSet VoltageBases")
    plan = checked(study(model, **FAULT, switching={"transfer": "closed"}))
    assert plan.restored_kw == 200
    assert plan.summary()["interrupted_kw"] == 600


def test_healthy_customers_do_not_wait_for_a_crew(study, checked):
    assert (
        checked(study(three_feeders(), **FAULT, switching={"manual": ["Line.tie_bc"]})).restored_kw
        == 0
    )


def test_two_feeders_swap_customers_when_neither_can_go_first(study, checked):
    model = two_feeders(
        switch("sw_b3", "b2", "b3"),
        load("large", "b3", 700),
        switch("breaker_c", "source", "c1"),
        line("c", "c1", "c2", amps=amps_for(740)),
        switch("sw_c3", "c2", "c3"),
        load("small", "c3", 300),
        tie("tie_b3", "c2", "b3"),
        tie("tie_c3", "b2", "c3"),
        near=0,
        amps=amps_for(850),
    )
    plan = checked(study(model, **FAULT))
    assert (plan.restored_kw, plan.operations) == (200, 6)


def test_a_protective_device_closes_again_once_the_fault_is_isolated(study, checked):
    switching = {"protective": ["Line.breaker_*"], "manual": ["Line.sw_*"]}
    plan = checked(study(two_feeders(), faults=["Bus.a4"], switching=switching))
    assert [(s.minute, s.action, s.element) for s in plan.steps] == [
        (0, "open", "Line.breaker_a"),
        (30, "open", "Line.sw_a4"),
        (31, "close", "Line.breaker_a"),
    ]


def test_a_fault_on_a_switch_takes_out_that_line_alone(study, checked):
    plan = checked(study(two_feeders(), faults=["Line.sw_a3"]))
    assert operations(plan) == [("close", "tie")]


@pytest.mark.parametrize(
    ("model", "keys", "reason", "element"),
    [
        (two_feeders(tied=""), {}, "no_tie", None),
        (two_feeders(), {"switching": {"locked": ["Line.tie"]}}, "locked", "Line.tie"),
        (two_feeders(amps=amps_for(300)), {}, "limit", "Line.backup"),
    ],
)
def test_where_nothing_can_be_restored_it_says_why(study, checked, model, keys, reason, element):
    plan = checked(study(model, **FAULT, **keys))
    assert [step.purpose for step in plan.steps] == ["trip"]
    assert {zone.zone: (zone.kw, zone.reason, zone.element) for zone in plan.dark_zones} == {
        "Bus.a1": (0, "faulted", None),
        "Bus.a3": (300, reason, element),
        "Bus.a4": (200, reason, element),
    }


def test_with_no_time_at_all_there_is_still_a_first_plan(study, checked):
    plan = checked(study(two_feeders(amps=amps_for(600)), **FAULT, solver={"time_limit": 1e-3}))
    assert (plan.time_limited, plan.stopped, plan.restored_kw) == (True, "the time limit", 200)


def test_the_best_plan_so_far_is_shown_and_only_improves(study):
    said = []
    plan = cosim.plan(study(three_feeders(), **FAULT), progress=said.append)
    assert [text for text in said if "so far" in text] == [
        "Best so far: 200 of 200 kW in 4 operations"
    ]
    assert plan.stopped == "all within reach is restored"


def test_a_second_search_shows_only_what_beats_the_first(study):
    """It starts from nothing again, now with the bank, which cannot ease the backup's overload."""
    model = two_feeders("New Capacitor.bank bus1=b2 kv=12.47 kvar=50", amps=amps_for(600))
    said = []
    cosim.plan(study(model, **FAULT, control={"capacitors": "planned"}), progress=said.append)
    assert [text for text in said if "so far" in text] == [
        "Best so far: 200 of 500 kW in 3 operations"
    ]


def test_a_fault_that_loses_no_load(study, checked):
    plan = checked(
        study(
            circuit(load("one", "source", 10), switch("spur", "source", "end")), faults=["Bus.end"]
        )
    )
    assert (plan.lost_kw, plan.operations) == (0, 0)


def test_another_solver_finds_an_equal_plan():
    pytest.importorskip("pyscipopt")
    highs = cosim.plan("example:riverside")
    scip = cosim.plan(cosim.load_scenario("example:riverside", overrides={"solver.name": "scip"}))
    assert (scip.restored_kw, scip.operations) == (highs.restored_kw, highs.operations)


def test_an_unknown_solver_is_refused_even_where_none_is_needed(study):
    with pytest.raises(cosim.InputError, match=r"solver\.name"):
        cosim.plan(study(two_feeders(tied=""), **FAULT, solver={"name": "nonesuch"}))


def test_a_replay_starts_again_with_its_reversible_regulators_facing_forward(study):
    """Before the fault it carries less than its threshold, so no power flow turns it back."""
    reversible = regulator("reg", "a4", "a5", more="reversible=yes revvreg=122 revthreshold=50")
    model = two_feeders(reversible, load("end", "a5", 20), tied=tie("tie", "b2", "a5"))
    scenario = cosim.load_scenario(study(model, **WARM))
    read = read_model(scenario)
    with Replay(read, pose_problem(find_outage(read.network, scenario))) as replay:
        replay.run([cosim.Step(1, "open", "Line.sw_a3"), cosim.Step(2, "close", "Line.tie")])
        replay.restart()
        again = replay.simulator.solve(State(replay.problem.outage, before_fault=True), 0)
        assert again == pytest.approx(replay.normal, rel=0.01, abs=0.01)


def test_a_search_gives_up_on_a_control_as_soon_as_it_hunts(study):
    hunting = (
        "New Capacitor.c bus1=a4 kv=12.47 kvar=3000 states=[0]\nNew CapControl.c "
        "capacitor=c element=Line.sw_a4 terminal=2 type=voltage ptratio=60 on=119 off=119.5"
    )
    model = two_feeders(km=4, tied=f"{tie('tie', 'b2', 'a4')}\n{hunting}", pu=1.0)
    scenario = cosim.load_scenario(study(model, **FAULT))
    read = read_model(scenario)
    with search_replay(read, pose_problem(find_outage(read.network, scenario))) as replay:
        replay.advance(1, [cosim.Step(1, "open", "Line.sw_a3")])
        replay.advance(2, [cosim.Step(2, "close", "Line.tie")])
        assert [violation.kind for violation in replay.violations] == ["no_solution"]
        assert replay.simulator.engine.dss.Solution.ControlIterations() == 3  # on, off, on


@pytest.mark.comparison
def test_a_section_whose_loads_have_switches_is_not_held_back():
    """The last section has room for one small load, hours after the others."""
    steps = cosim.plan("example:rated_1").steps
    switches = [s.element for s in steps if s.element.startswith("Line.") and s.purpose != "trip"]
    assert len(set(switches)) == len(switches) == 6


def test_a_topology_that_is_excluded_is_not_proposed_again(study, monkeypatch):
    """The way over the first tie has no AC solution, which no linear model can know."""
    solve = Simulator.solve

    def failing(self, state, *more):
        return None if "Line.tie" in state.closed else solve(self, state, *more)

    monkeypatch.setattr(Simulator, "solve", failing)
    other = switch("breaker_c", "source", "c"), tie("slow", "c", "a4")
    path = study(two_feeders(*other), switching={"manual": ["Line.slow"]}, **WARM)
    plan = plan_without(path, *QUICK_STARTS)
    assert [(cut.kind, cut.element) for cut in cuts(plan)] == [("no_solution", "Line.tie")]
    assert [each.closes for each in plan.rounds if each.closes] == [("Line.slow",)]
    assert plan.restored_kw == 500


def lateral_first():
    """The far 500 kW, cold, need all the voltage there is, so they have to come before the 600."""
    return circuit(
        switch("breaker_a", "source", "a1"),
        line("fault", "a1", "a2"),
        switch("sw", "a2", "a3"),
        switch("sw_near", "a3", "a4"),
        load("near", "a4", 600),
        switch("sw_far", "a3", "a5"),
        line("long", "a5", "a6", km=20),
        load("far", "a6", 500),
        switch("breaker_b", "source", "b1"),
        line("backup", "b1", "b2", km=11),
        tie("tie", "b2", "a3"),
        pu=1.02,
    )


@pytest.mark.parametrize("switchable", [[], ["Load.*"]])
def test_stage_2_picks_the_smaller_load_up_first_where_only_that_order_holds(
    study, checked, switchable
):
    path = study(lateral_first(), **FAULT, switching={"switchable_loads": switchable})
    assert checked(path).restored_kw == 1100
    assert plan_without(path, Mechanism.STAGE_2).restored_kw == 600


@pytest.mark.parametrize(("most", "kw"), [(2, 400), (3, 400), (4, 800)])
def test_a_cap_on_operations_holds_load_back_at_a_main_switch_and_not_at_each_fuse(
    study, checked, most, kw
):
    """Two trunk sections with twenty fused loads of 20 kW each. Cold, only one fits at a time."""
    fused = [
        text
        for bus in ("a3", "a4")
        for n in range(20)
        for text in (
            switch(f"fuse_{bus}_{n}", bus, f"{bus}_{n}"),
            load(f"{bus}_{n}", f"{bus}_{n}", 20),
        )
    ]
    model = two_feeders(*fused, near=0, far=0, amps=amps_for(1450), km=0.1)
    path = study(model, **QUICK_TO_COOL, switching={"max_operations": most, **BEFORE_ISOLATION})
    assert checked(path).restored_kw >= kw
    assert plan_without(path, Mechanism.ANNEALING, Mechanism.STAGE_1).restored_kw >= 400


def test_a_feeder_that_falls_short_in_time_is_asked_for_less(study):
    """Stage 1 takes each earlier load as cooled by the horizon, but there is time for few waits."""
    laterals = [
        text
        for n in range(8)
        for text in (switch(f"fuse_{n}", "a4", f"l{n}"), load(f"l{n}", f"l{n}", 100 + 10 * n))
    ]
    model = two_feeders(*laterals, near=0, far=0, amps=amps_for(1330), km=0.1)
    plan = plan_without(
        study(model, **QUICK_TO_COOL, switching={"horizon_minutes": 45, **BEFORE_ISOLATION}),
        *QUICK_STARTS,
    )
    asked = [each.linear_kw for each in plan.rounds if each.closes]
    assert "these routes are held to less load" in [cut.cut for cut in cuts(plan)]
    assert asked[1] < asked[0]


def test_the_switches_that_hold_load_back_do_not_make_the_same_load_seem_a_gain(study):
    """Seven laterals come back in nine operations, of which stage 1 foresees only five."""
    laterals = [
        text
        for n in range(8)
        for text in (switch(f"fuse_{n}", "a4", f"l{n}"), load(f"l{n}", f"l{n}", 100 + n))
    ]
    model = two_feeders(*laterals, near=0, far=0, amps=amps_for(1080), km=0.1)
    plan = plan_without(
        study(model, **QUICK_TO_COOL, switching={"horizon_minutes": 45, **BEFORE_ISOLATION}),
        *QUICK_STARTS,
    )
    assert (plan.restored_kw, plan.operations, len(plan.rounds)) == (728, 9, 1)


def test_a_section_that_is_too_high_on_its_own_comes_on_with_the_load_behind_it(study):
    """Alone, the bank lifts the end of 4 ohms by 2,400 * 4 / 12.47**2 / 1,000 = 0.062 pu."""
    bank = "New Capacitor.bank bus1=a4 kv=12.47 kvar=2400"
    model = two_feeders(bank, near=1400, far=10, km=10, pf=0.8)
    keys = FAULT | {"cold_load": {"peak": 1.05}}
    assert plan_without(study(model, **keys), *QUICK_STARTS, *FINISHING).restored_kw == 1410
