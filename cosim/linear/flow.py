"""The linear power flow over a tree of routes: every limit as a row over one vector of levels.

A level belongs to a column. It is 1 for a live route, or the multiple of its normal power that
a block on that route draws.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property, partial

import numpy as np

from cosim.base.arrays import Complexes, Flags, Floats, Ints
from cosim.linear.columns import Columns
from cosim.linear.limits import magnitudes
from cosim.linear.response import Response
from cosim.linear.routes import Route, RouteMap, Topology
from cosim.network.gauges import MAGNITUDES

_WORK_OF_A_ROUTE, _WORK_OF_A_WEIGHT = 2e-4, 4e-8


class LinearFlow:
    """Only the `feeders` and the substations get rows. The others draw their normal load."""

    def __init__(
        self, route_map: RouteMap, routes: Iterable[Route], feeders: Collection[Route]
    ) -> None:
        self.map, self._children = route_map, defaultdict[Route | None, list[Route]](list)
        self._all = sorted(routes, key=lambda route: route.number)
        for route in self._all:
            self._children[route.parent].append(route)
        self._active = {above for feeder in feeders for above in feeder.lineage}
        self.routes = [each for root in self._children[None] for each in self._subtree(root)]
        self.columns = Columns(route_map, self.routes)
        self._inflow: dict[Route, Complexes] = {}
        self._end: dict[Route, int] = {}
        flows_in: dict[Route, Complexes] = {}
        for route in reversed(self.routes):
            below = self._below(route)
            self._end[route] = self._end[below[-1]] if below else self.columns.of[route].stop
            flows_in[route] = self._flows_in(route)
            self._inflow[route] = route_map.response(route).inflow @ flows_in[route]
        self.steady = [route for route in self._all if route not in self._inflow]
        self._build_rows(flows_in)
        route_map.clock.work += _WORK_OF_A_ROUTE * len(self._all)
        route_map.clock.work += _WORK_OF_A_WEIGHT * self.weights.size

    def excess(self, levels: Floats, errors: Floats) -> Floats:
        """How far beyond each limit these levels go, in tolerances. States are further columns."""
        room = (self.room - errors).reshape(-1, *[1] * (levels.ndim - 1))
        return magnitudes(self.weights @ levels.astype(np.float32), self.is_rating) - room

    @cached_property
    def at_no_load(self) -> Floats:
        """The left side of each limit, with no more than the source's own section live."""
        roots = [self.columns.of[route].start for route in self.routes if not route.parent]
        return self.weights[:, roots].sum(axis=1).real

    def amps_into(self, route: Route, levels: Floats) -> float:
        """On the worst phase of the switch that feeds it, at nominal voltage."""
        network, columns = self.map.network, slice(self.columns.of[route].start, self._end[route])
        kva = np.abs(self._inflow[route] @ levels[columns]).max()
        return float(kva * np.sqrt(3) / network.buses[network.buses_of(route.switches[0])[0]].kv)

    def beyond(self, head: Route) -> list[Route]:
        """A route and all that it could feed."""
        found = [head]
        for route in found:
            found += self._below(route)
        return found

    def _subtree(self, root: Route) -> list[Route]:
        """Parents come first, and each subtree is contiguous."""
        found, stack = [], [root] if root in self._active else []
        while stack:
            found.append(route := stack.pop())
            stack += reversed(self._below(route))
        return found

    def _below(self, route: Route) -> list[Route]:
        return [child for child in self._children[route] if child.feeder in self._active]

    def _flows_in(self, route: Route) -> Complexes:
        """A route's inputs, but for voltage and taps, over the columns of its subtree."""
        response, own = self.map.response(route), self.columns.of[route]
        inputs = np.zeros((response.entry.stop, self._end[route] - own.start), dtype=complex)
        inputs[: own.stop - own.start, : own.stop - own.start] = np.eye(own.stop - own.start)
        for child in self._children[route]:
            assert child.link
            if child in self._inflow:
                start = self.columns.of[child].start - own.start
                inputs[response.exits[child.link], start : self._end[child] - own.start] = (
                    self._inflow[child]
                )
            else:
                inputs[response.exits[child.link], 0] += self._steady_inflow(child)
        return inputs

    def _steady_inflow(self, head: Route) -> Complexes:
        """Of a feeder that is not in question, at its normal load."""
        below, inflow = [head], dict[Route, Complexes]()
        for route in below:
            below += self._children[route]
        for route in reversed(below):
            response = self.map.response(route)
            inputs = np.zeros(response.entry.stop, dtype=complex)
            inputs[: 1 + len(route.blocks)] = [1, *(b.runs_from < np.inf for b in route.blocks)]
            for child in self._children[route]:
                assert child.link
                inputs[response.exits[child.link]] = inflow[child]
            inflow[route] = response.inflow @ inputs
        return inflow[head]

    def _build_rows(self, flows_in: dict[Route, Complexes]) -> None:
        """Carries the voltages down the tree."""
        limits = [self.map.response(route).limits for route in self.routes]
        ends = np.cumsum([0] + [len(each.gauge) for each in limits]).tolist()
        self.rows_of = {
            r: slice(a, b) for r, a, b in zip(self.routes, ends, ends[1:], strict=False)
        }
        self.weights = np.zeros((ends[-1], len(self.columns)), dtype=np.complex64)
        entry_voltage: dict[Route, Complexes] = {}
        for route, own in zip(self.routes, limits, strict=True):
            response = self.map.response(route)
            beyond = slice(self.columns.of[route].start, self._end[route])
            flows = flows_in[route][: response.taps.start]
            at_the_entry = entry_voltage.pop(route, None)
            if at_the_entry is None:
                at_the_entry = np.zeros((len(response.inflow), len(self.columns)), dtype=complex)
            answer = partial(_answer, response, flows, beyond, at_the_entry)
            taps = answer(response.tap_rows, None).real if len(response.tap_rows) else None
            self.weights[self.rows_of[route]] = answer(own.weights, taps)
            for child in self._below(route):
                assert child.link
                entry_voltage[child] = answer(response.exit_voltages[child.link], taps)
        none = np.zeros(0, dtype=int)
        self.gauge: Ints = np.concatenate([none, *(each.gauge for each in limits)])
        self.sign: Ints = np.concatenate([none, *(each.sign for each in limits)])
        self.room: Floats = np.concatenate([np.zeros(0), *(each.room for each in limits)])
        self.route: Ints = np.repeat(np.arange(len(limits)), np.diff(ends))
        place = {route: index for index, route in enumerate(self.routes)}
        self.parents = [place[route.parent or route] for route in self.routes]
        self.live_column: Ints = np.array(
            [self.columns.of[r].start for r in self.routes], dtype=int
        )[self.route]
        self.kind: Ints = self.map.ranges.gauges.kind[self.gauge]
        self.is_rating: Flags = np.isin(self.kind, MAGNITUDES)
        self.cold_room = self._room_gained_while_cold()

    def _room_gained_while_cold(self) -> Floats:
        """By limit, in tolerances: what `limits.while_cold` adds to its room."""
        ranges = self.map.ranges
        if not (cold := ranges.while_cold):
            return np.zeros(len(self.room))
        normal, wider = (
            np.where(self.sign > 0, each.high[self.gauge], -each.low[self.gauge])
            for each in (ranges, cold)
        )
        return (wider - normal) / ranges.tolerance[self.gauge]


def _answer(
    response: Response,
    flows: Complexes,
    beyond: slice,
    entry_voltage: Complexes,
    rows: Complexes,
    taps: Floats | None,
) -> Complexes:
    """These rows of a response, over all columns. Only the columns `beyond` flow through it."""
    answer = rows[:, response.entry] @ entry_voltage
    answer[:, beyond] += rows[:, : response.taps.start] @ flows
    return answer if taps is None else answer + rows[:, response.taps] @ taps


def flow_between(route_map: RouteMap, topology: Topology) -> LinearFlow:
    """From the start to a topology: the feeders that change, as they are and will be."""
    routes = {*route_map.present.routes, *topology.routes}
    changing = routes - (route_map.present.routes & topology.routes)
    changing |= {route for route in routes if any(block.is_lost for block in route.blocks)}
    return LinearFlow(route_map, routes, {route.feeder for route in changing})
