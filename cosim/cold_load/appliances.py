"""Water heaters and vehicles. Each runs up a debt of energy, and pays it off at its full power.

The figures are assumed, as typical of North America. None has been compared with a measurement.
"""

from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Flags, Floats


@dataclass(frozen=True)
class Appliance:
    kw: float
    kwh_a_day: float  # on average
    starts_at_kwh: float  # the debt at which it switches on
    most_kwh: float  # that it can owe


# A tank of 190 litres that is heated by 40 K, with a dead band of about 2 K.
WATER_HEATER = Appliance(kw=4.5, kwh_a_day=10, starts_at_kwh=0.5, most_kwh=8.8)
# It is plugged in once a day, at any hour alike, to a charger of 30 A at 240 V.
VEHICLE = Appliance(kw=7.2, kwh_a_day=10, starts_at_kwh=10, most_kwh=60)


class Debts:
    """Of many appliances of one kind. Each row is a run of its own."""

    def __init__(self, appliance: Appliance, usage: Floats, phase: Floats) -> None:
        """`usage` is over the average. `phase`, from 0 to 1, is how far each is in its cycle."""
        self.appliance, self._mean_kw = appliance, usage * appliance.kwh_a_day / 24
        duty = self._mean_kw / appliance.kw
        owed = np.where(phase < duty, 1 - phase / duty, (phase - duty) / (1 - duty))
        self.kwh = np.atleast_2d(owed * appliance.starts_at_kwh)
        self._is_on = np.atleast_2d(phase < duty)

    def pass_a_minute(self, has_supply: Flags) -> Floats:
        """Returns the mean kW of one appliance, for each run."""
        unit = self.appliance
        self._is_on = (self.kwh >= unit.starts_at_kwh) | (self._is_on & (self.kwh > 0))
        kw = unit.kw * (self._is_on & has_supply[:, None])
        self.kwh = np.minimum(self.kwh + (self._mean_kw - kw) / 60, unit.most_kwh)
        return kw.mean(axis=1)
