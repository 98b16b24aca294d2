"""`simulate` gives the answers of `validate`, a step at a time."""

import gc
import random
import tempfile

import highspy
import pytest
from conftest import fewer_examples
from hypothesis import given
from models import FAULT, QUICK_TO_COOL, WARM, amps_for, load, steps_of, two_feeders
from opendssdirect import dss
from random_networks import networks

import cosim
from cosim import InputError


def as_validate_says(verdict, scenario, steps):
    checked = cosim.validate(scenario, steps)
    figures = "holds", "restored_kw", "unserved_kwh", "operations"
    assert [getattr(verdict, key) for key in figures] == [getattr(checked, key) for key in figures]
    ours, theirs = (
        sorted(((v.step, v.minute, v.kind, v.element), v.value or 0) for v in each.violations)
        for each in (verdict, checked)
    )
    assert [key for key, _ in ours] == [key for key, _ in theirs]
    assert [value for _, value in ours] == pytest.approx([v for _, v in theirs], rel=2e-3, abs=1e-3)


def drive(scenario, dice, more=(), turns=9):
    """Random steps, trials, waits and undos. Some of the steps break the rules."""
    with cosim.simulate(scenario) as simulation:
        earlier = []
        for _ in range(turns):
            action, element, *tap = dice.choice([*simulation.options(), *more])
            if dice.random() < 0.15 and action in ("open", "close"):
                action = {"open": "close", "close": "open"}[action]
            position, steps = next(iter(tap), None), simulation.steps
            trial = simulation.what_if(action, element, position=position)
            assert simulation.steps == steps
            simulation.what_if(*dice.choice(simulation.options()))
            earlier.append((steps, simulation.minute, simulation.verdict.holds))
            verdict = simulation.do(action, element, position=position)
            assert (verdict.holds, verdict.restored_kw) == (trial.holds, trial.restored_kw)
            as_validate_says(verdict, scenario, simulation.steps)
            if dice.random() < 0.3:
                simulation.wait(dice.choice([0.5, 3, 20]))
            if dice.random() < 0.5 - 0.4 * verdict.holds:
                simulation.undo()
                now = simulation.steps, simulation.minute, simulation.verdict.holds
                assert now == earlier.pop()


@fewer_examples()
@given(networks)
def test_each_answer_equals_validate_on_the_same_steps(drawn):
    dice = random.Random(drawn.model)
    for unit in drawn.generators:
        unit["kwh"] = 600
    switching = {"switchable_loads": ["Load.x_01*"], "transfer": dice.choice(["open", "closed"])}
    with tempfile.TemporaryDirectory() as folder:
        drive(drawn.save(folder, switching=switching), dice)


def test_that_is_so_with_shapes_a_battery_taps_and_a_bank():
    planned = {"control.regulators": "planned", "control.capacitors": "planned"}
    scenario = cosim.load_scenario("example:riverside_evening", overrides=planned)
    taps = [("tap", "Transformer.south_regulator", position) for position in (-3, 2, 9)]
    drive(scenario, random.Random(1), taps, turns=12)


def test_undo_puts_a_regulator_back_where_it_was():
    """Within its dead band it stays wherever the last solve has left it."""
    with cosim.simulate("example:riverside") as tried, cosim.simulate("example:riverside") as fresh:
        tried.follow(cosim.Step(**s) for s in steps_of("1 open sw_n3; 2 close tie_south_north"))
        tried.undo()
        tried.undo()
        after = [each.do("open", "sw_n5") for each in (tried, fresh)]
        assert after[0] == after[1]
        assert tried._point.replay.frames[-1].positions == fresh._point.replay.frames[-1].positions


def test_a_step_comes_as_soon_as_the_rules_and_the_clock_allow(study):
    keys = {"manual": ["Line.sw_a3"], "switchable_loads": ["Load.near", "Load.twin"]}
    simulation = cosim.simulate(study(two_feeders(load("twin", "a3", 10)), switching=keys, **WARM))
    simulation.do("Open", "SW_A3")
    simulation.do("open", "Load.near")
    simulation.wait(10)
    assert simulation.do("close", "tie").restored_kw == 200
    assert [(s.minute, s.element) for s in simulation.steps] == [
        (30, "Line.sw_a3"),
        (30, "Load.near"),
        (30, "Load.twin"),
        (40, "Line.tie"),
    ]


def test_waiting_lets_the_cold_load_decay(study):
    simulation = cosim.simulate(study(two_feeders(amps=amps_for(950)), **QUICK_TO_COOL))
    for action, switch in (("open", "sw_a3"), ("open", "sw_a4"), ("close", "tie")):
        simulation.do(action, switch)
    assert not simulation.what_if("close", "sw_a4").holds
    simulation.wait(30)
    assert simulation.what_if("close", "sw_a4").holds


