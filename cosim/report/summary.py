"""The figures of plan.json, and the sentences that the terminal and the report make of them."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cosim.assessment.cautions import islands_without_protection
from cosim.assessment.indices import event_indices, find_interruptions, repaired_minute
from cosim.assessment.record import Record
from cosim.base.names import counted, listing
from cosim.inputs.schema import HIGHEST_PEAK
from cosim.network.protection.upstream import overcurrent_devices
from cosim.network.shapes import OUTLOOK_HOURS
from cosim.orders.times import When, as_a_minute, clock_time
from cosim.report import tables
from cosim.report.cold_load import cold_load_figures
from cosim.report.job_summary import job_figures, job_remarks, what_the_jobs_do
from cosim.report.key_figures import key_figures, steps_done
from cosim.report.sheet import Sheet
from cosim.report.signing import dead_before_sentence, signing_figures, signing_remarks
from cosim.report.suspects import not_found_yet, suspect_figures, suspects_sentence

Summary = Mapping[str, Any]
Alternative = tuple[Record, Summary]


def figures_of(record: Record) -> dict[str, Any]:
    outage, totals, last = record.problem.outage, record.totals, record.frames[-1].state
    low, high, loading = np.array(
        [tables.extremes(record.limits, frame) for frame in record.frames]
    ).T

    def rounded(value: float, digits: int) -> float | None:
        return None if np.isnan(value) else round(float(value), digits)

    return {
        "lost_kw": round(totals.lost_kw, 2),
        "restored_kw": round(totals.restored_kw, 2),
        "operations": totals.operations,
        "unserved_kwh": round(totals.unserved_kwh, 1),
        "customer_minutes": round(totals.customer_minutes, 1),
        "normal": last.is_normal,
        "interrupted_kw": round(totals.interrupted_kw, 2),
        "interrupted_customers": totals.interrupted_customers,
        "generators": totals.generators,
        "minutes": last.minute,
        "switching_minutes": round(
            sum(outage.rules.minutes(s.element) for s in record.operations), 6
        ),
        "customers_off": int(outage.network.customers[outage.served_before & ~last.on].sum()),
        "v_min": rounded(np.fmin.reduce(low), 4),
        "v_max": rounded(np.fmax.reduce(high), 4),
        "max_loading": rounded(np.fmax.reduce(loading), 1),
        "faults": list(outage.known_faults),
        **suspect_figures(outage),
        "protection_not_checked": _why_protection_is_not_checked(record),
        **({"switched_off": list(outage.switched_off)} if outage.switched_off else {}),
        "cold_load": cold_load_figures(record.problem.demand),
        **({"relieve": list(outage.scenario.relieve)} if record.problem.goal.relieve else {}),
        **(_underway(record) if outage.is_underway else {}),
        **key_figures(record),
        **job_figures(record),
        **signing_figures(record),
    }


def _why_protection_is_not_checked(record: Record) -> str | None:
    if overcurrent_devices(record.model.network):
        return None
    cause = "not checked, since no relay, recloser or fuse in the model has a pickup."
    return f"{cause} {islands_without_protection(record.frames)}".strip()


def _underway(record: Record) -> dict[str, Any]:
    start = record.problem.start
    return {
        "now": start.minute,
        "start": None if record.clock is None else clock_time(record.clock),
        "outage_minutes": record.problem.scenario.outage_minutes,
        "faults_left": list(start.faults),
        "locked": sorted(record.problem.rules.locked),
        "restored_before_kw": round(float(start.network.load_kw[start.lost & start.on].sum()), 2),
    }


def reliability_of(record: Record) -> dict[str, Any]:
    """The indices of this one event. Without a repair time, they count up to the horizon."""
    outage = record.problem.outage
    repaired = repaired_minute(record.problem)
    customers = int(outage.network.customers[outage.served_before].sum())
    interruptions = find_interruptions(outage, (*record.past, *record.frames))
    return {
        "customers": customers,
        "repaired_minute": repaired,
        "with_restoration": event_indices(interruptions, customers, repaired).as_dict(),
        "without_restoration": event_indices(interruptions, customers, repaired, False).as_dict(),
        "interruptions": [asdict(each) for each in interruptions],
    }


def in_brief(number: int, summary: Summary) -> dict[str, Any]:
    """What sets one plan apart from another. Number 0 is the best plan."""
    keys = "restored_kw", "operations", "interrupted_kw", "generators", "minutes", "unserved_kwh"
    return {
        "file": f"alternatives/{number}.json" if number else "plan.json",
        **{key: summary[key] for key in keys},
        "customers_off": summary["customers_off"],
        "interrupted_customers": summary["interrupted_customers"],
        "margin": summary["margin"] and summary["margin"]["peak"],
    }


def side_by_side(summary: Summary) -> list[dict[str, Any]]:
    return [*summary.get("alternatives", ()), in_brief(0, summary)]


COMPARED = {  # the headings and formats of `side_by_side`
    "restored_kw": ("kW back", ",.0f"),
    "customers_off": ("customers still off", ",d"),
    "operations": ("operations", "d"),
    "interrupted_customers": ("briefly off", ",d"),
    "interrupted_kw": ("their kW", ",.0f"),
    "generators": ("generators", "d"),
    "minutes": ("last minute", "g"),
    "unserved_kwh": ("unserved kWh", ",.0f"),
    "margin": ("margin", ".2f"),
}


def compared(summary: Summary) -> Iterator[list[str]]:
    for row in side_by_side(summary):
        cells = (
            "" if row[k] is None else format(row[k], form) for k, (_, form) in COMPARED.items()
        )
        yield [Path(row["file"]).stem.replace("plan", "best"), *cells]


def to_json(summary: Summary) -> str:
    """One line for each key, and one for each item of a long list, so that people can read it."""

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        return json.dumps(value)

    return (
        "{\n" + ",\n".join(f' "{key}": {text(value)}' for key, value in summary.items()) + "\n}\n"
    )


def describe(summary: Summary, when: When = as_a_minute) -> str:
    """The verdict, in one sentence."""
    lost, restored, count = summary["lost_kw"], summary["restored_kw"], len(summary["violations"])
    if "starts_at" in summary:
        return _describe_the_way_back(summary, when)
    if summary.get("obstacle") and any(v["kind"] == "work_not_done" for v in summary["violations"]):
        return "The work cannot be done within the rules."
    if count:
        return f"The plan does not hold: {counted(count, 'violation')}."
    if any(step["action"] == "finish" and not step.get("done") for step in summary["steps"]):
        return f"Verified in AC: {what_the_jobs_do(summary)}, in {_effort(summary, when)}."
    if summary.get("normal") and summary["operations"] and "relieve" not in summary:
        return _describe_the_way_back(summary, when)
    if "relieve" in summary and not lost:
        if not any(not step.get("done") for step in summary["steps"]):
            return "Verified in AC: what is to be relieved is within its limits already."
        return f"Verified in AC: relieves the limits in {_effort(summary, when)}."
    if (
        "now" in summary
        and lost
        and not summary["operations"]
        and restored == summary["restored_before_kw"]
    ):
        return f"Verified in AC: no further switching. {restored:,.0f} of {lost:,.0f} kW are back."
    if not (lost or summary["operations"]):
        return "Verified in AC: no load is lost, so there is nothing to restore."
    if not summary["operations"] and "rounds" in summary:
        if summary["bound"]["kw"] > 0:
            return (
                f"Verified in AC: the trip alone. No way was found to restore the {lost:,.0f} kW."
            )
        return f"Verified in AC: the trip alone. None of the {lost:,.0f} kW lost can be restored."
    share = f" ({100 * restored / lost:.0f} %)" if lost else ""
    amount = f"{restored:,.0f} of {lost:,.0f} kW{share}"
    if before := summary.get("restored_before_kw"):
        more = f"{restored - before:,.0f} kW more in {_effort(summary, when)}"
        return f"Verified in AC: restores {more}. With what is done, {amount} are back."
    return f"Verified in AC: restores {amount} in {_effort(summary, when)}."


def _describe_the_way_back(summary: Summary, when: When) -> str:
    if summary["violations"]:
        return f"No way back to normal was found: {summary['violations'][0]['message']}."
    picked_up = f"{summary['restored_kw'] - summary.get('restored_before_kw', 0):,.0f} kW picked up"
    return f"Verified in AC: back to normal, with {picked_up}, in {_effort(summary, when)}."


def _effort(summary: Summary, when: When) -> str:
    return f"{counted(summary['operations'], 'operation')}, ending at {when(summary['minutes'])}"


def mood(summary: Summary) -> str:
    """The verdict's colour. It warns if time ran out, a goal was missed, or load was dead."""
    if summary["violations"]:
        return "fails"
    in_vain = summary["lost_kw"] and not summary["restored_kw"]
    doubts = (summary.get(key) for key in ("time_limited", "obstacle", "dead_before_kw"))
    return "caution" if in_vain or any(doubts) else "holds"


