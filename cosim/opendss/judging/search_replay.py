"""The judge as a search uses it: quicker, a little stricter, and free to try any state."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.base.settings import OLD_VIOLATION_DRIFT, REGULATED_OVERVOLTAGE, SEARCH_TOLERANCE
from cosim.inputs.steps import Step, Violation
from cosim.network.elements import Protector
from cosim.network.gauges import Kind, Ranges
from cosim.network.problem import Problem
from cosim.network.protection.checks import tripped_by
from cosim.network.protection.choosing_groups import groups_needed, with_room_for_groups
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Checkpoint, Replay
from cosim.opendss.judging.search_flows import SearchFlows
from cosim.opendss.reading.model import Model


class SearchReplay(Replay):
    """It skips the solves that teach nothing, and recalls those that it has made before.

    So it may fork and rewind at no cost, and its forks may be used in turn. It allows less than the
    verdict's tolerance, so that a fresh engine agrees with it. No verdict rests on it.

    `planning_ranges` are what the linear model aims at. Its states have no settings groups: where
    it `uses_groups`, each state is judged on those that it needs.
    """

    def __init__(self, model: Model, problem: Problem, clock: Clock) -> None:
        """Its power flows count as work on the `clock`."""
        self._flows: SearchFlows | None = None
        self._excused: Ranges | None = None
        self._doomed_stores = set[str]()  # that run dry though the plan does nothing
        self.uses_groups = False
        self.groups_at_the_start = {name: on.group for name, on in problem.start.groups.items()}
        super().__init__(model, problem)
        try:
            self.planning_ranges = self._excused or self.limits
            self.ranges = self._lasting_ranges = self._with_a_margin(
                self.planning_ranges, self.ranges
            )
            self.final_ranges = self.relieved(self.ranges)
            self.simulator.be_quick()
            self._flows = SearchFlows(self.simulator, clock)
            if self.groups_at_the_start:
                (start := problem.start.copy()).groups = {}
                self.problem = replace(problem, start=start)
                self.frames = [replace(self.frames[0], state=start)]
                self._allow_groups()
            if problem.outage.is_underway:
                self._excuse_what_time_alone_breaks()
        except BaseException:
            self.simulator.close()
            raise

    @property
    def regulators_turned(self) -> int:
        """Those that face another way than at the start."""
        return len(self.frames[0].positions.backward ^ self.frames[-1].positions.backward)

    def excess_left(self) -> dict[int, float]:
        """Once finished: by zone, the tolerances by which the plan fails to mend limits.

        Those are the limits to relieve, and those that would break if no one did anything.
        """
        if self.final_ranges is self.ranges and not self._doomed_stores:
            return {}
        last_step, worst = self.last_step_frame(), np.zeros(len(self.ranges.low))
        for number, frame in enumerate(self.frames):
            ranges = self.final_ranges if number >= last_step else self._lasting_ranges
            if frame.values is not None:
                ranges = frame.binding(ranges)
                worst = np.maximum(worst, ranges.excess(frame.values) - ranges.allowed)
        by_zone, network = defaultdict[int, float](float), self.problem.network
        for gauge in np.flatnonzero(worst).tolist():
            by_zone[int(self.ranges.gauges.zone[gauge])] += float(worst[gauge])
        for name in self._doomed_stores:
            if (overdrawn := -self.frames[-1].kwh_left(name)) > 0:
                by_zone[network.zone_at(name)] += overdrawn
        return by_zone

    def rewind(self, mark: Checkpoint) -> None:
        """The engine's controls are put back only when a new state has to be solved."""
        self._forget_after(mark)

    def probe(self, state: State, minute: float, after: Frame) -> Floats | None:
        """The readings of any state, with the controls starting as in that frame."""
        assert self._flows
        frame = Frame(minute, "between", state, None, after.positions)
        return self._flows.solved(frame, after).values

    def forget_the_engines_state(self) -> None:
        """After another replay has used its engine."""
        assert self._flows
        self._flows.engine_is_at = None

    def with_groups(self) -> Self:
        """A fork whose plans may put devices on their settings groups."""
        twin = self.fork()
        if not self.uses_groups:
            twin._allow_groups()
        return twin

    def groups_needed(self, earlier: Frame, frame: Frame) -> dict[str, Protector]:
        inrush = self.protection.inrush_between(earlier.state, frame.state, earlier.values)
        return groups_needed(self.problem.rules, self.ranges, frame.values, inrush)

    def close_holds(self, before: State, after: State, minute: float | None = None) -> bool:
        """Against inrush: on the latest readings, or on those of a later minute."""
        last = self.frames[-1]
        readings = last.values if minute is None else self.probe(last.state, minute, after=last)
        inrush = self.protection.inrush_between(before, after, readings)
        rules, ranges = self.problem.rules, self.ranges
        groups = groups_needed(rules, ranges, readings, inrush) if self.uses_groups else {}
        return not tripped_by(inrush, last.minute, groups, ranges.allowed)

    def finish(self) -> None:
        """Every device has to be back on its normal settings by the horizon."""
        last = self.frames[-1]
        super().finish()
        if self.uses_groups and not self.violations:
            values = self.probe(last.state, self.horizon, after=last)
            broken = self.ranges.violations(self.horizon, values)
            self._record([each for each in broken if each.kind == "pickup"])

    def continued(self, work_in_hand: Collection[str] = ()) -> Self:
        """A fork whose problem starts where this replay stands."""
        return self.posed(self.problem.continued_from(self.state, work_in_hand))

    def posed(self, problem: Problem, has_to_last: bool = True) -> Self:
        """A fork for another problem, which starts now. No steps need lead to its start.

        A plan that `has_to_last` is checked up to this replay's horizon, whatever its own.
        """
        twin = self.fork()
        if problem.start is not self.state:
            twin._solve(problem.start.minute, "after", problem.start)
        twin.problem, twin.frames, twin.steps = problem, twin.frames[-1:], []
        twin.horizon = self.horizon if has_to_last else problem.timeline.horizon
        return twin

    def _allow_groups(self) -> None:
        self.uses_groups, rules = True, self.problem.rules
        is_as_lasting = self.ranges is self._lasting_ranges
        self.planning_ranges = with_room_for_groups(self.planning_ranges, rules)
        self._lasting_ranges = lasting = with_room_for_groups(self._lasting_ranges, rules)
        self.ranges = lasting if is_as_lasting else with_room_for_groups(self.ranges, rules)
        self.final_ranges = self.relieved(lasting)

    def _groups_in(self, earlier: Frame, frame: Frame) -> Mapping[str, Protector]:
        return self.groups_needed(earlier, frame) if self.uses_groups else frame.state.groups

    def _with_a_margin(self, planning: Ranges, judged: Ranges) -> Ranges:
        regulated = (judged.gauges.kind == Kind.VOLTAGE) & bool(self.problem.network.regulators)
        within_the_band = REGULATED_OVERVOLTAGE * judged.tolerance * regulated
        high = np.maximum(planning.high, judged.high + within_the_band)
        cold = planning.while_cold
        cold = cold and self._with_a_margin(cold, judged.while_cold or judged)
        return replace(planning, high=high, allowed=SEARCH_TOLERANCE, while_cold=cold)

    def _excuse_what_time_alone_breaks(self) -> None:
        """After a log. No step is to blame for that, so it counts towards `excess_left` alone."""
        self.finish()
        for frame in self.frames:
            if frame.values is not None and frame.violations(self.ranges):
                self.ranges = self.ranges.widened(frame.values)
        self._doomed_stores = {each.element for each in self.violations if each.kind == "energy"}
        self.restart()

    def _excuse(self, seen: Floats | None) -> None:
        super()._excuse(seen)
        if seen is not None:
            self._excused = (self._excused or self.limits).widened(seen, OLD_VIOLATION_DRIFT)

    def _solves_before(self, steps: Sequence[Step]) -> bool:
        """With no controls and no shapes, load has only cooled since the last solve."""
        network, duties = self.problem.network, self.problem.rules.duties
        has_controls = network.regulators or any(c.controls for c in network.capacitors.values())
        has_a_duty = any(step.element in duties for step in steps)
        demand = self.problem.demand
        may_tighten = demand.is_timed or demand.may_rise or self.ranges.while_cold
        may_trip = self.protection.inrush.watched and any(s.action == "close" for s in steps)
        return bool(not self._flows or has_controls or has_a_duty or may_tighten or may_trip)

    def _solved(self, frame: Frame, last: Frame | None) -> Frame:
        if not (self._flows and last):
            return super()._solved(frame, last)
        return frame.as_solved_in(last) if frame.repeats(last) else self._flows.solved(frame, last)

    def _judge_the_energy(self, earlier: Frame, frame: Frame) -> list[Violation]:
        dry = super()._judge_the_energy(earlier, frame)
        return [each for each in dry if each.element not in self._doomed_stores]

    def _judge_the_goal(self) -> None:
        """A plan that misses its goal is still of use to a search."""
