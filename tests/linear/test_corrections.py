"""What one state in AC teaches the linear model. Excesses and errors are in tolerances."""

from types import SimpleNamespace

import numpy as np

from cosim.linear.corrections import _error_at_the_limit
from cosim.network.gauges import Kind


def test_a_deep_sag_behind_regulators_rules_out_its_own_state_and_little_more():
    low_voltages = {"kind": np.full(2, Kind.VOLTAGE), "sign": np.full(2, -1)}
    sizes = {"room": np.full(2, 100.0), "is_rating": np.full(2, False)}
    flow = SimpleNamespace(map=SimpleNamespace(band=8), **low_voltages, **sizes)
    linear, ac = np.array([-36.0, -36]), np.array([2.0, 70])
    assert (linear + _error_at_the_limit(flow, linear, ac)).tolist() == [2, 10]
