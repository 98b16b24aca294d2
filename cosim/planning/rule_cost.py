"""What the operator's rules keep off. Only a search without them can tell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.reasons import DarkZone
from cosim.assessment.record import Record
from cosim.base.budget import Budget, Mechanism
from cosim.base.settings import PART_SHARE
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import Step
from cosim.network.problem import pose_problem
from cosim.opendss.judging.replay import Replay
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.planner import find_plans


def blame_rules(record: Record, budget: Budget) -> tuple[DarkZone, ...]:
    """The record's dark zones, with a rule as the reason where a plan that breaks it does more."""
    problem, network = record.problem, record.model.network
    off = problem.within_reach & ~record.frames[-1].state.on
    if (
        not (lifted := _lifted(problem.scenario))
        or not network.load_kw[off].any()
        or budget.clock.left <= 0
    ):
        return record.dark_zones
    scenario = problem.scenario.changed(lifted)
    rules = replace(problem.rules, scenario=scenario, duties={})
    unbound = pose_problem(replace(problem.outage, rules=rules))
    with SearchReplay(record.model, unbound, budget.clock) as replay:
        findings = find_plans(replay, budget.share(PART_SHARE).without(Mechanism.RETIMING))
    if (free := findings.best_first()[0]).totals.value <= record.totals.value + findings.prices.gap:
        return record.dark_zones
    keys, on = _broken_by((*findings.first_steps, *free.steps), record)
    zones = set(map(network.zone_name, network.load_zones[off & on]))
    totals = free.totals
    without = f"{totals.restored_kw:,.0f} kW come back in {totals.operations} operations"
    message = f"the rule{'s' * (len(keys) > 1)} {' and '.join(keys)}; otherwise {without}"
    return tuple(
        replace(zone, reason="rule", element=keys[0], message=message)
        if keys and zone.zone in zones
        else zone
        for zone in record.dark_zones
    )


def _lifted(scenario: Scenario) -> dict[str, object]:
    switching, limits = scenario.switching, scenario.limits
    rules: dict[str, tuple[object, object]] = {
        "switching.interrupt_healthy": (switching.interrupt_healthy, True),
        "switching.max_operations": (switching.max_operations, None),
        "switching.load_break_amps": (switching.load_break_amps, {}),
        "limits.max_loading": (limits.max_loading, max(100, limits.max_loading)),
        "limits.max_pickup": (limits.max_pickup, max(100, limits.max_pickup)),
    }
    return {key: free for key, (given, free) in rules.items() if given != free}


def _broken_by(steps: Sequence[Step], record: Record) -> tuple[list[str], np.ndarray]:
    """The keys of the rules that these steps break, and the loads that they leave on."""
    with Replay(record.model, record.problem) as replay:
        replay.run(steps)
    keys = {
        "interrupted": "switching.interrupt_healthy",
        "too_many_operations": "switching.max_operations",
        "duty": "switching.load_break_amps",
        "loading": "limits.max_loading",
        "pickup": "limits.max_pickup",
    }
    kinds = {violation.kind for violation in replay.violations}
    lifted = _lifted(record.problem.scenario)
    return [key for kind, key in keys.items() if kind in kinds and key in lifted], replay.state.on
