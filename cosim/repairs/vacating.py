"""Moves the load away from the place of planned work, and takes that place out of service.

The search is asked what it would restore if the place had a fault, with no cold load. That gives
the switches as they should stand during the work. Single operations then lead there from the
present state, so that a load which can be fed another way is only transferred.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.inputs.schema import ColdLoad, Control
from cosim.inputs.steps import Step, by_minute
from cosim.network.state import State
from cosim.network.timeline import Timeline
from cosim.opendss.replay import Replay
from cosim.planning.planner import find_plans
from cosim.planning.single_operations import OperationSearch, Target

log = logging.getLogger(__name__)


def vacate(
    replay: Replay,
    work: Sequence[str],
    in_hand: Sequence[str],
    arrival: float,
    effort: Effort,
    clock: Clock,
) -> tuple[list[Step], str]:
    """Steps that end when the crew arrives, or as soon after as they can; or what bars them."""
    obstacle = ""
    for target in _targets(replay, work, in_hand, arrival, effort, clock):
        start, search = replay.continued(in_hand), OperationSearch(effort, Clock(np.inf), target)
        begins = np.floor(arrival - target.minutes_from(start.state))
        if begins > start.state.minute:
            start.advance(float(begins), [])
        if found := search.search([start]):
            return found.steps, ""
        obstacle = search.why_it_failed()
        log.info("no way was found to vacate the place like that: %s", obstacle)
    return [], obstacle


def _targets(
    replay: Replay,
    work: Sequence[str],
    in_hand: Sequence[str],
    arrival: float,
    effort: Effort,
    clock: Clock,
) -> Iterator[Target]:
    """The best first. The last one only isolates the place."""
    state, jobs = replay.state, replay.problem.outage.jobs
    clearance = {name for job in work for name in jobs.clearance(job)}
    ends = arrival + sum(map(jobs.minutes, work))
    faulted = _as_if_faulted(replay, work, in_hand, ends, effort)
    start = faulted.problem.start
    found = find_plans(faulted, effort, clock, lambda _: None) if effort.vacating_plans else None
    states = [_before_any_wait(start, plan.steps) for plan in (found.best_first() if found else ())]
    distinct = {frozenset(end.closed - clearance): end.on for end in (*states, start)}
    isolated = frozenset(start.closed - clearance)
    best = [closed for closed in distinct if closed != isolated]
    for closed in (*best[: effort.vacating_plans], isolated):
        staying_on = state.on & distinct[closed]
        yield Target(closed, staying_on, drops_load_last=True)
        if (state.on & ~staying_on).any():  # a tie may have no room for those that go off anyway
            yield Target(closed, staying_on)


def _as_if_faulted(
    replay: Replay, work: Sequence[str], in_hand: Sequence[str], ends: float, effort: Effort
) -> Replay:
    """Only the switch that feeds the place has opened, and the horizon is the end of the work."""
    state, outage = replay.state.copy(), replay.problem.outage
    slowest = max(map(outage.rules.minutes, outage.network.switches))
    minutes = ends - state.minute + effort.operations_around_work * slowest
    given, horizon = outage.scenario, min(minutes, outage.timeline.horizon - state.minute)
    scenario = given.model_copy(
        update={
            "switching": given.switching.model_copy(update={"horizon_minutes": horizon}),
            "cold_load": ColdLoad(peak=1, after_minutes=given.cold_load.after_minutes),
            "control": Control(),
            "objective": "customers" if given.objective == "customers" else "load",
        }
    )
    rules = replace(
        outage.rules,
        scenario=scenario,
        protective=frozenset(),
        load_switches={},
        switchable=np.zeros_like(outage.rules.switchable),
    )
    timeline = Timeline(scenario, state.minute, outage.timeline.fault_minute)
    state.outage = replace(outage, rules=rules, timeline=timeline, log=None)
    state.work, state.may_stay_off = tuple(in_hand), state.may_stay_off & ~state.on
    state.apply(state.minute, [Step(state.minute, "fault", job) for job in work])
    return replay.supposing(state, in_hand)


def _before_any_wait(start: State, steps: Sequence[Step]) -> State:
    """A pick-up that has to wait for a lighter hour is no transfer, so the plan is cut there."""
    state = start.copy()
    for minute, group in by_minute(steps):
        if state.is_at_rest and minute > max(state.earliest(s.element) for s in group) + 1:
            break
        state.apply(minute, group)
    return state
