"""Puts an order's planned times and its "Done at" times onto one scale of minutes."""

import re
from dataclasses import replace

from cosim.base.errors import InputError
from cosim.orders.grammar import action_of, words_of
from cosim.orders.remarks import status_of
from cosim.orders.table import Row, Table
from cosim.orders.times import (
    MINUTES_A_DAY,
    clock_time,
    days_between,
    on_clock,
    read_minutes,
    reads_as_clock,
)

_EARLIER_BY = 180  # minutes: a time that far before the last one is a slip, and not the next day


def in_minutes(table: Table, known_clock: float | None, not_before: float = 0) -> Table:
    """The table with every time in minutes, each done row at its own, and its `clock` set.

    `known_clock` is the time of day at minute 0, for an order that does not say.
    """
    has_times = table.time_unit == "clock" or any(map(_is_done_by_the_clock, table.rows))
    stated = next((c for c in (_stated_clock(table), known_clock) if c is not None), None)
    warnings, clock = list(table.warnings), stated
    if stated is None and has_times:
        clock, guess = _guess_the_clock(table)
        warnings += filter(None, [guess])
    rows = table.rows
    if table.time_unit == "clock" and clock is not None:
        first = next((row.minute for row in rows if row.minute is not None), 0)
        days = 0 if table.trip_time is not None else _days_to(first - clock, not_before - 720)
        shift = days * MINUTES_A_DAY - clock
        rows = [
            r if r.minute is None else replace(r, minute=round(r.minute + shift, 6)) for r in rows
        ]
    if table.has_done_column:
        rows = _at_their_done_times(table, rows, clock)
    return replace(table, rows=rows, clock=clock, warnings=warnings, is_in_minutes=True)


def outage_minutes_by(log: Table) -> float | None:
    """How long the lost loads had been off at minute 0, if the log as it was read says that.

    It is 0 where it has the time of the trip. cosim's own files have a time there whether or not
    anyone knew it, so they say what they were planned with.
    """
    trip = log.rows[0] if log.rows and log.rows[0].is_trip else None
    if log.now is None and trip and _is_done_by_the_clock(trip):
        return 0
    is_timed = log.time_unit == "clock" and log.trip_time is not None
    return 0 if is_timed and log.outage_minutes is None else log.outage_minutes


def _stated_clock(table: Table) -> float | None:
    return table.trip_time if table.time_unit == "clock" and table.clock is None else table.clock


def _guess_the_clock(table: Table) -> tuple[float, str]:
    """From the trip's own time done; or else the first step is taken as punctual."""
    if table.time_unit == "clock":
        timed = (row for row in table.rows if row.minute is not None)
        clock = next((row.minute or 0 for row in timed), 0) - 1
    else:
        row = next(filter(_is_done_by_the_clock, table.rows))
        done_at = on_clock(row.where, row.done_at, "done at: ")[1]
        if row.is_trip:
            return done_at - table.fault_minute, ""
        clock = done_at - (1 if row.minute is None else row.minute)
    return clock, (
        f"{table.name} does not say when minute 0 was, so that is taken as {clock_time(clock)}, "
        "in time for its first step. If it was another time, give it with --start."
    )


def _at_their_done_times(table: Table, rows: list[Row], clock: float | None) -> list[Row]:
    found, last = list[Row](), table.fault_minute
    last_date: tuple[str, float] | None = None  # and the minute at which that day began
    for row in rows:
        is_open = (status := status_of(row.done_at)) in ("pending", "failed")
        if row.is_trip and (row.minute or 0) <= 0:  # the first trip is fact, whatever its time
            found.append(replace(row, is_done=not is_open or None))
        elif is_open or action_of(row.action) == "other":
            found.append(replace(row, is_done=False))
        elif status == "done":
            found.append(replace(row, is_done=True))
            last = last if row.minute is None else row.minute
        elif clock is None or not _means_a_time_of_day(row, table, clock):
            found.append(replace(row, minute=(last := _counted(row, table)), is_done=True))
        else:
            date, of_day = on_clock(row.where, row.done_at, "done at: ")
            midnight = MINUTES_A_DAY * _days_to(of_day - clock, last - _EARLIER_BY) - clock
            if date and last_date:
                midnight = last_date[1] + MINUTES_A_DAY * days_between(last_date[0], date)
            last, last_date = round(midnight + of_day, 6), (date, midnight) if date else last_date
            found.append(replace(row, minute=last, is_done=True))
    return found


def _is_done_by_the_clock(row: Row) -> bool:
    return reads_as_clock(row.done_at)


def _means_a_time_of_day(row: Row, table: Table, clock: float) -> bool:
    """A number such as 1420 or 14.20 is taken the way that is nearer to the planned time."""
    if reads_as_clock(row.done_at):
        return True
    if not (found := re.fullmatch(r"([01]?\d|2[0-3])\.?([0-5]\d)", row.done_at)):
        return False
    if row.minute is None or table.time_unit == "clock":
        return table.time_unit == "clock" or "min" not in words_of(table.done_heading)
    late = (60 * int(found[1]) + int(found[2]) - clock - row.minute) % MINUTES_A_DAY
    return min(late, MINUTES_A_DAY - late) < abs(float(row.done_at) - row.minute)


def _counted(row: Row, table: Table) -> float:
    advice = "should be a time of day such as 14:05, or a minute; or empty if it is not done"
    is_unclear = table.time_unit == "clock" and "min" not in words_of(table.done_heading)
    try:
        if not is_unclear:
            return read_minutes(row.where, row.done_at)
        advice = "should be a time of day such as 14:05, as the planned times are"
    except InputError:
        pass
    raise InputError(f'{row.where}: done at: {advice}, not "{row.done_at}".')


def _days_to(minute: float, earliest: float) -> int:
    """The whole days to add to `minute`, for the first such minute at or after `earliest`."""
    return -int((minute - earliest) // MINUTES_A_DAY)
