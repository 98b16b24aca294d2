"""The figures that a reader wants first: who is off and back, and the worst readings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.assessment.record import Record
from cosim.assessment.restoration import states_by_minute
from cosim.base.names import counted
from cosim.network.gauges import Kind
from cosim.orders.times import When


def key_figures(record: Record) -> dict[str, Any]:
    end, customers = record.frames[-1], record.model.network.customers
    lost, on = end.state.lost, end.state.on
    waiting = [(m, (lost & on & s.may_stay_off & ~s.on).any()) for m, s in states_by_minute(record)]
    last_wait = max((place for place, (_, waits) in enumerate(waiting) if waits), default=None)
    return {
        "customers_lost": int(customers[lost].sum()),
        "customers_restored": int(customers[lost & on].sum()),
        "last_back_minute": None if last_wait is None else waiting[last_wait + 1][0],
        "lowest_voltage": _worst(record, Kind.VOLTAGE, -1),
        "highest_loading": _worst(record, Kind.LOADING, 1),
        "kwh_left": {name: round(kwh, 1) for name, kwh in end.stores().items()},
    }


def _worst(record: Record, kind: Kind, sign: int) -> dict[str, Any] | None:
    """Over all states of the plan, where limits bind. The minute is None for the settled state."""
    gauges, found = record.model.gauges, []
    watched = np.flatnonzero(record.limits.binding & (gauges.kind == kind))
    for frame in (frame for frame in record.frames if frame.values is not None):
        assert frame.values is not None
        if np.isfinite(signed := sign * frame.values[watched]).any():
            found.append((float(np.nanmax(signed)), watched[np.nanargmax(signed)], frame))
    if not found:
        return None
    value, gauge, frame = max(found, key=lambda each: round(each[0], 5))
    return {
        "value": round(sign * value, 4 if kind == Kind.VOLTAGE else 1),
        "element": gauges.name(gauge),
        "minute": None if frame.moment == "settled" else frame.minute,
    }


def key_sentences(summary: Mapping[str, Any], when: When) -> Iterator[tuple[str, str]]:
    def customers(count: int, kw: float) -> str:
        return f"{counted(count, 'customer')}, {kw:,.0f} kW" if count or kw else "no one"

    back = customers(summary["customers_restored"], summary["restored_kw"])
    last = summary["last_back_minute"]
    yield "Off", customers(summary["customers_lost"], summary["lost_kw"])
    yield "Back", back + ("" if last is None else f"; the last at {when(last)}")
    off_kw = sum(zone["kw"] for zone in summary["dark_zones"])
    yield "Still off", customers(summary["customers_off"], off_kw)
    for key, form in (("lowest_voltage", "{:.4f} pu"), ("highest_loading", "{:.1f} %")):
        if worst := summary[key]:
            moment = "once settled" if worst["minute"] is None else f"at {when(worst['minute'])}"
            reading = form.format(worst["value"])
            yield key.replace("_", " ").capitalize(), f"{reading} on {worst['element']}, {moment}"
    for name, kwh in summary["kwh_left"].items():
        yield "Energy left", f"{kwh:,.0f} kWh in {name}, at the horizon"
