"""The annealing of a storm and its two helpers, beside brute force and bare OpenDSS."""

import random
from contextlib import contextmanager

import pytest
from conftest import compared
from models import FAULT, WARM, amps_for, circuit, line, load, switch, tie, two_feeders
from oracle import Oracle
from searching import FINISHING, QUICK_STARTS, plan_without, route_map_from, search_replay_of

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import Clock
from cosim.base.settings import COOLINGS
from cosim.linear.one_feeder import FeederSweep
from cosim.optimize.prices import set_prices
from cosim.planning.draft import draft_of
from cosim.planning.findings import Findings
from cosim.planning.proposing.annealing import Annealing
from cosim.planning.proposing.exchanges import LiveRoutes
from cosim.planning.search import Search

FAULTED = ["a0", "b0"]
STORM = {"faults": [f"Bus.{bus}" for bus in FAULTED]}
ALONE = *QUICK_STARTS, *FINISHING, Mechanism.STAGE_1


@pytest.fixture(autouse=True)
def however_few_the_routes(monkeypatch):
    """Brute force needs a small network, which the search would leave to stage 1."""
    monkeypatch.setattr("cosim.planning.proposing.annealing.ROUTES", 0)


def storm(seed):
    """Two feeders are lost at their heads, and compete for the room on two others."""
    dice, lines = random.Random(seed), []
    for feeder, zones in (("a", 3), ("b", 3), ("c", 2), ("d", 1)):
        amps = amps_for(dice.uniform(800, 1400) if feeder in "cd" else 3000)
        lines += [
            switch(f"breaker_{feeder}", "source", feeder),
            line(f"head_{feeder}", feeder, f"{feeder}0", 0.05, amps),
        ]
        for zone in range(zones):
            bus = f"{feeder}{zone}"
            lines += [switch(f"sw_{bus}", f"{feeder}{zone - 1}", bus)] if zone else []
            lines.append(load(bus, bus, dice.randint(100, 390)))
    pairs = ("a2", "c1"), ("b2", "c0"), ("a1", "b1"), ("c1", "d0")
    return circuit(*lines, *(tie(f"tie_{one}_{other}", one, other) for one, other in pairs))


@contextmanager
def route_map_of(path):
    with search_replay_of(path) as replay:
        yield route_map_from(replay)


@pytest.mark.parametrize("seed", [0, 1, *compared(2, 3)])
def test_the_annealing_alone_equals_brute_force(study, seed):
    path = study(model := storm(seed), **STORM, cold_load={"peak": 1})
    plan = plan_without(path, *ALONE)
    assert plan.verified
    assert plan.restored_kw == Oracle(model, FAULTED).best_kw() > 0
    assert plan_without(path, *ALONE, Mechanism.ANNEALING).restored_kw == 0


@pytest.mark.parametrize("seed", [4, *compared(5, 6)])
def test_a_storm_with_cold_load_equals_brute_force(study, checked, seed):
    cold = {"peak": 2, "hold_minutes": 2, "decay_per_minute": 0.5}
    plan = checked(study(model := storm(seed), **STORM, cold_load=cold))
    assert plan.restored_kw >= 0.99 * Oracle(model, FAULTED).best_kw_cold(2) > 0


def test_a_network_of_few_routes_is_left_to_stage_1(study, monkeypatch):
    monkeypatch.undo()
    path = study(model := storm(0), **STORM, cold_load={"peak": 1})
    assert plan_without(path, *ALONE).restored_kw == 0
    assert plan_without(path, *QUICK_STARTS).restored_kw == Oracle(model, FAULTED).best_kw()


def test_the_annealing_proposes_what_fits_a_cap_on_operations(study):
    keys = STORM | {"cold_load": {"peak": 1}}
    free = plan_without(study(storm(0), **keys), *ALONE)
    capped = plan_without(study(storm(0), **keys, switching={"max_operations": 3}), *ALONE)
    assert capped.operations <= 3 < free.operations
    assert 0 < capped.rounds[0].linear_kw == capped.restored_kw < free.restored_kw


