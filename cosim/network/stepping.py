"""Carries the steps of one minute out on a state, and finds the rules that they break.

These are the rules that need no power flow.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cosim.base.arrays import Flags
from cosim.base.names import listing
from cosim.inputs.steps import EVENTS, Step, Violation, by_minute
from cosim.network.faults import find_trips, taken_out_by
from cosim.network.grounding import grounding_of
from cosim.network.rotation import reversed_zones
from cosim.network.state import State, is_operation
from cosim.network.supply import count_new_loops, trace

MINUTE_TOLERANCE = 1e-6
Breach = tuple[str, str, str]  # kind, element, message


def after_steps(start: State, steps: Sequence[Step]) -> State:
    """Where these steps lead, whatever rules they break."""
    state = start.copy()
    for minute, group in by_minute(steps):
        take_steps(state, minute, group)
    return state


def take_steps(state: State, minute: float, steps: Sequence[Step]) -> list[Violation]:
    """Carry out the steps of one minute, and return the rules that they break."""
    operations = [step for step in steps if is_operation(step, state.network)]
    breaches = list(_check_timing(state, minute, operations))
    state.minute, was_closed = minute, frozenset(state.closed)
    for step in steps:
        if step.action == "fault":
            _trip_for(state, step.element)
        elif step.action in EVENTS:
            breaches += _follow_job(state, step)
        else:
            breaches += _carry_out(state, step)
    if operations:
        was_live = state.supply.live
        breaches += _check_topology(state, operations[-1].element)
        breaches += _check_kind_of_supply(state, operations[-1].element, was_closed, was_live)
        state.track_ders()
    breaches += _check_clearances(state)
    was_on = state.on
    breaches += _track_loads(state)
    breaches += _check_isolation(state, state.on & ~was_on)
    return [Violation(minute, *breach) for breach in breaches]


def check_end(state: State) -> list[Violation]:
    breaches = []
    if state.in_parallel:
        breaches.append(("loop", "", "the plan ends with a loop closed"))
    for name in map(state.network.zone_name, state.live_faults if not state.operations else ()):
        breaches.append(("fault_energised", name, f"the fault at {name} is left live"))
    for name in state.supply.touching if not state.operations else ():
        breaches.append(("island_tied", name, f"the island of {name} touches another source"))
    if left := state.load_names(state.outage.served_before & _must_stay_on(state) & ~state.on):
        breaches.append(("sacrificed", left[0], f"{listing(left)}: had supply, and end without"))
    for name, settings in state.groups.items():
        breaches.append(("group_left_on", name, f"the plan ends with {settings.label}"))
    return [Violation(state.minute, *breach) for breach in breaches]


def _must_stay_on(state: State) -> Flags:
    return ~(state.may_stay_off if state.outage.may_move_restored_load else state.lost)


def _fed_through_the_work_left(state: State) -> Flags:
    none = np.zeros_like(state.on)
    return np.any([none, *(state.outage.fed_through[job] for job in state.work)], axis=0)


def _check_timing(state: State, minute: float, operations: list[Step]) -> Iterator[Breach]:
    horizon = state.outage.timeline.horizon
    if minute < state.minute:
        yield "timing", "", f"this minute is listed after minute {state.minute:g}"
    if minute > horizon:
        yield "timing", "", f"this is past the horizon, at minute {horizon:g}"
    most = state.outage.scenario.switching.max_operations
    # What a crew opens for its repair is recorded all at once, at the end of the repair.
    for name in (s.element for s in operations if not (state.is_past and s.purpose == "clearance")):
        if minute < (earliest := state.earliest(name)) - MINUTE_TOLERANCE:
            needed = f"takes {state.outage.rules.minutes(name):g} min to operate"
            yield (
                "timing",
                name,
                f"{name} {needed}, and cannot be done before minute {earliest:g}",
            )
        if state.operations == most and not state.is_past:
            yield "too_many_operations", name, f"{name} is beyond the {most} operations allowed"
        state.book(minute, name)


def _trip_for(state: State, fault: str) -> None:
    tripped = find_trips(state.network, state.outage.rules.protective, state.closed, [fault])
    state.faults, state.trips = (*state.faults, fault), {**state.trips, fault: tripped}
    was_closed, state.closed = state.closed, state.closed.difference(tripped)
    state.supply = trace(state.network, state.closed)
    state.extra_loops = count_new_loops(state.network, state.supply)
    dark = state.on & ~state.supply.live[state.network.load_zones]
    state.on, state.off_since[dark] = state.on & ~dark, state.minute
    state.lost, state.may_stay_off = state.lost | dark, state.may_stay_off | dark
    state.dark_by_later_faults = state.dark_by_later_faults | dark
    state.darkened |= state.darkened_by([fault], was_closed, dark)
    state.track_ders()


def _follow_job(state: State, step: Step) -> list[Breach]:
    """Rule 11. In the past, a job took as long as it took, and needs no start."""
    job, crews, crew = step.element, state.repair_crews, step.crew or 1
    if job not in (*state.faults, *state.work):
        return [("no_job", job, f"{job} has no fault and no planned work that is left to do")]
    if step.action == "start":
        wrong = list(crews.why_not_start(state.minute, crew, job))
        state.repair_crews = crews.after_start(state.minute, crew, job)
    else:
        wrong = list(crews.why_not_finish(state.minute, job))
        state.repair_crews = crews.after_finish(state.minute, job)
        state.faults = tuple(fault for fault in state.faults if fault != job)
        state.darkened.pop(job, None)
        state.work = tuple(work for work in state.work if work != job)
        state.may_stay_off &= ~state.on | _fed_through_the_work_left(state)
    return [("crew", job, message) for message in wrong if not state.is_past]


def _check_clearances(state: State) -> Iterator[Breach]:
    """Rule 11: where a crew works, the zone is dead and its clearance is open."""
    for job, shift in state.repair_crews.at_work.items():
        where = f"while crew {shift.crew} works on {job}"
        closed = [name for name in state.outage.jobs.clearance(job) if name in state.closed]
        if any(state.supply.live[zone] for zone in taken_out_by(state.network, [job]).zones):
            yield "not_isolated", job, f"the place is live {where}"
        elif closed:
            yield "not_isolated", closed[0], f"{listing(closed)}: closed {where}"


def _check_isolation(state: State, returned: Flags) -> Iterator[Breach]:
    """Rule 14."""
    for fault, dark in state.darkened.items():
        if (names := state.load_names(dark & returned)) and not state.is_clear(fault):
            points = [name for name in state.outage.jobs.clearance(fault) if name in state.closed]
            what = f"{listing(names)}: back before the fault on {fault} is isolated"
            cause = f", with {listing(points)} still closed" * bool(points)
            yield "back_before_isolation", (*points, fault)[0], what + cause


def _carry_out(state: State, step: Step) -> Iterator[Breach]:
    name, close = step.element, step.action == "close"
    network, control = state.network, state.outage.scenario.control
    if step.action == "group":
        state.groups.pop(name, None)
        if settings := state.outage.rules.groups.get(name, {}).get(step.group or ""):
            state.groups[name] = settings
    elif name in network.load_index:
        index = network.load_index[name]
        if index not in state.outage.rules.load_switches.get(network.loads[index].bus, ()):
            yield "not_operable", name, f"{name} has no switch of its own"
        state.shed[index] = not close
    elif step.action == "auto":
        state.released |= {name}.intersection(state.settings)
        state.settings.pop(name, None)
    elif name in network.regulators:
        if control.regulators != "planned":
            yield "not_operable", name, f'{name} is on its own control (regulators = "auto")'
        state.settings[name] = step.position or 0
    elif name in network.capacitors:
        if control.capacitors != "planned":
            yield "not_operable", name, f'{name} is on its own control (capacitors = "auto")'
        state.settings[name] = int(close)
    elif not state.network.is_operation(name):
        yield "not_operable", name, f"{name} is not a switch"
    elif not state.may_operate(name):
        yield (
            "not_operable",
            name,
            f"{name} is locked, faulted or a source: it must stay as it is",
        )
    elif (name in state.closed) == close:
        yield "not_operable", name, f"{name} is {'closed' if close else 'open'} already"
    else:
        state.closed ^= {name}


def _check_topology(state: State, operated: str) -> Iterator[Breach]:
    outage, network, was_live = state.outage, state.network, state.supply.live
    state.supply = trace(network, state.closed)
    live = state.supply.live
    for zone in state.live_faults:
        name = network.zone_name(zone)
        if not was_live[zone]:
            yield "fault_energised", operated, f"{operated} energises the fault, at {name}"
        elif state.operations == 1:  # the log left it live
            yield "fault_energised", operated, f"{operated} leaves the fault at {name} live"
    for zone in np.flatnonzero(live & ~was_live & ~outage.usable).tolist():
        name = network.zone_name(zone)
        yield "dead_energised", operated, f"{name} was dead before the fault, and is live"
    for name in state.supply.touching:
        yield "island_tied", name, f"the island of {name} touches another source"
    earlier, state.extra_loops = state.extra_loops, count_new_loops(state.network, state.supply)
    if earlier and state.extra_loops >= earlier:
        yield "loop", operated, f"{operated} leaves the loop closed"
    elif state.extra_loops > earlier and outage.scenario.switching.transfer != "closed":
        yield "loop", operated, f"{operated} closes a loop"


def _check_kind_of_supply(
    state: State, operated: str, was_closed: Collection[str], was_live: Flags
) -> Iterator[Breach]:
    """Rule 4: a zone keeps its phase rotation, and its ground source."""
    network, grounding = state.network, grounding_of(state.network)
    for zone in [z for z in reversed_zones(network, state.supply) if not was_live[z]][:1]:
        where = network.zone_name(zone)
        yield "rotation", operated, f"{operated} reverses the phase rotation at {where}"
    if ungrounded := grounding.lost(state.closed, state.supply.live):
        for bus in sorted(set(ungrounded).difference(grounding.lost(was_closed, was_live)))[:1]:
            yield "ungrounded", operated, f"{operated} leaves Bus.{bus} with no ground source"


def _track_loads(state: State) -> Iterator[Breach]:
    outage = state.outage
    now = state.supply.live[state.network.load_zones] & ~state.shed
    dropped, returned = state.on & ~now, now & ~state.on
    state.on = now
    state.off_since[dropped] = state.minute
    allowed = outage.scenario.cold_load.after_minutes
    cold = returned & outage.demand.is_cold(state.minute - state.off_since)
    state.cold_since[cold] = state.minute
    state.minutes_off[cold] = np.minimum(state.minute - state.off_since[cold], 1e6)
    had_supply = _must_stay_on(state)
    dropped &= ~state.may_stay_off
    # Rule 12: after a mere transfer, planned work may still take a load off, once.
    transferred = returned & ~cold & _fed_through_the_work_left(state)
    state.may_stay_off = state.may_stay_off & (~returned | transferred)
    may_blink = outage.scenario.switching.interrupt_healthy
    if not may_blink and (names := state.load_names(dropped & had_supply | transferred)):
        yield (
            "interrupted",
            names[0],
            f"{listing(names)}: had supply, and may not be interrupted",
        )
    if names := state.load_names(dropped & ~had_supply):
        yield "dropped_again", names[0], f"{listing(names)}: restored, and dropped again"
    if names := state.load_names(cold & outage.served_before & had_supply):
        cause = f"had supply, and off for more than {allowed:g} minutes"
        yield "sacrificed", names[0], f"{listing(names)}: {cause}"
    shed = np.flatnonzero(state.shed).tolist()
    for bus in sorted({state.network.loads[index].bus for index in shed}):
        together = list(outage.rules.load_switches.get(bus, ()))
        if len(together) > 1 and not state.shed[together].all():
            yield "split_bus", f"Bus.{bus}", f"the loads of Bus.{bus} must switch together"
