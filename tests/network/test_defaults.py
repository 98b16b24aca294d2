"""With no key set, a plan is held to what the real network does. The answers are by hand."""

import math

import pytest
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

import cosim

RESTORE = steps_of("1 open sw_a3; 2 close tie")


def kinds(result):
    return [each.kind for each in result.violations]


def kw_at(result, minute):
    return result.sources(interval=1).groupby("minute").kw.last()[minute]


@pytest.mark.parametrize(
    ("keys", "hold", "decay"),
    [
        ({}, 10 + 62 / 2, 0.04),
        ({"outage_minutes": 600}, 180, 0.04),
        ({"cold_load": {"hold_minutes": 20}}, 20, 0.1),
        ({"cold_load": {"hold_minutes": 20, "decay_per_minute": 0.02}}, 20, 0.02),
        ({"cold_load": {"group": [{"loads": ["Load.*"], "hold_minutes": 5}]}}, 5, 0.1),
        ({"cold_load": {"hold_minutes": 5, "group": [{"loads": ["Load.*"], "peak": 2}]}}, 5, 0.1),
    ],
)
def test_the_hold_grows_with_the_time_off_unless_one_is_stated(study, keys, hold, decay):
    result = cosim.validate(study(two_feeders(km=0.01), **FAULT, **keys), RESTORE)
    assert kw_at(result, 2 + hold) == pytest.approx(1100, rel=0.002)
    assert kw_at(result, 22 + hold) == pytest.approx(600 + 500 * math.exp(-20 * decay), rel=0.002)


# Cold, the back-feed puts 1,100 kW on Line.breaker_b, which is 50.9 A. 500 kW of it come back cold.
@pytest.mark.parametrize(
    ("device", "holds"),
    [
        ("Relay.r monitoredobj=Line.breaker_b phasetrip=50", False),
        ("Relay.r monitoredobj=Line.breaker_b phasetrip=52", True),
        ("Relay.r monitoredobj=Line.breaker_b phasetrip=50 phasecurve=very_inv", True),
        ("Relay.r monitoredobj=Line.breaker_b phasetrip=400 phaseinst=50", False),
        ("Recloser.r monitoredobj=Line.backup monitoredterm=2 phasetrip=50", False),
        ("Fuse.r monitoredobj=Line.breaker_b ratedcurrent=25", False),
        ("Fuse.r monitoredobj=Line.breaker_b ratedcurrent=26", True),
        ("Relay.r monitoredobj=Vsource.source switchedobj=Line.tie phasetrip=50", False),
        ("Fuse.r monitoredobj=Load.near ratedcurrent=13", False),
        ("Fuse.r monitoredobj=Load.near ratedcurrent=15", True),
        ("Relay.r monitoredobj=Line.sw_a4 type=reversepower phaseinst=590", False),
        ("Relay.r monitoredobj=Line.sw_a4 type=reversepower phaseinst=610", True),
        ("Relay.r monitoredobj=Line.sw_a4 type=doc", False),
        ("Relay.r monitoredobj=Line.backup type=reversepower", True),
    ],
)
def test_a_setting_is_a_limit_for_the_verdict_and_for_the_search(study, device, holds):
    path = study(two_feeders(f"New {device}", km=0.01), protection={"starting": 0}, **FAULT)
    result = cosim.validate(path, RESTORE)
    assert set(kinds(result)) == (set() if holds else {"pickup"})
    assert holds or device.split()[0] in result.violations[0].message
    assert (plan := cosim.plan(path)).verified
    assert plan.restored_kw >= 200


