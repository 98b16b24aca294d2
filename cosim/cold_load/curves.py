"""A curve gives a load's demand over its normal demand, by its minutes off and its minutes on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Floats, Ints

# The rows and columns at which cosim writes a table of its own.
MINUTES_OFF = np.array([5.0, 10, 15, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440])
MINUTES_ON = np.array([*range(0, 20, 2), *range(20, 240, 5), *range(240, 961, 15)], dtype=float)
_COOLED = 1.5  # time constants, after which most of the surplus has gone


@dataclass(frozen=True)
class TypedCurve:
    """Eq. (3): flat for the hold, and then decaying to 1."""

    peak: float
    hold_minutes: float
    decay_per_minute: float
    hold_per_minute_off: float
    max_hold_minutes: float

    rises = False

    def factor(self, minutes_on: ArrayLike, minutes_off: ArrayLike) -> Floats:
        decaying = np.maximum(0.0, np.asarray(minutes_on) - self._hold(minutes_off))
        return 1 + (self.peak - 1) * np.exp(-self.decay_per_minute * decaying)

    def cooling_minutes(self, minutes_off: ArrayLike) -> Floats:
        return self._hold(minutes_off) + _COOLED / max(self.decay_per_minute, 1e-6)

    def _hold(self, minutes_off: ArrayLike) -> Floats:
        longer = self.hold_minutes + self.hold_per_minute_off * np.asarray(minutes_off)
        return np.minimum(longer, self.max_hold_minutes)


@dataclass(frozen=True, eq=False)
class TabledCurve:
    """Straight lines between the rows, in both times. Beyond the table its edge holds."""

    minutes_off: Floats
    minutes_on: Floats
    factors: Floats  # by minutes off, and then by minutes on

    @classmethod
    def through(cls, points: Mapping[float, Sequence[tuple[float, float]]]) -> "TabledCurve":
        """For each time off: its own minutes on, each with a factor."""
        off = sorted(points)
        on = np.unique([minute for each in points.values() for minute, _ in each])
        rows = [np.interp(on, *np.transpose(points[each])) for each in off]
        return cls(np.array(off), on, np.array(rows))

    @cached_property
    def peak(self) -> float:
        return float(self.factors.max(initial=1))

    @cached_property
    def rises(self) -> bool:
        """Whether demand ever grows again after the return."""
        return bool((np.diff(self.factors) > 0).any())

    def factor(self, minutes_on: ArrayLike, minutes_off: ArrayLike) -> Floats:
        left, right, across = _between(minutes_on, self.minutes_on)
        upper, lower, down = _between(minutes_off, self.minutes_off)

        def along(row: Ints) -> Floats:
            return self.factors[row, left] * (1 - across) + self.factors[row, right] * across

        return along(upper) * (1 - down) + along(lower) * down

    def cooling_minutes(self, minutes_off: ArrayLike) -> Floats:
        surplus = self.factors - 1
        is_cold = surplus > np.exp(-_COOLED) * surplus.max(axis=1, keepdims=True)
        was_cold = np.column_stack([is_cold[:, 0], is_cold[:, :-1]]) | is_cold
        return np.interp(minutes_off, self.minutes_off, (was_cold * self.minutes_on).max(axis=1))  # type: ignore[arg-type]


Curve = TypedCurve | TabledCurve


def _between(minutes: ArrayLike, grid: Floats) -> tuple[Ints, Ints, Floats]:
    """The places on either side, and the share of the way from one to the other. NaN stays NaN."""
    place = np.interp(minutes, grid, np.arange(len(grid)))  # type: ignore[arg-type]
    place = np.where(np.isnan(minutes), np.nan, place)
    before = np.nan_to_num(place).astype(int)
    return before, np.minimum(before + 1, len(grid) - 1), place - before


def rows_of(curve: Curve, also_off: Sequence[float] = ()) -> list[tuple[float, float, float]]:
    """Minutes off, minutes on and the factor, as `cold_load.file` reads them."""
    if isinstance(curve, TabledCurve):
        offs, on = curve.minutes_off, curve.minutes_on
    else:
        offs, on = MINUTES_OFF, np.append(MINUTES_ON, 7 * 1440)
    return [
        (off, minute, factor)
        for off in np.union1d(offs, also_off).tolist()
        for minute, factor in zip(on.tolist(), curve.factor(on, off).round(4).tolist(), strict=True)
    ]
