"""Solves stage 2's model: first for the load and the operations, and then for the energy served."""

import logging
from functools import partial

import numpy as np

from cosim.base.arrays import Flags, Ints
from cosim.base.clock import Clock
from cosim.optimize.schedule import ScheduleModel, Solution
from cosim.optimize.slot_search import SlotSearch
from cosim.optimize.solver import Ending, open_solver, solve_with_lazy_rows

log = logging.getLogger(__name__)
# The tabu search is given these. Its moves keep the model's other rows by themselves.
_ROWS_FOR_THE_SEARCH = ("limit", "on_with_parent", "stored_energy", "within_horizon", "keeps_load")


class ScheduleSolver:
    def __init__(self, stage_2: ScheduleModel, clock: Clock) -> None:
        self.stage_2, self.effort, self.clock = stage_2, (effort := stage_2.effort), clock
        scenario, nodes = stage_2.problem.scenario, effort.schedule_nodes
        self.solver = open_solver(stage_2.model, scenario, clock, nodes, effort.has_hard_models)
        suits_it = stage_2.is_whole.all() and len(stage_2.pick_ups) in effort.searched_pick_ups
        # A cap leaves few switches to open, and branch and bound is better at choosing those.
        is_capped = stage_2.problem.operations_left is not None
        self._needs_tabu_search = suits_it and self.solver.has_a_node_limit and not is_capped

    @property
    def effort_spent(self) -> float:
        return self.solver.effort_spent

    def solve(self, for_energy: bool) -> Solution | None:
        """Without `for_energy`, it stops once it has the most load in the fewest operations.

        A solution that still breaks a limit is only an order to try, and the rehearsal times it.
        """
        stage_2, found, energy_to_beat = self.stage_2, None, -np.inf
        if not stage_2.problem.scenario.puts_energy_first:
            stage_2.for_the_most_load()
            ending = self._solve_adding_limits(stage_2.prices.operation / 2, None)
            if ending == Ending.INFEASIBLE:
                return None
            found = stage_2.solution()
            if not for_energy:
                return found
            energy_to_beat = stage_2.energy() if ending == Ending.SOLVED else -np.inf
            self.solver.start_from_this_solution()
        stage_2.for_the_most_energy()
        ending = self._solve_adding_limits(stage_2.values.sum() / 300, found.on if found else None)
        is_better = ending == Ending.SOLVED and stage_2.energy() >= energy_to_beat
        is_all_there_is = ending == Ending.ROUND_LIMIT and not found
        return stage_2.solution() if is_better or is_all_there_is else found

    def _solve_adding_limits(self, gap: float, start: Flags | None) -> Ending:
        """The relaxation finds most of the rows, and cheaply."""
        add_rows, rounds = self.stage_2.add_broken_limits, self.effort.resolves
        solve = partial(solve_with_lazy_rows, self.solver, add_rows, rounds, gap)
        ending, _ = solve(relaxed=True)
        if ending != Ending.INFEASIBLE:
            is_found = self._needs_tabu_search and self._search_slots(start)
            ending = Ending.SOLVED if is_found else solve(relaxed=False)[0]
        log.debug("stage 2: %d pick-ups in %d slots, %s", *self.stage_2.on.shape, ending.value)
        return ending

    def _search_slots(self, start: Flags | None) -> bool:
        """From `start`, or else from the LP. Returns whether the variables then hold a schedule."""
        stage_2, model, never = self.stage_2, self.stage_2.model, len(self.stage_2.slots)
        latest = never - np.array([int(variable.lb) for variable in stage_2.on[:, -1]])
        search = SlotSearch(stage_2.parents, stage_2.holdable, latest, never, self.clock)
        variables = [*stage_2.on.ravel(), *model.opened.values(), *model.reclosed.values()]
        patience = self.effort.fruitless_moves // (1 if start is None else 3)
        slots: Ints = (~(stage_2.solution().on if start is None else start)).sum(axis=1)
        holds = False
        for _ in range(self.effort.resolves):
            lists = (getattr(model, name, {}) for name in _ROWS_FOR_THE_SEARCH)
            arrays = self.solver.as_arrays((r for rows in lists for r in rows.values()), variables)
            if (found := search.best(slots, *arrays, patience)) is None:
                break
            slots = found
            for variable, value in zip(variables, search.variables(slots[None])[0], strict=True):
                variable.set_value(int(value))
            if holds := not stage_2.add_broken_limits():
                break
        self.solver.effort_spent += search.effort_spent
        return holds