@pytest.mark.parametrize(
    ("setting", "amps"),
    [("groundtrip={}", 200 / 7.2), ("type=46 46baseamps={} 46%pickup=100", 200 / 7.2 / 3)],
)
def test_unbalance_counts_against_a_ground_or_negative_sequence_element(study, setting, amps):
    """The lateral's 100 kW come back cold, on one phase."""
    lateral = switch("spur", "a4.2", "lat.2", 1), load("lat", "lat.2", 100)
    for share, restored in ((0.98, 500), (1.02, 600)):
        relay = f"New Relay.r monitoredobj=Line.breaker_b {setting.format(share * amps)}"
        path = study(two_feeders(*lateral, relay, km=0.01), **FAULT)
        assert cosim.validate(path, RESTORE).holds == (share > 1)
        assert cosim.plan(path).restored_kw == restored


def test_a_device_that_was_over_its_pickup_before_the_fault_may_stay_so_and_no_more(study):
    path = study(two_feeders("New Relay.r monitoredobj=Line.breaker_b phasetrip=4"), **WARM)
    assert cosim.validate(path, []).holds
    assert kinds(cosim.validate(path, RESTORE))[0] == "pickup"


def test_the_head_of_the_feeder_is_the_first_switch_at_the_faults_own_voltage(study):
    model = circuit(
        switch("high", "source", "h"),
        "New Transformer.t buses=[h bar] kvs=[69 12.47] kvas=[9000 9000] conns=[delta wye]",
        switch("head", "bar", "a"),
        switch("plain", "a", "b"),
        load("a", "a", 100),
        load("b", "b", 200),
        load("bar", "bar", 400),
        kv=69,
        bases="69 12.47",
    )
    for fault, tripped, kw in (("Bus.b", "Line.head", 300), ("Bus.bar", "Line.high", 700)):
        result = cosim.validate(study(model, faults=[fault]), [])
        assert ([step.element for step in result.steps], result.lost_kw) == ([tripped], kw)


@pytest.mark.parametrize(
    ("device", "keys", "restored"),
    [
        ("Recloser.r monitoredobj=Line.fault", {}, 0),
        ("Fuse.r monitoredobj=Line.fault", {}, 0),
        ("Fuse.r monitoredobj=Line.fault", {"protective": ["Line.fault"]}, 0),
        ("Relay.r monitoredobj=Line.breaker_a switchedobj=Line.fault switchedterm=2", {}, 50),
        ("Recloser.r monitoredobj=Line.fault", {"extra": ["Line.fault"]}, 50),
    ],
)
def test_a_line_with_a_device_at_one_end_belongs_to_the_zone_at_its_other(
    study, device, keys, restored
):
    model = two_feeders(f"New {device}", load("end", "a2", 50))
    assert cosim.plan(study(model, **WARM, switching=keys)).restored_kw == 500 + restored


@pytest.mark.parametrize(("device", "minutes"), [("Relay", 1), ("Fuse", 30)])
@pytest.mark.parametrize("terminal", [1, 2])
def test_a_transformers_own_device_trips_and_is_closed_again(study, device, minutes, terminal):
    model = circuit(
        "New Transformer.t buses=[source bar] kvs=[69 12.47] kvas=[9000 9000] conns=[delta wye]",
        f"New {device}.own monitoredobj=Transformer.t monitoredterm={terminal}",
        switch("a", "bar", "a"),
        switch("b", "bar", "b"),
        load("a", "a", 100),
        load("b", "b", 200),
        kv=69,
        bases="69 12.47",
    )
    plan = cosim.plan(path := study(model, faults=["Bus.a"]))
    assert (plan.lost_kw, plan.restored_kw, plan.steps[-1].minute) == (300, 200, 1 + minutes)
    assert cosim.validate(path, steps_of(f"1 open a; {1 + minutes} close Transformer.t")).holds


