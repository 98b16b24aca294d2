"""The choice of whole loads, beside trying every set of them."""

from itertools import product

import numpy as np
import pytest

from cosim.base.effort import BROKEN_ABOVE
from cosim.optimize.whole_loads import best_whole_loads


@pytest.mark.parametrize("start", [0.0, 1.0], ids=["all off", "all on"])
def test_it_keeps_every_limit_and_comes_near_the_best_set(start):
    every_set, shares_of_the_best = np.array(list(product((0, 1), repeat=12))), []
    for dice in map(np.random.default_rng, range(30)):
        kw = dice.uniform(5, 50, 12)
        weights = kw * dice.uniform(0.8, 1.2, (3, 12))
        room = weights.sum(axis=1) * dice.uniform(0.3, 0.7)
        on = best_whole_loads(kw, weights, room, np.full(12, start))
        assert (weights @ on <= room + BROKEN_ABOVE).all()
        fitting = every_set[(every_set @ weights.T <= room).all(axis=1)]
        shares_of_the_best.append(kw @ on / (fitting @ kw).max())
    assert np.mean(shares_of_the_best) > 0.98


def test_it_gives_up_one_load_for_two():
    kw = np.array([6.0, 5.0, 5.0])
    on = best_whole_loads(kw, kw[None], np.array([10.0]), np.array([1, 0.8, 0]))
    assert on.tolist() == [False, True, True]


def test_it_gives_up_two_loads_for_one():
    kw = np.array([4.0, 4.0, 10.0])
    on = best_whole_loads(kw, kw[None], np.array([10.0]), np.array([1, 1, 0.2]))
    assert on.tolist() == [False, False, True]
