"""What one storm costs, and which of its faults is to blame: all that a season keeps of a plan."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Network
from cosim.network.faults import find_trips, taken_out_by
from cosim.network.rules import resolve_rules
from cosim.network.supply import trace


@dataclass(frozen=True)
class Toll:
    """By default, that of a storm that damages nothing."""

    customer_minutes: float = 0
    unserved_kwh: float = 0
    outages: Sequence[tuple[float, float, int]] = ()  # from, until, and the customers
    blame: Mapping[str, float] = field(default_factory=dict)  # customer minutes, by fault

    def customers_off(self, minutes: Ints) -> Floats:
        off = np.zeros(len(minutes))
        for start, end, customers in self.outages:
            off[(start <= minutes) & (minutes < end)] += customers
        return off


class Tolls:
    """Reads the plans of one network."""

    def __init__(self, network: Network, scenario: Scenario) -> None:
        self._network, self._protective = network, resolve_rules(network, scenario).protective
        self._cut_off: dict[str, tuple[Flags, Flags]] = {}

    def of(self, plan: Mapping[str, Any], faults: Sequence[str], horizon: float) -> Toll:
        network, outages = self._network, []
        weights: dict[str, float] = defaultdict(float)
        for each in plan["reliability"]["interruptions"]:
            start, end = max(0, each["start"]), np.inf if each["end"] is None else each["end"]
            outages.append((start, end, each["customers"]))
            loads = [network.load_index[name] for name in each["loads"]]
            minutes = max(0, min(end, horizon) - start) * network.customers[loads]
            for fault, own in zip(faults, self._shares(faults, loads) @ minutes, strict=True):
                weights[fault] += float(own)
        scale = plan["customer_minutes"] / (sum(weights.values()) or 1)
        blame = {fault: scale * weight for fault, weight in weights.items()}
        return Toll(plan["customer_minutes"], plan["unserved_kwh"], outages, blame)

    def _shares(self, faults: Sequence[str], loads: list[int]) -> Floats:
        """By fault and load. A load's time off goes in equal shares to the faults on its normal
        way from the source; without any, to those whose trips put it off; or else to all."""
        zones = self._network.load_zones[loads]
        on_its_way, tripping = np.array([self._zones_off(f) for f in faults]).swapaxes(0, 1)
        blamed = np.ones((len(faults), len(loads)), dtype=bool)
        for nearer in (tripping[:, zones], on_its_way[:, zones]):
            blamed = np.where(nearer.any(axis=0), nearer, blamed)
        return blamed / blamed.sum(axis=0)

    def _zones_off(self, fault: str) -> tuple[Flags, Flags]:
        """With this fault alone: once it is isolated, and just after its trip."""
        if fault not in self._cut_off:
            network, closed = self._network, self._network.closed_before
            out = taken_out_by(network, [fault])
            around = {n for n, s in network.switches.items() if out.zones.intersection(s.zones)}
            trips = find_trips(network, self._protective, closed, [fault])
            self._cut_off[fault] = (
                ~trace(network, closed - around - out.switches).live,
                ~trace(network, closed - set(trips)).live,
            )
        return self._cut_off[fault]
