"""What the solver does not say for itself."""

import math

import pytest
from pyomo.core import Binary, ConcreteModel, Constraint, ConstraintList, Objective, Var, maximize

from cosim.base.budget import Budget
from cosim.base.clock import Clock, OutOfTimeError
from cosim.optimize.solver import Ending, Solver, solve_with_lazy_rows


def at_least(least):
    model = ConcreteModel()
    model.x = Var(domain=Binary)
    model.row = Constraint(expr=model.x >= least)
    model.goal = Objective(expr=-model.x, sense=maximize)
    return model


def solver_for(model):
    return Solver(model, Clock(math.inf), nodes=100)


def test_an_infeasible_model_is_an_answer_and_not_an_exception():
    assert solver_for(at_least(2)).solve() is None


def test_the_relaxation_and_the_milp_share_one_model():
    solver = solver_for(model := at_least(0.25))
    assert solver.solve(relaxed=True) == pytest.approx(-0.25)
    assert model.x.value == pytest.approx(0.25)
    assert solver.solve() == pytest.approx(-1)
    assert model.x.value == pytest.approx(1)


@pytest.mark.parametrize("is_hard", [False, True])
def test_a_solution_that_does_not_beat_the_incumbent_is_none(is_hard):
    solver = Solver(at_least(1), Clock(math.inf), 100, is_hard)
    assert solver.solve(beating=-0.5) is None
    assert solver.solve(beating=-1.5) == pytest.approx(-1)  # the row of the last solve is gone


def test_an_unexpected_infeasible_is_checked_without_presolve(monkeypatch):
    solver = solver_for(at_least(1))
    run = solver._run
    monkeypatch.setattr(solver, "_run", lambda given: run(given) if "presolve" in given else None)
    assert solver.solve() == pytest.approx(-1)


def test_no_solve_starts_once_the_time_is_up():
    clock = Clock(1, started=-1e9)
    with pytest.raises(OutOfTimeError):
        Solver(at_least(1), clock, 100).solve()
    assert clock.ran_short


@pytest.mark.parametrize(("work", "ending"), [(0, Ending.ROUND_LIMIT), (1, Ending.SOLVED)])
def test_a_loop_that_adds_rows_reports_no_success_once_its_budget_is_spent(work, ending):
    model = ConcreteModel()
    model.x, model.rows = Var(bounds=(0, 5)), ConstraintList()
    model.most = Objective(expr=model.x, sense=maximize)

    def add_a_row():
        return model.x.value > 3 and bool(model.rows.add(model.x <= model.x.value - 1) is not None)

    budget = Budget(Clock(60), work)
    assert solve_with_lazy_rows(Solver(model, budget.clock, 10), add_a_row, budget, 0)[0] == ending
