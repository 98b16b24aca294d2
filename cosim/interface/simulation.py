"""`simulate`: the judge of `validate`, to be driven one step at a time."""

import math
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cosim.assessment.record import Record, verdict_alone
from cosim.assessment.totals import add_up
from cosim.base.clock import Clock, Progress
from cosim.base.errors import InputError
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.inputs.steps import NORMAL_GROUP, Step, Violation, by_minute
from cosim.interface.api import plan_against
from cosim.interface.results import Plan
from cosim.interface.situation import SituationReader
from cosim.network.state import State, is_operation
from cosim.network.stepping import take_steps
from cosim.opendss.judging.replay import Checkpoint, Replay
from cosim.orders.single_step import read_step
from cosim.report.tables import extremes


@dataclass(frozen=True)
class Verdict:
    """On the steps so far, with nothing after them. The readings are those of the last step."""

    holds: bool
    violations: tuple[Violation, ...]
    restored_kw: float
    unserved_kwh: float
    operations: int
    live_zones: int
    minute: float
    v_min: float  # NaN where the power flow has no solution
    max_loading: float


@dataclass(frozen=True, eq=False)
class _Point:
    """Where a simulation stands after one `do`, and all that it needs to stand there again."""

    replay: Replay  # finished
    before_its_minute: Checkpoint
    after_its_steps: Checkpoint

    @property
    def state(self) -> State:
        return self.replay.state


def simulate(scenario: Scenario | str | Path) -> "Simulation":
    """Loads the model once, and gives a simulation at the scenario's `now`."""
    return Simulation(as_scenario(scenario))


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        reader = SituationReader(scenario)
        self._situation, self._devices = reader.situation(needs_a_task=False), reader.devices
        self.scenario: Scenario = self._situation.problem.scenario
        replay = Replay(self._situation.model, self._situation.problem)
        self._closing = weakref.finalize(self, replay.simulator.close)
        replay.finish()
        # Each point, with the minute on the clock: a wait moves that on.
        self._points = [(_Point(replay, Checkpoint(), Checkpoint()), replay.state.minute)]
        self._last_tried: tuple[_Point, list[Step], _Point] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Simulation at minute {self.minute:g}, after {len(self.steps)} steps>"

    def _repr_html_(self) -> str:
        from cosim.report.notebook import as_html  # matplotlib is slow to load

        return as_html(self._record(), minute=self.minute)

    def close(self) -> None:
        """Frees the engine at once. A simulation that is no longer used frees it by itself."""
        self._closing()

    @property
    def minute(self) -> float:
        return self._points[-1][1]

    @property
    def steps(self) -> tuple[Step, ...]:
        """Its own, without the trips and the scenario's log."""
        return tuple(self._point.replay.steps)

    @property
    def verdict(self) -> Verdict:
        return _verdict_on(self._point)

    def do(
        self, action: str, element: str, *, position: int | None = None, crew: int | None = None
    ) -> Verdict:
        """Carries a step out as soon as the rules allow, whether it holds or not."""
        return self._take(self._steps_for(action, element, position, crew))

    def what_if(
        self, action: str, element: str, *, position: int | None = None, crew: int | None = None
    ) -> Verdict:
        """As `do`, and leaves the step undone."""
        return _verdict_on(self._after(self._steps_for(action, element, position, crew)))

    def follow(self, steps: Iterable[Step]) -> Verdict:
        """Carries a plan's steps out, none before its own minute. Its trips and log are skipped.

        `undo` then takes back all the steps of one minute.
        """
        for minute, group in by_minute(step for step in steps if not step.done):
            read = [self._read(step) for step in group]
            minute = max(minute, *(self._soonest(step) for step in read))
            self._take([replace(step, minute=minute) for step in read])
        return self.verdict

    def wait(self, minutes: float) -> None:
        """The next step comes no sooner than so many minutes from now."""
        horizon = self._situation.problem.timeline.horizon
        if isinstance(minutes, bool) or not isinstance(minutes, int | float) or not minutes >= 0:
            raise InputError(f"wait: should be a number of minutes, 0 or more, not {minutes!r}.")
        if math.isinf(minutes):
            raise InputError(f"wait: should end by the horizon, at minute {horizon:g}.")
        self._points[-1] = self._point, round(self.minute + minutes, 6)

    def undo(self) -> None:
        """Takes the last step back, with any wait since."""
        if len(self._points) == 1:
            raise InputError("undo: there is no step to take back.")
        self._points.pop()

    def options(self) -> list[tuple[str, str]]:
        """The actions and elements that break no rule which can be told without a power flow."""
        state, found = self._point.state, []
        for action, element in _conceivable(state):
            steps = self._steps_for(action, element)
            if not take_steps(state.copy(), steps[0].minute, steps):
                found.append((action, element))
        return found

    def plan(self, *, progress: Progress | None = None) -> Plan:
        """The planner's steps from here on. The steps so far are its log, and so are fact."""
        situation, scenario, log = self._situation, self.scenario, None
        if self.steps or self.minute > situation.problem.start.minute:
            log = [replace(step, done=True) for step in (*situation.problem.history, *self.steps)]
            scenario = scenario.changed({"now": self.minute})
        clock = Clock(scenario.solver.time_limit)
        return plan_against(clock, scenario, situation.model, progress, done=log)

    @property
    def _point(self) -> _Point:
        return self._points[-1][0]

    def _record(self) -> Record:
        record = verdict_alone(self._point.replay)
        warnings = *self._situation.warnings, *record.warnings
        return replace(record, clock=self._situation.clock, warnings=warnings)

    def _read(self, step: Step) -> Step:
        action = step.what if step.action == "group" else step.action
        read = read_step(self._devices, action, step.element, step.position, step.crew)
        return replace(read, purpose=step.purpose)

    def _soonest(self, step: Step) -> float:
        return round(max(self.minute, _earliest(step, self._point.state)), 6)

    def _steps_for(
        self, action: str, element: str, position: int | None = None, crew: int | None = None
    ) -> list[Step]:
        """Rule 3: the loads of one bus switch together."""
        state = self._point.state
        step = read_step(self._devices, action, element, position, crew)
        step = replace(step, minute=self._soonest(step))
        if step.element not in state.network.load_index:
            return [step]
        loads = state.network.loads
        bus = loads[state.network.load_index[step.element]].bus
        together = [loads[index].name for index in state.outage.rules.load_switches.get(bus, ())]
        return [replace(step, element=n) for n in together] if step.element in together else [step]

    def _take(self, steps: list[Step]) -> Verdict:
        self._points.append((self._after(steps), steps[0].minute))
        return self.verdict

    def _after(self, steps: list[Step]) -> _Point:
        """The steps of one minute are solved together, so a further one has them solved anew."""
        point, minute = self._point, steps[0].minute
        if not self._closing.alive:
            raise InputError("This simulation is closed.")
        if self._last_tried and self._last_tried[:2] == (point, steps):
            return self._last_tried[2]
        shares_a_minute = self.steps and self.steps[-1].minute == minute
        mark = point.before_its_minute if shares_a_minute else point.after_its_steps
        replay = point.replay.fork(mark)
        replay.simulator.start_from(replay.state, replay.frames[-1].time)
        replay.advance(minute, [*self.steps[mark.steps :], *steps])
        after = _Point(replay, mark, replay.checkpoint())
        replay.finish()
        replay.simulator.script.clear()  # or it would grow with every trial
        self._last_tried = point, steps, after
        return after


