"""From a scenario, its log and perhaps an order, to the problem that is planned or judged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import WORK_MINUTES
from cosim.inputs.steps import EVENTS, Step
from cosim.network.faults import find_clearance, taken_out_by
from cosim.network.outage import Outage, find_outage
from cosim.network.problem import Problem, pose_problem
from cosim.network.timeline import Timeline
from cosim.opendss.reading.loading import read_for, read_model
from cosim.opendss.reading.model import Model
from cosim.orders.devices import Devices
from cosim.orders.done_times import in_minutes, outage_minutes_by
from cosim.orders.grammar import event_of
from cosim.orders.log import Log, done_rows, read_log
from cosim.orders.reader import Order, read_order
from cosim.orders.sources import Source, read_table
from cosim.orders.table import Table
from cosim.orders.times import MINUTES_A_DAY, time_of_day


@dataclass(frozen=True)
class Situation:
    model: Model
    problem: Problem
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # the orders that were read
    clock: float | None = None  # the time of day at minute 0, if the log or the user gives it
    rest_of_the_log: tuple[Step, ...] = ()  # its rows that are not done
    trusts_what_is_done: bool = True  # False where only the order to be judged says what that is


class SituationReader:
    def __init__(
        self,
        scenario: Scenario,
        model: Model | None = None,
        done: Source | None = None,
        start: str | None = None,
    ) -> None:
        """`done` takes the place of the scenario's log. `start` is the time of day at minute 0."""
        self._done = scenario.done if done is None else done
        self.model = model or read_model(scenario)
        self._at_the_trip = find_outage(self.model.network, scenario)
        self.scenario = self._at_the_trip.scenario  # with the model's own mode and hour
        self.devices = Devices(self._at_the_trip)
        self.warnings: list[str] = []
        self._files: list[Path] = []
        self._clock = None if start is None else time_of_day(start)

    def table(self, source: Source, name: str = "plan") -> Table:
        self._files += [Path(source).absolute()] if isinstance(source, str | Path) else []
        return read_table(source, self.devices, self.scenario, name)

    def situation(self, order: Table | None = None, needs_a_task: bool = True) -> Situation:
        """With no log, an `order` that has a past of its own, as a re-plan does, brings that."""
        scenario, has_a_log = self.scenario, self._done is not None
        table = self.table(self._done, "done") if self._done is not None else None
        if table is None and order and _has_a_past(order):
            table = order
        if table is None:
            is_asked = self._at_the_trip.faults or scenario.work or scenario.relieve
            is_asked = is_asked or scenario.switched_off
            if needs_a_task and not (is_asked or scenario.state.is_given):
                raise scenario.error("faults", 'name at least one, as in --fault "Line.L55".')
            return self._posed(Timeline(scenario, self._now(None, None)), None)
        self.settle_faults(table, trust_the_order=False)
        self._date_the_outage(table)
        table = in_minutes(table, self._known_clock(table.fault_minute))
        self._clock = self._clock if table.clock is None else table.clock
        rows = done_rows(table, unless_marked=has_a_log)
        timeline = Timeline(self.scenario, table.fault_minute, table.fault_minute)
        log = read_log(table, rows, replace(self._at_the_trip, timeline=timeline), self.devices)
        self.warnings += log.warnings if has_a_log else ()
        situation = self._posed(replace(timeline, now=self._now(table, log)), log.steps)
        self._check_clearance(situation.problem)
        return replace(
            situation,
            warnings=tuple(self.warnings),
            rest_of_the_log=self._rest(table, situation.problem) if has_a_log else (),
            trusts_what_is_done=has_a_log,
        )

    def order(self, table: Table, problem: Problem) -> Order:
        """The steps that are still to be done, on the problem's own minutes."""
        if problem.outage.log is None:
            table = self._at_its_done_times(table)
            return read_order(table, table.rows, problem, self.devices)
        shift = problem.timeline.fault_minute - table.fault_minute
        clock = self._known_clock(problem.timeline.fault_minute)
        clock = None if clock is None else clock + shift
        table = in_minutes(table, clock, problem.timeline.now - shift)
        rows = [
            row if row.minute is None else replace(row, minute=round(row.minute + shift, 6))
            for row in table.rows
            if not row.is_done
        ]
        marked = sum(bool(row.is_done) and not row.is_trip for row in table.rows)
        if marked > len(problem.outage.log):
            cause = f"marks {marked} steps as done, but the log has only {len(problem.outage.log)}"
            table.warnings.append(f"{table.name} {cause}. The log counts.")
        return read_order(table, rows, problem, self.devices)

    def settle_faults(self, table: Table, trust_the_order: bool) -> None:
        """An order of cosim's own names its faults, which may have been given with --fault."""
        scenario = self.scenario
        own = {name.lower() for name in self._at_the_trip.known_faults}
        named = {name.lower() for name in table.faults}
        if not named or named == own or (named < own and not trust_the_order):
            return
        differs = f"{table.name} is for a fault on {listing(table.faults)}"
        if scenario.faults_are_overridden:
            self.warnings.append(f"{differs}, but is taken with {listing(scenario.faults)}.")
        elif trust_the_order or not own:
            self.warnings += [f"{differs}, which takes the place of the scenario's."] * bool(own)
            self.scenario = scenario.changed({"faults": table.faults})
            self._at_the_trip = find_outage(self.model.network, self.scenario)
        else:
            raise InputError(
                f"{differs}, but {scenario.file.name} has {listing(scenario.faults)}. "
                "Name the right one with --fault."
            )

    def _date_the_outage(self, log: Table) -> None:
        if (minutes := outage_minutes_by(log)) is not None:
            self.scenario = self.scenario.unless_stated({"outage_minutes": minutes})
            self._at_the_trip = find_outage(self.model.network, self.scenario)

    def _posed(self, timeline: Timeline, log: tuple[Step, ...] | None) -> Situation:
        self.model = read_for(timeline, self.model)
        outage = replace(find_outage(self.model.network, self.scenario, timeline), log=log)
        if timeline.fault_minute:
            outage = unlocking_what_tripped(outage)
        clock = self._clock if outage.is_underway else None
        self.warnings += _check_jobs(problem := pose_problem(outage))
        return Situation(self.model, problem, (*self.warnings,), (*self._files,), clock)

    def _known_clock(self, fault_minute: float) -> float | None:
        if self._clock is None and self.scenario.time.shapes != "none":
            return 60 * self.scenario.time.start_hour - fault_minute
        return self._clock

    def _now(self, table: Table | None, log: Log | None) -> float:
        """Without `now`, the minute of the last step done, or the one at which it was planned."""
        given, last = self.scenario.now, log.steps[-1].minute if log and log.steps else 0.0
        if given is None:
            return max(last, (table and table.now) or 0.0)
        if isinstance(given, str):
            of_day = time_of_day(given, f"{self.scenario.file.name}: now")
            if (clock := self._known_clock(table.fault_minute if table else 0)) is None:
                cause = "is a time of day, but nothing says when minute 0 was"
                raise self.scenario.error("now", f"{given} {cause}. Give --start, or a minute.")
            half_a_day = MINUTES_A_DAY / 2
            given = round(
                last + (of_day - clock - last + half_a_day) % MINUTES_A_DAY - half_a_day, 6
            )
        if given < last:
            step = f"the last step done ({log.last_row})" if log and log.steps else "the fault"
            raise self.scenario.error(
                "now", f"minute {given:g} is before {step}, at minute {last:g}."
            )
        return given

    def _at_its_done_times(self, table: Table) -> Table:
        """With no log, every step is judged, and one that is done at the time when it was."""
        if "done" not in table.columns or table.columns["done"] == table.columns.get("minute"):
            return table
        try:
            return in_minutes(table, self._known_clock(0))
        except InputError as error:
            return replace(
                table, warnings=[*table.warnings, f"{error} The planned times are used."]
            )

    def _rest(self, table: Table, problem: Problem) -> tuple[Step, ...]:
        """They are only offered to the search, so what is wrong with them is no error."""
        rows = [row for row in table.rows if row.is_done is False]
        try:
            return read_order(table, rows, problem, self.devices).steps
        except InputError:
            return ()

    def _check_clearance(self, problem: Problem) -> None:
        """A crew opens its isolation points for a repair, and the operator may not log that."""
        network, log = problem.network, problem.outage.log or ()
        repaired = taken_out_by(network, [step.element for step in log if step.action == "finish"])
        touched = {step.element for step in problem.history if step.action not in EVENTS}
        points = set(find_clearance(network, repaired)) & problem.start.closed - touched
        if points:
            self.warnings.append(
                f"The log does not open {listing(sorted(points))} for the repair, so the plan "
                "takes it as closed. If the crew has opened it, add that to the log."
            )


