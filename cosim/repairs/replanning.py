"""The switching between jobs. Each piece of it is one problem for the usual search."""

import logging
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np

from cosim.base.budget import Budget, Mechanism
from cosim.base.settings import END_OF_A_DAY_SHARE
from cosim.inputs.steps import Step
from cosim.network.elements import GRID
from cosim.network.faults import taken_out_by
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.homeward import back_onto_own_feeders
from cosim.planning.carrying_out.single_operations import OperationSearch, Target
from cosim.planning.findings import Findings
from cosim.planning.planner import find_plans
from cosim.repairs.order import shifts_for
from cosim.repairs.vacating import Vacating, until_the_way_back

log = logging.getLogger(__name__)


class Replanner:
    """`obstacle` is what bars the normal state, if the last re-plan did not reach it."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.budget, self.clock, self.obstacle = budget, budget.clock, ""
        # Crews often finish together, and then one search serves for all of their jobs.
        searches = len(problem.jobs_left) / problem.outage.jobs.repair.crews
        self._share_of_a_job = (1 - 2 * END_OF_A_DAY_SHARE) / max(1, searches)
        self._closed_before_work = frozenset(problem.start.closed)
        self.transfers_before_work = self.picks_up_during_work = True
        self._is_put_off = False  # the last search was left until the next job has ended

    def restore(self, replay: SearchReplay, in_hand: Sequence[str]) -> Sequence[Step]:
        """What can be restored from here; and if nothing is out of service, the way to normal.

        Each feeder first takes its own load back, which frees the ties and keeps the search near
        the normal state. The last way to normal does that itself, if there is time to search.
        """
        rest, before = replay.continued(in_hand), tuple[Step, ...]()
        goal = rest.problem.goal
        is_left_to_the_search = goal.relieve or (goal.normal and self.clock.left > 0)
        if self.budget.allows(Mechanism.OWN_FEEDERS) and not is_left_to_the_search:
            with self.clock.timing("rehearsal"):
                tidied = back_onto_own_feeders(rest)
            rest, before = tidied.continued(in_hand), tuple(tidied.steps)
        self._is_put_off = _another_job_is_about_to_end(replay.state)
        if self._is_put_off:
            return before
        budget = self._share(END_OF_A_DAY_SHARE if goal.normal else self._share_of_a_job)
        return (*before, *self.plans(rest, budget).best_steps())

    def plans(self, replay: SearchReplay, budget: Budget) -> Findings:
        found = find_plans(replay.posed(_until_the_repairs(replay.problem)), budget)
        self.obstacle = found.obstacle
        return found

    def after_jobs(
        self, replay: SearchReplay, finished: Sequence[str], in_hand: Sequence[str]
    ) -> Sequence[Step] | None:
        """None where supply cannot reach any of these places yet, so that nothing has changed."""
        state, rest = replay.state, replay.problem.continued_from(replay.state, in_hand)
        log.info("minute %g: finished at %s", state.minute, ", ".join(finished))
        if state.work and not (state.faults or in_hand or replay.problem.start.faults):
            return self._back_before_the_next_work(replay) or self.restore(replay, in_hand)
        places = taken_out_by(state.network, finished)
        zones = places.zones.union(*(state.network.switches[n].zones for n in places.switches))
        reached = nx.node_connected_component(rest.ways, GRID)
        if not (rest.goal.normal or self._is_put_off) and reached.isdisjoint(zones):
            return None
        return self.restore(replay, in_hand)

    def before_work(
        self, replay: SearchReplay, work: Sequence[str], in_hand: Sequence[str], arrival: float
    ) -> tuple[Sequence[Step], str]:
        """The steps that take its place out of service, or else what bars that."""
        vacating = Vacating(replay, work, in_hand, arrival, self._share(END_OF_A_DAY_SHARE))
        return vacating.steps(self.transfers_before_work)

    def during_work(self, replay: SearchReplay, in_hand: Sequence[str]) -> Sequence[Step]:
        """Load that could not be transferred may still be picked up, once it is off."""
        rest, scenario = replay.continued(in_hand), replay.problem.scenario
        if not (self.picks_up_during_work and rest.problem.within_reach.any()):
            return ()
        if not scenario.switching.interrupt_healthy:  # a shorter time off would be an interruption
            rest.advance(rest.state.minute + scenario.cold_load.after_minutes, [])
        budget = self._share(self._share_of_a_job)
        problem, crews = rest.continued(in_hand).problem, replay.state.repair_crews
        if problem.start.faults or len(crews.at_work) < len(problem.start.work):
            return self.plans(rest.posed(problem), budget).best_steps()
        problem = until_the_way_back(problem, max(map(crews.due, crews.at_work)))
        return find_plans(rest.posed(problem, has_to_last=False), budget).best_steps()

    def work_together_with(self, job: str, state: State) -> list[str]:
        """Rule 12: a load may be off once, so work that takes the same loads off goes together."""
        fed = state.outage.fed_through
        sharing = nx.Graph(
            (a, b) for a in state.work for b in state.work if (fed[a] & fed[b]).any()
        )
        sharing.add_node(job)
        together = nx.node_connected_component(sharing, job)
        return [other for other in state.work if other in together]

    def _share(self, fraction: float) -> Budget:
        """A day has to be finished though its budget is spent. Its searches then shrink."""
        return self.budget.share(fraction / max(1, self.budget.spent / self.budget.work) ** 2)

    def _back_before_the_next_work(self, replay: SearchReplay) -> Sequence[Step]:
        """The next work may take off only the loads that were fed through it at first."""
        target = Target(self._closed_before_work, staying_on=replay.state.on)
        search = OperationSearch(self._share(END_OF_A_DAY_SHARE), target)
        with self.clock.whatever_the_limit():
            found = search.search([replay.continued()])
        return found.steps if found else ()


def _another_job_is_about_to_end(state: State) -> bool:
    """Before even a transfer could be made, so that a plan would be out of date at once."""
    soon = state.minute + 2 * state.outage.scenario.switching.remote_minutes
    return any(state.repair_crews.due(job) <= soon for job in state.repair_crews.at_work)


def _until_the_repairs(problem: Problem) -> Problem:
    """A pick-up gains only until its fault is repaired, so the horizon is the repairs' mean end.

    It stays as it is where a fault will not be repaired. And with shapes, the linear model has to
    see every hour for which the plan may have to last.
    """
    start, crews = problem.start, problem.start.repair_crews
    barred = dict(barred_jobs(problem))
    waiting = [job for job in problem.jobs_left if job not in (*crews.at_work, *barred)]
    shifts = shifts_for(waiting, crews, start.minute, problem.timeline.horizon)
    ends = [shift.finish or 0 for shift in shifts if shift.job in start.faults]
    if problem.scenario.is_timed or not ends or len(ends) < len(start.faults):
        return problem
    return until_the_way_back(problem, float(np.mean(ends)))


def barred_jobs(problem: Problem) -> Iterator[tuple[str, str]]:
    """The jobs whose clearance no plan may open, each with the reason."""
    start = problem.start
    for job in problem.jobs_left:
        closed = (name for name in problem.outage.jobs.clearance(job) if name in start.closed)
        for name in [name for name in closed if not start.may_operate(name)][:1]:
            if name in problem.network.sources:
                yield job, f"only {name} itself could isolate it, and a plan never opens a source"
            else:
                yield job, f"{name} has to be open for it. Take that out of switching.locked"
