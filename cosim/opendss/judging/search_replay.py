"""The judge as a search uses it: quicker, a little stricter, and free to try any state."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.base.settings import OLD_VIOLATION_DRIFT, REGULATED_OVERVOLTAGE, SEARCH_TOLERANCE
from cosim.inputs.steps import Step, Violation
from cosim.network.gauges import Kind, Ranges
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Checkpoint, Replay
from cosim.opendss.judging.search_flows import SearchFlows
from cosim.opendss.reading.model import Model


class SearchReplay(Replay):
    """It skips the solves that teach nothing, and recalls those that it has made before.

    So it may fork and rewind at no cost, and its forks may be used in turn. It allows less than the
    verdict's tolerance, so that a fresh engine agrees with it. No verdict rests on it.

    `planning_ranges` are what the linear model aims at.
    """

    def __init__(self, model: Model, problem: Problem, clock: Clock) -> None:
        """Its power flows count as work on the `clock`."""
        self._flows: SearchFlows | None = None
        self._excused: Ranges | None = None
        self._doomed_stores = set[str]()  # that run dry though the plan does nothing
        super().__init__(model, problem)
        try:
            self.planning_ranges = self._excused or self.limits
            self.ranges = self._lasting_ranges = self._with_a_margin(
                self.planning_ranges, self.ranges
            )
            self.final_ranges = self.relieved(self.ranges)
            self.simulator.be_quick()
            self._flows = SearchFlows(self.simulator, clock)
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
        return bool(not self._flows or has_controls or has_a_duty or may_tighten)

    def _solved(self, frame: Frame, last: Frame | None) -> Frame:
        if not (self._flows and last):
            return super()._solved(frame, last)
        return frame.as_solved_in(last) if frame.repeats(last) else self._flows.solved(frame, last)

    def _judge_the_energy(self, earlier: Frame, frame: Frame) -> list[Violation]:
        dry = super()._judge_the_energy(earlier, frame)
        return [each for each in dry if each.element not in self._doomed_stores]

    def _judge_the_goal(self) -> None:
        """A plan that misses its goal is still of use to a search."""