@pytest.mark.parametrize(
    ("tied", "restored"),
    [
        (tie("tie", "b2.1.2.3", "a4.2.1.3"), 0),
        (tie("tie", "b2.3.2.1", "a4.3.2.1"), 500),
        (tie("tie", "b2.1.2.3", "a4.2.3.1"), 500),  # another phase on each wire, in the same order
        ("\n".join([line("x", "b2.1.2.3", "x.1.3.2"), tie("tie", "x", "a4")]), 0),
        ("\n".join([line("x", "b2.1.2.3", "x.1.3.2"), tie("tie", "x", "a4.1.3.2")]), 500),
        ("\n".join([tie("one", "b2", "x.1.3.2"), tie("tie", "x", "a4")]), 0),
    ],
)
def test_a_zone_keeps_its_phase_rotation(study, tied, restored):
    path = study(two_feeders(tied=tied), **WARM)
    assert cosim.plan(path).restored_kw == restored
    if not restored:
        order = "1 open sw_a3; 2 close tie" + "; 3 close one" * ("Line.one" in tied)
        assert kinds(cosim.validate(path, steps_of(order))) == ["rotation"]


@pytest.mark.parametrize(
    ("winding", "more", "restored"),
    [
        ("buses=[b2 x] conns=[delta delta]", "", 0),
        ("buses=[b2 x.1.2.3.4] conns=[delta wye]", "", 0),
        ("buses=[b2 x.1.2.3.4] conns=[delta wye] wdg=2 rneut=5", "", 500),
        ("buses=[b2 x] conns=[delta wye]", "", 500),
        ("buses=[b2 x] conns=[wye wye]", "", 500),
        ("buses=[b2 x] conns=[delta delta]", "buses=[x g] conns=[wye delta]", 500),
        ("buses=[b2 x] conns=[delta delta]", "buses=[x g] conns=[wye wye]", 0),
    ],
)
def test_a_zone_keeps_a_ground_source(study, winding, more, restored):
    ratings = "kvs=[12.47 12.47] kvas=[5000 5000] xhl=1"
    banks = (
        f"New Transformer.t{n} {ratings} {text}" for n, text in enumerate((winding, more)) if text
    )
    path = study(two_feeders(*banks, tied=tie("tie", "x", "a4")), **WARM)
    assert cosim.plan(path).restored_kw == restored
    assert ("ungrounded" in kinds(cosim.validate(path, RESTORE))) == (not restored)


def test_a_tie_between_two_voltage_levels_is_no_way_in(study):
    down = "New Transformer.t buses=[b2 x] kvs=[12.47 4.16] kvas=[5000 5000] xhl=1"
    model = two_feeders(
        down, load("x", "x", 50, kv=4.16), tied=tie("tie", "x", "a4"), bases="12.47 4.16"
    )
    assert cosim.plan(study(model, **WARM)).restored_kw == 0
    assert not cosim.validate(
        study(model, faults=["Line.backup"], commands=["Edit Transformer.t enabled=yes"]),
        steps_of("1 close tie"),
    ).holds


@pytest.mark.parametrize(
    ("ratings", "holds"),
    [("", True), ("normamps=400 emergamps=600", False), ("normamps=700", True)],
)
def test_a_switch_has_a_limit_only_if_it_states_a_rating(study, ratings, holds):
    model = two_feeders(far=13_700, km=0.01, amps=2000, after=f"Edit Line.tie {ratings}")
    model = model.replace("Edit Line.tie \n", "")
    assert cosim.validate(study(model, **WARM), RESTORE).holds == holds  # 648 A


@pytest.mark.parametrize(
    ("ratings", "holds"), [("", True), ("normamps=25", False), ("normamps=25 emergamps=30", True)]
)
def test_a_series_reactor_is_held_to_the_rating_that_it_states(study, ratings, holds):
    reactor = f"New Reactor.r bus1=b2 bus2=x r=0.01 x=0.1 {ratings}"
    path = study(two_feeders(reactor, far=300, tied=tie("tie", "x", "a4")), **WARM)
    assert cosim.validate(path, RESTORE).holds == holds  # 28 A


