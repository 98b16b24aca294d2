"""The most that any plan could restore, by two proofs that owe nothing to the linear model."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from cosim.base.arrays import Floats
from cosim.network.demand import SETTLED
from cosim.network.elements import GROUND, Branch
from cosim.network.gauges import Bounds, Kind
from cosim.network.problem import Problem
from cosim.network.shapes import IDLE_BELOW
from cosim.opendss.preparation import LOWEST_LOAD_MODEL_PU
from cosim.planning.rounds import Bound

_CONNECTIVITY = "connectivity alone, whatever the limits"
_REPAIRS = "all that is lost, since the jobs can bring it back"
_RATINGS = "the ratings, at the highest voltage and the least demand"
_MOST_OUTPUT = 1.25  # of what a unit asks to give: at a high voltage it acts as an impedance
_LARGEST = 10**9  # the flow is in whole units


def find_bound(problem: Problem, bounds: Bounds, restored_kw: float) -> Bound:
    """Load that a log has restored counts too, as it does in `restored_kw`."""
    load_kw, start = problem.network.load_kw, problem.start
    if problem.jobs_left:
        kw = round(float(load_kw[start.lost].clip(0).sum()), 2)
        return Bound(kw, _REPAIRS, round(max(0.0, 1 - restored_kw / kw), 4) if kw else 0.0)
    back_already = float(load_kw[start.lost & start.on].sum())
    kw = back_already + float(load_kw[problem.within_reach].sum())
    by_ratings = back_already + _by_ratings(problem, bounds) if restored_kw < kw - 0.005 else kw
    kw, model = min((round(kw, 2), _CONNECTIVITY), (math.ceil(100 * by_ratings) / 100, _RATINGS))
    return Bound(kw, model, round(max(0.0, 1 - restored_kw / kw), 4) if kw else 0.0)


def _by_ratings(problem: Problem, bounds: Bounds) -> float:
    """A maximum flow of kW from bus to bus, with every usable switch closed and with no losses.

    Each load draws the least that its model can, and each unit gives its rating. A load whose shape
    is negative is a unit too. The healthy load has to be served, so the rest of the flow is the
    most that the lost load can draw.
    """
    network, demand = problem.network, _least_demand(problem, bounds)
    index = {
        bus: place for place, bus in enumerate(network.buses, start=2)
    }  # after source and sink
    restorable = {bus for bus in index if problem.restorable[network.zone_of[bus]]}
    arcs = [
        (0, index[network.sources[name].bus], math.inf)
        for name in network.sources
        if name in problem.supplies
    ]
    for name, unit in network.generators.items():
        arcs.append((0, index[unit.bus], 1.004 * unit.kw * (name in problem.supplies)))
    returns = problem.scenario.time.pv_reconnect_minutes is not None
    shapes = problem.demand.shapes(SETTLED).real
    running = (problem.start.der_from < math.inf).tolist()
    for der, given, runs in zip(network.ders, network.der_kw.tolist(), running, strict=True):
        if runs or (returns and der.is_pv):
            most = max(abs(der.kva), given, -der.peak.real * shapes[der.shape])
            arcs.append((0, index[der.bus], _MOST_OUTPUT * most))
    for load in network.loads:
        if (exported := -load.peak.real * shapes[load.shape]) > 0:
            arcs.append((0, index[load.bus], _MOST_OUTPUT * exported))
    for name, branch in network.branches.items():
        usable = (
            name not in network.switches
            or name in problem.start.closed
            or problem.start.may_operate(name)
        )
        if usable and restorable.issuperset(branch.buses):
            kw = _capacity(branch, problem, bounds) if len(set(branch.buses)) == 2 else math.inf
            for far in set(branch.buses) - {branch.buses[0]}:
                arcs += [
                    (index[branch.buses[0]], index[far], kw),
                    (index[far], index[branch.buses[0]], kw),
                ]
    healthy, lost = problem.start.on & ~problem.start.may_stay_off, problem.within_reach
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


def _least_demand(problem: Problem, bounds: Bounds) -> Floats:
    """In the settled state. Where no limit binds, a load is taken to stay above 0.7 pu."""
    network, gauges = problem.network, bounds.gauges
    shapes, least = problem.demand.shapes(SETTLED).real, np.zeros(len(network.loads))
    # The model of a load that is idle before the fault was never seen.
    is_idle = np.abs(problem.demand.shapes(problem.timeline.fault_minute).real) <= IDLE_BELOW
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


def _capacity(branch: Branch, problem: Problem, bounds: Bounds) -> float:
    """The kW through its first terminal, with every phase at its highest current and voltage."""
    gauges, bus = bounds.gauges, problem.network.buses[branch.buses[0]]
    currents = gauges.by_element.get((branch.name, Kind.LOADING), [])[: branch.phases]
    if not currents or bus.neutral != GROUND:
        return math.inf
    voltages = gauges.by_element.get((branch.buses[0], Kind.VOLTAGE), [])
    per_unit = max((bounds.high[g] + bounds.tolerance[g] for g in voltages), default=math.inf)
    amps = sum((bounds.high[g] + bounds.tolerance[g]) * gauges.base[g] for g in currents)
    across_lines = branch.windings and branch.phases == 1 and GROUND not in branch.nodes[:2]
    return float(amps * per_unit * bus.kv / (1 if across_lines else math.sqrt(3)))
