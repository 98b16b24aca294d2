"""Fits a few physical parameters to past outages, so that short ones say something of a long one.

While supply is off, each home runs up a debt of energy. It grows ever more slowly, as the house
nears the temperature outside. On the return every thermostat calls at once. A home runs flat out
until only its structure is left to warm, and then eases off. Some homes owe more than others.
"""

from dataclasses import astuple, dataclass, replace
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from cosim.base.arrays import Floats
from cosim.cold_load.curves import MINUTES_OFF, MINUTES_ON, TabledCurve
from cosim.cold_load.past_outages import PastOutage
from cosim.inputs.schema import HIGHEST_PEAK

_QUANTILES = np.array([NormalDist().inv_cdf((place + 0.5) / 21) for place in range(21)])
_NO_RISE = 1.05  # an outage with no higher factor after it shows no cold load
_PEAK_MINUTES = 5  # over which readings are averaged for the highest factor that was seen


@dataclass(frozen=True)
class Recovery:
    peak: float  # with every thermostat calling, over the normal demand
    owed_per_minute: float  # minutes of normal demand, for each of the first minutes off
    drifting_minutes: float  # the time constant of a house with no supply
    easing_minutes: float  # that of its structure, as it warms again
    spread: float  # of the homes' debts: the standard deviation of their logarithm

    def owed_minutes(self, minutes_off: float) -> float:
        """The energy above normal, in minutes of normal demand."""
        drifted = -np.expm1(-minutes_off / self.drifting_minutes)
        return float(self.owed_per_minute * self.drifting_minutes * drifted)

    def factor(self, minutes_on: ArrayLike, minutes_off: float) -> Floats:
        shares = np.exp(self.spread * _QUANTILES)
        flat_out = self.owed_minutes(minutes_off) / (self.peak - 1) * shares / shares.mean()
        easing = np.minimum(flat_out, self.easing_minutes)
        eased = np.maximum(0, np.asarray(minutes_on)[..., None] - (flat_out - easing)) / easing
        return 1 + (self.peak - 1) * np.exp(-eased).mean(axis=-1)

    def as_read(self, outage: PastOutage) -> Floats:
        """The factor for each reading after the return, as a mean over its interval."""
        within = outage.step_minutes * (np.arange(5) + 0.5) / 5
        minutes = outage.minutes_on[outage.is_after, None] + within
        return self.factor(minutes, outage.minutes_off).mean(axis=1)


# Where the record says little of a parameter, it stays near that of the simulated homes.
_USUAL = Recovery(peak=2, owed_per_minute=0.7, drifting_minutes=480, easing_minutes=25, spread=0.3)
_PULL_TO_THE_USUAL = np.array([1.0, 0, 0.3, 0.03, 0.03])  # the peak, towards the highest seen
_PULL_TO_A_PLATEAU = 10


@dataclass(frozen=True, eq=False)
class Fit:
    name: str  # of the record
    heading: str
    outages: list[PastOutage]
    recovery: Recovery
    curve: TabledCurve


def fit_outages(name: str, heading: str, outages: list[PastOutage]) -> Fit | None:
    """None if no outage shows cold load. Zeros with none after them are a telemetry failure."""
    if not (outages := [each for each in outages if _highest_seen(each) > _NO_RISE]):
        return None
    # The peak decides what trips, so it is never fitted below the highest that was seen.
    least_peak = min(max(map(_highest_seen, outages)), HIGHEST_PEAK - 1)
    usual, pulls = np.log(astuple(replace(_USUAL, peak=least_peak))), _PULL_TO_THE_USUAL.copy()
    if any(_levels_off_at(least_peak, each) for each in outages):
        pulls[0] = _PULL_TO_A_PLATEAU
    lowest, highest = np.log([[least_peak, 0.01, 60, 2, 0.05], [HIGHEST_PEAK, 10, 3000, 120, 1.2]])

    def misfit(logarithms: Floats) -> Floats:
        recovery = Recovery(*np.exp(logarithms))
        pull = pulls * (logarithms - usual) * np.sqrt(len(outages))
        return np.concatenate([pull, *(_errors(recovery, each) for each in outages)])

    start = np.append(lowest[0] + 1e-3, usual[1:])
    recovery = Recovery(*np.exp(least_squares(misfit, start, bounds=(lowest, highest)).x).tolist())
    factors = np.array([recovery.factor(MINUTES_ON, off) for off in MINUTES_OFF]).round(3)
    factors[:, -1] = 1
    return Fit(name, heading, outages, recovery, TabledCurve(MINUTES_OFF, MINUTES_ON, factors))


def _highest_seen(outage: PastOutage) -> float:
    """Within the first half hour."""
    count = max(1, round(_PEAK_MINUTES / outage.step_minutes))
    first = outage.factors[outage.minutes_on[outage.is_after] < 30]
    return float(np.convolve(first, np.ones(count) / count).max()) if len(first) else 1


def _levels_off_at(peak: float, outage: PastOutage) -> bool:
    """Then every thermostat was calling, and no higher peak lies hidden within one reading."""
    first = outage.factors[: 2 * max(1, round(_PEAK_MINUTES / outage.step_minutes))]
    return bool(len(first) > 1 and first.mean() > 0.97 * peak)


def _errors(recovery: Recovery, outage: PastOutage) -> Floats:
    """Of each reading, and of the energy in all, as shares of the peak's surplus and the debt."""
    seen, errors = outage.factors, recovery.as_read(outage) - outage.factors
    surplus = _highest_seen(outage) - 1
    of_the_energy = errors.sum() / max((seen - 1).sum(), surplus)
    return np.append(errors / surplus / np.sqrt(len(errors)) * 3, of_the_energy)