def test_work_with_no_fault_is_held_to_the_normal_ratings(study):
    model = two_feeders(
        after=f"Edit Line.backup normamps={amps_for(500)} emergamps={amps_for(700)}"
    )
    order = steps_of("1 open sw_a3; 2 close tie; 3 open breaker_a; 3 start fault; 123 finish fault")
    keys = {"work": ["Line.fault"], "cold_load": {"peak": 1}}
    assert kinds(cosim.validate(study(model, **keys), order))[0] == "loading"
    assert cosim.validate(study(model, **keys, limits={"rating": "emergency"}), order).holds


def test_an_order_for_work_that_leaves_a_load_off_does_not_hold(study):
    path = study(two_feeders(), work=["Line.fault"])
    order = "1 open breaker_a; 2 open sw_a3; 2 start fault; 122 finish fault; 123 close breaker_a"
    assert kinds(cosim.validate(path, steps_of(order))) == ["left_off"]
    assert cosim.validate(path, steps_of(f"{order}; 124 close sw_a3")).holds


SHAPE = f"New Loadshape.s npts=24 interval=1 mult={[1] * 6 + [3] * 18}"


@pytest.mark.parametrize(
    ("kind", "ending", "kw"),
    [
        ("daily", "", 600),
        ("daily", "Set Mode=daily Number=1", 600),
        ("daily", "Set Mode=daily Number=1 Hour=7", 1800),
        ("yearly", "Set Mode=yearly Number=32", 1800),  # a run that is left out still ends then
        ("duty", "Set Mode=duty Number=1 Hour=8", 1800),
        ("duty", "Set Mode=daily Number=1 Hour=8", 600),
        ("yearly", "Set Mode=time LoadShapeClass=yearly Number=1 Hour=8", 1800),
    ],
)
def test_a_plan_goes_on_in_the_mode_and_at_the_hour_in_which_the_model_ends(
    study, kind, ending, kw
):
    model = two_feeders(SHAPE, f"BatchEdit Load..* {kind}=s", km=0.01, after=ending)
    assert kw_at(cosim.validate(study(model, **WARM), RESTORE), 2) == pytest.approx(kw, rel=0.002)


def test_a_peak_between_two_checks_is_solved(study):
    spike = f"New Loadshape.s npts=96 minterval=1 mult={[1] * 19 + [3] + [1] * 76}"
    model = two_feeders(spike, "Edit Load.far daily=s", amps=amps_for(700), after="Set Mode=daily")
    broken = cosim.validate(study(model, **WARM), RESTORE).violations
    assert (broken[0].kind, broken[0].minute) == ("loading", 20)


def test_a_seasonal_rating_is_that_of_each_hour_and_excuses_nothing_in_another(study):
    """The neighbour draws 600 kW until 02:00, while its line may carry 800. Later that is 400."""
    seasons = f"Edit Line.backup seasons=2 ratings=[{amps_for(800)} {amps_for(400)}]"
    signal = "New XYCurve.when npts=4 xarray=[0 2 3 48] yarray=[0 0 1 1]"
    early = f"New Loadshape.s npts=24 interval=1 mult={[6, 6] + [1] * 21 + [6]}"
    shapes = early, "Edit Load.neighbour daily=s", signal, seasons
    model = two_feeders(*shapes, after="Set SeasonRating=yes SeasonSignal=when")
    path = study(model, **WARM, time={"shapes": "daily"})
    broken = cosim.validate(path, steps_of("1 open sw_a3; 200 close tie")).violations
    assert broken[0].value == pytest.approx(600 / 4, rel=0.005)


@pytest.mark.parametrize(
    ("unit", "minute", "before", "after"),
    [
        ("Generator.g kw=300 pf=1 usefuel=yes fuelkwh=1000 %fuel=30 %reserve=20", 20, 300, 600),
        (
            "Storage.s kwrated=300 kva=300 kwhrated=1000 %stored=90 state=charging "
            "%effcharge=100 %idlingkw=0",
            20,
            900,
            600,
        ),
    ],
)
def test_a_tank_runs_out_and_a_battery_fills(study, unit, minute, before, after):
    model = two_feeders(f"New {unit} bus1=b2 kv=12.47", km=0.01)
    result = cosim.validate(study(model, **WARM), RESTORE)
    assert (kw_at(result, minute - 1), kw_at(result, minute + 1)) == pytest.approx(
        (before, after), abs=1
    )


