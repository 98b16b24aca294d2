"""Planned work and repairs (rules 11 and 12), on networks small enough to work out by hand."""

import json

import openpyxl
import pandas as pd
import pytest
import tomli_w
from models import FAULT, WARM, amps_for, circuit, line, load, steps_of, switch, tie, two_feeders
from searching import plan_without, search_replay_of

import cosim
from cosim.base.budget import Mechanism
from cosim.inputs.steps import Step
from cosim.planning.carrying_out.homeward import back_onto_own_feeders
from cosim.repairs.day import _without_the_opening
from cosim.repairs.replanning import _until_the_repairs
from cosim.studies.store import expand_case

NO_BLINK = {"transfer": "closed", "interrupt_healthy": False}
REPAIR = {"minutes": {"*": 60}, "travel_minutes": 10}
DAY = "1 open sw_a3; 10 start fault; 70 finish fault; 71 close sw_a3; 72 close breaker_a"


def cable(**options):
    """As `two_feeders`, with 50 kW on the line that is called "fault"."""
    return two_feeders(load("own", "a2", 50), **options)


def brief(result):
    own = (step for step in result.steps if not step.done and step.purpose != "trip")
    return "; ".join(f"{s.minute:g} {s.action} {s.element.partition('.')[2]}" for s in own)


def fork():
    """Two laterals: "near" is 3 km from the source, with 100 kW; "far" 6 km, with 400 kW."""
    return circuit(
        line("trunk", "source", "j", km=3),
        switch("sw_near", "j", "n1"),
        line("near", "n1", "n2"),
        load("near", "n2", 100, more="numcust=90"),
        line("spur", "j", "k", km=3),
        switch("sw_far", "k", "f1"),
        line("far", "f1", "f2"),
        load("far", "f2", 400, more="numcust=10"),
    )


TWO_FAULTS = {"faults": ["Line.near", "Line.far"], "repair": REPAIR}


@pytest.mark.parametrize(
    ("order", "kind", "message"),
    [
        (
            DAY.replace("1 open sw_a3; ", "").replace("71 close sw_a3; ", ""),
            "not_isolated",
            "sw_a3",
        ),
        (
            DAY.replace("70 finish", "40 close sw_a3; 41 open sw_a3; 70 finish"),
            "not_isolated",
            "sw_a3",
        ),
        (DAY.replace("10 start", "9 start"), "crew", "cannot be at Line.fault before minute 10"),
        (DAY.replace("70 finish", "69 finish"), "crew", "cannot be finished before minute 70"),
        (DAY.replace("10 start fault; ", ""), "crew", "no crew has started"),
        (DAY.replace("70 finish fault", "70 finish backup"), "no_job", "Line.backup has no fault"),
    ],
)
def test_validate_names_each_breach_of_a_job(study, referee, order, kind, message):
    path = study(two_feeders(), **WARM, repair=REPAIR)
    assert cosim.validate(path, steps_of(DAY)).holds
    broken = cosim.validate(path, steps_of(order)).violations[0]
    assert (broken.kind, message in broken.message) == (kind, True)
    assert not (referee and referee(path, steps_of(order))["holds"])


def test_validate_fails_a_step_that_makes_the_place_of_work_live(study):
    order = "1 open sw_a3; 2 open breaker_a; 10 start fault; 30 close breaker_a"
    result = cosim.validate(study(cable(), work=["Line.fault"], repair=REPAIR), steps_of(order))
    kinds = [(each.minute, each.kind) for each in result.violations]
    assert kinds == [(30, "not_isolated"), (30, "work_not_done")]
    assert result.violations[0].message == "the place is live while crew 1 works on Line.fault"


def test_a_crew_does_one_job_at_a_time_and_drives_along_the_lines(study):
    """At 30 km/h, a km takes 2 minutes: 6 to "near", and 6 more on to "far"."""
    path = study(fork(), **TWO_FAULTS | {"repair": REPAIR | {"travel_kmh": 30}})

    def first_breach(order, **crew):
        steps = steps_of(order)
        steps[-1] |= crew
        return next((each.message for each in cosim.validate(path, steps).violations), None)

    assert first_breach("16 start near; 76 finish near; 92 start far") is None
    assert "before minute 16" in first_breach("15 start near")
    assert "before minute 92" in first_breach("16 start near; 76 finish near; 91 start far")
    assert "still at work on Line.near" in first_breach("16 start near; 30 start far")
    assert "no crew 2" in first_breach("16 start near; 30 start far", crew=2)


