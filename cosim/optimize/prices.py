"""The objective, eq. (6) to (8), as prices in units of restored value."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.base.settings import OPERATIONS_TO_A_GAP, OPERATIONS_TO_A_HORIZON
from cosim.network.problem import Problem

_LEAST_GAP = 1e-5  # of the load: with no price at all, an operation would be made for nothing
_WAITING_TO_THE_HORIZON = 0.999  # of a load's value, where energy comes first: late beats never


@dataclass(frozen=True)
class Prices:
    """Load comes first, to within the scenario's gap; then generators, operations, and waiting."""

    most_value: float  # of all that is within reach
    gap: float  # a gain that is too small to search for
    operation: float
    generator: float
    waiting: float  # of one unit of value, for one minute
    energy_first: bool = False
    all_load_first: bool = False  # a plan that restores all beats any other, whatever it costs
    relief_first: bool = True  # a plan that comes nearer to relieving the limits beats all else

    def for_a_horizon_of(self, minutes: float) -> "Prices":
        """The prices for comparing plans up to a later horizon, such as that of a whole day.

        Load that stays off counts for all those minutes. An operation costs the same kWh as before.
        """
        if not self.energy_first:
            return self
        share = _WAITING_TO_THE_HORIZON / minutes / self.waiting
        scaled = (self.gap, self.operation, self.generator, self.waiting)
        gap, operation, generator, waiting = (share * price for price in scaled)
        return replace(self, gap=gap, operation=operation, generator=generator, waiting=waiting)


def set_prices(problem: Problem) -> Prices:
    scenario, values = problem.scenario, problem.values[problem.within_reach]
    horizon, most = problem.minutes_left, float(values.sum())
    # At the lowest priority, lest one large weight hide all other load.
    weights = problem.rules.weights[problem.within_reach][values > 0]
    lowest = float(np.min(weights)) if most else 1.0
    plain = lowest * float((values[values > 0] / weights).sum()) if most else 1.0
    gap, min_gain = max(scenario.solver.gap, _LEAST_GAP) * plain, scenario.switching.min_gain
    operation = gap / OPERATIONS_TO_A_GAP
    if scenario.puts_energy_first:  # then load that comes back at the horizon is worth little
        gap, operation = gap / 10, operation / 10
    if min_gain is not None:
        operation = max(min_gain * lowest, _LEAST_GAP * plain / OPERATIONS_TO_A_GAP)
    if scenario.puts_energy_first:
        waiting = _WAITING_TO_THE_HORIZON / horizon
        return Prices(most, gap, operation, gap, waiting, energy_first=True)
    # With shapes, waiting for the night would save every operation of a staged pick-up.
    operations = 0.9 if scenario.time.shapes == "none" else OPERATIONS_TO_A_HORIZON
    waiting = operations * min(operation, gap) / (max(most, 1e-9) * horizon)
    return Prices(most, gap, operation, gap, waiting, all_load_first=not min_gain)