def test_a_wind_turbine_is_solved_in_a_calm_and_at_full_output(study):
    """Line.fault takes it out, and it returns like PV. Then 1,500 kW less 600 flow back."""
    for amps, holds in ((amps_for(880), False), (amps_for(920), True)):
        model = two_feeders("New WindGen.w bus1=a4 kv=12.47 kW=1500 pf=1", amps=amps, km=0.01)
        assert cosim.validate(study(model, **WARM), RESTORE).holds == holds
    stopped = study(
        two_feeders("New WindGen.w bus1=a4 kW=1500", amps=amps_for(880)),
        **WARM,
        commands=["Disable WindGen.*"],
    )
    assert cosim.validate(stopped, RESTORE).holds


def test_a_regulator_that_idles_in_reverse_keeps_its_tap(study):
    def lowest(more):
        booster = regulator("reg", "a3", "r", volts=120, more=f"reversible=yes revvreg=125 {more}")
        model = two_feeders(booster, near=1500, km=5).replace("bus1=a3 bus2=a4", "bus1=r bus2=a4")
        volts = cosim.validate(study(model, **WARM), RESTORE).voltages(buses=["a3", "r"])
        return volts.query("moment == 'settled'").groupby("bus").voltage_pu.min()

    idle, holding = lowest("idlereverse=yes"), lowest("")
    assert idle["a3"] == pytest.approx(idle["r"], abs=0.001)
    assert holding["a3"] > 1.025


