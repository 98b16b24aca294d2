"""Puts each device on a settings group for as long as a plan needs that, and back afterwards.

The search itself takes no such steps. It judges each state on the groups that the state needs.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cosim.base.settings import NARROW_MISS
from cosim.inputs.steps import NORMAL_GROUP, Step
from cosim.network.gauges import STILL_COLD
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Checkpoint
from cosim.opendss.judging.search_replay import SearchReplay

_ROOM_TO_SPARE = 0.1  # below the normal pickup, while load is still cold


def with_group_steps(steps: Sequence[Step], start: SearchReplay) -> tuple[Step, ...]:
    """A change of group comes before the other steps of its minute."""
    if not start.problem.rules.groups:
        return tuple(steps)
    (replay := start.with_groups().fork(Checkpoint())).run(steps)
    changes = [step for device in start.problem.rules.groups for step in _changes(device, replay)]
    return tuple(sorted([*changes, *steps], key=lambda step: step.minute))


def _changes(device: str, replay: SearchReplay) -> Iterator[Step]:
    """A return to normal is left out where the next close would undo it in the same minute."""
    active = wanted = replay.groups_at_the_start.get(device, NORMAL_GROUP)
    by_minute: dict[float, str] = {}
    for before, frame in pairwise(replay.frames):
        settings = replay.groups_needed(before, frame).get(device)
        if (needed := settings.group if settings else NORMAL_GROUP) == wanted:
            continue
        if settings:  # in time for a check, at which no step is taken
            by_minute[frame.minute if frame.moment == "after" else before.minute] = needed
        else:
            by_minute[_when_normal_holds(device, before, frame.minute, replay)] = needed
        wanted = needed
    for minute, group in by_minute.items():
        if group != active:
            yield Step(minute, "group", device, "protect", group=(active := group))


def _when_normal_holds(device: str, since: Frame, latest: float, replay: SearchReplay) -> float:
    """With room to spare; or, where there never is so much, once the load has cooled.

    A tap may rest elsewhere in the verdict's engine, so with regulators it always keeps a margin.
    """
    minutes = range(math.floor(since.minute) + 1, math.ceil(latest))
    most_excess = -NARROW_MISS if replay.problem.network.regulators else replay.ranges.allowed
    gauges = replay.ranges.gauges.of_device[device]

    def holds(minute: int) -> bool:
        if (values := replay.probe(since.state, minute, after=since)) is None:
            return False
        if since.state.demand(minute).max(initial=1) > STILL_COLD:
            values = values * (1 + _ROOM_TO_SPARE)
        return bool(replay.ranges.excess(values)[gauges].max() <= most_excess)

    place = bisect_left(minutes, True, key=holds)
    return float(minutes[place]) if place < len(minutes) else latest