def _verdict_on(point: _Point) -> Verdict:
    replay, frame = point.replay, point.replay.frames[point.after_its_steps.frames - 1]
    totals = add_up(replay.problem, replay.frames, replay.past)
    lowest, _, loading = extremes(replay.limits, frame)
    return Verdict(
        holds=not replay.violations,
        violations=tuple(replay.violations),
        restored_kw=round(totals.restored_kw, 2),
        unserved_kwh=round(totals.unserved_kwh, 1),
        operations=totals.operations,
        live_zones=int(np.sum(frame.state.supply.live)),
        minute=frame.minute,
        v_min=round(lowest, 4),
        max_loading=round(loading, 1),
    )


def _earliest(step: Step, state: State) -> float:
    """Rules 3 and 11. A step that no waiting would mend is taken at once, and fails."""
    crews = state.repair_crews
    if is_operation(step, state.network):
        return state.earliest(step.element)
    if step.action == "start" and (arrival := crews.arrival(step.crew or 1, step.element)) < np.inf:
        return arrival
    is_due = step.action == "finish" and step.element in crews.at_work
    return crews.due(step.element) if is_due else state.minute


def _conceivable(state: State) -> Iterator[tuple[str, str]]:
    """Each change that a device could take. A tap is left out, since it needs a position."""
    network, rules, outage = state.network, state.outage.rules, state.outage
    for name in network.switch_index:
        yield "open" if name in state.closed else "close", name
    for first, *_ in rules.load_switches.values():
        yield "close" if state.shed[first] else "open", network.loads[first].name
    for name in network.capacitors if rules.scenario.control.capacitors == "planned" else ():
        actions = enumerate(("open", "close"))
        yield from ((action, name) for on, action in actions if state.settings.get(name) != on)
    yield from (("auto", name) for name in state.settings)
    for name, groups in rules.groups.items():
        active = state.groups[name].group if name in state.groups else NORMAL_GROUP
        yield from ((f"group {each}", name) for each in (NORMAL_GROUP, *groups) if each != active)
    for job in (*(state.faults if outage.plans_repairs else ()), *state.work):
        yield "finish" if job in state.repair_crews.at_work else "start", job
