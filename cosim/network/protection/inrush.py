"""Rule 16, the close: what each instantaneous element sees as zones are made live.

    its current before + inrush * the transformers' rated current + starting * the other loads'

Currents are added as magnitudes, phase by phase, which is the worst that their angles could do.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cosim.base.arrays import Floats, Ints
from cosim.inputs.schema import Protection
from cosim.inputs.steps import Violation
from cosim.network.elements import Branch, Protector
from cosim.network.gauges import Gauges
from cosim.network.protection.fault_study import THREE_PHASE, TO_GROUND, fault_study_of
from cosim.network.protection.upstream import Devices, Feed, Upstream
from cosim.network.supply import Supply

_OWN_SHARE_OF_A_REGULATOR = 0.1  # of the kVA that pass through it, since it changes 10 % at most
_TOLERANCE = 0.003


@dataclass(frozen=True)
class Inrush:
    """At one device, for one close."""

    device: Protector  # with its normal settings
    amps: float  # on its worst phase
    switch: str

    def trips(self, settings: Protector, allowed: float = 1) -> bool:
        """A search keeps a margin, by having fewer tolerances `allowed` than the verdict's 1."""
        most = (settings.instantaneous_amps or math.inf) * (1 - (1 - allowed) * _TOLERANCE)
        return self.amps >= most

    def violation(self, minute: float, settings: Protector) -> Violation:
        limit = settings.instantaneous_amps
        message = (
            f"closing {self.switch} draws {self.amps:.0f} A of inrush through {settings.label}, "
            f"whose instantaneous setting is {limit:g} A"
        )
        return Violation(minute, "inrush", self.device.element, message, round(self.amps, 1), limit)


@dataclass
class _Part:
    """What lies behind the same devices in a zone. kVA are by phase: amps times kV to ground."""

    transformer_kva: Floats = field(default_factory=lambda: np.zeros(3))
    loads: list[int] = field(default_factory=list)  # that no transformer of the zone feeds


