"""Chooses a set within a budget: a MILP proposes one, and verified plans correct it."""

from dataclasses import dataclass

from cosim.investment.catalogue import Built
from cosim.investment.evidence import Evidence
from cosim.optimize.purchase import Known, PurchaseModel

_TOLERANCE = 1e-4  # of today's index: a smaller gain is not looked for
_PLANS_FOR_EACH_SITE, _FEWEST_PLANS = 6, 1000  # after which the best so far is taken


@dataclass(frozen=True)
class Choice:
    chosen: Built
    index: float
    least: float  # that any set within the budget could reach


class Chooser:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.catalogue = evidence, evidence.catalogue
        for built in (frozenset[str](), self.catalogue.all):
            evidence.study(dict.fromkeys(evidence.found, built))
        self.tolerance = _TOLERANCE * evidence.total(frozenset()) or 1.0
        self._most_plans = max(_FEWEST_PLANS, _PLANS_FOR_EACH_SITE * len(evidence.found))

    def index_with(self, chosen: Built) -> float:
        return self.evidence.settle(chosen, self.tolerance, directly=not self._may_go_on)

    def best_within(self, budget: float) -> Choice:
        """It ends once the set that could be best is one whose plans are all known."""
        tried: dict[Built, float] = {frozenset(): self.index_with(frozenset())}
        while True:
            hopeful, least = self._model(budget).by_bounds(self._known(bounds=True))
            if hopeful in tried or not self._may_go_on:
                break
            tried[hopeful] = self.index_with(hopeful)
        while (sure := self.best_known(budget)) not in tried:
            tried[sure] = self.index_with(sure)
        costs, lowest = self.catalogue.costs, min(tried.values())
        near = (chosen for chosen, index in tried.items() if index <= lowest + self.tolerance / 2)
        best = min(near, key=lambda chosen: (sum(map(costs.__getitem__, chosen)), len(chosen)))
        return Choice(best, tried[best], least * self.tolerance)

    def best_known(self, budget: float) -> Built:
        """By the plans in hand, with no new one."""
        return self._model(budget).by_plans(self._known(bounds=False))[0]

    def is_proven(self, choice: Choice, index: float) -> bool:
        """`index` is that of the chosen set's own N-1 study."""
        evidence, near = self.evidence, 3 * self.tolerance
        plain = all(offer.is_plain for offer in self.catalogue.offers.values())
        verified = all(outcome.status == "verified" for outcome in evidence.outcomes.values())
        return plain and verified and index <= choice.least + near and evidence.setbacks() <= near

    @property
    def _may_go_on(self) -> bool:
        return len(self.evidence.outcomes) < self._most_plans

    def _model(self, budget: float) -> PurchaseModel:
        return PurchaseModel(self.catalogue.costs, budget)

    def _known(self, bounds: bool) -> list[Known]:
        evidence = self.evidence
        return [
            [(built, share / self.tolerance) for built, share in known]
            for site, found in evidence.found.items()
            for known in [evidence.bounds(site) if bounds else [(f.used, f.share) for f in found]]
        ]
