"""What stage 1 gets to choose from, and what it is kept from proposing again."""

import math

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
from searching import route_map_from, search_replay_of

from cosim.base.budget import Budget
from cosim.base.clock import Clock
from cosim.linear.corrections import Corrections, _place
from cosim.linear.flow import flow_between
from cosim.linear.routes import Topology
from cosim.network.demand import SETTLED
from cosim.optimize.prices import set_prices
from cosim.optimize.topology import Incumbent, TopologyModel
from cosim.optimize.topology_solver import TopologySolver
from cosim.planning.draft import draft_of
from cosim.planning.findings import Findings
from cosim.planning.proposing import parts
from cosim.planning.search import Search


def all_routes(route_map):
    routes = list(route_map.roots)
    for route in routes:
        routes += route_map.onward(route)
    return routes


def test_a_small_part_has_the_way_to_normal_before_other_ties(study, monkeypatch):
    """Feeder b still has a3 and a4, and its own spur is off. Three more ties lead to b2."""
    spur = switch("sw_spur", "b2", "s1"), load("spur", "s1", 200)
    others = (
        part
        for name in "cde"
        for part in (
            switch(f"breaker_{name}", "source", name),
            load(name, name, 10),
            tie(f"tie_{name}", name, "b2"),
        )
    )
    log = "1 open sw_a3; 2 open sw_spur; 3 close tie; 60 finish fault"
    monkeypatch.setattr(parts, "ROUTES", 9)
    with search_replay_of(study(two_feeders(*spur, *others), log=steps_of(log), **WARM)) as replay:
        route_map = route_map_from(replay)
        area = max(parts.dark_areas(route_map), key=len)
        part = parts.part_around(route_map, area, route_map.present)
        assert route_map.normal().routes - route_map.present.routes <= set(part.routes)


def test_a_route_that_twice_has_no_solution_is_excluded(study):
    """It feeds 900 kW. The two sections before it have 10 kW each, and are not to blame."""
    large = switch("sw_large", "a3", "f1"), load("large", "f1", 900)
    with search_replay_of(study(two_feeders(*large, near=10, far=10), **WARM)) as replay:
        findings = Findings(set_prices(replay.problem), lambda _: None, [draft_of(replay)])
        search = Search(replay, findings, Budget(Clock(60), math.inf), planned=False)
        replay.probe = lambda *_, **__: None
        by_the_tie = [r for r in all_routes(search.map) if r.section.dark]
        topology = Topology(search.map.present.routes.union(by_the_tie))
        last = frozenset([max(by_the_tie, key=lambda route: route.unswitched_value)])
        for is_excluded in (False, True):
            assert search.try_settled(flow_between(search.map, topology), topology) == math.inf
            assert (last in search.cuts.excluded) == is_excluded


def test_with_regulators_each_way_to_a_section_has_its_own_correction(study):
    """Both ties lead to a4, and so both ways enter a3 by the same switch."""
    second = switch("breaker_c", "source", "c1"), load("c", "c1", 10), tie("tie_c", "c1", "a4")
    regulated = regulator("reg", "b2", "b3"), load("beyond", "b3", 10)
    for more, places, error in (((), 1, 0), (regulated, 2, 2.5)):
        with search_replay_of(study(two_feeders(*second, *more), **WARM)) as replay:
            route_map = route_map_from(replay)
            ways = [r for r in all_routes(route_map) if r.switches == ("Line.sw_a4",)]
            assert (len(ways), len({_place(route_map, way) for way in ways})) == (2, places)
            assert round(Corrections().errors_on(route_map, ways[0], 0)[1], 6) == error


def through_the_tie(route_map):
    """All of `two_feeders` on the backup."""
    routes = frozenset(all_routes(route_map))
    return Topology(routes, frozenset((r, b) for r in routes for b in r.blocks if b.is_switched))


