"""A plan that held in its rehearsal, and how two of them compare."""

from dataclasses import dataclass

from cosim.assessment.totals import Totals
from cosim.inputs.steps import Step
from cosim.linear.routes import Topology
from cosim.optimize.prices import Prices
from cosim.planning.moves import Schedule


@dataclass(frozen=True, eq=False)
class Candidate:
    steps: tuple[Step, ...]
    totals: Totals
    topology: Topology
    schedule: Schedule  # as it was carried out
    improvised: bool = False  # a move had to be split or left out

    @property
    def recloses(self) -> bool:
        """Whether it holds a section back with a switch."""
        switched = [step.element for step in self.steps if step.element.startswith("Line.")]
        return len(set(switched)) < len(switched)

    def reaches(self, topology: Topology, prices: Prices) -> bool:
        return self.totals.value >= topology.value - 2 * prices.gap

    def cannot_be_beaten(self, prices: Prices) -> bool:
        """All is back through one tie, with at most one switch opened, to isolate the fault."""
        simple = [step.purpose for step in self.steps] in (["restore"], ["isolate", "restore"])
        return self.restores_all(prices) and simple and not self.totals.generators

    def restores_all(self, prices: Prices) -> bool:
        return self.totals.value >= prices.most_value * (1 - 1e-9)

    def score(self, prices: Prices) -> float:
        totals = self.totals
        effort = prices.operation * (totals.operations + 0.95 * bool(totals.settings))
        waiting = prices.waiting * totals.waiting
        return totals.value - effort - prices.generator * totals.generators - waiting

    def rank(self, prices: Prices) -> tuple[float, ...]:
        """Higher is better. Where all is restored, a generator outweighs all operations."""
        complete = self.restores_all(prices) and not prices.energy_first
        return complete, -self.totals.generators * complete, round(self.score(prices), 6)
