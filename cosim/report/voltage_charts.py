"""The voltage of the chosen buses through time, and against the distance from the source."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.base.arrays import Floats, Ints
from cosim.inputs.schema import Limits
from cosim.network.elements import KM_PER_UNIT
from cosim.network.gauges import DEAD_BELOW_PU, Kind, Ranges
from cosim.network.state import State
from cosim.opendss.judging.frames import Frame
from cosim.report.charts import (
    by_the_sheets_clock,
    figure_of,
    last_minute,
    legend_below,
    new_axes,
    styled,
)
from cosim.report.diagram import COLOURS, DARK, Diagram
from cosim.report.readings import PlanReadings, Readings
from cosim.report.tables import extremes


class VoltageBands:
    """The lowest and highest phase of each chosen bus; or of all together, if they are many.

    Neighbouring states share a point, so that a year takes no more memory than a day.
    """

    MOST_POINTS = 730

    def __init__(self, readings: Readings, states: int) -> None:
        chosen, binding = readings.voltage_gauges, readings.limits.binding
        buses = [readings.gauges.element[gauge].partition(".")[0] for gauge in chosen]
        self._gauges: dict[str, Ints] = {}
        if len(set(buses)) <= len(COLOURS):
            self._gauges = {f"Bus.{b}": chosen[np.array(buses) == b] for b in dict.fromkeys(buses)}
        else:
            shown = chosen[binding[chosen]] if binding[chosen].any() else chosen
            self._gauges = {"lowest to highest": shown}
        self._states, self._seen, points = states, 0, min(states, self.MOST_POINTS)
        self.minutes = np.full(points, np.nan)
        self._low, self._high = np.full((2, len(self._gauges), points), np.nan)

    def add(self, frames: Sequence[Frame]) -> Ints:
        """Gives the point that each of these states belongs to."""
        places = (self._seen + np.arange(len(frames))) * len(self.minutes) // self._states
        self._seen += len(frames)
        np.fmin.at(self.minutes, places, [frame.minute for frame in frames])
        for row, gauges in enumerate(self._gauges.values()):
            missing = np.full(len(gauges), np.nan)
            values = np.array([missing if f.values is None else f.values[gauges] for f in frames])
            values[values < DEAD_BELOW_PU] = np.nan
            np.fmin.at(self._low[row], places, np.fmin.reduce(values, axis=1))
            np.fmax.at(self._high[row], places, np.fmax.reduce(values, axis=1))
        return places

    def draw(self, across: Floats, label: str, limits: Limits, in_steps: bool = False) -> Axes:
        """`across` has a place on the time axis for each of `minutes`. A gap is a dead bus."""
        axes = new_axes(label, "voltage (pu)")
        step = "post" if in_steps else None
        for name, low, high, colour in zip(
            self._gauges, self._low, self._high, COLOURS, strict=False
        ):
            axes.fill_between(across, low, high, step=step, color=colour, alpha=0.25, lw=0)  # type: ignore[arg-type]
            style = {"color": colour, "lw": 1, "drawstyle": "steps-post" if in_steps else "default"}
            axes.plot(across, low, label=name[:40], **style)  # type: ignore[arg-type]
            axes.plot(across, high, **style)  # type: ignore[arg-type]
        _limit_lines(axes, limits)
        return axes


def voltage_charts_of_a_plan(diagram: Diagram, readings: PlanReadings) -> dict[str, Figure]:
    record, found = diagram.record, dict[str, Figure]()
    lowest = np.nan_to_num(
        [extremes(record.limits, frame)[0] for frame in record.frames], nan=np.inf
    )
    with styled():
        if np.isfinite(lowest).any():
            frame = record.frames[int(lowest.argmin())]
            moment = (
                "once settled"
                if frame.moment == "settled"
                else f"at {diagram.sheet.when(frame.minute)}"
            )
            found["voltage_profile"] = voltage_profile(frame, record.limits, moment)
        if len(readings.of.buses) < len(diagram.network.buses):
            (bands := VoltageBands(readings.of, len(readings.frames))).add(readings.frames)
            minutes = np.minimum(bands.minutes, last_minute(diagram))
            axes = bands.draw(minutes, "minute", record.problem.scenario.limits, in_steps=True)
            found["bus_voltages"] = figure_of(by_the_sheets_clock(axes, diagram))
    return found


def voltage_profile(frame: Frame, limits: Ranges, moment: str) -> Figure:
    """Each live branch on which limits bind, phase by phase."""
    assert frame.values is not None
    state, gauges, values = frame.state, limits.gauges, frame.values
    distance, branches, unit = _distances(state)
    at = {
        (gauges.element[gauge], int(str(gauges.phase[gauge])[0])): values[gauge]
        for gauge in np.flatnonzero(limits.binding & (gauges.kind == Kind.VOLTAGE)).tolist()
    }
    axes = new_axes(f"distance from the source ({unit}), {moment}", "voltage (pu)")
    for phase, colour in zip((1, 2, 3), COLOURS, strict=False):
        points = [
            point
            for ends in branches
            if all((bus, phase) in at for bus in ends)
            for point in (*((distance[bus], at[bus, phase]) for bus in ends), (np.nan, np.nan))
        ]
        if points:
            axes.plot(*zip(*points, strict=True), color=colour, lw=1, label=f"phase {phase}")
    _limit_lines(axes, state.outage.scenario.limits)
    return figure_of(axes)


def _distances(state: State) -> tuple[dict[str, float], list[tuple[str, str]], str]:
    """Of each live bus, along the closed lines; the live branches; and the unit.

    Lengths that state no unit are taken as they are only if most lines have none.
    """
    network, graph = state.network, nx.Graph()
    sections = [span for span in network.spans.values() if span.is_section]
    in_km = 2 * sum(bool(span.unit) for span in sections) >= len(sections)
    for name, branch in network.branches.items():
        if name not in network.switches or name in state.closed:
            span = network.spans.get(name)
            length = span.length * (KM_PER_UNIT.get(span.unit, 0) if in_km else 1) if span else 0
            graph.add_edges_from(((branch.buses[0], b) for b in branch.buses[1:]), weight=length)
    feeding = state.closed.intersection((*network.sources, *network.generators))
    roots = {network.buses_of(name)[0] for name in feeding}
    graph.add_nodes_from(roots)
    distance = nx.multi_source_dijkstra_path_length(graph, roots) if roots else {}
    live = [ends for ends in graph.edges if ends[0] in distance]
    return distance, live, "km" if in_km else "the model's units"


def _limit_lines(axes: Axes, limits: Limits) -> None:
    axes.axhline(limits.v_min, color=DARK, ls=":", lw=1.3, label="limits")
    axes.axhline(limits.v_max, color=DARK, ls=":", lw=1.3)
    legend_below(axes)
