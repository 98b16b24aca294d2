"""The figures of plan.json, and the sentences that the terminal and the report make of them."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np

from cosim.assessment.indices import event_indices, find_interruptions
from cosim.assessment.record import Record
from cosim.names import listing, values_by_pattern
from cosim.network.shapes import OUTLOOK_HOURS
from cosim.report import tables
from cosim.scenario import HIGHEST_PEAK

Summary = Mapping[str, Any]


def figures_of(record: Record) -> dict[str, Any]:
    outage, totals, last = record.outage, record.totals, record.frames[-1].state
    low, high, loading = np.array([tables.extremes(record, frame) for frame in record.frames]).T

    def rounded(value: float, digits: int) -> float | None:
        return None if np.isnan(value) else round(float(value), digits)

    return {
        "lost_kw": round(totals.lost_kw, 2),
        "restored_kw": round(totals.restored_kw, 2),
        "operations": totals.operations,
        "unserved_kwh": round(totals.unserved_kwh, 1),
        "interrupted_kw": round(totals.interrupted_kw, 2),
        "minutes": last.minute,
        "switching_minutes": round(
            sum(outage.rules.minutes(s.element) for s in record.operations), 6
        ),
        "customers_off": int(outage.network.customers[outage.served_before & ~last.on].sum()),
        "v_min": rounded(np.fmin.reduce(low), 4),
        "v_max": rounded(np.fmax.reduce(high), 4),
        "max_loading": rounded(np.fmax.reduce(loading), 1),
        "faults": list(outage.faults),
    }


def reliability_of(record: Record) -> dict[str, Any]:
    """The indices of this one event. Without a repair time, they count up to the horizon."""
    outage, scenario = record.outage, record.outage.scenario
    hours = values_by_pattern(outage.faults, scenario.reliability.repair_hours).values()
    repaired = 60 * max(hours) if hours else scenario.switching.horizon_minutes
    customers = int(outage.network.customers[outage.served_before].sum())
    interruptions = find_interruptions(outage, record.frames)
    return {
        "customers": customers,
        "repaired_minute": repaired,
        "with_restoration": event_indices(interruptions, customers, repaired).as_dict(),
        "without_restoration": event_indices(interruptions, customers, repaired, False).as_dict(),
        "interruptions": [asdict(each) for each in interruptions],
    }


def to_json(summary: Summary) -> str:
    """One line for each key, and one for each item of a long list, so that people can read it."""

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        return json.dumps(value)

    return (
        "{\n" + ",\n".join(f' "{key}": {text(value)}' for key, value in summary.items()) + "\n}\n"
    )


def describe(summary: Summary) -> str:
    """The verdict, in one sentence."""
    lost, restored, count = summary["lost_kw"], summary["restored_kw"], len(summary["violations"])
    if count:
        return f"The plan does not hold: {counted(count, 'violation')}."
    if not (lost or summary["operations"]):
        return "Verified in AC: no load is lost, so there is nothing to restore."
    if not summary["operations"] and "rounds" in summary:
        if summary["bound"]["kw"] > 0:
            return (
                f"Verified in AC: the trip alone. No way was found to restore the {lost:,.0f} kW."
            )
        return f"Verified in AC: the trip alone. None of the {lost:,.0f} kW lost can be restored."
    share = f" ({100 * restored / lost:.0f} %)" if lost else ""
    effort = (
        f"{counted(summary['operations'], 'operation')}, ending at minute {summary['minutes']:g}"
    )
    return f"Verified in AC: restores {restored:,.0f} of {lost:,.0f} kW{share} in {effort}."


def remarks(summary: Summary) -> Iterator[tuple[str, str]]:
    """Labelled sentences that follow the verdict."""
    yield "Unserved", f"{summary['unserved_kwh']:,.0f} kWh up to the horizon."
    if summary["interrupted_kw"]:
        yield "Interrupted", f"{summary['interrupted_kw']:,.0f} kW of healthy load, in transfers."
    if bound := summary.get("bound"):
        gap = f" This plan is {100 * bound['gap']:.1f} % below it." if bound.get("gap") else ""
        yield "Upper bound", f"{bound['kw']:,.0f} kW, by {bound['model']}.{gap}"
    if summary.get("time_limited"):
        yield "Stopped", "the time limit cut the search short; this is the best plan by then."
    elif summary.get("stopped"):
        yield "Stopped", f"{summary['stopped']}."
    if (margin := summary["margin"]) and margin["message"]:
        then = f"Just above it, at minute {margin['minute']:g}, {margin['message']}."
        yield "Margin", f"holds up to a cold-load peak of {margin['peak']:.2f}. {then}"
    elif margin and summary["restored_kw"]:
        yield "Margin", f"holds at any cold-load peak up to {HIGHEST_PEAK:g}."
    if outlook := summary.get("outlook"):
        yield "Outlook", _how_long(outlook)
    if devices := summary.get("protection"):
        count = sum(bool(device["concerns"]) for device in devices)
        found = (
            f"a concern at {count or 'none'} of {counted(len(devices), 'device')} with a setting"
        )
        yield "Protection", f"{found}. This is a screen, not a coordination study."
    if summary["clearance"]:
        yield "Clearance", f"before a crew works, open {listing(summary['clearance'], 12)}."


def _how_long(outlook: Summary) -> str:
    when = f"minute {outlook['holds_until_minute']:g}"
    when += "" if outlook["hour"] is None else f" ({clock_time(60 * outlook['hour'])})"
    if outlook["message"]:
        return f"the final state holds until {when}. At the next check, {outlook['message']}."
    return f"the final state still holds at {when}, {OUTLOOK_HOURS} hours past the horizon."


def clock_time(minutes: float) -> str:
    """From midnight. Seconds show only where there are some."""
    minute, second = divmod(round(60 * minutes) % 86_400, 60)
    return f"{minute // 60:02}:{minute % 60:02}" + f":{second:02}" * bool(second)


def why_not_more(summary: Summary) -> list[tuple[float, str, str]]:
    """The kW still off, the zones and the reason, for each reason; the most kW first."""
    found: dict[object, list[Mapping[str, Any]]] = {}
    for zone in sorted(summary["dark_zones"], key=lambda zone: -zone["kw"]):
        if zone["kw"] or zone["reason"] == "faulted":
            found.setdefault(zone["element"] or zone["message"], []).append(zone)
    rows = [
        (sum(z["kw"] for z in zones), listing((z["zone"] for z in zones), 2), zones[0]["message"])
        for zones in found.values()
    ]
    return sorted(rows, key=lambda row: -row[0])


def limiting_element(summary: Summary) -> str:
    """The element that keeps the most load off; else "no tie", "search" or "fault"; else empty."""
    kw: Counter[str] = Counter()
    for zone in (zone for zone in summary["dark_zones"] if zone["kw"] > 0):
        words = {"no_tie": "no tie", "unproven": "search", "limit": "no solution"}
        kw[zone["element"] or words.get(zone["reason"], "fault")] += zone["kw"]
    return max(kw, key=lambda cause: (cause != "fault", kw[cause]), default="")


@dataclass(frozen=True)
class OrderLine:
    minute: float
    action: str
    elements: list[str]
    purpose: str
    readings: tuple[str, str, str]  # kW back, lowest voltage, highest loading

    @property
    def label(self) -> str:
        return self.elements[0] if len(self.elements) == 1 else f"{len(self.elements)} loads"


def order_lines(record: Record) -> list[OrderLine]:
    """The switching order, with the loads of one minute on one line."""

    def key(row: Any) -> tuple[Any, ...]:
        return row.minute, row.action, row.purpose, row.element.startswith("Load.") or row.Index + 2

    lines = []
    for _, together in groupby(tables.order(record).itertuples(), key):
        rows = list(together)
        row, names = rows[0], [each.element for each in rows]
        action = f"tap {row.position:+d}" if row.action == "tap" else row.action
        shown = zip(
            (row.restored_kw, row.v_min, row.max_loading), (",.0f", ".3f", ".0f"), strict=True
        )
        kw, volts, loading = (
            "" if np.isnan(value) else format(value, form) for value, form in shown
        )
        lines.append(OrderLine(row.minute, action, names, row.purpose, (kw, volts, loading)))
    return lines


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
