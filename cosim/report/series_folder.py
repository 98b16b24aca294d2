"""The folder of a series. Its states pass through in batches, and none of them is kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cosim.base.names import counted
from cosim.inputs.steps import FORMAT, Violation
from cosim.network.gauges import DEAD_BELOW_PU
from cosim.opendss.judging.frames import Frame
from cosim.orders.times import clock_time
from cosim.report import charts
from cosim.report.breaches import Breaches
from cosim.report.diagram import COLOURS, DARK
from cosim.report.page import render
from cosim.report.readings import TABLES, Readings
from cosim.report.summary import Summary, to_json
from cosim.report.tables import write_csv
from cosim.report.voltage_charts import VoltageBands, voltage_profile

Batch = Sequence[Frame]


class SeriesOverview:
    """The verdict on the whole network, and the extremes of the chosen buses and their branches.

    Those are taken where limits bind, if they do on any.
    """

    def __init__(
        self, readings: Readings, states: int, interval: float, warnings: list[str]
    ) -> None:
        self.readings, self.bands = readings, VoltageBands(readings, states)
        self._states, self._interval, self._warnings = states, interval, warnings
        binding = readings.limits.binding
        voltages, loadings = (
            chosen[binding[chosen]] if binding[chosen].any() else chosen
            for chosen in (readings.voltage_gauges, readings.loading_gauges)
        )
        self._sought = {
            "lowest_voltage": (voltages, -1),
            "highest_voltage": (voltages, 1),
            "highest_loading": (loadings, 1),
        }
        self.extremes: dict[str, tuple[float, int, Frame]] = {}  # the value, and its gauge
        self.highest_loadings = np.full(len(self.bands.minutes), np.nan)
        self._breaches = Breaches(readings.limits)
        self._done = self._unsolved = self._beyond = 0
        self._worst: tuple[float, Violation] | None = None  # and its excess

    def following(
        self, batches: Iterable[Batch], progress: Callable[[int, int], object] | None
    ) -> Iterator[Batch]:
        for batch in batches:
            self._add(batch)
            yield batch
            if progress:
                progress(self._done, self._states)

    def summary(self) -> dict[str, Any]:
        scenario, names = self.scenario, self.readings.gauges.name
        found = {
            key: {"value": round(value, 4), "element": names(gauge), "minute": frame.minute}
            for key, (value, gauge, frame) in self.extremes.items()
        }
        return {
            "format": FORMAT,
            "shapes": scenario.time.shapes,
            "start_hour": scenario.time.start_hour,
            "interval": self._interval,
            "states": self._done,
            "unsolved": self._unsolved,
            "beyond_limits": self._beyond,
            "worst_violation": self._worst and asdict(self._worst[1]),
            "breaches": self._breaches.as_list(),
            "is_a_selection": len(self.readings.buses) < len(self.readings.network.buses),
            **dict.fromkeys(self._sought),
            **found,
            "warnings": self._warnings,
        }

    def _add(self, batch: Batch) -> None:
        solved = [frame for frame in batch if frame.values is not None]
        self.scenario = batch[0].state.outage.scenario
        self._done, self._unsolved = (
            self._done + len(batch),
            self._unsolved + len(batch) - len(solved),
        )
        loadings, _ = self._sought["highest_loading"]
        for place, frame in zip(self.bands.add(batch), batch, strict=True):
            if frame.values is not None:
                so_far = self.highest_loadings[place]
                self.highest_loadings[place] = np.fmax.reduce(
                    frame.values[loadings], initial=so_far
                )
        for frame in solved:
            self._judge(frame)
        for key, (gauges, sign) in self._sought.items() if solved else ():
            values = np.array(
                [frame.values[gauges] for frame in solved if frame.values is not None]
            )
            is_dead = np.isnan(values) | ((values < DEAD_BELOW_PU) & (sign < 0))
            if not is_dead.all():
                signed = np.where(is_dead, -np.inf, sign * values)
                row, column = np.unravel_index(signed.argmax(), signed.shape)
                if key not in self.extremes or signed[row, column] > sign * self.extremes[key][0]:
                    self.extremes[key] = float(values[row, column]), gauges[column], solved[row]

    def _judge(self, frame: Frame) -> None:
        assert frame.values is not None
        limits = self.readings.limits
        by_gauge = limits.excess(frame.values)
        self._breaches.add(frame.minute, frame.values, by_gauge)
        if (excess := float(by_gauge.max())) > limits.allowed:
            self._beyond += 1
            if not self._worst or excess > self._worst[0]:
                self._worst = excess, limits.violations(frame.minute, frame.values)[0]


def hour_and_day(summary: Summary, minute: float) -> str:
    """By the shapes' clock."""
    if summary["shapes"] == "none":
        return f"minute {minute:g}"
    since_midnight = 60 * summary["start_hour"] + minute
    return f"{clock_time(since_midnight)} on day {since_midnight // (24 * 60) + 1:.0f}"


