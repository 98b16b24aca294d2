"""Solves stage 2's model: first for the load and the operations, and then for the energy served."""

import logging

import numpy as np

from cosim.base.budget import Budget
from cosim.base.settings import SLOTS
from cosim.optimize.schedule import ScheduleModel, Solution
from cosim.optimize.solver import Ending, Solver, open_solver, solve_with_lazy_rows

log = logging.getLogger(__name__)


def solve_schedule(stage_2: ScheduleModel, budget: Budget, for_energy: bool) -> Solution | None:
    """Without `for_energy`, it stops once it has the most load in the fewest operations.

    A solution that still breaks a limit is only an order to try, and the rehearsal times it.
    """
    scenario, found, energy_to_beat = stage_2.problem.scenario, None, -np.inf
    has_many_orders = len(stage_2.pick_ups) > SLOTS  # of a few, branch and bound finds the best
    solver = open_solver(stage_2.model, scenario, budget.clock, is_a_knapsack=has_many_orders)
    if not scenario.puts_energy_first:
        stage_2.for_the_most_load()
        ending = _solve_adding_limits(stage_2, solver, budget, stage_2.prices.operation / 2)
        if ending == Ending.INFEASIBLE:
            return None
        found = stage_2.solution()
        if not for_energy or budget.is_spent:
            return found
        energy_to_beat = stage_2.energy() if ending == Ending.SOLVED else -np.inf
        solver.start_from_this_solution()
    stage_2.for_the_most_energy()
    ending = _solve_adding_limits(stage_2, solver, budget, stage_2.values.sum() / 300)
    is_better = ending == Ending.SOLVED and stage_2.energy() >= energy_to_beat
    is_all_there_is = ending == Ending.ROUND_LIMIT and not found
    return stage_2.solution() if is_better or is_all_there_is else found


def _solve_adding_limits(
    stage_2: ScheduleModel, solver: Solver, budget: Budget, gap: float
) -> Ending:
    """The relaxation finds most of the rows, and cheaply."""
    ending, _ = solve_with_lazy_rows(solver, stage_2.add_broken_limits, budget, gap, relaxed=True)
    if ending != Ending.INFEASIBLE:
        ending, _ = solve_with_lazy_rows(solver, stage_2.add_broken_limits, budget, gap)
    log.debug("stage 2: %d pick-ups in %d slots, %s", *stage_2.on.shape, ending.value)
    return ending