def still_off(summary: Summary) -> str:
    """What the verdict leaves unsaid: that time ran out, and what stays off and why."""
    said = ["The time limit cut the search short."] * bool(summary.get("time_limited"))
    said += filter(None, [summary.get("obstacle")])
    # Why a failing order leaves load off would quote figures that are no violation of its own.
    if not summary["violations"] and (reasons := [r for r in why_not_more(summary) if r[0] > 0]):
        causes = [f"{zones} ({kw:,.0f} kW): {why}" for kw, zones, why in reasons[:3]]
        more = f"; and {counted(len(reasons) - 3, 'more reason')}" * (len(reasons) > 3)
        total = f"{sum(row[0] for row in reasons):,.0f} kW"
        customers = counted(summary["customers_off"], "customer")
        said.append(f"Still off: {customers}, {total}. {'; '.join(causes)}{more}.")
    return " ".join(filter(None, [*said, dead_before_sentence(summary)]))


def first_violation(sheet: Sheet) -> str:
    """A sentence, by the sheet's numbers and clock. Empty if the plan holds."""
    if not (violations := sheet.record.violations):
        return ""
    first, lead = violations[0], "The first is" if len(violations) > 1 else "It is"
    step = f", after step {number}" if (number := sheet.number_of(first)) else ""
    return f"{lead} at {sheet.when(first.minute)}{step}: {first.message}."


