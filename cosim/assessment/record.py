"""Replays a plan in a fresh engine, and keeps all that is known about it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cosim.assessment.margin import Margin, find_margin
from cosim.assessment.outlook import Outlook, look_ahead
from cosim.assessment.protection import Screening, protection_warnings, screen_protection
from cosim.assessment.reasons import DarkZone, explain
from cosim.assessment.totals import Totals, add_up
from cosim.base.clock import Clock, OutOfTimeError
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation
from cosim.network.faults import find_clearance
from cosim.network.gauges import Bounds
from cosim.network.outage import Outage
from cosim.network.problem import Problem
from cosim.network.state import is_operation
from cosim.network.ties import likely_ties
from cosim.opendss.frames import Frame, used_kwh
from cosim.opendss.model import Model
from cosim.opendss.replay import Replay
from cosim.opendss.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Record:
    model: Model
    problem: Problem
    steps: tuple[Step, ...]  # the trips and what is done come first
    past: tuple[Frame, ...]  # from the trip to the start of the plan
    frames: tuple[Frame, ...]  # from there on
    limits: Bounds  # as the scenario sets them
    bounds: Bounds  # widened by what was beyond them already
    violations: tuple[Violation, ...]
    past_violations: tuple[Violation, ...]  # of the log, which is fact
    totals: Totals
    script: tuple[str, ...]
    margin: Margin | None
    outlook: Outlook | None
    protection: tuple[Screening, ...] | None
    dark_zones: tuple[DarkZone, ...]
    warnings: tuple[str, ...]
    clock: float | None = None  # the time of day at minute 0, if the log says

    @property
    def operations(self) -> list[Step]:
        """The plan's own steps on switches and generators."""
        network = self.model.network
        return [step for step in self.steps if not step.done and is_operation(step, network)]

    @cached_property
    def clearance(self) -> tuple[str, ...]:
        """What has to be open for the repair of the faults that the plan leaves."""
        return find_clearance(self.model.network, self.frames[-1].state.out_of_service)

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


def assess(
    model: Model, problem: Problem, steps: Sequence[Step], clock: Clock, in_full: bool = True
) -> Record:
    """The verdict always comes; the rest only while there is time, and some only `in_full`."""
    with Replay(model, problem) as replay:
        replay.run(steps)
        script, margin, outlook = tuple(replay.simulator.script), None, None
        protection = tuple(screen_protection(replay)) if in_full else None
        dark_zones = explain(replay, clock)
        with suppress(OutOfTimeError):
            outlook = look_ahead(replay, clock) if in_full else None
            margin = find_margin(replay, clock) if in_full else None
    return Record(
        model=model,
        problem=problem,
        steps=(*problem.history, *replay.steps),
        past=tuple(replay.past),
        frames=tuple(replay.frames),
        limits=replay.limits,
        bounds=replay.bounds,
        violations=tuple(replay.violations),
        past_violations=tuple(replay.past_violations),
        totals=add_up(problem, replay.frames, replay.past),
        script=script,
        margin=margin,
        outlook=outlook,
        protection=protection,
        dark_zones=tuple(dark_zones),
        warnings=(
            *model.network.warnings,
            *problem.rules.warnings,
            *replay.warnings,
            *_unconnected_ties(replay),
            *_unused_shapes(problem.outage),
            *_units_left_off(replay),
            *protection_warnings(protection or ()),
        ),
    )


def _units_left_off(replay: Replay) -> Iterator[str]:
    """On the way back to normal, they may be what the normal state needs."""
    network, outage = replay.problem.network, replay.problem.outage
    off = np.isposinf(replay.state.der_from) & outage.before.live[network.der_zones]
    if (replay.problem.goal.normal or replay.problem.jobs_left) and (
        names := listing(network.ders[n].name for n in np.flatnonzero(off))
    ):
        yield f"The model's own units that have lost supply are taken to stay off: {names}."


def _unused_shapes(outage: Outage) -> Iterator[str]:
    if outage.scenario.time.shapes == "none" and (kinds := outage.network.offered_shapes):
        yield (
            f"The model has {' and '.join(kinds)} shapes, which are not used. "
            f'To follow them, set time.shapes = "{kinds[0]}" and time.start_hour.'
        )


def _unconnected_ties(replay: Replay) -> Iterator[str]:
    outage, network = replay.problem.outage, replay.problem.network
    dark = outage.before.live & ~replay.state.supply.live
    dark[list(replay.problem.keep_dead.zones)] = False
    if network.zone_kw[dark].any():
        near = (
            tie.element
            for tie in likely_ties(network)
            if any(dark[network.zone_of[bus]] for bus in tie.buses if bus in network.zone_of)
        )
        if names := listing(near):
            yield (
                f"The model does not connect what may be a tie to the dark area: {names}. "
                '"cosim init" writes the commands that would.'
            )
