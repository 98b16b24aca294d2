"""The most that any plan could restore, by three proofs that owe nothing to the search."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from cosim.base.budget import times_the_usual
from cosim.network.gauges import Ranges
from cosim.network.problem import Problem
from cosim.optimize.most_load import most_restored_kw
from cosim.planning.proving.extremes import Extremes
from cosim.planning.proving.one_phase import is_balanced, nodes_and_ways
from cosim.planning.rounds import Bound

_CONNECTIVITY = "connectivity alone, whatever the limits"
_REPAIRS = "all that is lost, since the jobs can bring it back"
_RATINGS = "the ratings, at the highest voltage and the least demand"
_ZONES = "the ratings, with whole zones that are fed radially"
_VOLTAGE = "the ratings and the lowest voltage, with whole zones that are fed radially"
_LARGEST = 10**9  # the flow is in whole units
# The proof by whole zones, at the usual time limit: the most buses for which it is sought, and its
# nodes of branch and bound times the square of the buses.
_MOST_BUSES, _BRANCHING_WORK = 300, 20_000


def find_bound(problem: Problem, ranges: Ranges, restored_kw: float, in_full: bool = True) -> Bound:
    """Load that a log has restored counts too, as it does in `restored_kw`.

    Each proof is tried only while the plan falls short of those before it, and the slow one only
    `in_full`.
    """
    load_kw, start = problem.network.load_kw, problem.start
    if problem.jobs_left:
        return _beside(restored_kw, round(float(load_kw[start.lost].clip(0).sum()), 2), _REPAIRS)
    back_already = float(load_kw[start.lost & start.on].sum())
    kw = round(back_already + float(load_kw[problem.within_reach].sum()), 2)
    bound, extremes = _beside(restored_kw, kw, _CONNECTIVITY), Extremes(problem, ranges)
    for proof in [_by_ratings, _by_whole_zones] if in_full else [_by_ratings]:
        if restored_kw < bound.kw - 0.005:
            kw, model = proof(extremes)
            if back_already + kw < bound.kw - 0.01:
                bound = _beside(restored_kw, math.ceil(100 * (back_already + kw)) / 100, model)
    return bound


def beside_a_plan(bound: Bound, restored_kw: float) -> Bound:
    return _beside(restored_kw, bound.kw, bound.model)


def _beside(restored_kw: float, kw: float, model: str) -> Bound:
    return Bound(kw, model, round(max(0.0, 1 - restored_kw / kw), 4) if kw else 0.0)


def _by_whole_zones(extremes: Extremes) -> tuple[float, str]:
    more = times_the_usual(extremes.problem.scenario.solver.time_limit)
    if (buses := len(extremes.network.buses)) > _MOST_BUSES * more**0.5:
        return math.inf, ""
    if not (graph := nodes_and_ways(extremes, balanced := is_balanced(extremes))):
        return math.inf, ""
    branchings = int(np.clip(_BRANCHING_WORK * more**3 / buses**2, 1, 10_000))
    # Less a watt, lest the solver's rounding add a hundredth to an exact sum of loads.
    return most_restored_kw(*graph, branchings) - 1e-3, _VOLTAGE if balanced else _ZONES


def _by_ratings(extremes: Extremes) -> tuple[float, str]:
    """A maximum flow of kW from bus to bus, with every usable switch closed and with no losses.

    Each load draws the least that its model can, and each unit gives its rating. A load whose shape
    is negative is a unit too. The healthy load has to be served, so the rest of the flow is the
    most that the lost load can draw.
    """
    problem, network, demand = extremes.problem, extremes.network, extremes.least_demand().real
    index = {bus: place for place, bus in enumerate(network.buses, start=2)}  # after source, sink
    arcs = [
        (0, index[network.sources[name].bus], math.inf)
        for name in network.sources
        if name in problem.supplies
    ]
    for name, unit in network.generators.items():
        arcs.append((0, index[unit.bus], 1.004 * unit.kw * (name in problem.supplies)))
    arcs += [(0, index[device.bus], given.real) for device, given in extremes.injections()]
    for branch in extremes.usable_branches():
        near, kw = index[branch.buses[0]], extremes.capacity(branch)
        for far in (index[bus] for bus in set(branch.buses) - {branch.buses[0]}):
            arcs += [(near, far, kw), (far, near, kw)]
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
    sums = np.cumsum([0, *least[order]]), np.cumsum([0, *nominal[order]])
    return float(np.interp(drawn + 1e-3, *sums)), _RATINGS
