"""Sets an AC solution against the linear model, and corrects the model by it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.linear.contents import LoadGroup
from cosim.linear.flow import LinearFlow
from cosim.linear.limit import Limit
from cosim.linear.moves import Changes, concerns
from cosim.linear.pickups import SETTLED, PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import LimitRows
from cosim.network.elements import Capacitor, Regulator
from cosim.network.gauges import Kind
from cosim.network.state import State
from cosim.opendss.replay import Replay
from cosim.optimize.topology import Topology
from cosim.planning.rounds import Cut
from cosim.steps import Step, Violation

ACCEPTED = 0.1  # tolerances beyond the aim


@dataclass(frozen=True, eq=False)
class Miss:
    """A state that broke a limit or a rule in AC."""

    violation: Violation
    linear: float | None = None
    limit: Limit | None = None
    restrained: bool = False  # stage 2 has been told to pick up less at once

    def as_cut(self, stage: int, remedy: str) -> Cut:
        broken = self.violation
        minute = None if np.isnan(broken.minute) else broken.minute
        readings = self.linear and round(self.linear, 5), broken.value, broken.limit
        return Cut(minute, broken.kind, broken.element, *readings, stage, remedy)


def compare(rows: LimitRows, levels: Floats, measured: Floats, minute: float) -> Miss | None:
    """Correct the rows. Returns the worst limit that the AC flow breaks, if any."""
    bounds, miss = rows.bounds, None
    excess = bounds.excess(measured)
    if excess[gauge := int(excess.argmax())] > ACCEPTED:
        limit = rows.limit_for(levels, gauge, 1 if measured[gauge] > bounds.high[gauge] else -1)
        linear = rows.corrections.predicted(limit, levels) if limit else None
        miss = Miss(bounds.violation(minute, gauge, measured[gauge]), linear, limit)
    rows.corrections.calibrate(levels, measured)
    return miss


class Probe:
    """Solves a topology in AC at once, settled and at its tightest pick-up, for stage 1."""

    def __init__(self, replay: Replay, rows: LimitRows, pickups: PickUps) -> None:
        self.replay, self.rows, self.flow, self.pickups = replay, rows, rows.flow, pickups
        self.misses: list[Miss] = []

    def __call__(self, topology: Topology) -> tuple[Limit | None, int] | None:
        """The limit that breaks, where the linear model has it, and in which state."""
        states = self.pickups.states(topology.levels)
        along = np.array([topology.levels * self.pickups.factors(state) for state in states]).T
        bounds, is_voltage = self.rows.bounds, self.rows.gauges.kind == Kind.VOLTAGE
        final, simulator = self._final_state(topology), self.replay.simulator
        simulator.restore(self.replay.frames[0].positions)
        if self.replay.has_memory:  # met with a full load at once, a regulator may fail to reverse
            simulator.solve(final, self._demand(topology.levels / 2, final))
        for number in dict.fromkeys(
            [int(self.rows.worst(along, rises=False).argmax()), states.index(SETTLED)]
        ):
            measured = simulator.solve(final, self._demand(along[:, number], final))
            if measured is None:
                miss: Miss | None = Miss(self.rows.bounds.violations(np.nan, None)[0])
            else:
                if states[number] != SETTLED:
                    measured = np.where(is_voltage, np.minimum(measured, bounds.high), measured)
                miss = compare(self.rows, along[:, number], measured, np.nan)
            if miss:
                self.misses.append(miss)
                return miss.limit, states[number]
        return None

    def _final_state(self, topology: Topology) -> State:
        changes, state = Changes(self.flow, topology.routes), State(self.flow.outage)
        entries = changes.entries()
        seamless = self.flow.outage.scenario.switching.transfer == "closed"
        for move in changes.moves([(entry, 0) for entry in entries], entries):
            if not seamless:
                state.apply(0, move.interruptions)  # the model's own generation drops out
            rest = [step for step in move.steps if seamless or step not in move.interruptions]
            touched = [*move.routes, *move.replaced]
            state.apply(0, [*rest, *setting_steps(self.flow, topology.levels, touched)])
        return state

    def _demand(self, levels: Floats, state: State) -> Floats:
        demand = (state.on & ~self.flow.outage.lost).astype(float)
        for column in np.flatnonzero(self.pickups.is_load & (levels > 0)):
            group = self.flow.columns[column].item
            assert isinstance(group, LoadGroup)
            demand[list(group.loads)] += levels[column]
        return demand


def setting_steps(flow: LinearFlow, target: Floats, touched: Collection[Route]) -> Iterator[Step]:
    """The linear model holds a planned device still, so the plan must take each one over."""
    for route in flow.routes if flow.plans_taps or flow.plans_capacitors else ():
        if not (target[route.live] > 0.5 and concerns(route, touched)):
            continue
        for number in range(route.columns.start, route.columns.stop):
            item, change = flow.columns[number].item, round(target[number])
            if isinstance(item, Regulator):
                yield Step(0, "tap", item.name, "adjust", item.position + change)
            elif (
                isinstance(item, Capacitor) and flow.plans_capacitors and (change or item.controls)
            ):
                on = (item.share_on == 1) != bool(change)
                yield Step(0, "close" if on else "open", item.name, "adjust")
