"""The least energy that any plan leaves unserved. The proof ignores limits and switching time.

A load is off until every fault on some way from it to a source is repaired. So it waits at least
for its quickest way, and for each fault that lies on all of its ways. Those faults form a tree, and
N crews finish no sooner than one crew that is N times as fast, whose best order is known exactly.
"""

import heapq
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate

import numpy as np

from cosim.assessment.record import Record
from cosim.assessment.totals import add_up
from cosim.base.arrays import Floats
from cosim.network.problem import Problem
from cosim.planning.rounds import Bound
from cosim.repairs.damage import DamageMap


def with_energy_bound(bound: Bound, record: Record) -> Bound:
    """Where energy comes first. What a log has left unserved is fact."""
    problem = record.problem
    if not problem.scenario.puts_energy_first:
        return bound
    idle = add_up(problem, record.frames[:1], record.past).unserved_kwh
    off_kw = float(problem.network.load_kw[problem.goal.restore].sum())
    past = idle - off_kw * (problem.timeline.horizon - problem.start.minute) / 60
    least = max(0.0, math.floor(10 * (past + least_unserved_kwh(problem)) + 1e-6) / 10)
    gap = round(max(0.0, record.totals.unserved_kwh / least - 1), 4) if least else None
    return replace(bound, unserved_kwh=least, unserved_gap=gap)


def least_unserved_kwh(problem: Problem) -> float:
    """From the start of the plan to the horizon."""
    start, kw = problem.start, problem.network.load_kw.clip(0)
    damage = DamageMap(start, start.faults)
    off = damage.by_piece(kw * problem.goal.restore)
    minutes_left = problem.timeline.horizon - start.minute
    busy = {job: _crew_minutes(problem, job) for job in problem.jobs_left}
    waits = _by_the_quickest_way(problem, damage, busy).clip(0, minutes_left)
    by_the_crews = _by_one_fast_crew(problem, damage, off, busy)
    by_the_faults = max(off @ waits, off @ np.where(waits < minutes_left, by_the_crews, waits))
    return float(by_the_faults + _for_planned_work(problem)) / 60


def _crew_minutes(problem: Problem, job: str) -> float:
    """For how long a crew is still taken up by it, with the least travel."""
    crews, jobs = problem.start.repair_crews, problem.outage.jobs
    if job in crews.at_work:
        return max(0, crews.due(job) - problem.start.minute)
    return jobs.repair.travel_minutes + jobs.minutes(job)


def _by_the_quickest_way(problem: Problem, damage: DamageMap, busy: Mapping[str, float]) -> Floats:
    """By piece, the minutes that it would wait if every fault had a crew of its own."""
    graph, waits = damage.graph(ties=True), np.full(damage.count, math.inf)
    queue = [(0.0, damage.grid)]
    while queue:
        wait, piece = heapq.heappop(queue)
        if wait < waits[piece]:
            waits[piece] = wait
            for far in graph[piece]:
                own = (busy.get(job, math.inf) for job in damage.jobs_at.get(far, ()))
                heapq.heappush(queue, (max([wait, *own]), far))
    return waits


def _by_one_fast_crew(
    problem: Problem, damage: DamageMap, off: Floats, busy: Mapping[str, float]
) -> Floats:
    """By piece. The order is the best only if the horizon cuts no wait short; otherwise all 0."""
    start, waits = problem.start, np.zeros(damage.count)
    minutes_left = problem.timeline.horizon - start.minute
    crews = problem.scenario.repair.crews + _beyond_their_number(problem)
    minutes = {job: busy[job] / crews for job in start.faults if job in busy}
    if sum(minutes.values()) > minutes_left:
        return waits
    feeds = damage.unavoidable_feeds()
    in_time = _by_the_quickest_way(problem, damage, busy) < minutes_left
    order = damage.best_order_for_one_crew(feeds, off * in_time, minutes)
    finish = dict(zip(order, accumulate(map(minutes.__getitem__, order)), strict=True))
    for piece in feeds:
        waits[piece] = max((finish.get(j, 0) for j in damage.jobs_above(piece, feeds)), default=0)
    return waits


def _beyond_their_number(problem: Problem) -> int:
    """A log may have more jobs under way than it names crews for."""
    at_work, count = problem.start.repair_crews.at_work, problem.scenario.repair.crews
    return len(at_work) - len({shift.crew for shift in at_work.values() if shift.crew <= count})


def _for_planned_work(problem: Problem) -> float:
    """In kW times minutes: a load whose every way crosses a work is off while that lasts."""
    start, jobs = problem.start, problem.outage.jobs
    waiting = [job for job in start.work if job not in start.repair_crews.at_work]
    damage = DamageMap(start, waiting)
    on, feeds = (
        damage.by_piece(problem.network.load_kw.clip(0) * start.on),
        damage.unavoidable_feeds(),
    )
    return sum(
        on[piece] * max(map(jobs.minutes, damage.jobs_above(piece, feeds)), default=0)
        for piece in feeds
    )
