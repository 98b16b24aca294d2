"""What stage 1 knows of cold load: one sensible order of pick-up, and the states along it.

Large loads go first, since a load needs `peak` times its size in headroom when its turn comes.
Sections without load switches precede single loads, and a section precedes those that it feeds.
These states have every route live and some loads still off, so they say nothing of high voltage.
"""

import numpy as np

from cosim.arrays import Floats
from cosim.linear.contents import LoadGroup
from cosim.linear.flow import LIVE_ABOVE, LinearFlow
from cosim.linear.routes import Route
from cosim.scenario import ColdLoad

# A state is the rank of the group that is returning, or one of these.
SETTLED, SECTIONS_COLD, ALL_COLD = -1, -2, -3
_HEADROOM = 0.08  # a long queue has no time for each load to wait until the last has cooled
_MOST_STATES = 60  # smaller groups than these need next to no headroom


class PickUps:
    def __init__(self, flow: LinearFlow, cold_load: ColdLoad, at_once: bool = False) -> None:
        """With `at_once`, no section waits for another to cool."""
        self.at_once = at_once
        self.flow, self.peak = flow, cold_load.peak
        wait = flow.outage.scenario.switching.horizon_minutes / 3
        self.decayed = float(cold_load.factor(wait))
        groups = {
            number: column.item
            for number, column in enumerate(flow.columns)
            if isinstance(column.item, LoadGroup)
        }
        self.kw, self.value = np.zeros((2, len(flow.columns)))
        self.is_load, self.is_switchable = np.zeros((2, len(flow.columns)), dtype=bool)
        self.rank = np.full(len(flow.columns), -1)
        sections = self.section_rank = self._rank_sections()
        singles = dict.fromkeys(group for group in groups.values() if group.switchable)
        self.singles = sorted(singles, key=lambda group: -round(group.kw, 6))
        place = {group: len(flow.routes) + n for n, group in enumerate(self.singles)}
        for number, group in groups.items():
            self.kw[number], self.value[number] = group.kw, group.value
            self.is_load[number], self.is_switchable[number] = True, group.switchable
            route = flow.columns[number].route
            self.rank[number] = place[group] if group.switchable else sections[route]
        many = len(self.singles) > _MOST_STATES / 2
        self._peaks = self.peak + _HEADROOM * (self.peak - 1) * many * self.is_switchable

    def factors(self, state: int) -> Floats:
        """What each column's level is multiplied by in a state."""
        if state == SETTLED:
            demand = np.ones(len(self.rank))
        elif state == SECTIONS_COLD:
            demand = self.peak * ~self.is_switchable
        elif state == ALL_COLD:
            demand = np.full(len(self.rank), self.peak)
        else:
            demand = self.decayed * (self.rank < state) + self._peaks * (self.rank == state)
        return np.where(self.is_load, demand, 1.0)

    def states(self, levels: Floats) -> list[int]:
        """The states on the way to these settled levels."""
        if self.peak == 1:
            return [SETTLED]
        if self.at_once:
            return [SECTIONS_COLD, SETTLED]
        on = np.flatnonzero(self.is_load & (levels > LIVE_ABOVE))
        largest = on[np.argsort(-self.kw[on] * levels[on], kind="stable")[:_MOST_STATES]]
        last = self.rank[on].max(initial=SETTLED)
        return sorted({SETTLED, int(last), *self.rank[largest].tolist()})

    def _rank_sections(self) -> dict[Route, int]:
        """By the largest section that each one leads to, so that no child precedes its parent."""
        flow, largest = self.flow, dict[Route, float]()
        for route in reversed(flow.routes):
            own = sum(group.kw for _, group in flow.groups(route) if not group.switchable)
            largest[route] = max([own, *(largest[child] for child in route.children)])
        ranks: dict[Route, int] = {}
        for rank, route in enumerate(sorted(flow.routes, key=lambda route: -largest[route])):
            with_parent = route.link and route.link.is_bank and route.parent
            ranks[route] = ranks[with_parent] if with_parent else rank
        return ranks
