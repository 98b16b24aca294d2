"""What the devices draw as time passes. OpenDSS was asked for every figure here."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Complexes, Floats

OUTLOOK_HOURS = 24  # past the horizon
IDLE_BELOW = 1e-3  # of a device's peak
STOP_RESOLUTION_MINUTES = 0.1


@dataclass(frozen=True, eq=False)
class Shapes:
    """A row for each minute at which OpenDSS was asked, and a column for each shape.

    A level is a device's kW as a share of its peak. The imaginary part follows its kvar.
    The first shape is flat.
    """

    minutes: Floats
    levels: Complexes
    turning_minutes: tuple[float, ...] = ()  # between two checks, where a shape goes beyond both

    def __len__(self) -> int:
        return int(self.levels.shape[1])

    def at(self, minutes: ArrayLike) -> Complexes:
        """Between two rows, a straight line. That serves the search; the replay asks OpenDSS."""
        place = np.interp(np.asarray(minutes), self.minutes, np.arange(len(self.minutes)))
        before, after = (self.levels[row.astype(int)] for row in (np.floor(place), np.ceil(place)))
        return before + np.expand_dims(place % 1, -1) * (after - before)


FLAT = Shapes(np.zeros(1), np.ones((1, 1), dtype=complex))


class Charge(NamedTuple):
    """What a store holds from this minute on, for as long as it is neither emptied nor filled."""

    minute: float
    kwh: float
    stops: str = ""  # "discharging" once it is down to its reserve, "charging" once it is full


@dataclass(frozen=True)
class Store:
    """One of the model's own Storage units or fuelled Generators, whose energy comes to matter."""

    name: str
    state: str  # "charging", "discharging" or "idling", before the fault
    charges: tuple[Charge, ...]

    @property
    def is_a_tank(self) -> bool:
        return self.name.startswith("Generator.")

    def charge(self, minute: float) -> Charge:
        place = bisect_right(self.charges, minute, key=lambda charge: charge.minute)
        return self.charges[max(0, place - 1)]

    @property
    def check_minutes(self) -> list[float]:
        """Each time that it stops: its last minute of output, and its first without."""
        stops = [charge.minute for charge in self.charges[1:] if charge.stops]
        return [round(m, 6) for stop in stops for m in (stop - STOP_RESOLUTION_MINUTES, stop)]