def test_the_annealing_proposes_no_topology_that_a_cut_has_excluded(study):
    with search_replay_of(study(storm(0), **STORM)) as replay:
        findings = Findings(set_prices(replay.problem), str, [draft_of(replay)])
        search = Search(replay, findings, Budget(Clock(60), 1), planned=False)
        annealing = Annealing(search)
        first = annealing.cool_down(search.map.present, COOLINGS)
        search.cuts.exclude(ties := frozenset(r for r in first.routes if r.closes), "sequence")
        second = annealing.cool_down(first, COOLINGS)
    assert ties
    assert second.value > 0
    assert not ties <= second.routes


def test_exchanges_keep_the_network_radial_and_count_their_operations(study):
    oracle, dice = Oracle(model := storm(0), FAULTED), random.Random(0)
    after_the_trip, seen = oracle.closed - oracle.tripped, set()
    with route_map_of(study(model, **STORM)) as route_map:
        live, operations = LiveRoutes(route_map, route_map.present), 0
        for _ in range(1500):
            if exchange := live.random_exchange(dice):
                operations += sum(live.links_operated(exchange).values())
                live.apply(exchange)
                closed = route_map.settled_state(live.topology()).closed & oracle.switches.keys()
                buses = oracle.live(closed)
                assert buses >= oracle.healthy
                assert oracle.restored_kw(buses) == live.topology().kw
                assert operations == len(closed ^ after_the_trip)
                seen.add(frozenset().union(*oracle.ways(closed).values()))
    assert len(seen) > len(oracle.states()) / 2


@pytest.mark.parametrize(
    ("keys", "rating_kw", "excess_kw", "has_to_wait"),
    [
        (WARM, 620, 0, False),
        (WARM, 500, 100, False),  # 100 + 200 + 300 kW
        (FAULT, 1150, 0, False),  # 100 + 2 * (200 + 300) kW fit at once
        (FAULT, 950, 0, True),  # 100 + 200 + 2 * 300 kW fit, once the first 200 have cooled
        (FAULT, 800, 100, True),
    ],
)
def test_one_feeders_excess_is_the_load_that_has_to_go(
    study, keys, rating_kw, excess_kw, has_to_wait
):
    with route_map_of(study(two_feeders(amps=amps_for(rating_kw), km=0.01), **keys)) as route_map:
        routes = [*route_map.roots]
        for route in routes:
            routes += route_map.onward(route)
        last = max(routes, key=lambda route: len(route.lineage))
        own = frozenset(route for route in routes if route.feeder is last.feeder)
        loading = (sweep := FeederSweep(route_map)).loading(last.feeder, own)
        assert sweep.kw(own) == pytest.approx(600, rel=0.01)
    assert loading.spare_kva == pytest.approx((rating_kw - 600) * 600 / rating_kw, abs=5)
    assert loading.excess_kva == pytest.approx(excess_kw, rel=0.25)
    assert (loading.waves > 1) == has_to_wait


def test_the_annealing_takes_no_chance_from_the_program_around_it(study):
    path = study(storm(5), **STORM)
    random.seed(1)
    first = plan_without(path, *ALONE).steps
    random.seed(2)
    assert plan_without(path, *ALONE).steps == first


def with_healthy_load_in_the_way():
    """Feeder c has room for area a only once its own load has moved across area b, onto d."""
    return circuit(
        *(switch(f"breaker_{feeder}", "source", feeder) for feeder in "abcd"),
        *(line(f"head_{feeder}", feeder, f"{feeder}0") for feeder in "ab"),
        line("head_c", "c", "c0", 0.01, amps_for(1250)),
        line("head_d", "d", "d0", 0.01, amps_for(1350)),
        *(switch(f"sw_{feeder}1", f"{feeder}0", f"{feeder}1") for feeder in "abc"),
        switch("sw_b2", "b1", "b2"),
        *(load(bus, bus, kw) for bus, kw in {"a1": 600, "b1": 400, "b2": 200, "c1": 500}.items()),
        tie("tie_a", "c0", "a1"),
        tie("tie_b", "d0", "b1"),
        tie("tie_c", "b1", "c1"),
    )


def test_healthy_load_moves_early_to_make_room_but_not_at_the_cost_of_operations(study, checked):
    path = study(with_healthy_load_in_the_way(), **STORM)
    minutes = {step.element: step.minute for step in plan_without(path, *FINISHING).steps}
    assert minutes["Line.tie_a"] < 10 < minutes["Line.sw_b2"]
    plan = checked(path)
    assert (plan.restored_kw, plan.operations) == (1200, 6)
