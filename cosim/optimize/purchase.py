"""Which candidates to buy, by what is known so far of each fault. `bought[c]` is 1 or 0."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core import (
    Binary,
    ConcreteModel,
    ConstraintList,
    Objective,
    UnitInterval,
    Var,
    maximize,
    quicksum,
)

from cosim.base.clock import Clock
from cosim.optimize.solver import Solver

Known = Sequence[tuple[frozenset[str], float]]  # of one fault: sets, and its share of the index
_NODES = 1_000_000


class PurchaseModel:
    """Shares are in units of the least gain that matters. Of equal sets, the cheaper is taken."""

    def __init__(self, costs: Mapping[str, float], budget: float) -> None:
        self.costs, self.model = costs, (model := ConcreteModel("purchase"))
        model.bought = Var(list(costs), domain=Binary)
        model.within_budget = ConstraintList()
        self.spent = quicksum(cost * model.bought[name] for name, cost in costs.items())
        if any(costs.values()):
            model.within_budget.add(self.spent <= budget * (1 + 1e-9))

    def by_bounds(self, faults: Sequence[Known]) -> tuple[frozenset[str], float]:
        """The set that could be best, and the index that no set can beat.

        With v its share where a set A is built, and m the least of all, a fault has
        share >= v - (v - m) * the sum of bought[c] over the candidates outside A.
        """
        model = self.model
        model.share = Var(
            range(len(faults)), bounds=lambda _, n: (min(v for _, v in faults[n]), None)
        )
        model.no_better_with_less = ConstraintList()
        for share, known in zip(model.share.values(), faults, strict=True):
            for built, value in (each for each in known if each[1] > share.lb):
                more = quicksum(model.bought[name] for name in self.costs if name not in built)
                model.no_better_with_less.add(share >= value - (value - share.lb) * more)
        return self._solve(quicksum(model.share.values()))

    def by_plans(self, faults: Sequence[Known]) -> tuple[frozenset[str], float]:
        """The best set by the plans in hand: each fault takes one, taken[f, p] <= bought[c] for
        each candidate that it uses.
        """
        model = self.model
        pairs = [(n, p) for n, known in enumerate(faults) for p in range(len(known))]
        model.taken = Var(pairs, domain=UnitInterval)
        model.one_plan, model.needs_its_equipment = ConstraintList(), ConstraintList()
        for n, known in enumerate(faults):
            model.one_plan.add(quicksum(model.taken[n, p] for p in range(len(known))) == 1)
            for name in self.costs:
                if users := [
                    model.taken[n, p] for p, (used, _) in enumerate(known) if name in used
                ]:
                    model.needs_its_equipment.add(quicksum(users) <= model.bought[name])
        return self._solve(quicksum(faults[n][p][1] * model.taken[n, p] for n, p in pairs))

    def _solve(self, index: Any) -> tuple[frozenset[str], float]:
        model, total = self.model, sum(self.costs.values()) or 1
        thrift = (self.spent / total + quicksum(model.bought.values()) / len(self.costs) / 10) / 2
        model.gain = Objective(expr=-index - thrift, sense=maximize)
        Solver(model, Clock(math.inf), _NODES).solve(gap=1e-4)
        chosen = frozenset(name for name in self.costs if model.bought[name].value > 0.5)
        return chosen, float(index() if callable(index) else index)
