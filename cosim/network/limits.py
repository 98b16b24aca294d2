"""Rules 7 and 15: the range that the scenario gives each gauge."""

from dataclasses import replace
from functools import partial

import numpy as np

from cosim.base.arrays import Floats
from cosim.inputs.schema import Limits
from cosim.network.elements import Network, number_parts
from cosim.network.gauges import DEAD_BELOW_PU, Gauges, Kind, Ranges
from cosim.network.rules import Rules, is_all_below

_PHASE_LOST_BELOW = 0.6  # of its voltage before: loads between phases hold a dead one at up to half


def set_ranges(network: Network, gauges: Gauges, rules: Rules, before: Floats) -> Ranges:
    """The scenario's limits. `before` are the readings before the fault."""
    limits, binds = rules.scenario.limits, buses_with_limits(network, rules)
    ranges = partial(_ranges_within, network, gauges, rules, before, binds)
    cold = limits.with_cold_load()
    return replace(ranges(limits), while_cold=ranges(cold) if cold else None)


def _ranges_within(
    network: Network, gauges: Gauges, rules: Rules, before: Floats, binds: set[str], limits: Limits
) -> Ranges:
    low, high = np.full(len(gauges.kind), -np.inf), np.full(len(gauges.kind), np.inf)
    were_live = (gauges.kind == Kind.VOLTAGE) & (before >= DEAD_BELOW_PU)
    low[were_live] = _PHASE_LOST_BELOW * before[were_live]  # rule 4 holds below min_kv too
    voltages = np.array([element in binds for element in gauges.element]) & ~(
        before < DEAD_BELOW_PU
    )
    low[voltages], high[voltages] = limits.v_min, limits.v_max
    for name, branch in network.branches.items():
        ends = [bus in binds for bus in branch.buses]
        if branch.is_rated and name not in rules.unrated and sum(ends) >= 2:
            for gauge in gauges.by_element.get((name, Kind.LOADING), ()):
                if ends[(gauges.phase[gauge] - 1) // branch.terminal(0).stop]:  # not at a tertiary
                    high[gauge] = limits.max_loading
    for name, unit in network.generators.items():
        high[gauges.by_element[name, Kind.KW]] = unit.kw
        reactive = gauges.by_element[name, Kind.KVAR]
        low[reactive], high[reactive] = -unit.kvar, unit.kvar
    for gauge, sensor in gauges.sensors.items():
        high[gauge] = sensor.setting / gauges.base[gauge] * limits.max_pickup / 100
    return Ranges(gauges, low, high)


def buses_with_limits(network: Network, rules: Rules) -> set[str]:
    """Those at `min_kv` or above, and the low-voltage networks that can be fed another way.

    Such a network has a tie or a generator. A model with nothing but low voltage is one as well.
    """
    scenario, buses = rules.scenario, network.buses
    low = {name for name, bus in buses.items() if bus.kv < scenario.limits.min_kv}
    if is_all_below(network, scenario.limits.min_kv) and not scenario.states("limits.min_kv"):
        return set(buses)
    ties = network.switches.keys() - (network.normally_closed & network.closed_before)
    other_ways = {bus for name in (*ties, *network.generators) for bus in network.buses_of(name)}
    if low.isdisjoint(other_ways):
        return buses.keys() - low
    joins = (tuple(low.intersection(branch.buses)) for branch in network.branches.values())
    part = number_parts(list(low), list(filter(None, joins)))
    tied = {part[bus] for bus in low & other_ways}
    return {bus for bus in buses if bus not in low or part[bus] in tied}
