"""The most that any plan could restore, by two proofs that owe nothing to the linear model."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from cosim.base.arrays import Floats
from cosim.network.demand import SETTLED
from cosim.network.elements import GROUND, Branch
from cosim.network.gauges import Bounds, Kind
from cosim.network.outage import Outage
from cosim.network.shapes import IDLE_BELOW
from cosim.opendss.preparation import LOWEST_LOAD_MODEL_PU
from cosim.planning.rounds import Bound

_CONNECTIVITY = "connectivity alone, whatever the limits"
_RATINGS = "the ratings, at the highest voltage and the least demand"
_MOST_OUTPUT = 1.25  # of what a unit asks to give: at a high voltage it acts as an impedance
_LARGEST = 10**9  # the flow is in whole units


def find_bound(outage: Outage, bounds: Bounds, restored_kw: float) -> Bound:
    kw = float(outage.network.load_kw[outage.within_reach].sum())
    by_ratings = _by_ratings(outage, bounds) if restored_kw < kw - 0.005 else kw
    kw, model = min((round(kw, 2), _CONNECTIVITY), (math.ceil(100 * by_ratings) / 100, _RATINGS))
    return Bound(kw, model, round(max(0.0, 1 - restored_kw / kw), 4) if kw else 0.0)


def _by_ratings(outage: Outage, bounds: Bounds) -> float:
    """A maximum flow of kW from bus to bus, with every usable switch closed and with no losses.

    Each load draws the least that its model can, and each unit gives its rating. A load whose shape
    is negative is a unit too. The healthy load has to be served, so the rest of the flow is the
    most that the lost load can draw.
    """
    network, demand = outage.network, _least_demand(outage, bounds)
    index = {
        bus: place for place, bus in enumerate(network.buses, start=2)
    }  # after source and sink
    restorable = {bus for bus in index if outage.restorable[network.zone_of[bus]]}
    arcs = [
        (0, index[network.sources[name].bus], math.inf)
        for name in outage.closed.intersection(network.sources)
    ]
    for name, unit in network.generators.items():
        arcs.append((0, index[unit.bus], 1.004 * unit.kw * outage.may_operate(name)))
    returns = outage.scenario.time.pv_reconnect_minutes is not None
    shapes = outage.demand.shapes(SETTLED).real
    for der, given in zip(network.ders, network.der_kw.tolist(), strict=True):
        if outage.after.live[network.zone_of[der.bus]] or (returns and der.is_pv):
            most = max(abs(der.kva), given, -der.peak.real * shapes[der.shape])
            arcs.append((0, index[der.bus], _MOST_OUTPUT * most))
    for load in network.loads:
        if (exported := -load.peak.real * shapes[load.shape]) > 0:
            arcs.append((0, index[load.bus], _MOST_OUTPUT * exported))
    for name, branch in network.branches.items():
        usable = name not in network.switches or name in outage.closed or outage.may_operate(name)
        if usable and restorable.issuperset(branch.buses):
            kw = _capacity(branch, outage, bounds) if len(set(branch.buses)) == 2 else math.inf
            for far in set(branch.buses) - {branch.buses[0]}:
                arcs += [
                    (index[branch.buses[0]], index[far], kw),
                    (index[far], index[branch.buses[0]], kw),
                ]
    healthy, lost = outage.served_before & ~outage.lost, outage.within_reach
    arcs += [
        (index[network.loads[load].bus], 1, demand[load]) for load in np.flatnonzero(healthy | lost)
    ]
    tails, heads, sizes = map(np.array, zip(*arcs, strict=True))
    total = demand.sum() + 1
    scale = _LARGEST / (2 * total)
    ends = tails.astype(np.int32), heads.astype(np.int32)  # as older versions of scipy need them
    graph = sparse.csr_array((np.minimum(sizes, total) * scale, ends), (len(index) + 2,) * 2)
    graph.data = np.ceil(np.minimum(graph.data, total * scale))
    drawn = maximum_flow(graph.astype(np.int32), 0, 1).flow_value / scale - demand[healthy].sum()
    # The loads that draw least for their kW go first.
    nominal, least = network.load_kw[lost], demand[lost] + 1e-9
    order = np.argsort(least / np.maximum(nominal, 1e-9))
    return float(
        np.interp(drawn + 1e-3, np.cumsum([0, *least[order]]), np.cumsum([0, *nominal[order]]))
    )


def _least_demand(outage: Outage, bounds: Bounds) -> Floats:
    """In the settled state. Where no limit binds, a load is taken to stay above 0.7 pu."""
    network, gauges = outage.network, bounds.gauges
    shapes, least = outage.demand.shapes(SETTLED).real, np.zeros(len(network.loads))
    is_idle = np.abs(outage.demand.shapes(0).real) <= IDLE_BELOW  # so its model was never seen
    for place, load in enumerate(network.loads):
        drawn = (network.volts[load.nodes] @ load.amps.conj()).real / 1e3
        is_known = load.peak.real and not is_idle[load.shape]
        share = min(1.0, float(drawn / load.peak.real)) if is_known else 0
        if load.exponent:
            own = gauges.by_element.get((load.bus, Kind.VOLTAGE), [])
            lowest = max(
                float((bounds.low - bounds.tolerance)[own].min(initial=1)), LOWEST_LOAD_MODEL_PU
            )
            before = float(np.abs(network.volts[load.nodes] / network.base_volts[load.nodes]).max())
            share *= min(1, lowest / max(before, 1)) ** load.exponent
        elif share < 0.99:  # it is below the range of its model already
            share = 0
        least[place] = max(0, load.peak.real * share * shapes[load.shape])
    return least


def _capacity(branch: Branch, outage: Outage, bounds: Bounds) -> float:
    """The kW through its first terminal, with every phase at its highest current and voltage."""
    gauges, bus = bounds.gauges, outage.network.buses[branch.buses[0]]
    currents = gauges.by_element.get((branch.name, Kind.LOADING), [])[: branch.phases]
    if not currents or bus.neutral != GROUND:
        return math.inf
    voltages = gauges.by_element.get((branch.buses[0], Kind.VOLTAGE), [])
    per_unit = max((bounds.high[g] + bounds.tolerance[g] for g in voltages), default=math.inf)
    amps = sum((bounds.high[g] + bounds.tolerance[g]) * gauges.base[g] for g in currents)
    across_lines = branch.windings and branch.phases == 1 and GROUND not in branch.nodes[:2]
    return float(amps * per_unit * bus.kv / (1 if across_lines else math.sqrt(3)))
