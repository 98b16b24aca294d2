"""Chooses which single loads to pick up at a minute, without spoiling what is still to come."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.linear.moves import Move
from cosim.linear.pickups import PickUps
from cosim.linear.rows import LimitRows
from cosim.planning.forecast import Forecast

_MOST_PASSES = 8
_COMFORT = 0.25  # of its cold part; a load with less room than this to spare has a long wait


class Packer:
    """Loads queue: stage 1's choices first, and the largest of those first.

    A load may jump the queue only if that leaves room for each one that it passes.
    """

    def __init__(
        self, rows: LimitRows, pickups: PickUps, target: Floats, moves: Sequence[Move]
    ) -> None:
        self.rows, self.scenario = rows, rows.flow.outage.scenario
        singles = [
            column
            for move in moves
            for route in move.routes
            for column, group in rows.flow.groups(route)
            if group.switchable
        ]

        def place(column: int) -> tuple[float, ...]:
            share, kw = target[column], pickups.kw[column]
            if share > 0.999:
                return 0, -kw
            return 1 + (share < 0.001), -round(pickups.value[column] / (kw or 1), 6), -kw

        self.queue = sorted(singles, key=place)
        self.wanted = {column for column in singles if place(column)[0] == 0}

    def waiting(self, forecast: Forecast) -> list[int]:
        return [column for column in self.queue if forecast.since[column] == np.inf]

    def choose(
        self, now: Forecast, minute: float, coming: Sequence[tuple[Move, float]]
    ) -> list[int]:
        """The columns to pick up. `coming` are the moves still to be made, with their minutes."""
        columns, waiting = self.rows.flow.columns, self.waiting(now)
        ready = {column for column in waiting if columns[column].route in now.live}
        if not ready:
            return []
        cold, horizon = self.scenario.cold_load, self.scenario.switching.horizon_minutes
        outlook = [(now, minute), (now, minute + cold.hold_minutes + 1)]
        for move, when in coming:
            outlook.append((outlook[-1][0].after(move, when), when))
        last, when = outlook[-1]
        outlook.append((last, max(when, minute + (horizon - minute) * 0.6)))
        routes = frozenset().union(*(forecast.live for forecast, _ in outlook))
        levels = np.hstack([forecast.levels(when) for forecast, when in outlook])
        factors = now.factor(minute, [when for _, when in outlook])
        for _ in range(_MOST_PASSES):
            limits = [limit for limit in self.rows.known if limit.route in routes]
            matrix, bounds = self.rows.matrix(limits)
            room = np.maximum(0, bounds[:, None] - matrix @ levels)
            flags = [c in ready for c in waiting], [c in self.wanted for c in waiting]
            picked = _fill(room, matrix[:, waiting].T, factors, *flags)
            chosen = [waiting[place] for place in picked]
            trial, known = levels.copy(), len(self.rows.known)
            trial[chosen] = factors
            if not (chosen and self.rows.violated(trial)) or len(self.rows.known) == known:
                break
        return chosen


def _fill(
    room: Floats, needs: Floats, factors: Floats, ready: list[bool], wanted: list[bool]
) -> list[int]:
    """One pass down the queue. `room` has a column for now, soon, each move and the end."""
    picked, peak, settled = [], factors[0], factors[-1]
    comfortable = peak + _COMFORT * (peak - 1)
    end, spare = room[:, -1].copy(), np.full(len(room), np.inf)
    for place, need in enumerate(needs):
        if (peak * need > end + 1e-9).any():
            continue  # it can never come
        taken = np.outer(need, factors)
        if ready[place] and (taken <= room + 1e-9).all() and (need <= spare + 1e-9).all():
            picked.append(place)
            room -= taken
            spare -= need
        elif wanted[place] or (comfortable * need <= end).all():
            left = np.maximum(0, end - comfortable * need)
            spare = np.where(need > 1e-6, np.minimum(spare, left), spare)
            if ready[place] and (peak * need <= room[:, 1]).all():
                room[:, 1] -= peak * need  # its turn comes soon
        else:
            continue  # smaller loads will fill its place sooner
        end -= settled * need
    return picked
