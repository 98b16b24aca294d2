"""Each figure and sentence of a page agrees with the tables of the same result."""

import html
import re

import pytest
from models import (
    FAULT,
    WARM,
    amps_for,
    circuit,
    line,
    load,
    regulator,
    steps_of,
    switch,
    tie,
    two_feeders,
)

import cosim
from cosim.report.key_figures import key_sentences
from cosim.report.summary import describe, why_not_more


def sentences(result):
    return dict(key_sentences(result.summary(), str))


def text_of(page):
    body = re.sub(r"(?s)<(svg|style|script).*?</\1>", " ", page.read_text("utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def test_each_dark_zone_gets_the_limit_of_its_own_best_route(study):
    """The spur fails on its own thin wire by either tie, and the far end only on the feeders."""
    model = two_feeders(
        switch("sw_spur", "a3", "s1"),
        line("thin", "s1", "s2", amps=amps_for(110)),
        load("spur", "s2", 100),
        switch("sw_big", "a4", "big"),
        load("big", "big", 900),
        near=10,
        far=10,
        amps=amps_for(1500),
    )
    plan = cosim.plan(study(model, **FAULT))
    reasons = {zone.zone: zone.element for zone in plan.dark_zones if zone.kw}
    assert reasons == {"Bus.s1": "Line.thin", "Bus.big": "Line.backup"}
    rows = {zones: why for _, zones, why in why_not_more(plan.summary())}
    assert "Line.thin is at 18" in rows["Bus.s1"]


def test_a_zone_behind_another_is_tried_and_not_given_its_neighbours_figure(study):
    plan = cosim.plan(study(two_feeders(amps=amps_for(400), km=0.01), **FAULT))
    messages = {zone.zone: zone.message for zone in plan.dark_zones}
    assert "at 125.0 %" in messages["Bus.a4"]  # 100 + 2 * 200 kW
    assert "at 275.0 %" in messages["Bus.a3"]  # and 2 * 300 kW
    assert len(why_not_more(plan.summary())) == 3


def test_a_regulator_that_runs_away_is_named(study):
    model = two_feeders(regulator("reg", "a3", "r", volts=124), far=0)
    plan = cosim.plan(study(model.replace("bus1=a3 bus2=a4", "bus1=r bus2=a4"), **WARM))
    assert "the regulator Transformer.reg is fed from behind" in why_not_more(plan.summary())[0][2]


def test_the_worst_readings_say_what_they_leave_out(study):
    service = (
        "New Transformer.t buses=[b2 low] kvs=[12.47 0.48] kvas=[50 50] xhl=4",
        load("shop", "low", 100, kv=0.48, pf=0.8),
    )
    model = two_feeders(
        *service, line("old", "b2", "x", amps=1), load("x", "x", 30), bases="12.47 0.48"
    )
    plan = cosim.plan(study(model, **WARM))
    said, volts, loadings = sentences(plan), plan.voltages(), plan.loadings()
    lowest = volts.query("status != 'dead'").voltage_pu.min()
    assert f"Where no limit binds, {lowest:.4f} pu on Bus.low" in said["Lowest voltage"]
    assert f"{loadings.loading_percent.max():.1f} % on Transformer.t" in said["Highest loading"]
    assert re.search(r"on Line.old, .*; it is as bad without the plan", said["Highest loading"])


def test_a_re_plan_takes_credit_only_for_what_it_restores(study):
    log = steps_of("1 open sw_a3; 2 open sw_a4; 3 close tie")
    plan = cosim.plan(study(two_feeders(), **WARM, log=log))
    assert "restores 300 kW more" in describe(plan.summary())
    assert "500 kW, of which 200 kW before this plan" in sentences(plan)["Back"]


def test_work_counts_as_off_only_those_who_go_off():
    plan = cosim.plan("example:riverside_work")
    off = plan.restoration().drop_duplicates("load")
    assert plan.summary()["off_kw"] == pytest.approx(off.kw.sum(), abs=0.01)
    assert sentences(plan)["Off"].startswith(f"{off.customers.sum()} customer")


def test_a_start_hour_that_leaves_load_off_is_not_green(study, cli, tmp_path):
    """After noon the load is twice as high, and does not fit cold."""
    model = circuit(
        switch("breaker", "source", "a"),
        line("head", "a", "b", amps=amps_for(300)),
        f"New Loadshape.s npts=24 interval=1 mult={[1] * 11 + [2] * 12 + [1]}",
        load("b", "b", 100, more="daily=s"),
    )
    done = cli(
        "when",
        study(model, work=["Line.head"], time={"shapes": "daily"}),
        "--every",
        12,
        "-o",
        "out",
    )
    assert re.search(r"^00:00 +1 +0 .*back to normal", done.stdout, re.M)
    assert re.search(r"^12:00 .*work", done.stdout, re.M)
    assert '<tr class="avoid">' in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_backup_table_splits_what_stays_off_and_names_every_helper(tmp_path):
    swept = cosim.sweep("example:riverside", tmp_path, n_minus_1=True, workers=1)
    north = swept.backup.set_index("feeder").loc["Line.north_breaker"]
    assert (north.unrestored_kw, north.causes) == (840, "faulted zone 750 kW, no tie 90 kW")
    assert set(north.helped_by.split()) == {"Line.mill_breaker", "Line.south_breaker"}
    page = text_of(tmp_path / "report.html")
    assert north.causes in page
    kws = [
        int(kw.replace(",", ""))
        for kw in re.findall(r"no tie ([\d,]+) kW", " ".join(swept.table.causes))
    ]
    assert f"no tie {len(kws)} {sum(kws):,} " in page.partition("What limits")[2]


def test_the_reason_is_that_of_the_tie_that_comes_nearest(study):
    weaker = line("weak", "source", "c", amps=amps_for(100)), tie("tie_c", "c", "a4")
    plan = cosim.plan(study(two_feeders(*weaker, near=0, amps=amps_for(400)), **FAULT))
    assert [zone.element for zone in plan.dark_zones if zone.kw] == ["Line.backup"]


def test_a_feeder_that_takes_load_in_a_transfer_is_not_its_own_helper(study):
    """To make room, the plan moves the backup's far load onto the faulted feeder's head."""
    model = circuit(
        switch("breaker_a", "source", "a1"),
        switch("fuse", "a1", "a2"),
        switch("sw_a3", "a2", "a3"),
        load("lost", "a3", 300),
        switch("breaker_b", "source", "b1"),
        line("backup", "b1", "b2", amps=amps_for(350)),
        switch("sw_b3", "b2", "b3"),
        load("moved", "b3", 200),
        tie("tie", "b2", "a3"),
        tie("back", "b3", "a1"),
    )
    keys = {"cold_load": {"peak": 1}, "switching": {"protective": ["Line.fuse", "Line.breaker*"]}}
    backup = cosim.sweep(study(model, **keys), n_minus_1=True, workers=1).backup.set_index("feeder")
    assert backup.helped_by["Line.breaker_a"] == "Line.breaker_b"
