"""Rule 16, reach: a bolted fault at any live bus gives some device upstream its pickup.

The least faults are tried, to ground and between two phases, with no load on. Only buses at which
the limits bind count: a service transformer has a fuse of its own, which models leave out.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosim.base.arrays import Complexes, Floats
from cosim.inputs.steps import Violation
from cosim.network.elements import Protector
from cosim.network.protection.fault_study import (
    BETWEEN_PHASES,
    TO_GROUND,
    FaultType,
    fault_study_of,
)
from cosim.network.protection.upstream import Devices, Upstream
from cosim.network.supply import Supply, trace

LEAST_FAULTS = *TO_GROUND, *BETWEEN_PHASES


@dataclass(frozen=True)
class MissedFault:
    """A bolted fault that no device sees, with the one that comes nearest to its pickup."""

    bus: str
    fault: FaultType
    device: Protector  # with the settings that it is on
    amps: float
    pickup: float

    def violation(self, minute: float) -> Violation:
        message = (
            f"nothing would clear a bolted fault {self.fault.words} at Bus.{self.bus}: "
            f"{self.device.label} would see {self.amps:.0f} A, and picks up at {self.pickup:g} A"
        )
        figures = round(self.amps, 1), self.pickup
        return Violation(minute, "reach", self.device.element, message, *figures)


def _seen_by(device: Protector, amps: Complexes) -> tuple[Floats, Floats]:
    """By type of fault and bus: what the element nearest to its pickup reads, and that pickup."""
    phase, residual = np.abs(amps).max(axis=-1), np.abs(amps.sum(axis=-1))
    pickups = device.pickup_amps or math.inf, device.ground_pickup_amps or math.inf
    is_to_ground = np.array([[fault.to_ground] for fault in LEAST_FAULTS])
    is_residual = is_to_ground & (residual / pickups[1] > phase / pickups[0])
    return np.where(is_residual, residual, phase), np.where(is_residual, *pickups[::-1])


class ReachCheck:
    def __init__(
        self, upstream: Upstream, places: Collection[str], earlier: Iterable[frozenset[str]]
    ) -> None:
        """What was missed with any of the `earlier` sets of switches closed may stay missed."""
        self.upstream, self.network, self._places = upstream, upstream.network, places
        self._earlier = [trace(self.network, closed) for closed in dict.fromkeys(earlier)]
        self._missed_earlier: dict[int, set[tuple[str, FaultType]]] = {}
        self.missed = lru_cache(maxsize=256)(self._newly_missed)

    def violations(
        self, minute: float, supply: Supply, groups: Mapping[str, Protector]
    ) -> list[Violation]:
        """The worst for each device."""
        worst = {each.device: each for each in self.missed(supply.carrying, *groups.values())[::-1]}
        return [each.violation(minute) for each in reversed(worst.values())]

    def _newly_missed(self, closed: frozenset[str], *on_groups: Protector) -> list[MissedFault]:
        """The worst first."""
        supply = trace(self.network, closed)
        zones = supply.feeds if on_groups else self._fed_another_way(supply)
        missed = self._missed(supply, zones, {device.name: device for device in on_groups})
        zone_of, known = self.network.zone_of, self._missed_earlier
        if unknown := {zone_of[each.bus] for each in missed} - known.keys():
            known |= self._excuses_in(unknown)
        new = (
            each
            for each in missed
            if (each.bus, each.fault) not in known[zone_of[each.bus]] and self._counts(each)
        )
        return sorted(new, key=lambda each: round(each.amps / each.pickup, 6))

    def _counts(self, missed: MissedFault) -> bool:
        """A place that had no device with a setting counts only against one at its own voltage."""
        network, device = self.network, missed.device
        kv = network.buses[network.buses_of(device.element)[device.terminal]].kv
        if math.isclose(kv, network.buses[missed.bus].kv, rel_tol=0.1):
            return True
        return missed.bus in self._guarded(self._earlier[0], [network.zone_of[missed.bus]])

    def _excuses_in(self, zones: set[int]) -> dict[int, set[tuple[str, FaultType]]]:
        found = {zone: set[tuple[str, FaultType]]() for zone in zones}
        for supply in self._earlier:
            for each in self._missed(supply, zones, {}):
                found[self.network.zone_of[each.bus]].add((each.bus, each.fault))
        return found

    def _fed_another_way(self, supply: Supply) -> Collection[int]:
        """Than before the fault. Where a loop was closed, any opening may weaken any zone."""
        before, zones = self._earlier[0], set[int]()
        if len(before.carrying) > sum(map(len, before.feeds.values())):
            return supply.feeds if supply.carrying != before.carrying else ()
        for zone, bank in supply.feeds.items():
            if supply.parent[zone] in zones or bank != before.feeds.get(zone):
                zones.add(zone)
        return zones

    def _guarded(self, supply: Supply, zones: Iterable[int]) -> dict[str, Devices]:
        """The places in these zones that the grid feeds past any device, with those devices."""
        entries, sources = self.upstream.entries(supply), self.network.sources
        on_the_grid = (z for z in sorted(zones) if z in entries and supply.source(z) in sources)
        return {
            bus: entry.devices + feed.devices
            for entry in map(entries.__getitem__, on_the_grid)
            for bus, feed in self.upstream.walk(entry.bus).items()
            if bus in self._places and (entry.devices or feed.devices)
        }

    def _missed(
        self, supply: Supply, zones: Iterable[int], groups: Mapping[str, Protector]
    ) -> list[MissedFault]:
        if not (guarded := self._guarded(supply, zones)):
            return []
        buses, behind = list(guarded), defaultdict[str, list[int]](list)
        for place, own in enumerate(guarded.values()):
            for device in own:
                behind[device.name].append(place)
        faults = fault_study_of(self.network).at(buses, supply.carrying)
        amps = np.array([faults.amps(fault) for fault in LEAST_FAULTS])
        devices = [groups.get(d.name, d) for d in self.upstream.devices if d.name in behind]
        # By type of fault and bus: the highest multiple of a pickup, and which device reads what.
        multiple = np.where(np.isnan(amps[..., 0]), np.inf, -1)
        nearest = np.zeros((3, *multiple.shape))
        for number, device in sorted(enumerate(devices), key=lambda d: -len(behind[d[1].name])):
            which = np.array(behind[device.name])
            if len(which := which[multiple[:, which].min(axis=0) < 1]):
                read, pickup = _seen_by(device, faults.added_at(device, amps, which))
                is_nearer = read / pickup > multiple[:, which]
                multiple[:, which] = np.where(is_nearer, read / pickup, multiple[:, which])
                own_figures = [read, pickup, np.full(read.shape, number)]
                nearest[..., which] = np.where(is_nearer, own_figures, nearest[..., which])
        return [
            MissedFault(buses[place], LEAST_FAULTS[kind], devices[int(number)], read, pickup)
            for kind, place in np.argwhere(multiple < 1).tolist()
            for read, pickup, number in [nearest[:, kind, place].tolist()]
            if pickup < math.inf  # a ground element alone is no setting for a fault between phases
        ]
