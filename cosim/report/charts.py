"""The figures, drawn by matplotlib. The report embeds the same ones that `--figures` writes."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.arrays import Floats
from cosim.network.gauges import Kind
from cosim.report.diagram import COLOURS, DARK, OTHERS, Diagram
from cosim.report.layout import WIDTH
from cosim.report.tables import extremes

_STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "grid.color": "#E4E6E9",
    "font.size": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "cosim",
    "text.parse_math": False,  # a name with dollar signs stays text
}
_drawing = threading.RLock()  # the style is the whole process's while it is set
_DASHES = ("-", (0, (6, 1)), (0, (4, 1, 1, 1)))


@contextmanager
def styled() -> Iterator[None]:
    with _drawing, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_axes(across: str, up: str, width: float = 4.6, right: float = 0.97) -> Axes:
    figure = Figure(figsize=(width, 2.9))
    axes = figure.add_axes((0.75 / width, 0.15, right - 0.75 / width, 0.8))
    axes.set(xlabel=across, ylabel=up)
    return axes


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def save(figure: Figure, path: Path) -> None:
    with styled():
        figure.savefig(path, dpi=200, metadata={"Date": None} if path.suffix == ".svg" else {})


def as_svg(figure: Figure) -> str:
    """For a page: without the prologue and the metadata."""
    with styled(), io.StringIO() as text:
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
        return text.getvalue()[text.getvalue().index("<svg") :]


def time_charts(diagram: Diagram) -> dict[str, Figure]:
    with styled():
        makers = feeder_load, voltage_range, customers_off
        return {make.__name__: figure_of(make(diagram)) for make in makers}


def _last_minute(diagram: Diagram) -> float:
    """Far enough past the last step to see its cold load decay."""
    scenario, last = diagram.record.outage.scenario, diagram.frames[-1].minute
    cold = scenario.cold_load
    cooling = cold.hold_minutes + 4 / max(cold.decay_per_minute, 1e-3)
    return max(last, min(scenario.switching.horizon_minutes, last + cooling))


def feeder_load(diagram: Diagram) -> Axes:
    """Nominal kW times the cold-load factor, beside the kW at which the feeder's head is full."""
    network, axes = diagram.network, new_axes("minute", "load (kW)", width=9.2, right=0.72)
    heads = (diagram.involved or list(diagram.legend))[: len(COLOURS)]
    end = _last_minute(diagram)
    edges = [*(frame.minute for frame in diagram.frames), end]
    minutes, curves, at_steps = [], list[Any](), list[Any]()
    for frame, serving, (start, stop) in zip(
        diagram.frames, diagram.heads, pairwise(edges), strict=True
    ):
        number = {head: place for place, head in enumerate(heads)}
        by_zone = [
            number.get(serving.get(z, ""), len(heads)) for z in range(len(network.zone_buses))
        ]
        owner, first = np.array(by_zone)[network.load_zones], len(curves)
        for minute in np.linspace(start, stop, 2 + int(150 * max(0, stop - start) / (end or 1))):
            minutes.append(minute)
            curves.append(
                np.bincount(owner, network.load_kw * frame.state.demand(minute), len(heads) + 1)
            )
        at_steps.append(curves[first])
    branches = diagram.feeders.supply_branches()
    for place, head in enumerate(heads):
        colour, dashes = diagram.legend[head], _DASHES[place % len(_DASHES)]
        axes.plot(minutes, np.array(curves)[:, place], color=colour, ls=dashes, label=head[:40])
        if limit := _limit_kw(diagram, head, branches.get(head, []), np.array(at_steps)[:, place]):
            axes.axhline(limit, color=colour, ls=":", lw=1.3)
    handles = [
        *axes.get_legend_handles_labels()[0],
        Line2D([], [], color=DARK, ls=":", label="limit at the head"),
    ]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1))
    axes.set_ylim(bottom=0)
    return axes


def _limit_kw(diagram: Diagram, head: str, branches: list[str], kw: Floats) -> float | None:
    """Scaled from the AC loading at the feeder's peak; left out where it is far off the chart."""
    record, values = diagram.record, diagram.frames[int(kw.argmax())].values
    if head in diagram.network.generators:
        return diagram.network.generators[head].kw
    gauges = [
        g for name in branches for g in record.model.gauges.by_element.get((name, Kind.LOADING), ())
    ]
    share = 0 if values is None else (values[gauges] / record.limits.high[gauges]).max(initial=0)
    return float(kw.max() / share) if share > 0.4 else None


