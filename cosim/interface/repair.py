"""The start of the way back: a plan as if it were carried out, and its faults repaired."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosim.assessment.indices import repaired_minute
from cosim.base.errors import InputError
from cosim.inputs.schema import LATEST_MINUTE
from cosim.inputs.steps import Step, by_minute
from cosim.interface.situation import Situation, unlocking_what_tripped
from cosim.network.faults import find_clearance
from cosim.network.gauges import Kind
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.network.timeline import Timeline
from cosim.opendss.judging.replay import Replay
from cosim.opendss.reading.loading import read_for
from cosim.orders.reader import Order


def after_the_repair(
    situation: Situation, order: Order, clearance: Sequence[str], at: float | None
) -> tuple[Situation, float]:
    """Minute 0 of the new situation is the plan's minute `at`, which is returned too.

    `clearance` are the isolation points that the order itself lists, which the crew has opened.
    """
    problem, state, steps = situation.problem, situation.problem.start.copy(), list[Step]()
    broken = list(order.violations)
    for minute, group in by_minute(order.steps):
        broken += take_steps(state, minute := max(minute, state.minute), group)
        steps += [replace(step, minute=minute) for step in group]
    for each in broken if not problem.scenario.faults_are_overridden else ():
        if each.kind in ("not_the_trip", "fault_energised"):
            cause = f"the plan seems to be for another fault: {each.message}"
            raise problem.scenario.error("faults", f"{cause}. Name the plan's own with --fault.")
    at = max(repaired_minute(problem), state.minute) if at is None else at
    if not state.minute <= at <= LATEST_MINUTE:
        raise InputError(f"at: should be from the plan's last minute, {state.minute:g}, to a year.")
    points = _still_to_open(
        state, [*find_clearance(state.network, state.out_of_service), *clearance]
    )
    steps += [Step(at, "open", name, "clearance") for name in points]
    steps += [Step(at, "finish", fault) for fault in state.faults]
    later = _starting_at(at, situation, [*(problem.outage.log or ()), *steps])
    if stops := list(_stores_that_stop(later, state.minute - at)):
        log = sorted([*stops, *(later.problem.outage.log or ())], key=lambda step: step.minute)
        notes = (
            f"{s.element} has no charge left, and is taken to stop at minute {s.minute + at:g}."
            for s in stops
        )
        later = _starting_at(0, replace(later, warnings=(*later.warnings, *notes)), log)
    return later, at


def _still_to_open(state: State, points: Sequence[str]) -> list[str]:
    """A crew opens only what is dead, and not what is locked."""
    switches, live = state.network.switches, state.supply.live
    closed = (name for name in dict.fromkeys(points) if name in state.closed and name in switches)
    return [n for n in closed if state.may_operate(n) and not live[switches[n].zones[1]]]


def _starting_at(at: float, situation: Situation, log: Sequence[Step]) -> Situation:
    problem = situation.problem
    scenario = problem.scenario.changed({"relieve": []})
    timeline = Timeline(scenario, 0, problem.timeline.fault_minute - at)
    model = read_for(timeline, situation.model)
    shifted = tuple(replace(step, minute=round(step.minute - at, 6), done=True) for step in log)
    outage = replace(find_outage(model.network, scenario, timeline), log=shifted)
    return replace(
        situation,
        model=model,
        problem=pose_problem(unlocking_what_tripped(outage)),
        clock=None if situation.clock is None else situation.clock + at,
        rest_of_the_log=(),
    )


def _stores_that_stop(situation: Situation, not_before: float) -> Iterator[Step]:
    """A battery that is dry by minute 0, or before the grid could take its island over."""
    problem, network = situation.problem, situation.model.network
    running = [
        n for n, unit in network.generators.items() if unit.kwh and n in problem.start.closed
    ]
    if not running:
        return
    with Replay(situation.model, problem) as replay:
        frame, past = replay.frames[0], replay.past
    if frame.values is None:
        return
    needed = frame.state.minutes_to_operate(frame.state.abnormal())
    for name in running:
        last = next((each for each in reversed((*past, frame)) if each.kwh_left(name) > 0), frame)
        output = situation.model.gauges.by_element[name, Kind.KW][0]
        kw = 0 if last.values is None else float(last.values[output])
        if kw > 0 and (dry := last.minute + 60 * last.kwh_left(name) / kw) < needed:
            yield Step(max(not_before, min(0, dry // 1)), "open", name, "clearance")
