"""Which whole loads to pick up on settled routes: a knapsack with a few dozen limits.

Many sets of loads fill a feeder almost equally well, so branch and bound proves nothing in the
time that it has. Exchanging loads in the rounded LP solution comes nearer, and sooner.
"""

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.base.effort import BROKEN_ABOVE, PAIRED_LOADS

_LEAST_GAIN = 1e-6


def best_whole_loads(values: Floats, weights: Floats, room: Floats, shares: Floats) -> Flags:
    """The loads that are on, so that `weights @ on <= room`. It starts from these `shares`."""
    on, room = shares > 1 - 1e-6, room + BROKEN_ABOVE / 4
    while (excess := (weights @ on - room).clip(0)).any():
        relief = np.minimum(weights, excess[:, None]).sum(axis=0) * on
        if relief.max() <= 0:
            return on
        on[(relief / np.maximum(values, _LEAST_GAIN)).argmax()] = False
    while (better := _best_exchange(values, weights, room - weights @ on, on)) is not None:
        on = better
    return on


def _best_exchange(values: Floats, weights: Floats, spare: Floats, on: Flags) -> Flags | None:
    """The best exchange of one load for one; or else of one for two, or of two for one."""
    values, weights = np.append(values, 0), np.pad(weights, ((0, 0), (0, 1)))
    none = len(on)  # the last column stands for no load
    leaving, coming = np.append(np.flatnonzero(on), none), np.append(np.flatnonzero(~on), none)
    for sizes in ((1, 1), (1, 2), (2, 1)):
        off, new = _sets(leaving, values, sizes[0]), _sets(coming, values, sizes[1])
        gain = values[new].sum(axis=1) - values[off].sum(axis=1)[:, None]
        first, second = np.nonzero(gain > _LEAST_GAIN)
        for row in np.argsort(spare, kind="stable"):  # the tightest limit rules out the most
            added, freed = weights[row, new].sum(axis=1), weights[row, off].sum(axis=1)
            fits = added[second] - freed[first] <= spare[row]
            if not len(first := first[fits]):
                break
            second = second[fits]
        else:
            if len(first):
                best, changed = gain[first, second].round(6).argmax(), np.append(on, False)
                changed[off[first[best]]], changed[new[second[best]]] = False, True
                return changed[:-1]
    return None


def _sets(loads: Ints, values: Floats, size: int) -> Ints:
    """As rows: each load, or each pair of the smaller ones."""
    if size == 1:
        return loads[:, None]
    smaller = loads[np.argsort(values[loads], kind="stable")[:PAIRED_LOADS]]
    return smaller[np.column_stack(np.triu_indices(len(smaller), 1))]