def voltage_range(diagram: Diagram) -> Axes:
    record, axes = diagram.record, new_axes("minute", "voltage (pu)")
    limits, frames = record.outage.scenario.limits, record.frames
    minutes = np.minimum([frame.minute for frame in frames], _last_minute(diagram))
    low, high, _ = np.array([extremes(record, frame) for frame in frames]).T
    axes.fill_between(minutes, low, high, color=COLOURS[0], alpha=0.15, lw=0)
    for edge in (low, high):
        axes.plot(minutes, edge, color=COLOURS[0], marker=".", ms=4, lw=0.8)
    for limit in (limits.v_min, limits.v_max):
        axes.axhline(limit, color=DARK, ls=":", lw=1.3)
    return axes


def customers_off(diagram: Diagram) -> Axes:
    axes, outage = new_axes("minute", "customers off"), diagram.record.outage
    off = [
        outage.network.customers[outage.served_before & ~f.state.on].sum() for f in diagram.frames
    ]
    minutes = [*(frame.minute for frame in diagram.frames), _last_minute(diagram)]
    axes.fill_between(minutes, [*off, off[-1]], step="post", color=COLOURS[5], alpha=0.15, lw=0)
    axes.step(minutes, [*off, off[-1]], where="post", color=COLOURS[5])
    axes.set_ylim(bottom=0)
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return axes


def one_line(diagram: Diagram) -> Figure:
    """The diagram at the end of the plan."""
    layout, scene = diagram.layout, diagram.scenes()[-1]
    colour = [DARK if place < 0 else diagram.palette[place] for place in scene.colours]
    with styled():
        figure = Figure(figsize=(9, 9 * layout.height / WIDTH + 0.6))
        axes = figure.add_axes(
            (0, 0.6 / figure.get_figheight(), 1, 1 - 0.6 / figure.get_figheight())
        )
        axes.set(xlim=(0, WIDTH), ylim=(layout.height, 0))
        axes.axis("off")
        lines = {zone: [list(wire) for wire in wires] for zone, wires in layout.wires.items()}
        for name, path in layout.switches.items():
            if name in scene.open:
                axes.plot(*zip(*path, strict=True), color=OTHERS, ls=":", lw=0.9, zorder=1)
                axes.plot(*layout.mark(name), "s", mfc="white", mec=DARK, ms=5, zorder=4)
            else:
                zones = diagram.network.switches[name].zones
                lines.setdefault(min(zones, key=scene.colours.__getitem__), []).append(path)
        for zone, paths in lines.items():
            axes.add_collection(LineCollection(paths, colors=colour[zone], lw=1.6, zorder=2))
            if scene.colours[zone] < 0:
                axes.add_collection(LineCollection(paths, colors="white", lw=0.9, zorder=2))
        for zone, radius in layout.dots.items():
            face = "white" if scene.colours[zone] < 0 else colour[zone]
            fill = "bottom" if zone in scene.partly_off else "full"
            style = {"mfc": face, "mfcalt": "white", "mec": colour[zone], "fillstyle": fill}
            axes.plot(*layout.places[zone], "o", ms=1.3 * radius, zorder=3, **style)  # type: ignore[arg-type]
        _mark(axes, diagram, scene.running)
    return figure


def _mark(axes: Axes, diagram: Diagram, running: list[str]) -> None:
    for name, place in diagram.sources().items():
        on = name in running or name in diagram.network.sources
        axes.plot(*place, "^", ms=9, mec=DARK, mfc=DARK if on else "white", zorder=5)
    for place in diagram.faults().values():
        axes.plot(*place, "X", ms=11, color="#C1121F", mec="white", zorder=6)
    for name, badge in diagram.badges.items():
        if name in diagram.layout.switches:
            where = diagram.layout.mark(name)
            axes.annotate(badge, where, (4, 4), textcoords="offset points", weight="bold", zorder=7)
    keys = [
        Line2D([], [], color=c, marker="o", label=head[:40]) for head, c in diagram.legend.items()
    ]
    for marker, label in (("o", "dark"), ("s", "open switch"), ("^", "generator, off")):
        keys.append(Line2D([], [], marker=marker, mfc="white", mec=DARK, ls="", label=label))
    keys.append(Line2D([], [], marker="X", color="#C1121F", ls="", label="fault"))
    figure_of(axes).legend(handles=keys, loc="lower center", ncols=5)
