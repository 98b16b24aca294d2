"""The page of a sweep: the worst faults, what limits them, the map, and the varied keys."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cosim.report import charts, summary
from cosim.report.diagram import COLOURS, OTHERS
from cosim.report.job_summary import compared_jobs
from cosim.report.layout import lay_out
from cosim.report.page import render
from cosim.studies.best_hours import StartHours
from cosim.studies.cases import Case
from cosim.studies.weak_points import kw_left_off, limits_met

_MOST_ROWS, _MOST_MAPS, _MOST_LOADS = 200, 4, 20
_START, _MOST_LETTERS_ON_AN_AXIS = "start of the work", 44


def sweep_page(
    table: pd.DataFrame,
    years: pd.DataFrame,
    load_points: pd.DataFrame,
    backup: pd.DataFrame,
    plans: Mapping[Case, Any],
    varied: list[str],
    answers: Sequence[str],
    hours: StartHours | None,
) -> str:
    by_name = {case.name: plan for case, plan in plans.items()}
    done = table[table.status == "verified"].assign(left_kw=lambda t: t.lost_kw - t.restored_kw)
    done = done.assign(
        **{key: [by_name[c][key] for c in done.case] for key in ("off_kw", "back_kw")}
    )
    done = done.assign(faulted_kw=[kw_left_off(by_name[case])[0] for case in done.case])
    limits = limits_met(by_name[case] for case in done.case)
    worst = done.sort_values(["left_kw", "unserved_kwh"], ascending=False, kind="stable")
    has_jobs = "normal" in table
    if hours:
        table, varied = hours.cases.rename(columns={"start": _START}), [_START]
    return render(
        "sweep.html",
        title=", ".join(table.scenario.unique()[:3]) + ", ..." * (table.scenario.nunique() > 3),
        backup=backup.astype(object)
        .where(backup.notna(), None)
        .head(_MOST_ROWS)
        .to_dict("records"),
        answers=answers,
        work=hours and hours.work,
        advice=list(table.advice) if hours else [""] * len(table),
        count=len(table),
        verified=len(done),
        off_kw=done.off_kw.sum(),
        back_kw=done.back_kw.sum(),
        not_normal=int((~done.normal.astype(bool)).sum()) if has_jobs and not len(backup) else 0,
        failed=table[table.status != "verified"].head(_MOST_ROWS).to_dict("records"),
        worst=worst.head(_MOST_ROWS).to_dict("records"),
        limits=list(limits.head(20).itertuples()),
        plans=by_name,
        summary=summary,
        worst_served=load_points.sort_values("hours_per_year", ascending=False, kind="stable")
        .head(_MOST_LOADS)
        .to_dict("records"),
        years=years.to_dict("records"),
        maps=list(_maps(done.set_index("case"), list(plans)))[:_MOST_MAPS],
        scale=[(share, _colour(share / 100)) for share in (0, 25, 50, 75, 100)],
        plots={key: _plot(done, key) for key in varied if len(done) and not has_jobs},
        job_plots={key: _plot_of_jobs(table, key) for key in varied if has_jobs},
        job_table=compared_jobs(table.assign(reason=table.status), varied) if has_jobs else None,
    )


def _colour(share: float) -> str:
    return to_hex(matplotlib.colormaps["viridis"](0.88 * share))


def _maps(done: pd.DataFrame, cases: list[Case]) -> Iterator[dict[str, Any]]:
    """One for each N-1 study. A fault's colour is the share of its lost load that is restored."""
    for variant in list(dict.fromkeys(case.variant for case in cases if case.single))[:_MOST_MAPS]:
        assert variant.network
        paint = {}
        for case in (
            c for c in cases if c.variant is variant and c.single and c.name in done.index
        ):
            lost, restored = done.lost_kw[case.name], done.restored_kw[case.name]
            colour = _colour(restored / lost) if lost > 0 else OTHERS
            paint[case.faults[0]] = colour, f"{case.faults[0]}: {restored:,.0f} of {lost:,.0f} kW"
        network = variant.network
        yield {"name": variant.name, "network": network, "layout": lay_out(network), "paint": paint}


def _plot(done: pd.DataFrame, key: str) -> Figure:
    means = done.groupby(["scenario", key], sort=False)[["lost_kw", "restored_kw"]].mean()
    with charts.styled():
        axes = charts.new_axes(key, "mean kW restored")
        for name, colour, marker in zip(done.scenario.unique(), COLOURS, "osD^vPX", strict=False):
            own = means.loc[name]
            own = own.sort_index() if pd.api.types.is_numeric_dtype(own.index) else own.rename(str)
            axes.plot(
                own.index, own.restored_kw, color=colour, marker=marker, label=f" {name[:40]}"
            )
        axes.set_ylim(0, 1.1 * max(1, means.restored_kw.max()))
        charts.legend_below(axes)
    return charts.figure_of(axes)


def _plot_of_jobs(table: pd.DataFrame, key: str) -> Figure:
    """The energy unserved for each value. A cross stands where no plan was verified."""
    unserved = table.unserved_kwh.where(table.status == "verified")
    means = unserved.groupby(table[key], sort=False).mean()
    leaves_load_off = (table.customers_off > 0).groupby(table[key], sort=False).any()
    with charts.styled():
        axes = charts.new_axes(key, "unserved (kWh)")
        labels = [f"{value:g}" if isinstance(value, float) else str(value) for value in means.index]
        axes.bar(labels, means.fillna(0), color=[COLOURS[int(off)] for off in leaves_load_off])
        for place, kwh in enumerate(means):
            if not kwh > 0:
                style = ("o", COLOURS[2]) if kwh == 0 else ("X", "#C1121F")
                axes.plot(place, 0, style[0], color=style[1], clip_on=False, zorder=3)
        axes.set_ylim(0, 1.1 * max(1, means.fillna(0).max()))
        every = math.ceil(sum(len(label) + 2 for label in labels) / _MOST_LETTERS_ON_AN_AXIS)
        axes.set_xticks(range(0, len(labels), every), labels[::every])
        axes.grid(visible=False, axis="x")
        axes.set_axisbelow(True)
    return charts.figure_of(axes)
