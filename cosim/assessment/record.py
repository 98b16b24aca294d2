"""All that is known about a plan that was replayed in a fresh engine."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.assessment.cautions import cautions
from cosim.assessment.go_no_go import GoNoGo, find_go_no_go
from cosim.assessment.margin import Margin, find_load_scale, find_margin
from cosim.assessment.near_miss import NearMiss, find_near_miss
from cosim.assessment.outlook import Outlook, look_ahead
from cosim.assessment.protection import Screening, protection_warnings, screen_protection
from cosim.assessment.reasons import DarkZone, explain
from cosim.assessment.totals import Totals, add_up
from cosim.base.clock import Clock, OutOfTimeError
from cosim.inputs.steps import Step, Violation
from cosim.network.faults import find_clearance
from cosim.network.gauges import Ranges
from cosim.network.problem import Problem
from cosim.network.state import is_operation
from cosim.opendss.judging.frames import Frame, used_kwh
from cosim.opendss.judging.replay import Replay
from cosim.opendss.reading.model import Model
from cosim.opendss.solving.simulator import Simulator


@dataclass(frozen=True)
class Isolation:
    """The clearance of one site: what is open before the plan, by its end, and not even then."""

    site: str
    open_already: list[str]
    opened_by_the_plan: list[str]
    still_to_open: list[str]


@dataclass(frozen=True, eq=False)
class Record:
    model: Model
    problem: Problem
    steps: tuple[Step, ...]  # the trips and what is done come first
    past: tuple[Frame, ...]  # from the trip to the start of the plan
    frames: tuple[Frame, ...]  # from there on
    limits: Ranges  # as the scenario sets them
    ranges: Ranges  # widened by what was beyond them already
    violations: tuple[Violation, ...]
    past_violations: tuple[Violation, ...]  # of the log, which is fact
    totals: Totals
    script: tuple[str, ...]
    load_scale: Mapping[str, Any]  # those fields of the margin
    outlook: Outlook | None
    go_no_go: tuple[GoNoGo, ...]
    near_miss: NearMiss | None
    protection: tuple[Screening, ...] | None
    dark_zones: tuple[DarkZone, ...]
    warnings: tuple[str, ...]
    clock: float | None = None  # the time of day at minute 0, if the log says
    cold_load_margin: Margin | None = None

    @property
    def margin(self) -> Margin | None:
        return self.cold_load_margin and replace(self.cold_load_margin, **self.load_scale)

    @property
    def operations(self) -> list[Step]:
        """The plan's own steps on switches and generators."""
        network = self.model.network
        return [step for step in self.steps if not step.done and is_operation(step, network)]

    @cached_property
    def clearance(self) -> tuple[str, ...]:
        """What has to be open for the repair of the faults that the plan leaves."""
        return find_clearance(self.model.network, self.frames[-1].state.out_of_service)

    @cached_property
    def isolation(self) -> list[Isolation]:
        """For each fault that the plan leaves."""
        end, found = self.frames[-1].state, []
        operated = {step.element for step in self.operations}
        for fault in end.faults:
            points = end.outage.jobs.clearance(fault)
            closed = [name for name in points if name in end.closed]
            opened = [name for name in points if name in operated and name not in closed]
            already = [name for name in points if name not in (*closed, *opened)]
            found.append(Isolation(fault, already, opened, closed))
        return found

    @cached_property
    def numbers(self) -> list[int]:
        """Of each step, on the sheet. The loads that switch in one minute share a number.

        A trip has the number of the step before it, which is 0 for the first trips.
        """
        loads, found, last = self.model.network.load_index, [0], None
        for step in self.steps:
            shared = replace(step, element="") if step.element in loads else None
            is_new = step.purpose != "trip" and (shared is None or shared != last)
            found.append(found[-1] + is_new)
            last = shared
        return found[1:]

    @property
    def after_steps(self) -> list[Frame]:
        """The state at the start, after each minute's steps, at each check, and once settled."""
        latest = {(f.minute, f.moment): f for f in self.frames if f.moment != "before"}
        latest.pop((self.frames[-1].minute, "between"), None)  # the settled state stands for it
        return list(latest.values())

    def series(self, interval: float | None) -> Iterator[Frame]:
        """`after_steps`, and between them a newly solved state every `interval` minutes."""
        frames = self.after_steps
        if not interval:
            yield from frames
            return
        simulator = Simulator(self.model, self.problem.scenario)
        try:
            for frame, following in pairwise(frames):
                yield frame
                simulator.restore(frame.positions)
                grid = np.arange(frame.minute // interval, following.minute / interval) * interval
                for minute in grid.round(6).tolist():
                    if frame.minute < minute < following.minute:
                        values = simulator.solve(frame.state, minute)
                        used = used_kwh(frame, minute, self.model.gauges)
                        yield Frame(minute, "between", frame.state, values, frame.positions, used)
            yield frames[-1]
        finally:
            simulator.close()


def assess(replay: Replay, clock: Clock, in_full: bool) -> Record:
    """For a finished replay. All beyond the verdict needs time, and some comes only `in_full`.

    The cold-load margin is left to `seek_cold_load_margin`, which may use another engine.
    """
    script = tuple(replay.simulator.script)
    replay.simulator.be_quick()
    further = _look_further(replay, clock) if in_full else _Further(explain(replay, clock)[0])
    return _record(replay, script, further)


def verdict_alone(replay: Replay) -> Record:
    """For a finished replay, with no further power flow."""
    return _record(replay, (), _Further())


def _record(replay: Replay, script: tuple[str, ...], further: "_Further") -> Record:
    model, problem = replay.model, replay.problem
    return Record(
        model=model,
        problem=problem,
        steps=(*problem.history, *replay.steps),
        past=tuple(replay.past),
        frames=tuple(replay.frames),
        limits=replay.limits,
        ranges=replay.ranges,
        violations=tuple(replay.violations),
        past_violations=tuple(replay.past_violations),
        totals=add_up(problem, replay.frames, replay.past),
        script=script,
        load_scale=further.load_scale,
        outlook=further.outlook,
        go_no_go=tuple(further.go_no_go),
        near_miss=further.near_miss,
        protection=further.protection,
        dark_zones=tuple(further.dark_zones),
        warnings=(
            *model.network.warnings,
            *problem.rules.warnings,
            *replay.warnings,
            *cautions(replay),
            *protection_warnings(further.protection or ()),
        ),
    )


@dataclass
class _Further:
    """What is known beyond the verdict. It fills up for as long as there is time."""

    dark_zones: Sequence[DarkZone] = ()
    protection: tuple[Screening, ...] | None = None
    outlook: Outlook | None = None
    near_miss: NearMiss | None = None
    go_no_go: list[GoNoGo] = field(default_factory=list)
    load_scale: dict[str, Any] = field(default_factory=dict)


def _look_further(replay: Replay, clock: Clock) -> _Further:
    problem, found = replay.problem, _Further()
    found.protection = tuple(screen_protection(replay))
    found.dark_zones, probes = explain(replay, clock)
    with suppress(OutOfTimeError):
        found.outlook = look_ahead(replay, clock)
        if not (replay.violations or problem.jobs_left or problem.goal.normal):
            found.near_miss = find_near_miss(replay, probes, clock)
        if not replay.violations:
            found.go_no_go.extend(find_go_no_go(replay, clock))
            found.load_scale = find_load_scale(replay, found.go_no_go, clock)
    return found


def seek_cold_load_margin(replay: Replay, clock: Clock) -> Margin | None:
    replay.simulator.be_quick()
    try:
        return find_margin(replay, clock)
    except OutOfTimeError:
        return None
