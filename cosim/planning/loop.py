"""The search: hold a plan first, then let the two MILPs re-plan one part of the network at a time."""

from enum import StrEnum

from cosim.clock import OutOfTimeError
from cosim.planning.parts import Parts
from cosim.planning.stages import Stages


class Stop(StrEnum):
    NOTHING_TO_RESTORE = "nothing within reach"
    ALL_RESTORED = "all within reach is restored"
    NO_GAIN = "no part gains any more"
    TIME_LIMIT = "the time limit"


def search(stages: Stages) -> Stop:
    """`stages.log` gets every plan that held."""
    best, lessons = stages.first_plan()
    if stages.cannot_be_beaten(best):
        return Stop.ALL_RESTORED
    parts = Parts(stages.map, stages.effort)
    try:
        while part := parts.next(best.topology):
            for _ in range(stages.effort.proposals):
                topology, lessons = stages.choose_topology(part, best, lessons)  # stage 1
                if topology is None:
                    break
                schedule = stages.schedule_switching(topology, best, lessons)  # stage 2
                plan, lessons = stages.rehearse(topology, schedule, lessons)  # AC, and its cuts
                best = stages.better_of(best, plan)
                if stages.is_as_promised(topology, plan):
                    break
    except OutOfTimeError:
        return Stop.TIME_LIMIT
    return Stop.ALL_RESTORED if best.restores_all(stages.prices) else Stop.NO_GAIN
