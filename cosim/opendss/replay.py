"""The judge: carries out steps in OpenDSS and records every broken limit and rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.demand import SETTLED, Demand
from cosim.network.elements import Positions
from cosim.network.gauges import Gauges, Kind, set_bounds
from cosim.network.outage import Outage
from cosim.network.state import State
from cosim.opendss.model import Model
from cosim.opendss.simulator import Simulator

# The planner aims at the limits themselves, and lets an old violation drift by half a tolerance.
_DRIFT = 0.5
_STRICT = 0.2  # of a tolerance, which it may use
_LUCK = 0.6  # more, on a high voltage that a regulator leaves where it likes within its band
_AT_REST, _RESTLESS_SOLVES = 0.25, 60
_ENERGY_TOLERANCE = 0.003


@dataclass(frozen=True, eq=False)
class Frame:
    """A solved state. `moment` is "before" or "after" a minute's steps, "between" or "settled"."""

    minute: float
    moment: str
    state: State
    values: Floats | None
    positions: Positions
    used_kwh: Mapping[str, float] = field(default_factory=dict)  # by generator, up to this minute
    fresh: bool = True  # False where nothing has changed since the frame before

    @property
    def time(self) -> float:
        """The minute at which its demand is taken."""
        return SETTLED if self.moment == "settled" else self.minute

    def kwh_left(self, source: str) -> float:
        """NaN where it has no store."""
        unit = self.state.network.generators.get(source)
        return unit.kwh - self.used_kwh.get(source, 0) if unit and unit.kwh else np.nan

    def repeats(self, earlier: "Frame", demand: Demand | None = None) -> bool:
        """Whether the engine would be given the same as it was then."""
        was, now = earlier.state, self.state
        switches, live = now.network.switches, was.supply.live | now.supply.live
        changed = (switches.get(name) for name in was.closed ^ now.closed)
        return (
            all(switch and not live[list(switch.zones)].any() for switch in changed)
            and was.settings == now.settings
            and (now.outage.scenario.time.shapes == "none" or earlier.minute == self.minute)
            and now.outage.demand.charges(earlier.time) == now.outage.demand.charges(self.time)
            and np.array_equal(was.der_from <= earlier.time, now.der_from <= self.time)
            and np.array_equal(was.demand(earlier.time, demand), now.demand(self.time, demand))
        )


@dataclass(frozen=True)
class Checkpoint:
    frames: int = 1  # by default, the moment after the trip
    steps: int = 0
    violations: int = 0


