"""Runs a MILP solver through Pyomo, within the time that the run has left."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core import ConcreteModel, Reals, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from cosim.arrays import Floats
from cosim.clock import Clock, OutOfTimeError
from cosim.scenario import Scenario

_NEGLIGIBLE = 1e-6
_HIGHS_OPTIONS = {
    "output_flag": False,
    "mip_max_nodes": 500,  # a limit on work, not on seconds, so that a run can be repeated
    # The models are small and many, so that each of these costs more than it saves.
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
    "presolve_rule_off": 1 << 15,  # probing
}


def dot(coefficients: Floats, variables: Sequence[Any]) -> Any:
    used = np.flatnonzero(np.abs(coefficients) > _NEGLIGIBLE)
    terms = zip(
        coefficients[used].tolist(), (variables[index] for index in used.tolist()), strict=True
    )
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def values_of(variables: Sequence[Any]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def open_solver(model: ConcreteModel, scenario: Scenario, clock: Clock) -> "Solver":
    if scenario.solver.name.lower() == "highs":
        return Solver(model, clock)
    return _NamedSolver(model, clock, scenario)


def check_solver(scenario: Scenario, clock: Clock) -> None:
    open_solver(ConcreteModel(), scenario, clock)


class Solver:
    """HiGHS. It keeps its model between solves, so that adding a row is cheap."""

    def __init__(self, model: ConcreteModel, clock: Clock) -> None:
        self.model, self.clock = model, clock
        self._solver: Any = Highs()
        for unchanging in ("vars", "parameters", "named_expressions", "constraints", "objective"):
            self._solver.config.auto_updates[f"update_{unchanging}"] = False

    def solve(
        self, *, gap: float = 0, abs_gap: float = 1e-6, relaxed: bool = False, sure: bool = False
    ) -> bool:
        """Whether a solution was found; it is then in the variables. `relaxed` allows fractions.

        With `sure`, "infeasible" is checked without presolve, which has been known to err.
        """
        for presolve in ("on", "off") if sure else ("on",):
            options = _HIGHS_OPTIONS | {"presolve": presolve, "solve_relaxation": relaxed}
            if self._run(gap, abs_gap, options):
                return True
        return False

    def _run(self, gap: float, abs_gap: float, options: dict[str, Any]) -> bool:
        results = self._solver.solve(
            self.model,
            load_solutions=False,  # loading raises where there is none
            raise_exception_on_nonoptimal_result=False,
            time_limit=self.clock.check(),
            rel_gap=gap,
            abs_gap=abs_gap,
            solver_options=options,
        )
        late = results.termination_condition == TerminationCondition.maxTimeLimit
        found = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
        if late:
            self.clock.ran_short = True
        if late and not found:
            raise OutOfTimeError
        if found:
            results.solution_loader.load_vars()
        return found


class _NamedSolver(Solver):
    """Any other solver that Pyomo's common interface knows by name."""

    def __init__(self, model: ConcreteModel, clock: Clock, scenario: Scenario) -> None:
        import pyomo.environ  # noqa: F401  (slow, and it registers the solvers)
        from pyomo.contrib.solver.common.factory import SolverFactory

        self.model, self.clock = model, clock
        name = scenario.solver.name.lower()
        known = [each for each in SolverFactory if each in (f"{name}_direct", name)]
        if not known:
            choices = ", ".join(sorted({each.partition("_")[0] for each in SolverFactory}))
            raise scenario.error("solver.name", f'Pyomo has no "{name}". It knows: {choices}.')
        self._solver = SolverFactory(max(known, key=len))
        if not self._solver.available():
            raise scenario.error("solver.name", f'"{name}" is not installed, or has no licence.')

    def solve(
        self, *, gap: float = 0, abs_gap: float = 1e-6, relaxed: bool = False, sure: bool = False
    ) -> bool:
        variables = self.model.component_data_objects(Var) if relaxed else ()
        whole = [(v, v.domain, v.bounds) for v in variables if v.is_integer()]
        for variable, _, bounds in whole:
            variable.domain, variable.bounds = Reals, bounds
        try:
            return self._run(gap, abs_gap, {})
        finally:
            for variable, domain, _ in whole:
                variable.domain = domain
