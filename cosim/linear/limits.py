"""The limits of one section, as functions of its inputs: those that can bind first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.base.arrays import Complexes, Flags, Floats, Ints
from cosim.base.settings import SEARCH_TOLERANCE
from cosim.network.gauges import MAGNITUDES, Kind, Ranges

BROKEN_ABOVE = SEARCH_TOLERANCE / 2  # the excess at which a limit becomes a row of a MILP


@dataclass(frozen=True, eq=False)
class Limits:
    """Each holds while `Re(weights @ inputs) <= room`; a rating, while the magnitude does.

    Both sides count in tolerances: 0.001 pu, or 0.3 % of a rating.
    """

    gauge: Ints
    sign: Ints  # 1 for an upper limit, -1 for a lower one
    weights: Complexes
    room: Floats
    kind: Ints

    @cached_property
    def is_rating(self) -> Flags:
        return np.isin(self.kind, MAGNITUDES)

    @cached_property
    def is_low_voltage(self) -> Flags:
        return (self.kind == Kind.VOLTAGE) & (self.sign < 0)

    @cached_property
    def is_high_voltage(self) -> Flags:
        return (self.kind == Kind.VOLTAGE) & (self.sign > 0)


def magnitudes(values: Complexes | Floats, is_rating: Flags) -> Floats:
    """The left side of each limit. The limits are the first axis."""
    return np.where(is_rating.reshape(-1, *[1] * (values.ndim - 1)), np.abs(values), values.real)


def section_limits(
    ranges: Ranges, gauges: Ints, readings: Complexes, drawing: slice, present: Floats
) -> Limits:
    """`readings` has a row for each gauge, and `drawing` are the inputs that are loads or exits.

    `present` is the AC flow after the trip, where that says how near its limits the section is.
    """
    kind, found = ranges.gauges.kind[gauges], []
    for which, sign in (
        (Kind.VOLTAGE, -1),
        (Kind.VOLTAGE, 1),
        (Kind.LOADING, 1),
        (Kind.PICKUP, 1),
        (Kind.REVERSE_KW, 1),
        (Kind.KW, 1),
        (Kind.KVAR, 1),
        (Kind.KVAR, -1),
    ):
        if not len(own := gauges[kind == which]):
            continue
        limit, scale = (ranges.high if sign > 0 else ranges.low)[own], sign / ranges.tolerance[own]
        ac_room = (limit - present[own]) * scale
        if which == Kind.VOLTAGE:  # the readings are u, with V^2 = 1 + 2 Re(u)
            limit, scale = (limit**2 - 1) / 2, scale / limit
        weights, room = readings[kind == which] * scale[:, None], limit * scale
        sizes = np.abs(weights) if which in MAGNITUDES else weights.real
        headroom = np.where(np.isnan(ac_room), room - sizes[:, 0], ac_room)
        picks = _nearest(sizes[:, drawing], headroom, each=(which, sign) != (Kind.VOLTAGE, 1))
        found.append((own[picks], np.full(len(picks), sign), weights[picks], room[picks]))
    if not found:
        return Limits(gauges, gauges, readings, np.zeros(0), gauges)
    gauge, signs, weights, room = map(np.concatenate, zip(*found, strict=True))
    return Limits(gauge, signs, weights, room, ranges.gauges.kind[gauge])


def _nearest(sizes: Floats, headroom: Floats, each: bool) -> Ints:
    """The limits that each input alone, or all together, would reach first."""
    shares = np.column_stack([sizes, sizes.sum(axis=1)]) / np.maximum(headroom, 0.1)[:, None]
    first = shares.round(9).argmax(axis=0)[shares.max(axis=0) > 1e-7]
    return np.unique([*(first if each else first[-2:]), headroom.round(6).argmin()])
