"""How near each relay, recloser and fuse comes to its settings. It is no coordination study."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cosim.base.names import listing
from cosim.network.demand import SETTLED
from cosim.network.elements import Network, Protector
from cosim.network.protection.fault_study import BETWEEN_PHASES, TO_GROUND, fault_study_of
from cosim.network.state import State
from cosim.opendss.judging.replay import Replay

LEAST_RATIO, LEAST_BACKUP_RATIO = 2.0, 1.3  # of the least fault current to the pickup
_FLOWING_KW = 1.0
_CONCERNS = {
    "load": "carries its pickup or more, so it may trip on load",
    "reversed": "has its flow reversed",
    "reach": f"may miss a fault: one in its zone gives under {LEAST_RATIO:g} times its pickup",
    "backup": f"may fail as a backup: a fault gives under {LEAST_BACKUP_RATIO:g} times its pickup",
    "island": "lies in an island, whose generator may give too little fault current to trip it",
}


@dataclass(frozen=True)
class Screening:
    """One device. The fault figures are those at the end of the plan, and None if it is dead."""

    device: str
    element: str
    pickup_amps: float | None
    ground_pickup_amps: float | None
    peak_amps: float
    peak_minute: float
    reversed: bool
    least_fault_amps: float | None
    least_fault_bus: str | None
    fault_ratio: float | None
    backup_ratio: float | None
    concerns: list[str]
    instantaneous_amps: float | None
    inrush_amps: float | None  # the highest at any close, if it has an instantaneous setting
    inrush_minute: float | None
    groups: list[str]  # that the plan puts it on


def screen_protection(replay: Replay) -> list[Screening]:
    """The replay must have been finished."""
    return list(_Screen(replay).devices()) if _screened(replay.problem.network) else []


def _screened(network: Network) -> list[Protector]:
    return [d for d in network.protectors if d.has_setting and d.element in network.branches]


def protection_warnings(screenings: Sequence[Screening]) -> Iterator[str]:
    for concern, text in _CONCERNS.items():
        if names := listing(each.device for each in screenings if concern in each.concerns):
            yield f"Protection: {names}: {'each ' * (', ' in names)}{text}."


class _Screen:
    def __init__(self, replay: Replay) -> None:
        self.replay, self.network, self.state = replay, replay.problem.network, replay.state
        replay.simulator.restore(replay.frames[-1].positions)
        self.solved = replay.simulator.solve(self.state, SETTLED) is not None
        self.ends, self.backs_up = _protected_ends(self.network, self.state)
        self.least_amps = self._least_amps([bus for own in self.ends.values() for bus in own])
        self.inrush = defaultdict[str, list[tuple[float, float]]](list)
        for before, after in pairwise(replay.frames):
            for each in replay.protection.inrush_between(before.state, after.state, before.values):
                self.inrush[each.device.name].append((round(each.amps, 1), after.minute))

    def devices(self) -> Iterator[Screening]:
        devices = _screened(self.network)
        turned = [self._is_reversed(device) for device in devices]
        for device, is_reversed in zip(devices, turned, strict=True):
            peak, minute, reaches_its_pickup = self._peak(device)
            supply, zone = self.state.supply, self.network.zone_at(device.element)
            island = bool(supply.live[zone]) and supply.source(zone) in self.network.generators
            ratio, amps, bus = self._least_fault(device, [device.element])
            backup, _, _ = self._least_fault(device, self.backs_up[device.element])
            found = {
                "load": reaches_its_pickup,
                "reversed": is_reversed,
                "reach": ratio is not None and ratio < LEAST_RATIO,
                "backup": backup is not None and backup < LEAST_BACKUP_RATIO,
                "island": island and peak > 0 and self._is_closed(device),
            }
            inrush = max(self.inrush.get(device.name, ()), default=None)
            on_groups = (frame.state.groups.get(device.name) for frame in self.replay.frames)
            yield Screening(
                device=device.name,
                element=device.element,
                pickup_amps=device.pickup_amps,
                ground_pickup_amps=device.ground_pickup_amps,
                peak_amps=peak,
                peak_minute=minute,
                reversed=is_reversed,
                least_fault_amps=amps,
                least_fault_bus=bus,
                fault_ratio=ratio,
                backup_ratio=backup,
                concerns=[concern for concern, is_so in found.items() if is_so],
                instantaneous_amps=device.instantaneous_amps,
                inrush_amps=inrush[0] if inrush else None,
                inrush_minute=inrush[1] if inrush else None,
                groups=list(dict.fromkeys(each.group for each in on_groups if each)),
            )

    def _is_closed(self, device: Protector) -> bool:
        return device.opens not in self.network.switches or device.opens in self.state.closed

    def _peak(self, device: Protector) -> tuple[float, float, bool]:
        """Its highest current, the minute of that, and whether it ever reaches its pickup."""
        gauges = self.replay.limits.gauges
        own = gauges.on_the_phases_of(device)
        solved = [frame for frame in self.replay.frames if frame.values is not None]
        amps = [
            float((f.values[own] * gauges.base[own]).max()) for f in solved if f.values is not None
        ]
        place = int(np.argmax(np.round(amps, 1))) if amps else None
        pickups = (frame.state.groups.get(device.name, device).pickup_amps for frame in solved)
        trips = any(each >= (most or np.inf) for each, most in zip(amps, pickups, strict=True))
        if place is None:
            return 0.0, 0.0, False
        return round(amps[place], 1), solved[place].minute, trips

    def _least_amps(self, buses: list[str]) -> dict[str, list[float]]:
        """By bus: of a bolted fault to ground, and of one between phases. NaN if it has none."""
        faults = fault_study_of(self.network).at(buses, self.state.supply.carrying)
        least = (
            np.fmin.reduce([np.abs(faults.amps(fault)).max(axis=1) for fault in types])
            for types in (TO_GROUND, BETWEEN_PHASES)
        )
        return dict(zip(buses, np.column_stack(list(least)).tolist(), strict=True))

    def _is_reversed(self, device: Protector) -> bool:
        """Against the flow of kW before the fault."""
        network, branch = self.network, self.network.branches[device.element]
        was_closed = branch.name not in network.switches or branch.name in network.closed_before
        volts, end = network.volts[branch.nodes], branch.terminal(device.terminal)
        before = (volts * (branch.admittance @ volts).conj())[end].sum().real / 1e3
        engine = self.replay.simulator.engine
        now = engine.kw_into(branch.name, device.terminal) if self.solved else 0
        return bool(was_closed and before * now < 0 and min(abs(before), abs(now)) > _FLOWING_KW)

    def _least_fault(
        self, device: Protector, elements: Sequence[str]
    ) -> tuple[float, float, str] | tuple[None, None, None]:
        """The least multiple of its pickup, and the least amps with their bus."""
        ratios, currents = [], []
        phase = device.pickup_amps or np.inf
        pickups = min(phase, device.ground_pickup_amps or np.inf), phase
        for bus in (bus for element in elements for bus in self.ends[element] if self.solved):
            for amps, pickup in zip(self.least_amps[bus], pickups, strict=True):
                if np.isfinite([amps, pickup]).all():
                    ratios.append(round(amps / pickup, 2))
                    currents.append((round(amps, 1), f"Bus.{bus}"))
        return (min(ratios), *min(currents)) if ratios else (None, None, None)


def _protected_ends(
    network: Network, state: State
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """For each protected branch, the far ends of its zone, and the protected branches next beyond.

    A zone ends at the next device or transformer, and where a phase ends.
    """
    protected = {device.element for device in network.protectors}
    joins: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for name, branch in network.branches.items():
        if name not in network.switches or name in state.closed:
            for far in branch.buses[1:]:
                joins[branch.buses[0]].append((name, far))
                joins[far].append((name, branch.buses[0]))
    ends, beyond = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    queue = [(source.bus, [""]) for name, source in network.sources.items() if name in state.closed]
    seen = {bus for bus, _ in queue}
    for bus, guards in queue:
        here, goes_on = network.buses[bus], False
        onward: dict[str, list[str]] = defaultdict(list)  # a bank is several branches
        for name, far in (join for join in joins[bus] if join[1] not in seen):
            onward[far].append(name)
        for far, names in onward.items():
            there, own = network.buses[far], sorted(protected.intersection(names))
            level = bool(np.isclose(there.kv, here.kv, rtol=0.1))
            for guard in guards if level else ():
                beyond[guard] += own
            goes_on |= level and not own and len(there.phases) >= len(here.phases)
            seen.add(far)
            sees_it = [name for name in own if level or _is_watched_at(network, name, far)]
            queue.append((far, sees_it or (guards if level else [""])))
        for guard in guards if not goes_on else ():
            ends[guard].append(bus)
    return ends, beyond


def _is_watched_at(network: Network, transformer: str, bus: str) -> bool:
    buses = network.branches[transformer].buses
    return any(d.element == transformer and buses[d.terminal] == bus for d in network.protectors)
