"""Everything that is measured, in one numbering that the AC and the linear model share."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.inputs.steps import Violation
from cosim.network.elements import GRID, Branch, Bus, Network, Protector
from cosim.network.rules import Rules

DEAD_BELOW_PU = 0.5
_PHASE_LOST_BELOW = 0.6  # of its voltage before: loads between phases hold a dead one at up to half


class Kind(IntEnum):
    VOLTAGE = 0  # pu
    LOADING = 1  # per cent of the rating, on one phase
    KW = 2
    KVAR = 3


@dataclass(frozen=True, eq=False)
class Gauges:
    """Voltages first, then loadings, then the kW and kvar of each source and generator."""

    kind: Ints
    element: list[str]  # a bus, branch or source
    phase: Ints  # a node; 12 for the voltage from 1 to 2; or a branch's conductor, from 1
    zone: Ints
    base: Floats  # the volts, or amps, that read as 1
    nodes: Ints  # two for each voltage

    def of(self, kind: Kind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    @cached_property
    def by_element(self) -> dict[tuple[str, int], list[int]]:
        found: dict[tuple[str, int], list[int]] = {}
        for index, key in enumerate(zip(self.element, self.kind.tolist(), strict=True)):
            found.setdefault(key, []).append(index)
        return found

    def at_device(self, device: Protector, network: Network) -> list[int]:
        """The phases that it watches. A line has gauges at its first terminal alone."""
        branch, own = (
            network.branches[device.element],
            self.by_element[device.element, Kind.LOADING],
        )
        return own[device.terminal * branch.phases :][: branch.phases] or own

    def name(self, index: int) -> str:
        element, is_voltage = self.element[index], self.kind[index] == Kind.VOLTAGE
        return f"Bus.{element.partition('.')[0]}.{self.phase[index]}" if is_voltage else element

    def reading(self, index: int, value: float) -> str:
        form = ("{:.4f} pu", "{:.1f} %", "{:.0f} kW", "{:.0f} kvar")[self.kind[index]]
        return form.format(value)


def place_gauges(network: Network, rating: str) -> Gauges:
    rows, nodes = [], []
    for name, bus in network.buses.items():
        for phase, plus, minus in _voltage_points(bus):
            volts = bus.kv * 1e3 / (np.sqrt(3) if minus == bus.neutral else 1)
            rows.append((Kind.VOLTAGE, name, phase, network.zone_of[name], volts))
            nodes.append((plus, minus))
    pickups = {
        d.element: d.pickup_amps or d.ground_pickup_amps
        for d in network.protectors
        if d.has_setting
    }
    for name, branch in network.branches.items():
        if amps := _rated_amps(branch, rating) or pickups.get(name):
            zone = network.zone_at(name)
            rows += [
                (Kind.LOADING, name, c + 1, zone, amps * share / 100)
                for c, share in _rated_conductors(branch)
            ]
    for name in (*network.sources, *network.generators):
        rows += [(kind, name, 0, GRID, 1.0) for kind in (Kind.KW, Kind.KVAR)]
    kinds, elements, phases, zones, bases = zip(*rows, strict=True)
    arrays = map(np.array, (phases, zones, bases, nodes))
    return Gauges(np.array(kinds, dtype=int), list(elements), *arrays)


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
class Bounds:
    """The range that each gauge must stay in; infinite where no limit binds."""

    gauges: Gauges
    low: Floats
    high: Floats
    pickups: Mapping[int, str]  # by gauge, the device whose pickup is its limit
    allowed: float = 1.0  # tolerances beyond them

    @property
    def binding(self) -> Flags:
        return np.isfinite(self.high)

    @cached_property
    def tolerance(self) -> Floats:
        """What the power flow's own accuracy allows: 0.001 pu, or 0.3 % of a rating."""
        kind = self.gauges.kind
        of_rating = 0.003 * np.where(self.binding, self.high, 1.0) + 1e-3
        found = np.select([kind == Kind.VOLTAGE, kind == Kind.LOADING], [0.001, 0.3], of_rating)
        found[list(self.pickups)] = of_rating[list(self.pickups)]
        return found

    def excess(self, values: Floats) -> Floats:
        """How far beyond its bound each reading is, in tolerances; below 0 within, -inf if dead."""
        beyond = np.maximum(self.low - values, values - self.high) / self.tolerance
        return np.where(np.isnan(beyond), -np.inf, beyond)

    def widened(self, values: Floats, allowance: float = 0.0) -> "Bounds":
        """What is this bad already may stay so, give or take `allowance` tolerances."""
        room = allowance * self.tolerance
        seen = np.where(self.gauges.kind <= Kind.LOADING, values, np.nan)
        for gauge in np.flatnonzero((self.gauges.kind == Kind.LOADING) & (values > self.high)):
            phases = self.gauges.by_element[self.gauges.element[gauge], Kind.LOADING]
            seen[phases] = values[phases].max()  # a branch is as loaded as its worst phase
        return replace(
            self, low=np.fmin(self.low, seen - room), high=np.fmax(self.high, seen + room)
        )

    def relieved(self, names: Collection[str], limits: "Bounds") -> "Bounds":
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
        )

    def violations(self, minute: float, values: Floats | None) -> list[Violation]:
        """The worst phase of each element that is beyond its bound, worst first."""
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
        kind = ("voltage", "loading", "generator", "generator")[gauges.kind[index]]
        readings = gauges.reading(index, value), gauges.reading(index, limit)
        message = f"{name} is at {readings[0]}, against a limit of {readings[1]}"
        if index in self.pickups:
            amps, most = value * gauges.base[index], limit * gauges.base[index]
            message = f"{name} carries {amps:.0f} A, and {self.pickups[index]} allows {most:.0f} A"
        if kind == "voltage" and (value < DEAD_BELOW_PU or not self.binding[index]):
            kind, message = "missing_phase", f"{name} is dead ({readings[0]}) in a live zone"
        return Violation(
            minute, kind, name, message, round(float(value), 5), round(float(limit), 5)
        )


