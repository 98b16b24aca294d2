"""The switching between jobs. Each piece of it is one problem for the usual search."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np

from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.inputs.steps import Step
from cosim.network.elements import GRID
from cosim.network.faults import taken_out_by
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.replay import Replay
from cosim.planning.findings import Findings
from cosim.planning.homeward import back_onto_own_feeders
from cosim.planning.planner import find_plans
from cosim.planning.single_operations import OperationSearch, Target
from cosim.repairs.vacating import Vacating

log = logging.getLogger(__name__)


class Switching:
    """`obstacle` is what bars the normal state, if the last re-plan did not reach it."""

    def __init__(self, problem: Problem, effort: Effort, clock: Clock) -> None:
        self.effort, self.clock = effort, clock
        self._between_jobs = effort.between_jobs(len(problem.jobs_left))
        self._closed_before_work = frozenset(problem.start.closed)
        self.effort_spent, self.obstacle = 0.0, ""
        self.transfers_before_work = self.picks_up_during_work = True

    def restore(self, replay: Replay, in_hand: Sequence[str]) -> Sequence[Step]:
        """What can be restored from here; and if nothing is out of service, the way to normal.

        Each feeder first takes its own load back, which frees the ties and keeps the search near
        the normal state. The last way to normal does that itself, if there is time to search.
        """
        rest, before = replay.continued(in_hand), tuple[Step, ...]()
        goal = rest.problem.goal
        effort = self.effort.at_either_end_of_a_day() if goal.normal else self._between_jobs
        if not (goal.relieve or (goal.normal and self.clock.left > 0)):
            with self.clock.timing("rehearsal"):
                tidied = back_onto_own_feeders(rest)
            rest, before = tidied.continued(in_hand), tuple(tidied.steps)
        return (*before, *self.plans(rest, effort).best_steps())

    def plans(self, replay: Replay, effort: Effort) -> Findings:
        found = find_plans(replay, effort, self.clock, lambda _: None)
        solves = (
            effort.failures_per_replan * len(replay.problem.network.node_names) / effort.ac_nodes
        )
        self.effort_spent += found.effort_spent + effort.per_replan + solves
        self.obstacle = found.obstacle
        return found

    def after_jobs(
        self, replay: Replay, finished: Sequence[str], in_hand: Sequence[str]
    ) -> Sequence[Step] | None:
        """None where supply cannot reach any of these places yet, so that nothing has changed."""
        state, rest = replay.state, replay.problem.continued_from(replay.state, in_hand)
        log.info("minute %g: finished at %s", state.minute, ", ".join(finished))
        if state.work and not (state.faults or in_hand or replay.problem.start.faults):
            return self._back_before_the_next_work(replay) or self.restore(replay, in_hand)
        places = taken_out_by(state.network, finished)
        zones = places.zones.union(*(state.network.switches[n].zones for n in places.switches))
        reached = nx.node_connected_component(rest.ways, GRID)
        if not rest.goal.normal and reached.isdisjoint(zones):
            return None
        return self.restore(replay, in_hand)

    def before_work(
        self, replay: Replay, work: Sequence[str], in_hand: Sequence[str], arrival: float
    ) -> tuple[Sequence[Step], str]:
        """The steps that take its place out of service, or else what bars that."""
        effort = self.effort
        effort = effort if self.transfers_before_work else replace(effort, vacating_plans=0)
        return Vacating(replay, work, in_hand, arrival, effort).steps(self.clock)

    def during_work(self, replay: Replay, in_hand: Sequence[str]) -> Sequence[Step]:
        """Load that could not be transferred may still be picked up, once it is off."""
        rest, scenario = replay.continued(in_hand), replay.problem.scenario
        if not (self.picks_up_during_work and rest.problem.within_reach.any()):
            return ()
        if not scenario.switching.interrupt_healthy:  # a shorter time off would be an interruption
            rest.advance(rest.state.minute + scenario.cold_load.after_minutes, [])
        return self.plans(rest.continued(in_hand), self._between_jobs).best_steps()

    def work_together_with(self, job: str, state: State) -> list[str]:
        """Rule 12: a load may be off once, so work that takes the same loads off goes together."""
        fed = state.outage.fed_through
        sharing = nx.Graph(
            (a, b) for a in state.work for b in state.work if (fed[a] & fed[b]).any()
        )
        sharing.add_node(job)
        together = nx.node_connected_component(sharing, job)
        return [other for other in state.work if other in together]

    def _back_before_the_next_work(self, replay: Replay) -> Sequence[Step]:
        """The next work may take off only the loads that were fed through it at first."""
        target = Target(self._closed_before_work, staying_on=replay.state.on)
        found = OperationSearch(self.effort, Clock(np.inf), target).search([replay.continued()])
        return found.steps if found else ()
