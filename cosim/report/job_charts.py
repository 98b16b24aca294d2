"""The figures of a plan with jobs: the crews' day, and when each part of the network is back."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure

from cosim.assessment.restoration import restored_by, shifts, states_by_minute, zone_minutes_back
from cosim.report.charts import INCHES, styled
from cosim.report.diagram import COLOURS, DARK, OTHERS, Diagram
from cosim.report.layout import WIDTH

_DASHES = {"50": ":", "90": "--", "100": "-"}  # by the share of the customers that is back
_STILL_OFF, _TRAVEL = "#C1121F", "#D9DDE2"
_LETTERS_AN_INCH = 15  # of a job's name


def job_charts(diagram: Diagram) -> dict[str, Figure]:
    if not shifts(diagram.record):
        return {}
    with styled():
        days = crew_days(diagram, 2 * INCHES)
        return {"crew_days": days, "restoration_map": restoration_map(diagram)}


def crew_days_for_a_phone(diagram: Diagram) -> Figure | None:
    with styled():
        return crew_days(diagram, INCHES) if shifts(diagram.record) else None


def crew_days(diagram: Diagram, inches: float) -> Figure:
    """The customers without supply, above a bar for each crew."""
    record = diagram.record
    crews = sorted({shift.crew for shift in shifts(record)})
    bars = 0.32 * min(len(crews), 30) + 0.2
    figure = Figure(figsize=(inches, height := 2.9 + bars))
    margins = {"left": 0.95 / inches, "right": 1 - 0.2 / inches, "bottom": 0.45 / height}
    above, below = figure.subplots(2, sharex=True, height_ratios=(2.3, bars))
    figure.subplots_adjust(top=0.98, hspace=0.06, **margins)
    first, last = record.problem.timeline.fault_minute, record.frames[-1].state.minute
    is_open_ended = any(shift.finish is None for shift in shifts(record))
    end = record.problem.timeline.horizon if is_open_ended else last + 0.04 * (last - first) + 1
    _customers_without_supply(above, diagram, end)
    _crew_bars(below, diagram, crews, end)
    below.set(xlim=(first, end), xlabel="minute")
    if diagram.sheet.start is not None:
        step = next(
            (m for m in (15, 30, 60, 120, 360, 720) if (end - first) / m < 1.3 * inches), 1440
        )
        ticks = np.arange(first + -(diagram.sheet.start + first) % step, end, step)
        below.set_xticks(ticks, list(map(diagram.sheet.time, ticks)))
        below.set_xlabel("time of day")
    return figure


def _customers_without_supply(axes: Axes, diagram: Diagram, end: float) -> None:
    network, served = diagram.network, diagram.record.problem.outage.served_before
    minutes, states = zip(*states_by_minute(diagram.record), strict=True)
    off = [network.customers[served & ~state.on].sum() for state in states]
    points = [*minutes, end], [*off, off[-1]]
    axes.fill_between(*points, step="post", color=COLOURS[5], alpha=0.15, lw=0)
    axes.step(*points, where="post", color=COLOURS[5])
    axes.set(ylabel="customers without supply", ylim=(0, 1.15 * max(1, *off)))
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    reached = restored_by(diagram.record) if diagram.record.problem.outage.faults else {}
    for minute, share in {m: share for share, m in reached.items() if m is not None}.items():
        label = f"{share} % back at {diagram.sheet.when(minute)}"
        axes.axvline(minute, color=DARK, ls=_DASHES[share], lw=1, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right", frameon=True, edgecolor="white", framealpha=0.85)


def _crew_bars(axes: Axes, diagram: Diagram, crews: list[int], end: float) -> None:
    """Grey is the time from one job to the next: travel, and any wait for the clearance."""
    first = diagram.record.problem.timeline.fault_minute
    free, across = dict.fromkeys(crews, first), _LETTERS_AN_INCH * axes.bbox.width / axes.figure.dpi
    for shift in shifts(diagram.record):
        row, finish = crews.index(shift.crew), end if shift.finish is None else shift.finish
        axes.barh(row, shift.start - free[shift.crew], 0.25, free[shift.crew], color=_TRAVEL)
        axes.barh(row, finish - shift.start, 0.8, shift.start, color=COLOURS[0], ec="white")
        name, free[shift.crew] = shift.job.partition(".")[2], finish
        if (letters := int(across * (finish - shift.start) / (end - first))) > 1:
            label = (
                name if len(name) <= letters else f"\N{HORIZONTAL ELLIPSIS}{name[1 - letters :]}"
            )
            style = {"ha": "center", "va": "center", "color": "white", "size": 8}
            axes.text((shift.start + finish) / 2, row, label, style)
    axes.set_yticks(range(len(crews)), [f"repair crew {crew}" for crew in crews])
    axes.set_ylim(len(crews) - 0.4, -0.6)
    axes.grid(visible=False)


def restoration_map(diagram: Diagram) -> Figure:
    """Each zone in the colour of the minute at which its supply is back for good."""
    record, layout, network = diagram.record, diagram.layout, diagram.network
    back = zone_minutes_back(record)
    scale = Normalize(record.problem.timeline.fault_minute, max([1, *back[np.isfinite(back)]]))
    shades = ScalarMappable(scale, matplotlib.colormaps["viridis"])

    def colour(minute: float) -> str:
        if np.isinf(minute):
            return OTHERS if minute < 0 else _STILL_OFF
        return to_hex(shades.get_cmap()(scale(minute)))

    figure = Figure(figsize=(INCHES, INCHES * layout.height / WIDTH + 0.7), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, WIDTH), ylim=(layout.height, 0))
    axes.axis("off")
    lines = [(list(wire), back[zone]) for zone, wires in layout.wires.items() for wire in wires]
    for name, path in layout.switches.items():
        if network.switches[name].closed:
            lines.append((path, back[list(network.switches[name].zones)].max()))
        else:
            axes.plot(*zip(*path, strict=True), color=OTHERS, ls=":", lw=0.7)
    colours = [colour(minute) for _, minute in lines]
    axes.add_collection(LineCollection([path for path, _ in lines], colors=colours, lw=1.2))
    for zone, radius in layout.dots.items():
        axes.plot(*layout.places[zone], "o", ms=0.7 * radius, color=colour(back[zone]))
    jobs = dict.fromkeys([*record.problem.start.faults, *(s.job for s in shifts(record))])
    for place in filter(None, map(diagram.place, jobs)):  # the one-line diagram names them
        axes.plot(*place, "X", ms=7, color=DARK, mec="white", mew=0.6)
    bar = figure.colorbar(shades, ax=axes, location="bottom", shrink=0.8, aspect=40, pad=0.01)
    bar.set_label("supply is back at" + " minute" * (diagram.sheet.start is None))
    bar.ax.xaxis.set_major_formatter(lambda minute, _: diagram.sheet.time(round(minute)))
    return figure
