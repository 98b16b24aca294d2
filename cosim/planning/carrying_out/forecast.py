"""What the linear model expects of every limit, minute by minute, from the steps taken so far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cosim.base.arrays import Complexes, Flags, Floats, Ints
from cosim.base.settings import EVERY_MINUTE_UP_TO, ROOM_FOR_COLD_LOAD
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import magnitudes
from cosim.network.demand import SETTLED
from cosim.network.gauges import STILL_COLD, Kind

_WORK_OF_A_FORECAST = 1.2e-3


@dataclass(frozen=True, eq=False)
class Change:
    on: Ints  # columns
    off: Ints


@dataclass(frozen=True, eq=False)
class Forecast:
    flow: LinearFlow
    minutes: Floats  # up to the horizon, and then the settled state
    since: Floats  # when each column came on
    values: Complexes  # limits by minutes
    room: Floats  # by limit. One that is to be relieved may stay broken on the way

    @classmethod
    def at_the_start(cls, flow: LinearFlow, excused: Floats) -> Self:
        now, horizon = flow.map.problem.start.minute, flow.map.problem.timeline.horizon
        minutes = [now]
        while minutes[-1] < horizon:
            elapsed = minutes[-1] - now
            step = 2 * elapsed // EVERY_MINUTE_UP_TO if elapsed > EVERY_MINUTE_UP_TO else 1
            minutes.append(min(horizon, np.floor(minutes[-1]) + step))
        grid = np.array([*minutes, SETTLED])
        since = np.where(flow.columns.within(flow.map.present), -np.inf, np.inf)
        values = flow.weights @ flow.columns.levels(since, grid).T.astype(np.float32)
        return cls(flow, grid, since, values, flow.room + excused)

    def levels(self, minute: float) -> Floats:
        return self.flow.columns.levels(self.since, minute)

    def since_after(self, change: Change, minute: float) -> Floats:
        since = self.since.copy()
        since[change.on], since[change.off] = minute, np.inf
        return since

    def after(self, change: Change, minute: float) -> Self:
        since = self.since_after(change, minute)
        return replace(
            self, since=since, values=self.values + self._added(change, minute, slice(None))
        )

    def earliest(self, change: Change, not_before: float, errors: Floats) -> float | None:
        """The first minute from which the change holds for good."""
        flow, first = self.flow, int(np.searchsorted(self.minutes, not_before - 1e-6))
        rows = self._at_risk(change, errors)
        flow.map.clock.work += _WORK_OF_A_FORECAST
        is_rating, now = flow.is_rating[rows], self.values[rows]
        # What is beyond its limit already may stay so, if the change adds nothing.
        room, as_it_is = (self.room - errors)[rows, None], magnitudes(now, is_rating)
        gained = flow.cold_room[rows, None]
        at_best = np.maximum(room + gained.clip(0), as_it_is + 0.02)
        arriving = magnitudes(now + self._added(change, self.minutes[:, None], rows), is_rating)
        for at in first + np.flatnonzero((arriving <= at_best)[:, first:-1].all(axis=0)):
            allowed = at_best
            if gained.any():
                is_cold = self._is_cold(self.since_after(change, self.minutes[at]))
                allowed = np.maximum(room + gained * is_cold, as_it_is + 0.02)
            values = now + self._added(change, self.minutes[at], rows)
            later = magnitudes(values, is_rating) > allowed
            if not later[:, at:].any():
                return max(not_before, float(self.minutes[at])) if at > first else not_before
            if later[:, -1].any():
                break
        return None

    def fillers(
        self, queue: Sequence[Change], waiting: Sequence[int], minute: float, errors: Floats
    ) -> Iterator[int]:
        """Of these places in the queue, those that fit now and leave room for all ahead of them."""
        flow, columns = self.flow, self.flow.columns
        cooled = columns.highest / columns.curves.peak
        own = np.concatenate([queue[place].on for place in waiting])
        rows = np.flatnonzero(np.abs(flow.weights[:, own]).max(axis=1) > 0.02)
        weights, is_rating = flow.weights[rows], flow.is_rating[rows]
        added = np.array([weights[:, c.on] @ cooled[c.on] for c in queue]).T
        cold = np.array([weights[:, c.on] @ columns.highest[c.on] for c in queue]).T
        added -= np.array([weights[:, c.off] @ cooled[c.off] for c in queue]).T
        room = (self.room - errors)[rows]
        settled = weights @ (cooled * (self.since < np.inf))
        at_turn = settled[:, None] + np.cumsum(added, axis=1) - added + cold
        at_turn += ROOM_FOR_COLD_LOAD * (cold - added)
        ahead = np.maximum.accumulate(magnitudes(at_turn, is_rating), axis=1)
        now = magnitudes(self.values[rows][:, self.minutes >= minute], is_rating).max(axis=1)
        for place in waiting:
            stays, peak = (magnitudes(each[:, place], is_rating) for each in (added, cold))
            fits = (now + peak <= room) & (ahead[:, place] + stays <= room - 1)
            if (fits | (peak <= 0.02)).all():
                now, ahead = now + peak.clip(0), ahead + stays.clip(0)[:, None]
                yield place

    def kwh(self, generator: str, errors: Floats) -> float:
        """What it gives up to the horizon, keeping its output from one solve to the next."""
        flow, grid = self.flow, self.minutes[:-1]
        gauge = flow.map.ranges.gauges.by_element[generator, Kind.KW][0]
        (row,) = np.flatnonzero(flow.gauge == gauge)
        solves = np.searchsorted(
            grid, [*flow.columns.demand.check_minutes(), *self.since[np.isfinite(self.since)]]
        )
        held = np.maximum.accumulate(np.isin(np.arange(len(grid)), solves) * np.arange(len(grid)))
        running = grid >= self.since[flow.live_column[row]]
        kw = (self.values[row, held].real + errors[row] * running) * flow.map.ranges.tolerance[
            gauge
        ]
        return float(kw[:-1] @ np.diff(grid) / 60)

    def _is_cold(self, since: Floats) -> Flags:
        """By minute: whether `limits.while_cold` bind.

        A replay solves only at steps and checks. So up to the next of those, they go on binding.
        """
        columns, grid = self.flow.columns, self.minutes
        checks = [*columns.demand.check_minutes(), *since[np.isfinite(since)], SETTLED]
        solves = np.union1d(0, np.searchsorted(grid, checks))
        factors = columns.cold(since, grid[solves, None]) * (since <= grid[solves, None])
        last_solve = np.searchsorted(solves, np.arange(len(grid)), side="right") - 1
        return (factors.max(axis=1) > STILL_COLD)[last_solve]

    @cached_property
    def _highest(self) -> Floats:
        return magnitudes(self.values, self.flow.is_rating).max(axis=1)

    def _at_risk(self, change: Change, errors: Floats) -> Ints:
        flow, both = self.flow, np.concatenate([change.on, change.off])
        live: Flags = np.isfinite(self.since) | (self.since < 0)
        live[change.on], live[change.off] = True, False
        most = np.abs(flow.weights[:, both]) @ flow.columns.highest[both]
        least_room = self.room - errors + flow.cold_room.clip(max=0)
        return np.flatnonzero(
            live[flow.live_column] & (most > 0.02) & (self._highest + most > least_room)
        )

    def _added(self, change: Change, since: Floats | float, rows: Ints | slice) -> Complexes:
        columns, weights = self.flow.columns, self.flow.weights[rows]
        added = weights[:, change.on] @ columns.levels(
            since + 0.0 * change.on, self.minutes, change.on
        ).T.astype(np.float32)
        if len(change.off):
            added -= (
                weights[:, change.off]
                @ columns.levels(self.since[change.off], self.minutes, change.off).T
            )
        return added