class InrushCheck:
    def __init__(
        self, upstream: Upstream, gauges: Gauges, keys: Protection, watched: Mapping[str, float]
    ) -> None:
        """`watched` has the lowest instantaneous setting of each device that has any."""
        self.upstream, self.network = upstream, upstream.network
        self.gauges, self.keys, self.watched = gauges, keys, watched
        self._zones: dict[str, tuple[dict[Devices, _Part], set[str]]] = {}

    def at_a_close(self, was: Supply, now: Supply, before: Floats, drawing: Floats) -> list[Inrush]:
        """`before` are the readings before it. `drawing` is 1 for each load that is on after it."""
        if not (self.watched and (now.live & ~was.live).any()):
            return []
        entries = self.upstream.entries(now)
        new = {zone: entry for zone, entry in entries.items() if not was.live[zone]}
        head = next(iter(new.values()))
        return [
            Inrush(device, self._amps(device, kva, before, head, now), head.branches[0])
            for device, kva in self._kva_behind(new, drawing).items()
        ]

    def _kva_behind(self, new: Mapping[int, Feed], drawing: Floats) -> dict[Protector, Floats]:
        """A load behind a transformer that is made live is in the inrush of that transformer."""
        found = defaultdict[Protector, Floats](lambda: np.zeros(3))
        behind_a_transformer = set[str]()
        for entry in new.values():
            parts, transformed = self._contents(entry.bus)
            is_fed_by_one = entry.near in behind_a_transformer
            behind_a_transformer.update(
                self.upstream.walk(entry.bus) if is_fed_by_one else transformed
            )
            for own, part in parts.items():
                loads = part.loads * (not is_fed_by_one)
                kva = self.keys.inrush * part.transformer_kva
                kva += self.keys.starting * drawing[loads] @ self._load_kva[loads]
                for device in (d for d in entry.devices + own if d.name in self.watched):
                    found[device] += kva
        return found

    def _amps(
        self, device: Protector, kva: Floats, before: Floats, head: Feed, now: Supply
    ) -> float:
        """Across a transformer the phases mix, so there each conductor gets the worst of them."""
        network = self.network
        element = network.branches.get(device.element) or network.sources[device.element]
        nodes, gauges = element.nodes[list(device.conductors)], self.gauges.on_the_phases_of(device)
        kv = network.base_volts[nodes].max() / 1e3
        is_level = math.isclose(kv * math.sqrt(3), network.buses[head.bus].kv, rel_tol=0.1)
        added = (kva[network.node_phases[nodes] - 1] if is_level else kva.max()) / kv
        amps = float((before[gauges] * self.gauges.base[gauges] + added).max())
        if amps < self.watched[device.name] * (1 - _TOLERANCE):
            return amps
        return min(amps, self._most_fault_amps(device, head, now))

    def _most_fault_amps(self, device: Protector, head: Feed, now: Supply) -> float:
        """For a bolted fault at the switch; or at the device, if that lies beyond the switch."""
        buses = [head.bus] if device in head.devices else self.network.buses_of(device.element)
        faults = fault_study_of(self.network).at(buses, now.carrying)
        amps = np.array([faults.amps(each) for each in (THREE_PHASE, *TO_GROUND)])
        seen = np.abs(faults.added_at(device, amps, np.arange(len(buses))))
        return float(np.fmax.reduce(seen, axis=None, initial=0)) or math.inf

    def _contents(self, entry: str) -> tuple[dict[Devices, _Part], set[str]]:
        """Of the zone that is fed at this bus; and its buses that lie behind a transformer."""
        if entry not in self._zones:
            parts, transformed = defaultdict[Devices, _Part](_Part), set[str]()
            for bus, feed in self.upstream.walk(entry).items():
                branches = (self.network.branches[name] for name in feed.branches)
                for transformer in (branch for branch in branches if branch.windings):
                    self._add_transformer(transformer, feed, parts)
                    transformed.update([bus] * (not self._is_a_regulator(transformer)))
                transformed.update([bus] * (feed.near in transformed))
                parts[feed.devices].loads += self._loads_at[bus] * (bus not in transformed)
            self._zones[entry] = parts, transformed
        return self._zones[entry]

    def _add_transformer(self, branch: Branch, feed: Feed, parts: Mapping[Devices, _Part]) -> None:
        """Once, though it may feed several buses. A device on its far side sees none of this."""
        end = branch.buses.index(feed.near or "")
        if feed.bus == next(bus for bus in branch.buses if bus != feed.near):
            seeing = (d for d in feed.devices if d.element != branch.name or d.terminal == end)
            share = _OWN_SHARE_OF_A_REGULATOR if self._is_a_regulator(branch) else 1
            kva = self._by_phase(branch.nodes[branch.terminal(end)], branch.windings[end].kva)
            parts[tuple(seeing)].transformer_kva += share * kva

    def _is_a_regulator(self, branch: Branch) -> bool:
        first, second, *_ = (self.network.buses[bus].kv for bus in branch.buses)
        return branch.name in self.network.regulators and math.isclose(first, second, rel_tol=0.1)

    def _by_phase(self, nodes: Ints, kva: float) -> Floats:
        """One that lies between two phases draws its whole current in both."""
        phases = self.network.node_phases[nodes[self.network.is_phase[nodes]]]
        each = kva / (math.sqrt(3) if len(phases) == len(nodes) == 2 else max(1, len(phases)))
        return np.where(np.isin((1, 2, 3), phases), each, 0.0)

    @cached_property
    def _load_kva(self) -> Floats:
        by_load = (self._by_phase(load.nodes, abs(load.kva)) for load in self.network.loads)
        return np.array(list(by_load)).reshape(-1, 3)

    @cached_property
    def _loads_at(self) -> Mapping[str, list[int]]:
        found = defaultdict(list)
        for index, load in enumerate(self.network.loads):
            found[load.bus].append(index)
        return found