def headline(sheet: Sheet, summary: Summary) -> list[str]:
    """The top of the sheet: its title, the faults, the verdict, and what is still off."""
    record = sheet.record
    scenario, faults = record.problem.scenario, listing(record.problem.outage.known_faults, 30)
    outage = record.problem.outage
    is_a_pick_up = outage.switched_off and not (faults or "starts_at" in summary)
    returning = record.problem.goal.normal and not is_a_pick_up
    off = f"with {listing(outage.switched_off, 30)} switched off" if outage.switched_off else ""
    cause = f"{'after the repair of' if returning else 'with a fault on'} {faults}"
    work = f"planned work on {listing(summary['work'], 30)}" if "work" in summary else ""
    unfound = "" if returning else not_found_yet(outage)
    which = f", alternative {sheet.alternative}" * bool(sheet.alternative)
    lines = [
        f"{'Return to normal' if returning else 'Switching order'}: {scenario.file.stem}{which}",
        ", ".join(filter(None, [scenario.network.name, work, off, unfound, faults and cause])),
        describe(summary, sheet.when),
        first_violation(sheet),
        "" if returning else suspects_sentence(summary),
        still_off(summary),
    ]
    return list(filter(None, lines))


def remarks(summary: Summary, when: When = as_a_minute) -> Iterator[tuple[str, str]]:
    """Labelled sentences that follow the verdict."""
    if "starts_at" in summary:
        yield "Start", f"minute 0 here is minute {summary['starts_at']:g} of the plan."
    elif "now" in summary:
        back = f"{summary['restored_before_kw']:,.0f} kW back"
        yield "Done", f"{steps_done(summary)} by {when(summary['now'])}, with {back}."
    if summary.get("obstacle"):
        yield "Obstacle", summary["obstacle"]
    if "starts_at" not in summary and (suspects := suspects_sentence(summary)):
        yield "Suspects", suspects
    if dead := dead_before_sentence(summary):
        yield "Dead load", dead
    if cold := summary.get("cold_load"):
        yield "Cold load", cold["sentence"]
    yield "Unserved", f"{summary['unserved_kwh']:,.0f} kWh up to the horizon."
    bound = summary.get("bound") or {}
    if bound.get("unserved_kwh"):
        gap = f"This plan is {100 * bound['unserved_gap']:.1f} % above it."
        least = f"{bound['unserved_kwh']:,.0f} kWh, whatever the limits and the switching times"
        yield "Lower bound", f"{least}. {gap}"
    yield from job_remarks(summary, when)
    if summary["interrupted_kw"] and "notify" not in summary:
        customers = counted(summary["interrupted_customers"], "customer")
        kw = f"{summary['interrupted_kw']:,.0f} kW"
        yield "Interrupted", f"{customers} that had supply, with {kw}, in transfers."
    if bound and summary["lost_kw"] and not summary.get("jobs"):
        gap = f" This plan is {100 * bound['gap']:.1f} % below it." if bound.get("gap") else ""
        yield "Upper bound", f"{bound['kw']:,.0f} kW, by {bound['model']}.{gap}"
    if summary.get("time_limited"):
        yield "Stopped", "the time limit cut the search short; this is the best plan by then."
    elif summary.get("stopped"):
        yield "Stopped", f"{summary['stopped']}."
    if (margin := summary["margin"]) and margin["message"]:
        then = f"Just above it, at {when(margin['minute'])}, {margin['message']}."
        yield "Margin", f"holds up to a cold-load peak of {margin['peak']:.2f}. {then}"
    elif margin and summary["restored_kw"]:
        yield "Margin", f"holds at any cold-load peak up to {HIGHEST_PEAK:g}."
    if outlook := summary.get("outlook"):
        yield "Outlook", _how_long(outlook, when)
    if devices := summary.get("protection"):
        count = sum(bool(device["concerns"]) for device in devices)
        found = (
            f"a concern at {count or 'none'} of {counted(len(devices), 'device')} with a setting"
        )
        checked = "Pickups, inrush and reach are checked, but not the coordination."
        yield "Protection", f"{found}. {checked}"
    elif cause := summary.get("protection_not_checked"):
        yield "Protection", cause
    yield from signing_remarks(summary, when)


