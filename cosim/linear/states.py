"""The states in which stage 1 checks a topology, without knowing its timing.

Settled: all is on, at the horizon's hour. At each pick-up: earlier loads have cooled, this one is at
its peak, and later ones are off, at the lightest hour. First wave: all is at its peak at once, which
need not hold, but tells how much load has to wait.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Ints
from cosim.linear.contents import Block
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import magnitudes
from cosim.linear.routes import Route, Topology
from cosim.network.demand import SETTLED
from cosim.network.gauges import Kind

_BROKEN_ABOVE = 0.1  # tolerances
_NEARLY, _TURNS_AT_ONCE = 10.0, 100
_ROWS_AT_ONCE = 2  # for each feeder and kind of limit
Choice = Mapping[tuple[Route, Block | None], float]  # for each column that is not 0


@dataclass(frozen=True)
class Row:
    """`coefficients @ choice <= room`; in the first wave, with the kW that are late on a feeder."""

    kind: int
    coefficients: Floats
    room: float
    feeder: Route | None = None
    per_late_kw: float = 0.0


class CriticalStates:
    """A choice has a number for each column: whether its route is live, or its block is picked."""

    def __init__(self, flow: LinearFlow, incumbent: Topology, divisible: Flags) -> None:
        """The `divisible` columns come back in parts so small that their cold load is none."""
        self.flow, self.columns = flow, (columns := flow.columns)
        scenario = flow.map.outage.scenario
        horizon, start = scenario.switching.horizon_minutes, scenario.switching.remote_minutes
        hours = np.array(columns.demand.check_minutes() or [0.0])
        lightest = hours[np.argmin(columns.shapes(hours) @ columns.kw)]
        arriving = np.full(len(columns), start)
        self._settled = columns.levels(arriving, SETTLED)
        self._at_once = columns.levels(arriving, start)
        shape = columns.shapes(lightest)
        self._peak = shape * columns.cold(arriving, start) * (columns.delay == 0)
        self._cooled = shape * columns.cold(arriving, horizon) * np.isfinite(columns.delay)
        self._peak = np.where(divisible, self._cooled, self._peak)
        self._cold_turns = set(columns.order[self._peak > self._cooled].tolist())
        self._given: set[tuple[int, int | None]] = set()
        self._is_new = columns.is_lost | (columns.delay > 0)
        self._held_before = flow.excess(
            columns.within(incumbent) * self._settled, np.zeros(len(flow.room))
        )
        self._held_before[~columns.within(incumbent)[flow.live_column]] = -np.inf
        lost = defaultdict(list)
        for column in np.flatnonzero(columns.is_lost).tolist():
            lost[columns.items[column][0].feeder].append(column)
        self.feeders: dict[Route, list[int]] = dict(lost)
        self.value_per_kw = float(columns.value.sum() / max(columns.kw.sum(), 1e-9))
        self.wave_minutes = min(columns.cooling_minutes, horizon)

    def broken(
        self, choice: Floats, errors: Floats, late_kw: Mapping[Route, float] | None
    ) -> Iterator[Row]:
        flow, columns = self.flow, self.columns
        # A rating has many tangents, and a limit that was corrected needs its row anew.
        given = self._given if late_kw is None else set()
        room = flow.room - np.minimum(errors, -self._held_before)  # the incumbent is known to hold
        slack = self._slack_while_dead(room)
        rows, on = np.flatnonzero(choice[flow.live_column] > 1e-4), np.flatnonzero(choice > 1e-6)
        on = on[np.argsort(columns.order[on], kind="stable")]
        parts, new = (
            flow.weights[np.ix_(rows, on)] * choice[on].astype(np.float32),
            self._is_new[on],
        )
        turns, starts = np.unique(columns.order[on[new]], return_index=True)
        states = [parts @ self._settled[on]]
        if len(turns):
            cooled, peak = (
                np.add.reduceat(parts[:, new] * f[on[new]], starts, 1)
                for f in (self._cooled, self._peak)
            )
            others = parts[:, ~new] @ self._cooled[on[~new]]
            states += list((others[:, None] + np.cumsum(cooled, axis=1) - cooled + peak).T)
        values = np.array(states).T
        allowed = (room + slack * (1 - choice[flow.live_column]))[rows]
        excess = magnitudes(values, flow.is_rating[rows]) - allowed[:, None]
        for place in self._worst(rows, excess.max(axis=1)):
            state = int(excess[place].argmax())
            # Its other broken turns too, or the next solution would only move the excess there.
            for each in sorted(
                {state, *np.flatnonzero(excess[place] > -_NEARLY)[-_TURNS_AT_ONCE:].tolist()}
            ):
                turn = int(turns[each - 1]) if each else None
                if (rows[place], turn) not in given and (each == state or turn in self._cold_turns):
                    given.add((rows[place], turn))
                    factors = self._settled if turn is None else self._at_turn(turn)
                    yield Row(*self._row(rows[place], values[place, each], factors, room, slack))
        if late_kw:
            yield from self._first_wave(rows, on, parts, allowed, late_kw, room, slack)

    def _first_wave(
        self,
        rows: Ints,
        on: Ints,
        parts: Complexes,
        allowed: Floats,
        late_kw: Mapping[Route, float],
        room: Floats,
        slack: Floats,
    ) -> Iterator[Row]:
        """Each limit is relieved by the feeder whose lost load weighs most on it."""
        flow, columns = self.flow, self.columns
        values = parts @ self._at_once[on]
        excess = magnitudes(values, flow.is_rating[rows]) - allowed
        for place in self._worst(rows, excess):
            turn = abs(values[place]) / values[place] if flow.is_rating[rows[place]] else 1
            shares = (parts[place] * turn).real * self._at_once[on] * columns.is_lost[on]
            if shares.max() > 0:
                feeder = columns.items[on[shares.argmax()]][0].feeder
                own = np.isin(on, self.feeders[feeder])
                weights = (flow.weights[rows[place], on[own]] * turn).real * self._at_once[on[own]]
                per_kw = float((weights / np.maximum(columns.kw[on[own]], 1e-9)).max())
                if excess[place] - per_kw * late_kw[feeder] > 1:
                    yield Row(
                        *self._row(rows[place], values[place], self._at_once, room, slack),
                        feeder,
                        per_kw,
                    )

    def _at_turn(self, turn: int) -> Floats:
        order = self.columns.order
        return np.select(
            [~self._is_new | (order < turn), order == turn], [self._cooled, self._peak]
        )

    def _row(
        self, row: int, value: complex, factors: Floats, room: Floats, slack: Floats
    ) -> tuple[int, Floats, float]:
        """A rating is a circle, and its row is the tangent at `value`."""
        flow = self.flow
        weights = (
            flow.weights[row] * (abs(value) / value if flow.is_rating[row] else 1)
        ).real * factors
        weights[flow.live_column[row]] += slack[row]
        return int(flow.kind[row]), weights, float(room[row] + slack[row])

    def _worst(self, rows: Ints, excess: Floats) -> Iterator[int]:
        flow, taken = self.flow, defaultdict[object, list[float]](list)
        broken = np.flatnonzero(excess > _BROKEN_ABOVE)
        for place in broken[np.argsort(-excess[broken], kind="stable")].tolist():
            row = rows[place]
            route = flow.routes[flow.route[row]]
            key = row if route.section.is_trunk else route.feeder, flow.kind[row], flow.sign[row]
            is_twin = any(other - excess[place] < 0.01 for other in taken[key])  # another phase
            if len(taken[key]) < _ROWS_AT_ONCE and not is_twin:
                taken[key].append(excess[place])
                yield place

    def _slack_while_dead(self, room: Floats) -> Floats:
        """What a limit's room gains while its route is dead.

        A voltage then reads that of the last live route, whose limit may be looser. A flow reads 0,
        so it loses all its room: a tie that is half closed carries half as much.
        """
        flow, slack = self.flow, -room
        for sign in (-1, 1):
            own = (flow.kind == Kind.VOLTAGE) & (flow.sign == sign)
            loosest = np.full(len(flow.routes), -np.inf)
            np.maximum.at(loosest, flow.route[own], room[own])
            for index, parent in enumerate(flow.parents):
                loosest[index] = max(loosest[index], loosest[parent])
            slack[own] = loosest[flow.route[own]] - room[own]
        return slack
