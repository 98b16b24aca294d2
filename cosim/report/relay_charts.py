"""The time-current curve of each device that limits a plan, or comes near to that."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from cosim.assessment.protection import LEAST_RATIO, Screening
from cosim.assessment.record import Record
from cosim.network.elements import Protector
from cosim.report.charts import figure_of, styled
from cosim.report.diagram import COLOURS, DARK

_MOST_CHARTS = 8
_NEAR = 0.8  # of a setting
_SECONDS = 0.01, 10_000
_INRUSH_SECONDS, _COLD_LOAD_SECONDS = 0.1, 1  # how long the first lasts; when the second is left


def relay_charts(record: Record) -> dict[str, Figure]:
    """Under the names relay_1, relay_2 and so on, the device that is nearest to tripping first."""
    devices = {device.name: device for device in record.model.network.protectors}
    blamed = {each.element for each in record.violations if each.kind in ("inrush", "reach")}
    blamed.update(zone.element or "" for zone in record.dark_zones)

    def nearness(each: Screening) -> float:
        return math.inf if each.element in blamed else _nearness(each)

    near = [each for each in record.protection or () if nearness(each) >= _NEAR]
    groups = record.problem.rules.groups
    with styled():
        return {
            f"relay_{number}": _chart(devices[each.device], groups.get(each.device, {}), each)
            for number, each in enumerate(sorted(near, key=nearness, reverse=True), start=1)
            if number <= _MOST_CHARTS
        }


def _nearness(screened: Screening) -> float:
    """1 where its load or its inrush reaches a setting, or a fault is only just enough."""
    return max(
        screened.peak_amps / (screened.pickup_amps or math.inf),
        (screened.inrush_amps or 0) / (screened.instantaneous_amps or math.inf),
        _NEAR * LEAST_RATIO / max(screened.fault_ratio, 0.01) if screened.fault_ratio else 0,
    )


def _chart(device: Protector, groups: Mapping[str, Protector], screened: Screening) -> Figure:
    axes = Figure(figsize=(4.6, 4.3)).add_axes((0.18, 0.29, 0.79, 0.64))
    shown = [device, *(groups[name] for name in screened.groups)]
    marks = [screened.peak_amps, screened.inrush_amps, screened.least_fault_amps]
    marks += [device.ground_pickup_amps]
    marks += [amps for each in shown for amps in (each.timed_amps, each.instantaneous_amps)]
    amps = [each for each in marks if each]
    lowest, highest = max(min(amps), max(amps) / 300) / 2, 3 * max(amps)
    axes.set(xscale="log", yscale="log", xlim=(lowest, highest), ylim=_SECONDS)
    axes.set(xlabel="current (A)", ylabel="time to trip (s)", title=device.name[:40])
    for settings, style in zip(shown, ("-", "--", "-.", ":"), strict=False):
        label = f'group "{settings.group[:14]}"' if settings.group else "normal settings"
        for number, curve in enumerate(_curves(settings, highest)):
            axes.plot(*curve.T, color=DARK, ls=style, label=None if number else label)
    if ground := device.ground_pickup_amps:
        axes.axvline(ground, color=DARK, lw=0.6, label=f"ground pickup, {ground:,.0f} A")
    _mark_the_currents(axes, screened)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(which="minor", color="#F2F3F5")
    figure_of(axes).legend(loc="lower center", ncols=2, fontsize=8)
    return figure_of(axes)


def _curves(device: Protector, highest_amps: float) -> Iterator[np.ndarray]:
    """Rows of amps and seconds. With no curve in the model, only the pickup is known."""
    instantaneous = device.instantaneous_amps or math.inf
    if not (pickup := device.pickup_amps):
        return
    curves = [curve for curve in device.curves if curve and pickup < instantaneous]
    for curve in curves:
        amps, seconds = (np.array(curve) * [pickup, 1]).clip(1e-3).T
        end = min(instantaneous, highest_amps)
        grid = np.array([*amps[amps < end], end])
        times = np.exp(np.interp(np.log(grid), np.log(amps), np.log(seconds)))
        drop = [(end, _SECONDS[0])] * (end == instantaneous)
        yield np.array([(pickup, _SECONDS[1]), *zip(grid, times, strict=True), *drop])
    if not curves:
        for setting in filter(math.isfinite, sorted({pickup, instantaneous})):
            yield np.column_stack([(setting, setting), _SECONDS])


def _mark_the_currents(axes: Axes, screened: Screening) -> None:
    if amps := screened.inrush_amps:
        label = f"inrush, {amps:,.0f} A"
        axes.plot([amps] * 2, (_SECONDS[0], _INRUSH_SECONDS), c=COLOURS[1], lw=3, label=label)
    if amps := screened.peak_amps:
        label = f"highest load, cold, {amps:,.0f} A"
        axes.plot([amps] * 2, (_COLD_LOAD_SECONDS, _SECONDS[1]), c=COLOURS[0], lw=3, label=label)
    if amps := screened.least_fault_amps:
        axes.axvline(amps, color=COLOURS[5], lw=1.5, label=f"least fault, {amps:,.0f} A")
