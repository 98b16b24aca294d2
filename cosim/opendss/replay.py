"""The judge: carries out steps in OpenDSS and records every broken limit and rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.names import listing
from cosim.network.gauges import set_bounds
from cosim.network.outage import Outage
from cosim.network.state import State
from cosim.opendss.model import Model
from cosim.opendss.simulator import Positions, Simulator
from cosim.scenario import ColdLoad
from cosim.steps import Step, Violation, by_minute

SETTLED = 1e6  # a minute by which all cold load has decayed
# The planner aims at the limits themselves, and lets an old violation drift by half a tolerance.
_DRIFT = 0.5
_AT_REST, _RESTLESS_SOLVES = 0.25, 60


@dataclass(frozen=True, eq=False)
class Frame:
    """One solved state. `moment` is "before" or "after" a minute's steps, or "settled"."""

    minute: float
    moment: str
    state: State
    values: Floats | None
    positions: Positions
    fresh: bool = True  # False where nothing has changed since the frame before

    def demand(self, curve: ColdLoad | None = None) -> Floats:
        return self.state.demand(SETTLED if self.moment == "settled" else self.minute, curve)


@dataclass(frozen=True)
class Checkpoint:
    frames: int
    steps: int
    violations: int


class Replay:
    """Starts by solving the state before the fault and the state right after the trip."""

    def __init__(self, model: Model, outage: Outage) -> None:
        self.outage = outage
        self.simulator = Simulator(model, outage.scenario)
        self._hasty = False
        self.frames: list[Frame] = []
        self.steps: list[Step] = []
        self.violations: list[Violation] = []
        # A reversible regulator remembers its direction, which only a power flow can reset.
        regulators = model.network.regulators.values()
        self.has_memory = any(r.reverse_volts or r.neutral_in_reverse for r in regulators)
        banks = model.network.capacitors.values()
        self._has_controls = bool(regulators) or any(bank.controls for bank in banks)
        self._healthy = State(outage, before_fault=True)
        normal = self.simulator.solve(self._healthy, self._healthy.demand(0))
        if normal is None:
            self.simulator.close()
            name = outage.scenario.network.name
            raise InputError(f"{name}: the power flow has no solution before the fault.")
        self.normal = normal
        self.limits = set_bounds(model.network, model.gauges, outage.rules, normal)
        self.simulator.script.append("! minute 0: the trip")
        self.warnings: list[str] = []
        self.bounds = self.aim = self.limits
        for seen in (normal, *self._after_the_trip()):
            self.bounds, self.aim = self.bounds.widened(seen), self.aim.widened(seen, _DRIFT)

    def _after_the_trip(self) -> list[Floats]:
        """Its readings: more than one set, if solving the same state again gives others.

        A floating winding can keep the engine circling while it reports convergence.
        """
        state, gauges = State(self.outage), self.limits.gauges
        seen = [self.simulator.solve(state, state.demand(0)), self._solve(0, "after", state).values]
        if seen[0] is None or seen[1] is None:
            self.simulator.tries = 1
            return [values for values in seen if values is not None]
        moved = np.abs(seen[0] - seen[1]) / self.limits.tolerance
        restless = np.flatnonzero((moved > _AT_REST) & (self.limits.excess(seen[1]) > -10))
        if not len(restless):
            self.simulator.tries = 1
            return [seen[1]]
        names = listing(dict.fromkeys(map(gauges.name, restless.tolist())))
        self.warnings.append(
            f"OpenDSS gives another reading at each solve for {names}. "
            "The range seen after the trip is taken as how bad it was already."
        )
        seen += [self.simulator.solve(state, state.demand(0)) for _ in range(_RESTLESS_SOLVES)]
        self.frames.clear()
        seen.append(self._solve(0, "after", state).values)
        return [values for values in seen if values is not None]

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
        """Solve at this minute, carry out its steps, and solve again."""
        self.simulator.script.append(f"! minute {minute:g}: before its steps")
        if self._has_controls or not self._hasty:
            self._judge(self._solve(minute, "before", self.state))
        state = self.state.copy()
        self.steps += steps
        self._record(state.apply(minute, steps))
        self.simulator.script.append(f"! minute {minute:g}: after its steps")
        self._judge(self._solve(minute, "after", state))

    def finish(self) -> None:
        self.simulator.script.append("! settled: all cold load has decayed")
        end = max(self.outage.scenario.switching.horizon_minutes, self.state.minute)
        self._judge(self._solve(end, "settled", self.state))
        self._record(self.state.check_end())

    def hurry(self) -> None:
        """For a search, never a verdict: skip solves that teach nothing, and give up sooner."""
        self._hasty = True
        self.simulator.be_impatient()

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(len(self.frames), len(self.steps), len(self.violations))

    def restart(self) -> None:
        """Back to the moment after the trip."""
        self.rewind(Checkpoint(frames=1, steps=0, violations=0))
        self.reset_controls()

    def reset_controls(self) -> None:
        """Put the regulators and capacitors as they were after the trip."""
        if self.has_memory:
            self.simulator.solve(self._healthy, self._healthy.demand(0))
        self.simulator.restore(self.frames[0].positions)

    def rewind(self, mark: Checkpoint) -> None:
        del self.frames[mark.frames :], self.steps[mark.steps :], self.violations[mark.violations :]
        self.simulator.restore(self.frames[-1].positions)

    def _solve(self, minute: float, moment: str, state: State) -> Frame:
        last = self.frames[-1] if self.frames else None
        frame = Frame(minute, moment, state, None, self.simulator.positions())
        if (
            last
            and self._is_same(last.state, state)
            and np.array_equal(last.demand(), frame.demand())
        ):
            frame = replace(frame, values=last.values, fresh=False)
        else:
            values = self.simulator.solve(state, frame.demand())
            frame = replace(frame, values=values, positions=self.simulator.positions())
        self.frames.append(frame)
        return frame

    def _is_same(self, before: State, now: State) -> bool:
        if before is now or not self._hasty:
            return before is now
        switches, live = self.outage.network.switches, before.supply.live | now.supply.live
        changed = (switches.get(name) for name in before.closed ^ now.closed)
        dead = all(switch and not live[list(switch.zones)].any() for switch in changed)
        return dead and before.settings == now.settings

    def _judge(self, frame: Frame) -> None:
        if frame.fresh or frame.values is None:
            self._record(self.bounds.violations(frame.minute, frame.values))

    def _record(self, violations: list[Violation]) -> None:
        step = len(self.outage.tripped) + len(self.steps)
        self.violations += [replace(violation, step=step) for violation in violations]
