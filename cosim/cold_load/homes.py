"""The cold load of a population of homes in one weather: each outage is simulated beside none."""

import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.cold_load.appliances import VEHICLE, WATER_HEATER, Debts
from cosim.cold_load.curves import MINUTES_OFF, MINUTES_ON, TabledCurve
from cosim.cold_load.houses import Indoors, build_houses
from cosim.inputs.schema import Homes

_HOMES = 400
_SETTLING_MINUTES = 120  # before the first outage, for the thermostats to find their cycles
_NOISE = 0.01  # of the normal demand: a smaller surplus, over an hour, counts as none


@dataclass(frozen=True)
class Population:
    curve: TabledCurve
    normal_kw: float  # of an average home


@lru_cache(maxsize=64)
def simulate_homes(homes: Homes, celsius: float) -> Population:
    """One long outage is cut short at each time off. From there the returns run side by side."""
    run, on = _Runs(homes, celsius), np.ones(1, dtype=bool)
    for _ in range(_SETTLING_MINUTES):
        run.pass_a_minute(on)
    returns = [copy.deepcopy(run)]  # the first has had no outage
    for minutes in np.diff(MINUTES_OFF, prepend=0).astype(int):
        for _ in range(minutes):
            run.pass_a_minute(~on)
        returns.append(copy.deepcopy(run))
    run.take_over(returns)
    on = on.repeat(len(returns))
    kw = np.transpose([run.pass_a_minute(on) for _ in range(int(MINUTES_ON[-1]) + 1)])
    normal_kw = float(kw[0].mean())
    factors = np.array([_evened_out(each / normal_kw) for each in kw[1:]])
    return Population(TabledCurve(MINUTES_OFF, MINUTES_ON, factors), normal_kw)


class _Runs:
    def __init__(self, homes: Homes, celsius: float) -> None:
        dice = np.random.default_rng(0)

        def spread(low: float, high: float) -> Floats:
            return low + (high - low) * dice.permutation(np.arange(_HOMES) + 0.5) / _HOMES

        houses = Indoors(build_houses(homes, celsius, spread), spread(-0.5, 0.5))
        self._parts: list[tuple[float, Indoors | Debts]] = [(1, houses)]
        for share, appliance in ((homes.water_heater, WATER_HEATER), (homes.ev, VEHICLE)):
            debts = Debts(appliance, spread(0.4, 1.6), spread(0, 1))
            self._parts += [(share, debts)] * bool(share)

    def take_over(self, others: list["_Runs"]) -> None:
        """Goes on from where each of them stands. What has a row for each run is its state."""
        for place, (_, part) in enumerate(self._parts):
            for name in [name for name, value in vars(part).items() if np.ndim(value) == 2]:
                setattr(part, name, np.vstack([vars(o._parts[place][1])[name] for o in others]))

    def pass_a_minute(self, has_supply: Flags) -> Floats:
        """Returns the kW of an average home, for each run."""
        return np.sum([share * part.pass_a_minute(has_supply) for share, part in self._parts], 0)


def _evened_out(by_minute: Floats) -> Floats:
    """At `MINUTES_ON`. A few hundred homes cycle more unevenly than a feeder's thousands do."""
    minutes = MINUTES_ON.astype(int)
    factors = np.array([by_minute[m - m // 8 : m + m // 8 + 1].mean() for m in minutes])
    is_over = [m >= 30 and by_minute[m : m + 60].mean() < 1 + _NOISE for m in minutes[:-1]]
    factors[[*is_over, True].index(True) :] = 1
    return factors.round(4)
