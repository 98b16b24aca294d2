"""The network's state as a plan goes on. `stepping` takes it from one minute to the next."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.inputs.steps import Step
from cosim.network.demand import Demand
from cosim.network.elements import GRID, Network, Protector
from cosim.network.faults import OutOfService, left_dark_by, taken_out_by
from cosim.network.jobs import Crews
from cosim.network.outage import Outage
from cosim.network.supply import trace

_LEAST_REBOUND = 0.01  # of the normal demand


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
        self.dark_by_later_faults = np.zeros(len(network.loads), dtype=bool)
        self.closed = set(network.closed_before).difference(() if before_fault else outage.tripped)
        self.supply = outage.before if before_fault else trace(network, self.closed)
        # From when each of the model's own units runs.
        self.der_from = np.where(self.supply.live[network.der_zones], -np.inf, np.inf)
        self.settings: dict[str, int] = {}  # taps and capacitors that the plan has taken over
        self.released = frozenset[str]()  # and those that it has handed back to their controls
        self.groups: dict[str, Protector] = {}  # the devices that are not on their normal settings
        self.shed = np.zeros(len(network.loads), dtype=bool)
        self.on: Flags = self.supply.live[network.load_zones]
        self.lost: Flags = outage.served_before & ~self.on  # whether or not it is back since
        self.off_since = np.where(self.lost, self.minute - outage.scenario.outage_minutes, -np.inf)
        # Rule 14: by fault, the loads that may not come back until it is isolated.
        self.darkened = self.darkened_by(self.faults, network.closed_before, self.lost)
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

    def rebound_minutes(self, until: float) -> list[float]:
        """When cold load that has risen since the last step is at its highest, before `until`.

        A table may peak some time after the return, where no step would have it solved.
        """
        if not self.outage.demand.may_rise or until <= self.minute + 1:
            return []
        minutes = np.append(np.arange(self.minute, min(until, self.minute + 1440)), until)
        is_cold = self.on & ~np.isnan(self.cold_since)
        pick_ups = np.column_stack([self.cold_since, self.minutes_off])[is_cold]
        curves, found = self.outage.demand.curves, set[float]()
        for kind, shares in zip(curves.kinds, curves.shares[:, is_cold], strict=True):
            for since, minutes_off in np.unique(pick_ups[shares > 0], axis=0):
                factors = kind.factor(minutes - since, minutes_off)
                if factors.max() > max(1, factors[0], factors[-1]) + _LEAST_REBOUND:
                    found.add(float(minutes[factors.argmax()]))
        return sorted(found)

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

    def settle(self) -> None:
        """Take the switches as they have been set, with no regard to how they got there."""
        self.supply = trace(self.network, self.closed)
        self.on = self.supply.live[self.network.load_zones] & ~self.shed
        self.track_ders()

    def left_off_by_work(self) -> list[str]:
        """The loads that finished work took off, and that no fault keeps off since."""
        outage = self.outage
        if not outage.work or self.work:
            return []
        taken_off = outage.cut_off_by(outage.work) & ~outage.cut_off_by(self.faults)
        return self.load_names(taken_off & ~self.on & ~self.dark_by_later_faults)

    def minutes_to_operate(self, devices: Iterable[str]) -> float:
        """One after the other. Loads, taps and capacitors take no time."""
        return sum(map(self.outage.rules.minutes, filter(self.network.is_operation, devices)))

    def abnormal(self) -> list[str]:
        """The switches, generators, taps, capacitors and loads that are not as in the model."""
        switched = sorted(self.closed ^ self.network.normally_closed)
        return [*switched, *self.settings, *self.load_names(self.shed)]

    @property
    def is_normal(self) -> bool:
        return not (self.faults or self.work or self.groups or self.abnormal())

    def darkened_by(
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

    def load_names(self, flags: Flags) -> list[str]:
        return [self.network.loads[index].name for index in np.flatnonzero(flags)]

    def track_ders(self) -> None:
        """Rule 8: a unit stops with its supply, and only PV that the grid feeds again returns."""
        network, delay = self.network, self.outage.timeline.pv_reconnect_minutes
        self.der_from[~self.supply.live[network.der_zones]] = np.inf
        for index in np.flatnonzero(self.der_from > self.minute):
            zone = network.der_zones[index]
            fed = self.supply.live[zone] and self.supply.source(zone) in network.sources
            due = min(self.der_from[index], self.minute + delay)
            self.der_from[index] = due if fed and network.ders[index].reconnects else np.inf
