"""Solves a Pyomo model, within the time that the run has left."""

import threading
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import Any

import highspy
import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, Reals, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn

from cosim.base.arrays import Floats
from cosim.base.budget import Budget
from cosim.base.clock import Clock, OutOfTimeError
from cosim.base.settings import KNAPSACK_NODES, NODES, RESOLVES
from cosim.inputs.scenario import Scenario

_NEGLIGIBLE = 1e-6
_HIGHS_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "parallel": "off",  # or the search's path would depend on the machine's cores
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
    "mip_lp_age_limit": 0,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
    "presolve_rule_off": 1 << 15,  # probing
}
_WITH_A_BOUND = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kSolutionLimit
_capturing_output = threading.Lock()
# Columns and coefficients; then a row's two bounds, or an objective's constant and sense.
_Form = tuple[list[int], list[float], float, float]


def dot(coefficients: np.ndarray, variables: Sequence[Any] | np.ndarray) -> Any:
    used = np.flatnonzero(np.abs(coefficients) > _NEGLIGIBLE)
    terms = zip(
        coefficients[used].tolist(), (variables[index] for index in used.tolist()), strict=True
    )
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def values_of(variables: Iterable[Any]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def open_solver(
    model: ConcreteModel, scenario: Scenario, clock: Clock, is_a_knapsack: bool = False
) -> "Solver":
    """In a knapsack many solutions are almost equally good, and branching proves little."""
    if scenario.solver.name.lower() == "highs":
        return Solver(model, clock, KNAPSACK_NODES if is_a_knapsack else NODES, is_a_knapsack)
    return _NamedSolver(model, clock, scenario)


class Ending(Enum):
    """Of a loop that adds rows."""

    SOLVED = "solved"
    INFEASIBLE = "no solution"  # or none that beats the score given
    ROUND_LIMIT = "still breaking a limit at the last round"


def solve_with_lazy_rows(
    solver: "Solver",
    add_broken_limits: Callable[[], bool],
    budget: Budget,
    gap: float,
    relaxed: bool = False,
    beating: float | None = None,
) -> tuple[Ending, float]:
    """Most limits never bind, so a limit becomes a row only after a solution has broken it.

    Returns the last objective too. At the round limit that is a bound, and no solution's score.
    """
    score = -np.inf
    for _ in range(RESOLVES):
        if (found := solver.solve(gap, relaxed, beating)) is None:
            return Ending.INFEASIBLE, -np.inf
        score = found
        if not add_broken_limits():
            return Ending.SOLVED, score
        if budget.is_spent and not relaxed:
            break
    return Ending.ROUND_LIMIT, score


def check_solver(scenario: Scenario) -> None:
    open_solver(ConcreteModel(), scenario, Clock(np.inf))


class Solver:
    """HiGHS, which is handed the rows directly.

    Pyomo's own interface swaps the process's file descriptors at each solve, which hangs two
    threads and takes the output of the program around it. And its compiler of the matrix would
    go through every row again at each solve, where only a few are new.
    """

    def __init__(
        self, model: ConcreteModel, clock: Clock, nodes: int, rounds_the_lp: bool = False
    ) -> None:
        """A solve ends after so many `nodes` of branch and bound."""
        self.model, self.clock, self.nodes = model, clock, nodes
        self._rounds_the_lp = rounds_the_lp  # by HiGHS's heuristic RENS
        self._start: list[float] = []
        self._variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._forms: dict[Any, _Form] = {}

    def solve(
        self, gap: float = 0, relaxed: bool = False, beating: float | None = None
    ) -> float | None:
        """The objective of a solution, which is then in the variables. None proves nothing.

        The objective is maximised, to within `gap`. `relaxed` allows fractions.
        """
        options = _HIGHS_OPTIONS | {"mip_max_nodes": self.nodes, "solve_relaxation": relaxed}
        options |= {"mip_rel_gap": 0.0, "mip_abs_gap": float(gap)}
        options["mip_heuristic_run_rens"] = self._rounds_the_lp
        found = self._run(options)
        if found is None and beating is None:  # presolve has been known to err
            found = self._run(options | {"presolve": "off"})
        return found if found is not None and (beating is None or found > beating) else None

    def most_possible(self) -> float:
        """No solution scores more: what branch and bound has proven within its nodes."""
        options = _HIGHS_OPTIONS | {"mip_max_nodes": self.nodes, "mip_rel_gap": 0.0}
        highs = self._solved(options | {"mip_abs_gap": 0.0, "solve_relaxation": False})
        proven = -highs.getInfo().mip_dual_bound
        return proven if highs.getModelStatus() in _WITH_A_BOUND and proven >= 0 else np.inf

    def start_from_this_solution(self) -> None:
        """Later solves begin with the present solution in hand, for as long as it is feasible."""
        self._start = values_of(self._variables).tolist()

    def _solved(self, options: dict[str, Any]) -> highspy.Highs:
        highs = highspy.Highs()
        for name, value in (options | {"time_limit": float(self.clock.check())}).items():
            highs.setOptionValue(name, value)
        highs.passModel(self._matrix())
        if len(self._start) == len(self._variables) and not options["solve_relaxation"]:
            (start := highspy.HighsSolution()).col_value = self._start
            highs.setSolution(start)
        highs.cbMipInterrupt.subscribe(lambda _: None)  # Python sees a Ctrl-C only while it runs
        if highs.run() == highspy.HighsStatus.kError:
            highs.setOptionValue("threads", 0)  # the program around cosim has set their number
            highs.run()
        self.clock.work += _work_of(highs)
        return highs

    def _run(self, options: dict[str, Any]) -> float | None:
        highs = self._solved(options)
        late = highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        if not self._in_time(found, late):
            return None
        for variable, value in zip(self._variables, highs.getSolution().col_value, strict=True):
            variable.set_value(value, skip_validation=True)
        return -highs.getInfo().objective_function_value

    def _in_time(self, found: bool, late: bool) -> bool:
        self.clock.ran_short |= late
        if late and not found:
            raise OutOfTimeError
        return found

    def _linear(self, expression: Any) -> tuple[list[int], list[float], float]:
        terms = expression.args if type(expression) is LinearExpression else ()
        if terms and all(
            type(term) is MonomialTermExpression for term in terms
        ):  # as `dot` writes it
            pairs, constant = [term.args for term in terms], 0.0
        else:
            form = generate_standard_repn(expression, quadratic=False)
            pairs = list(zip(form.linear_coefs, form.linear_vars, strict=True))
            constant = form.constant
        row = dict[int, float]()
        for coefficient, variable in pairs:
            column = self._column_of(variable)
            row[column] = row.get(column, 0) + coefficient
        return list(row), list(row.values()), constant

    def _column_of(self, variable: Any) -> int:
        column = self._column.setdefault(id(variable), len(self._column))
        if column == len(self._variables):
            self._variables.append(variable)
        return column

    def _row_form(self, row: Any) -> _Form:
        if row not in self._forms:
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            columns, values, constant = self._linear(body)
            ends = -np.inf if low is None else low, np.inf if high is None else high
            self._forms[row] = columns, values, ends[0] - constant, ends[1] - constant
        return self._forms[row]

    def _objective_form(self) -> _Form:
        (objective,) = self.model.component_data_objects(Objective, active=True)
        if objective.name not in self._forms:
            self._forms[objective.name] = (*self._linear(objective.expr), objective.sense)
        return self._forms[objective.name]

    def _matrix(self) -> Any:
        rows = list(map(self._row_form, self.model.component_data_objects(Constraint, active=True)))
        columns, values, constant, sense = self._objective_form()
        cost, lp = np.zeros(len(self._variables)), highspy.HighsLp()
        cost[columns] = values
        lp.num_col_, lp.num_row_ = len(cost), len(rows)
        lp.col_cost_, lp.offset_ = cost * sense, constant * sense
        bounds = np.array([v.bounds for v in self._variables], dtype=float).reshape(-1, 2)
        lp.col_lower_ = np.nan_to_num(bounds[:, 0], nan=-np.inf)
        lp.col_upper_ = np.nan_to_num(bounds[:, 1], nan=np.inf)
        lp.row_lower_, lp.row_upper_ = [row[2] for row in rows], [row[3] for row in rows]
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[variable.is_integer()] for variable in self._variables]
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.cumsum([0] + [len(row[0]) for row in rows])
        lp.a_matrix_.index_ = [column for row in rows for column in row[0]]
        lp.a_matrix_.value_ = [value for row in rows for value in row[1]]
        return lp


