"""The linear model's levels at any minute, part of the way through a plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Floats
from cosim.linear.moves import Move, concerns
from cosim.linear.pickups import PickUps
from cosim.linear.routes import Route


@dataclass(frozen=True, eq=False)
class Forecast:
    pickups: PickUps
    settings: dict[Route, Floats]  # those still to be made
    live: frozenset[Route]
    fixed: Floats  # the levels of all but the loads
    since: Floats  # by column: when its loads returned, or infinity

    @classmethod
    def at_the_start(cls, pickups: PickUps, target: Floats) -> Self:
        flow = pickups.flow
        present = frozenset(route for route in flow.routes if route.is_present)
        never = np.full(len(target), np.inf)
        return cls(pickups, flow.settings(target), present, flow.levels(present), never)

    def levels(self, minutes: ArrayLike) -> Floats:
        """A column for each minute."""
        minutes, on = np.atleast_1d(minutes), np.flatnonzero(self.since < np.inf)
        levels = np.repeat(self.fixed[:, None], len(minutes), axis=1)
        levels[on] = self.factor(self.since[on, None], minutes)
        return levels

    def factor(self, since: ArrayLike, minute: ArrayLike) -> Floats:
        """The demand at one minute of a lost load that returned at another."""
        scenario = self.pickups.flow.outage.scenario
        cold = np.add(since, scenario.outage_minutes) > scenario.cold_load.after_minutes
        return np.where(cold, scenario.cold_load.factor(np.subtract(minute, since)), 1.0)

    def after(self, move: Move, minute: float) -> "Forecast":
        flow, pickups = self.pickups.flow, self.pickups
        own, touched = flow.levels(move.routes), [*move.routes, *move.replaced]
        due = [route for route in self.settings if concerns(route, touched)]
        fixed = self.fixed + own * ~pickups.is_load - flow.levels(move.replaced)
        firm = (own > 0) & pickups.is_load & ~pickups.is_switchable
        return Forecast(
            pickups,
            {route: levels for route, levels in self.settings.items() if route not in due},
            self.live.difference(move.replaced).union(move.routes),
            fixed + sum(self.settings[route] for route in due),
            np.where(firm, minute, self.since),
        )

    def with_loads(self, columns: Sequence[int], minute: float) -> "Forecast":
        since = self.since.copy()
        since[list(columns)] = minute
        return replace(self, since=since)
