"""The judge: carries out steps in OpenDSS and records every broken limit and rule."""

import copy
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from cosim.base import effort
from cosim.base.arrays import Floats
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.gauges import Bounds, Kind
from cosim.network.limits import set_bounds
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.frames import Frame, duty_violations, energy_violations, used_kwh
from cosim.opendss.model import Model
from cosim.opendss.search_flows import SearchFlows
from cosim.opendss.simulator import Simulator

_AT_REST, _RESTLESS_SOLVES = 0.25, 60  # tolerances between two solves of one state; and solves


class Strictness(Enum):
    VERDICT = auto()  # solves all that rule 8 asks for, and allows the power flow's tolerance
    SEARCH = auto()  # skips solves that teach nothing, and keeps a margin for the verdict


@dataclass(frozen=True)
class Checkpoint:
    frames: int = 1  # by default, the start
    steps: int = 0
    violations: int = 0


class Replay:
    """Starts by solving the state before the fault, the trip, and the log up to `now`.

    `frames` begin with the start of the plan, and `past` has those before it. Three sets of bounds
    apply: `limits` as the scenario states them; `bounds`, widened by what was beyond the limits
    already; and `final_bounds`, which hold from the last step on and excuse nothing that the plan
    is to relieve.
    """

    def __init__(
        self, model: Model, problem: Problem, strictness: Strictness = Strictness.VERDICT
    ) -> None:
        self.model, self.problem = model, problem
        self.simulator = Simulator(model, problem.scenario)
        self.frames: list[Frame] = []
        self.past: list[Frame] = []
        self.steps: list[Step] = []
        self.violations: list[Violation] = []
        self.past_violations: list[Violation] = []
        self.warnings: list[str] = []
        self._checks = sorted({*problem.timeline.past_checks(), *problem.demand.check_minutes()})
        self._search_flows: SearchFlows | None = None
        self._doomed_stores = set[str]()  # that run dry though the plan does nothing
        regulators, banks = model.network.regulators.values(), model.network.capacitors.values()
        # A reversible regulator remembers its direction, which only a power flow can reset.
        self._has_memory = any(regulator.is_reversible for regulator in regulators)
        self._has_controls = bool(regulators) or any(bank.controls for bank in banks)
        try:
            self._solve_the_trip(model)
            if problem.outage.is_underway:
                self._follow_the_log()
            self.frames = [replace(self.frames[-1], state=problem.start)]
            self.final_bounds = self._relieved(self.bounds)
            self.final_planning_bounds = self._relieved(self.planning_bounds)
            self._lasting_bounds = self.bounds
            if strictness == Strictness.SEARCH:
                self._prepare_for_a_search()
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

    @property
    def _is_search(self) -> bool:
        return self._search_flows is not None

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
        has_a_duty = any(step.element in self.problem.rules.duties for step in steps)
        if self._has_controls or has_a_duty or not self._is_search or self.problem.demand.is_timed:
            self._judge(minute, "before", self.state, "before its steps")
        state = self.state.copy()
        self.steps += steps
        self._record(state.apply(minute, steps))
        self._judge(minute, "after", state, "after its steps")
        if has_a_duty:
            self._record(
                list(duty_violations(self.frames[-2], self.frames[-1], self.bounds.allowed))
            )

    def finish(self) -> None:
        """Solve up to the horizon, and then the settled state."""
        horizon = self.problem.timeline.horizon
        self._wait(horizon + 1e-6)
        self._judge(max(horizon, self.state.minute), "settled", self.state, "")
        self._record(self.state.check_end())
        if self._is_search:  # a plan that misses its goal is still of use to a search
            return
        if self.problem.goal.relieve:
            self._record(self._not_relieved())
        for job in self.state.work:
            message = f"the work on {job} is not done"
            self._record([Violation(self.state.minute, "work_not_done", job, message)])
        if loads := self.state.left_off_by_work():
            message = f"{listing(loads)}: on before the work, and left off after it"
            self._record([Violation(self.state.minute, "left_off", loads[0], message)])

    def excess_left(self) -> dict[int, float]:
        """For a finished search: by zone, the tolerances by which the plan fails to mend limits.

        Those are the limits to relieve, and those that would break if no one did anything.
        """
        if self.final_bounds is self.bounds and not self._doomed_stores:
            return {}
        last_step, worst = self.last_step_frame(), np.zeros(len(self.bounds.low))
        for number, frame in enumerate(self.frames):
            bounds = self.final_bounds if number >= last_step else self._lasting_bounds
            if frame.values is not None:
                worst = np.maximum(worst, bounds.excess(frame.values) - bounds.allowed)
        by_zone, network = defaultdict[int, float](float), self.problem.network
        for gauge in np.flatnonzero(worst).tolist():
            by_zone[int(self.bounds.gauges.zone[gauge])] += float(worst[gauge])
        for name in self._doomed_stores:
            if (overdrawn := -self.frames[-1].kwh_left(name)) > 0:
                by_zone[network.zone_at(name)] += overdrawn
        return by_zone

    def last_step_frame(self) -> int:
        return max((n for n, frame in enumerate(self.frames) if frame.moment == "after"), default=0)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(len(self.frames), len(self.steps), len(self.violations))

    def restart(self) -> None:
        self.rewind(Checkpoint())

    def rewind(self, mark: Checkpoint) -> None:
        del self.frames[mark.frames :], self.steps[mark.steps :], self.violations[mark.violations :]
        if not self._is_search:
            self.reset_controls(self.frames[-1])

    def fork(self, mark: Checkpoint | None = None) -> Self:
        """A replay that goes its own way from here, or from a mark, on the same engine.

        Only in a search may the two be used in turn. Else the older one has to rewind first.
        """
        twin = copy.copy(self)
        twin.frames, twin.steps, twin.violations = [*self.frames], [*self.steps], [*self.violations]
        twin.rewind(mark or self.checkpoint())
        return twin

    def probe(self, state: State, minute: float, after: Frame) -> Floats | None:
        """For a search: the readings of any state, with the controls starting as in that frame."""
        assert self._search_flows
        frame = Frame(minute, "between", state, None, after.positions)
        return self._search_flows.solved(frame, after).values

    def on_the_engine_of(self, other: "Replay") -> Self:
        """The same frames, to be solved again while this replay's own engine is busy."""
        twin = copy.copy(self)
        twin.simulator = other.simulator
        return twin

    def continued(self, work_in_hand: Collection[str] = ()) -> Self:
        """A fork whose problem starts where this replay stands."""
        twin = self.fork()
        twin.problem = self.problem.continued_from(self.state, work_in_hand)
        twin.frames, twin.steps = self.frames[-1:], []
        return twin

    def supposing(self, state: State, work_in_hand: Collection[str] = ()) -> Self:
        """A fork whose problem starts from this state instead, though no steps lead to it."""
        twin = self.fork()
        twin._solve(state.minute, "after", state)
        return twin.continued(work_in_hand)

    def reset_controls(self, frame: Frame) -> None:
        """Put the regulators and capacitors as they were in this frame."""
        simulator = self.simulator
        if self._has_memory and not simulator.faces_as_in(frame.positions):
            simulator.restore(self._tripped.positions)
            simulator.face(self._healthy, self._healthy.minute, afresh=True)
            if frame.positions is not self._tripped.positions:
                simulator.restore(frame.positions)
                simulator.face(frame.state, frame.time, afresh=False)
        simulator.restore(frame.positions)

    def _solve_the_trip(self, model: Model) -> None:
        outage = self.problem.outage
        self._healthy, tripped = State(outage, before_fault=True), State(outage)
        if (normal := self.simulator.solve(self._healthy, tripped.minute)) is None:
            name = outage.scenario.network.name
            raise InputError(f"{name}: the power flow has no solution before the fault.")
        self.normal = normal
        self._healthy.der_from = tripped.der_from.copy()  # a unit that starts at 0 V gives NaN
        self.limits = set_bounds(model.network, model.gauges, outage.rules, normal)
        self.bounds = self.planning_bounds = self.limits
        # The range of each gauge from the trip on, if the plan did nothing.
        self.lowest_idle = self.highest_idle = np.full(len(normal), np.nan)
        self.simulator.script.append(f"! minute {tripped.minute:g}: the trip")
        after_the_trip = self._readings_at_rest(tripped)
        self._tripped = self.frames[0]
        for seen in (normal, *after_the_trip, *self._left_alone()):
            self._excuse(seen)
        self.simulator.judge_the_wind(self.limits, as_bad_as_so_far=True)

    def _excuse(self, seen: Floats | None) -> None:
        """Rules 7 and 10: what is this bad already may stay so."""
        if seen is not None and seen is not self.normal:
            self.lowest_idle = np.fmin(self.lowest_idle, seen)
            self.highest_idle = np.fmax(self.highest_idle, seen)
        if seen is not None:
            self.bounds = self.bounds.widened(seen)
            self.planning_bounds = self.planning_bounds.widened(seen, effort.OLD_VIOLATION_DRIFT)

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
            self.reset_controls(self.frames[0])

    def _follow_the_log(self) -> None:
        """Rule 10: the log sets the taps and uses the stores, but is not judged."""
        now = self.problem.timeline.now
        self.carry_out(self.problem.outage.log or ())
        self._wait(now)
        self.past_violations = [replace(each, step=None) for each in self.violations]
        self.past, self.steps, self.violations = self.frames.copy(), [], []
        self.simulator.script.append(f"! minute {now:g}: the plan starts")
        self._excuse(self._solve(now, "after", self.problem.start).values)

    def _relieved(self, bounds: Bounds) -> Bounds:
        relieve = self.problem.goal.relieve
        return bounds.relieved(relieve, self.limits) if relieve else bounds

    def _not_relieved(self) -> list[Violation]:
        """Rule 12. Each element once, and not those that are a violation already."""
        found = {}
        for frame in self.frames[self.last_step_frame() :]:
            known = {each.element for each in self.bounds.violations(frame.minute, frame.values)}
            for each in self.final_bounds.violations(frame.minute, frame.values):
                if each.element not in known and each.element not in found:
                    message = f"{each.message}, and is not relieved"
                    found[each.element] = replace(each, message=message)
        return list(found.values())

    def _prepare_for_a_search(self) -> None:
        """Keep to the limits themselves, so that any other replay agrees.

        After a log, a limit may break with time though the plan does nothing. No step is to blame
        for that, so it counts towards `excess_left` and not as a violation.
        """
        bounds, network = self.bounds, self.problem.network
        regulated = (bounds.gauges.kind == Kind.VOLTAGE) & bool(network.regulators)
        within_the_band = effort.REGULATED_OVERVOLTAGE * bounds.tolerance * regulated
        high = np.maximum(self.planning_bounds.high, bounds.high + within_the_band)
        self.bounds = replace(self.planning_bounds, high=high, allowed=effort.SEARCH_TOLERANCE)
        self._lasting_bounds, self.final_bounds = self.bounds, self._relieved(self.bounds)
        self.simulator.be_quick()
        self._search_flows = SearchFlows(self.simulator, self.reset_controls)
        if self.problem.outage.is_underway:
            self.finish()
            for frame in self.frames:
                if frame.values is not None and self.bounds.violations(0, frame.values):
                    self.bounds = self.bounds.widened(frame.values)
            self._doomed_stores = {
                each.element for each in self.violations if each.kind == "energy"
            }
            self.restart()

    def _wait(self, until: float) -> None:
        """Solve at each check, and at each return of PV, before this minute."""
        due = {*self._checks, *self.state.der_from.tolist()}
        for minute in sorted(m for m in due if self.frames[-1].minute < m < until):
            self._judge(minute, "between", self.state, "a check")

    def _solve(self, minute: float, moment: str, state: State) -> Frame:
        last = self.frames[-1] if self.frames else None
        frame = Frame(
            minute, moment, state, None, last.positions if last else self.simulator.positions()
        )
        if last and (self._is_search or last.state is state) and frame.repeats(last):
            frame = replace(frame, values=last.values, fresh=False, switch_amps=last.switch_amps)
        elif last and self._search_flows:
            frame = self._search_flows.solved(frame, last)
        else:
            values, simulator = self.simulator.solve(state, frame.time), self.simulator
            positions, amps = simulator.positions(), simulator.switch_amps
            frame = replace(frame, values=values, positions=positions, switch_amps=amps)
        used = used_kwh(last, minute, self.limits.gauges) if last else {}
        self.frames.append(frame := replace(frame, used_kwh=used))
        return frame

    def _judge(self, minute: float, moment: str, state: State, label: str) -> None:
        comment = (
            f"! minute {minute:g}: {label}" if label else "! settled: all cold load has decayed"
        )
        self.simulator.script.append(comment)
        earlier, frame = self.frames[-1], self._solve(minute, moment, state)
        is_first = len(self.frames) == 2  # so the frame that it may repeat was never judged
        if frame.fresh or frame.values is None or (is_first and self.past):
            self._record(self.bounds.violations(minute, frame.values))
        dry = energy_violations(earlier, frame, is_first)
        self._record([each for each in dry if each.element not in self._doomed_stores])

    def _record(self, violations: list[Violation]) -> None:
        step = len(self.problem.history) + len(self.steps)
        self.violations += [replace(violation, step=step) for violation in violations]
