"""What an operator asks of an order: kinds, gains, currents to read, near misses, the banner."""

import json
import tomllib

import openpyxl
import pytest
from models import (
    BEFORE_ISOLATION,
    FAULT,
    QUICK_TO_COOL,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    operations,
    riverside,
    steps_of,
    switch,
    tie,
    two_feeders,
)
from searching import search_replay_of

import cosim
from cosim.optimize.prices import set_prices
from cosim.planning.draft import draft_of
from cosim.report.sheet import Sheet
from cosim.report.summary import mood, still_off
from cosim.studies.inspection import inspect_model
from cosim.studies.starter import starter_scenario

CONTROLS = (
    "New Relay.r monitoredobj=Line.breaker_a",
    "New Recloser.c monitoredobj=Line.sw_a3",
    "New Fuse.f monitoredobj=Line.sw_a4 ratedcurrent=200",
)


def rows_of(path):
    rows = list(openpyxl.load_workbook(path).active.values)
    header = next(row for row in rows if row[0] == "Step")
    below = rows[rows.index(header) + 1 :]
    return [dict(zip(header, row, strict=True)) for row in below if row[2]], rows


def test_inspect_and_the_sheet_name_the_kind_of_each_device(study, tmp_path):
    path = study(two_feeders(*CONTROLS), **WARM)
    assert inspect_model(cosim.load_scenario(path))["kinds"] == {
        "Line.breaker_a": "breaker",
        "Line.sw_a3": "recloser",
        "Line.sw_a4": "fuse",
        "Line.breaker_b": "breaker",  # by its name
        "Line.tie": "switch",
    }
    cosim.plan(path).save(tmp_path / "out")
    rows, _ = rows_of(tmp_path / "out" / "order.xlsx")
    assert [row["Kind"] for row in rows] == ["breaker", "recloser", "switch"]


def test_init_writes_the_habits_of_the_trade(study, tmp_path):
    model = two_feeders(*CONTROLS, switch("spur_fuse", "b2", "b3"))
    text = starter_scenario(cosim.load_scenario(study(model, **FAULT)), None)
    assert tomllib.loads(text)["switching"] == {
        "manual": ["Line.sw_a4", "Line.spur_fuse"],
        "load_break_amps": {"Line.sw_a4": 200, "Line.spur_fuse": 100},
    }
    (tmp_path / "starter.toml").write_text(text)
    assert cosim.plan(tmp_path / "starter.toml").restored_kw == 500


def test_a_fuse_needs_a_crew_and_one_in_name_alone_gets_a_warning(study):
    path = study(two_feeders(*CONTROLS), **FAULT)
    assert [each.kind for each in cosim.validate(path, steps_of("29 open sw_a4")).violations] == [
        "timing"
    ]
    assert cosim.validate(path, steps_of("30 open sw_a4")).holds

    def warnings(order, faults, **switching):
        path = study(two_feeders().replace("sw_a4", "fuse"), faults=faults, switching=switching)
        return " ".join(w for w in cosim.validate(path, steps_of(order)).warnings if "fuse" in w)

    assert "by remote control: Line.fuse" in warnings("1 open fuse", ["Line.fault"])
    assert not warnings("30 open fuse", ["Line.fault"], manual=["Line.fuse"])
    assert "a blown fuse, with no crew" in warnings(
        "1 close fuse", ["Bus.a4"], protective=["Line.*"]
    )


def test_the_readmes_example_follows_the_habits():
    plan = cosim.plan("example:riverside")
    assert operations(plan)[0] == ("open", "sw_n3")
    assert (plan.warnings, plan.summary()["max_loading"] <= 95) == ((), True)