def test_a_correction_goes_once_ac_has_shown_it_to_be_a_false_alarm(study):
    regulated = regulator("reg", "b2", "b3"), load("beyond", "b3", 10)
    with search_replay_of(study(two_feeders(*regulated), **WARM)) as replay:
        topology = through_the_tie(route_map := route_map_from(replay))
        flow = flow_between(route_map, topology)
        levels = flow.columns.within(topology).astype(float)
        true = replay.probe(route_map.settled_state(topology), SETTLED, after=replay.frames[0])
        alarmed = Corrections().learn(flow, levels, true * 0.92)
        calmed = alarmed.learn(flow, levels, true)
        worst = [flow.excess(levels, each.errors(flow)).max() for each in (alarmed, calmed)]
    assert worst[0] == pytest.approx(10, abs=0.1)  # a deep sag rules out little more than itself
    assert worst[1] < -20


def test_a_choice_of_whole_loads_is_kept_though_its_solves_have_run_out(study, monkeypatch):
    """Each solution is said to break a limit, so that the last one does too."""
    switching = {"switchable_loads": ["Load.*"]}
    path = study(two_feeders(), **FAULT, switching=switching)
    with search_replay_of(path) as replay:
        routes = Topology(through_the_tie(route_map := route_map_from(replay)).routes)
        flow, incumbent = (
            flow_between(route_map, routes),
            Incumbent(routes, routes_are_settled=True),
        )
        model = TopologyModel(flow, incumbent, {}, set_prices(replay.problem))
        monkeypatch.setattr(model, "add_broken_limits", lambda errors: True)
        chosen = TopologySolver(model, Budget(Clock(math.inf), 1)).choose_loads(0 * flow.room)
    assert chosen.kw == 500


def test_under_a_cap_stage_1_counts_a_switch_for_each_wave_that_waits(study, checked):
    """The backup has 1,520 kW of room, so four laterals of 300 kW come back in three waves.

    That takes six operations. Three laterals take five: two for a wave, and one for the fourth.
    """
    laterals = (x for n in "pqrs" for x in (switch(f"sw_{n}", "a4", n), load(n, n, 300)))
    model = two_feeders(*laterals, near=0, far=0, km=0.01, amps=amps_for(1620))
    plan = checked(study(model, **FAULT, switching={"max_operations": 5}))
    assert max(each.linear_kw for each in plan.rounds) == plan.restored_kw == 900


def trunk_with_laterals(study, amps, hub_kw, laterals_kw, peak=2, **keys):
    """A repair of the trunk ends after an hour, and all load then comes back cold."""
    trunk = switch("breaker", "source", "t0"), line("fault", "t0", "t1", km=0.01, amps=amps)
    hub = switch("sw_hub", "t1", "hub"), load("hub", "hub", hub_kw)
    laterals = (
        part
        for kw in laterals_kw
        for part in (switch(f"sw_{kw}", "hub", f"l{kw}"), load(f"l{kw}", f"l{kw}", kw))
    )
    keys |= {"cold_load": {"peak": peak, "hold_minutes": 20}, "repair": {"minutes": {"*": 60}}}
    return study(circuit(*trunk, *hub, *laterals), **FAULT | keys)


def test_of_two_last_pick_ups_that_exclude_each_other_the_larger_is_made(study, checked):
    """The trunk carries 3,456 kW. With cold load, no order brings all 3,400 kW back."""
    path = trunk_with_laterals(study, 160, 950, (650, 90, 860, 850), peak=1.6)
    assert checked(path).restored_kw == 2750


def test_of_a_few_pick_ups_an_order_is_found_that_brings_all_back(study, checked):
    """The trunk carries 3,715 kW. The largest first, the peak is 950 + 880 + 620 + 2 * 570."""
    path = trunk_with_laterals(study, 172, 950, (570, 880, 620, 140, 90, 120))
    assert checked(path).restored_kw == 3370


def test_a_far_horizon_does_not_make_a_wait_look_long(study, checked):
    """The trunk carries 3,690 kW, so of the three laterals one stays off for good.

    That should be the smallest, though it alone could come back without a wait.
    """
    far = {"horizon_minutes": 2400}
    path = trunk_with_laterals(study, 171, 1050, (750, 869, 838), switching=far)
    assert checked(path).restored_kw == 1050 + 869 + 838
