"""The network as buses and the ways between them, for `optimize.most_load`.

Voltage and kvar can be proven only where one phase stands for all three. Elsewhere only kW count.
"""

import math
from collections import defaultdict
from dataclasses import replace

import networkx as nx
import numpy as np

from cosim.base.arrays import Complexes
from cosim.network.elements import GROUND, Branch, Capacitor, Source
from cosim.optimize.most_load import SUPPLY, Node, Way
from cosim.planning.proving.extremes import Extremes

_CONVERGENCE_PU = 2e-4  # by which the engine's answer may differ from the true one
_GENERATOR_TOLERANCE = 1.004


def is_balanced(extremes: Extremes) -> bool:
    """Whether all phases carry the same, and every branch loses kW and kvar and gains none."""
    network = extremes.network
    devices = *network.loads, *network.ders
    if any(device.phases != 3 or set(device.nodes[3:]) - {GROUND} for device in devices):
        return False
    # The kvar of a ZIP load, or of a Generator that holds its voltage, has no known limit.
    if any(math.isinf(load.kvar_exponent) for load in network.loads):
        return False
    if any(unit.name.startswith("Generator.") for unit, _ in extremes.injections()):
        return False
    if not all(np.linalg.matrix_rank([s.real, s.imag], 1e-4) < 2 for s in network.shapes.levels.T):
        return False  # a shape changes the power factor
    shunts: list[Source | Capacitor] = [*network.sources.values(), *network.capacitors.values()]
    if not all(len(each.nodes) in (3, 6) and _is_symmetrical(each.admittance) for each in shunts):
        return False
    return all(map(_is_plain, extremes.usable_branches()))


def nodes_and_ways(extremes: Extremes, balanced: bool) -> tuple[dict[str, Node], list[Way]] | None:
    """None if a plan may end with a loop closed, since flows then divide as no tree has them."""
    problem, network = extremes.problem, extremes.network
    parallel: dict[frozenset[str], list[Branch]] = defaultdict(list)
    for branch in extremes.usable_branches():
        for far in set(branch.buses) - {branch.buses[0]}:
            parallel[frozenset({branch.buses[0], far})].append(branch)
    if _may_end_with_a_loop(extremes, parallel):
        return None
    ways = [_way(extremes, ends, branches, balanced) for ends, branches in parallel.items()]
    supplies: dict[str, Source] = {**network.sources, **network.generators}
    ways += [_supply(extremes, supplies[name], balanced) for name in problem.supplies]
    nodes = {}
    for bus in (bus for bus in network.buses if problem.restorable[network.zone_of[bus]]):
        low, high = extremes.voltage_range(bus)
        nodes[bus] = Node(network.zone_of[bus], low - _CONVERGENCE_PU, high + _CONVERGENCE_PU)
    _add_loads(extremes, nodes, balanced)
    if balanced:
        _add_shunts(extremes, nodes)
    return nodes, ways


def _may_end_with_a_loop(extremes: Extremes, parallel: dict[frozenset[str], list[Branch]]) -> bool:
    problem, network = extremes.problem, extremes.network
    closed, zones_joined = nx.MultiGraph(), defaultdict[frozenset[int], list[int]](list)
    for ends, branches in parallel.items():
        switches = [branch for branch in branches if branch.name in network.switches]
        zones = frozenset(network.zone_of[bus] for bus in ends)
        if len(switches) < len(branches) and len(zones) > 1:
            return True  # a neutral that runs past a switch
        if len(switches) < len(branches) or any(s.name in problem.start.closed for s in switches):
            closed.add_edge(*ends)
        if switches:
            zones_joined[zones].append(min(switch.phases for switch in switches))
    running = (name for name in problem.supplies if name in problem.start.closed)
    closed.add_edges_from((SUPPLY, network.buses_of(name)[0]) for name in running)
    has_a_spread_bank = any(len(each) > 1 and min(each) < 3 for each in zones_joined.values())
    return has_a_spread_bank or bool(closed and not nx.is_forest(closed))