def test_isolation_is_listed_for_each_site_alike_everywhere(study, cli, tmp_path):
    path = study(riverside(), faults=["Line.north_breaker", "Line.s4_s5"])
    done = cli("plan", path, "-v", "-o", "out")
    sites = json.loads((tmp_path / "out" / "plan.json").read_text())["isolation"]
    assert sites[0] == {
        "site": "Line.north_breaker",
        "open_already": ["Line.north_breaker"],
        "opened_by_the_plan": [],
        "still_to_open": [],
    }
    points = {"Line.sw_s4", "Line.tie_south_north", "Line.tie_mill_south"}
    assert (sites[1]["site"], sites[1]["opened_by_the_plan"]) == ("Line.s4_s5", ["Line.sw_s4"])
    assert set(sites[1]["open_already"]) == points - {"Line.sw_s4"}
    sheet = " ".join(row[0] for row in rows_of(tmp_path / "out" / "order.xlsx")[1] if row[0])
    page = (tmp_path / "out" / "report.html").read_text().partition('id="isolation"')[2]
    for text in (
        done.stdout.partition("Isolation")[2].partition("kW off")[0],
        sheet.partition("Isolation points")[2],
        page.partition("</table>")[0],
    ):
        first, _, second = text.partition("Line.s4_s5")
        assert "Line.north_breaker" in first
        assert all(name in second and name not in first for name in points)
        assert "mill_breaker" not in text


@pytest.mark.parametrize(("gain", "restored"), [(None, 530), (14, 530), (16, 500), (260, 0)])
def test_each_operation_has_to_gain_min_gain(study, checked, gain, restored):
    """The 500 kW take two operations, and so do the 30."""
    spur = switch("sw_c1", "a2", "c1"), load("spur", "c1", 30), tie("spare", "b1", "c1")
    switching = BEFORE_ISOLATION | ({} if gain is None else {"min_gain": gain})
    assert checked(study(two_feeders(*spur), **WARM, switching=switching)).restored_kw == restored


def test_min_gain_counts_customers_where_the_objective_does(study, checked):
    keys = WARM | {"objective": "customers"}
    plans = (study(two_feeders(), **keys, switching={"min_gain": gain}) for gain in (0.9, 1.1))
    assert [checked(path).restored_kw for path in plans] == [500, 0]


def test_the_summary_says_when_most_is_back_and_what_each_step_prepares(study):
    order = "1 open sw_a3; 2 open sw_a4; 3 close tie; 20 close sw_a4"
    for near, step in ((20, 3), (30, 4)):
        summary = cosim.validate(
            study(two_feeders(near=near), **FAULT, switching=BEFORE_ISOLATION), steps_of(order)
        ).summary()
        assert summary["most_of_the_gain"]["step"] == step
    assert summary["prepares"] == {"1": 4, "2": 3}


def chain(first_kw, second_kw, customers=(1, 1)):
    """Feeder b has room for the lost 500 kW once either of its spurs has gone to feeder c."""
    spurs = [switch("breaker_c", "source", "c1")]
    for name, kw, count in zip("xy", (first_kw, second_kw), customers, strict=True):
        spurs += switch(f"sw_{name}", "b2", name), tie(f"tie_{name}", "c1", name)
        spurs.append(load(name, name, kw, more=f"numcust={count}"))
    room = 610 + max(first_kw, second_kw)
    return two_feeders(*spurs, amps=amps_for(room), km=0.01)


def test_a_transfer_prepares_the_pick_up_for_which_it_makes_room(study):
    assert cosim.plan(study(chain(300, 400), **WARM)).summary()["prepares"] == {
        "1": 2,
        "2": 4,
        "3": 4,
    }


@pytest.mark.parametrize(
    ("kw", "customers", "moved"), [((300, 400), (90, 5), "x"), ((300, 300), (90, 5), "y")]
)
def test_of_equal_plans_the_one_that_interrupts_fewer_ranks_higher(study, kw, customers, moved):
    drafts = {}
    with search_replay_of(study(chain(*kw, customers), **WARM)) as replay:
        for spur in "xy":
            order = f"1 open sw_{spur}; 2 close tie_{spur}; 3 open sw_a3; 4 close tie"
            (trial := replay.fork()).run([cosim.Step(**step) for step in steps_of(order)])
            drafts[spur] = draft_of(trial)
    prices = set_prices(replay.problem)
    assert max(drafts, key=lambda spur: drafts[spur].rank(prices)) == moved