def _how_long(outlook: Summary, when: When) -> str:
    until = when(outlook["holds_until_minute"])
    if outlook["message"]:
        return f"the final state holds until {until}. At the next check, {outlook['message']}."
    return f"the final state still holds at {until}, {OUTLOOK_HOURS} hours past the horizon."


def why_not_more(summary: Summary, in_full: bool = False) -> list[tuple[float, str, str]]:
    """The kW still off, the zones and the reason, for each reason; the most kW first.

    `in_full` names every dark zone, and those with no load too.
    """
    found: dict[object, list[Mapping[str, Any]]] = {}
    for zone in sorted(summary["dark_zones"], key=lambda zone: -zone["kw"]):
        if zone["kw"] or zone["reason"] == "faulted" or in_full:
            found.setdefault(zone["message"], []).append(zone)
    rows = [
        (
            sum(zone["kw"] for zone in zones),
            listing((zone["zone"] for zone in zones), len(zones) if in_full else 2),
            zones[0]["message"],
        )
        for zones in found.values()
    ]
    return sorted(rows, key=lambda row: -row[0])


def kw_off_by_cause(summary: Summary) -> Counter[str]:
    """A cause is an element at its limit, or "no tie", "search", "no solution" or "fault"."""
    kw: Counter[str] = Counter()
    for zone in (zone for zone in summary["dark_zones"] if zone["kw"] > 0):
        words = {"no_tie": "no tie", "unproven": "search", "limit": "no solution"}
        kw[zone["element"] or words.get(zone["reason"], "fault")] += zone["kw"]
    return kw


def limiting_element(summary: Summary) -> str:
    """The cause that keeps the most load off, outside the faulted zone if any does; else empty."""
    kw = kw_off_by_cause(summary)
    return max(kw, key=lambda cause: (cause != "fault", kw[cause]), default="")


def causes_in_brief(summary: Summary, most: int = 3) -> str:
    """As in "faulted zone 750 kW, no tie 90 kW"."""
    causes = kw_off_by_cause(summary).most_common()
    return listing(
        (f"{'faulted zone' if c == 'fault' else c} {kw:,.0f} kW" for c, kw in causes), most
    )
