"""Stage 2's tabu search, against brute force and against branch and bound."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from models import (
    BEFORE_ISOLATION,
    FAULT,
    QUICK_TO_COOL,
    amps_for,
    circuit,
    line,
    load,
    switch,
    tie,
)
from pyomo.core import Constraint

import cosim
from cosim.base.clock import Clock
from cosim.base.effort import BROKEN_ABOVE, Effort
from cosim.interface.api import plan_against
from cosim.optimize.schedule_solver import ScheduleSolver
from cosim.optimize.slot_search import SlotSearch

NEVER = 4  # the number of slots


def planned(path, **effort):
    return plan_against(Clock(60), cosim.load_scenario(path), effort=Effort(**effort))


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_the_schedule_that_brute_force_finds_best(seed):
    """A load draws double in its first slot. Holding one back costs 3 to open, and 3 to close."""
    dice = np.random.default_rng(seed)
    kw, parents = (
        dice.integers(10, 100, 6),
        np.array([-1, *(dice.integers(n) for n in range(1, 6))]),
    )
    room, latest = kw.sum() * dice.uniform(0.7, 1.3) + kw[0], np.array([NEVER - 1] + [NEVER] * 5)

    def score(slots):
        is_fed = all(slots[1:] >= slots[parents[1:]]) and all(slots <= latest)
        fits = all(kw[slots <= t].sum() + kw[slots == t].sum() <= room for t in range(NEVER))
        held = slots[1:][slots[1:] > slots[parents[1:]]]
        value = kw[slots < NEVER].sum() - 3 * len(held) - 3 * (held < NEVER).sum()
        return value if is_fed and fits else -math.inf

    drawn = 2 * np.eye(NEVER) - np.eye(NEVER, k=-1)
    rows = np.hstack([np.kron(kw, drawn), np.zeros((NEVER, 10))])
    objective = np.append(np.kron(kw, np.eye(NEVER)[-1]), [-3] * 10)
    search = SlotSearch(parents, np.arange(1, 6), latest, NEVER, Clock(60))
    found = search.best(latest, objective, rows, np.full(NEVER, math.floor(room)), patience=60)
    plausible = (s for s in product(range(NEVER + 1), repeat=6) if s[0] == min(s))
    assert score(found) == max(score(np.array(slots)) for slots in plausible)


@pytest.mark.parametrize(
    "name",
    ["hard/slow_cooling", "hard/tie_of_three_poles", "time/battery"],
)
def test_it_gives_as_good_a_plan_as_branch_and_bound(name):
    path = Path(__file__).parent / "cases" / f"{name}.toml"
    exact, searched = (planned(path, searched_pick_ups=range(n), polish=False) for n in (0, 99))
    assert (searched.restored_kw, searched.operations) == (exact.restored_kw, exact.operations)
    assert searched.unserved_kwh == pytest.approx(exact.unserved_kwh, rel=0.02)


def long_feeder():
    """Twenty sections of 100 kW, and a backup for 2,350 kW."""
    return circuit(
        switch("breaker_a", "source", "a"),
        line("fault", "a", "a0"),
        *(switch(f"sw{n}", f"a{n - 1}", f"a{n}") for n in range(1, 21)),
        *(load(n, f"a{n}", 100) for n in range(1, 21)),
        switch("breaker_b", "source", "b1"),
        line("backup", "b1", "b2", 0.1, amps_for(2350)),
        tie("tie", "b2", "a20"),
    )


def test_a_long_feeder_comes_back_in_the_fewest_waves(study):
    """Those are of 1,100, 600 and 300 kW, and each later one takes two operations."""
    plan = planned(study(long_feeder(), **QUICK_TO_COOL, switching=BEFORE_ISOLATION))
    assert (plan.restored_kw, plan.operations) == (2000, 2 + 2 * 2)


@pytest.mark.parametrize(
    "switching",
    [
        {"manual": ["Line.sw*"], "manual_minutes": 60},
        {"load_break_amps": {f"Line.sw{n}": 0 for n in range(7, 13)}},
    ],
)
def test_its_schedule_keeps_every_row_of_the_model(study, monkeypatch, switching):
    search_slots, slacks = ScheduleSolver._search_slots, []

    def watched(solver, start):
        if is_found := search_slots(solver, start):
            rows = solver.stage_2.model.component_data_objects(Constraint)
            slacks.append(min(row.slack() for row in rows))
        return is_found

    monkeypatch.setattr(ScheduleSolver, "_search_slots", watched)
    planned(study(long_feeder(), **FAULT, switching=switching))
    assert min(slacks) >= -BROKEN_ABOVE
