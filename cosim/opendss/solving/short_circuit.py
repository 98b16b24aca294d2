"""Bolted faults at one bus, from the impedances that OpenDSS's fault study computes."""

from collections import defaultdict
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cosim.network.elements import GROUND, Network
from cosim.network.gauges import DEAD_BELOW_PU
from cosim.opendss.context import node_voltages
from cosim.opendss.engine import Engine, as_complex, bus_of


class FaultAmps(NamedTuple):
    """The least on any phase; None where the bus cannot have such a fault."""

    to_ground: float | None
    between_phases: float | None


class ShortCircuits:
    """In the state that was solved last, bus by bus: the whole study is slow on a large model."""

    def __init__(self, engine: Engine, network: Network) -> None:
        self.dss, self.network = engine.dss, network
        self._numbers: dict[str, list[int]] = defaultdict(list)  # in the order of the impedances
        for node in self.dss.Circuit.AllNodeNames():
            self._numbers[bus_of(node)].append(_number(node))
        self.at = cache(self._at)

    def _at(self, name: str) -> FaultAmps:
        bus, active, numbers = self.network.buses[name], self.dss.Bus, self._numbers[bus_of(name)]
        self.dss.Circuit.SetActiveBus(bus_of(name))
        volts = dict(zip(active.Nodes().tolist(), as_complex(active.Voltages()), strict=True))
        solved = node_voltages(self.dss).copy()
        active.ZscRefresh()
        node_voltages(self.dss)[:] = solved
        ohms = as_complex(active.ZscMatrix()).reshape(len(numbers), -1)

        def amps(one: int, other: int) -> float:
            loop = np.array([(number == one) - (number == other) for number in numbers])
            return float(abs((volts[one] - volts.get(other, 0)) / (loop @ ohms @ loop)))

        neutral = 0 if bus.neutral == GROUND else _number(self.network.node_names[bus.neutral])
        # An open tie may end on a phase that nothing else on the bus has.
        least_volts = DEAD_BELOW_PU * bus.kv * 1e3 / np.sqrt(3)
        live = [n for n in bus.phases if abs(volts[n]) > least_volts or not bus.grounded]
        to_ground = [amps(phase, neutral) for phase in live if bus.grounded]
        between = [amps(*pair) for pair in combinations(live, 2)]
        return FaultAmps(min(to_ground, default=None), min(between, default=None))


def _number(node: str) -> int:
    return int(node.rpartition(".")[2])
