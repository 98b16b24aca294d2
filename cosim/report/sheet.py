"""The switching sheet: a plan as a control room works from it, for the page and the workbook."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, zip_longest

import numpy as np

from cosim.assessment.contribution import prepared_steps
from cosim.assessment.record import Record
from cosim.assessment.restoration import shifts
from cosim.base.arrays import Flags
from cosim.base.names import counted
from cosim.inputs.steps import EVENTS, NORMAL_GROUP, Step, Violation
from cosim.network.kinds import kind_of
from cosim.network.state import State, is_operation
from cosim.orders.times import as_a_minute, clock_time, time_of_day
from cosim.report import tables
from cosim.report.signing import go_no_go_rows

_PURPOSES = {
    "trip": "Protection has opened it",
    "isolate": "to isolate the fault",
    "clearance": "to isolate the place of work",
    "sectionalise": "to sectionalise",
    "transfer": "to move load to another supply",
    "restore": "to pick up load",
}
_EVENTS = {
    "fault": "A later fault",
    "start": "The job has begun",
    "finish": "The job is complete",
}
_PERMITS = {
    "start": "Issue the permit to work",
    "finish": "Cancel the permit, once the crew is clear",
}


@dataclass(frozen=True)
class Change:
    """Customers and kW that come back or, if negative, go off."""

    customers: int
    kw: float

    def __str__(self) -> str:
        way = "back" if self.kw > 0 or self.customers > 0 else "off"
        text = f"{abs(self.customers):,} {way}, {abs(self.kw):,.0f} kW"
        return text if self.customers or self.kw else ""


@dataclass(frozen=True)
class Precaution:
    """A row around a permit that switches nothing, and so has no number."""

    action: str
    element: str
    note: str


@dataclass(frozen=True)
class Line:
    """One step, or the single loads that switch in one minute. The trips all have number 0."""

    number: int
    steps: tuple[Step, ...]
    buses: str
    worked_by: str
    instruction: str
    change: Change
    amps: float | None  # through the device, before it opens or after it closes
    readings: tuple[str, str, str]  # after its minute: kW back, lowest voltage, highest loading
    violations: tuple[Violation, ...]
    crew: int | None = None  # the repair crew whose job starts or finishes
    switching_crew: int | None = None  # that works it by hand
    before: tuple[Precaution, ...] = ()
    after: tuple[Precaution, ...] = ()
    kind: str = ""  # of a switch
    prepares: int | None = None  # the later step that needs it, if it brings no lost load back
    meter: str | None = None  # the device to read before a pick-up,
    highest_amps: float | None = None  # and the highest reading at which to go on

    @property
    def minute(self) -> float:
        return self.steps[0].minute

    @property
    def is_done(self) -> bool:
        return self.steps[0].done

    @property
    def action(self) -> str:
        return self.steps[0].what

    @property
    def label(self) -> str:
        return self.steps[0].element if len(self.steps) == 1 else f"{len(self.steps)} loads"


class Sheet:
    def __init__(self, record: Record, start: str | None = None, alternative: int = 0) -> None:
        """`start` is the time of day at minute 0. By default it is the log's, or the shapes'."""
        self.record, self.network = record, record.model.network
        self.alternative = alternative  # its number; 0 for the plan itself
        self.start = record.clock if start is None else time_of_day(start)
        if self.start is None and record.problem.scenario.time.shapes != "none":
            self.start = 60 * float(record.problem.timeline.hour(0))
        # The frames before and after each minute's steps, for those that are done and the others.
        self._around = {
            (is_done, after.minute): (before, after)
            for is_done, frames in ((True, record.past), (False, record.frames))
            for before, after in pairwise(frames)
            if after.moment == "after"
        }
        self._crew_at = {shift.job: shift.crew for shift in shifts(record)}
        self._prepares = prepared_steps(record)
        self._checks = {row["step"]: row for row in go_no_go_rows(record)}
        self.lines = list(self._lines())

    def time(self, minute: float) -> str:
        return f"{minute:g}" if self.start is None else clock_time(self.start + minute)

    def when(self, minute: float) -> str:
        """For a sentence: "minute 26", or "14:31"."""
        return as_a_minute(minute) if self.start is None else self.time(minute)

    def when_supply_was_lost(self) -> str:
        """A sentence, if there are clock times and a fault has left load dark."""
        outage, first = self.record.problem.outage, (*self.record.past, *self.record.frames)[0]
        if self.start is None or not (outage.served_before & ~first.state.on).any():
            return ""
        minutes, fault_minute = outage.scenario.outage_minutes, outage.timeline.fault_minute
        earlier = f", {minutes:g} minutes before this order's first row" * bool(minutes)
        return f"Supply was lost at {self.time(fault_minute - minutes)}{earlier}."

    def number_of(self, violation: Violation) -> int:
        """Of the latest step that is done by then; 0 before the first."""
        return self.record.numbers[violation.step - 1] if violation.step else 0

    def steps_and_operations(self) -> str:
        """A sentence, if not every step of the order is one of the plan's operations."""
        own = [line for line in self.lines if line.steps[0].purpose != "trip"]
        done, operations = sum(line.is_done for line in own), self.record.totals.operations
        parts = {
            "done already": done,
            "operations of a switch or a generator": operations,
            "on loads, taps, capacitors, relays or crews": len(own) - done - operations,
        }
        said = ", ".join(f"{count} {kind}" for kind, count in parts.items() if count)
        return f"The order has {counted(len(own), 'step')}: {said}." * (len(own) > operations)

    def kept_together(self) -> Iterator[list[Line]]:
        """No page should end within a minute's steps, or in the middle of a transfer."""
        group = list[Line]()
        for line, following in zip_longest(self.lines, self.lines[1:]):
            group.append(line)
            around = self._around.get((line.is_done, line.minute))
            is_at_rest = not around or around[1].state.is_at_rest
            if not following or (is_at_rest and following.minute != line.minute):
                yield group
                group = []

    def buses(self, element: str) -> str:
        return " - ".join(self.network.buses_of(element))

    def _lines(self) -> Iterator[Line]:
        record, rules, manual = self.record, self.record.problem.rules, 0
        readings, crews = tables.readings_by_step(record), rules.scenario.switching.crews

        def key(place: int) -> tuple[int, int | None]:
            return record.numbers[place], place if record.steps[place].purpose == "trip" else None

        for (number, _), together in groupby(range(len(record.steps)), key):
            places = list(together)
            steps = tuple(record.steps[place] for place in places)
            step, worked_by, switching_crew = steps[0], "remote", None
            check = self._checks.get(number, {})
            crew = self._crew_at.get(step.element) if step.action in _PERMITS else None
            if step.purpose == "trip":
                worked_by = "" if self._was_switched_off(step) else "protection"
            elif step.action in EVENTS:
                worked_by = "" if step.action == "fault" else f"repair crew {crew or ''}".strip()
            elif step.element in rules.manual and step.done:
                worked_by = "manual"
            elif step.element in rules.manual:
                switching_crew, manual = manual % (crews or 1) + 1, manual + 1
                worked_by = f"switching crew {switching_crew}"
            shown = zip(readings[places[-1]], (",.0f", ".3f", ".0f"), strict=True)
            kw, volts, loading = ("" if np.isnan(v) else format(v, form) for v, form in shown)
            yield Line(
                number=number,
                steps=steps,
                buses=self.buses(step.element) if len(steps) == 1 else "",
                worked_by=worked_by,
                instruction=self._instruction(step, len(steps)),
                change=self._change(steps),
                amps=self._amps(step),
                readings=(kw, volts, loading),
                violations=tuple(v for v in record.violations if (v.step or 1) - 1 in places),
                crew=crew,
                switching_crew=switching_crew,
                before=self._making_safe(step) if step.action == "start" else (),
                after=self._making_ready(step) if step.action == "finish" else (),
                kind=self._kind(step),
                prepares=self._prepares.get(number),
                meter=check.get("device"),
                highest_amps=check.get("highest_amps"),
            )

    def _was_switched_off(self, trip: Step) -> bool:
        outage = self.record.problem.outage
        return trip.element in outage.switched_off and trip.minute == outage.timeline.fault_minute

    def _kind(self, step: Step) -> str:
        is_a_switch = step.element in self.network.switches and step.action not in EVENTS
        protective = self.record.problem.rules.protective
        return kind_of(self.network, step.element, protective) if is_a_switch else ""

    def _making_safe(self, start: Step) -> tuple[Precaution, ...]:
        job = start.element
        points = self.record.problem.outage.jobs.clearance(job)
        locks = (
            Precaution("Lock and tag", name, f"An isolation point of {job}") for name in points
        )
        earths = Precaution("Apply earths", job, "At the place of work, once it is proved dead")
        return () if start.done else (*locks, earths)

    def _making_ready(self, finish: Step) -> tuple[Precaution, ...]:
        job = finish.element
        points = self.record.problem.outage.jobs.clearance(job)
        note = f"Only the lock and the tag of {job}"
        locks = (Precaution("Unlock and untag", name, note) for name in points)
        earths = Precaution("Remove earths", job, "At the place of work")
        return () if finish.done else (earths, *locks)

    def _instruction(self, step: Step, count: int) -> str:
        network, name, closing = self.network, step.element, step.action == "close"
        if step.purpose == "trip":
            return "It has been switched off" if self._was_switched_off(step) else _PURPOSES["trip"]
        if step.action in EVENTS:
            return (_EVENTS if step.done else _EVENTS | _PERMITS)[step.action]
        if step.action == "group":
            is_normal = step.group == NORMAL_GROUP
            return (
                "Put it back on its normal settings" if is_normal else "Select this settings group"
            )
        if step.action == "auto":
            return "Put it back on its own control, or as it was"
        if step.action == "tap":
            return f"Turn its control off, and set the tap to {step.position:+d}"
        if name in network.capacitors:
            return f"Turn its control off, and switch the bank {'in' if closing else 'out'}"
        if name in network.generators:
            return "Start the generator, to feed its island" if closing else "Stop the generator"
        if name in network.load_index:
            loads = "the load" if count == 1 else f"these {count} loads"
            return f"Switch {loads} on" if closing else f"Switch {loads} off, to wait for room"
        is_a_tie = name in network.switches and not network.switches[name].closed
        what, why = self._kind(step) or "switch", _PURPOSES.get(step.purpose, "")
        what = ("tie" if what == "switch" else f"tie {what}") if is_a_tie else what
        if self.record.problem.goal.normal and not step.done and closing != is_a_tie:
            why = "as it is normally"
        dead = " while it is dead" * (self.record.problem.rules.duties.get(name) == 0)
        return f"{step.action.capitalize()} the {what}{dead}{', ' * bool(why)}{why}"

    def _change(self, steps: Sequence[Step]) -> Change:
        network, step = self.network, steps[0]
        if step.purpose == "trip":
            lost = self._lost_by(step)
            return self._counted(np.zeros_like(lost), lost)
        if (step.done, step.minute) not in self._around:
            return Change(0, 0)
        before, after = (frame.state for frame in self._around[step.done, step.minute])
        own = before.shed != after.shed
        if step.element in network.load_index:
            own = np.isin(np.arange(len(own)), [network.load_index[s.element] for s in steps])
        else:
            own = ~own & is_operation(step, network)
        return self._counted(own & after.on & ~before.on, own & before.on & ~after.on)

    def _lost_by(self, trip: Step) -> Flags:
        """The loads for which this is the nearest device upstream that has tripped."""
        record, outage = self.record, self.record.problem.outage
        if record.numbers[record.steps.index(trip)]:
            before, after = (frame.state for frame in self._around[trip.done, trip.minute])
        else:
            before, after = State(outage, before_fault=True), State(outage)
        supply, gone_off = before.supply, before.on & ~after.on
        tripped = {
            s.element for s in record.steps if s.purpose == "trip" and s.minute == trip.minute
        }
        nearest: dict[int, str | None] = {}
        for zone, bank in supply.feeds.items():
            own = next((name for name in bank if name in tripped), None)
            nearest[zone] = own or nearest.get(supply.parent[zone])
        return gone_off & self.network.in_zones(z for z in nearest if nearest[z] == trip.element)

    def _counted(self, back: Flags, off: Flags) -> Change:
        sign = back.astype(int) - off
        return Change(int(sign @ self.network.customers), float(sign @ self.network.load_kw))

    def _amps(self, step: Step) -> float | None:
        if step.purpose == "trip" or step.action not in ("open", "close"):
            return None
        around = self._around.get((step.done, step.minute))
        if not around or step.element not in self.network.switch_index:
            return None
        frame = around[step.action == "close"]
        return None if frame.values is None else frame.amps_through(step.element)