def test_planned_work_takes_off_only_the_load_that_has_no_other_way(study, checked):
    plan = checked(study(cable(), work=["Line.fault"], repair=REPAIR, switching=NO_BLINK))
    assert brief(plan) == (
        "8 close tie; 9 open breaker_a; 10 open sw_a3; 10 start fault; "
        "70 finish fault; 71 close breaker_a; 72 close sw_a3; 73 open tie"
    )
    (notice,) = plan.summary()["notify"]
    assert (notice["loads"], notice["start"], notice["end"]) == (["Load.own"], 10, 71)
    assert (plan.unserved_kwh, plan.bound.unserved_kwh) == (round(50 * 61 / 60, 1), 50)
    assert plan.restoration().waits_for.tolist() == ["the work on Line.fault"]


def test_with_open_transfers_the_other_loads_are_off_for_a_minute_each_way(study, checked):
    plan = checked(study(cable(), work=["Line.fault"], repair=REPAIR))
    off = plan.restoration().groupby("load").minutes_off.agg(list).to_dict()
    assert off == {"Load.far": [1, 1], "Load.near": [1, 1], "Load.own": [61]}


def test_a_tie_that_is_too_weak_for_all_takes_what_it_can(study, checked):
    model = cable(amps=amps_for(350), km=3)
    plan = checked(study(model, work=["Line.fault"], repair=REPAIR, switching=NO_BLINK))
    assert (set(plan.restoration().load), plan.normal) == ({"Load.near", "Load.own"}, True)


def test_load_that_cannot_be_transferred_is_picked_up_during_the_work(study, checked):
    """The tie takes 30 minutes to close, which is too long for a transfer."""
    keys = {"work": ["Line.fault"], "repair": {"minutes": {"*": 120}}}
    plan = checked(study(cable(), **keys, switching={"manual": ["Line.tie"]}))
    far = plan.restoration().query("load == 'Load.far'")
    assert (far.minutes_off.tolist(), plan.normal) == ([31, 1], True)


def test_with_no_way_to_move_load_back_it_stays_off_so_that_the_work_ends_normal(study, checked):
    switching = {"interrupt_healthy": False}
    plan = checked(study(cable(), work=["Line.fault"], repair=REPAIR, switching=switching))
    assert (plan.normal, "Line.tie" in {step.element for step in plan.steps}) == (True, False)


def test_only_the_load_with_no_way_back_stays_off_and_the_rest_is_still_transferred(study, checked):
    """An island cannot be handed back without a blink, but a tie can."""
    model = two_feeders(switch("sw_c1", "a2", "c1"), load("lateral", "c1", 80))
    unit = {"name": "mobile", "bus": "c1", "kw": 200, "kvar": 100}
    keys = {"work": ["Line.fault"], "repair": REPAIR, "switching": NO_BLINK, "generator": [unit]}
    plan = checked(study(model, **keys))
    assert (set(plan.restoration().load), plan.normal) == ({"Load.lateral"}, True)


def test_a_load_that_is_blinked_for_the_work_breaks_the_rule_against_that(study):
    path = study(cable(), work=["Line.fault"], repair=REPAIR, switching=NO_BLINK)
    assert cosim.validate(path, steps_of("1 open sw_a3; 2 close tie")).violations[0].kind == (
        "interrupted"
    )


def test_two_works_that_take_the_same_load_off_share_one_outage(study, checked):
    keys = {"work": ["Line.fault", "Line.sw_a4"], "repair": REPAIR}
    plan = checked(study(cable(tied=""), **keys))
    assert (plan.restoration().load.is_unique, plan.normal) == (True, True)


def test_a_fault_is_fed_around_and_repaired_before_the_planned_work(study, checked):
    spur = switch("sw_spur", "source", "s1"), line("spur", "s1", "s2"), load("spur", "s2", 200)
    plan = checked(study(two_feeders(*spur), **WARM, work=["Line.spur"], repair=REPAIR))
    assert (plan.crews().job.tolist(), plan.normal) == (["Line.fault", "Line.spur"], True)
    assert plan.restoration().query("load == 'Load.far'").back_minute.min() == 2


