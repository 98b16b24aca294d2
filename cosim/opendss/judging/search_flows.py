"""The power flows of a search, which comes back to the same states again and again.

Each is solved once. The engine's controls are put back only when a new one has to be solved, so a
search may take steps back, or fork, at no cost. No verdict rests on these power flows.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from cachetools import LRUCache

from cosim.base.arrays import Floats
from cosim.base.budget import work_of_a_power_flow
from cosim.base.clock import Clock
from cosim.network.elements import Positions
from cosim.opendss.judging.frames import Frame
from cosim.opendss.solving.simulator import Simulator

_MOST_SOLUTIONS, _MOST_BYTES = 1000, 32_000_000  # that are kept


class _Solution(NamedTuple):
    values: Floats | None
    positions: Positions
    switch_amps: Floats


class SearchFlows:
    def __init__(self, simulator: Simulator, clock: Clock) -> None:
        self._simulator, self._clock = simulator, clock
        numbers = len(simulator.gauges.kind) + len(simulator.network.loads)
        most = min(max(1, _MOST_BYTES // (8 * numbers)), _MOST_SOLUTIONS)
        self._solutions = LRUCache[Hashable, _Solution](most)
        self.engine_is_at: Positions | None = None

    def solved(self, frame: Frame, after: Frame) -> Frame:
        """The frame with its readings. The controls start from where they are in `after`."""
        key = frame.conditions(), _as_key(after.positions)
        if key not in self._solutions:
            self._solutions[key] = self._solve(frame, after)
        return replace(frame, **self._solutions[key]._asdict())

    def _solve(self, frame: Frame, after: Frame) -> _Solution:
        simulator = self._simulator
        if self.engine_is_at is not after.positions:
            simulator.restore(after.positions)
        values = simulator.solve(frame.state, frame.time)
        iterations = simulator.engine.dss.Solution.ControlIterations()
        self._clock.work += work_of_a_power_flow(len(simulator.network.node_names), iterations)

        self.engine_is_at = simulator.positions()
        return _Solution(values, self.engine_is_at, simulator.switch_amps)


def _as_key(positions: Positions) -> Hashable:
    banks = tuple(positions.capacitors.values())
    return tuple(positions.taps.values()), banks, positions.backward
