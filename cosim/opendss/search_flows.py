"""The power flows of a search, which comes back to the same states again and again.

Each is solved once. The engine's controls are put back only when a new one has to be solved, so a
search may take steps back, or fork, at no cost. No verdict rests on these power flows.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from cosim.base.arrays import Floats
from cosim.network.elements import Positions
from cosim.opendss.frames import Frame
from cosim.opendss.simulator import Simulator

_MOST_SOLUTIONS, _MOST_BYTES = 1000, 32_000_000  # that are kept


class _Solution(NamedTuple):
    values: Floats | None
    positions: Positions
    switch_amps: Floats


class SearchFlows:
    def __init__(self, simulator: Simulator, reset_controls: Callable[[Frame], None]) -> None:
        self._simulator, self._reset_controls = simulator, reset_controls
        self._solutions: dict[Hashable, _Solution] = {}  # the one used last comes last
        numbers = len(simulator.gauges.kind) + len(simulator.network.loads)
        self._most_solutions = min(max(1, _MOST_BYTES // (8 * numbers)), _MOST_SOLUTIONS)
        self._engine_is_at: Positions | None = None

    def solved(self, frame: Frame, after: Frame) -> Frame:
        """The frame with its readings. The controls start from where they are in `after`."""
        key = frame.conditions(), _as_key(after.positions)
        found = self._solutions.pop(key, None) or self._solve(frame, after)
        self._solutions[key] = found
        if len(self._solutions) > self._most_solutions:
            del self._solutions[next(iter(self._solutions))]
        return replace(frame, **found._asdict())

    def _solve(self, frame: Frame, after: Frame) -> _Solution:
        simulator = self._simulator
        if self._engine_is_at is not after.positions:
            self._reset_controls(after)
        values = simulator.solve(frame.state, frame.time)
        self._engine_is_at = simulator.positions()
        return _Solution(values, self._engine_is_at, simulator.switch_amps)


def _as_key(positions: Positions) -> Hashable:
    banks = tuple(map(tuple, positions.capacitors.values()))
    return tuple(positions.taps.values()), banks, positions.backward
