"""The least that loads can draw, and the most that units and branches can give: for the bound."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.base.arrays import Complexes
from cosim.network.demand import SETTLED
from cosim.network.elements import GROUND, Branch, Device
from cosim.network.gauges import Kind, Ranges
from cosim.network.problem import Problem
from cosim.network.shapes import IDLE_BELOW
from cosim.opendss.reading.preparation import LOWEST_LOAD_MODEL_PU

_MOST_OUTPUT = 1.25  # of what a unit asks to give: at a high voltage it acts as an impedance
_HIGHEST_PU = 1.3


class Extremes:
    """In the settled state of any plan that holds."""

    def __init__(self, problem: Problem, ranges: Ranges) -> None:
        if (cold := ranges.under(problem.demand.once_settled[1])) is not ranges:
            low, high = np.minimum(ranges.low, cold.low), np.maximum(ranges.high, cold.high)
            ranges = replace(ranges, low=low, high=high)
        self.problem, self.network, self.ranges = problem, problem.network, ranges
        self._shapes = problem.demand.shapes(SETTLED)
        self._bases = ranges.gauges.base_at(float(problem.demand.hour(SETTLED)))

    def voltage_range(self, bus: str) -> tuple[float, float]:
        """Where no limit binds, a bus is taken to stay between 0.7 and 1.3 pu."""
        ranges, own = self.ranges, self.ranges.gauges.by_element.get((bus, Kind.VOLTAGE), [])
        low = min((ranges.low[g] - ranges.tolerance[g] for g in own), default=-math.inf)
        high = max((ranges.high[g] + ranges.tolerance[g] for g in own), default=math.inf)
        is_bound = math.isfinite(high)
        return (float(low), float(high)) if is_bound else (LOWEST_LOAD_MODEL_PU, _HIGHEST_PU)

    def least_demand(self) -> Complexes:
        """By load. What one may give back is among the `injections` instead."""
        network, least = self.network, np.zeros(len(self.network.loads), dtype=complex)
        # The model of a load that is idle before the fault was never seen.
        at_the_fault = self.problem.demand.shapes(self.problem.timeline.fault_minute)
        is_idle = np.abs(at_the_fault.real) <= IDLE_BELOW
        for place, load in enumerate(network.loads):
            if not is_idle[load.shape]:
                drawn, asked = self._drawn_before(load), self._asked(load)
                kw = self._least_share(load, drawn.real, load.peak.real, load.exponent)
                kvar = self._least_share(load, drawn.imag, load.peak.imag, load.kvar_exponent)
                least[place] = complex(kw * max(0, asked.real), kvar * max(0, asked.imag))
        return least * self.problem.demand.once_settled[0]

    def injections(self) -> Iterator[tuple[Device, complex]]:
        """The most kW and kvar that each unit gives, and each load that exports or leads."""
        network, problem = self.network, self.problem
        returns = problem.timeline.pv_reconnect_minutes < math.inf
        running = (problem.start.der_from < math.inf).tolist()
        for der, given, runs in zip(network.ders, network.der_kw.tolist(), running, strict=True):
            if runs or (returns and der.reconnects):
                most = max(abs(der.kva), given, abs(self._asked(der)))
                yield der, _MOST_OUTPUT * complex(most, most)
        for load in network.loads:
            asked = self._asked(load)
            if given := complex(max(0, -asked.real), max(0, -asked.imag)):
                above_nominal = max(1, abs(self._drawn_before(load)) / (abs(load.peak) or 1))
                yield load, _MOST_OUTPUT * above_nominal * given

    def capacity(self, branch: Branch) -> float:
        """The kVA through its first terminal, at the highest current and voltage."""
        ranges, gauges, bus = self.ranges, self.ranges.gauges, self.network.buses[branch.buses[0]]
        currents = gauges.by_element.get((branch.name, Kind.LOADING), [])[: branch.phases]
        if not currents or bus.neutral != GROUND or len(set(branch.buses)) != 2:
            return math.inf
        voltages = gauges.by_element.get((branch.buses[0], Kind.VOLTAGE), [])
        per_unit = max((ranges.high[g] + ranges.tolerance[g] for g in voltages), default=math.inf)
        amps = sum((ranges.high[g] + ranges.tolerance[g]) * self._bases[g] for g in currents)
        across_lines = branch.windings and branch.phases == 1 and GROUND not in branch.nodes[:2]
        return float(amps * per_unit * bus.kv / (1 if across_lines else math.sqrt(3)))

    def usable_branches(self) -> Iterator[Branch]:
        network, problem, start = self.network, self.problem, self.problem.start
        for name, branch in network.branches.items():
            may_be_closed = name not in network.switches or name in start.closed
            is_restorable = all(problem.restorable[network.zone_of[bus]] for bus in branch.buses)
            if is_restorable and (may_be_closed or start.may_operate(name)):
                yield branch

    def _asked(self, device: Device) -> complex:
        """Its kvar are right only if its shape keeps its power factor."""
        return complex(device.peak * self._shapes[device.shape].real)

    def _drawn_before(self, load: Device) -> complex:
        return complex(self.network.volts[load.nodes] @ load.amps.conj()) / 1e3

    def _least_share(self, load: Device, drawn: float, asked: float, exponent: float) -> float:
        share = min(max(drawn / asked, 0.0), 1.0) if asked else 0
        if not exponent:  # one that drew less is below the range of its model already
            return share * (share >= 0.99)
        network, lowest = self.network, max(self.voltage_range(load.bus)[0], LOWEST_LOAD_MODEL_PU)
        before = float(np.abs(network.volts[load.nodes] / network.base_volts[load.nodes]).max())
        return share * min(1, lowest / max(before, 1)) ** exponent
