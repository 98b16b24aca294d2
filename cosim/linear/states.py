"""The states in which stage 1 checks a topology, without knowing its timing.

Settled: all is on, at the horizon's hour. At each pick-up: earlier loads have cooled, this one is
at its peak, and later ones are off, at the lightest hour. The first waves of pick-up: all is on and
as cold as that wave leaves it, which need not hold, but tells how much load has to wait. With
shapes, the heaviest hour tells the same of the load that has to wait until it is past.

Each limit is checked in the order of pick-up that suits it best: the loads whose cold surplus
weighs most on it come first, each after the sections that feed it. A topology that fails even so
fails in any order. For the others, stage 2 seeks one order that suits every limit. That does
not hold for a high voltage, which a larger pick-up may lower, so it is checked only when settled.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cosim.base.arrays import Complexes, Flags, Floats, Ints
from cosim.base.settings import NARROW_MISS, ROWS_AT_ONCE, WAVES
from cosim.linear.contents import Block
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import BROKEN_ABOVE, magnitudes
from cosim.linear.routes import Route, Topology
from cosim.network.demand import SETTLED
from cosim.network.gauges import Kind

Choice = Mapping[tuple[Route, Block | None], float]  # for each column that is not 0


@dataclass(frozen=True)
class LimitRow:
    """`coefficients @ choice <= room`; in a wave, with the kW that are late on a feeder."""

    kind: int
    coefficients: Floats
    room: float
    late: tuple[Route, int] | None = None  # the feeder and the wave
    per_late_kw: float = 0.0


@dataclass(frozen=True)
class _Loading:
    """What each column that is on adds to each limit that is live."""

    rows: Ints
    on: Ints
    choice: Floats  # for all columns
    values: Complexes
    allowed: Floats  # for these rows
    room: Floats  # for all rows
    slack: Floats


class CriticalStates:
    """A choice has a number for each column: whether its route is live, or its block is picked."""

    def __init__(self, flow: LinearFlow, known_to_hold: Topology, divisible: Flags) -> None:
        """The `divisible` columns come back in pieces so small that their cold load is none."""
        self.flow, self.columns = flow, (columns := flow.columns)
        timeline, switching = flow.map.problem.timeline, flow.map.problem.scenario.switching
        now, horizon = flow.map.problem.start.minute, timeline.horizon
        start, hours = (
            now + switching.remote_minutes,
            np.array(columns.demand.check_minutes() or [now]),
        )
        shape = columns.shapes(hours[np.argmin(columns.shapes(hours) @ columns.peak_kw)])
        arriving = np.full(len(columns), start)
        self._settled = columns.levels(arriving, SETTLED)
        self._cooled = shape * columns.cold(arriving, horizon) * np.isfinite(columns.delay)
        cold = columns.cold(arriving, start)
        self._peak = np.where(divisible, self._cooled, shape * cold * (columns.delay == 0))
        # Each wave fills 1 / peak of the room that the waves before it left.
        at_once, left = columns.levels(arriving, start), 1 - 1 / cold
        self._waves = [at_once / cold / (1 - left**wave) for wave in range(1, WAVES + 1)]
        self.wave_minutes = [min(columns.cooling_minutes, horizon - now)] * WAVES
        levels = columns.levels(arriving, hours)
        drawn = columns.shapes(hours) @ columns.peak_kw
        if (heaviest := np.flatnonzero(drawn >= drawn.max())[-1]) and np.ptp(drawn):
            self._waves.append(levels[heaviest])
            self.wave_minutes.append((hours[heaviest] + horizon) / 2 - now)
        self._is_cold = np.bincount(columns.leader, self._peak > self._cooled, len(columns)) > 0
        self._is_new = columns.is_lost | (columns.delay > 0)
        self._is_high_voltage = (flow.kind == Kind.VOLTAGE) & (flow.sign > 0)
        held = columns.within(known_to_hold)
        excess = flow.excess(held * self._settled, np.zeros(len(flow.room)))
        self._most_error = np.where(held[flow.live_column], -excess, np.inf)
        self.feeders: dict[Route, list[int]] = {}
        for column in np.flatnonzero(columns.is_lost).tolist():
            self.feeders.setdefault(columns.items[column][0].feeder, []).append(column)

    def broken(
        self, choice: Floats, errors: Floats, late_kw: Mapping[tuple[Route, int], float]
    ) -> Iterator[LimitRow]:
        flow = self.flow
        room = flow.room - np.minimum(errors, self._most_error)
        slack, live = self._slack_while_dead(room), choice[flow.live_column]
        rows, on = np.flatnonzero(live > 1e-4), np.flatnonzero(choice > 1e-6)
        values = flow.weights.take(rows, axis=0).take(on, axis=1) * choice[on].astype(np.float32)
        loading = _Loading(rows, on, choice, values, (room + slack * (1 - live))[rows], room, slack)
        yield from self._settled_or_at_a_pick_up(self._only_at_risk(loading))
        for wave in range(len(self._waves) if late_kw else 0):
            yield from self._in_a_wave(loading, wave, late_kw)

    def _only_at_risk(self, loading: _Loading) -> _Loading:
        """Most limits would hold even if every pick-up that adds to them were at its peak."""
        on, values = loading.on, loading.values
        is_new = self._is_new[on]
        highest = np.maximum(self._peak, self._cooled)[on] * is_new
        others = values @ (self._cooled[on] * ~is_new).astype(np.float32)
        is_rating = self.flow.is_rating[loading.rows]
        most = magnitudes(others, is_rating) + magnitudes(values, is_rating).clip(0) @ highest
        most = np.maximum(most, magnitudes(values @ self._settled[on], is_rating))
        kept = most > np.minimum(loading.allowed, self._allowed_while_cold(loading))
        rows, allowed = loading.rows[kept], loading.allowed[kept]
        return replace(loading, rows=rows, values=values[kept], allowed=allowed)

    def _allowed_while_cold(self, loading: _Loading) -> Floats:
        live = loading.choice[self.flow.live_column[loading.rows]]
        return loading.allowed + self.flow.cold_room[loading.rows] * live

    def _settled_or_at_a_pick_up(self, loading: _Loading) -> Iterator[LimitRow]:
        on, is_rating = loading.on, self.flow.is_rating[loading.rows]
        settled = loading.values @ self._settled[on]
        when_settled = magnitudes(settled, is_rating) - loading.allowed
        order, values = self._at_each_pick_up(loading)
        at_pick_ups = magnitudes(values, is_rating) - self._allowed_while_cold(loading)[:, None]
        at_pick_ups[self._is_high_voltage[loading.rows]] = -np.inf
        worst = np.maximum(when_settled, at_pick_ups.max(axis=1, initial=-np.inf))
        for place in self._worst(loading.rows, worst):
            rows = []
            if when_settled[place] >= worst[place] - 1e-3:
                rows.append(LimitRow(*self._row(loading, place, settled[place], self._settled)))
            # The next worst pick-up too, or the next solution would only move the excess there.
            turns = np.argsort(-at_pick_ups[place], kind="stable")[:ROWS_AT_ONCE]
            for turn in np.sort(turns[at_pick_ups[place, turns] > -NARROW_MISS]).tolist():
                pick_ups = order[place, : turn + 1]
                if self._is_cold[pick_ups[-1]] or at_pick_ups[place, turn] == worst[place]:
                    rows.append(
                        self._row_at_a_pick_up(loading, place, values[place, turn], pick_ups)
                    )
            if any(row.coefficients @ loading.choice > row.room + BROKEN_ABOVE / 2 for row in rows):
                yield from rows

    def _at_each_pick_up(self, loading: _Loading) -> tuple[Ints, Complexes]:
        """For each limit, the pick-ups by their leading columns, and its value as each is made."""
        new, on = self._is_new[loading.on], loading.on
        leaders, place = np.unique(self.columns.leader[on[new]], return_inverse=True)
        by_leader = np.flatnonzero(new)[np.argsort(place, kind="stable")]
        starts = np.searchsorted(np.sort(place), np.arange(len(leaders)))
        values = loading.values[:, by_leader]
        cooled, peak = (
            np.add.reduceat(values * levels[on[by_leader]].astype(np.float32), starts, axis=1)
            for levels in (self._cooled, self._peak)
        )
        others = loading.values[:, ~new] @ self._cooled[on[~new]]
        is_rating = self.flow.is_rating[loading.rows]
        surplus = magnitudes(peak, is_rating) - magnitudes(cooled, is_rating)
        urgency = self._passed_upstream(surplus / loading.choice[leaders], leaders)
        order = np.argsort(-urgency, axis=1, kind="stable")
        cooled, peak = (np.take_along_axis(each, order, axis=1) for each in (cooled, peak))
        return leaders[order], others[:, None] + np.cumsum(cooled, axis=1) - cooled + peak

    def _passed_upstream(self, surplus: Floats, leaders: Ints) -> Floats:
        """A pick-up is as urgent as the most urgent one that it feeds."""
        urgency, place = surplus.round(3), {c: n for n, c in enumerate(leaders.tolist())}
        for leader, own in reversed(place.items()):
            above = next((place[c] for c in self.columns.feeding(leader) if c in place), own)
            urgency[:, above] = np.maximum(urgency[:, above], urgency[:, own])
        return urgency

    def _row_at_a_pick_up(
        self, loading: _Loading, place: int, value: complex, made: Ints
    ) -> LimitRow:
        """It holds for any topology: in any order, one of the loads that weigh as much comes last.

        So such loads count as cooled wherever they are on. A lighter one that feeds them counts
        only while it does.
        """
        columns, row, last = self.columns, loading.rows[place], made[-1]
        weights = self._tangent(row, value) * self._is_new
        cooled, surplus = (
            np.bincount(columns.leader, weights * levels, len(columns))
            for levels in (self._cooled, self._peak - self._cooled)
        )
        is_earlier = surplus > surplus[last] + 1e-3
        is_earlier[made] = surplus[made] >= surplus[last] - 1e-3
        others = np.where(self._is_new, 0, self._cooled)
        kind, coefficients, room = self._row(loading, place, value, others)
        coefficients += cooled * is_earlier
        coefficients[last] += surplus[last]
        for heavy in (last, *made[is_earlier[made]].tolist()):
            for above in columns.feeding(heavy):
                coefficients[heavy] += 0 if is_earlier[above] else cooled[above]
                is_earlier[above] = True
        return LimitRow(kind, coefficients, room)

    def _in_a_wave(
        self, loading: _Loading, wave: int, late_kw: Mapping[tuple[Route, int], float]
    ) -> Iterator[LimitRow]:
        """Each limit is relieved by the feeder whose lost load weighs most on it."""
        flow, columns, on, levels = self.flow, self.columns, loading.on, self._waves[wave]
        values = loading.values @ levels[on]
        excess = magnitudes(values, flow.is_rating[loading.rows])
        excess -= self._allowed_while_cold(loading)
        for place in self._worst(loading.rows, excess):
            weights = self._tangent(loading.rows[place], values[place]) * levels * columns.is_lost
            if weights[on].max() > 0:
                feeder = columns.items[on[weights[on].argmax()]][0].feeder
                own = on[np.isin(on, self.feeders[feeder])]
                per_kw = float((weights[own] / np.maximum(columns.kw[own], 1e-9)).max())
                if excess[place] - per_kw * late_kw[feeder, wave] > 1:
                    row = self._row(loading, place, values[place], levels)
                    yield LimitRow(*row, (feeder, wave), per_kw)

    def _tangent(self, row: int, value: complex) -> Floats:
        """A rating is a circle, and its row is the tangent at `value`."""
        turn = abs(value) / value if self.flow.is_rating[row] else 1
        return (self.flow.weights[row] * turn).real

    def _row(
        self, loading: _Loading, place: int, value: complex, levels: Floats
    ) -> tuple[int, Floats, float]:
        row = loading.rows[place]
        weights = self._tangent(row, value) * levels
        gained = 0 if levels is self._settled else self.flow.cold_room[row]
        weights[self.flow.live_column[row]] += loading.slack[row] - gained
        return int(self.flow.kind[row]), weights, float(loading.room[row] + loading.slack[row])

    def _worst(self, rows: Ints, excess: Floats) -> Iterator[int]:
        flow, taken = self.flow, defaultdict[object, list[float]](list)
        broken = np.flatnonzero(excess > BROKEN_ABOVE)
        for place in broken[np.argsort(-excess[broken], kind="stable")].tolist():
            row = rows[place]
            route = flow.routes[flow.route[row]]
            key = row if route.section.is_trunk else route.feeder, flow.kind[row], flow.sign[row]
            is_twin = any(other - excess[place] < 0.01 for other in taken[key])  # another phase
            if len(taken[key]) < ROWS_AT_ONCE and not is_twin:
                taken[key].append(excess[place])
                yield place

    def _slack_while_dead(self, room: Floats) -> Floats:
        """What a limit's room gains while its route is dead.

        A voltage then reads that of the last live route, whose limit may be looser; and 0 if its
        generator is off. A flow reads 0, so it loses all its room: a tie that is half closed
        carries half as much.
        """
        flow, slack = self.flow, -room
        for sign in (-1, 1):
            own = (flow.kind == Kind.VOLTAGE) & (flow.sign == sign)
            loosest = np.full(len(flow.routes), -np.inf)
            np.maximum.at(loosest, flow.route[own], room[own])
            for index, parent in enumerate(flow.parents):
                is_an_island = bool(flow.routes[index].generator)
                loosest[index] = max(loosest[index], 0 if is_an_island else loosest[parent])
            slack[own] = loosest[flow.route[own]] - room[own]
        return slack
