"""Finds the outages in a feeder's record, and what the feeder would have drawn without them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.errors import InputError
from cosim.cold_load.record_file import FeederRecord

COARSEST_MINUTES = 15  # between two readings, or the peak could fall between them
_SHORTEST_MINUTES = 10  # of an outage that says anything of cold load
_OFF_BELOW, _NOTHING = 0.2, 0.03  # of the usual reading: for each one, and for most of an outage's
_BEFORE_MINUTES = 120  # whose readings give the level of the day
_DAY, _OTHER_DAYS = 1440, 7  # so many on each side give the shape of the day


@dataclass(frozen=True, eq=False)
class PastOutage:
    back_minute: float  # by the record's clock
    minutes_off: float
    step_minutes: float  # for which each reading stands
    minutes_on: Floats  # of each reading around it. Those before the return are negative
    readings: Floats
    normal: Floats  # what they would have been with no outage

    @property
    def is_after(self) -> Flags:
        return self.minutes_on >= 0

    @property
    def factors(self) -> Floats:
        """From the return on."""
        return (self.readings / self.normal)[self.is_after]


def find_outages(record: FeederRecord) -> list[PastOutage]:
    """A gap in the readings is no outage, since it may be one of the telemetry."""
    minutes = record.minutes
    step = float(np.median(np.diff(minutes))) if len(minutes) > 1 else 0
    if step > COARSEST_MINUTES:
        raise InputError(
            f"{record.name}: its readings are {step:g} minutes apart, which is too coarse to show "
            f"a pick-up. It needs one every {COARSEST_MINUTES} minutes, or more often."
        )
    spans = list(_spans_off(record, step))
    is_undisturbed = np.ones(len(minutes), dtype=bool)
    for first, back in spans:
        until = minutes[back] + _minutes_to_follow(minutes[back] - minutes[first])
        is_undisturbed[first - 1 : np.searchsorted(minutes, until)] = False
    ends = [*(first - 1 for first, _ in spans[1:]), len(minutes)]
    found = (
        _outage(record, step, is_undisturbed, first, back, end)
        for (first, back), end in zip(spans, ends, strict=False)
    )
    if not (outages := [each for each in found if each]):
        raise InputError(
            f"{record.name}: {record.heading}: the record shows no outage. It needs readings of "
            f"about 0 for {_SHORTEST_MINUTES} minutes or more, with an hour's before and after."
        )
    return outages


def _minutes_to_follow(minutes_off: float) -> float:
    return min(60 + 2.5 * minutes_off, 720)


def _spans_off(record: FeederRecord, step: float) -> Iterator[tuple[int, int]]:
    """The first reading of each outage, and the first after it.

    Solar power can take a feeder through 0 as well, but does not keep it there.
    """
    sizes = np.abs(record.readings)
    usual = np.quantile(sizes, 0.75)
    edges = np.diff((sizes < _OFF_BELOW * usual).astype(int), prepend=0, append=0)
    for first, back in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        zeros = first + np.flatnonzero(sizes[first:back] < _NOTHING * usual)
        if len(zeros) and zeros[0] > 0 and zeros[-1] + 1 < len(sizes):
            is_steady = len(zeros) > 0.9 * (zeros[-1] + 1 - zeros[0])
            is_sudden = sizes[max(0, zeros[0] - 2) : zeros[0]].max() > 3 * _NOTHING * usual
            is_seen = record.minutes[zeros[-1] + 1] - record.minutes[zeros[-1]] < 3 * step
            if is_steady and is_sudden and is_seen:
                yield int(zeros[0]), int(zeros[-1] + 1)


def _outage(
    record: FeederRecord, step: float, is_undisturbed: Flags, first: int, back: int, end: int
) -> PastOutage | None:
    """None if it is too short, or has too few readings around it."""
    minutes, readings = record.minutes, record.readings
    # A mean over the interval in which supply came back is too low, and is left out.
    lacking = max(0, 1 - readings[back] / max(readings[min(back + 1, len(readings) - 1)], 1e-9))
    is_partial = lacking > 0.2
    back_minute = minutes[back] + is_partial * lacking * step
    minutes_off = float(back_minute - minutes[first])
    start, stop = np.searchsorted(
        minutes, [minutes[first] - _BEFORE_MINUTES, back_minute + _minutes_to_follow(minutes_off)]
    )
    around = np.setdiff1d(np.arange(start, min(stop, end)), [back] * bool(is_partial))
    is_before = is_undisturbed[around] & (around < first)
    is_followed = len(around) and minutes[around[-1]] - back_minute >= 2 * COARSEST_MINUTES
    if minutes_off < _SHORTEST_MINUTES or is_before.sum() < 3 or not is_followed:
        return None
    shape = _shape_of_other_days(record, step, is_undisturbed, minutes[around])
    normal = shape * readings[around][is_before].mean() / shape[is_before].mean()
    if (normal <= 0).any():
        return None
    on = minutes[around] - back_minute
    return PastOutage(float(back_minute), minutes_off, step, on, readings[around], normal)


def _shape_of_other_days(
    record: FeederRecord, step: float, is_undisturbed: Flags, minutes: Floats
) -> Floats:
    """At the same times of day. It is flat if no other day has undisturbed readings then."""
    days = np.setdiff1d(np.arange(-_OTHER_DAYS, _OTHER_DAYS + 1), 0)
    wanted = minutes + _DAY * days[:, None]
    found = np.searchsorted(record.minutes, wanted - step / 2).clip(max=len(record.minutes) - 1)
    is_usable = is_undisturbed[found] & (np.abs(record.minutes[found] - wanted) <= step)
    if not (whole_days := is_usable.mean(axis=1) > 0.9).any():
        return np.ones(len(minutes))
    shapes = [
        np.interp(minutes, minutes[usable], record.readings[places[usable]])
        for places, usable in zip(found[whole_days], is_usable[whole_days], strict=True)
    ]
    return np.median(shapes, axis=0)