def test_of_two_transfers_that_make_room_the_search_takes_the_smaller(study, checked):
    plan = checked(study(chain(400, 300, (5, 90)), **WARM))
    assert (operations(plan)[0], plan.operations) == (("open", "sw_y"), 4)


def test_customer_minutes_put_the_tie_with_the_customers_first(study, checked):
    spur = switch("sw_c1", "a2", "c1"), tie("spare", "b1", "c1")
    model = two_feeders(*spur, load("flats", "c1", 50, more="numcust=40"))
    keys = FAULT | {"switching": {"manual": ["Line.tie", "Line.spare"], **BEFORE_ISOLATION}}
    plan = checked(study(model, **keys, objective="customer_minutes"))
    assert plan.customer_minutes == 40 * 31 + 2 * 62
    assert operations(checked(study(model, **keys, objective="energy")))[1] == ("close", "tie")


def test_each_tripped_device_shows_its_own_customers(study):
    """The fuse of the lateral lies beyond the north breaker."""
    switching = {"protective": ["Line.*_breaker", "Line.lateral_fuse"]}
    keys = {"faults": ["Line.n1_n2", "Line.lateral"], "switching": switching}
    path = study(riverside(), **keys, log=steps_of("9 fault m3_m4"))
    lines = Sheet(cosim.validate(path, [])._record).lines
    assert {line.label: line.change.customers for line in lines} == {
        "Line.lateral_fuse": -30,
        "Line.north_breaker": -352,
        "Line.m3_m4": 0,
        "Line.mill_breaker": -46,
    }


def test_with_clock_times_the_sheet_says_when_supply_was_lost(study, tmp_path):
    path = study(two_feeders(), **FAULT, outage_minutes=45)
    cosim.plan(path).save(tmp_path / "out", start="00:15")
    titles = " ".join(row[0] for row in rows_of(tmp_path / "out" / "order.xlsx")[1][:6] if row[0])
    assert "Supply was lost at 23:30" in titles
    assert "Supply was lost at 23:30" in (tmp_path / "out" / "report.html").read_text()
    assert cosim.validate(path, tmp_path / "out" / "order.xlsx").holds


def test_the_current_to_read_is_the_hand_calculated_one(study, tmp_path):
    """100 kW and 500 cold ones fill a line for 2,200 kW at twice the demand."""
    plan = cosim.plan(study(two_feeders(amps=amps_for(2200), km=0.01), **FAULT))
    assert plan.margin.load_scale == pytest.approx(2, rel=0.008)
    plan.save(tmp_path / "out")
    row = rows_of(tmp_path / "out" / "order.xlsx")[0][-1]
    assert row["Read first"] == "Line.breaker_b"
    assert row["Go up to (amps)"] == pytest.approx(amps_for(200), abs=0.15)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("riverside", {}),
        ("riverside", {"switching.load_break_amps": {"Line.tie_south_north": 60}}),
        ("riverside_reclose", {}),
        ("riverside_generator", {}),
    ],
)
def test_each_pick_up_holds_at_its_current_and_fails_just_above(name, overrides):
    """The demand is raised until the device reads that current, in a replay of its own."""
    scenario = cosim.load_scenario(f"example:{name}", overrides=overrides)
    plan = cosim.plan(scenario)

    def at(scale, check):
        steps = [step for step in plan.steps if step.minute <= check["minute"]]
        record = cosim.validate(scenario.changed({"load_scale": scale}), steps)._record
        before = next(
            f for f in record.frames if (f.minute, f.moment) == (check["minute"], "before")
        )
        fails = any(each.minute == check["minute"] for each in record.violations)
        return before.amps_through(check["device"]), fails

    checks = plan.summary()["go_no_go"]
    assert {check["minute"] for check in checks} == set(
        plan.restoration().query("minutes_off > 5").back_minute
    )
    for check in checks:
        amps, fails = at(scale := scenario.load_scale * check["demand"], check)
        assert (amps, fails) == (pytest.approx(check["highest_amps"], rel=0.005, abs=0.1), False)
        assert at(1.01 * scale, check)[1]


