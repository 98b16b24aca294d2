"""Solves stage 2's model by tabu search, where a feeder has too many sections for branch and bound.

In the LP, a section comes on in small shares, which have next to no cold load. So its bound says
little, and a few nodes of branch and bound may leave a fifth of the load off. This search moves one
pick-up to another slot at a time, and always makes the best move that undoes no recent one. It may
break a limit on the way, at a price.
"""

import numpy as np

from cosim.base.arrays import Floats, Ints
from cosim.base.clock import Clock
from cosim.base.effort import BROKEN_ABOVE, LIMIT_PRICE_STEP, TABU_MOVES

# In units of effort, which are about a second each.
_PER_MOVE, _PER_VARIABLE_TRIED = 1.5e-4, 3e-9


class SlotSearch:
    """A schedule has the slot of each pick-up, and `slot_count` for one that stays off."""

    def __init__(
        self, parents: Ints, holdable: Ints, latest: Ints, slot_count: int, clock: Clock
    ) -> None:
        """By pick-up, parents first: what feeds it (or -1), and its `latest` slot.

        Each of the `holdable` pick-ups has a switch to open, if it comes on after its parent.
        """
        self._parents, self._holdable, self._latest = parents, holdable, latest
        self._never, self._clock = slot_count, clock
        self._feeds = np.eye(len(parents), dtype=bool)  # itself and all beyond it
        for child in np.flatnonzero(parents >= 0):
            self._feeds[:, child] |= self._feeds[:, parents[child]]
        self.effort_spent = 0.0

    def variables(self, schedules: Ints) -> Floats:
        """A row for each schedule, with the model's `on`, `opened` and `reclosed` in that order."""
        on = schedules[:, :, None] <= np.arange(self._never, dtype=schedules.dtype)
        held = schedules[:, self._holdable]
        opened = held > schedules[:, self._parents[self._holdable]]
        reclosed = opened & (held < self._never)
        return np.hstack([on.reshape(len(on), -1), opened, reclosed]).astype(float)

    def best(
        self, start: Ints, objective: Floats, rows: Floats, room: Floats, patience: int
    ) -> Ints | None:
        """The best schedule seen, of those with `rows @ variables <= room`.

        The search ends once so many moves in a row have found no better one.
        """
        weights = np.vstack([objective, rows]).T
        row_sizes = np.abs(rows).max(axis=1, initial=1e-9)
        now: Ints = start.astype(np.int8)  # small numbers are quicker to compare
        pick_ups = np.arange(len(start))
        tabu_until = np.zeros((len(start), self._never + 1))
        best, best_score, price = None, -np.inf, np.abs(objective).max()
        trials, move, last_gain = now[None], 0, 0
        while (move := move + 1) <= last_gain + patience:
            self._clock.check()
            results = self.variables(trials) @ weights
            self.effort_spent += _PER_MOVE + _PER_VARIABLE_TRIED * len(trials) * len(weights)
            scores = results[:, 0].round(6)
            excess = ((results[:, 1:] - room - BROKEN_ABOVE / 2).clip(0) / row_sizes).sum(axis=1)
            holding = np.where(excess == 0, scores, -np.inf)
            if holding[chosen := holding.argmax()] > best_score:
                best, best_score, last_gain = trials[chosen], holding[chosen], move
            else:
                is_tabu = ((tabu_until[pick_ups, trials] > move) & (trials != now)).any(axis=1)
                chosen = np.where(is_tabu, -np.inf, (scores - price * excess).round(6)).argmax()
            moved = trials[chosen] != now
            tabu_until[moved, now[moved]] = move + TABU_MOVES + move % TABU_MOVES
            price *= LIMIT_PRICE_STEP if excess[chosen] else 1 / LIMIT_PRICE_STEP
            trials = self._one_move_from(now := trials[chosen])
        return best

    def _one_move_from(self, now: Ints) -> Ints:
        """Each pick-up in each other slot: alone, or with all beyond it that came on with it.

        What feeds it comes no later, and what it feeds no sooner.
        """
        slot = np.arange(self._never + 1, dtype=now.dtype)[:, None]
        beyond, before = self._feeds[:, None], self._feeds.T[:, None]
        alone = np.where(beyond, np.maximum(now, slot), now)
        alone = np.where(before, np.minimum(alone, slot), alone)
        together = np.where(beyond & (now == now[:, None, None]), slot, alone)
        trials = np.vstack([alone[(alone != now).any(2)], together[(together != alone).any(2)]])
        return trials[(trials <= self._latest).all(axis=1)]
