"""Moves the load away from the place of planned work, and takes that place out of service.

The search is asked what it would restore if the place had a fault, with no cold load. That gives
the switches as they should stand during the work. Single operations then lead there from the
present state, so that a load which can be fed another way is only transferred.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.base.budget import Budget, Mechanism
from cosim.base.settings import OPERATIONS_AROUND_WORK, PROPOSALS
from cosim.inputs.schema import ColdLoad, Control
from cosim.inputs.steps import Step, by_minute
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.single_operations import OperationSearch, Target
from cosim.planning.planner import find_plans

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Vacating:
    replay: SearchReplay  # up to the present state
    work: Sequence[str]
    in_hand: Sequence[str]  # other work, whose place is out of service already
    arrival: float  # of the crew
    budget: Budget

    def steps(self, with_transfers: bool) -> tuple[list[Step], str]:
        """Steps that end when the crew arrives, or as soon after as they can; or what bars them."""
        obstacle = ""
        for target in self._targets(with_transfers):
            only_isolates = target.closed <= self.replay.state.closed
            if obstacle and self.budget.is_spent and not only_isolates:
                continue
            steps, obstacle = self._steps_to(replace(target, drops_load_last=True))
            is_direct = not obstacle and len(steps) <= len(target.differences(self.replay.state))
            # A tie may have no room for the load that goes off anyway.
            if not is_direct and np.any(self.replay.state.on != target.staying_on):
                other, its_obstacle = self._steps_to(target)
                if obstacle or (not its_obstacle and len(other) < len(steps)):
                    steps, obstacle = other, its_obstacle
            if not obstacle:
                return steps, ""
            log.info("no way was found to vacate the place like that: %s", obstacle)
        return [], obstacle

    def _steps_to(self, target: Target) -> tuple[list[Step], str]:
        start = self.replay.continued(self.in_hand)
        begins = np.floor(self.arrival - target.minutes_from(start.state))
        if begins > start.state.minute:
            start.advance(float(begins), [])
        search = OperationSearch(self.budget, target)
        with self.budget.clock.whatever_the_limit():
            found = search.search([start])
        return (found.steps, "") if found else ([], search.why_it_failed())

    def _targets(self, with_transfers: bool) -> Iterator[Target]:
        """The best first. The last one only isolates the place."""
        state, faulted = self.replay.state, self._as_if_faulted()
        clearance = {name for job in self.work for name in state.outage.jobs.clearance(job)}
        start, plans = faulted.problem.start, []
        if with_transfers:
            budget = self.budget.share(1 / 2).without(Mechanism.RETIMING)  # only their ends count
            plans = find_plans(faulted, budget).best_first()
        states = [_before_any_wait(start, plan.steps) for plan in plans]
        distinct = {frozenset(end.closed - clearance): end.on for end in (*states, start)}
        isolated = frozenset(start.closed - clearance)
        best = [closed for closed in distinct if closed != isolated]
        for closed in (*best[:PROPOSALS], isolated):
            yield Target(closed, staying_on=state.on & distinct[closed])

    def _as_if_faulted(self) -> SearchReplay:
        """Only the switch that feeds the place has opened. The horizon is the end of the work."""
        state, outage = self.replay.state.copy(), self.replay.problem.outage
        given = outage.scenario
        scenario = given.model_copy(
            update={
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
        timeline = replace(outage.timeline, scenario=scenario)
        state.outage = replace(outage, rules=rules, timeline=timeline, log=None)
        state.work, state.may_stay_off = tuple(self.in_hand), state.may_stay_off & ~state.on
        take_steps(state, state.minute, [Step(state.minute, "fault", job) for job in self.work])
        problem = self.replay.problem.continued_from(state, self.in_hand)
        ends = self.arrival + sum(map(outage.jobs.minutes, self.work))
        return self.replay.posed(until_the_way_back(problem, ends), has_to_last=False)


def until_the_way_back(problem: Problem, work_ends: float) -> Problem:
    """Load that is moved for work has to stay moved until the switching after that work."""
    slowest = max(map(problem.rules.minutes, problem.network.switches))
    return problem.until(work_ends + OPERATIONS_AROUND_WORK * slowest)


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
        take_steps(state, minute, group)
    return state
