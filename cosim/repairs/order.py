"""Chooses the order of repair by the estimate. A job goes to the crew that is there first."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations

from cosim.base.budget import Budget
from cosim.base.settings import EVERY_ORDER_UP_TO
from cosim.network.jobs import Crews, Shift
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.repairs.estimate import SupplyEstimate

JobOrder = tuple[str, ...]


def shifts_for(order: Sequence[str], crews: Crews, now: float, horizon: float) -> list[Shift]:
    """The jobs that have begun, and then these. One that would end past the horizon is left out."""
    jobs = crews.jobs
    shifts = [
        Shift(each.crew, job, each.start, max(now, crews.due(job)))
        for job, each in crews.at_work.items()
    ]
    free: dict[int, tuple[float, str | None]] = {}
    for crew in range(1, min(jobs.repair.crews, len(order) + crews.highest_number) + 1):
        last = next((each for each in shifts if each.crew == crew), crews.latest(crew))
        since = max(crews.not_before, (last.finish or 0) if last else -math.inf)
        free[crew] = since, last.job if last else None
    for job in order:
        start, crew = min(
            (max(now, math.ceil(since + jobs.travel_minutes(last, job) - 1e-6)), crew)
            for crew, (since, last) in free.items()
        )
        if (finish := start + jobs.minutes(job)) <= horizon:
            shifts.append(Shift(crew, job, start, finish))
            free[crew] = finish, job
    return shifts


class Ranking:
    """Of the orders in which the crews could go on from one state."""

    def __init__(self, estimate: SupplyEstimate, state: State, crews: Crews) -> None:
        """In `crews`, one that is on its way to a job counts as at work on it."""
        self.estimate, self.crews = estimate, crews
        self.now, self.horizon = state.minute, state.outage.timeline.horizon
        self._repaired = estimate.repaired(state.faults)

    def shifts(self, order: JobOrder) -> list[Shift]:
        return shifts_for(order, self.crews, self.now, self.horizon)

    def cost(self, order: JobOrder) -> tuple[float, ...]:
        """The worth that is off times its minutes; then the jobs left out, and the day's end."""
        estimate, repaired, minute, total = self.estimate, self._repaired, self.now, 0.0
        finishes = sorted((shift.finish or 0, shift.job) for shift in self.shifts(order))
        for finish, job in finishes:
            total += estimate.worth_off(repaired) * (min(finish, self.horizon) - minute)
            repaired, minute = repaired | estimate.bit.get(job, 0), min(finish, self.horizon)
        total += estimate.worth_off(repaired) * (self.horizon - minute)
        estimate.count_steps(len(order) * (1 + min(len(order), self.crews.jobs.repair.crews)))
        return round(total, 3), -len(finishes), minute

    def best_first(self, starts: Sequence[JobOrder], budget: Budget) -> list[JobOrder]:
        """Few jobs are tried in every order. Of more, one job at a time is moved."""
        if len(starts[0]) <= EVERY_ORDER_UP_TO:
            return sorted(permutations(starts[0]), key=self.cost)
        if self.crews.jobs.repair.crews == 1 and len(starts[0]) < 2 * EVERY_ORDER_UP_TO:
            starts = [self._best_for_one_crew(starts[0]), *starts]
        costs = {order: self.cost(order) for order in starts}
        for best in sorted(costs, key=costs.__getitem__):
            before = None
            while best is not before:
                before = best
                for source, target in _moves(len(best)):
                    if budget.is_spent:
                        break
                    rest = best[:source] + best[source + 1 :]
                    order = (*rest[:target], best[source], *rest[target:])
                    if order not in costs:
                        costs[order] = self.cost(order)
                    best = order if costs[order] < costs[best] else best
        return sorted(costs, key=costs.__getitem__)

    def _best_for_one_crew(self, waiting: JobOrder) -> JobOrder:
        """With any travel. What is still to come depends only on the jobs done, and on the last."""
        estimate, jobs, latest = self.estimate, self.crews.jobs, self.crews.latest(1)
        repaired = self._repaired | sum(estimate.bit.get(job, 0) for job in self.crews.at_work)
        best = {(repaired, latest.job if latest else None): (0.0, waiting[:0])}
        for _ in waiting:
            longer: dict[tuple[int, str | None], tuple[float, JobOrder]] = {}
            for (done, last), (cost, order) in best.items():
                for job in (job for job in waiting if not done & estimate.bit[job]):
                    minutes = math.ceil(jobs.travel_minutes(last, job) - 1e-6) + jobs.minutes(job)
                    option = cost + minutes * estimate.worth_off(done), (*order, job)
                    key = done | estimate.bit[job], job
                    longer[key] = min(option, longer.get(key, option))
            best = longer
        return min(best.values())[1]


def first_orders(
    problem: Problem, estimate: SupplyEstimate, end: State, jobs: JobOrder
) -> list[JobOrder]:
    """The best for one crew if ties gave what they do at `end`, if they gave nothing, or all."""
    damage, times, served = estimate.damage, problem.outage.jobs, problem.outage.served_before
    minutes = {job: times.minutes(job) + times.repair.travel_minutes for job in jobs}
    still_off, everything = (
        damage.by_piece(problem.worth.clip(0) * loads) for loads in (served & ~end.on, served)
    )
    normal, unavoidable = damage.normal_feeds(), damage.unavoidable_feeds()
    views = (normal, still_off), (normal, everything), (unavoidable, everything)
    return [tuple(damage.best_order_for_one_crew(*view, minutes)) for view in views]


def _moves(count: int) -> Iterator[tuple[int, int]]:
    """From one place in the order to another, the shortest moves first."""
    for distance in range(1, count):
        for place in range(count - distance):
            yield place + distance, place
            if distance > 1:
                yield place, place + distance