def _work_of(highs: highspy.Highs) -> float:
    """About the seconds that the solve took, but the same on every machine."""
    entries, size = highs.getNumNz(), highs.getNumRow() + highs.getNumCol()
    pivots = highs.getInfo().simplex_iteration_count
    has_branched = highs.getInfo().mip_node_count >= 0
    return 4e-3 + 2e-6 * entries + pivots * (2e-8 * entries + 6e-8 * size + 8e-5 * has_branched)


class _NamedSolver(Solver):
    """Any other solver that Pyomo's common interface knows by name."""

    def __init__(self, model: ConcreteModel, clock: Clock, scenario: Scenario) -> None:
        import pyomo.environ  # noqa: F401  (slow, and it registers the solvers)
        from pyomo.contrib.solver.common.factory import SolverFactory

        super().__init__(model, clock, 0)
        name = scenario.solver.name.lower()
        known = [each for each in SolverFactory if each in (f"{name}_direct", name)]
        if not known:
            choices = ", ".join(sorted({each.partition("_")[0] for each in SolverFactory}))
            raise scenario.error("solver.name", f'Pyomo has no "{name}". It knows: {choices}.')
        self._solver = SolverFactory(max(known, key=len))
        if not self._solver.available():
            raise scenario.error("solver.name", f'"{name}" is not installed, or has no licence.')

    def _run(self, options: dict[str, Any]) -> float | None:
        from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

        variables = self.model.component_data_objects(Var) if options["solve_relaxation"] else ()
        whole = [(v, v.domain, v.bounds) for v in variables if v.is_integer()]
        for variable, _, bounds in whole:
            variable.domain, variable.bounds = Reals, bounds
        try:
            with _capturing_output:
                results = self._solver.solve(
                    self.model,
                    load_solutions=False,  # loading raises where there is none
                    raise_exception_on_nonoptimal_result=False,
                    time_limit=self.clock.check(),
                    abs_gap=options["mip_abs_gap"],
                )
            found = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
            self.clock.work += 0.1
            late = results.termination_condition == TerminationCondition.maxTimeLimit
            if not self._in_time(found, late):
                return None
            results.solution_loader.load_vars()
            return results.incumbent_objective
        finally:
            for variable, domain, _ in whole:
                variable.domain = domain
