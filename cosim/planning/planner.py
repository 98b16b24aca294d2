"""From a problem to its candidate plans."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cosim.base.clock import Clock, OutOfTimeError, Progress
from cosim.base.effort import Effort
from cosim.inputs.steps import Step
from cosim.opendss.replay import Replay
from cosim.optimize.prices import set_prices
from cosim.optimize.solver import check_solver
from cosim.planning.alternatives import explore
from cosim.planning.candidate import Candidate, candidate_of
from cosim.planning.findings import Findings, StepsListener
from cosim.planning.homeward import back_onto_own_feeders
from cosim.planning.lessons import Lessons
from cosim.planning.loop import run_search
from cosim.planning.moves import delayed_as_needed
from cosim.planning.obstacles import what_bars_relief, what_rules_out_normal
from cosim.planning.rounds import Stop
from cosim.planning.search import Search
from cosim.planning.simple_plans import add_simple_plans
from cosim.planning.single_operations import OperationSearch, Target, safe_openings
from cosim.planning.trials import plan_for_normal

log = logging.getLogger(__name__)


def find_plans(
    replay: Replay,
    effort: Effort,
    clock: Clock,
    progress: Progress,
    alternatives: int = 0,
    earlier_plan: Sequence[Step] = (),
    on_a_better_plan: StepsListener = lambda _: None,
) -> Findings:
    """Doing nothing is among the plans, and so is the rest of an `earlier_plan`, if it holds."""
    check_solver(replay.problem.scenario)

    def plans_after(opening: Replay) -> Findings:
        """Every plan has to start with the steps that make the network safe."""
        while not opening.state.is_safe and (further := next(safe_openings(opening), None)):
            opening = further
        planner = _Planner(opening.continued(), effort, clock, progress)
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


def _first_opened(openings: list[Replay], steps: Sequence[Step]) -> Replay | None:
    """The one of these openings that comes first among the steps."""
    by_switch = {opening.steps[0].element: opening for opening in openings}
    opened = (step.element for step in steps if step.action == "open")
    return next((by_switch[name] for name in opened if name in by_switch), None)


class _Planner:
    """Plans a problem whose start is safe. Its `findings` get every plan that holds."""

    def __init__(self, replay: Replay, effort: Effort, clock: Clock, progress: Progress) -> None:
        self.replay, self.problem, self.effort, self.clock = replay, replay.problem, effort, clock
        if self.problem.outage.is_underway or self.problem.goal.relieve:
            replay.finish()
        self.idle = candidate_of(replay)
        self._way_to_normal = OperationSearch(
            effort, clock, Target(self.problem.network.normally_closed)
        )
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
            self.findings.add(candidate_of(replay))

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

    def _new_search(self, planned: bool, relieving: bool = True) -> Search:
        return Search(
            self.replay, self.idle, planned, relieving, self.effort, self.clock, self.findings
        )

    def _restore_and_relieve(self, alternatives: int) -> None:
        findings = self.findings
        search, lessons = self._search_with_and_without_settings(relieving=True)
        if (nearest := findings.best_first()[0]).excess_left:
            (replay := self._after(nearest.steps)).finish()
            findings.obstacle = what_bars_relief(replay)
            if not findings.prices.most_value:
                return
            findings.prices = replace(findings.prices, relief_first=False)
            search, lessons = self._search_with_and_without_settings(relieving=False)
        if self.effort.simple_plans:
            with self.clock.timing("rehearsal"):
                add_simple_plans(self._after(()), findings)
        if alternatives:
            findings.progress("Looking for alternatives")
            explore(search, lessons, alternatives)

    def _search_with_and_without_settings(self, relieving: bool) -> tuple[Search, Lessons]:
        """Planned taps and capacitors get a second search, so that none is set without need."""
        findings, may_adjust = self.findings, self.problem.scenario.control.has_planned_devices
        search = self._new_search(may_adjust and bool(self.problem.start.settings), relieving)
        findings.stop, lessons = run_search(search)
        falls_short = findings.stop in (Stop.NO_GAIN, Stop.WORK_LIMIT)
        may_save_operations = self.idle.excess_left and findings.stop != Stop.TIME_LIMIT
        if may_adjust and not search.map.planned and (falls_short or may_save_operations):
            findings.stop, lessons = run_search(search := self._new_search(True, relieving))
        findings.effort_spent += lessons.effort_spent
        return search, lessons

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
            if starts and not starts[0].state.is_normal:
                starts.append(back_onto_own_feeders(starts[0]))
            found = way.search(starts)
        if found:
            findings.plans.append(candidate_of(found))
            findings.stop = Stop.NORMAL
        elif after_restoring or not findings.prices.most_value:
            findings.obstacle = way.why_it_failed()
        return bool(found)

    def _straight_to_normal(self) -> list[Candidate]:
        """A large cold load may fit only before its feeder takes its healthy load back."""
        search = self._new_search(planned=False)
        plans = [plan_for_normal(search)]
        if plans[0].restores_all(self.findings.prices):
            return plans
        if self.problem.rules.load_switches:
            plans.append(plan_for_normal(search, any_order=True))
        if self.problem.scenario.control.has_planned_devices:
            plans.append(plan_for_normal(self._new_search(planned=True)))
        return plans

    def _after(self, steps: Sequence[Step]) -> Replay:
        self.replay.restart()
        replay = self.replay.fork()
        replay.carry_out(steps)
        return replay