@pytest.mark.parametrize("name", ["riverside", "riverside_evening", "riverside_work"])
def test_the_whole_plan_holds_at_its_margin_of_demand_and_fails_just_above(name):
    plan = cosim.plan(f"example:{name}")
    scales = plan.margin.load_scale, 1.01 * plan.margin.load_scale
    verdicts = (cosim.validate(plan.scenario.changed({"load_scale": s}), plan) for s in scales)
    assert [verdict.holds for verdict in verdicts] == [True, False]


def test_an_overload_that_the_plan_has_no_part_in_does_not_limit_its_margin(study):
    other = switch("breaker_c", "source", "c1"), line("full", "c1", "c2", amps=amps_for(100))
    model = two_feeders(*other, load("own", "c2", 99), amps=amps_for(2200), km=0.01)
    assert cosim.plan(study(model, **FAULT)).margin.load_element == "Line.backup"


def near_miss(rated_kw):
    """One section of 500 kW, which draws 1,000 when cold, beside the neighbour's 100."""
    return two_feeders(near=0, far=500, amps=amps_for(rated_kw), km=0.01)


def test_a_near_miss_says_what_it_would_take_and_is_never_verified(study, cli, tmp_path):
    path = study(near_miss(1085), **QUICK_TO_COOL)
    done = cli("plan", path, "-o", "out")
    # The excess of 15 kW is gone, but for the tolerance, in the first minute after the hold.
    said = "1 customer with 500 kW stays off; at 101.4 % on Line.backup for 11 minutes"
    assert said in " ".join(done.stdout.split())
    saved = json.loads((file := tmp_path / "out" / "near_miss.json").read_text())
    assert (saved["verified"], saved["keys"]) == (False, {"limits.max_loading": 102})
    assert not cosim.validate(path, file).holds
    allowed = cosim.validate(cosim.load_scenario(path, overrides=saved["keys"]), file)
    assert (allowed.holds, allowed.restored_kw) == (True, 500)


def test_a_wide_miss_is_no_near_miss(study):
    assert cosim.plan(study(near_miss(1000), **FAULT)).near_miss is None


def test_a_near_miss_in_voltage_lowers_v_min(study):
    plan = cosim.plan(study(two_feeders(near=0, far=500, km=23), **FAULT))
    (v_min,) = plan.near_miss.keys.values()
    assert 0.94 < v_min < 0.95
    assert cosim.validate(plan.scenario.changed(plan.near_miss.keys), plan.near_miss.steps).holds


def test_the_banner_says_how_much_was_dead_before_the_fault(study):
    dead = tie("cut", "b2", "b3"), load("dead", "b3", 9200, more="numcust=7")
    summary = cosim.plan(study(two_feeders(*dead), **WARM)).summary()
    assert (summary["restored_kw"], mood(summary)) == (500, "caution")
    assert "Dead before minute 0, and still off: 7 customers, 9,200 kW." in still_off(summary)
    assert mood(cosim.plan(study(two_feeders(), **WARM)).summary()) == "holds"


def test_a_feeder_that_recloses_onto_less_load_than_before_still_has_a_limit(study):
    """At any demand, rule 7 would excuse it. But the line is full at twice the 300 kW."""
    model = circuit(
        switch("breaker", "source", "a1"),
        line("trunk", "a1", "a2", km=0.01, amps=amps_for(600)),
        load("near", "a2", 300),
        switch("sw_a3", "a2", "a3"),
        line("fault", "a3", "a4"),
        load("far", "a4", 200),
    )
    plan = cosim.plan(study(model, **WARM, switching={"protective": ["Line.breaker"]}))
    assert plan.margin.load_scale == pytest.approx(2, rel=0.008)
