"""Solves stage 1's model: first for the ties, and then for the rest with those ties fixed."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.base.effort import FINE_GAP
from cosim.linear.routes import Topology
from cosim.optimize.solver import Ending, open_solver, solve_with_lazy_rows, values_of
from cosim.optimize.topology import TopologyModel
from cosim.optimize.whole_loads import best_whole_loads

log = logging.getLogger(__name__)


class TopologySolver:
    def __init__(self, stage_1: TopologyModel, clock: Clock) -> None:
        self.stage_1, self.incumbent = stage_1, stage_1.incumbent
        self.effort, self.operation_price = stage_1.effort, stage_1.prices.operation
        scenario, effort = stage_1.problem.scenario, self.effort
        self.solver = open_solver(
            stage_1.model, scenario, clock, effort.nodes, effort.has_hard_models
        )

    @property
    def effort_spent(self) -> float:
        return self.solver.effort_spent

    def solve(self, errors: Floats) -> Topology | None:
        """The best that was found within the effort, if any beats the incumbent."""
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

        Exchanges choose them where only the load restored counts, and HiGHS does otherwise.
        """
        self._solve_adding_limits(errors, self.operation_price, None, relaxed=True)
        stage_1, problem = self.stage_1, self.stage_1.problem
        only_load_counts = not (
            stage_1.kwh_left or problem.demand.is_timed or stage_1.prices.energy_first
        )
        if only_load_counts and self._exchange_loads(errors):
            return self.stage_1.solution()
        ending, _ = self._solve_adding_limits(errors, self.operation_price, None)
        return self.stage_1.solution() if ending == Ending.SOLVED else None

    def _exchange_loads(self, errors: Floats) -> bool:
        """Turns the LP solution into whole loads, in place. Returns whether all limits hold."""
        stage_1, switched = self.stage_1, self.stage_1.columns.is_switched
        shares, values = values_of(stage_1.variables)[switched], stage_1.columns.value[switched]
        for _ in range(2 * self.effort.resolves):
            rows = stage_1.hard_limits
            weights = np.array([row.coefficients for row in rows]).reshape(len(rows), len(switched))
            room = np.array([row.room for row in rows]) - weights[:, ~switched].sum(axis=1)
            on = best_whole_loads(values, weights[:, switched], room, shares)
            for column, is_on in zip(np.flatnonzero(switched).tolist(), on.tolist(), strict=True):
                stage_1.variables[column].set_value(int(is_on))
            if not stage_1.add_broken_limits(errors):
                return True
            shares = on.astype(float)
        return False

    def _choose_ties(self, errors: Floats, to_beat: float | None) -> Topology | None:
        """The whole model chooses the ties. With those fixed it is small, and is solved again and
        again as its limits are added.
        """
        fine, best = FINE_GAP * self.operation_price, None
        gap = fine if self.incumbent.keeps_all else self.operation_price
        if self._solve_adding_limits(errors, gap, to_beat, relaxed=True)[0] == Ending.INFEASIBLE:
            return None
        for _ in range(self.effort.resolves):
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
            if is_the_best or would_repeat or self.effort_spent > self.effort.per_part:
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
        add_rows, rounds = partial(self.stage_1.add_broken_limits, errors), self.effort.resolves
        ending, score = solve_with_lazy_rows(self.solver, add_rows, rounds, gap, relaxed, beating)
        if ending == Ending.ROUND_LIMIT and not relaxed:
            log.debug("stage 1: a solution is %s, and is not used", ending.value)
        return ending, score
