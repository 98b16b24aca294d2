"""A load shape, read as OpenDSS reads it."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats

OUTLOOK_HOURS = 24  # past the horizon


@dataclass(frozen=True, eq=False)
class Shape:
    """Multipliers of kW and, as the imaginary part, of kvar. Of a long one, a window is kept."""

    name: str
    values: Complexes
    interval_hours: float  # 0 where each point has an hour of its own
    hours: Floats | None = None
    first: int = 0  # the number of the first point that is kept, counted from hour 0
    actual: bool = False  # in kW, and not multipliers

    @property
    def period_hours(self) -> float:
        return len(self.values) * self.interval_hours if self.hours is None else self.hours[-1]

    def at(self, hours: Floats) -> Complexes:
        """The nearest point, or between points that have their own hours. A shape repeats."""
        if self.hours is None:
            point = np.rint(hours / self.interval_hours).astype(int)
            return self.values[(point - 1 - self.first) % len(self.values)]
        hours = np.where(hours > self.period_hours, hours % self.period_hours, hours)
        return np.interp(hours, self.hours, self.values)


FLAT = Shape("", np.array([1 + 1j]), 1.0)
