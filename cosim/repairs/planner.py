"""From a problem with jobs to its candidate days.

The estimate ranks thousands of orders of repair. The best one is carried through in AC, and is
chosen anew after each re-plan, with what that has shown the ties to carry. While the budget lasts,
other orders that then look better are carried through as well.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import Progress
from cosim.base.names import listing
from cosim.base.settings import DAY, END_OF_A_DAY_SHARE, PROPOSALS, RANKING_SHARE
from cosim.inputs.steps import Step
from cosim.network.jobs import Crews
from cosim.network.state import State
from cosim.network.stepping import after_steps
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import delayed_as_needed
from cosim.planning.draft import Completion, Draft, draft_of
from cosim.planning.findings import Findings
from cosim.planning.rounds import Stop
from cosim.repairs.day import ChooseOrder, Day
from cosim.repairs.estimate import SupplyEstimate
from cosim.repairs.order import JobOrder, Ranking, first_orders
from cosim.repairs.replanning import Replanner, barred_jobs

log = logging.getLogger(__name__)


def find_days(
    replay: SearchReplay,
    budget: Budget,
    progress: Progress,
    earlier_plan: Sequence[Step] = (),
    order: JobOrder | None = None,
) -> Findings:
    """With an `order`, the crews keep to that one. The switching alone is among the plans too."""
    planner = _DayPlanner(replay, budget, progress)
    planner.add_plan(earlier_plan)
    if order is None:
        planner.plan()
    else:
        planner.carry_through(planner.keeping_to(order))
    return planner.conclusion()


class _DayPlanner:
    def __init__(self, replay: SearchReplay, budget: Budget, progress: Progress) -> None:
        self.replay, self.problem = replay, replay.problem
        self.budget, self.clock = budget, budget.clock
        start, self.replanner = self.problem.start, Replanner(self.problem, budget)
        self.estimate = SupplyEstimate(replay, budget.share(2 * RANKING_SHARE))
        self.barred = dict(barred_jobs(self.problem))
        self.jobs = tuple(
            job
            for job in self.problem.jobs_left
            if job not in self.barred and job not in start.repair_crews.at_work
        )
        progress("Planning the switching before the first job")
        # A load may be off only once for work, so a place that is dead stays so until that is done.
        self._found_dead = tuple(
            job
            for job in start.work
            if job in start.repair_crews.at_work or (job in self.jobs and start.is_dead(job))
        )
        # Most of a day's energy is at stake here, so it gets as much as an outage with no jobs.
        first = self.replanner.plans(replay.continued(self._found_dead), budget.share(1 / DAY))
        self._first_steps = first.best_steps()
        # Now, while the replay still recalls these power flows.
        (switching_alone := self._at_the_start()).run(self._first_steps)
        self._switching_alone = draft_of(switching_alone)
        prices = first.prices.for_a_horizon_of(self.problem.minutes_left)
        self.findings = Findings(prices, progress, rounds=first.rounds)
        self._why_a_day_failed, self._has_moved_load = "", False
        self._days_tried = set[frozenset[tuple[str, float]]]()

    def add_plan(self, steps: Sequence[Step]) -> None:
        """The rest of an earlier day, if it still holds."""
        if steps:
            (replay := self._at_the_start()).run(delayed_as_needed(steps, replay.state))
            if not replay.violations:
                self._keep(replay, {})

    def plan(self) -> None:
        budget, spent_before = self.budget, self.budget.spent
        self.carry_through(self._best_order)
        cost_of_a_day = budget.spent - spent_before
        start, is_normal = self.problem.start, any(plan.is_normal for plan in self.findings.plans)
        if start.work and self._has_moved_load and not (start.faults or is_normal):
            self._move_less_load_for_work()
        is_undone = not self._has_a_day_as_asked()
        work_first = tuple(sorted(self.jobs, key=lambda job: job not in start.work))
        is_new = self._timetable(work_first) not in self._days_tried
        if start.work and start.faults and is_new and (is_undone or self._found_dead):
            self.carry_through(self._work_first)
        if budget.allows(Mechanism.OTHER_ORDERS):
            self._try_other_orders(cost_of_a_day)
        if budget.allows(Mechanism.STRANDED_LOAD) and self.findings.plans:
            self._replan_for_stranded_load(self.findings.best_first()[0])

    def _replan_for_stranded_load(self, day: Draft) -> None:
        """A day may end with load off that did not fit while it was cold.

        The load that has come back since the last re-plan can now be moved to make room for it.
        """
        has_switched_since = day.steps and day.steps[-1].action != "finish"
        if not (has_switched_since and _strands_load(after_steps(self.problem.start, day.steps))):
            return
        (replay := self._at_the_start()).carry_out(day.steps)
        budget = self.budget.without(Mechanism.SINGLE_OPERATIONS)  # they have just failed from here
        for _ in range(PROPOSALS):
            found = self.replanner.plans(replay.continued(), budget.share(END_OF_A_DAY_SHARE))
            replay.carry_out(steps := found.best_steps())
            if not steps or replay.state.is_normal:
                break
            budget = self.budget
        if len(replay.steps) > len(day.steps):
            replay.finish()
            if not replay.violations:
                self._keep(replay, {})

    def _try_other_orders(self, cost_of_a_day: float) -> None:
        """Those that promise to beat the best day; and while days are quickly planned, any."""
        budget, in_vain = self.budget, 0
        while in_vain < PROPOSALS and self.clock.left > 0 and not budget.is_spent:
            order, promises_a_gain = self._untried_order()
            is_quick = budget.spent + cost_of_a_day < budget.work / DAY
            if not (order and (promises_a_gain or is_quick)):
                return
            best = self.findings.best_first()[:1]
            self.carry_through(self.keeping_to(order))
            in_vain = in_vain + 1 if self.findings.best_first()[:1] == best else 0

    def _move_less_load_for_work(self) -> None:
        """Load that is moved may have no way back. To move none is quick, so that comes first."""
        for before, during in ((False, False), (True, False), (False, True)):
            self.replanner.transfers_before_work = before
            self.replanner.picks_up_during_work = during
            self.carry_through(self._best_order)
            if self.clock.left <= 0 or (self._has_a_day_as_asked() and self.budget.is_spent):
                return

    def _has_a_day_as_asked(self) -> bool:
        return any(plan.jobs == Completion.AS_ASKED for plan in self.findings.plans)

    def carry_through(self, choose: ChooseOrder) -> None:
        self.findings.progress(f"Order {len(self._days_tried) + 1} of the jobs, with its switching")
        self.replanner.obstacle = ""
        day = Day(self._at_the_start(), self.replanner, self.jobs, self._found_dead, choose)
        day.run(self._first_steps)
        if broken := day.replay.violations:
            self._why_a_day_failed = f": at {broken[0]}"
            log.info("this day does not hold: at %s", broken[0])
        else:
            self._keep(day.replay, day.barred)
        until_a_finish = takewhile(lambda step: step.action != "finish", day.replay.steps)
        self._has_moved_load = len(self.jobs) > 1 or any(
            s.action == "close" for s in until_a_finish
        )
        starts = [step.element for step in day.replay.steps if step.action == "start"]
        self._days_tried.add(self._timetable((*starts, *(j for j in self.jobs if j not in starts))))

    def conclusion(self) -> Findings:
        """The switching alone is the last resort, in case no day is verified."""
        findings = self.findings
        obstacle = next((day.obstacle for day in findings.best_first() if day.obstacle), "")
        obstacle = obstacle or f"No day with the jobs holds{self._why_a_day_failed}."
        findings.plans.append(
            replace(self._switching_alone, jobs=Completion.NO_CREW_SENT, obstacle=obstacle)
        )
        findings.stop = Stop.TIME_LIMIT if self.clock.ran_short else Stop.JOBS_PLANNED
        return findings

    def _at_the_start(self) -> SearchReplay:
        self.replay.restart()
        return self.replay.fork()

    def _keep(self, replay: SearchReplay, barred: dict[str, str]) -> None:
        end, day = replay.state, draft_of(replay)
        obstacle = self._what_is_left(end, barred | self.barred)
        log.info("a day with %.0f kWh unserved. %s", day.totals.unserved_kwh, obstacle)
        if end.work:
            day = replace(day, jobs=Completion.WORK_NOT_DONE)
        elif end.left_off_by_work():
            day = replace(day, jobs=Completion.LOAD_LEFT_OFF)
        day = replace(day, is_normal=end.is_normal)
        self.findings.plans.append(replace(day, obstacle=obstacle))

    def _what_is_left(self, end: State, barred: dict[str, str]) -> str:
        left = [job for job in self.problem.jobs_left if job in (*end.faults, *end.work)]
        said = [f"The job at {job} cannot be done: {barred[job]}." for job in left if job in barred]
        if late := [job for job in left if job not in barred]:
            said.append(
                f"{listing(late)}: not finished by the horizon, at minute "
                f"{self.problem.timeline.horizon:g}. "
                "Raise switching.horizon_minutes or repair.crews."
            )
        if not (end.faults or end.work or end.is_normal or self.problem.goal.relieve):
            cause = self.replanner.obstacle or "no time is left. Raise switching.horizon_minutes"
            loads = listing(end.left_off_by_work())
            missed = (
                f"The work would leave {loads} off" if loads else "The normal state is not reached"
            )
            said.append(f"{missed}: {cause}.")
        return " ".join(said[:3])

    def _best_order(self, state: State, end: State, crews: Crews, waiting: JobOrder) -> JobOrder:
        """Repairs come before planned work, since their customers are off already."""
        self.estimate.go_on_from(end)
        repairs = tuple(job for job in waiting if job in state.faults)
        starts = [repairs, *first_orders(self.problem, self.estimate, end, repairs)]
        is_first = len(waiting) == len(self.jobs)
        budget = self.budget.share(RANKING_SHARE / (1 if is_first else len(self.jobs)))
        best = Ranking(self.estimate, state, crews).best_first(starts, budget)[0]
        return (*best, *(job for job in waiting if job not in repairs))

    def _work_first(self, state: State, end: State, crews: Crews, waiting: JobOrder) -> JobOrder:
        order = self._best_order(state, end, crews, waiting)
        return tuple(sorted(order, key=lambda job: job not in state.work))

    def keeping_to(self, order: JobOrder) -> ChooseOrder:
        def choose(state: State, end: State, crews: Crews, waiting: JobOrder) -> JobOrder:
            self.estimate.go_on_from(end)
            return tuple(job for job in order if job in waiting)

        return choose

    def _untried_order(self) -> tuple[JobOrder, bool]:
        """The best one, if any, and whether its estimate clearly beats that of the best day."""
        start, best = self.problem.start, self.findings.best_first()[:1]
        started = [step.element for plan in best for step in plan.steps if step.action == "start"]
        repairs = tuple(job for job in dict.fromkeys([*started, *self.jobs]) if job in start.faults)
        work = tuple(job for job in self.jobs if job not in repairs)
        self.estimate.go_on_from(after_steps(start, self._first_steps), is_hopeful=True)
        ranking = Ranking(self.estimate, start, start.repair_crews)
        budget = self.budget.share(RANKING_SHARE / max(1, len(self.jobs)))
        orders = ((*order, *work) for order in ranking.best_first([repairs], budget))
        order = next((o for o in orders if self._timetable(o) not in self._days_tried), ())
        to_beat = ranking.cost((*repairs, *work))[0] * (1 - self.problem.scenario.solver.gap)
        return order, ranking.cost(order)[0] < to_beat

    def _timetable(self, order: JobOrder) -> frozenset[tuple[str, float]]:
        """Two orders that only swap the crews' numbers are the same day."""
        start = self.problem.start
        shifts = Ranking(self.estimate, start, start.repair_crews).shifts(order)
        return frozenset((shift.job, shift.start) for shift in shifts)


def _strands_load(end: State) -> bool:
    """Every job is done, and still some customers have no supply."""
    return not (end.faults or end.work) and bool((end.outage.served_before & ~end.on).any())
