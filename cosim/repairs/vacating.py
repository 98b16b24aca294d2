"""Moves the load away from the place of planned work, and takes that place out of service.

The search is asked what it would restore if the place had a fault, with no cold load. That gives
the switches as they should stand during the work. Single operations then lead there from the
present state, so that a load which can be fed another way is only transferred.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Vacating:
    replay: Replay  # up to the present state
    work: Sequence[str]
    in_hand: Sequence[str]  # other work, whose place is out of service already
    arrival: float  # of the crew
    effort: Effort

    def steps(self, clock: Clock) -> tuple[list[Step], str]:
        """Steps that end when the crew arrives, or as soon after as they can; or what bars them."""
        obstacle = ""
        for target in self._targets(clock):
            start = self.replay.continued(self.in_hand)
            begins = np.floor(self.arrival - target.minutes_from(start.state))
            if begins > start.state.minute:
                start.advance(float(begins), [])
            search = OperationSearch(self.effort, Clock(np.inf), target)
            if found := search.search([start]):
                return found.steps, ""
            obstacle = search.why_it_failed()
            log.info("no way was found to vacate the place like that: %s", obstacle)
        return [], obstacle

    def _targets(self, clock: Clock) -> Iterator[Target]:
        """The best first. The last one only isolates the place."""
        state, effort, faulted = self.replay.state, self.effort, self._as_if_faulted()
        clearance = {name for job in self.work for name in state.outage.jobs.clearance(job)}
        start, plans = faulted.problem.start, []
        if effort.vacating_plans:
            plans = find_plans(faulted, effort, clock, lambda _: None).best_first()
        states = [_before_any_wait(start, plan.steps) for plan in plans]
        distinct = {frozenset(end.closed - clearance): end.on for end in (*states, start)}
        isolated = frozenset(start.closed - clearance)
        best = [closed for closed in distinct if closed != isolated]
        for closed in (*best[: effort.vacating_plans], isolated):
            staying_on = state.on & distinct[closed]
            yield Target(closed, staying_on, drops_load_last=True)
            if (state.on & ~staying_on).any():  # a tie may have no room for what goes off anyway
                yield Target(closed, staying_on)

    def _as_if_faulted(self) -> Replay:
        """Only the switch that feeds the place has opened. The horizon is the end of the work."""
        state, outage = self.replay.state.copy(), self.replay.problem.outage
        ends = self.arrival + sum(map(outage.jobs.minutes, self.work))
        slowest = max(map(outage.rules.minutes, outage.network.switches))
        minutes = ends - state.minute + self.effort.operations_around_work * slowest
        given, horizon = outage.scenario, min(minutes, outage.timeline.horizon - state.minute)
        scenario = given.model_copy(
            update={
                "switching": given.switching.model_copy(update={"horizon_minutes": horizon}),
                "cold_load": ColdLoad(peak=1, after_minutes=given.cold_load.after_minutes),
                "control": Control(),
                "objective": "customers" if given.counts_customers else "load",
            }
        )
        rules = replace(
            outage.rules,
            scenario=scenario,
            locked=outage.rules.locked | _unfit_for_a_transfer(state),
            protective=frozenset(outage.network.switches),
            load_switches={},
            switchable=np.zeros_like(outage.rules.switchable),
        )
        timeline = Timeline(scenario, state.minute, outage.timeline.fault_minute)
        state.outage = replace(outage, rules=rules, timeline=timeline, log=None)
        state.work, state.may_stay_off = tuple(self.in_hand), state.may_stay_off & ~state.on
        state.apply(state.minute, [Step(state.minute, "fault", job) for job in self.work])
        return self.replay.supposing(state, self.in_hand)


def _unfit_for_a_transfer(state: State) -> set[str]:
    """The open switches and idle generators that can only pick load up once it is off."""
    network, rules = state.network, state.outage.rules
    idle = {*network.switches, *network.generators} - state.closed
    return {n for n in idle if not rules.allow_a_transfer_by(n, island=n in network.generators)}


def _before_any_wait(start: State, steps: Sequence[Step]) -> State:
    """A pick-up that has to wait for a lighter hour is no transfer, so the plan is cut there."""
    state = start.copy()
    for minute, group in by_minute(steps):
        if state.is_at_rest and minute > max(state.earliest(s.element) for s in group) + 1:
            break
        state.apply(minute, group)
    return state