def test_work_with_no_time_gets_the_default_and_says_so(study, cli):
    path = study(cable()).parent / "model" / "study.dss"
    done = cli("plan", path, "--work", "Line.fault", "--json")
    assert "taken to last 120 minutes" in done.stderr
    (job,) = json.loads(done.stdout)["jobs"]
    assert job["finish_minute"] - job["start_minute"] == 120


@pytest.mark.parametrize(
    ("keys", "obstacle"),
    [
        ({"switching": {"locked": ["Line.sw_a3"]}}, "Line.sw_a3 has to be open for it"),
        ({"switching": {"horizon_minutes": 60}}, "Raise switching.horizon_minutes"),
        ({"switching": {"max_operations": 1}}, "Raise switching.max_operations"),
        ({"work": ["Bus.source"]}, "a plan never opens a source"),
    ],
)
def test_work_that_cannot_be_done_gives_status_1_and_names_what_bars_it(study, cli, keys, obstacle):
    done = cli(
        "plan", study(cable(), **{"work": ["Line.fault"], "repair": REPAIR} | keys), "--json"
    )
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["steps"]) == (1, [])
    assert obstacle in summary["obstacle"]


def test_when_shows_what_the_work_costs_at_each_start_hour(study, cli, tmp_path):
    """From hour 12 to 17 the neighbour takes 600 of the line's 700 kW, so nothing can be moved."""
    shape = "New Loadshape.day npts=24 interval=1 mult=(" + "1 " * 11 + "6 " * 6 + "1 " * 7 + ")"
    model = cable(amps=amps_for(700), km=0.01, after=f"{shape}\nEdit Load.neighbour daily=day")
    path = study(model, repair=REPAIR, switching=NO_BLINK, time={"shapes": "daily"})
    done = cli("when", path, "--work", "Line.fault", "--every", "6.5", "-o", "hours", "-j", "1")
    table = pd.read_csv(tmp_path / "hours" / "summary.csv")
    assert (done.returncode, table["time.start_hour"].tolist()) == (0, [0, 6.5, 13, 19.5])
    assert table.unserved_kwh.round(-1).tolist() == [50, 50, 580, 50]  # 550 kW for 63 minutes
    assert 'id="jobs"' in (tmp_path / "hours" / "report.html").read_text("utf-8")
    assert "time.shapes" in cli("when", study(cable(), work=["Line.fault"])).stderr


def test_a_tie_changes_which_repair_comes_first(study, checked):
    """Behind "fault" are 500 kW, and behind "spur" 200. A tie can feed the 500."""
    spur = switch("sw_spur", "source", "s1"), line("spur", "s1", "s2"), load("spur", "s2", 200)
    keys = WARM | {"faults": ["Line.fault", "Line.spur"], "repair": REPAIR}
    tied, untied = (checked(study(two_feeders(*spur, tied=t), **keys)) for t in (None, ""))
    assert tied.crews().job.tolist() == ["Line.spur", "Line.fault"]
    assert untied.crews().job.tolist() == ["Line.fault", "Line.spur"]
    assert (tied.normal, untied.normal) == (True, True)


def test_a_tie_that_proves_too_weak_puts_its_repair_first_again(study, checked):
    spur = switch("sw_spur", "source", "s1"), line("spur", "s1", "s2"), load("spur", "s2", 200)
    keys = WARM | {"faults": ["Line.spur", "Line.fault"], "repair": REPAIR}
    path = study(two_feeders(*spur, amps=amps_for(350), km=0.01), **keys)
    plan = plan_without(path, Mechanism.OTHER_ORDERS)
    assert plan.crews().job.tolist() == ["Line.fault", "Line.spur"]


def test_the_tables_say_when_each_load_is_back_and_what_each_crew_does(study, checked, tmp_path):
    (plan := checked(study(fork(), **TWO_FAULTS))).save(tmp_path / "out")
    assert (tmp_path / "out" / "restoration.csv").read_text().splitlines() == [
        "load,customers,kw,off_minute,back_minute,minutes_off,waits_for",
        "Load.far,10,400.0,0,71,131.0,the repair of Line.far",
        "Load.near,90,100.0,0,141,201.0,the repair of Line.near",
    ]
    assert (tmp_path / "out" / "crews.csv").read_text().splitlines()[1:] == [
        "1,Line.far,10,70,f1,Line.sw_far",
        "1,Line.near,80,140,n1,Line.sw_near",
    ]
    assert plan.summary()["restored_by"] == {"50": 141, "90": 141, "100": 141}
    assert plan.bound.unserved_kwh == pytest.approx((400 * 70 + 100 * 140) / 60, abs=0.1)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(
        text in page for text in ("100 % back at minute 141", "crew 1", 'id="restoration-map"')
    )


