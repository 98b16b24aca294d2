"""The last line of defence: a verdict is worth nothing unless the state before the fault is sound.

The balance of power is checked at every solve, by the engine's wrapper.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.network.elements import GROUND, Network
from cosim.network.gauges import DEAD_BELOW_PU, Gauges, Kind
from cosim.network.supply import trace

NEAR_NOMINAL = 0.25  # pu, either way
DEMAND_AGREES_WITHIN = 0.15  # of a load, beyond what its voltage explains
MOST_DEMAND_AMISS = 0.25  # of all load
_NOISE = 1e-3  # in kW, and as a share of a load's kVA


def check_circuits(network: Network, circuit: Ints, model: str) -> None:
    """Refuses a bus whose nodes belong to circuits that different zones feed."""
    across = defaultdict(list)
    for name in network.closed_before.difference(network.sources):
        for pair in network.branches[name].nodes.reshape(2, -1).T:
            if network.node_phases[pair].all():
                for near, far in (pair, pair[::-1]):
                    across[circuit[near]].append((near, far))
    queue = [circuit[node] for s in network.sources.values() for node in s.nodes]
    fed_from = dict.fromkeys(queue, -1)
    for part in queue:
        for near, far in sorted(across[part]):
            if circuit[far] not in fed_from:
                fed_from[circuit[far]] = network.node_zones[near]
                queue.append(circuit[far])
    for name, bus in network.buses.items():
        parts = {circuit[node] for node in bus.phases.values()}
        if (
            len(parts) > 1
            and len({fed_from[p] for p in parts if p in fed_from} - {network.zone_of[name]}) > 1
        ):
            raise InputError(
                f"{model}: cosim cannot model bus {name}, whose phases belong to circuits that are "
                "fed from different places. Give each circuit a bus of its own."
            )


def check_state(network: Network, gauges: Gauges, model: str) -> Iterator[str]:
    """Yields warnings, and refuses what makes no sense."""
    live = trace(network, network.closed_before).live
    voltages = gauges.of(Kind.VOLTAGE)
    plus, minus = gauges.nodes.T
    pu = np.abs(network.volts[plus] - network.volts[minus]) / gauges.base[voltages]
    for name, source in network.sources.items():
        there = pu[gauges.by_element.get((source.bus, Kind.VOLTAGE), [])]
        if not len(there) or not abs(there.max() - 1) <= NEAR_NOMINAL:
            found = there.max(initial=0)
            raise InputError(f"{model}: {name} gives {found:.2f} pu before the fault. Check it.")
    used = live[gauges.zone[voltages]] & (pu >= DEAD_BELOW_PU)
    if len(odd := np.flatnonzero(used & (np.abs(pu - 1) > NEAR_NOMINAL))):
        names = listing(f"{gauges.name(gauge)} ({pu[gauge]:.2f} pu)" for gauge in odd.tolist())
        if len(odd) > used.sum() / 2:
            raise InputError(
                f"{model}: most voltages are far from nominal before the fault: {names}. "
                "Check the kV of the sources and transformers, or lower load_scale."
            )
        yield f"Far from the nominal voltage before the fault: {names}."
    if not network.loads:
        return
    served = live[network.load_zones]
    if (dead := ~served & (network.load_kw > 0)).any():
        kw = network.load_kw[dead].sum()
        yield f"{kw:,.0f} kW is dead before the fault, and stays so: {_loads(network, dead)}."
    by_node = np.zeros(len(network.volts))
    np.maximum.at(by_node, plus, pu)
    yield from _check_demand(network, by_node, served, model)


def _check_demand(network: Network, pu: Floats, served: Flags, model: str) -> Iterator[str]:
    """A load lies between a constant power and an impedance, unless it is rated or wired amiss."""
    nodes = np.concatenate([load.nodes for load in network.loads])
    amps = np.concatenate([load.amps for load in network.loads])
    starts = np.cumsum([0] + [len(load.nodes) for load in network.loads[:-1]])
    drawn = np.add.reduceat((network.volts[nodes] * amps.conj()).real, starts) / 1e3
    at = np.maximum.reduceat(np.where(nodes == GROUND, 0, pu[nodes]), starts)
    squared, kw = np.where(at < DEAD_BELOW_PU, 1, at) ** 2, network.peak_kw
    noise = _NOISE * (1 + np.abs([load.peak for load in network.loads]))
    least = kw * np.minimum(1, squared) * (1 - DEMAND_AGREES_WITHIN) - noise
    most = kw * np.maximum(1, squared) * (1 + DEMAND_AGREES_WITHIN) + noise
    served = served & (kw > 0)
    if (amiss := served & ~((least <= drawn) & (drawn <= most))).any():
        text = (
            f"OpenDSS draws {drawn[amiss].sum():,.0f} kW, and not the {kw[amiss].sum():,.0f} kW "
            f"that are stated, for {_loads(network, amiss)}. Check their kV and their nodes."
        )
        if not np.abs(drawn - kw)[amiss].sum() <= MOST_DEMAND_AMISS * kw[served].sum():
            raise InputError(f"{model}: the demand makes no sense before the fault: {text}")
        yield text


def _loads(network: Network, which: Flags) -> str:
    return listing(network.loads[index].name for index in np.flatnonzero(which))
