"""The search: find a first plan, then let the two MILPs re-plan one part at a time."""

from cosim.clock import OutOfTimeError
from cosim.planning.parts import Parts
from cosim.planning.rounds import Stop
from cosim.planning.stages import Stages


def search(stages: Stages) -> Stop:
    """`stages.log` gets every plan that held."""
    log, prices, effort = stages.log, stages.prices, stages.effort
    best, lessons = stages.first_plan()
    if best.cannot_be_beaten(prices):
        return Stop.ALL_RESTORED
    parts = Parts(stages.map, effort)
    try:
        while batch := parts.next(best.topology, lessons.work):
            for _ in range(effort.proposals):
                topology, lessons = stages.choose_topology(batch, best, lessons)  # stage 1
                if topology is None:
                    break
                schedule, lessons = stages.schedule_switching(topology, best, lessons)  # stage 2
                plan, lessons = stages.rehearse(topology, schedule, best, lessons)  # AC, and cuts
                best = log.better_of(best, plan)
                if plan.reaches(topology, prices) or parts.is_spent(lessons.work):
                    break
        best = stages.polish(best, lessons)
    except OutOfTimeError:
        return Stop.TIME_LIMIT
    if best.restores_all(prices):
        return Stop.ALL_RESTORED
    return Stop.WORK_LIMIT if lessons.work >= effort.work else Stop.NO_GAIN
