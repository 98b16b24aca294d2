"""What a search has found so far: every plan that held, and the record of its rounds."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from cosim.base.clock import Progress
from cosim.base.names import counted, listing
from cosim.inputs.steps import Step
from cosim.linear.routes import Topology
from cosim.optimize.prices import Prices
from cosim.planning.draft import Draft
from cosim.planning.rounds import Cut, Round, Stop

log = logging.getLogger(__name__)
StepsListener = Callable[[Sequence[Step]], object]


@dataclass
class Findings:
    prices: Prices
    progress: Progress
    plans: list[Draft] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    stop: Stop = Stop.NOTHING_TO_RESTORE
    first_steps: tuple[Step, ...] = ()  # that come before those of every plan
    obstacle: str = ""  # what bars the normal state or the relief, where no plan reaches it
    on_a_better_plan: StepsListener = lambda _: None

    def add(self, plan: Draft) -> None:
        """Only a plan that beats all earlier ones is shown, and passed on to be verified."""
        rank = plan.rank(self.prices)
        if all(rank > earlier.rank(self.prices) for earlier in self.plans):
            totals = plan.totals
            restored = f"{totals.restored_kw:,.0f} of {totals.lost_kw:,.0f} kW"
            self.progress(f"Best so far: {restored} in {counted(totals.operations, 'operation')}")
            self.on_a_better_plan((*self.first_steps, *plan.steps))
        self.plans.append(plan)

    def best_first(self) -> list[Draft]:
        return sorted(self.plans, key=lambda plan: plan.rank(self.prices), reverse=True)

    def best_steps(self) -> tuple[Step, ...]:
        return (*self.first_steps, *self.best_first()[0].steps)

    def add_round(self, topology: Topology, plan: Draft) -> None:
        routes = sorted(topology.routes, key=lambda route: route.number)
        closes = tuple(name for route in routes for name in route.closes)
        kw = round(topology.kw, 2), round(plan.topology.kw if plan.steps else 0, 2)
        self.rounds.append(
            Round(len(self.rounds) + 1, closes, *kw, plan.reaches(topology, self.prices), ())
        )
        log.info(
            "round %d: through %s, %.0f kW in the linear model, and %.0f kW in AC in %d operations",
            len(self.rounds),
            listing(closes, 12) or "no switch",
            *kw,
            plan.totals.operations,
        )

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        """Only as they go into a model, and under the round that came before."""
        recorded = {cut for each in self.rounds for cut in each.cuts}
        if new := tuple(cut for cut in cuts if cut not in recorded):
            self.rounds = self.rounds or [Round(1, (), 0, 0, True, ())]
            self.rounds[-1] = replace(self.rounds[-1], cuts=self.rounds[-1].cuts + new)