def test_customers_can_come_first(study, checked):
    plan = checked(study(fork(), **TWO_FAULTS, objective="customers"))
    assert plan.summary()["restored_by"] == {"50": 71, "90": 71, "100": 141}


def test_a_repair_that_does_not_fit_is_left_and_named(study, checked):
    plan = checked(study(fork(), **TWO_FAULTS, switching={"horizon_minutes": 100}))
    assert plan.obstacle.startswith("Line.near: not finished by the horizon")
    row = plan.restoration().iloc[1]
    assert (pd.isna(row.back_minute), row.waits_for) == (True, "the repair of Line.near")
    assert (plan.clearance, plan.summary()["restored_by"]["50"]) == (("Line.sw_near",), None)


def test_a_day_is_complete_at_any_time_limit(study, checked):
    plan = checked(study(cable(), **FAULT, repair=REPAIR, solver={"time_limit": 0.001}))
    assert (plan.time_limited, plan.normal) == (True, True)


def test_if_no_day_is_verified_the_switching_alone_is_given_and_says_so(study, monkeypatch):
    monkeypatch.setattr("cosim.network.jobs.Crews.why_not_finish", lambda *_: ["it is too soon"])
    plan = cosim.plan(study(two_feeders(), **WARM, repair=REPAIR))
    assert (plan.verified, plan.restored_kw, len(plan.crews())) == (True, 500, 0)
    assert plan.obstacle == "No day with the jobs holds: at minute 70: it is too soon."


def test_a_re_plan_goes_on_with_a_late_crew_and_a_new_fault(study, checked):
    log = steps_of("10 start near; 50 fault far")
    plan = checked(study(fork(), faults=["Line.near"], repair=REPAIR, log=log, now=90))
    assert brief(plan) == (
        "90 finish near; 91 close sw_near; 100 start far; 160 finish far; 161 close sw_far"
    )
    assert "was due at minute 70" in plan.warnings[0]


@pytest.mark.parametrize("file", ["order.xlsx", "plan.csv", "plan.json"])
def test_a_day_reads_back_from_each_of_its_files(study, tmp_path, file):
    path = study(fork(), faults=["Line.near", "Bus.f1"], repair=REPAIR | {"crews": 2})
    (plan := cosim.plan(path)).save(tmp_path / "out")
    again = cosim.validate(path, tmp_path / "out" / file)
    assert (again.holds, again.steps) == (True, plan.steps)
    assert [text for text in again.warnings if "Crew 1" in text or "earths" in text] == []


def test_the_sheet_has_the_rows_of_a_permit_and_a_copy_for_each_crew(study, tmp_path):
    cosim.plan(study(fork(), **TWO_FAULTS | {"repair": REPAIR | {"crews": 2}})).save(tmp_path / "o")
    book = openpyxl.load_workbook(tmp_path / "o" / "order.xlsx")
    assert book.sheetnames == ["Switching order", "Crew 1", "Crew 2"]
    actions = [row[2] for row in book["Crew 2"].iter_rows(min_row=4, values_only=True)]
    assert actions == [
        *("Lock and tag", "Apply earths", "Start"),
        *("Finish", "Remove earths", "Unlock and untag"),
    ]


def test_an_order_with_no_times_waits_for_its_crews(study, tmp_path):
    rows = ["Action,Device,Crew", "Start,far,Crew 1", "Finish,far,", "Close,sw_far,"]
    (tmp_path / "day.csv").write_text("\n".join(rows).replace(",far", ",Line.far"))
    result = cosim.validate(study(fork(), **TWO_FAULTS), tmp_path / "day.csv")
    assert (result.violations, brief(result)) == (
        (),
        "10 start far; 70 finish far; 71 close sw_far",
    )


