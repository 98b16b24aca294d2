"""The figures, drawn by matplotlib. The report embeds the same ones that `--figures` writes."""

import io
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cosim.base.arrays import Floats, Ints
from cosim.network.gauges import Kind
from cosim.network.state import State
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
INCHES = 4.6  # across a chart: on a phone, its text can still be read
_LETTERS_ACROSS = 66
_drawing = threading.RLock()  # the style is the whole process's while it is set
_DASHES = ("-", (0, (6, 1)), (0, (4, 1, 1, 1)))


@contextmanager
def styled() -> Iterator[None]:
    with _drawing, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_axes(across: str, up: str) -> Axes:
    axes = Figure(figsize=(INCHES, 2.9)).add_axes((0.165, 0.15, 0.795, 0.8))
    axes.set(xlabel=across, ylabel=up)
    return axes


def legend_below(axes: Axes, handles: Sequence[Artist] = ()) -> None:
    """The figure grows to make room for it. `handles` are shown after those of the axes."""
    handles, figure = [*axes.get_legend_handles_labels()[0], *handles], figure_of(axes)
    if not handles:
        return
    columns = max(1, _LETTERS_ACROSS // (8 + max(len(str(h.get_label())) for h in handles)))
    room, height = 0.08 + 0.2 * math.ceil(len(handles) / columns), figure.get_figheight()
    left, bottom, width, tall = axes.get_position().bounds
    figure.set_figheight(total := height + room)
    axes.set_position((left, (bottom * height + room) / total, width, tall * height / total))
    figure.legend(handles=handles, loc="lower center", ncols=columns, borderaxespad=0)


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def as_a_file(figure: Figure, suffix: str) -> bytes:
    with styled(), io.BytesIO() as file:
        undated = {"Date": None} if suffix == "svg" else {}
        figure.savefig(file, format=str(suffix), dpi=200, metadata=undated)
        return file.getvalue()


def as_svg(figure: Figure) -> str:
    """For a page: without the prologue and the metadata."""
    with styled(), io.StringIO() as text:
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
        return text.getvalue()[text.getvalue().index("<svg") :]


def time_charts(diagram: Diagram) -> dict[str, Figure]:
    with styled():
        makers = [feeder_load, voltage_range, customers_off]
        makers += [energy_left] * diagram.record.problem.scenario.has_stored_energy
        return {
            make.__name__: figure_of(by_the_sheets_clock(make(diagram), diagram)) for make in makers
        }


def by_the_sheets_clock(axes: Axes, diagram: Diagram) -> Axes:
    """Where the sheet has the time of day, the minutes of a chart give way to that."""
    if (start := diagram.sheet.start) is not None:
        now, end = diagram.record.problem.timeline.now, last_minute(diagram)
        fewest = (end - now) / figure_of(axes).get_figwidth() / 1.1
        step = next((m for m in (1, 2, 5, 10, 15, 30, 60, 120, 360, 720) if m >= fewest), 1440)
        ticks = np.arange(now + -(start + now) % step, end + 1e-6, step)
        axes.set_xticks(ticks, list(map(diagram.sheet.time, ticks)))
        axes.set_xlabel("time of day")
    return axes


def last_minute(diagram: Diagram) -> float:
    """The horizon; or, where nothing else changes, far enough to see the last cold load decay."""
    scenario, last = diagram.record.problem.scenario, diagram.frames[-1].minute
    demand, horizon = diagram.record.problem.demand, diagram.record.problem.timeline.horizon
    minutes_off = diagram.frames[-1].state.minutes_off
    cooling = 2.5 * float(demand.curves.cooling_minutes(minutes_off).max(initial=0))
    return max(last, horizon if scenario.is_timed else min(horizon, last + cooling))


def feeder_load(diagram: Diagram) -> Axes:
    """Each feeder's load less its own generation, with the cold load as a band on the normal."""
    axes, record = new_axes("minute", "load (kW)"), diagram.record
    heads, end = (diagram.involved or list(diagram.legend))[: len(COLOURS)], last_minute(diagram)
    span = end - diagram.frames[0].minute
    edges = pairwise([*(frame.minute for frame in diagram.frames), end])
    points = [
        (frame.state, minute)
        for frame, (start, stop) in zip(diagram.frames, edges, strict=True)
        for minute in np.linspace(start, stop, 2 + int(300 * max(0, stop - start) / (span or 1)))
    ]
    kw = _FeederKw(diagram, heads)
    minutes, (normal, total) = (
        [m for _, m in points],
        np.array([kw.at(*p) for p in points]).transpose(1, 2, 0),
    )
    solved = np.array([kw.at(frame.state, frame.time)[1] for frame in record.frames]).T
    branches = diagram.feeders.supply_branches()
    for place, head in enumerate(heads):
        colour, dashes = diagram.legend[head], _DASHES[place % len(_DASHES)]
        axes.plot(minutes, total[place], color=colour, ls=dashes, label=head[:40])
        axes.plot(minutes, normal[place], color=colour, lw=0.5)
        axes.fill_between(minutes, normal[place], total[place], color=colour, alpha=0.2, lw=0)
        if limit := _limit_kw(diagram, head, branches.get(head, []), solved[place]):
            axes.axhline(limit, color=colour, ls=":", lw=1.3)
    handles = [
        Patch(color=DARK, alpha=0.2, lw=0, label="cold load"),
        Line2D([], [], color=DARK, ls=":", label="limit at the head"),
    ]
    legend_below(axes, handles)
    axes.set_ylim(bottom=min(0, 1.05 * normal.min(initial=0)))
    return axes


class _FeederKw:
    def __init__(self, diagram: Diagram, heads: list[str]) -> None:
        self.diagram, self.network, self.count = diagram, diagram.network, len(heads)
        self._place = {head: place for place, head in enumerate(heads)}
        self._owners: dict[int, Ints] = {}
        self._load_shapes = np.array([load.shape for load in self.network.loads], dtype=int)
        self._der_shapes = np.array([der.shape for der in self.network.ders], dtype=int)

    def at(self, state: State, minute: float) -> Floats:
        """For each feeder, without its cold load and with it."""
        network, owner = self.network, self._owner(state)
        shapes = state.outage.demand.shapes(minute).real
        given = network.der_kw * shapes[self._der_shapes] * (state.der_from <= minute)
        kw = network.peak_kw * shapes[self._load_shapes]
        drawn = [
            np.bincount(owner[network.load_zones], kw * factor, self.count + 1)
            for factor in (state.on, state.demand(minute))
        ]
        own = np.bincount(owner[network.der_zones], given, self.count + 1)
        return np.subtract(drawn, own, dtype=float)[:, :-1]

    def _owner(self, state: State) -> Ints:
        if id(state) not in self._owners:
            heads = self.diagram.feeders.of_zones(state.supply)
            zones = range(len(self.network.zone_buses))
            places = [self._place.get(heads.get(zone, ""), self.count) for zone in zones]
            self._owners[id(state)] = np.array(places)
        return self._owners[id(state)]


def _limit_kw(diagram: Diagram, head: str, branches: list[str], kw: Floats) -> float | None:
    """Scaled from the AC loading at the feeder's peak; left out where it is far off the chart."""
    record, values = diagram.record, diagram.record.frames[int(kw.argmax())].values
    if head in diagram.network.generators:
        return diagram.network.generators[head].kw
    gauges = [
        g for name in branches for g in record.model.gauges.by_element.get((name, Kind.LOADING), ())
    ]
    share = 0 if values is None else (values[gauges] / record.limits.high[gauges]).max(initial=0)
    return float(kw.max() / share) if share > 0.4 and kw.max() > 0 else None


def energy_left(diagram: Diagram) -> Axes:
    axes, frames = new_axes("minute", "energy left (kWh)"), diagram.record.frames
    stores = [name for name, unit in diagram.network.generators.items() if unit.kwh]
    for name in stores:
        left, colour = [frame.kwh_left(name) for frame in frames], diagram.legend.get(name, OTHERS)
        axes.plot([frame.minute for frame in frames], left, color=colour, label=name[:40])
    axes.set_ylim(bottom=min(0, *(frames[-1].kwh_left(name) for name in stores)))
    axes.legend()
    return axes


def voltage_range(diagram: Diagram) -> Axes:
    record, axes = diagram.record, new_axes("minute", "voltage (pu)")
    limits, frames = record.problem.scenario.limits, record.frames
    minutes = np.minimum([frame.minute for frame in frames], last_minute(diagram))
    low, high, _ = np.array([extremes(record.limits, frame) for frame in frames]).T
    axes.fill_between(minutes, low, high, color=COLOURS[0], alpha=0.15, lw=0)
    for edge in (low, high):
        axes.plot(minutes, edge, color=COLOURS[0], marker=".", ms=4, lw=0.8)
    for limit in (limits.v_min, limits.v_max):
        axes.axhline(limit, color=DARK, ls=":", lw=1.3)
    return axes


def customers_off(diagram: Diagram) -> Axes:
    axes, outage = new_axes("minute", "customers off"), diagram.record.problem.outage
    off = [
        outage.network.customers[outage.served_before & ~f.state.on].sum() for f in diagram.frames
    ]
    minutes = [*(frame.minute for frame in diagram.frames), last_minute(diagram)]
    axes.fill_between(minutes, [*off, off[-1]], step="post", color=COLOURS[5], alpha=0.15, lw=0)
    axes.step(minutes, [*off, off[-1]], where="post", color=COLOURS[5])
    axes.set_ylim(bottom=0)
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return axes


def load_against_operations(rows: list[dict[str, Any]]) -> Figure:
    """For the alternatives. The best plan is the last row."""
    with styled():
        axes = new_axes("operations", "load restored (kW)")
        points = [(row["operations"], row["restored_kw"]) for row in rows]
        axes.plot(*zip(*sorted([(0, 0), *points]), strict=True), color=OTHERS, lw=0.8)
        for number, (point, row) in enumerate(zip(points, rows, strict=True), start=1):
            face = "white" if row["interrupted_kw"] else COLOURS[0]
            axes.plot(*point, "^" if row["generators"] else "o", color=COLOURS[0], mfc=face)
            label = "best" if number == len(rows) else str(number)
            axes.annotate(label, point, (0, 6), textcoords="offset points", ha="center")
        axes.set(
            xlim=(0, 1.08 * max(points)[0] + 0.2), ylim=(0, 1.15 * max(kw for _, kw in points))
        )
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure_of(axes)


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
    axes.add_collection(LineCollection(diagram.patrol(), colors="#C1121F", lw=7, alpha=0.25))
    for place in diagram.suspects().values():
        axes.plot(*place, "X", ms=11, mfc="white", mec="#C1121F", zorder=6)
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
    if diagram.suspects():
        keys.append(Line2D([], [], marker="X", mfc="white", mec="#C1121F", ls="", label="suspect"))
        keys.append(Line2D([], [], color="#C1121F", lw=7, alpha=0.25, label="to patrol"))
    figure_of(axes).legend(handles=keys, loc="lower center", ncols=5)
