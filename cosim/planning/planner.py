"""From a problem to its candidate plans."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import OutOfTimeError, Progress
from cosim.inputs.steps import Step
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.optimize.prices import set_prices
from cosim.optimize.solver import check_solver
from cosim.planning.alternatives import explore
from cosim.planning.carrying_out.homeward import back_onto_own_feeders
from cosim.planning.carrying_out.moves import delayed_as_needed
from cosim.planning.carrying_out.single_operations import OperationSearch, Target, safe_openings
from cosim.planning.draft import Draft, draft_of
from cosim.planning.findings import Findings, StepsListener
from cosim.planning.loop import plan_for_normal, run_search
from cosim.planning.obstacles import what_bars_relief, what_rules_out_normal
from cosim.planning.proposing.simple_plans import add_simple_plans
from cosim.planning.rounds import Stop
from cosim.planning.search import Search

log = logging.getLogger(__name__)


def find_plans(
    replay: SearchReplay,
    budget: Budget,
    progress: Progress = lambda _: None,
    alternatives: int = 0,
    earlier_plan: Sequence[Step] = (),
    on_a_better_plan: StepsListener = lambda _: None,
) -> Findings:
    """Doing nothing is among the plans, and so is the rest of an `earlier_plan`, if it holds."""
    check_solver(replay.problem.scenario)

    def plans_after(opening: SearchReplay) -> Findings:
        """Every plan has to start with the steps that make the network safe."""
        while not opening.state.is_safe and (further := next(safe_openings(opening), None)):
            opening = further
        planner = _Planner(opening.continued(), budget, progress)
        planner.findings.first_steps = tuple(opening.steps)
        planner.findings.on_a_better_plan = on_a_better_plan
        made = {(step.action, step.element) for step in opening.steps}
        planner.add_plan([step for step in earlier_plan if (step.action, step.element) not in made])
        planner.plan(alternatives)
        return planner.findings

    if replay.state.is_safe or not (openings := list(safe_openings(replay))):
        return plans_after(replay)
    # If the best plan then opens the loop elsewhere, that is the switch to open first.
    findings = plans_after(_first_opened(openings, earlier_plan) or openings[0])
    steps, opened = findings.best_first()[0].steps, findings.first_steps[0].element
    if any(step.element == opened for step in steps) and (other := _first_opened(openings, steps)):
        return plans_after(other)
    return findings


def _first_opened(openings: list[SearchReplay], steps: Sequence[Step]) -> SearchReplay | None:
    """The one of these openings that comes first among the steps."""
    by_switch = {opening.steps[0].element: opening for opening in openings}
    opened = (step.element for step in steps if step.action == "open")
    return next((by_switch[name] for name in opened if name in by_switch), None)


class _Planner:
    """Plans a problem whose start is safe. Its `findings` get every plan that holds."""

    def __init__(self, replay: SearchReplay, budget: Budget, progress: Progress) -> None:
        self.replay, self.problem = replay, replay.problem
        self.budget, self.clock = budget, budget.clock
        if self.problem.outage.is_underway or self.problem.goal.relieve:
            replay.finish()
        self.idle = draft_of(replay)
        self._way_to_normal = OperationSearch(budget, Target(self.problem.network.normally_closed))
        replay.restart()
        self.findings = Findings(set_prices(self.problem), progress, [self.idle])

    def add_plan(self, steps: Sequence[Step]) -> None:
        """Adds the steps to the findings, if they hold."""
        if not steps:
            return
        replay = self.replay.fork()
        replay.carry_out(delayed_as_needed(steps, replay.state), stop_at_a_violation=True)
        if not replay.violations:
            replay.finish()
        if replay.violations:
            log.info("the rest of the earlier plan fails: %s", replay.violations[0])
        else:
            self.findings.add(draft_of(replay))

    def plan(self, alternatives: int) -> None:
        findings, goal = self.findings, self.problem.goal
        if self.replay.frames[0].values is None or not self.problem.start.is_safe:
            return
        if goal.normal and self._reaches_normal():
            return
        if findings.prices.most_value or self.idle.excess_left:
            self._restore_and_relieve(alternatives)
        if goal.normal and not findings.obstacle:
            self._reaches_normal(after_restoring=True)

    def _new_search(self, planned: bool) -> Search:
        return Search(self.replay, self.findings, self.budget.share(1), planned)

    def _restore_and_relieve(self, alternatives: int) -> None:
        findings = self.findings
        if self.budget.allows(Mechanism.SIMPLE_PLANS):
            with self.clock.timing("rehearsal"):
                add_simple_plans(self._after(()), findings)
        if findings.best_first()[0].cannot_be_beaten(findings.prices) and not alternatives:
            findings.stop = Stop.ALL_RESTORED
            return
        search = self._search_with_and_without_settings()
        if (nearest := findings.best_first()[0]).excess_left:
            (replay := self._after(nearest.steps)).finish()
            findings.obstacle = what_bars_relief(replay)
            if not findings.prices.most_value:
                return
            findings.prices = replace(findings.prices, relief_first=False)
            search = self._search_with_and_without_settings()
        if alternatives:
            findings.progress("Looking for alternatives")
            explore(search, alternatives)

    def _search_with_and_without_settings(self) -> Search:
        """Planned taps and capacitors get a second search, so that none is set without need."""
        findings, may_adjust = self.findings, self.problem.scenario.control.has_planned_devices
        search = self._new_search(planned=may_adjust and bool(self.problem.start.settings))
        findings.stop = run_search(search)
        falls_short = findings.stop in (Stop.NO_GAIN, Stop.WORK_LIMIT)
        may_save_operations = self.idle.excess_left and findings.stop != Stop.TIME_LIMIT
        if may_adjust and not search.map.planned and (falls_short or may_save_operations):
            findings.stop = run_search(search := self._new_search(planned=True))
        return search

    def _reaches_normal(self, after_restoring: bool = False) -> bool:
        """Stage 1 has no choice, so stage 2 and the rehearsal go straight to the normal routes.

        Single operations do the rest. They go on from that plan, or from the best one that only
        restores, or find a way round from the start.
        """
        findings, way = self.findings, self._way_to_normal
        if not after_restoring:
            findings.obstacle = what_rules_out_normal(self.replay)
        if findings.obstacle:
            return False
        found = None
        with suppress(OutOfTimeError), self.clock.timing("rehearsal"):
            plans = [findings.best_first()[0]] if after_restoring else self._straight_to_normal()
            starts = [self._after(plan.steps) for plan in (*plans, self.idle)]
            starts = [start for start in starts if not start.violations]
            may_tidy = self.budget.allows(Mechanism.OWN_FEEDERS)
            if starts and may_tidy and not starts[0].state.is_normal:
                starts.append(back_onto_own_feeders(starts[0]))
            found = way.search(starts)
        if found:
            findings.plans.append(draft_of(found))
            findings.stop = Stop.NORMAL
        elif after_restoring or not findings.prices.most_value:
            findings.obstacle = way.why_it_failed()
        return bool(found)

    def _straight_to_normal(self) -> list[Draft]:
        """With the taps and capacitors as well, if load stays off without them."""
        plans = [plan_for_normal(self._new_search(planned=False))]
        may_adjust = self.problem.scenario.control.has_planned_devices
        if may_adjust and not plans[0].restores_all(self.findings.prices):
            plans.append(plan_for_normal(self._new_search(planned=True)))
        return plans

    def _after(self, steps: Sequence[Step]) -> SearchReplay:
        self.replay.restart()
        replay = self.replay.fork()
        replay.carry_out(steps)
        return replay
