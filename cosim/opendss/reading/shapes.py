"""Tabulates what the devices draw through a scenario's hours, for the search and the report."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from cosim.base.arrays import Complexes, Floats
from cosim.network.elements import Device, Network
from cosim.network.shapes import IDLE_BELOW, OUTLOOK_HOURS, Shapes
from cosim.network.timeline import Timeline
from cosim.opendss.engine import DER_CLASSES, Engine, set_demand
from cosim.opendss.reading.ideal_bus import IdealBus
from cosim.opendss.reading.storage import follow_stores, has_a_store, set_charge

MODES = "daily", "yearly", "duty"
_TRIAL_KW = 1000  # and as many kvar
_MOST_ROWS = 1440  # up to the horizon, beside the checks
_MOST_POINTS = 14_400  # that are searched for a peak: one a second, up to the default horizon
_STANDS_OUT = 0.003  # of a device's peak; less is within the tolerance of a rating


def offered_shapes(engine: Engine) -> tuple[str, ...]:
    """The kinds of shape that the loads and units have. A daily one serves in every mode."""
    found: set[tuple[str, ...]] = {(x.Daily(), x.Yearly(), x.Duty()) for x in engine.dss.Loads}
    units = list(engine.enabled(*DER_CLASSES))
    found |= {tuple(engine.ask(unit, mode) for mode in MODES) for unit in units}
    daily, yearly, duty = ({names[place] for names in found} - {""} for place in range(3))
    return tuple(compress(MODES, (daily, yearly - daily, duty - daily)))


def kind_for_a_series(engine: Engine) -> str:
    """Daily shapes, or else yearly ones, or else duty ones. Those of the loads decide first."""
    loads = {(load.Daily(), load.Yearly(), load.Duty()) for load in engine.dss.Loads}
    of_loads = [mode for place, mode in enumerate(MODES) if any(each[place] for each in loads)]
    has_stores = any(has_a_store(engine, unit) for unit in list(engine.enabled(*DER_CLASSES)))
    return next(iter([*of_loads, *offered_shapes(engine), *["daily"] * has_stores]), "none")


def shape_names(engine: Engine, device: str, mode: str) -> tuple[str, ...]:
    """Every shape that a device might follow in this mode. Which one it does is for the engine."""
    kind = device.partition(".")[0]
    if mode == "none" or (
        kind in ("Load", "Generator") and engine.ask(device, "status").lower() == "fixed"
    ):
        return ()
    fields = [mode, "daily", *((f"t{mode}", "tdaily") if kind == "PVSystem" else ())]
    return tuple(filter(None, (engine.ask(device, field) for field in fields)))


class ShapedDevices:
    """Devices on the ideal bus. Of loads that follow the same shapes, only one is connected."""

    def __init__(
        self, ideal_bus: IdealBus, devices: Sequence[Device], shapes: Mapping[str, tuple[str, ...]]
    ) -> None:
        """`shapes` has the `shape_names` of each device."""
        engine = ideal_bus.engine
        self._alike = np.array([d.name.startswith("Load.") and not d.shape_in_kw for d in devices])
        self._nominal = np.array([device.kva for device in devices], dtype=complex)
        standing = dict[object, tuple[int, str]]()
        places = []
        for device, alike in zip(devices, self._alike, strict=True):
            key = shapes[device.name] if alike else device.name
            if key not in standing:
                standing[key] = len(standing), device.name
                engine.run([set_demand(device.name, _TRIAL_KW * (1 + 1j))] * int(alike))
            places.append(standing[key][0])
        self.places = np.array(places, dtype=int)  # of each device, among the readings
        ideal_bus.connect([name for _, name in standing.values()])

    def kva(self, readings: Complexes) -> Complexes:
        """What each device draws, given the reading at its place on the ideal bus."""
        scaled = self._nominal.real * readings.real + 1j * self._nominal.imag * readings.imag
        return np.where(self._alike, scaled / _TRIAL_KW, readings)


def with_shapes_and_stores(network: Network, engine: Engine, timeline: Timeline) -> Network:
    """The network with its shapes and stores, and with each device at its peak."""
    devices = [*network.loads, *network.ders]
    scenario, now, horizon = timeline.scenario, timeline.now, timeline.horizon
    mode, start = scenario.time.shapes, float(timeline.hour(0))
    followed = {device.name: shape_names(engine, device.name, mode) for device in devices}
    shaped = {name for name, shapes in followed.items() if shapes}
    units = [unit.name for unit in network.ders if has_a_store(engine, unit.name)]
    if mode != "none" and not (shaped or units):
        cause = f'"{mode}", but no load or PV in {engine.name} has such a shape.'
        raise scenario.error("time.shapes", cause)
    if not (shaped or units):
        return network
    in_delta = {n for n in (*shaped, *units) if engine.ask(n, "conn").lower() == "delta"}
    ideal_bus, span = IdealBus(engine), (timeline.fault_minute, horizon + 60 * OUTLOOK_HOURS)
    stores = (
        follow_stores(ideal_bus, units, start, span, not shaped.isdisjoint(units)) if units else ()
    )
    moving = shaped.union(store.name for store in stores)
    if not (chosen := [device for device in devices if device.name in moving]):
        return network
    shaped_devices = ShapedDevices(ideal_bus, chosen, followed)
    as_solved = shaped_devices.kva(ideal_bus.kva(scenario.time.start_hour)[shaped_devices.places])

    def read(minute: float) -> Complexes:
        engine.run(set_charge(store, store.charge(minute)) for store in stores)
        return ideal_bus.kva(start + minute / 60)

    stops = [minute for store in stores for minute in store.check_minutes]
    asked = [timeline.fault_minute, now, horizon, *timeline.checks(), *timeline.outlook_checks()]
    asked += [*_points(engine, followed.values(), timeline), *(m for m in stops if m > now)]
    minutes, readings = _tabulate(read, asked, now, horizon)
    peaks = _peaks(readings[(now <= minutes) & (minutes <= horizon)])
    shapes, columns = _distinct_shapes(minutes, readings, peaks)
    if not scenario.states("time.check_minutes"):
        shapes = replace(shapes, turning_minutes=_turns(shapes, [now, *timeline.checks(), horizon]))
    placed = {}
    for device, place, peak, drawn in zip(
        chosen,
        shaped_devices.places,
        shaped_devices.kva(peaks[shaped_devices.places]),
        as_solved,
        strict=True,
    ):
        peak *= device.scale if device.shape_in_kw else 1
        if abs(drawn) > IDLE_BELOW * abs(peak):
            amps = device.amps * (peak / drawn).conjugate()
        else:
            amps = _currents(peak, network.volts[device.nodes], device.name in in_delta)
        placed[device.name] = replace(device, amps=amps, peak=complex(peak), shape=columns[place])
    loads, ders = (
        tuple(placed.get(d.name, d) for d in own) for own in (network.loads, network.ders)
    )
    return replace(network, shapes=shapes, stores=stores, loads=loads, ders=ders)


def _points(engine: Engine, followed: Iterable[tuple[str, ...]], timeline: Timeline) -> list[float]:
    """Minutes of the plan that meet each point of a shape that is finer than the checks."""
    names, finest = {name for own in followed for name in own}, math.inf
    for shape in (each for each in engine.dss.LoadShape if each.Name() in names):
        gaps = [shape.HrInterval()] if shape.HrInterval() > 0 else np.diff(shape.TimeArray())
        finest = min([finest, *(60 * gap for gap in gaps if gap > 0)])
    time, span = timeline.scenario.time, timeline.horizon - timeline.now
    if timeline.scenario.states("time.check_minutes") or finest >= time.check_minutes - 1e-6:
        return []
    step = max(finest, span / _MOST_POINTS)
    return np.arange(timeline.now, timeline.horizon, step).round(6).tolist()


def _turns(shapes: Shapes, checks: list[float]) -> tuple[float, ...]:
    """Between each two checks, the minutes at which a shape is highest or lowest of all."""
    found = set[float]()
    for early, late in pairwise(sorted(set(checks))):
        within = (early <= shapes.minutes) & (shapes.minutes <= late)
        for levels in (shapes.levels[within].real, -shapes.levels[within].real):
            stands_out = levels.max(axis=0) > levels[[0, -1]].max(axis=0) + _STANDS_OUT
            found.update(shapes.minutes[within][levels.argmax(axis=0)[stands_out]].tolist())
    return tuple(sorted(found))


def _tabulate(
    read: Callable[[float], Complexes], asked: Iterable[float], now: float, horizon: float
) -> tuple[Floats, Complexes]:
    """At these minutes, and during the plan wherever a straight line would not do between."""
    rows = {minute: read(minute) for minute in sorted(set(asked))}
    finest = max(1.0, (horizon - now) / _MOST_ROWS)

    def halves(early: float, late: float) -> Iterator[tuple[float, float]]:
        if late - early >= 2 * finest and not np.allclose(rows[early], rows[late]):
            middle = float(round((early + late) / 2))
            rows[middle] = read(middle)
            share = (middle - early) / (late - early)
            if not np.allclose(rows[middle], rows[early] + share * (rows[late] - rows[early])):
                yield from ((early, middle), (middle, late))

    gaps = [gap for gap in pairwise(rows) if now <= gap[0] and gap[1] <= horizon]
    while gaps:
        gaps += halves(*gaps.pop())
    minutes = sorted(rows)
    return np.array(minutes, dtype=float), np.array([rows[minute] for minute in minutes])


def _peaks(readings: Complexes) -> Complexes:
    """Of each column, the reading with the most kW either way; failing that, the most kvar."""
    size = np.abs(readings.real) + 1e-6 * np.abs(readings.imag)
    return readings[size.argmax(axis=0), np.arange(readings.shape[1])]


def _distinct_shapes(
    minutes: Floats, readings: Complexes, peaks: Complexes
) -> tuple[Shapes, list[int]]:
    """The table with no shape in it twice, and each column's place in that table."""
    active = readings.real / np.where(peaks.real, peaks.real, 1)
    reactive = readings.imag / np.where(peaks, np.abs(peaks), 1)
    active = np.where((peaks.real == 0) & (peaks.imag != 0), np.abs(reactive), active)
    levels, places = np.unique((active + 1j * reactive).round(6), axis=1, return_inverse=True)
    table = np.column_stack([np.ones(len(minutes)), levels])
    return Shapes(minutes, table), (places.ravel() + 1).tolist()


def _currents(kva: complex, volts: Complexes, delta: bool) -> Complexes:
    """Of a device that is idle before the fault, were it to draw this. `volts` are its nodes'."""
    count, starts = len(volts), np.arange(len(volts) - (not delta or len(volts) < 3))
    ends = (starts + 1) % count if delta else np.full(len(starts), count - 1)
    across = volts[starts] - volts[ends]
    each = (1e3 * kva / len(starts) / np.where(np.abs(across) > 1, across, np.inf)).conjugate()
    amps = np.zeros(count, dtype=complex)
    np.add.at(amps, starts, each)
    np.subtract.at(amps, ends, each)
    return amps
