"""The search: find a first plan, then let the two MILPs re-plan one part at a time."""

from cosim.base.clock import OutOfTimeError
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.parts import Parts
from cosim.planning.rounds import Stop
from cosim.planning.stages import Stages


def search(stages: Stages) -> tuple[Stop, Lessons]:
    """`stages.log` gets every plan that held."""
    best, lessons = stages.first_plan()
    try:
        if not best.cannot_be_beaten(stages.prices):
            best, lessons = improve(stages, best, lessons)
    except OutOfTimeError:
        return Stop.TIME_LIMIT, lessons
    if best.restores_all(stages.prices):
        return Stop.ALL_RESTORED, lessons
    return Stop.WORK_LIMIT if lessons.work >= stages.effort.work else Stop.NO_GAIN, lessons


def improve(stages: Stages, best: Candidate, lessons: Lessons) -> tuple[Candidate, Lessons]:
    parts = Parts(stages.map, stages.effort)
    while batch := parts.next(best.topology, lessons.work):
        for _ in range(stages.effort.proposals):
            topology, lessons = stages.choose_topology(batch, best, lessons)  # stage 1
            if topology is None:
                break
            schedule, lessons = stages.schedule_switching(topology, best, lessons)  # stage 2
            plan, lessons = stages.rehearse(topology, schedule, best, lessons)  # AC, and its cuts
            best = stages.log.better_of(best, plan)
            if plan.reaches(topology, stages.prices) or parts.is_spent(lessons.work):
                break
    return stages.polish(best, lessons), lessons
