"""What a search may use: its work, its time and its mechanisms."""

from collections.abc import Collection
from enum import Enum

from cosim.base.clock import Clock
from cosim.base.settings import DAY, POWER_FLOWS_PER_FAULT, WORK

USUAL_SECONDS = 60  # the default of `solver.time_limit`


class Mechanism(Enum):
    """docs/method.md describes each, and docs/benchmark.md shows what is lost without it."""

    SIMPLE_PLANS = "simple plans"
    GREEDY = "greedy topology"
    ANNEALING = "annealing"
    STAGE_1 = "stage 1"
    STAGE_2 = "stage 2"
    CUTS = "cuts"
    RETIMING = "retiming"
    PRUNING = "pruning"
    OWN_FEEDERS = "own feeders first"
    SINGLE_OPERATIONS = "single operations"
    OTHER_ORDERS = "other orders of repair"
    STRANDED_LOAD = "re-plans for stranded load"


class Budget:
    """Work is counted on the clock and not timed, so that a run repeats."""

    def __init__(self, clock: Clock, work: float, without: Collection[Mechanism] = ()) -> None:
        """The benchmark and the tests do `without` some mechanisms."""
        self.clock, self.work, self._without = clock, work, without
        self._work_before = clock.work

    @property
    def spent(self) -> float:
        return self.clock.work - self._work_before

    @property
    def share_left(self) -> float:
        return 1 - self.spent / self.work

    @property
    def is_spent(self) -> bool:
        return self.spent >= self.work

    def share(self, fraction: float) -> "Budget":
        """For a task that starts now. What that task spends is spent of this budget too."""
        return Budget(self.clock, self.work * fraction, self._without)

    def without(self, mechanism: Mechanism) -> "Budget":
        """As much work again, for a task that has no use for this mechanism."""
        return Budget(self.clock, self.work, (*self._without, mechanism))

    def allows(self, mechanism: Mechanism) -> bool:
        return mechanism not in self._without


def work_allowed(nodes: int, faults: int, time_limit: float, is_a_day: bool = False) -> float:
    """For a network with so many nodes. Most of the usual time limit is left for all else."""
    power_flows = POWER_FLOWS_PER_FAULT * (1 + faults) * work_of_a_power_flow(nodes)
    usual = min(WORK * (DAY if is_a_day else 1) + power_flows, USUAL_SECONDS / 4)
    return usual * times_the_usual(time_limit)


def work_of_a_power_flow(nodes: int, control_iterations: int = 1) -> float:
    """With the rules that are checked beside it."""
    return 3e-3 + nodes * (3.1e-6 + 1.5e-6 * control_iterations)


def times_the_usual(time_limit: float) -> float:
    """A time limit above the usual one buys work in proportion."""
    return min(max(1.0, time_limit / USUAL_SECONDS), 100)
