"""A quick estimate of the load that is off once some repairs are done. It ranks orders of repair.

Load with a normal way to the grid is on. Any other area has what its ties could feed by the linear
model. Each re-plan in AC corrects that.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, starmap

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.budget import Budget
from cosim.network.faults import taken_out_by
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.repairs.damage import DamageMap
from cosim.repairs.tie_supply import TieSupply

_WORK_OF_A_STEP = 7e-7
Area = tuple[int, ...]  # healthy pieces that have no normal way to the grid
LinearFigures = tuple[tuple[Area, float], ...]  # each area with a tie, and what stays off in it


class SupplyEstimate:
    """A set of repairs is a number, with the bit of each fault that is repaired."""

    def __init__(self, replay: SearchReplay, budget: Budget) -> None:
        """The `budget` is for the linear model."""
        self._replay, self._problem = replay.fork(), replay.problem
        self._clock, self._work_left = budget.clock, budget.work
        start = self._problem.start
        self.damage = damage = DamageMap(start, start.faults)
        self.bit = {fault: 1 << place for place, fault in enumerate(start.faults)}
        self._needs = [
            sum(self.bit[job] for job in damage.jobs_at.get(piece, ()))
            for piece in range(damage.count)
        ]
        self._joins: list[list[tuple[int, bool]]] = [[] for _ in range(damage.count)]
        for join in damage.joins:
            for near, far in (join.pieces, join.pieces[::-1]):
                self._joins[near].append((far, join.is_normal))
        self._pieces = [piece for piece, joins in enumerate(self._joins) if joins]
        # By piece: what the latest re-plan leaves off, and what it gains on the linear model.
        self._off_now: list[float] = self._worth_by_piece(~start.on).tolist()
        self._gained = [0.0] * damage.count
        self._is_hopeful, self._share_waited = False, _share_waited_on_a_tie(self._problem)
        self._linear: dict[int, LinearFigures] = {}
        self._latest_figure: dict[Area, float] = {}
        self._off_in_ac: dict[LinearFigures, float] = {}  # of all that supply could reach
        self._worth_off: dict[int, float] = {}

    def count_steps(self, steps: int) -> None:
        """Of a ranking, as work on the clock."""
        self._clock.work += steps * _WORK_OF_A_STEP

    def repaired(self, faults_left: Sequence[str]) -> int:
        return sum(bit for fault, bit in self.bit.items() if fault not in faults_left)

    def worth_off(self, repaired: int) -> float:
        if repaired not in self._worth_off:
            self.count_steps(len(self._pieces))
            figures = self._linear_figures(repaired)
            out_of_reach = sum(self._off_now) - _sum_of(self._off_now, self._reached(repaired))
            off = self._off_in_ac.get(figures, sum(starmap(self._expected_off, figures)))
            by_ties = max(0, sum(_sum_of(self._off_now, area) for area, _ in figures) - off)
            self._worth_off[repaired] = out_of_reach + off + self._share_waited * by_ties
        return self._worth_off[repaired]

    def go_on_from(self, end: State, is_hopeful: bool = False) -> None:
        """Learns from the end of a re-plan, which the orders that are ranked next start from.

        A search finds more than the linear figures. If the estimate `is_hopeful`, it takes half of
        what they leave off to come back, wherever no re-plan has shown otherwise.
        """
        repaired, off = self.repaired(end.faults), self._worth_by_piece(~end.on)
        self._off_now, self._is_hopeful = off.tolist(), is_hopeful
        if figures := self._linear_figures(repaired):
            self._gained = (self._off_despite_the_ties(repaired) - off).tolist()
            self._off_in_ac[figures] = _sum_of(self._off_now, self._reached(repaired))
        self._worth_off.clear()

    def _expected_off(self, area: Area, linear_figure: float) -> float:
        """What the latest re-plan has gained on the linear model here, the next ones keep."""
        gained = max(0, _sum_of(self._gained, area))
        return max(0, linear_figure / (2 if self._is_hopeful else 1) - gained)

    def _reached(self, repaired: int) -> list[int]:
        areas = (area for area, _ in self._linear_figures(repaired))
        return [*self._normally_fed(repaired), *chain.from_iterable(areas)]

    def _linear_figures(self, repaired: int) -> LinearFigures:
        """Once the budget is spent, an area keeps the last figure that it had, if it had any."""
        if repaired not in self._linear:
            areas = [area for area, has_a_tie in self._areas(repaired) if has_a_tie]
            latest = self._latest_figure
            if areas and self._work_left > 0:
                off = self._off_despite_the_ties(repaired)
                latest |= {area: float(off[list(area)].sum()) for area in areas}
            self._linear[repaired] = tuple((area, latest[area]) for area in areas if area in latest)
        return self._linear[repaired]

    def _off_despite_the_ties(self, repaired: int) -> Floats:
        network, work_before = self._problem.network, self._clock.work
        left = [fault for fault, bit in self.bit.items() if not bit & repaired]
        zones = self._ties.zones_fed(taken_out_by(network, left)) if self._ties else []
        self._work_left -= self._clock.work - work_before
        return self._worth_by_piece(~network.in_zones(zones))

    @cached_property
    def _ties(self) -> TieSupply | None:
        """None if there is no AC solution to start the linear model from."""
        repaired = self._replay.posed(self._problem.once_repaired())
        return None if repaired.frames[0].values is None else TieSupply(repaired, self._clock)

    def _worth_by_piece(self, loads: Flags) -> Floats:
        problem = self._problem
        return self.damage.by_piece(problem.worth.clip(0) * (problem.outage.served_before & loads))

    def _normally_fed(self, repaired: int) -> set[int]:
        live, queue = {self.damage.grid}, [self.damage.grid]
        for piece in queue:
            for far, is_normal in self._joins[piece]:
                if is_normal and far not in live and not self._needs[far] & ~repaired:
                    live.add(far)
                    queue.append(far)
        return live

    def _areas(self, repaired: int) -> Iterator[tuple[Area, bool]]:
        """The other healthy pieces that any switches join, and whether a tie leads there."""
        live = self._normally_fed(repaired)
        seen = set(live)
        for first in self._pieces:
            if first in seen or self._needs[first] & ~repaired:
                continue
            area, has_a_tie = [first], False
            seen.add(first)
            for piece in area:
                for far, _ in self._joins[piece]:
                    if far in live:
                        has_a_tie = True
                    elif far not in seen and not self._needs[far] & ~repaired:
                        seen.add(far)
                        area.append(far)
            yield tuple(sorted(area)), has_a_tie


def _share_waited_on_a_tie(problem: Problem) -> float:
    """Of one repair's time. A tie takes its load in waves, of which the first is the largest."""
    start, jobs = problem.start, problem.outage.jobs
    off = np.flatnonzero(problem.goal.restore)
    if not (len(off) and start.faults and problem.outage.plans_repairs):
        return 0
    cooling = problem.demand.curves.of(off).cooling_minutes(start.minute - start.off_since[off])
    repair_minutes = np.mean([jobs.minutes(fault) for fault in start.faults])
    return float(np.median(cooling) / max(3 * repair_minutes, np.median(cooling), 1))


def _sum_of(by_piece: Sequence[float], pieces: Iterable[int]) -> float:
    return sum(by_piece[piece] for piece in pieces)
