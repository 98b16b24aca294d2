"""A quick estimate of the load that is off once some repairs are done. It ranks orders of repair.

Load with a normal way to the grid is on. Any other area has as much as its ties can carry, and what
they can carry is learnt from the re-plans, which know the limits and the cold load.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.clock import Clock
from cosim.network.elements import Network
from cosim.network.feeders import Feeders
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.repairs.damage import DamageMap, Join

_WORK_OF_A_STEP = 7e-7


class SupplyEstimate:
    """A set of repairs is a number, with the bit of each fault that is repaired."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._clock = clock
        start, served = problem.start, problem.outage.served_before
        self.damage = damage = DamageMap(start, start.faults)
        self.bit = {fault: 1 << place for place, fault in enumerate(start.faults)}
        self._kw = damage.by_piece(problem.network.load_kw.clip(0) * served).tolist()
        self._worth = damage.by_piece(problem.worth.clip(0) * served).tolist()
        self._needs = [
            sum(self.bit[job] for job in damage.jobs_at.get(piece, ()))
            for piece in range(damage.count)
        ]
        self._joins: list[list[tuple[int, Join]]] = [[] for _ in range(damage.count)]
        for join in damage.joins:
            for near, far in (join.pieces, join.pieces[::-1]):
                self._joins[near].append((far, join))
        self._pieces = [piece for piece, joins in enumerate(self._joins) if joins]
        feeders = Feeders(problem.network)
        self._feeder_of = feeders.of_zones(feeders.normal)
        self._ratings = {name: unit.kw for name, unit in problem.network.generators.items()}
        self._most_kw: dict[str, float] = {}  # of each tie that has left load off
        self._carried_kw: dict[str, float] = {}  # the most that each tie was seen to carry
        self._least_kw = math.inf  # of the ties that have been full
        self._known: dict[int, float] = {}

    def count_steps(self, steps: int) -> None:
        """Of a ranking, as work on the clock."""
        self._clock.work += steps * _WORK_OF_A_STEP

    def repaired(self, faults_left: Sequence[str]) -> int:
        return sum(bit for fault, bit in self.bit.items() if fault not in faults_left)

    def worth_off(self, repaired: int) -> float:
        if repaired not in self._known:
            self.count_steps(len(self._pieces))
            live = self._normally_fed(repaired)
            on = sum(self._worth[piece] for piece in live)
            for area, ties in self._areas(repaired, live):
                if kw := sum(self._kw[piece] for piece in area):
                    share = min(1, sum(self._room(tie.name) for tie in ties) / kw)
                    on += share * sum(self._worth[piece] for piece in area)
            self._known[repaired] = sum(self._worth) - on
        return self._known[repaired]

    def learn(self, state: State) -> None:
        """From the end of a re-plan. The ties of an area that it leaves short are full.

        So is a tie whose feeder has no room left for its own load, and that load counts against it.
        """
        network, repaired = state.network, self.repaired(state.faults)
        live, kw = self._normally_fed(repaired), network.load_kw.clip(0)
        below = state.supply.summed_below(_by_zone(network, kw * state.on))
        carried = {bank[0]: float(below[zone]) for zone, bank in state.supply.feeds.items()}
        off = kw * (state.outage.served_before & ~state.on)
        own_off = _by_zone(network, off * np.isin(self.damage.piece_of_load, list(live)))
        areas, off_by_piece = list(self._areas(repaired, live)), self.damage.by_piece(off)
        in_use = {
            tie.name: carried[tie.name]
            for _, ties in areas
            for tie in ties
            if carried.get(tie.name)
        }
        displaced = self._displaced_kw(state, in_use, own_off)
        for area, ties in areas:
            on = sum(self._kw[piece] for piece in area) - (short := off_by_piece[area].sum())
            total = sum(in_use.get(tie.name, 0) for tie in ties)
            is_full = short > 0 or any(displaced.get(tie.name) for tie in ties)
            for name in (tie.name for tie in ties):
                share = float(on * in_use.get(name, 0) / max(total, 1e-9))
                self._carried_kw[name] = max(share, self._carried_kw.get(name, 0))
                if is_full:
                    self._most_kw[name] = share - displaced.get(name, 0)
        useful = [most for most in self._most_kw.values() if most > 0]
        self._least_kw = min(useful, default=math.inf)
        self._known.clear()

    def _displaced_kw(
        self, state: State, carried_kw: Mapping[str, float], own_off: Floats
    ) -> dict[str, float]:
        """A feeder's own load that is off is shared among the ties that the feeder supplies.

        If it supplies none, it has made room for some other feeder, so all ties share that load.
        """
        supply, displaced = state.supply, defaultdict[str, float](float)
        near_side = {bank[0]: supply.parent[zone] for zone, bank in supply.feeds.items()}
        for zone in np.flatnonzero(own_off).tolist():
            feeder = self._feeder_of.get(zone)
            own = [tie for tie in carried_kw if self._feeder_of.get(near_side[tie]) == feeder]
            for tie in (ties := own or list(carried_kw)):
                displaced[tie] += own_off[zone] * carried_kw[tie] / sum(carried_kw[t] for t in ties)
        return displaced

    def _room(self, tie: str) -> float:
        """A tie that has not been full is taken to be like the weakest of those that have."""
        guess = max(self._ratings.get(tie, self._least_kw), self._carried_kw.get(tie, 0))
        return self._most_kw.get(tie, guess)

    def _normally_fed(self, repaired: int) -> set[int]:
        live, queue = {self.damage.grid}, [self.damage.grid]
        for piece in queue:
            for far, join in self._joins[piece]:
                if join.is_normal and far not in live and not self._needs[far] & ~repaired:
                    live.add(far)
                    queue.append(far)
        return live

    def _areas(self, repaired: int, live: set[int]) -> Iterator[tuple[list[int], list[Join]]]:
        """The other healthy pieces that any switches join, each area with its ties to live ones."""
        seen = set(live)
        for first in self._pieces:
            if first in seen or self._needs[first] & ~repaired:
                continue
            area, ties = [first], []
            seen.add(first)
            for piece in area:
                for far, join in self._joins[piece]:
                    if far in live:
                        ties.append(join)
                    elif far not in seen and not self._needs[far] & ~repaired:
                        seen.add(far)
                        area.append(far)
            yield area, ties


def _by_zone(network: Network, by_load: Floats) -> Floats:
    return np.bincount(network.load_zones, by_load, len(network.zone_buses)).astype(float)
