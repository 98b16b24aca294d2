"""The minutes of a study: when the fault came, when the plan starts, and when it is checked."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Floats
from cosim.inputs.scenario import Scenario
from cosim.network.shapes import OUTLOOK_HOURS

_OUTLOOK_STEP_MINUTES = 15, 60  # the shortest and the longest
_MOST_PAST_CHECKS = 400


@dataclass(frozen=True)
class Timeline:
    """The fault is at minute 0, except on the way back, whose own start is its minute 0."""

    scenario: Scenario
    now: float = 0
    fault_minute: float = 0
    until: float | None = None  # for a re-plan within a day, which has a horizon of its own

    @property
    def horizon(self) -> float:
        """The minute by which the plan ends. Rule 10: it counts from `now`."""
        return self.until or self.now + self.scenario.switching.horizon_minutes

    @property
    def pv_reconnect_minutes(self) -> float:
        """Rule 8. Infinite where it is longer than the horizon, so that PV stays off."""
        minutes = self.scenario.time.pv_reconnect_minutes
        longest = self.now + self.scenario.switching.horizon_minutes - self.fault_minute
        return minutes if minutes <= longest else math.inf

    def hour(self, minute: ArrayLike) -> Floats:
        """The hour of the model's shapes."""
        return self.scenario.time.start_hour + (np.asarray(minute) - self.fault_minute) / 60

    def checks(self) -> list[float]:
        """Rule 8: the regular checks from `now` on, short of the horizon."""
        return self._checks_between(self.now, self.horizon, math.inf)

    def past_checks(self) -> list[float]:
        """The regular checks before `now`. They judge nothing, so a long log gets only a sample."""
        return self._checks_between(self.fault_minute, self.now, _MOST_PAST_CHECKS)

    def outlook_checks(self) -> list[float]:
        """The checks past the horizon."""
        step = float(np.clip(self.scenario.time.check_minutes, *_OUTLOOK_STEP_MINUTES))
        return (self.horizon + step * np.arange(1, OUTLOOK_HOURS * 60 // step + 1)).tolist()

    def _checks_between(self, start: float, stop: float, most: float) -> list[float]:
        if not self.scenario.is_timed:
            return []
        every = self.scenario.time.check_minutes
        first, last = (math.ceil((m - self.fault_minute) / every - 1e-9) for m in (start, stop))
        stride = max(1, math.ceil((last - first) / most))
        return (self.fault_minute + every * np.arange(first, last, stride)).tolist()
