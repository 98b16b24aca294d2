"""The network's state as a plan goes on, and the rules that need no power flow."""

import copy
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.base.names import listing
from cosim.inputs.steps import EVENTS, Step, Violation
from cosim.network.demand import Demand
from cosim.network.elements import GRID, Network
from cosim.network.faults import OutOfService, find_trips, left_dark_by, taken_out_by
from cosim.network.grounding import grounding_of
from cosim.network.jobs import Crews
from cosim.network.outage import Outage
from cosim.network.rotation import reversed_zones
from cosim.network.supply import count_new_loops, trace

MINUTE_TOLERANCE = 1e-6
Breach = tuple[str, str, str]  # kind, element, message


def is_operation(step: Step, network: Network) -> bool:
    """Whether a step takes time and counts. A trip does not, nor does a switch's own repair."""
    is_switching = step.action in ("open", "close") and step.purpose != "trip"
    return is_switching and network.is_operation(step.element)


class State:
    """Starts right after the trip, or else before the fault. Each array is by load or by unit."""

    def __init__(self, outage: Outage, *, before_fault: bool = False) -> None:
        self.outage, self.network = outage, (network := outage.network)
        self.minute = self.last_operation = outage.timeline.fault_minute
        self.is_past = True  # rule 10: until the plan starts, every step is fact
        self.faults = () if before_fault else outage.faults  # those that are not yet repaired
        self.work = outage.work  # that is not yet finished
        self.repair_crews = Crews(outage.jobs, self.minute)
        self.trips: Mapping[str, tuple[str, ...]] = {}  # what each later fault has tripped
        self._dark_by_later_faults = np.zeros(len(network.loads), dtype=bool)
        self.closed = set(network.closed_before).difference(() if before_fault else outage.tripped)
        self.supply = outage.before if before_fault else trace(network, self.closed)
        # From when each of the model's own units runs.
        self.der_from = np.where(self.supply.live[network.der_zones], -np.inf, np.inf)
        self.settings: dict[str, int] = {}  # taps and capacitors that the plan has taken over
        self.released = frozenset[str]()  # and those that it has handed back to their controls
        self.shed = np.zeros(len(network.loads), dtype=bool)
        self.on: Flags = self.supply.live[network.load_zones]
        self.lost: Flags = outage.served_before & ~self.on  # whether or not it is back since
        self.off_since = np.where(self.lost, self.minute - outage.scenario.outage_minutes, -np.inf)
        # Rule 14: by fault, the loads that may not come back until it is isolated.
        self.darkened = self._darkened_by(self.faults, network.closed_before, self.lost)
        if self.work and not before_fault:
            self.lost = self.lost | outage.cut_off_by(self.work)
        # The lost loads that are not back yet, and those that planned work may still take off.
        self.may_stay_off = self.lost.copy()
        self.cold_since = np.full(len(self.on), np.nan)
        self.minutes_off = np.zeros(len(self.on))  # before it came back cold
        self.crews_busy_until = (self.minute,) * (outage.scenario.switching.crews or 0)
        self.extra_loops = 0  # that the network did not have
        self.operations = 0

    def copy(self) -> "State":
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | set | dict):
                setattr(twin, name, value.copy())
        return twin

    def start_plan(self) -> None:
        """Rule 10: the plan begins at `now`, and the loads that are off then are lost too."""
        outage, timeline = self.outage, self.outage.timeline
        self.minute = self.last_operation = timeline.now
        self.crews_busy_until = (timeline.now,) * len(self.crews_busy_until)
        self.is_past, self.operations = False, 0
        self.repair_crews = replace(self.repair_crews, not_before=timeline.now)
        self.may_stay_off |= outage.served_before & (~self.on | self._fed_through_a_fault())
        self.lost = self.may_stay_off | (self.lost & (timeline.fault_minute == 0))

    @property
    def in_parallel(self) -> bool:
        return self.extra_loops > 0

    @property
    def out_of_service(self) -> OutOfService:
        return taken_out_by(self.network, self.faults)

    @property
    def live_faults(self) -> list[int]:
        """The faulted zones that have supply."""
        return sorted(zone for zone in self.out_of_service.zones if self.supply.live[zone])

    @property
    def is_safe(self) -> bool:
        """Rules 2 and 4: no fault is live, no loop is closed, and each island stands alone."""
        return not (self.live_faults or self.in_parallel or self.supply.touching)

    @property
    def interrupted(self) -> Flags:
        """By load: those that had supply, and wait for a transfer to end."""
        return self.outage.served_before & ~self.on & ~self.may_stay_off

    @property
    def is_at_rest(self) -> bool:
        """Whether it may last: it is safe, and no transfer is half done."""
        return self.is_safe and not self.interrupted.any()

    def is_clear(self, job: str) -> bool:
        """Rule 11: its zone is dead, and its clearance is open."""
        return self.is_dead(job) and self.closed.isdisjoint(self.outage.jobs.clearance(job))

    def is_dead(self, job: str) -> bool:
        """Whether its place is out of service: a zone with no supply, or an open switch."""
        place = taken_out_by(self.network, [job])
        is_live = self.supply.live[list(place.zones)].any()
        return self.closed.isdisjoint(place.switches) and not is_live

    def to_isolate_for(self, loads: Flags | Ints) -> list[str]:
        """Rule 14: the switches that have yet to open before these loads may come back."""
        faults = (fault for fault, dark in self.darkened.items() if dark[loads].any())
        points = (name for fault in faults for name in self.outage.jobs.clearance(fault))
        return [name for name in dict.fromkeys(points) if name in self.closed]

    def may_operate(self, element: str) -> bool:
        """A source that has tripped may be closed again, but a plan never opens one."""
        if element in self.faults and element in self.out_of_service.switches:
            return False
        is_live_source = element in self.network.sources and element in self.closed
        return self.is_past or not (is_live_source or element in self.outage.rules.locked)

    def demand(self, minute: float, demand: Demand | None = None) -> Floats:
        """Each load's demand over what its shape asks: 0 if it is off, more than 1 if cold."""
        curves = (demand or self.outage.demand).curves
        cold = curves.factor(minute - self.cold_since, self.minutes_off)
        return np.where(self.on, np.where(np.isnan(cold), 1.0, cold), 0.0)

    def earliest(self, element: str) -> float:
        """Rule 3: the first minute at which an operation of this switch or generator can end."""
        rules = self.outage.rules
        if not (self.crews_busy_until and element in rules.manual):
            return self.last_operation + rules.minutes(element)
        remote = rules.scenario.switching.remote_minutes
        return max(self.last_operation + remote, self.crews_busy_until[0] + rules.minutes(element))

    def book(self, minute: float, element: str) -> None:
        """Count an operation, and the time that it takes from the operator and a crew."""
        self.last_operation, self.operations = minute, self.operations + 1
        if self.crews_busy_until and element in self.outage.rules.manual:
            self.crews_busy_until = (*self.crews_busy_until[1:], minute)

    def apply(self, minute: float, steps: Sequence[Step]) -> list[Violation]:
        """Carry out the steps of one minute, and return the rules that they break."""
        operations = [step for step in steps if is_operation(step, self.network)]
        breaches = list(self._check_timing(minute, operations))
        self.minute, was_closed = minute, frozenset(self.closed)
        for step in steps:
            if step.action == "fault":
                self._trip_for(step.element)
            elif step.action in EVENTS:
                breaches += self._follow_job(step)
            else:
                breaches += self._carry_out(step)
        if operations:
            was_live = self.supply.live
            breaches += self._check_topology(operations[-1].element)
            breaches += self._check_kind_of_supply(operations[-1].element, was_closed, was_live)
            self._track_ders()
        breaches += self._check_clearances()
        was_on = self.on
        breaches += self._track_loads()
        breaches += self._check_isolation(self.on & ~was_on)
        return [Violation(minute, *breach) for breach in breaches]

    def settle(self) -> None:
        """Take the switches as they have been set, with no regard to how they got there."""
        self.supply = trace(self.network, self.closed)
        self.on = self.supply.live[self.network.load_zones] & ~self.shed
        self._track_ders()

    def check_end(self) -> list[Violation]:
        breaches = []
        if self.in_parallel:
            breaches.append(("loop", "", "the plan ends with a loop closed"))
        for name in map(self.network.zone_name, self.live_faults if not self.operations else ()):
            breaches.append(("fault_energised", name, f"the fault at {name} is left live"))
        for name in self.supply.touching if not self.operations else ():
            breaches.append(("island_tied", name, f"the island of {name} touches another source"))
        if left := self._loads(self.outage.served_before & self._must_stay_on() & ~self.on):
            breaches.append(
                ("sacrificed", left[0], f"{listing(left)}: had supply, and end without")
            )
        return [Violation(self.minute, *breach) for breach in breaches]

    def left_off_by_work(self) -> list[str]:
        """The loads that finished work took off, and that no fault keeps off since."""
        outage = self.outage
        if not outage.work or self.work:
            return []
        taken_off = outage.cut_off_by(outage.work) & ~outage.cut_off_by(self.faults)
        return self._loads(taken_off & ~self.on & ~self._dark_by_later_faults)

    def minutes_to_operate(self, devices: Iterable[str]) -> float:
        """One after the other. Loads, taps and capacitors take no time."""
        return sum(map(self.outage.rules.minutes, filter(self.network.is_operation, devices)))

    def abnormal(self) -> list[str]:
        """The switches, generators, taps, capacitors and loads that are not as in the model."""
        switched = sorted(self.closed ^ self.network.normally_closed)
        return [*switched, *self.settings, *self._loads(self.shed)]

    @property
    def is_normal(self) -> bool:
        return not (self.faults or self.work or self.abnormal())

    def _darkened_by(
        self, faults: Iterable[str], was_closed: Collection[str], gone_off: Flags
    ) -> dict[str, Flags]:
        if not self.outage.scenario.switching.isolate_first:
            return {}
        network, live = self.network, self.supply.live
        zones = {fault: left_dark_by(network, fault, was_closed, live) for fault in faults}
        return {fault: gone_off & dark[network.load_zones] for fault, dark in zones.items()}

    def _fed_through_a_fault(self) -> Flags:
        """By load. If a log leaves a fault live, these loads go off when the plan opens it."""
        faulted = np.isin(np.arange(len(self.supply.live)), self.live_faults)
        for zone, parent in self.supply.parent.items() if faulted.any() else ():
            faulted[zone] |= parent != GRID and faulted[parent]
        return faulted[self.network.load_zones]

    def _must_stay_on(self) -> Flags:
        return ~(self.may_stay_off if self.outage.may_move_restored_load else self.lost)

    def _fed_through_the_work_left(self) -> Flags:
        none = np.zeros_like(self.on)
        return np.any([none, *(self.outage.fed_through[job] for job in self.work)], axis=0)

    def _loads(self, flags: Flags) -> list[str]:
        return [self.network.loads[index].name for index in np.flatnonzero(flags)]

    def _check_timing(self, minute: float, operations: list[Step]) -> Iterator[Breach]:
        horizon = self.outage.timeline.horizon
        if minute < self.minute:
            yield "timing", "", f"this minute is listed after minute {self.minute:g}"
        if minute > horizon:
            yield "timing", "", f"this is past the horizon, at minute {horizon:g}"
        most = self.outage.scenario.switching.max_operations
        # What a crew opens for its repair is recorded all at once, at the end of the repair.
        for name in (
            s.element for s in operations if not (self.is_past and s.purpose == "clearance")
        ):
            if minute < (earliest := self.earliest(name)) - MINUTE_TOLERANCE:
                needed = f"takes {self.outage.rules.minutes(name):g} min to operate"
                yield (
                    "timing",
                    name,
                    f"{name} {needed}, and cannot be done before minute {earliest:g}",
                )
            if self.operations == most and not self.is_past:
                yield "too_many_operations", name, f"{name} is beyond the {most} operations allowed"
            self.book(minute, name)

    def _trip_for(self, fault: str) -> None:
        tripped = find_trips(self.network, self.outage.rules.protective, self.closed, [fault])
        self.faults, self.trips = (*self.faults, fault), {**self.trips, fault: tripped}
        was_closed, self.closed = self.closed, self.closed.difference(tripped)
        self.supply = trace(self.network, self.closed)
        self.extra_loops = self._count_extra_loops()
        dark = self.on & ~self.supply.live[self.network.load_zones]
        self.on, self.off_since[dark] = self.on & ~dark, self.minute
        self.lost, self.may_stay_off = self.lost | dark, self.may_stay_off | dark
        self._dark_by_later_faults = self._dark_by_later_faults | dark
        self.darkened |= self._darkened_by([fault], was_closed, dark)
        self._track_ders()

    def _follow_job(self, step: Step) -> list[Breach]:
        """Rule 11. In the past, a job took as long as it took, and needs no start."""
        job, crews, crew = step.element, self.repair_crews, step.crew or 1
        if job not in (*self.faults, *self.work):
            return [("no_job", job, f"{job} has no fault and no planned work that is left to do")]
        if step.action == "start":
            wrong = list(crews.why_not_start(self.minute, crew, job))
            self.repair_crews = crews.after_start(self.minute, crew, job)
        else:
            wrong = list(crews.why_not_finish(self.minute, job))
            self.repair_crews = crews.after_finish(self.minute, job)
            self.faults = tuple(fault for fault in self.faults if fault != job)
            self.darkened.pop(job, None)
            self.work = tuple(work for work in self.work if work != job)
            self.may_stay_off &= ~self.on | self._fed_through_the_work_left()
        return [("crew", job, message) for message in wrong if not self.is_past]

    def _check_clearances(self) -> Iterator[Breach]:
        """Rule 11: where a crew works, the zone is dead and its clearance is open."""
        for job, shift in self.repair_crews.at_work.items():
            where = f"while crew {shift.crew} works on {job}"
            closed = [name for name in self.outage.jobs.clearance(job) if name in self.closed]
            if any(self.supply.live[zone] for zone in taken_out_by(self.network, [job]).zones):
                yield "not_isolated", job, f"the place is live {where}"
            elif closed:
                yield "not_isolated", closed[0], f"{listing(closed)}: closed {where}"

    def _check_isolation(self, returned: Flags) -> Iterator[Breach]:
        """Rule 14."""
        for fault, dark in self.darkened.items():
            if (names := self._loads(dark & returned)) and not self.is_clear(fault):
                points = [name for name in self.outage.jobs.clearance(fault) if name in self.closed]
                what = f"{listing(names)}: back before the fault on {fault} is isolated"
                cause = f", with {listing(points)} still closed" * bool(points)
                yield "back_before_isolation", (*points, fault)[0], what + cause

    def _carry_out(self, step: Step) -> Iterator[Breach]:
        name, close = step.element, step.action == "close"
        network, control = self.network, self.outage.scenario.control
        if name in network.load_index:
            index = network.load_index[name]
            if index not in self.outage.rules.load_switches.get(network.loads[index].bus, ()):
                yield "not_operable", name, f"{name} has no switch of its own"
            self.shed[index] = not close
        elif step.action == "auto":
            self.released |= {name}.intersection(self.settings)
            self.settings.pop(name, None)
        elif name in network.regulators:
            if control.regulators != "planned":
                yield "not_operable", name, f'{name} is on its own control (regulators = "auto")'
            self.settings[name] = step.position or 0
        elif name in network.capacitors:
            if control.capacitors != "planned":
                yield "not_operable", name, f'{name} is on its own control (capacitors = "auto")'
            self.settings[name] = int(close)
        elif not self.network.is_operation(name):
            yield "not_operable", name, f"{name} is not a switch"
        elif not self.may_operate(name):
            yield (
                "not_operable",
                name,
                f"{name} is locked, faulted or a source: it must stay as it is",
            )
        elif (name in self.closed) == close:
            yield "not_operable", name, f"{name} is {'closed' if close else 'open'} already"
        else:
            self.closed ^= {name}

    def _check_topology(self, operated: str) -> Iterator[Breach]:
        outage, network, was_live = self.outage, self.network, self.supply.live
        self.supply = trace(network, self.closed)
        live = self.supply.live
        for zone in self.live_faults:
            name = network.zone_name(zone)
            if not was_live[zone]:
                yield "fault_energised", operated, f"{operated} energises the fault, at {name}"
            elif self.operations == 1:  # the log left it live
                yield "fault_energised", operated, f"{operated} leaves the fault at {name} live"
        for zone in np.flatnonzero(live & ~was_live & ~outage.usable).tolist():
            name = network.zone_name(zone)
            yield "dead_energised", operated, f"{name} was dead before the fault, and is live"
        for name in self.supply.touching:
            yield "island_tied", name, f"the island of {name} touches another source"
        earlier, self.extra_loops = self.extra_loops, self._count_extra_loops()
        if earlier and self.extra_loops >= earlier:
            yield "loop", operated, f"{operated} leaves the loop closed"
        elif self.extra_loops > earlier and outage.scenario.switching.transfer != "closed":
            yield "loop", operated, f"{operated} closes a loop"

    def _check_kind_of_supply(
        self, operated: str, was_closed: Collection[str], was_live: Flags
    ) -> Iterator[Breach]:
        """Rule 4: a zone keeps its phase rotation, and its ground source."""
        network, grounding = self.network, grounding_of(self.network)
        for zone in [z for z in reversed_zones(network, self.supply) if not was_live[z]][:1]:
            where = network.zone_name(zone)
            yield "rotation", operated, f"{operated} reverses the phase rotation at {where}"
        if ungrounded := grounding.lost(self.closed, self.supply.live):
            for bus in sorted(set(ungrounded).difference(grounding.lost(was_closed, was_live)))[:1]:
                yield "ungrounded", operated, f"{operated} leaves Bus.{bus} with no ground source"

    def _count_extra_loops(self) -> int:
        return count_new_loops(self.network, self.supply)

    def _track_ders(self) -> None:
        """Rule 8: a unit stops with its supply, and only PV that the grid feeds again returns."""
        network, delay = self.network, self.outage.timeline.pv_reconnect_minutes
        self.der_from[~self.supply.live[network.der_zones]] = np.inf
        for index in np.flatnonzero(self.der_from > self.minute):
            zone = network.der_zones[index]
            fed = self.supply.live[zone] and self.supply.source(zone) in network.sources
            due = min(self.der_from[index], self.minute + delay)
            self.der_from[index] = due if fed and network.ders[index].reconnects else np.inf

    def _track_loads(self) -> Iterator[Breach]:
        outage = self.outage
        now = self.supply.live[self.network.load_zones] & ~self.shed
        dropped, returned = self.on & ~now, now & ~self.on
        self.on = now
        self.off_since[dropped] = self.minute
        allowed = outage.scenario.cold_load.after_minutes
        cold = returned & outage.demand.is_cold(self.minute - self.off_since)
        self.cold_since[cold] = self.minute
        self.minutes_off[cold] = np.minimum(self.minute - self.off_since[cold], 1e6)
        had_supply = self._must_stay_on()
        dropped &= ~self.may_stay_off
        # Rule 12: after a mere transfer, planned work may still take a load off, once.
        transferred = returned & ~cold & self._fed_through_the_work_left()
        self.may_stay_off = self.may_stay_off & (~returned | transferred)
        may_blink = outage.scenario.switching.interrupt_healthy
        if not may_blink and (names := self._loads(dropped & had_supply | transferred)):
            yield (
                "interrupted",
                names[0],
                f"{listing(names)}: had supply, and may not be interrupted",
            )
        if names := self._loads(dropped & ~had_supply):
            yield "dropped_again", names[0], f"{listing(names)}: restored, and dropped again"
        if names := self._loads(cold & outage.served_before & had_supply):
            cause = f"had supply, and off for more than {allowed:g} minutes"
            yield "sacrificed", names[0], f"{listing(names)}: {cause}"
        shed = np.flatnonzero(self.shed).tolist()
        for bus in sorted({self.network.loads[index].bus for index in shed}):
            together = list(outage.rules.load_switches.get(bus, ()))
            if len(together) > 1 and not self.shed[together].all():
                yield "split_bus", f"Bus.{bus}", f"the loads of Bus.{bus} must switch together"
