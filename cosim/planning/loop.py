"""The search: find a first plan, then let the two MILPs re-plan one part at a time."""

from cosim.base.clock import OutOfTimeError
from cosim.planning.candidate import Candidate
from cosim.planning.lessons import Lessons
from cosim.planning.parts import Parts
from cosim.planning.rounds import Stop
from cosim.planning.stages import Stages


def search(stages: Stages) -> tuple[Stop, Lessons]:
    """`stages.findings` gets every plan that held."""
    best, lessons = stages.first_plan()
    try:
        if not best.cannot_be_beaten(stages.prices):
            best, lessons = improve(stages, best, lessons)
    except OutOfTimeError:
        return Stop.TIME_LIMIT, lessons
    if best.restores_all(stages.prices) and not best.excess_left:
        return Stop.ALL_RESTORED if stages.prices.most_value else Stop.RELIEVED, lessons
    return Stop.WORK_LIMIT if lessons.effort_spent >= stages.effort.total else Stop.NO_GAIN, lessons


def improve(stages: Stages, best: Candidate, lessons: Lessons) -> tuple[Candidate, Lessons]:
    parts = Parts(stages.map, stages.effort, stages.overloaded_zones)
    while batch := parts.next(best, lessons.effort_spent):
        for _ in range(stages.effort.proposals):
            topology, lessons = stages.choose_topology(batch, best, lessons)  # stage 1
            if topology is None:
                break
            schedule, lessons = stages.schedule_switching(topology, best, lessons)  # stage 2
            plan, lessons = stages.rehearse(topology, schedule, best, lessons)  # AC, and its cuts
            best = stages.findings.better_of(best, plan)
            if plan.reaches(topology, stages.prices) or parts.is_spent(lessons.effort_spent):
                break
    return stages.polish(best, lessons), lessons
