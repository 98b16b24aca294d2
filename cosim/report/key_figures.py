"""The figures that a reader wants first: who is off and back, and the worst readings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.assessment.record import Record
from cosim.assessment.restoration import states_by_minute
from cosim.base.arrays import Flags
from cosim.base.names import counted, listing
from cosim.network.gauges import Kind
from cosim.orders.times import When


def key_figures(record: Record) -> dict[str, Any]:
    end, customers = record.frames[-1], record.model.network.customers
    lost, on = end.state.lost, end.state.on
    waiting = [(m, (lost & on & s.may_stay_off & ~s.on).any()) for m, s in states_by_minute(record)]
    last_wait = max((place for place, (_, waits) in enumerate(waiting) if waits), default=None)
    # Load that only planned work would cut off counts as lost, though it may be moved unnoticed.
    went_off = lost & np.any([~state.on for _, state in states_by_minute(record)], axis=0)
    kw = record.model.network.load_kw
    last = next(frame for frame in reversed(record.frames) if frame.moment == "after")
    return {
        "off_kw": round(float(kw[went_off].sum()), 2),
        "off_customers": int(customers[went_off].sum()),
        "back_kw": round(float(kw[went_off & on].sum()), 2),
        "back_customers": int(customers[went_off & on].sum()),
        "customers_lost": int(customers[lost].sum()),
        "customers_restored": int(customers[lost & on].sum()),
        "last_back_minute": None if last_wait is None else waiting[last_wait + 1][0],
        "lowest_voltage": _worst(record, Kind.VOLTAGE, -1),
        "highest_loading": _worst(record, Kind.LOADING, 1),
        "kwh_left": {name: round(kwh, 1) for name, kwh in end.stores().items()},
        "kwh_after_last_step": {name: round(kwh, 1) for name, kwh in last.stores().items()},
        "horizon_minute": record.problem.timeline.horizon,
    }


def _worst(record: Record, kind: Kind, sign: int) -> dict[str, Any] | None:
    """Where limits bind; and under "elsewhere" a worse reading, if one is where none does."""
    limits, of_its_kind = record.limits, record.model.gauges.kind == kind
    if not (worst := _worst_among(record, limits.binding & of_its_kind, sign)):
        return None
    is_in_use = np.isfinite(limits.low) if kind == Kind.VOLTAGE else True
    other = _worst_among(record, ~limits.binding & of_its_kind & is_in_use, sign)
    return worst | {
        "elsewhere": other if other and sign * other["value"] > sign * worst["value"] else None
    }


def _worst_among(record: Record, chosen: Flags, sign: int) -> dict[str, Any] | None:
    """Over all states of the plan. The minute is None for the settled state."""
    gauges, watched, found = record.model.gauges, np.flatnonzero(chosen), []
    for frame in (frame for frame in record.frames if frame.values is not None):
        assert frame.values is not None
        if np.isfinite(signed := sign * frame.values[watched]).any():
            found.append((float(np.nanmax(signed)), watched[np.nanargmax(signed)], frame))
    if not found:
        return None
    value, gauge, frame = max(found, key=lambda each: round(each[0], 5))
    kind = gauges.kind[gauge]
    assert frame.values is not None
    is_beyond, is_violated = (
        frame.binding(ranges).excess(frame.values)[gauge] > 1
        for ranges in (record.limits, record.ranges)
    )
    return {
        "as_before": bool(is_beyond and not is_violated),
        "value": round(sign * value, 4 if kind == Kind.VOLTAGE else 1),
        "element": gauges.name(gauge),
        "minute": None if frame.moment == "settled" else frame.minute,
    }


def steps_done(summary: Mapping[str, Any]) -> str:
    """As in "3 steps": those of the log, without the trips."""
    done = sum(bool(step.get("done")) and step["purpose"] != "trip" for step in summary["steps"])
    return counted(done, "step")


def key_sentences(summary: Mapping[str, Any], when: When) -> Iterator[tuple[str, str]]:
    def customers(count: int, kw: float) -> str:
        return f"{counted(count, 'customer')}, {kw:,.0f} kW" if count or kw else "no one"

    if "now" in summary and "starts_at" not in summary:
        yield "Now", f"{when(summary['now'])}, with {steps_done(summary)} done"
        yield "Locked", listing(summary["locked"], 8) or "nothing"
    back = customers(summary["back_customers"], summary["back_kw"])
    if before := summary.get("restored_before_kw"):
        back += f", of which {before:,.0f} kW before this plan"
    last = summary["last_back_minute"]
    yield "Off", customers(summary["off_customers"], summary["off_kw"])
    yield "Back", back + ("" if last is None else f"; the last at {when(last)}")
    off_kw = sum(zone["kw"] for zone in summary["dark_zones"])
    yield "Still off", customers(summary["customers_off"], off_kw)
    for key, form in (("lowest_voltage", "{:.4f} pu"), ("highest_loading", "{:.1f} %")):
        if worst := summary[key]:
            moment = "once settled" if worst["minute"] is None else f"at {when(worst['minute'])}"
            reading = form.format(worst["value"])
            text = f"{reading} on {worst['element']}, {moment}"
            text += "; it is as bad without the plan" * worst["as_before"]
            if other := worst["elsewhere"]:
                text += (
                    f". Where no limit binds, {form.format(other['value'])} on {other['element']}"
                )
            yield key.replace("_", " ").capitalize(), text
    for name, kwh in summary["kwh_left"].items():
        then = f"{summary['kwh_after_last_step'][name]:,.0f} kWh at the last step"
        end = f"{kwh:,.0f} kWh at the horizon ({when(summary['horizon_minute'])})"
        yield f"Energy left in {name}", f"{then} ({when(summary['minutes'])}), and {end}"
