"""How long the state at the end of a plan holds. Repairs often outlast the horizon."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.base.clock import Clock
from cosim.inputs.steps import Violation
from cosim.opendss.judging.frames import Frame, energy_violations, used_kwh
from cosim.opendss.judging.replay import Replay


@dataclass(frozen=True)
class Outlook:
    """The last check at which it holds. `element` gives way at the next; None if nothing does."""

    holds_until_minute: float
    hour: float | None  # of the day, with shapes
    element: str | None = None
    message: str | None = None


def look_ahead(replay: Replay, clock: Clock) -> Outlook | None:
    """For a finished replay that holds. None where time alone changes nothing."""
    scenario, demand = replay.problem.scenario, replay.problem.demand
    if replay.violations or not (scenario.is_timed or replay.problem.network.stores):
        return None
    last = next(frame for frame in reversed(replay.frames) if frame.moment != "settled")
    broken = list[Violation]()
    replay.simulator.restore(last.positions)
    for minute in replay.problem.timeline.outlook_checks():
        clock.check()
        frame = replace(last, minute=minute, used_kwh=used_kwh(last, minute, replay.limits.gauges))
        if not (broken := list(energy_violations(last, frame))) and _has_changed(last, frame):
            frame, broken = _solved(replay, frame)
        if broken:
            break
        last = frame
    hour = None if scenario.time.shapes == "none" else round(demand.hour_of_day(last.minute), 4)
    cause = (broken[0].element or None, broken[0].message) if broken else ()
    return Outlook(last.minute, hour, *cause)


def _has_changed(last: Frame, frame: Frame) -> bool:
    state, shapes = frame.state, frame.state.outage.demand.shapes
    return not (
        np.array_equal(shapes(last.minute), shapes(frame.minute))
        and np.allclose(state.demand(last.minute), state.demand(frame.minute), atol=1e-4)
        and np.array_equal(state.der_from <= last.minute, state.der_from <= frame.minute)
    )


def _solved(replay: Replay, frame: Frame) -> tuple[Frame, list[Violation]]:
    """As in rule 7, what would be as bad had no one done anything does not count."""
    simulator, minute = replay.simulator, frame.minute
    values = simulator.solve(frame.state, minute)
    frame = replace(frame, values=values, positions=simulator.positions())
    if broken := frame.violations(replay.ranges):
        replay.simulator.restore(replay.frames[0].positions)
        if (left_alone := simulator.solve(replay.frames[0].state, minute)) is not None:
            broken = frame.violations(replay.ranges.widened(left_alone))
        replay.simulator.restore(frame.positions)
    return frame, broken
