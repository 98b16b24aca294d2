"""What plan.json, the terminal and the report say about jobs."""

from __future__ import annotations  # so that pandas loads only when a table is made

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from cosim.assessment.indices import find_interruptions
from cosim.assessment.record import Record
from cosim.assessment.restoration import restored_by, shifts
from cosim.base.names import listing
from cosim.orders.times import When


def job_figures(record: Record) -> dict[str, Any]:
    outage, found = record.problem.outage, dict[str, Any]()
    if outage.scenario.has_jobs or shifts(record):
        found["jobs"] = [
            {"crew": s.crew, "job": s.job, "start_minute": s.start, "finish_minute": s.finish}
            for s in shifts(record)
        ]
        found["restored_by"] = restored_by(record)
    if outage.work:
        interruptions = find_interruptions(outage, record.frames)
        planned = (each for each in interruptions if each.start > record.problem.start.minute)
        found["work"] = list(outage.work)
        found["notify"] = [asdict(replace(each, loads=list(each.loads))) for each in planned]
    return found


def what_the_jobs_do(summary: Mapping[str, Any]) -> str:
    """The middle of a verdict, as in "repairs 3 faults and is back to normal"."""
    done = [job["job"] for job in summary["jobs"] if job["finish_minute"] is not None]
    work = [job for job in done if job in summary.get("work", ())]
    said = [f"does the work on {listing(work)}"] * bool(work)
    if repairs := len(done) - len(work):
        before = summary.get("restored_before_kw", 0)
        kw, of = summary["back_kw"] - before, summary["off_kw"] - before
        restored = f"restores {kw:,.0f} of {'the other ' * bool(before)}{of:,.0f} kW"
        said += [f"repairs {repairs:,} fault{'s' * (repairs > 1)}", restored]
    said += ["is back to normal"] * summary["normal"]
    return " and ".join(filter(None, [", ".join(said[:-1]), *said[-1:]]))


def job_remarks(summary: Mapping[str, Any], when: When) -> Iterator[tuple[str, str]]:
    if summary.get("restored_by") and summary["faults"]:
        times = (
            f"{share} % {'not by the horizon' if minute is None else f'at {when(minute)}'}"
            for share, minute in summary["restored_by"].items()
        )
        yield "Customers back", f"{', '.join(times)}."
    if "notify" in summary and not summary["notify"]:
        yield "Notify", "no one: no customer loses supply for the work."
    for each in summary.get("notify", ())[:6]:
        until = "on" if each["end"] is None else f"to {when(each['end'])}"
        who = f"{each['customers']:,} customer{'s' * (each['customers'] != 1)}"
        time = f"off from {when(each['start'])} {until}"
        yield "Notify", f"{who}, {each['kw']:,.0f} kW, {time}: {listing(each['loads'], 6)}."
    if len(summary.get("notify", ())) > 6:
        yield "Notify", "more customers, which restoration.csv lists."


def compared_jobs(cases: pd.DataFrame, varied: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows, for a sweep with jobs. A heading after ">" is for numbers."""
    figures = {
        "customers_affected": "customers who go off",
        "customers_off": "still off at the end",
        "unserved_kwh": "unserved kWh",
        "all_back_minute": "all back at minute",
        "operations": "operations",
    }
    rows = []
    for case in cases.to_dict("records"):
        names = [f"{v:g}" if isinstance(v := case[key], float) else str(v) for key in varied]
        is_done = case["status"] == "verified"
        cells = [f"{case[k]:,.0f}" if is_done and pd.notna(case[k]) else "" for k in figures]
        ending = "back to normal" if case["normal"] else "does not end normal"
        rows.append([*(names or [case["case"]]), *cells, ending if is_done else case["reason"]])
    return [*(varied or ["case"]), *(f">{each}" for each in figures.values()), "outcome"], rows
