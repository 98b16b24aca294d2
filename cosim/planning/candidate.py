"""A plan that held in its rehearsal, and how two of them compare."""

from dataclasses import dataclass

from cosim.assessment.totals import Totals
from cosim.linear.routes import Topology
from cosim.optimize.prices import Prices
from cosim.planning.moves import Schedule
from cosim.steps import Step


@dataclass(frozen=True, eq=False)
class Candidate:
    steps: tuple[Step, ...]
    totals: Totals
    topology: Topology
    schedule: Schedule  # as it was carried out

    def restores_all(self, prices: Prices) -> bool:
        return self.totals.value >= prices.most_value * (1 - 1e-9)

    def score(self, prices: Prices) -> float:
        totals = self.totals
        effort = prices.operation * (totals.operations + 0.95 * bool(totals.settings))
        waiting = prices.waiting * totals.waiting
        return totals.value - effort - prices.generator * totals.generators - waiting

    def rank(self, prices: Prices) -> tuple[float, ...]:
        """Higher is better. Where all is restored, no number of operations outweighs a generator."""
        complete = self.restores_all(prices) and not prices.energy_first
        return complete, -self.totals.generators * complete, round(self.score(prices), 6)