def test_a_sweep_says_what_one_more_crew_gains(study, tmp_path):
    path, vary = study(fork(), **TWO_FAULTS), {"repair.crews": [1, 2]}
    table = cosim.sweep(path, tmp_path / "out", vary=vary, workers=1).table
    assert table.all_back_minute.tolist() == [141, 72]
    assert expand_case(tmp_path / "out" / "study+repair.crews=2") == []


@pytest.mark.parametrize(
    "text",
    [
        "element,minutes\nLine.near,90\nLine.far,30\n",
        "Storm of 3 May\n\nNo.;Asset;Damage;Repair time (h)\n"
        "1;LINE.NEAR;Tree;1,5\n2;Line.far;Pole;0,5\n",
        "\ufeffFault\tDuration\r\nLine.near\t1:30\r\nLine.far\t30 min\r\n",
    ],
)
def test_a_damage_survey_gives_the_faults_and_their_times(study, tmp_path, text):
    (tmp_path / "survey.csv").write_text(text, "utf-8", newline="")
    plan = cosim.plan(study(fork(), repair={"file": "survey.csv", "minutes": {"*": 5}}))
    crews = plan.crews().set_index("job")
    assert (crews.finish_minute - crews.start_minute).to_dict() == {"Line.far": 30, "Line.near": 90}


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("Line.near,90\nLine.far,", {}, r"repair\.minutes: no time for Line\.far"),
        ("Line.naer,90", {}, r'survey\.csv, line 2: element: .* Did you mean "Line\.near"'),
        ("Line.near,soon", {}, r'survey\.csv, line 2: minutes: .* not "soon"'),
        ("Line.near,9\nLine.near,8", {}, r"line 3: Line\.near is listed twice"),
        ("Line.near,9", {"depot": "yard"}, r'repair\.depot: no bus "yard"'),
        ("Line.near,9", {"minutes": {"Line.fra": 5}}, r'repair\.minutes: no element "Line\.fra"'),
    ],
)
def test_bad_input_about_jobs_is_named(study, tmp_path, rows, keys, message):
    (tmp_path / "survey.csv").write_text(f"element,minutes\n{rows}\n")
    with pytest.raises(cosim.InputError, match=message):
        cosim.plan(study(fork(), repair={"file": "survey.csv"} | keys))


def test_work_on_a_feeder_that_has_tripped_is_done_while_it_is_dead(study, checked):
    """To reclose first would use up the one outage of the load on the line of the work."""
    path = study(
        cable(tied=""), faults=["Bus.a3"], work=["Line.fault"], repair=REPAIR | {"crews": 2}
    )
    plan = checked(path)
    assert plan.normal
    assert {(job["start_minute"], job["finish_minute"]) for job in plan.summary()["jobs"]} == {
        (10, 70)
    }


def test_work_on_the_feeder_that_helps_waits_for_the_repair(study, checked):
    """The backup carries the faulted feeder's load, which may not be dropped again."""
    keys = {"repair": REPAIR | {"crews": 2}, "switching": {"horizon_minutes": 400}}
    plan = checked(study(two_feeders(), **WARM, work=["Line.backup"], **keys))
    jobs = {job["job"]: job for job in plan.summary()["jobs"]}
    assert plan.normal
    assert jobs["Line.backup"]["start_minute"] > jobs["Line.fault"]["finish_minute"]


def test_a_replan_prices_waiting_up_to_the_mean_end_of_the_repairs(study):
    """One crew ends them at 60 and 180. Eight operations of a minute follow."""
    repair = {"minutes": {"Bus.a2": 60, "Bus.a4": 120}}

    def horizon(**keys):
        path = study(two_feeders(), faults=["Bus.a2", "Bus.a4"], repair=repair, **keys)
        with search_replay_of(path) as replay:
            shorter = replay.posed(_until_the_repairs(replay.problem))
            assert shorter.horizon == replay.horizon == 240
            return shorter.problem.timeline.horizon

    assert horizon() == 120 + 8
    assert horizon(switching={"locked": ["Line.sw_a4"]}) == 240  # that fault stays


