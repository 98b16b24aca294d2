"""The folder of a season: its tables, its resilience curve and its page."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cosim.report import charts
from cosim.report.diagram import COLOURS
from cosim.report.page import render
from cosim.report.tables import write_csv
from cosim.storms import sentences
from cosim.storms.season import Season

_MOST_ROWS = 10


def write_season(folder: Path, season: Season, cases: pd.DataFrame, title: str) -> None:
    for name in ("storms", "resilience", "costliest", "differences"):
        write_csv(getattr(season, name), folder / f"{name}.csv")
    summary = season.summary()
    labels = {study["study"]: sentences.label(study, summary) for study in season.figures}
    first = season.storms[season.storms.study == summary["study"]].query("case != ''")
    worst = first.dropna(subset="customer_minutes").drop_duplicates("case")
    worst = worst.sort_values("customer_minutes", ascending=False, kind="stable")
    page = render(
        "storms.html",
        title=title,
        season=summary,
        labels=labels,
        sentences=sentences,
        resilience=resilience_chart(season, labels),
        exceedance=_exceedance_chart(season, labels),
        worst=worst.head(_MOST_ROWS).to_dict("records"),
        failed=cases[cases.status != "verified"].to_dict("records"),
    )
    (folder / "report.html").write_text(page, "utf-8")


def resilience_chart(season: Season, labels: dict[str, str]) -> Figure:
    with charts.styled():
        axes = charts.new_axes("hours from the start of the plan", "customers without supply")
        for (study, label), colour in zip(labels.items(), COLOURS, strict=False):
            own = season.resilience[season.resilience.study == study]
            hours, band = own.minute / 60, (own.customers_off_p5, own.customers_off_p95)
            axes.fill_between(hours, *band, color=colour, alpha=0.15, lw=0)
            axes.plot(hours, own.customers_off_mean, color=colour, label=label[-50:])
        off = season.resilience.query("customers_off_mean > 0").minute
        axes.set(xlim=(0, 1.03 * max([60, *off]) / 60), ylim=(0, None))
        charts.legend_below(axes)
    return charts.figure_of(axes)


def _exceedance_chart(season: Season, labels: dict[str, str]) -> Figure:
    with charts.styled():
        axes = charts.new_axes("thousands of customer minutes", "storms that cost more (%)")
        for (study, label), colour in zip(labels.items(), COLOURS, strict=False):
            own = season.storms[season.storms.study == study].customer_minutes.dropna()
            costs = np.sort(own.to_numpy(float)) / 1000
            shares = np.linspace(100, 0, len(costs) + 1)[1:]
            axes.step(costs, shares, where="post", color=colour, label=label[-50:])
        axes.set(xlim=(0, None), ylim=(0, 100))
        charts.legend_below(axes)
    return charts.figure_of(axes)
