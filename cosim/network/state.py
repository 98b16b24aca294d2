"""The network's state as a plan goes on, and the rules that need no power flow."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation
from cosim.network.demand import Demand
from cosim.network.outage import Outage
from cosim.network.supply import count_loops, trace

MINUTE_TOLERANCE = 1e-6
Breach = tuple[str, str, str]  # kind, element, message


class State:
    """Starts at minute 0, right after the trip, or else before the fault."""

    def __init__(self, outage: Outage, *, before_fault: bool = False) -> None:
        self.outage, self.network = outage, outage.network
        self.minute = self.last_operation = 0.0
        self.closed = set(self.network.normally_closed if before_fault else outage.closed)
        self.supply = outage.before if before_fault else outage.after
        # From when each of the model's own units runs.
        self.der_from = np.where(self.supply.live[self.network.der_zones], -np.inf, np.inf)
        self.settings: dict[str, int] = {}  # taps and capacitors that the plan has taken over
        self.shed = np.zeros(len(self.network.loads), dtype=bool)
        self.on: Flags = self.supply.live[self.network.load_zones]
        self.off_since = np.where(outage.lost, -outage.scenario.outage_minutes, -np.inf)
        self.cold_since = np.full(len(self.on), np.nan)
        self.minutes_off = np.zeros(len(self.on))  # before it came back cold
        self.crews_busy_until = (0.0,) * (outage.scenario.switching.crews or 0)
        self.in_parallel = False
        self.operations = 0
        if (left := outage.leftover) and not before_fault:
            self.on &= ~left.shed
            for name in ("shed", "settings", "der_from", "cold_since", "minutes_off"):
                setattr(self, name, copy.copy(getattr(left, name)))

    def copy(self) -> "State":
        twin = copy.copy(self)
        for name in (
            "closed",
            "der_from",
            "settings",
            "shed",
            "off_since",
            "cold_since",
            "minutes_off",
        ):
            setattr(twin, name, getattr(self, name).copy())
        return twin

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
        operations = [step for step in steps if self.network.is_operation(step.element)]
        breaches = list(self._check_timing(minute, operations))
        for step in steps:
            breaches += self._carry_out(step)
        self.minute = minute
        if operations:
            breaches += self._check_topology(operations[-1].element)
            self._track_ders()
        breaches += self._track_loads()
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
        if left := self._loads(self.outage.served_before & ~self.outage.lost & ~self.on):
            breaches.append(
                ("sacrificed", left[0], f"{listing(left)}: had supply, and end without")
            )
        if self.outage.leftover and (names := self.abnormal()):
            breaches.append(("not_normal", names[0], f"{listing(names)}: not as before the fault"))
        return [Violation(self.minute, *breach) for breach in breaches]

    def abnormal(self) -> list[str]:
        """The switches, generators, devices and loads that are not as before the fault."""
        switched = sorted(self.closed ^ self.network.normally_closed)
        return [*switched, *self.settings, *self._loads(self.shed)]

    def _loads(self, flags: Flags) -> list[str]:
        return [self.network.loads[index].name for index in np.flatnonzero(flags)]

    def _check_timing(self, minute: float, operations: list[Step]) -> Iterator[Breach]:
        horizon = self.outage.scenario.switching.horizon_minutes
        if minute < self.minute:
            yield "timing", "", f"this minute is listed after minute {self.minute:g}"
        if minute > horizon:
            yield "timing", "", f"this is past the horizon of {horizon:g} minutes"
        most = self.outage.scenario.switching.max_operations
        for name in (step.element for step in operations):
            if minute < (earliest := self.earliest(name)) - MINUTE_TOLERANCE:
                needed = f"takes {self.outage.rules.minutes(name):g} min to operate"
                yield (
                    "timing",
                    name,
                    f"{name} {needed}, and cannot be done before minute {earliest:g}",
                )
            if self.operations == most:
                yield "too_many_operations", name, f"{name} is beyond the {most} operations allowed"
            self.book(minute, name)

    def _carry_out(self, step: Step) -> Iterator[Breach]:
        name, close = step.element, step.action == "close"
        network, control = self.network, self.outage.scenario.control
        if name in network.load_index:
            index = network.load_index[name]
            if index not in self.outage.rules.load_switches.get(network.loads[index].bus, ()):
                yield "not_operable", name, f"{name} has no switch of its own"
            self.shed[index] = not close
        elif step.action == "auto":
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
        elif not self.outage.may_operate(name):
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
        for zone in map(int, np.flatnonzero(live & ~was_live)):
            name = network.zone_name(zone)
            if zone in outage.faulted_zones:
                yield "fault_energised", operated, f"{operated} energises the fault, at {name}"
            elif not outage.usable[zone]:
                yield "dead_energised", operated, f"{name} was dead before the fault, and is live"
        for name in self.supply.touching:
            yield "island_tied", name, f"the island of {name} touches another source"
        parallel = count_loops(network, self.closed, live) > outage.loops_before
        if parallel and self.in_parallel:
            yield "loop", operated, f"{operated} leaves the loop closed"
        elif parallel and outage.scenario.switching.transfer != "closed":
            yield "loop", operated, f"{operated} closes a loop"
        self.in_parallel = parallel

    def _track_ders(self) -> None:
        """Rule 8: a unit stops with its supply, and only PV that the grid feeds again returns."""
        network, delay = self.network, self.outage.scenario.time.pv_reconnect_minutes
        self.der_from[~self.supply.live[network.der_zones]] = np.inf
        for index in np.flatnonzero(self.der_from > self.minute) if delay is not None else ():
            zone = network.der_zones[index]
            fed = self.supply.live[zone] and self.supply.source(zone) in network.sources
            due = min(self.der_from[index], self.minute + (delay or 0))
            self.der_from[index] = due if fed and network.ders[index].is_pv else np.inf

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
        # On the way back, a load that has been picked up is like any other that has supply.
        had_supply = ~outage.lost | (bool(outage.leftover) & (self.off_since > 0))
        may_blink = outage.scenario.switching.interrupt_healthy
        if not may_blink and (names := self._loads(dropped & had_supply)):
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