def series_verdict(summary: Summary) -> str:
    states = f"{counted(summary['states'], 'state')}, {summary['interval']:g} minutes apart"
    beyond = f"A limit is broken in {summary['beyond_limits'] or 'none'} of them."
    unsolved = f" The power flow has no solution in {summary['unsolved']}." * bool(
        summary["unsolved"]
    )
    if worst := summary["worst_violation"]:
        beyond += f" At its worst, at {hour_and_day(summary, worst['minute'])}, {worst['message']}."
    return f"{states}, with no fault. {beyond}{unsolved}"


def breach_rows(summary: Summary) -> Iterator[tuple[str, str, str, str]]:
    """Which limit, where, when, and the worst reading."""
    for each in summary["breaches"]:
        start, end = (hour_and_day(summary, each[key]) for key in ("from_minute", "to_minute"))
        others = each["element_count"] - len(named := each["elements"][:3])
        where = ", ".join(named) + f" and {others:,} more" * bool(others)
        time = (
            f"at {start}" if each["from_minute"] == each["to_minute"] else f"from {start} to {end}"
        )
        yield each["limit"], where, time, each["worst"]["message"]


def breach_sentences(summary: Summary) -> Iterator[str]:
    """For each limit, its longest breach."""
    spells: dict[str, list[tuple[float, str]]] = {}
    for each, (limit, where, time, _) in zip(
        summary["breaches"], breach_rows(summary), strict=True
    ):
        minutes = each["to_minute"] - each["from_minute"]
        spells.setdefault(limit, []).append((minutes, f"{limit} at {where}, {time}"))
    for own in spells.values():
        others = f", and at {counted(len(own) - 1, 'other time')}" * (len(own) > 1)
        yield f"{max(own, key=lambda spell: spell[0])[1]}{others}."


def series_figures(summary: Summary) -> Iterator[tuple[str, str]]:
    forms = {
        "lowest_voltage": "{:.4f} pu",
        "highest_voltage": "{:.4f} pu",
        "highest_loading": "{:.1f} %",
    }
    for key, form in forms.items():
        if found := summary[key]:
            where = f"at {found['element']}, at {hour_and_day(summary, found['minute'])}"
            label = (
                key.replace("_", " ").capitalize() + " of those chosen" * summary["is_a_selection"]
            )
            yield label, f"{form.format(found['value'])} {where}."


@dataclass(frozen=True)
class SeriesFolder:
    folder: Path
    parquet: bool
    figures: str | None

    def write(self, overview: SeriesOverview, batches: Iterable[Batch]) -> None:
        self._write_tables(overview.readings, batches)
        summary, drawn = overview.summary(), _charts(overview)
        (self.folder / "series.json").write_text(to_json(summary), "utf-8")
        page = render(
            "series.html",
            title=overview.scenario.file.stem,
            verdict=[*breach_sentences(summary), series_verdict(summary)],
            breaches=list(breach_rows(summary)),
            figures=list(series_figures(summary)),
            summary=summary,
            charts=drawn,
        )
        (self.folder / "report.html").write_text(page, "utf-8")
        for name, figure in drawn.items() if self.figures else ():
            path = self.folder / f"{name}.{self.figures}"
            path.write_bytes(charts.as_a_file(figure, str(self.figures)))

    def _write_tables(self, readings: Readings, batches: Iterable[Batch]) -> None:
        writers: dict[str, Any] = {}
        with ExitStack() as open_files:
            for number, batch in enumerate(batches):
                for name in TABLES:
                    table = getattr(readings, name)(batch)
                    write_csv(table, self.folder / f"{name}.csv", append=number > 0)
                    if self.parquet:
                        import pyarrow.parquet

                        rows = pyarrow.Table.from_pandas(table, preserve_index=False)
                        if name not in writers:
                            file = self.folder / f"{name}.parquet"
                            writer = pyarrow.parquet.ParquetWriter(file, rows.schema)
                            writers[name] = open_files.enter_context(writer)
                        writers[name].write_table(rows)


def _charts(overview: SeriesOverview) -> dict[str, Figure]:
    scenario, summary, bands = overview.scenario, overview.summary(), overview.bands
    hours = scenario.time.start_hour + bands.minutes / 60
    across, label = (hours, "hour") if np.ptp(hours) <= 72 else (hours / 24 + 1, "day")
    with charts.styled():
        drawn = {"bus_voltages": charts.figure_of(bands.draw(across, label, scenario.limits))}
        if np.isfinite(overview.highest_loadings).any():
            axes = charts.new_axes(label, "highest loading (% of the rating)")
            axes.plot(across, overview.highest_loadings, color=COLOURS[0], lw=1)
            axes.axhline(scenario.limits.max_loading, color=DARK, ls=":", lw=1.3)
            axes.set_ylim(bottom=0)
            drawn["loading"] = charts.figure_of(axes)
        if lowest := overview.extremes.get("lowest_voltage"):
            moment = f"at {hour_and_day(summary, lowest[2].minute)}"
            drawn["voltage_profile"] = voltage_profile(lowest[2], overview.readings.limits, moment)
    return drawn
