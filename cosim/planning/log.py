"""What a search has found so far: every plan that held, and the record of its rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cosim.base.clock import Progress
from cosim.linear.routes import Topology
from cosim.optimize.prices import Prices
from cosim.planning.candidate import Candidate
from cosim.planning.rounds import Cut, Round


@dataclass
class Log:
    prices: Prices
    progress: Progress
    plans: list[Candidate] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)

    def better_of(self, best: Candidate, plan: Candidate) -> Candidate:
        self.plans.append(plan)
        if plan.rank(self.prices) <= best.rank(self.prices):
            return best
        totals = plan.totals
        restored = f"{totals.restored_kw:,.0f} of {totals.lost_kw:,.0f} kW"
        self.progress(f"Best so far: {restored} in {totals.operations} operations")
        return plan

    def best_first(self) -> list[Candidate]:
        return sorted(self.plans, key=lambda plan: plan.rank(self.prices), reverse=True)

    def add_round(self, topology: Topology, plan: Candidate) -> None:
        routes = sorted(topology.routes, key=lambda route: route.number)
        closes = tuple(name for route in routes for name in route.closes)
        kw = round(topology.kw, 2), round(plan.totals.restored_kw, 2)
        holds = plan.reaches(topology, self.prices)
        self.rounds.append(Round(len(self.rounds) + 1, closes, *kw, holds, ()))

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        """Only as they go into a model, and under the round that came before."""
        recorded = {cut for each in self.rounds for cut in each.cuts}
        if new := tuple(cut for cut in cuts if cut not in recorded):
            self.rounds = self.rounds or [Round(1, (), 0, 0, True, ())]
            self.rounds[-1] = replace(self.rounds[-1], cuts=self.rounds[-1].cuts + new)
