"""The columns of a linear flow, and their levels at any minute: eq. (3) to (5)."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cosim.base.arrays import Flags, Floats, Ints
from cosim.linear.contents import Block, Role
from cosim.linear.routes import Load, Route, RouteMap, Topology
from cosim.network.demand import SETTLED

_NO_LOADS = np.zeros(0, dtype=int)


class Columns:
    """One for each route, which says that it is live, and one for each block on it."""

    def __init__(self, route_map: RouteMap, routes: Sequence[Route]) -> None:
        self.problem, self.demand = route_map.problem, route_map.problem.demand
        self.items: list[tuple[Route, Block | None]] = []
        self.of: dict[Route, slice] = {}
        for route in routes:
            self.of[route] = slice(len(self.items), len(self.items) + 1 + len(route.blocks))
            self.items += [(route, block) for block in (None, *route.blocks)]
        self.index = {item: column for column, item in enumerate(self.items)}
        blocks = [block for _, block in self.items]
        self.live: Ints = np.array([self.of[route].start for route, _ in self.items], dtype=int)
        self.is_lost: Flags = np.array([bool(b and b.is_lost) for b in blocks], dtype=bool)
        self.is_switched: Flags = np.array([bool(b and b.is_switched) for b in blocks], dtype=bool)
        self.leader: Ints = np.where(self.is_switched, np.arange(len(blocks)), self.live)
        self.kw: Floats = np.array([b.kw if b else 0.0 for b in blocks]) * self.is_lost
        self.peak_kw: Floats = self.is_lost * np.array(
            [self.problem.network.peak_kw[b.loads].sum() if b else 0.0 for b in blocks]
        )
        self.value: Floats = np.array([b.value if b else 0.0 for b in blocks])
        self.delay: Floats = np.array([self._delay(*item) for item in self.items])
        self._off_since, self._cold_since, self._minutes_off = (
            np.array(
                [
                    (b.off_since, b.cold_since, b.minutes_off) if b else (0, -np.inf, 0)
                    for b in blocks
                ]
            )
            .reshape(-1, 3)
            .clip(-SETTLED)
            .T
        )
        self._not_before: Floats = np.array(
            [b.runs_from if b and route.is_present else -np.inf for route, b in self.items]
        )
        may_be_cold = (b if b and (b.is_lost or b.minutes_off) else None for b in blocks)
        loads = [block.loads if block else _NO_LOADS for block in may_be_cold]
        self.curves = self.demand.curves.averaged(loads, self.problem.network.load_kw)
        flat = np.eye(1, len(self.problem.network.shapes))[0]
        self._shape_shares = np.array([b.shape_shares if b else flat for b in blocks]).reshape(
            -1, len(flat)
        )

    def __len__(self) -> int:
        return len(self.items)

    def levels(
        self, since: Floats, minutes: ArrayLike, which: Ints | slice = slice(None)
    ) -> Floats:
        """A row for each minute. `since` is when each column comes on, and may have rows too."""
        minutes = np.asarray(minutes, dtype=float)[..., None]
        arrival = np.maximum(since, -SETTLED) + self.delay[which]
        on = np.maximum(arrival, self._not_before[which]) <= minutes
        return on * self.cold(since, minutes, which) * self.shapes(minutes[..., 0], which)

    def cold(self, since: Floats, minutes: ArrayLike, which: Ints | slice = slice(None)) -> Floats:
        """The cold-load factor. Load that is moved, or is soon back, keeps its earlier curve."""
        arrival = np.clip(since, -SETTLED, SETTLED)
        off = arrival - self._off_since[which]
        is_cold_anew = self.is_lost[which] & self.demand.is_cold(off)
        came_back = np.where(is_cold_anew, arrival, self._cold_since[which])
        off = np.where(is_cold_anew, off, self._minutes_off[which])
        factor = self.curves.of(which).factor(np.asarray(minutes) - came_back, off)
        return np.where(self.demand.is_cold(off), factor, 1)

    @cached_property
    def highest(self) -> Floats:
        """The highest level of each column."""
        return self.curves.peak * np.abs(
            self.shapes(self.demand.check_minutes() or [self.problem.start.minute])
        ).max(axis=0)

    @cached_property
    def cooling_minutes(self) -> float:
        """After which most of a pick-up's cold load has gone, and the next can follow."""
        lost = np.flatnonzero(self.is_lost | (self._minutes_off > 0))
        curves, off = self.curves.of(lost), self.problem.start.minute - self._off_since[lost]
        minutes = curves.cooling_minutes(off)
        return max(1.0, float(np.median(minutes))) if len(minutes) else 1.0

    def shapes(self, minutes: ArrayLike, which: Ints | slice = slice(None)) -> Floats:
        return self.demand.shapes(minutes).real @ self._shape_shares[which].T

    def healthy_kw(self, feeder: Route) -> Floats:
        """Of each column on this feeder, the kW that have supply at the start."""
        return np.array(
            [
                block.kw if block and not block.is_lost and route.feeder is feeder else 0.0
                for route, block in self.items
            ]
        )

    def is_large(self, share: float) -> Flags:
        """Which columns have more than this share of the lost load."""
        return self.kw >= share * self.problem.network.load_kw[self.problem.goal.restore].sum()

    def within(self, topology: Topology) -> Flags:
        """Which columns are on in a topology."""
        loads = topology.loads
        live = np.array([route in topology.routes for route, _ in self.items], dtype=bool)
        return live & (
            ~self.is_switched | np.array([item in loads for item in self.items], dtype=bool)
        )

    def of_pick_ups(self, pick_ups: Iterable[Route | Load]) -> Ints:
        """The columns that come on with these routes and switched loads."""
        found = []
        for pick_up in pick_ups:
            if isinstance(pick_up, Route):
                found += [
                    c
                    for c in range(self.of[pick_up].start, self.of[pick_up].stop)
                    if not self.is_switched[c]
                ]
            else:
                found.append(self.index[pick_up])
        return np.array(found, dtype=int)

    def feeding(self, column: int) -> list[int]:
        """The columns of the routes that must be live before this one, the nearest first."""
        route, block = self.items[column]
        return [self.of[above].start for above in reversed(route.lineage[: None if block else -1])]

    def loads(self, which: Ints) -> list[Load]:
        return [(route, block) for route, block in map(self.items.__getitem__, which) if block]

    def lumped(self, which: Flags) -> Ints:
        """As `leader`, with those of these columns as one that share a route and a priority."""
        leader, first = self.leader.copy(), dict[tuple[int, float], int]()
        for column in np.flatnonzero(which).tolist():
            density = round(self.value[column] / max(self.kw[column], 1e-9), 6)
            leader[column] = first.setdefault((self.live[column], density), column)
        return leader

    def in_order(self, routes: Iterable[Route]) -> list[Route | Load]:
        """These routes and their switched loads, in the order of pick-up."""
        own = (c for route in routes for c in range(self.of[route].start, self.of[route].stop))
        leaders = sorted((c for c in own if self.leader[c] == c), key=self.order.__getitem__)
        return [
            (route, block) if block else route
            for route, block in map(self.items.__getitem__, leaders)
        ]

    @cached_property
    def order(self) -> Ints:
        """Each column's place in the order of pick-up, unless stage 2 finds a better one.

        It is by priority, then by cold load.

        Cold load needs room in proportion to its size, so the small loads are left to fill up.
        A route comes as early as the most urgent load beyond it, and before that load.
        """
        density = np.round(self.value / np.maximum(self.kw, 1e-9), 6)
        surplus = (self.kw * (self.curves.peak - 1 + 1e-3)).round(6)
        urgency = list(zip(density.tolist(), surplus.tolist(), strict=True))
        for column in reversed(range(len(self))):
            route, block = self.items[column]
            if block or route.parent:
                above = self.of[route if block else route.parent].start  # type: ignore[index]
                urgency[above] = max(urgency[above], urgency[column])
        leader = self.leader.tolist()
        ranked = sorted(set(leader), key=lambda column: (urgency[column], -column), reverse=True)
        place = dict(zip(ranked, range(len(ranked)), strict=True))
        return np.array([place[column] for column in leader], dtype=int)

    def _delay(self, route: Route, block: Block | None) -> float:
        """Rule 8: how long after its route a block comes on."""
        if not block or block.role not in (Role.PV, Role.GENERATION) or route.is_present:
            return 0.0
        scenario = self.problem.scenario
        if route.lineage[0].generator:
            return np.inf
        keeps_running = not route.section.dark and block.runs_from < np.inf
        if scenario.switching.transfer == "closed" and keeps_running:
            return 0.0
        return self.problem.timeline.pv_reconnect_minutes if block.role == Role.PV else np.inf