def test_the_options_are_what_the_rules_allow(study):
    simulation = cosim.simulate(study(two_feeders(), switching={"locked": ["Line.sw_a4"]}, **FAULT))
    assert set(simulation.options()) == {("open", "Line.sw_a3"), ("open", "Line.breaker_b")}
    simulation.do("open", "sw_a3")
    assert ("close", "Line.tie") in simulation.options()


def test_a_crew_and_the_way_back_can_be_driven_too(study):
    simulation = cosim.simulate(path := study(two_feeders(), repair={"minutes": 50}, **WARM))
    simulation.do("open", "sw_a3")
    assert ("start", "Line.fault") in simulation.options()
    for step in (("start", "Line.fault"), ("finish", "fault"), ("close", "breaker_a")):
        verdict = simulation.do(*step)
    assert [step.minute for step in simulation.steps] == [1, 1, 51, 51]
    as_validate_says(verdict, path, simulation.steps)


@pytest.mark.parametrize("log", [None, steps_of("1 open sw_a4")])
def test_the_planner_goes_on_from_where_it_stands(study, log):
    simulation = cosim.simulate(study(two_feeders(), log=log, **FAULT))
    assert simulation.plan().restored_kw == 500
    simulation.do("open", "sw_a3")
    simulation.wait(20)
    plan = simulation.plan()
    rest = [step for step in plan.steps if not step.done]
    assert (plan.verified, min(step.minute for step in rest) > simulation.minute) == (True, True)
    verdict = simulation.follow(plan.steps)
    assert (verdict.holds, verdict.restored_kw) == (True, 500)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda s: s.do("close", "Line.tye"), 'no element "Line.tye" .* Did you mean'),
        (lambda s: s.what_if("wiggle", "tie"), "action: should be open, close"),
        (lambda s: s.do("fault", "Line.backup"), "action: should be"),
        (lambda s: s.do("tap", "tie"), "is not a regulator"),
        (lambda s: s.do("open", None), "element: should be a name"),
        (lambda s: s.do("start", "Line.fault", crew=0), "crew: should be"),
        (lambda s: s.wait(-1), "wait: should be"),
        (lambda s: s.wait(float("nan")), "wait: should be"),
        (lambda s: s.undo(), "no step to take back"),
    ],
)
def test_a_wrong_call_is_refused_and_changes_nothing(study, call, said):
    simulation = cosim.simulate(study(two_feeders(), **FAULT))
    with pytest.raises(InputError, match=said):
        call(simulation)
    assert (simulation.steps, simulation.minute, simulation.verdict.holds) == ((), 0, True)


def test_two_simulations_and_the_users_own_circuit_leave_each_other_alone(study):
    allowed = dss.Basic.AllowChangeDir()
    dss.Text.Commands("Clear\nNew Circuit.mine\nNew Load.mine bus1=sourcebus kv=115 kw=7\nSolve")
    one, other = (cosim.simulate(study(two_feeders(), **WARM)) for _ in range(2))
    one.do("open", "sw_a3")
    assert not other.what_if("close", "tie").holds
    assert one.do("close", "tie").holds
    assert (dss.Circuit.Name(), dss.Loads.AllNames()) == ("mine", ["mine"])
    one.close()
    with pytest.raises(InputError, match="closed"):
        one.do("open", "tie")
    del other
    gc.collect()
    assert dss.Basic.AllowChangeDir() == allowed
    dss.Text.Command("Clear")


def test_a_notebook_shows_the_sentence_the_steps_and_the_diagram(study):
    hostile = two_feeders().replace("Line.tie", "Line.<b>tie")
    scenario = cosim.load_scenario(study(hostile, **WARM))
    plan = cosim.plan(scenario)
    (simulation := cosim.simulate(scenario)).follow(plan.steps)
    for shown, sentence in (
        (scenario, "At minute 0, 0 of 500 kW are back."),
        (plan, "Verified in AC: restores 500 of 500 kW"),
        (simulation, "At minute 2, 500 of 500 kW are back, in 2 operations."),
    ):
        page = shown._repr_html_()
        assert all(text in page for text in (sentence, "<td>Line.breaker_a</td>", "<svg"))
        assert "<b>tie" not in page


def test_the_milps_are_lp_files_that_another_solver_reads(study, tmp_path):
    path = study(two_feeders(amps=amps_for(950)), **QUICK_TO_COOL)
    stage_1, stage_2 = cosim.write_milps(path, tmp_path / "lp")
    for file, name in (
        (stage_1, "live(Bus.a3_via_Line.tie)"),
        (stage_2, "on(Bus.a4_via_Line.tie,minute_2)"),
    ):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(file))
        highs.run()
        chosen = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
        assert chosen[name] == pytest.approx(1)
    assert chosen["on(Bus.a3_via_Line.tie,minute_2)"] == 0  # cold, both at once are too much
    with pytest.raises(InputError, match="there is no MILP"):
        cosim.write_milps(study(two_feeders(tied=""), **FAULT), tmp_path / "none")
