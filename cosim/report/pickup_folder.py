"""The folder of `pickup`: its tables, and a page with the curves and any fit to a record."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cosim.base.names import listing
from cosim.base.output import replacing_results
from cosim.cold_load.curves import MINUTES_ON, Curve, rows_of
from cosim.cold_load.sources import Source
from cosim.network.demand import Demand
from cosim.report import charts
from cosim.report.cold_load import PICKUP_HEADINGS, how_long_it_may_be_off, pickup_cells
from cosim.report.diagram import COLOURS, DARK, OTHERS
from cosim.report.page import render
from cosim.report.summary import Summary, to_json
from cosim.report.tables import write_csv

_MOST_OUTAGES_DRAWN = 6


def write_pickup(folder: Path, summary: Summary, demand: Demand, times: Sequence[float]) -> None:
    groups = demand.scenario.cold_load.group
    loads = ["the other loads" if groups else "all loads", *(listing(g.loads) for g in groups)]
    with charts.styled():
        curves = [
            (name, source, _curves(source.curve, times), list(_fits(source)))
            for name, source in zip(loads, demand.sources, strict=True)
        ]
    page = render(
        "pickup.html",
        title=demand.scenario.file.stem,
        summary=summary,
        answers=[(each, how_long_it_may_be_off(each)) for each in summary["feeders"]],
        headings=PICKUP_HEADINGS,
        rows=[(row, pickup_cells(row)) for row in summary["pickups"]],
        curves=curves,
    )
    table = pd.DataFrame(summary["pickups"])
    for name in table.select_dtypes(bool):
        table[name] = np.where(table[name], "true", "false")
    feeders = pd.DataFrame(summary["feeders"]).astype({"longest_minutes_off": "Int64"})
    with replacing_results(folder) as scratch:
        (scratch / "pickup.json").write_text(to_json(summary), "utf-8")
        (scratch / "report.html").write_text(page, "utf-8")
        write_csv(table, scratch / "pickup.csv")
        write_csv(feeders, scratch / "feeders.csv")
        for number, source in enumerate(demand.sources):
            rows = rows_of(source.curve, times)
            write_csv(
                pd.DataFrame(rows, columns=["minutes_off", "minutes_on", "factor"]),
                scratch / (f"cold_load_group_{number}.csv" if number else "cold_load.csv"),
            )


def _curves(curve: Curve, times: Sequence[float]) -> Figure:
    axes = charts.new_axes("minutes since the return", "times the normal demand")
    for minutes_off, colour in zip(times, cycle(COLOURS)):
        factors = curve.factor(MINUTES_ON, minutes_off)
        axes.plot(MINUTES_ON, factors, color=colour, label=f"{minutes_off:g} minutes off")
    axes.set_xlim(0, float(np.clip(2 * curve.cooling_minutes(max(times)), 60, MINUTES_ON[-1])))
    axes.axhline(1, color=DARK, ls=":", lw=1.3)
    charts.legend_below(axes)
    return charts.figure_of(axes)


def _fits(source: Source) -> Iterator[tuple[str, Figure]]:
    """The longest outages of a record, each with its caption."""
    if not (fit := source.fit):
        return
    for outage in sorted(fit.outages, key=lambda each: -each.minutes_off)[:_MOST_OUTAGES_DRAWN]:
        axes = charts.new_axes("minutes since the return", fit.heading[:40])
        after = outage.is_after
        fitted = fit.recovery.as_read(outage) * outage.normal[after]
        axes.plot(outage.minutes_on, outage.readings, color=OTHERS, lw=1, label="record")
        axes.plot(outage.minutes_on, outage.normal, color=DARK, ls=":", label="with no outage")
        axes.plot(outage.minutes_on[after], fitted, color=COLOURS[0], label="fit")
        charts.legend_below(axes)
        back = datetime(1970, 1, 1) + timedelta(minutes=outage.back_minute)
        caption = f"{outage.minutes_off:.0f} minutes off, until {back:%Y-%m-%d %H:%M}."
        yield caption, charts.figure_of(axes)