def _way(extremes: Extremes, ends: frozenset[str], branches: list[Branch], balanced: bool) -> Way:
    network, (one, other) = extremes.network, sorted(ends)
    may_be_open = all(
        each.name in network.switches and extremes.problem.start.may_operate(each.name)
        for each in branches
    )
    way = Way((one, other), sum(map(extremes.capacity, branches)), may_be_open)
    kv = network.buses[one].kv
    # Behind a transformer or a regulator, the voltage is taken to be as high as it may be.
    if not balanced or len(branches) > 1 or branches[0].windings or network.buses[other].kv != kv:
        return way
    return replace(way, drop=2e-3 * _ohms(branches[0]) / kv**2)


def _supply(extremes: Extremes, source: Source, balanced: bool) -> Way:
    network, way = extremes.network, Way((SUPPLY, source.bus), math.inf, may_be_open=True)
    if unit := network.generators.get(source.name):
        way = replace(way, most=_GENERATOR_TOLERANCE * complex(unit.kw, unit.kvar) + (1 + 1j) / 100)
    may_follow_a_shape = not unit and extremes.problem.scenario.time.shapes != "none"
    if not balanced or may_follow_a_shape:
        return way
    kv, ohms = network.buses[source.bus].kv, 1 / _positive_sequence(source.admittance)
    emf = float(np.abs(source.emf).max()) * math.sqrt(3) / (1e3 * kv)
    return replace(way, drop=2e-3 * ohms / kv**2, emf=emf + _CONVERGENCE_PU)


def _add_loads(extremes: Extremes, nodes: dict[str, Node], balanced: bool) -> None:
    problem, least = extremes.problem, extremes.least_demand()
    healthy = problem.start.on & ~problem.start.may_stay_off
    for place in np.flatnonzero(healthy | problem.within_reach).tolist():
        load, kva = extremes.network.loads[place], least[place] if balanced else least[place].real
        if not (node := nodes.get(load.bus)):
            continue
        if healthy[place]:
            node.must_be_live = True
            node.kva += kva
        elif problem.rules.switchable[place]:
            node.switched.append((kva, load.kva.real))
        else:
            node.kva += kva
            node.restored_kw += load.kva.real
    for device, given in extremes.injections():
        if device.bus in nodes:
            nodes[device.bus].kva -= given if balanced else given.real


def _add_shunts(extremes: Extremes, nodes: dict[str, Node]) -> None:
    """Every bank is on, and every line charges, at the highest voltage."""
    network = extremes.network
    siemens = [
        (bank.bus, _positive_sequence(bank.admittance)) for bank in network.capacitors.values()
    ]
    for line in (branch for branch in network.branches.values() if _is_a_line(branch)):
        both_ends = _positive_sequence(line.admittance) + _positive_sequence(line.admittance[:, 3:])
        siemens += [(bus, 2 * both_ends) for bus in line.buses]  # all of it, if one end is open
    for bus, admittance in siemens:
        if node := nodes.get(bus):
            node.kva -= 1e3j * max(0, admittance.imag) * (node.high * network.buses[bus].kv) ** 2


def _is_plain(branch: Branch) -> bool:
    if branch.windings:
        return branch.phases == 3 and _has_no_neutral(branch)
    if not (_is_a_line(branch) and _is_symmetrical(branch.admittance)):
        return False
    return min((ohms := _ohms(branch)).real, ohms.imag) >= -1e-9 * abs(ohms)


def _is_a_line(branch: Branch) -> bool:
    return len(branch.nodes) == 6 and GROUND not in branch.nodes and len(set(branch.buses)) == 2


def _has_no_neutral(transformer: Branch) -> bool:
    ends = (transformer.nodes[transformer.terminal(end)] for end in range(len(transformer.buses)))
    return all(GROUND not in nodes[:3] and set(nodes[3:]) <= {GROUND} for nodes in ends)


def _is_symmetrical(admittance: Complexes) -> bool:
    """Each phase has the same admittance, and so has each pair of phases."""
    blocks = (admittance[:3, first : first + 3] for first in range(0, len(admittance), 3))
    return all(
        np.allclose(block, block[0, 1] + np.eye(3) * (block[0, 0] - block[0, 1]), 0, slack)
        for block in blocks
        for slack in [1e-6 * abs(block[0, 0])]
    )


def _positive_sequence(admittance: Complexes) -> complex:
    return complex(admittance[0, 0] - admittance[0, 1])


def _ohms(line: Branch) -> complex:
    return -1 / _positive_sequence(line.admittance[:, 3:])
