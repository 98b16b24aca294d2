"""Small networks on which one shortcut loses the answer, each with a plan that is known to hold."""

import pytest
from conftest import TESTS

import cosim

CASES = sorted((TESTS / "cases").glob("*/*.toml"))


@pytest.mark.parametrize("path", CASES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_plan_is_as_good_as_the_known_one(checked, path):
    plan, known = checked(path), cosim.validate(path, path.with_suffix(".json"))
    assert known.holds
    assert plan.bound.kw >= known.restored_kw
    if plan.scenario.puts_energy_first:
        assert plan.unserved_kwh <= 1.02 * known.unserved_kwh
    elif plan.restored_kw <= 1.01 * known.restored_kw:
        assert plan.restored_kw >= 0.99 * known.restored_kw
        assert plan.operations <= known.operations + 2
        assert plan.unserved_kwh <= 1.1 * known.unserved_kwh