def test_healthy_load_moves_across_the_dark_area_before_short_repairs(shared, checked, tmp_path):
    """Only the load for which that makes room waits for it, so two more transfers pay."""
    keys = {
        "network": str(shared / "feeders" / "bw33" / "2_Zhu2002_33buses.dss"),
        "faults": ["Bus.11", "Bus.23", "Bus.10"],
        "limits": {"v_min": 0.9},
        "switching": {"extra": ["Line.*"], "protective": ["Line.*"]},
        "cold_load": {"peak": 1.6, "hold_minutes": 20},
        "repair": {"minutes": {"*": 60}, "crews": 2},
    }
    (path := tmp_path / "day.toml").write_text(tomli_w.dumps(keys))
    assert checked(path).unserved_kwh < 500  # 769 with the two nearest ties alone


def test_a_day_keeps_no_wait_and_no_transfer_that_served_a_plan_it_has_dropped():
    """The first plan opens the fuse and moves load, for a pick-up that the repairs overtake."""
    faults, keys = ["Line.n5_n6", "Line.s1_s2"], {"repair.crews": 2}
    plan = cosim.plan(
        cosim.load_scenario("example:riverside_season", faults=faults, overrides=keys)
    )
    (reclosing,) = (
        s for s in plan.steps if s.what == "close" and s.element == "Line.north_breaker"
    )
    assert reclosing.minute <= 3
    assert [step for step in plan.steps if step.purpose == "transfer"] == []


def test_after_a_repair_load_comes_back_before_any_is_moved(study):
    """The tie feeds a4 and, once "spur" is repaired, 200 kW more. Feeder c then takes c3 home."""
    spur = switch("sw_spur", "a4", "s1"), line("spur", "s1", "s2"), load("spur", "s2", 200)
    third = (
        switch("breaker_c", "source", "c1"),
        line("third", "c1", "c2"),
        switch("sw_c3", "c2", "c3"),
        load("moved", "c3", 50),
        tie("tie_c", "b2", "c3"),
    )
    log = (
        "1 open sw_a3; 2 open sw_spur; 3 open sw_c3; 4 close tie; 5 close tie_c; "
        "60 finish spur; 60 finish third"
    )
    keys = WARM | {"faults": ["Line.fault", "Line.spur", "Line.third"]}
    with search_replay_of(study(two_feeders(*spur, *third), log=steps_of(log), **keys)) as replay:
        steps = [f"{s.action} {s.element[5:]}" for s in back_onto_own_feeders(replay).steps]
    assert steps == ["close sw_spur", "close breaker_c", "open tie_c", "close sw_c3"]


@pytest.mark.parametrize(
    ("planned", "left"),
    [
        ("1 open sw_a4; 2 open sw_a3; 3 close tie; 30 close sw_a4", [1, 2, 30]),
        ("1 close tie; 29 open sw_a3; 30 close sw_a4", [1, 30]),
        ("1 open sw_a4; 2 close tie", [1, 2]),
    ],
)
def test_an_opening_that_a_crew_has_had_early_frees_its_minute(study, planned, left):
    """The close at minute 30 waits for load to cool, so it may not come sooner."""
    with search_replay_of(study(two_feeders(), **WARM)) as replay:
        steps = [Step(**each) for each in steps_of(planned)]
        rest = _without_the_opening(steps, "Line.sw_a3", replay.state)
    assert [step.minute for step in rest] == left


def test_load_that_has_cooled_is_moved_to_make_room_for_what_a_day_has_stranded(study):
    """The trunk carries 1,700 kW and the backup 900, and cold load is twice the normal.

    So "small" fits only while "large" is on the backup, which cannot take that load cold.
    """
    model = circuit(
        switch("breaker", "source", "t0"),
        line("fault", "t0", "t1", km=0.01, amps=amps_for(1700)),
        switch("sw_large", "t1", "large"),
        load("large", "large", 800),
        switch("sw_small", "t1", "small"),
        load("small", "small", 600),
        line("backup", "source", "b", km=0.01, amps=amps_for(900)),
        tie("tie", "b", "large"),
    )
    keys = {"cold_load": {"peak": 2, "hold_minutes": 20}, "repair": {"minutes": {"*": 60}}}
    path = study(model, **FAULT, **keys, switching={"horizon_minutes": 1200})
    no_detours = Mechanism.SINGLE_OPERATIONS  # which would find the way on so small a network
    assert plan_without(path, no_detours, Mechanism.STRANDED_LOAD).restored_kw == 800
    plan = plan_without(path, no_detours)
    assert (plan.verified, plan.restored_kw) == (True, 1400)
