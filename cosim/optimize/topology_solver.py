"""Solves stage 1's model: first for the ties, and then for the rest with those ties fixed."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from cosim.base.arrays import Floats
from cosim.base.budget import Budget
from cosim.base.settings import RESOLVES
from cosim.linear.routes import Topology
from cosim.optimize.solver import Ending, open_solver, solve_with_lazy_rows
from cosim.optimize.topology import TopologyModel

log = logging.getLogger(__name__)
_FINE_GAP = 0.002  # of an operation's price: about what a minute of waiting costs


class TopologySolver:
    def __init__(self, stage_1: TopologyModel, budget: Budget) -> None:
        self.stage_1, self.incumbent, self.budget = stage_1, stage_1.incumbent, budget
        self._at_most = budget.share(2)  # to end with no solution would waste all that was spent
        self.operation_price = stage_1.prices.operation
        scenario, only_loads = stage_1.problem.scenario, self.incumbent.routes_are_settled
        self.solver = open_solver(stage_1.model, scenario, budget.clock, is_a_knapsack=only_loads)

    def solve(self, errors: Floats) -> Topology | None:
        """The best that was found within the budget, if any beats the incumbent."""
        generators = {route for route in self.stage_1.live if route.generator}
        if not (self.incumbent.keeps_all and generators):
            return self._choose_ties(errors, self.incumbent.score)
        # With all load restored, one generator fewer is worth any number of operations.
        now = len(generators & self.incumbent.topology.routes)
        counts = [(0, now - 1, -math.inf), (now, now, self.incumbent.score)]
        counts += [] if self.incumbent.holds else [(now + 1, len(generators), None)]
        for least, most, to_beat in counts:
            self.stage_1.add_generator_count(min(least, most), most)
            if found := self._choose_ties(errors, to_beat):
                return found
        return None

    def choose_loads(self, errors: Floats) -> Topology | None:
        """The switched loads to pick up, for a model whose routes are settled.

        A choice that still breaks a limit serves too, since a rehearsal leaves the last loads off.
        """
        self._solve_adding_limits(errors, self.operation_price, None, relaxed=True)
        ending, _ = self._solve_adding_limits(errors, self.operation_price, None)
        return None if ending == Ending.INFEASIBLE else self.stage_1.solution()

    def _choose_ties(self, errors: Floats, to_beat: float | None) -> Topology | None:
        """The whole model chooses the ties. With those fixed it is small, and is solved again and
        again as its limits are added.
        """
        fine, best = _FINE_GAP * self.operation_price, None
        gap = fine if self.incumbent.keeps_all else self.operation_price
        if self._solve_adding_limits(errors, gap, to_beat, relaxed=True)[0] == Ending.INFEASIBLE:
            return None
        for _ in range(RESOLVES):
            if (promised := self.solver.solve(gap, False, to_beat)) is None:
                break
            limits_before = len(self.stage_1.limits)
            with self._no_other_ties():
                self.stage_1.add_broken_limits(errors)
                ending, score = self._solve_adding_limits(errors, fine, to_beat)
            if ending == Ending.SOLVED:
                to_beat, best = score + gap, self.stage_1.solution()
            is_the_best = ending == Ending.SOLVED and score + gap >= promised
            would_repeat = ending != Ending.SOLVED and len(self.stage_1.limits) == limits_before
            if is_the_best or would_repeat or (self.budget if best else self._at_most).is_spent:
                break
        return best

    @contextmanager
    def _no_other_ties(self) -> Iterator[None]:
        ties = (live for route, live in self.stage_1.live.items() if route.closes)
        unused = [live for live in ties if (live.value or 0) < 0.5]
        for live in unused:
            live.setub(0)
        yield
        for live in unused:
            live.setub(1)

    def _solve_adding_limits(
        self, errors: Floats, gap: float, beating: float | None, relaxed: bool = False
    ) -> tuple[Ending, float]:
        add_rows = partial(self.stage_1.add_broken_limits, errors)
        ending, score = solve_with_lazy_rows(
            self.solver, add_rows, self._at_most, gap, relaxed, beating
        )
        if ending == Ending.ROUND_LIMIT and not relaxed:
            log.debug("stage 1: a solution is %s", ending.value)
        return ending, score