@pytest.mark.parametrize(
    ("text", "named", "mending"),
    [
        ("Open Line.sw_a4 1 2", "Line.sw_a4", "Close Line.sw_a4 1"),
        (
            "New Recloser.r monitoredobj=Line.sw_a4 state=[open closed closed]",
            "Recloser.r",
            "Edit Recloser.r state=closed",
        ),
        ("New Generic5.g bus1=b2", "Generic5.g", "Disable Generic5.g"),
        (
            regulator("reg", "b2", "r", more="reversible=yes idle=yes"),
            "RegControl.reg",
            "Edit RegControl.reg idle=no",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name_until_it_is_mended(study, text, named, mending):
    with pytest.raises(cosim.InputError, match=f"cannot model (the idle of )?{named}"):
        cosim.plan(study(two_feeders(text), **WARM))
    assert cosim.plan(study(two_feeders(text), **WARM, commands=[mending])).restored_kw == 500


def test_an_admittance_load_follows_its_shape(study):
    ending = "Set LoadModel=admittance Mode=daily Number=1 Hour=4"
    result = cosim.validate(
        study(two_feeders(SHAPE, "BatchEdit Load..* daily=s", km=0.01, after=ending), **WARM),
        RESTORE,
    )
    assert (kw_at(result, 2), kw_at(result, 240)) == pytest.approx((600, 1800), rel=0.005)


def test_a_loop_that_the_trip_broke_may_come_back_but_not_move(study):
    model = two_feeders(switch("ring", "b1", "a1"), tie("spare", "source", "b2"))
    path = study(
        model, faults=["Bus.a4"], switching={"protective": ["Line.breaker_a", "Line.ring"]}
    )
    assert cosim.validate(path, steps_of("1 open sw_a4; 2 close breaker_a; 3 close ring")).holds
    assert "loop" in kinds(cosim.validate(path, steps_of("1 close spare")))


def test_an_inverter_is_a_supply_from_which_a_crew_has_to_be_isolated(study):
    spur = switch("sw_pv", "a2", "p"), "New PVSystem.p bus1=p kv=12.47 kva=50 pmpp=50"
    plan = cosim.plan(study(two_feeders(*spur, switch("sw_idle", "a2", "q")), **WARM))
    assert set(plan.clearance) == {"Line.breaker_a", "Line.sw_a3", "Line.sw_pv"}
    assert ("open", "sw_pv") in operations(plan)


def test_a_second_fault_does_not_lift_the_isolation_of_the_first(study):
    spur = switch("breaker_c", "source", "c"), load("c", "c", 10)
    path = study(two_feeders(*spur), **WARM, log=steps_of("5 fault Bus.c"))
    assert kinds(cosim.validate(path, steps_of("6 open sw_a4; 7 close tie"))) == [
        "back_before_isolation"
    ]


def test_one_reading_in_amps_is_that_of_the_worst_phase(study):
    """One phase has 100 kW, and the others 10 kW each. The reading is twice that phase's."""
    phases = (load(f"p{n}", f"a4.{n}", kw) for n, kw in enumerate((100, 10, 10), start=1))
    reading = {"element": "Line.breaker_a", "amps": 200 / 7.2}
    path = study(two_feeders(*phases, near=0, far=0), **FAULT, measured=[reading])
    assert cosim.validate(path, []).lost_kw == pytest.approx(240, rel=0.01)


def test_a_reading_that_the_model_cannot_reach_is_refused(study):
    path = study(two_feeders(), **FAULT, measured=[{"element": "Line.breaker_b", "kw": 5000}])
    with pytest.raises(cosim.InputError, match=r"measured\[1\]: .* no scaling"):
        cosim.plan(path)


def test_a_load_behind_two_faults_waits_for_the_later_repair(study):
    model = two_feeders(line("end", "a4", "a5"), load("end", "a5", 10), tied="")
    keys = {"faults": ["Line.fault", "Line.end"], "repair": {"minutes": 20}}
    first = "1 open sw_a4; 1 start fault; 21 finish fault; 21 start end; 41 finish end"
    order = steps_of(f"{first}; 42 close sw_a4; 43 close breaker_a")
    table = cosim.validate(study(model, **keys), order).restoration().set_index("load")
    assert table.waits_for["Load.end"] == "the repair of Line.end"


@pytest.mark.parametrize("encoding", ["cp1252", "gbk", "big5"])
def test_two_names_never_become_one(study, tmp_path, encoding):
    one, other = {"cp1252": ("Café", "CAFÉ"), "gbk": ("啊牢", "啊辔"), "big5": ("乙", "兀")}[
        encoding
    ]
    path = study("", **FAULT)
    model = two_feeders(line("x", "a4", one), load("x", other, 10))
    (tmp_path / "model" / "study.dss").write_bytes(model.encode(encoding))
    if encoding == "cp1252":
        assert cosim.validate(path, []).lost_kw == 510
        return
    with pytest.raises(cosim.InputError, match="would become one name"):
        cosim.validate(path, [])
    assert (
        cosim.validate(cosim.load_scenario(path, overrides={"encoding": encoding}), []).lost_kw
        == 500
    )


def test_a_model_that_two_programs_have_edited_in_two_encodings(study, tmp_path):
    path, model = study("", **FAULT), two_feeders().replace("Line.tie", "Line.été")
    (tmp_path / "model" / "study.dss").write_bytes("! Révisé\n".encode("cp1252") + model.encode())
    assert cosim.plan(path).steps[-1].element == "Line.été"


def test_an_override_of_none_leaves_its_key_out():
    stated = {"limits.max_pickup": 80, "cold_load.hold_minutes": 10, "outage_minutes": 5}
    scenario = cosim.load_scenario("example:riverside", overrides=stated)
    assert scenario.changed(dict.fromkeys(stated)) == cosim.load_scenario("example:riverside")


@pytest.mark.parametrize(("per_cent", "holds"), [(50, False), (52, True)])
def test_max_pickup_is_a_share_of_the_setting(study, per_cent, holds):
    model = two_feeders("New Relay.r monitoredobj=Line.breaker_b phasetrip=100", km=0.01)
    path = study(model, **FAULT, limits={"max_pickup": per_cent})
    assert cosim.validate(path, RESTORE).holds == holds


@pytest.mark.parametrize(("terminal", "holds"), [(1, True), (2, False)])
def test_a_relay_reads_the_side_of_a_transformer_that_it_watches(study, terminal, holds):
    """100 kW come back cold: 9 A at 12.47 kV, and 28 A at 4.16 kV."""
    model = two_feeders(
        "New Transformer.t buses=[a4 low] kvs=[12.47 4.16] kvas=[2000 2000]",
        load("low", "low", 100, kv=4.16),
        f"New Relay.r monitoredobj=Transformer.t monitoredterm={terminal} phasetrip=20",
        "~ switchedobj=Line.sw_a4 switchedterm=1",
        bases="12.47 4.16",
    )
    assert cosim.validate(study(model, **FAULT), RESTORE).holds == holds


def test_limits_bind_in_a_low_voltage_network_that_has_a_generator(study):
    """The island's cable is rated for 80 kW, and the load comes back at 100."""
    model = two_feeders(
        "New Transformer.t buses=[a2 low] kvs=[12.47 0.48] kvas=[500 500]",
        switch("main", "low", "board"),
        line("cable", "board", "shop", km=0.001, amps=80 / 0.48 / 3**0.5),
        load("shop", "shop", 50, kv=0.48),
        bases="12.47 0.48",
    )
    unit = {"name": "g", "bus": "board", "kw": 200, "kvar": 100}
    order = steps_of("1 open sw_a3; 2 open main; 3 close Generator.g")
    broken = cosim.validate(study(model, **FAULT, generator=[unit]), order).violations
    assert {each.element for each in broken} == {"Line.cable"}


def test_a_dip_between_two_checks_is_solved(study):
    """A cloud passes over the PV that kept the backup within its rating."""
    cloud = f"New Loadshape.s npts=96 minterval=1 mult={[1] * 19 + [0] + [1] * 76}"
    pv = "New PVSystem.roof bus1=b2 kv=12.47 kva=300 pmpp=300 daily=s"
    model = two_feeders(cloud, pv, amps=amps_for(400), after="Set Mode=daily")
    broken = cosim.validate(study(model, **WARM), RESTORE).violations
    assert (broken[0].kind, broken[0].minute) == ("loading", 20)


@pytest.mark.parametrize(("minutes", "holds"), [(240, False), (241, True)])
def test_pv_stays_off_if_it_takes_longer_than_the_horizon(study, minutes, holds):
    pv = "New PVSystem.farm bus1=a3 kv=12.47 kva=4000 pmpp=4000 vmaxpu=1.3"
    path = study(two_feeders(pv, km=12), time={"pv_reconnect_minutes": minutes}, **WARM)
    assert cosim.validate(path, RESTORE).holds == holds


def test_work_beside_a_fault_may_use_the_emergency_ratings(study):
    model = two_feeders(
        switch("spur", "source", "c"),
        after=f"Edit Line.backup normamps={amps_for(500)} emergamps={amps_for(700)}",
    )
    order = "1 open sw_a3; 2 close tie; 3 open spur; 3 start Bus.c; 123 finish Bus.c"
    assert cosim.validate(study(model, **WARM, work=["Bus.c"]), steps_of(order)).holds


def test_work_is_not_blamed_for_load_that_a_later_fault_took_off(study):
    work = "1 open breaker_a; 2 open sw_a3; 2 start fault; 122 finish fault"
    back = "123 close breaker_a; 124 close sw_a3"
    log = steps_of(f"{work}; {back}; 130 fault Bus.a3; 200 finish Bus.a3")
    assert cosim.validate(study(two_feeders(), work=["Line.fault"], log=log), []).holds
