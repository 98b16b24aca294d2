"""What the solver does not say for itself."""

import math

import pytest
from pyomo.core import Binary, ConcreteModel, Constraint, Objective, Var

from cosim.clock import Clock, OutOfTimeError
from cosim.optimize.solver import Solver


def at_least(least):
    model = ConcreteModel()
    model.x = Var(domain=Binary)
    model.row = Constraint(expr=model.x >= least)
    model.goal = Objective(expr=model.x)
    return model


def test_an_infeasible_model_is_an_answer_and_not_an_exception():
    assert not Solver(at_least(2), Clock(math.inf)).solve()


def test_the_relaxation_and_the_milp_share_one_model():
    solver = Solver(model := at_least(0.25), Clock(math.inf))
    assert solver.solve(relaxed=True)
    assert model.x.value == pytest.approx(0.25)
    assert solver.solve()
    assert model.x.value == pytest.approx(1)


def test_an_unexpected_infeasible_is_checked_without_presolve(monkeypatch):
    solver = Solver(at_least(1), Clock(math.inf))
    run = solver._run
    monkeypatch.setattr(
        solver, "_run", lambda *given: given[-1]["presolve"] == "off" and run(*given)
    )
    assert not solver.solve()
    assert solver.solve(sure=True)


def test_no_solve_starts_once_the_time_is_up():
    clock = Clock(1, started=-1e9)
    with pytest.raises(OutOfTimeError):
        Solver(at_least(1), clock).solve()
    assert clock.ran_short
