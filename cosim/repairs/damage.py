"""The network as a dispatcher sees it: the damaged places, and the healthy pieces between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np

from cosim.base.arrays import Floats
from cosim.network.elements import GRID, label_parts
from cosim.network.faults import taken_out_by
from cosim.network.state import State


@dataclass(frozen=True)
class Join:
    """A switch or a generator between two pieces."""

    name: str
    pieces: tuple[int, int]
    is_normal: bool  # normally closed


class DamageMap:
    """A piece is the place of some jobs, or else all the zones that normal switches join."""

    def __init__(self, state: State, jobs: Sequence[str]) -> None:
        network, outage = state.network, state.outage
        usable = np.append(outage.usable | state.supply.live, True)  # the last zone is the grid
        place = {job: min(taken_out_by(network, [job]).zones, default=job) for job in jobs}
        damaged = set(place.values())
        switches = [
            switch
            for name, switch in network.switches.items()
            if usable[list(switch.zones)].all()
            and (name in state.closed or name not in outage.rules.locked)
        ]
        inner = [s.zones for s in switches if s.closed and damaged.isdisjoint([s.name, *s.zones])]
        ends = np.array(inner, dtype=int).reshape(-1, 2).T % len(usable)
        self.piece_of_zone = np.unique(label_parts(len(usable), *ends), return_inverse=True)[1]
        piece = self.piece_of_zone.tolist()
        self.grid, self.count = piece[GRID], max(piece) + 1
        self.piece_of_load = self.piece_of_zone[network.load_zones]
        piece_of_switch, self.joins = dict[str, int](), list[Join]()
        for name in (name for name in damaged if isinstance(name, str)):
            piece_of_switch[name] = self.count + jobs.index(name)
        self.count += len(jobs)
        for switch in switches:
            near, far = (piece[zone] for zone in switch.zones)
            if switch.name in piece_of_switch:
                self.joins.append(Join(switch.name, (near, piece_of_switch[switch.name]), True))
                near = piece_of_switch[switch.name]
            if near != far:
                self.joins.append(Join(switch.name, (near, far), switch.closed))
        for name in network.generators:
            if name in state.closed or name not in outage.rules.locked:
                self.joins.append(Join(name, (self.grid, piece[network.zone_at(name)]), False))
        self.jobs_at: dict[int, list[str]] = {}
        for job, where in place.items():
            own = piece_of_switch[where] if isinstance(where, str) else piece[where]
            self.jobs_at.setdefault(own, []).append(job)

    def by_piece(self, by_load: Floats) -> Floats:
        return np.bincount(self.piece_of_load, by_load, self.count).astype(float)

    def graph(self, ties: bool) -> nx.Graph:
        graph = nx.Graph(join.pieces for join in self.joins if ties or join.is_normal)
        graph.add_node(self.grid)
        return graph

    def normal_feeds(self) -> dict[int, int]:
        """For each piece that has a normal way to the grid, the piece that feeds it."""
        return dict(nx.bfs_predecessors(self.graph(ties=False), self.grid))

    def unavoidable_feeds(self) -> dict[int, int]:
        """For each piece that has any way to the grid, the nearest piece on all of those ways."""
        found = nx.immediate_dominators(self.graph(ties=True).to_directed(), self.grid)
        return {piece: above for piece, above in found.items() if piece != self.grid}

    def jobs_above(self, piece: int, feeds: Mapping[int, int]) -> Iterator[str]:
        """The jobs in a piece and in those that feed it, the nearest first."""
        while piece in feeds:
            yield from self.jobs_at.get(piece, ())
            piece = feeds[piece]

    def best_order_for_one_crew(
        self, feeds: Mapping[int, int], worth: Floats, minutes: Mapping[str, float]
    ) -> list[str]:
        """The exact optimum where each piece waits for the jobs above it, and travel is equal.

        The run of jobs that gains most per minute is best done straight after the job above it, so
        the two are merged into one run, until one is left (Horn 1972; Tan and others 2019).
        """
        above: dict[str, str | None] = dict.fromkeys(minutes)
        gain = dict.fromkeys([None, *minutes], 0.0)
        for piece in feeds:
            chain = [job for job in self.jobs_above(piece, feeds) if job in minutes]
            gain[chain[0] if chain else None] += worth[piece]
            above.update(pairwise(chain))
        runs: dict[str | None, list[str]] = {None: [], **{job: [job] for job in minutes}}
        length = {job: minutes[job] if job else 0.0 for job in runs}
        while heads := [job for job in runs if job]:
            head = max(heads, key=lambda job: round(gain[job] / (length[job] + 1e-9), 9))
            parent = above[head]
            while parent not in runs:
                parent = above[parent or ""]
            runs[parent] += runs.pop(head)
            gain[parent], length[parent] = gain[parent] + gain[head], length[parent] + length[head]
        return runs[None]
