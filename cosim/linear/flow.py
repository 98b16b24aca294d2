"""The linear power flow over the tree of routes, as a function of one vector of levels.

A level is a column's value: 1 for a live route, the demand factor of a lost load group on that
route, a capacitor's change of state, or a planned tap's change of position.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.linear.contents import LoadGroup
from cosim.linear.routes import Route, RouteFinder
from cosim.network.elements import Capacitor, Regulator
from cosim.network.gauges import Bounds, Kind
from cosim.network.outage import Outage

LIVE_ABOVE = 1e-5
_CASCADE_PASSES = 3


@dataclass(frozen=True, eq=False)
class Column:
    route: Route
    item: LoadGroup | Capacitor | Regulator | None  # None: whether the route is live


@dataclass(frozen=True)
class Solution:
    """For each live route its inputs, and which taps hold their set points: a column per state."""

    inputs: dict[Route, Complexes]
    holding: dict[Route, Flags]


# For each route above a gauge that has regulators: each tap's change, or None while it holds.
Regime = tuple[tuple[Route, tuple[float | None, ...]], ...]


class LinearFlow:
    """With `planned`, the taps and capacitors that the scenario hands to the plan are columns."""

    def __init__(self, outage: Outage, bounds: Bounds, planned: bool = False) -> None:
        self.outage, self.bounds = outage, bounds
        control = outage.scenario.control
        self.plans_taps = planned and control.regulators == "planned"
        self.plans_capacitors = planned and control.capacitors == "planned"
        self.finder = RouteFinder(outage, bounds, planned)
        self.routes = self.finder.routes()
        self.columns: list[Column] = []
        for route in self.routes:
            contents = self.finder.contents[route.section]
            taps = contents.regulators if self.plans_taps else []
            items = [None, *contents.groups, *route.response.capacitors, *taps]
            route.columns = slice(len(self.columns), len(self.columns) + len(items))
            self.columns += [Column(route, item) for item in items]
        self._inflow: dict[Route, Complexes] = {}
        for route in reversed(self.routes):
            last = route.children[-1].subtree if route.children else route.columns
            route.subtree = slice(route.columns.start, last.stop)
            self._inflow[route] = self._spread(route, route.response.inflow)

    def groups(self, route: Route) -> Iterator[tuple[int, LoadGroup]]:
        """The lost load groups on a route, with their columns."""
        return enumerate(self.finder.contents[route.section].groups, start=route.live + 1)

    def levels(self, routes: Iterable[Route], demand: Floats | None = None) -> Floats:
        """These routes live, their lost loads at `demand` (by load) or at normal, no settings."""
        levels = np.zeros(len(self.columns))
        for route in routes:
            levels[route.live] = 1
            for column, group in self.groups(route):
                levels[column] = 1 if demand is None else demand[group.loads[0]]
        return levels

    def settings(self, levels: Floats) -> dict[Route, Floats]:
        """The changes of taps and capacitors among these levels, route by route."""
        found: dict[Route, Floats] = {}
        for number in np.flatnonzero(np.abs(levels) > 0.5):
            column = self.columns[number]
            if isinstance(column.item, Capacitor | Regulator):
                found.setdefault(column.route, np.zeros(len(levels)))[number] = levels[number]
        return found

    def solve(self, levels: Floats) -> Solution:
        """Sum the flows up the tree, then carry the voltages down. One state in each column."""
        live = levels.max(axis=1) > LIVE_ABOVE
        inputs: dict[Route, Complexes] = {}
        for route in self.routes:
            if live[route.live] and (route.parent is None or route.parent in inputs):
                inputs[route] = np.zeros((route.response.entry.stop, levels.shape[1]), complex)
                own = levels[route.columns]
                inputs[route][: len(own)] = own
        for route in reversed(inputs):
            if route.parent and route.link:
                exit_ = route.parent.response.exits[route.link]
                inputs[route.parent][exit_] += route.response.inflow @ inputs[route]
        holding = {}
        for route, given in inputs.items():
            if route.parent and route.link:
                voltage = route.parent.response.exit_voltages[route.link]
                given[route.response.entry] = voltage @ inputs[route.parent]
            if route.response.controls and not self.plans_taps:
                holding[route] = _regulate(route, given)
        return Solution(inputs, holding)

    def readings(self, levels: Floats) -> dict[Route, Floats]:
        """What the gauges of each live route read in one state, in their own units."""
        found = {}
        for route, given in self.solve(levels[:, None]).inputs.items():
            raw = route.response.readings @ given[:, 0]
            kind = self.bounds.gauges.kind[route.response.gauges]
            per_unit = np.sqrt(np.maximum(0, 1 + 2 * raw.real))
            found[route] = np.where(
                kind == Kind.VOLTAGE,
                per_unit,
                np.where(kind == Kind.LOADING, np.abs(raw), raw.real),
            )
        return found

    def regime(self, route: Route, solution: Solution, state: int) -> Regime:
        regime = []
        for above in (above for above in route.lineage if above in solution.holding):
            given = solution.inputs[above][:, state].real
            taps = np.round(given[above.response.taps] / max(given[0], LIVE_ABOVE)).tolist()
            holding = solution.holding[above][:, state]
            regime.append(
                (above, tuple(None if h else t for h, t in zip(holding, taps, strict=True)))
            )
        return tuple(regime)

    def coefficients(self, route: Route, weights: Complexes, regime: Regime) -> Floats:
        """`Re(weights @ inputs)` of a route as a row over the levels, in one regime of the taps."""
        row, taps = np.zeros(len(self.columns)), dict(regime)
        for above in reversed(route.lineage):
            if above in taps:
                weights = _without_taps(above, weights, taps[above])
            row[above.subtree] += self._spread(above, weights[None])[0].real
            if above.parent and above.link:
                voltage = above.parent.response.exit_voltages[above.link]
                weights = weights[above.response.entry] @ voltage
        return row

    def _spread(self, route: Route, rows: Complexes) -> Complexes:
        """Rows over a route's own inputs and exits, as rows over the columns of its subtree."""
        parts = [rows[:, : route.columns.stop - route.columns.start]]
        for child in route.children:
            assert child.link
            parts.append(rows[:, route.response.exits[child.link]] @ self._inflow[child])
        return np.concatenate(parts, axis=1)


def _regulate(route: Route, inputs: Complexes) -> Flags:
    """Move each tap as its control would. Returns which of them reach their set points."""
    controls, live = route.response.controls, inputs[0].real
    holding = np.zeros((len(controls), len(live)), dtype=bool)
    for _ in range(_CASCADE_PASSES):
        for number, control in enumerate(controls):
            tap, error = route.response.taps.start + number, (control.row @ inputs).real
            if control.gain:
                wanted = inputs[tap].real - error / control.gain
            else:
                wanted = -1e3 * np.sign(error) * (np.abs(error) > control.band)
            inputs[tap] = np.clip(wanted, control.lowest * live, control.highest * live)
            holding[number] = (inputs[tap].real == wanted) & bool(control.gain)
    return holding


def _without_taps(route: Route, weights: Complexes, taps: tuple[float | None, ...]) -> Complexes:
    """Substitute each tap: by its control's equation while it holds, else by a constant."""
    first = route.response.taps.start
    if held := [number for number, tap in enumerate(taps) if tap is None]:
        rows = np.array([route.response.controls[number].row for number in held])
        columns = first + np.array(held)
        weights = (
            weights - np.linalg.lstsq(rows[:, columns].real.T, weights[columns].real)[0] @ rows
        )
    weights = weights.copy()
    weights[0] += sum(weights[first + number].real * (tap or 0) for number, tap in enumerate(taps))
    return weights