class Replay:
    """Starts by solving the state before the fault and the state right after the trip."""

    def __init__(self, model: Model, outage: Outage) -> None:
        self.outage, self.simulator = outage, Simulator(model, outage.scenario)
        self.frames: list[Frame] = []
        self.steps: list[Step] = []
        self.violations: list[Violation] = []
        self.warnings: list[str] = []
        self._checks, self._hasty = outage.demand.check_minutes(), False
        regulators, banks = model.network.regulators.values(), model.network.capacitors.values()
        # A reversible regulator remembers its direction, which only a power flow can reset.
        self._has_memory = any(regulator.is_reversible for regulator in regulators)
        self._has_controls = bool(regulators) or any(bank.controls for bank in banks)
        self._healthy = State(outage, before_fault=True)
        try:
            self._start(model)
        except BaseException:
            self.simulator.close()
            raise

    def _start(self, model: Model) -> None:
        if (normal := self.simulator.solve(self._healthy, 0)) is None:
            name = self.outage.scenario.network.name
            raise InputError(f"{name}: the power flow has no solution before the fault.")
        self.normal = normal
        self._healthy.der_from = State(self.outage).der_from  # a unit that starts at 0 V gives NaN
        self.bounds = self.aim = self.limits = set_bounds(
            model.network, model.gauges, self.outage.rules, normal
        )
        left = self.outage.leftover
        self.simulator.script.append(f"! minute 0: {'as the plan left it' if left else 'the trip'}")
        if left:
            self.simulator.restore(left.positions)
        for seen in (normal, *self._after_the_trip(), *self._left_alone()):
            if seen is not None:
                self.bounds, self.aim = self.bounds.widened(seen), self.aim.widened(seen, _DRIFT)

    def _after_the_trip(self) -> list[Floats | None]:
        """Its readings: more than one set, if solving the same state again gives others.

        A floating winding can keep the engine circling while it reports convergence.
        """
        state, gauges = State(self.outage), self.limits.gauges
        first, again = self.simulator.solve(state, 0), self._solve(0, "after", state).values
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
        seen = [first, again, *(self.simulator.solve(state, 0) for _ in range(_RESTLESS_SOLVES))]
        self.frames.clear()
        return [*seen, self._solve(0, "after", state).values]

    def _left_alone(self) -> Iterator[Floats | None]:
        """Rule 7: how bad shapes or an empty store would make it if no one did anything."""
        if self.outage.scenario.time.shapes != "none" or self.outage.demand.store_checks:
            self.simulator.script.append("! for comparison: the hours to come, with no switching")
            yield from (self.simulator.solve(self.state, minute) for minute in self._checks)
            if self.outage.leftover:  # nor is the normal state to blame for its own peak
                yield from (self.simulator.solve(self._healthy, minute) for minute in self._checks)
            self.reset_controls(self.frames[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.simulator.close()

    @property
    def state(self) -> State:
        return self.frames[-1].state

    def run(self, steps: Sequence[Step]) -> None:
        for minute, group in by_minute(steps):
            self.advance(minute, group)
        self.finish()

    def advance(self, minute: float, steps: Sequence[Step]) -> None:
        """Solve up to this minute, carry out its steps, and solve again."""
        self._wait(minute)
        if self._has_controls or not self._hasty or self.outage.demand.is_timed:
            self._judge(minute, "before", self.state, "before its steps")
        state = self.state.copy()
        self.steps += steps
        self._record(state.apply(minute, steps))
        self._judge(minute, "after", state, "after its steps")

    def finish(self) -> None:
        horizon = self.outage.scenario.switching.horizon_minutes
        self._wait(horizon + 1e-6)
        self._judge(max(horizon, self.state.minute), "settled", self.state, "")
        self._record(self.state.check_end())

    def hurry(self) -> None:
        """For a search, never a verdict: skip solves that teach nothing, and give up sooner."""
        self._hasty = True
        self.simulator.be_impatient()

    def be_strict(self) -> None:
        """For a search: keep to the limits themselves, so that any other replay agrees."""
        bounds = self.bounds
        regulated = (bounds.gauges.kind == Kind.VOLTAGE) & bool(self.outage.network.regulators)
        high = np.maximum(self.aim.high, bounds.high + _LUCK * bounds.tolerance * regulated)
        self.bounds = replace(self.aim, high=high, allowed=_STRICT)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(len(self.frames), len(self.steps), len(self.violations))

    def restart(self) -> None:
        del self.frames[1:], self.steps[:], self.violations[:]
        self.reset_controls(self.frames[0])

    def rewind(self, mark: Checkpoint) -> None:
        turned = len({frame.positions.forward for frame in self.frames[mark.frames - 1 :]}) > 1
        del self.frames[mark.frames :], self.steps[mark.steps :], self.violations[mark.violations :]
        if turned:
            self.reset_controls(self.frames[-1])
        else:
            self.simulator.restore(self.frames[-1].positions)

    def reset_controls(self, frame: Frame) -> None:
        """Put the regulators and capacitors as they were in this frame."""
        simulator = self.simulator
        if self._has_memory:
            simulator.restore(self.frames[0].positions)
            simulator.face(self._healthy, 0, afresh=True)
            if frame is not self.frames[0]:
                simulator.restore(frame.positions)
                simulator.face(frame.state, frame.time, afresh=False)
        simulator.restore(frame.positions)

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
        if last and (self._hasty or last.state is state) and frame.repeats(last):
            frame = replace(frame, values=last.values, fresh=False)
        else:
            values = self.simulator.solve(state, frame.time)
            frame = replace(frame, values=values, positions=self.simulator.positions())
        self.frames.append(
            frame := replace(
                frame, used_kwh=used_kwh(last, minute, self.limits.gauges) if last else {}
            )
        )
        return frame

    def _judge(self, minute: float, moment: str, state: State, label: str) -> None:
        comment = (
            f"! minute {minute:g}: {label}" if label else "! settled: all cold load has decayed"
        )
        self.simulator.script.append(comment)
        earlier, frame = self.frames[-1], self._solve(minute, moment, state)
        if frame.fresh or frame.values is None:
            self._record(self.bounds.violations(minute, frame.values))
        self._record(list(energy_violations(earlier, frame)))

    def _record(self, violations: list[Violation]) -> None:
        step = len(self.outage.tripped) + len(self.steps)
        self.violations += [replace(violation, step=step) for violation in violations]


def energy_violations(earlier: Frame, frame: Frame) -> Iterator[Violation]:
    """The stores that have run dry between these two."""
    for name, used in frame.used_kwh.items():
        stored = frame.state.network.generators[name].kwh or np.inf
        if earlier.used_kwh.get(name, 0) <= stored * (1 + _ENERGY_TOLERANCE) < used:
            message = f"{name} has used {used:,.0f} kWh, and has {stored:,.0f} kWh"
            yield Violation(frame.minute, "energy", name, message, round(used, 1), stored)


def used_kwh(frame: Frame, minute: float, gauges: Gauges) -> dict[str, float]:
    """Rule 7: a generator keeps the output of one solve until the next."""
    used, outage = dict(frame.used_kwh), frame.state.outage
    for name in frame.state.closed.intersection(outage.network.generators):
        kw = (
            0.0
            if frame.values is None
            else float(frame.values[gauges.by_element[name, Kind.KW][0]])
        )
        used[name] = used.get(name, 0) + kw * max(0, minute - frame.minute) / 60
    return used
