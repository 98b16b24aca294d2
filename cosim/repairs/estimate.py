"""A quick estimate of the load that is off once some repairs are done. It ranks orders of repair.

Load with a normal way to the grid is on. Any other area has as much as its ties can carry, and what
they can carry is learnt from the re-plans, which know the limits and the cold load.
"""

import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.repairs.damage import DamageMap, Join


class SupplyEstimate:
    """A set of repairs is a number, with the bit of each fault that is repaired."""

    def __init__(self, problem: Problem) -> None:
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
        self._ratings = {name: unit.kw for name, unit in problem.network.generators.items()}
        self._most_kw: dict[str, float] = {}  # of each tie that has left load off
        self._carried_kw: dict[str, float] = {}  # the most that each tie was seen to carry
        self._usual_kw = math.inf
        self._known: dict[int, float] = {}
        self.steps_taken = 0  # a count of its work, so that a search can stop at the same place

    def repaired(self, faults_left: Sequence[str]) -> int:
        return sum(bit for fault, bit in self.bit.items() if fault not in faults_left)

    def worth_off(self, repaired: int) -> float:
        self.steps_taken += 1
        if repaired not in self._known:
            self.steps_taken += len(self._pieces)
            live = self._normally_fed(repaired)
            on = sum(self._worth[piece] for piece in live)
            for area, ties in self._areas(repaired, live):
                if kw := sum(self._kw[piece] for piece in area):
                    share = min(1, sum(self._room(tie.name) for tie in ties) / kw)
                    on += share * sum(self._worth[piece] for piece in area)
            self._known[repaired] = sum(self._worth) - on
        return self._known[repaired]

    def learn(self, state: State) -> None:
        """From the end of a re-plan. The ties of an area that it leaves short are full."""
        network, repaired = state.network, self.repaired(state.faults)
        on_kw = network.load_kw.clip(0) * state.on
        below = state.supply.summed_below(
            np.bincount(network.load_zones, on_kw, len(network.zone_buses)).astype(float)
        )
        carried = {bank[0]: float(below[zone]) for zone, bank in state.supply.feeds.items()}
        on_by_piece = self.damage.by_piece(on_kw)
        for area, ties in self._areas(repaired, self._normally_fed(repaired)):
            on, kw = on_by_piece[area].sum(), sum(self._kw[piece] for piece in area)
            through = {tie.name: carried.get(tie.name, 0.0) for tie in ties}
            for name, own in through.items():
                share = float(on * own / max(sum(through.values()), 1e-9))
                self._carried_kw[name] = max(share, self._carried_kw.get(name, 0))
                if on < kw - 1e-6:
                    self._most_kw[name] = share
        self._usual_kw = statistics.mean([*filter(None, self._most_kw.values())] or [math.inf])
        self._known.clear()

    def _room(self, tie: str) -> float:
        """A tie that has not been full is taken to be like those that have."""
        guess = max(self._ratings.get(tie, self._usual_kw), self._carried_kw.get(tie, 0))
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
