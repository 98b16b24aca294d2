"""Before each pick-up: the device to read, and the highest current at which the step still holds.

The forecast is taken to err for all loads alike, so that one reading tells the demand of all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.assessment.stress import Bracket, DemandStress
from cosim.base.clock import Clock
from cosim.network.feeders import Feeders
from cosim.network.rules import NO_CURRENT_AMPS
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Replay

_FIRST_STEP = 10  # levels of demand: with the next solve, it gives the slope of each limit


@dataclass(frozen=True)
class GoNoGo:
    minute: float
    device: str | None  # None if nothing carries a current before the step
    expected_amps: float
    highest_amps: float
    bracket: Bracket  # of `DemandStress`


def find_go_no_go(replay: Replay, clock: Clock) -> Iterator[GoNoGo]:
    """For a finished replay that holds. Currents are those of the worst phase."""
    stress, feeders = DemandStress(replay, clock), Feeders(replay.problem.network)
    for number, after in enumerate(replay.frames[1:], start=1):
        before = replay.frames[number - 1]
        picked_up = after.state.on & ~before.state.on & before.state.may_stay_off
        if not picked_up.any():
            continue
        everything = Bracket(stress.FORECAST, stress.highest + 1)
        bracket = stress.narrowed(number, everything, _FIRST_STEP)
        zone = int(replay.problem.network.load_zones[np.argmax(picked_up)])
        if not (device := _device_to_read(before, feeders.of_zones(after.state.supply)[zone])):
            yield GoNoGo(after.minute, None, 0, 0, bracket)
            continue
        replay.simulator.restore(before.positions)
        highest = (
            before if bracket.good == stress.FORECAST else stress.solved(number - 1, bracket.good)
        )
        amps = (_rounded_down(frame.amps_through(device)) for frame in (before, highest))
        yield GoNoGo(after.minute, device, next(amps), next(amps), bracket)


def _device_to_read(before: Frame, head: str) -> str | None:
    """The head of the feeder that takes the load. If that is dead, the busiest source."""
    network = before.state.network
    sources = sorted((*network.sources, *network.generators), key=before.amps_through, reverse=True)
    return next((n for n in (head, *sources) if before.amps_through(n) > NO_CURRENT_AMPS), None)


def _rounded_down(amps: float) -> float:
    """To a tenth of an amp, and from 300 A on to a whole one."""
    return math.floor(amps) if amps >= 300 else math.floor(10 * amps) / 10
