"""Reads a log: the steps, later faults and repairs that have happened since the first fault."""

from dataclasses import dataclass, replace

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import EVENTS, Step
from cosim.network.outage import Outage
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.orders.devices import Devices
from cosim.orders.grammar import event_of, words_of
from cosim.orders.reader import RowReader
from cosim.orders.table import Row, Table


@dataclass(frozen=True)
class Log:
    steps: tuple[Step, ...]  # without the trips, which follow from the faults
    last_row: str  # where its last step stands
    warnings: tuple[str, ...]


def done_rows(table: Table, unless_marked: bool) -> list[Row]:
    """With `unless_marked`, a row is done unless it says that it is not."""
    return [row for row in table.rows if row.is_done or (row.is_done is None and unless_marked)]


def read_log(table: Table, rows: list[Row], outage: Outage, devices: Devices) -> Log:
    """`rows` are those of the table that are done. Their times are in minutes."""
    reader = _LogReader(table, State(outage), devices)
    for row in rows:
        reader.add(row)
    notes = [*reader.how_it_was_read(), *reader.warnings]
    for row in (row for row in table.rows if row.has_failed):
        advice = "If it is not to be tried again, list it under switching.locked"
        notes.append(
            f"{row.where}: {row.action} {row.element} failed, so it is not done. {advice}."
        )
    if table.has_done_column and not any(row.is_done for row in rows):
        notes.append(
            f'{table.name}: no row has a time under "{table.done_heading}", so none is done.'
        )
    return Log(tuple(reader.steps), reader.last_row, tuple(notes))


class _LogReader(RowReader):
    """What cannot have happened is refused. What only breaks a rule is fact."""

    def __init__(self, table: Table, state: State, devices: Devices) -> None:
        super().__init__(table, state, devices, state.outage.tripped)
        self.last_row, self._last_fault_minute = "", state.minute

    def add(self, row: Row) -> None:
        if (event := event_of(row.action)) in EVENTS:
            self._add_event(row, event or "")
        else:
            super().add(row)

    def _add_event(self, row: Row, event: str) -> None:
        state, names = self.state, self.places(row)
        minute = self.state.minute if row.minute is None else row.minute
        jobs = state.faults if event == "fault" else (*state.faults, *state.work)
        known = [name for name in names if name in jobs]
        if event != "fault" and not known:
            faults = (
                f"The faults then are {listing(state.faults, 10)}" if state.faults else "None is"
            )
            raise InputError(
                f"{row.where}: element: {listing(names)} is not faulted by then. {faults}."
            )
        for name in [name for name in names if name not in known] if event == "fault" else known:
            self._take(Step(minute, event, name, crew=self.crew(row, event)), row)  # type: ignore[arg-type]
            self.tripped.update(state.trips.get(name, ()) if event == "fault" else ())
            self._last_fault_minute = minute if event == "fault" else self._last_fault_minute

    def _is_the_trip(self, row: Row, element: str) -> bool:
        is_open = element not in self.state.closed
        at_the_fault = row.minute in (None, self._last_fault_minute)
        if row.is_trip and not is_open and not self.state.live_faults:
            tripped = listing(sorted(self.tripped)) or "nothing"
            raise InputError(
                f"{row.where}: {element} is marked as a trip, but the faults trip {tripped}. "
                'If it tripped for another fault, put a row with the action "fault" before it. '
                "If the scenario has the wrong fault, name the right one with --fault."
            )
        return is_open and (row.is_trip or (element in self.tripped and at_the_fault))

    def _add_step(self, step: Step, row: Row) -> None:
        network, name = self.state.network, step.element
        is_a_device = (
            name in (*network.regulators, *network.capacitors) or name in network.load_index
        )
        if not (is_a_device or network.is_operation(name) or step.action == "group"):
            hint = "If it can be switched, list it under switching.extra"
            raise InputError(f"{row.where}: element: {name} is not a switch. {hint}.")
        self._take(
            replace(step, purpose="" if words_of(step.purpose) == "trip" else step.purpose), row
        )

    def _take(self, step: Step, row: Row) -> None:
        if step.minute < self.state.minute:
            earlier = f"that of {self.last_row}" if self.last_row else "the fault"
            raise InputError(
                f"{row.where}: its time, minute {step.minute:g}, is before {earlier}, at minute "
                f"{self.state.minute:g}. List the rows in the order in which they happened."
            )
        take_steps(self.state, step.minute, [step])
        self.closed, self.last_row = self.state.closed, row.where
        self.steps.append(replace(step, done=True))
