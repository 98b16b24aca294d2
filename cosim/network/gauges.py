"""Everything that is measured, in one numbering that the AC and the linear model share."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.inputs.steps import Violation
from cosim.network.elements import GRID, Branch, Bus, Network, Protector, Seasons

STILL_COLD = 1.05  # times its normal demand: while any load draws more, `limits.while_cold` bind
DEAD_BELOW_PU = 0.5
_PHASE, _RESIDUAL = "A", "A of residual current"
_LEAST_REVERSE_KW = 1.0  # less is the power flow's noise
_NEGATIVE_SEQUENCE = tuple(np.exp(-2j * np.pi / 3 * np.arange(3)) / 3)


class Kind(IntEnum):
    VOLTAGE = 0  # pu
    LOADING = 1  # per cent of the rating, on one phase
    KW = 2
    KVAR = 3
    PICKUP = 4  # per cent of the current at which a relay, recloser or fuse starts to trip
    REVERSE_KW = 5  # against the direction of a reverse-power relay


MAGNITUDES = Kind.LOADING, Kind.PICKUP  # the kinds that read the size of a current
_VIOLATIONS = "voltage", "loading", "generator", "generator", "pickup", "pickup"  # by kind


@dataclass(frozen=True)
class Sensor:
    """What a protective device measures: a weighted sum over conductors of its element."""

    device: Protector
    quantity: str  # in words that follow its figure
    setting: float  # amps, or kW; infinite where no element of the device watches this normally
    conductors: tuple[int, ...]
    weights: tuple[complex, ...]

    def setting_on(self, settings: Protector) -> float:
        """While its device is on a settings group."""
        own = {_PHASE: settings.pickup_amps, _RESIDUAL: settings.ground_pickup_amps}
        return own.get(self.quantity, self.setting) or np.inf


@dataclass(frozen=True, eq=False)
class Gauges:
    """Voltages, loadings, the kW and kvar of each source and generator, and then the sensors."""

    kind: Ints
    element: list[str]  # a bus, branch or source
    phase: Ints  # a node; 12 for the voltage from 1 to 2; or a branch's conductor, from 1
    zone: Ints
    base: Floats  # the volts, or amps, that read as 1
    nodes: Ints  # two for each voltage
    rating: str  # "normal" or "emergency"
    sensors: Mapping[int, Sensor]  # by gauge
    seasons: Seasons | None
    seasonal_bases: Floats  # a row for each season, and a last one for any other number

    def base_at(self, hour: float) -> Floats:
        """With the ratings of this hour's season. `base` has the lowest up to the horizon."""
        if not self.seasons:
            return self.base
        last = len(self.seasonal_bases) - 1
        rows = [season if 0 <= season < last else last for season in self.seasons.at(hour)]
        return self.seasonal_bases[rows].min(axis=0)

    def terms(self, gauge: int) -> list[tuple[int, complex]]:
        """The conductors of its element whose currents it adds up, each with its weight."""
        if sensor := self.sensors.get(gauge):
            return list(zip(sensor.conductors, sensor.weights, strict=True))
        return [(int(self.phase[gauge]) - 1, 1)]

    @cached_property
    def watched(self) -> dict[str, list[int]]:
        """By element, the gauges of the sensors on it that have a setting."""
        found: dict[str, list[int]] = {}
        for gauge in (gauge for gauge, sensor in self.sensors.items() if sensor.setting < np.inf):
            found.setdefault(self.element[gauge], []).append(gauge)
        return found

    def of(self, kind: Kind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    @cached_property
    def by_element(self) -> dict[tuple[str, int], list[int]]:
        found: dict[tuple[str, int], list[int]] = {}
        for index, key in enumerate(zip(self.element, self.kind.tolist(), strict=True)):
            found.setdefault(key, []).append(index)
        return found

    def on_the_phases_of(self, device: Protector) -> list[int]:
        return [g for g in self.of_device[device.name] if self.sensors[g].quantity == _PHASE]

    @cached_property
    def of_device(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for gauge, sensor in self.sensors.items():
            found.setdefault(sensor.device.name, []).append(gauge)
        return found

    def name(self, index: int) -> str:
        element, is_voltage = self.element[index], self.kind[index] == Kind.VOLTAGE
        return f"Bus.{element.partition('.')[0]}.{self.phase[index]}" if is_voltage else element

    def reading(self, index: int, value: float) -> str:
        form = ("{:.4f} pu", "{:.1f} %", "{:.0f} kW", "{:.0f} kvar")
        if sensor := self.sensors.get(index):
            return f"{value * self.base[index]:.0f} {sensor.quantity}"
        return form[self.kind[index]].format(value)


def place_gauges(network: Network, rating: str) -> Gauges:
    rows, nodes = [], []
    for name, bus in network.buses.items():
        for phase, plus, minus in _voltage_points(bus):
            volts = bus.kv * 1e3 / (np.sqrt(3) if minus == bus.neutral else 1)
            rows.append((Kind.VOLTAGE, name, phase, network.zone_of[name], volts))
            nodes.append((plus, minus))
    in_season: dict[int, Floats] = {}
    for name, branch in network.branches.items():
        if amps := _rated_amps(branch, rating):
            zone = network.zone_at(name)
            if branch.seasonal_amps:
                own = range(len(rows), len(rows) + len(list(_rated_conductors(branch))))
                in_season |= dict.fromkeys(own, np.array(branch.seasonal_amps) / amps)
            rows += [
                (Kind.LOADING, name, c + 1, zone, amps * share / 100)
                for c, share in _rated_conductors(branch)
            ]
    for name in (*network.sources, *network.generators):
        rows += [(kind, name, 0, GRID, 1.0) for kind in (Kind.KW, Kind.KVAR)]
    sensors = {}
    for device in network.protectors:
        for kind, base, sensor in _sensors_of(device):
            sensors[len(rows)] = sensor
            rows.append((kind, device.element, 0, network.zone_at(device.element), base))
    kinds, elements, phases, zones, bases = zip(*rows, strict=True)
    return Gauges(
        kind=np.array(kinds, dtype=int),
        element=list(elements),
        phase=np.array(phases),
        zone=np.array(zones),
        base=np.array(bases),
        nodes=np.array(nodes),
        rating=rating,
        sensors=sensors,
        seasons=network.seasons,
        seasonal_bases=_shares_by_season(in_season, len(rows)) * bases,
    )


def _shares_by_season(in_season: Mapping[int, Floats], gauges: int) -> Floats:
    """A season for which a branch has no rating gets its lowest."""
    shares = np.ones((1 + max(map(len, in_season.values()), default=0), gauges))
    for gauge, own in in_season.items():
        shares[:, gauge] = own.min()
        shares[: len(own), gauge] = own
    return shares


def _sensors_of(device: Protector) -> Iterator[tuple[Kind, float, Sensor]]:
    """Each with the kind of its gauge, and the amps or kW that read as 1 on it."""
    phases, ones = device.conductors, (1 + 0j,) * len(device.conductors)
    if amps := device.pickup_amps or device.ground_pickup_amps:
        for phase in phases:
            setting = device.pickup_amps or np.inf
            yield Kind.PICKUP, amps / 100, Sensor(device, _PHASE, setting, (phase,), (1,))
        if not device.name.startswith("Fuse."):  # a group may add a ground element
            ground = device.ground_pickup_amps
            residual = Sensor(device, _RESIDUAL, ground or np.inf, phases, ones)
            yield Kind.PICKUP, (ground or amps) / 100, residual
    if (amps := device.unbalance_amps) and len(phases) == 3:
        weights = _NEGATIVE_SEQUENCE
        yield (
            Kind.PICKUP,
            amps / 100,
            Sensor(device, "A of negative sequence", amps, phases, weights),
        )
    if device.reverse_kw is not None:
        yield Kind.REVERSE_KW, 1, Sensor(device, "kW in reverse", device.reverse_kw, phases, ones)


def _rated_amps(branch: Branch, rating: str) -> float:
    return max(0, branch.normal_amps if rating == "normal" else branch.emergency_amps)


def _rated_conductors(branch: Branch) -> Iterator[tuple[int, float]]:
    """Each with its rating over that of the first. Every winding has its own kVA."""
    amps = [winding.kva / winding.kv for winding in branch.windings] or [1.0]
    for end, rated in enumerate(amps):
        first = branch.terminal(end).start
        yield from ((first + phase, rated / amps[0]) for phase in range(branch.phases))


def _voltage_points(bus: Bus) -> Iterator[tuple[int, int, int]]:
    """Line to neutral, or line to line where there is no neutral to speak of."""
    phases = sorted(bus.phases)
    if bus.grounded or len(phases) < 2:
        yield from ((phase, bus.nodes[phase], bus.neutral) for phase in phases)
        return
    pairs = [(3, 1)] if phases == [1, 3] else zip(phases, phases[1:] + phases[:1], strict=True)
    for one, other in list(pairs)[: 1 if len(phases) == 2 else None]:
        yield 10 * one + other, bus.nodes[one], bus.nodes[other]


@dataclass(frozen=True, eq=False)
class Ranges:
    """The range that each gauge must stay in; infinite where no limit binds."""

    gauges: Gauges
    low: Floats
    high: Floats
    allowed: float = 1.0  # tolerances beyond them
    while_cold: "Ranges | None" = None  # `limits.while_cold`

    def under(self, factors: Floats) -> "Ranges":
        """Those that bind while the loads draw these multiples of their normal demand."""
        is_cold = self.while_cold and factors.max(initial=1) > STILL_COLD
        return self.while_cold if self.while_cold and is_cold else self

    def on_groups(self, groups: Iterable[Protector], max_pickup: float) -> "Ranges":
        """With these settings in place of the normal ones. A wider one keeps what was excused."""
        high = self.high.copy()
        for settings in groups:
            for gauge in self.gauges.of_device[settings.name]:
                sensor = self.gauges.sensors[gauge]
                limit = sensor.setting_on(settings) / self.gauges.base[gauge] * max_pickup / 100
                is_wider = sensor.setting_on(settings) >= sensor.setting
                high[gauge] = max(limit, high[gauge]) if is_wider else limit
        return replace(self, high=high)

    @property
    def binding(self) -> Flags:
        return np.isfinite(self.high)

    @cached_property
    def tolerance(self) -> Floats:
        """What the power flow's own accuracy allows: 0.001 pu, or 0.3 % of a rating."""
        kind = self.gauges.kind
        of_rating = 0.003 * np.where(self.binding, self.high, 1.0) + 1e-3
        of_rating = np.where(kind == Kind.REVERSE_KW, of_rating.clip(_LEAST_REVERSE_KW), of_rating)
        return np.select([kind == Kind.VOLTAGE, kind == Kind.LOADING], [0.001, 0.3], of_rating)

    def excess(self, values: Floats) -> Floats:
        """How far beyond its range each reading is, in tolerances; below 0 within, -inf if dead."""
        beyond = np.maximum(self.low - values, values - self.high) / self.tolerance
        return np.where(np.isnan(beyond), -np.inf, beyond)

    def widened(self, values: Floats, allowance: float = 0.0) -> "Ranges":
        """What is this bad already may stay so, give or take `allowance` tolerances."""
        room = allowance * self.tolerance
        seen = np.where(np.isin(self.gauges.kind, (Kind.KW, Kind.KVAR)), np.nan, values)
        for gauge in np.flatnonzero((self.gauges.kind == Kind.LOADING) & (values > self.high)):
            phases = self.gauges.by_element[self.gauges.element[gauge], Kind.LOADING]
            seen[phases] = values[phases].max()  # a branch is as loaded as its worst phase
        low, high = np.fmin(self.low, seen - room), np.fmax(self.high, seen + room)
        cold = self.while_cold and self.while_cold.widened(values, allowance)
        return replace(self, low=low, high=high, while_cold=cold)

    def relieved(self, names: Collection[str], limits: "Ranges") -> "Ranges":
        """Rule 12: these lines, transformers and buses go back to their `limits`."""
        gauges = self.gauges
        are_buses = (gauges.kind == Kind.VOLTAGE).tolist()
        named = [
            (f"Bus.{element.partition('.')[0]}" if is_bus else element) in names
            for element, is_bus in zip(gauges.element, are_buses, strict=True)
        ]
        return replace(
            self,
            low=np.where(named, limits.low, self.low),
            high=np.where(named, limits.high, self.high),
            while_cold=self.while_cold
            and self.while_cold.relieved(names, limits.while_cold or limits),
        )

    def violations(self, minute: float, values: Floats | None) -> list[Violation]:
        """The worst phase of each element that is beyond its range, worst first."""
        if values is None:
            return [Violation(minute, "no_solution", "", "the power flow has no solution")]
        excess = self.excess(values)
        beyond = np.flatnonzero(excess > self.allowed)
        found: dict[tuple[str, int], Violation] = {}
        for index in beyond[np.argsort(-excess[beyond], kind="stable")]:
            key = self.gauges.element[index], self.gauges.kind[index]
            if key not in found:
                found[key] = self.violation(minute, index, values[index])
        return list(found.values())

    def violation(self, minute: float, index: int, value: float, sign: int = 0) -> Violation:
        gauges, name = self.gauges, self.gauges.name(index)
        limit = self.low[index] if sign < 0 or value < self.low[index] else self.high[index]
        kind = _VIOLATIONS[gauges.kind[index]]
        readings = gauges.reading(index, value), gauges.reading(index, limit)
        message = f"{name} is at {readings[0]}, against a limit of {readings[1]}"
        if sensor := gauges.sensors.get(index):
            allowed = " ".join(readings[1].split()[:2])
            message = f"{name} carries {readings[0]}, and {sensor.device.name} allows {allowed}"
        if kind == "voltage" and (value < DEAD_BELOW_PU or not self.binding[index]):
            kind, message = "missing_phase", f"{name} is dead ({readings[0]}) in a live zone"
        return Violation(
            minute, kind, name, message, round(float(value), 5), round(float(limit), 5)
        )