def set_bounds(network: Network, gauges: Gauges, rules: Rules, before: Floats) -> Bounds:
    """The scenario's limits. `before` are the readings before the fault."""
    limits = rules.scenario.limits
    binds = {name: bus.kv >= limits.min_kv for name, bus in network.buses.items()}
    for name, branch in network.branches.items():
        ends = sum(binds[bus] for bus in branch.buses)
        binds[name] = (
            name not in rules.unrated and ends >= 2 and _rated_amps(branch, limits.rating) > 0
        )
    binding = np.array([binds.get(element, False) for element in gauges.element])
    for name, branch in network.branches.items():
        if len(branch.buses) > 2 and binds[name]:  # a low-voltage tertiary is only reported
            for gauge in gauges.by_element.get((name, Kind.LOADING), ()):
                end = (gauges.phase[gauge] - 1) // branch.terminal(0).stop
                binding[gauge] = binds[branch.buses[end]]
    low, high = np.full(len(binding), -np.inf), np.full(len(binding), np.inf)
    were_live = (gauges.kind == Kind.VOLTAGE) & (before >= DEAD_BELOW_PU)
    low[were_live] = _PHASE_LOST_BELOW * before[were_live]  # rule 4 holds below min_kv too
    voltages = binding & (gauges.kind == Kind.VOLTAGE) & ~(before < DEAD_BELOW_PU)
    low[voltages], high[voltages] = limits.v_min, limits.v_max
    high[binding & (gauges.kind == Kind.LOADING)] = limits.max_loading
    for name, unit in network.generators.items():
        high[gauges.by_element[name, Kind.KW]] = unit.kw
        reactive = gauges.by_element[name, Kind.KVAR]
        low[reactive], high[reactive] = -unit.kvar, unit.kvar
    pickups = {}
    for device in (d for d in network.protectors if d.pickup_amps and limits.max_pickup):
        for gauge in gauges.at_device(device, network):
            most = (device.pickup_amps or 0) * (limits.max_pickup or 0) / 100 / gauges.base[gauge]
            if most < high[gauge]:
                high[gauge], pickups[gauge] = most, device.name
    return Bounds(gauges, low, high, pickups)