def _check_jobs(problem: Problem) -> Iterator[str]:
    """Refuses a repair that has no time, and says what is assumed of the jobs."""
    scenario, jobs, start = problem.scenario, problem.outage.jobs, problem.start
    untimed = [job for job in problem.jobs_left if jobs.stated_minutes(job) is None]
    if faults := [job for job in untimed if job in start.faults]:
        advice = 'Give each fault its minutes, or all of them a default such as "*" = 120.'
        raise scenario.error("repair.minutes", f"no time for {listing(faults, 10)}. {advice}")
    if untimed:
        yield (
            f"The work on {listing(untimed)} is taken to last {WORK_MINUTES:g} minutes. "
            "If it does not, set repair.minutes."
        )
    for job in problem.jobs_left:
        if job in start.repair_crews.at_work and start.repair_crews.due(job) < start.minute:
            yield (
                f"The job at {job} was due at minute {start.repair_crews.due(job):g}, and is taken "
                "to end now. If it will take longer, raise its repair.minutes."
            )
    unitless = (span.is_section and not span.unit for span in problem.network.spans.values())
    if problem.jobs_left and scenario.repair.travel_kmh and (count := sum(unitless)):
        yield f"{count:,} lines state no unit of length, so crews cross them in no time."


def unlocking_what_tripped(outage: Outage) -> Outage:
    """On the way back, what had tripped or was faulted may close again, though it be locked."""
    locked = outage.rules.locked.difference(outage.tripped, outage.faults)
    return replace(outage, rules=replace(outage.rules, locked=locked))


def _has_a_past(order: Table) -> bool:
    done = (row for row in order.rows if row.is_done or row.done_at)
    is_a_re_plan = order.now is not None or "outage_minutes" in order.columns
    return is_a_re_plan or any(event_of(row.action) in EVENTS for row in done)
