"""The judge: carries out steps in OpenDSS and records every broken limit and rule."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.elements import Protector
from cosim.network.gauges import Ranges
from cosim.network.limits import set_ranges
from cosim.network.problem import Problem
from cosim.network.protection.checks import ProtectionChecks, tripped_by
from cosim.network.state import State
from cosim.network.stepping import check_end, take_steps
from cosim.opendss.judging.frames import Frame, duty_violations, energy_violations, used_kwh
from cosim.opendss.reading.model import Model
from cosim.opendss.solving.simulator import Simulator

_AT_REST, _RESTLESS_SOLVES = 0.25, 60  # tolerances between two solves of one state; and solves


@dataclass(frozen=True)
class Checkpoint:
    frames: int = 1  # by default, the start
    steps: int = 0
    violations: int = 0


class Replay:
    """Starts by solving the state before the fault, the trip, and the log up to `now`.

    `frames` begin with the start of the plan, and `past` has those before it. `limits` are as the
    scenario states them, and `ranges` are widened by what was beyond the limits already.
    `final_ranges` hold from the last step on, and excuse nothing that the plan is to relieve.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem, self.horizon = model, problem, problem.timeline.horizon
        self.protection = ProtectionChecks(problem, model.gauges)
        self.simulator = Simulator(model, problem.scenario)
        self.frames: list[Frame] = []
        self.past: list[Frame] = []
        self.steps: list[Step] = []
        self.violations: list[Violation] = []
        self.past_violations: list[Violation] = []
        self.warnings: list[str] = []
        self._checks = sorted({*problem.timeline.past_checks(), *problem.demand.check_minutes()})
        try:
            self._solve_the_trip(model)
            if problem.outage.is_underway:
                self._follow_the_log()
            self.frames = [replace(self.frames[-1], state=problem.start)]
            self.final_ranges = self.relieved(self.ranges)
        except BaseException:
            self.simulator.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.simulator.close()

    @property
    def state(self) -> State:
        return self.frames[-1].state

    def run(self, steps: Sequence[Step]) -> None:
        self.carry_out(steps)
        self.finish()

    def carry_out(self, steps: Sequence[Step], stop_at_a_violation: bool = False) -> None:
        for minute, group in by_minute(steps):
            if not (stop_at_a_violation and self.violations):
                self.advance(minute, group)

    def advance(self, minute: float, steps: Sequence[Step]) -> None:
        """Solve up to this minute, carry out its steps, and solve again."""
        self._wait(minute)
        if self._solves_before(steps):
            self._judge(minute, "before", self.state, "before its steps")
        state = self.state.copy()
        self.steps += steps
        self._record(take_steps(state, minute, steps))
        self._judge(minute, "after", state, "after its steps")
        if any(step.element in self.problem.rules.duties for step in steps):
            self._record(
                list(duty_violations(self.frames[-2], self.frames[-1], self.ranges.allowed))
            )

    def finish(self) -> None:
        """Solve up to the horizon, and then the settled state."""
        self._wait(self.horizon + 1e-6)
        self._judge(max(self.horizon, self.state.minute), "settled", self.state, "")
        self._record(check_end(self.state))
        self._judge_the_goal()

    def last_step_frame(self) -> int:
        return max((n for n, frame in enumerate(self.frames) if frame.moment == "after"), default=0)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(len(self.frames), len(self.steps), len(self.violations))

    def restart(self) -> None:
        self.rewind(Checkpoint())

    def rewind(self, mark: Checkpoint) -> None:
        self._forget_after(mark)
        self.simulator.restore(self.frames[-1].positions)

    def fork(self, mark: Checkpoint | None = None) -> Self:
        """A replay that goes its own way from here, or from a mark, on the same engine.

        The older one has to rewind before it is used again.
        """
        twin = copy.copy(self)
        twin.frames, twin.steps, twin.violations = [*self.frames], [*self.steps], [*self.violations]
        twin.rewind(mark or self.checkpoint())
        return twin

    def on_the_engine_of(self, other: "Replay") -> Self:
        """The same frames, to be solved again while this replay's own engine is busy."""
        twin = copy.copy(self)
        twin.simulator = other.simulator
        return twin

    def relieved(self, ranges: Ranges) -> Ranges:
        """Without the excuse for what the plan is to relieve."""
        relieve = self.problem.goal.relieve
        return ranges.relieved(relieve, self.limits) if relieve else ranges

    def _forget_after(self, mark: Checkpoint) -> None:
        del self.frames[mark.frames :], self.steps[mark.steps :], self.violations[mark.violations :]

    def _solve_the_trip(self, model: Model) -> None:
        outage = self.problem.outage
        healthy, tripped = State(outage, before_fault=True), State(outage)
        if (normal := self.simulator.solve(healthy, tripped.minute)) is None:
            name = outage.scenario.network.name
            raise InputError(f"{name}: the power flow has no solution before the fault.")
        self.normal = normal
        self.limits = set_ranges(model.network, model.gauges, outage.rules, normal)
        self.ranges = self.limits
        # The range of each gauge from the trip on, if the plan did nothing.
        self.lowest_idle = self.highest_idle = np.full(len(normal), np.nan)
        self.simulator.script.append(f"! minute {tripped.minute:g}: the trip")
        after_the_trip = self._readings_at_rest(tripped)
        for seen in (normal, *after_the_trip, *self._left_alone()):
            self._excuse(seen)
        self.simulator.judge_the_wind(self.limits, as_bad_as_so_far=True)

    def _excuse(self, seen: Floats | None) -> None:
        """Rules 7 and 10: what is this bad already may stay so."""
        if seen is not None and seen is not self.normal:
            self.lowest_idle = np.fmin(self.lowest_idle, seen)
            self.highest_idle = np.fmax(self.highest_idle, seen)
        if seen is not None:
            self.ranges = self.ranges.widened(seen)

    def _readings_at_rest(self, state: State) -> list[Floats | None]:
        """More than one set, if solving the same state again gives other readings.

        A floating winding can keep the engine circling while it reports convergence.
        """
        gauges, minute = self.limits.gauges, state.minute
        first = self.simulator.solve(state, minute)
        again = self._solve(minute, "after", state).values
        restless: list[int] = []
        if first is not None and again is not None:
            moved = np.abs(first - again) / self.limits.tolerance
            restless = np.flatnonzero(
                (moved > _AT_REST) & (self.limits.excess(again) > -10)
            ).tolist()
        if not restless:
            self.simulator.tries = 1
            return [again]
        names = listing(dict.fromkeys(map(gauges.name, restless)))
        self.warnings.append(
            f"OpenDSS gives another reading at each solve for {names}. "
            "The range seen after the trip is taken as how bad it was already."
        )
        seen = [self.simulator.solve(state, minute) for _ in range(_RESTLESS_SOLVES)]
        self.frames.clear()
        return [first, again, *seen, self._solve(minute, "after", state).values]

    def _left_alone(self) -> Iterator[Floats | None]:
        """Rule 7: how bad shapes or an empty store would make it if no one did anything."""
        if self.problem.scenario.time.shapes != "none" or self.problem.network.stores:
            self.simulator.script.append("! for comparison: the hours to come, with no switching")
            yield from (self.simulator.solve(self.state, minute) for minute in self._checks)
            self.simulator.restore(self.frames[0].positions)

    def _follow_the_log(self) -> None:
        """Rule 10: the log sets the taps and uses the stores, but is not judged."""
        now = self.problem.timeline.now
        self.carry_out(self.problem.outage.log or ())
        self._wait(now)
        self.past_violations = [replace(each, step=None) for each in self.violations]
        self.past, self.steps, self.violations = self.frames.copy(), [], []
        self.simulator.script.append(f"! minute {now:g}: the plan starts")
        if (seen := self._solve(now, "after", self.problem.start).values) is not None:
            seen = seen.copy()
            for device in self.state.groups:  # what a group allows is no excuse once it is off
                seen[self.limits.gauges.of_device[device]] = np.nan
        self._excuse(seen)

    def _judge_the_goal(self) -> None:
        if self.problem.goal.relieve:
            self._record(self._not_relieved())
        for job in self.state.work:
            message = f"the work on {job} is not done"
            self._record([Violation(self.state.minute, "work_not_done", job, message)])
        if loads := self.state.left_off_by_work():
            message = f"{listing(loads)}: on before the work, and left off after it"
            self._record([Violation(self.state.minute, "left_off", loads[0], message)])

    def _not_relieved(self) -> list[Violation]:
        """Rule 12. Each element once, and not those that are a violation already."""
        found = {}
        for frame in self.frames[self.last_step_frame() :]:
            known = {each.element for each in frame.violations(self.ranges)}
            for each in frame.violations(self.final_ranges):
                if each.element not in known and each.element not in found:
                    message = f"{each.message}, and is not relieved"
                    found[each.element] = replace(each, message=message)
        return list(found.values())

    def _solves_before(self, steps: Sequence[Step]) -> bool:
        """Rule 8 asks for a solve before the steps of every minute."""
        return True

    def _wait(self, until: float) -> None:
        """Solve at each check, each return of PV and a rebound of cold load, before this minute."""
        rebound = self.state.rebound_minutes(min(until, self.horizon))
        due = {*self._checks, *self.state.der_from.tolist(), *rebound}
        for minute in sorted(m for m in due if self.frames[-1].minute < m < until):
            self._judge(minute, "between", self.state, "a check")

    def _solve(self, minute: float, moment: str, state: State) -> Frame:
        last = self.frames[-1] if self.frames else None
        positions = last.positions if last else self.simulator.positions()
        used = used_kwh(last, minute, self.limits.gauges) if last else {}
        self.frames.append(self._solved(Frame(minute, moment, state, None, positions, used), last))
        return self.frames[-1]

    def _solved(self, frame: Frame, last: Frame | None) -> Frame:
        if last and last.state is frame.state and frame.repeats(last):
            return frame.as_solved_in(last)
        values, simulator = self.simulator.solve(frame.state, frame.time), self.simulator
        positions, amps = simulator.positions(), simulator.switch_amps
        return replace(frame, values=values, positions=positions, switch_amps=amps)

    def _judge(self, minute: float, moment: str, state: State, label: str) -> None:
        comment = (
            f"! minute {minute:g}: {label}" if label else "! settled: all cold load has decayed"
        )
        self.simulator.script.append(comment)
        earlier, frame = self.frames[-1], self._solve(minute, moment, state)
        is_first = len(self.frames) == 2  # so the frame that it may repeat was never judged
        if frame.fresh or frame.values is None or (is_first and self.past):
            self._record(frame.violations(self.ranges))
        self._record(self._judge_the_energy(earlier, frame))
        if self.protection.upstream.devices and frame.values is not None:
            self._record(self._judge_the_protection(earlier, frame))

    def _judge_the_protection(self, earlier: Frame, frame: Frame) -> list[Violation]:
        """Rule 16. Reach is judged wherever the switches or the settings have changed."""
        groups, was, now = self._groups_in(earlier, frame), earlier.state, frame.state
        inrush = self.protection.inrush_between(was, now, earlier.values)
        found = tripped_by(inrush, frame.minute, groups, self.ranges.allowed)
        if was.supply.carrying != now.supply.carrying or was.groups != groups:
            found += self.protection.out_of_reach(frame.minute, now, groups)
        return found

    def _groups_in(self, earlier: Frame, frame: Frame) -> Mapping[str, Protector]:
        return frame.state.groups

    def _judge_the_energy(self, earlier: Frame, frame: Frame) -> list[Violation]:
        return list(energy_violations(earlier, frame, is_first=len(self.frames) == 2))

    def _record(self, violations: list[Violation]) -> None:
        step = len(self.problem.history) + len(self.steps)
        self.violations += [replace(violation, step=step) for violation in violations]
