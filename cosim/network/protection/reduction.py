"""The network's admittance matrix, reduced to the nodes at which it is switched or measured.

The other nodes fall into small parts that touch only those, and are eliminated once. So any state
of the switches needs only a small matrix to be solved. With `kept` for the nodes that are left:

    Z of any two nodes = their `inner` Z, with every kept node grounded + transfer Z_kept transfer'
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.base.arrays import Complexes, Ints
from cosim.network.elements import Network, label_parts

Shunt = tuple[Ints, Complexes]  # the nodes of any element, and its admittance among them
_LEAK_SIEMENS = 1e-7  # from each node to the ground, so that none floats
_MOST_BUSES_IN_A_PART, _COLUMNS_AT_ONCE = 25, 32


class Reduction:
    """`transfer` gives each node's voltage from those of the kept nodes. Its last row is ground."""

    def __init__(self, network: Network, fixed: Sequence[Shunt], needed: Iterable[Ints]) -> None:
        """`fixed` are the elements that no switching changes. The `needed` nodes are kept."""
        count = len(network.node_names)
        is_kept = np.zeros(count + 1, dtype=bool)
        is_kept[np.concatenate([*needed, *_dividing_nodes(network)]).astype(int)] = True
        kept, inner = np.flatnonzero(is_kept[:-1]), np.flatnonzero(~is_kept[:-1])
        self.size = len(kept)
        self.place, self._inner_place = np.full((2, count + 1), -1)
        self.place[kept], self._inner_place[inner] = np.arange(len(kept)), np.arange(len(inner))
        matrix = assembled(fixed, count) + _LEAK_SIEMENS * sparse.eye_array(count, format="csr")
        within, across = matrix[inner][:, inner], matrix[inner][:, kept].tocoo()
        self._part = label_parts(len(inner), *within.tocoo().coords)
        self._factors = splu(within.tocsc())
        response = self._response_to(across)
        self.matrix = matrix[kept][:, kept] + across.T @ response
        rows = [response, sparse.eye_array(len(kept)), sparse.csr_array((1, len(kept)))]
        self.transfer = sparse.vstack(rows, format="csr")[np.argsort([*inner, *kept, count])]

    def inner_ohms(self, one: Ints, other: Ints) -> Complexes:
        """Between these nodes, pair by pair. One solve serves a node of every part."""
        one, other = self._inner_place[one], self._inner_place[other]
        part, turn = np.append(self._part, -1), np.append(_turns_within(self._part), -1)
        ohms = np.zeros(one.shape, dtype=complex)
        is_coupled = (one >= 0) & (part[one] == part[other])
        for first in range(0, turn.max() + 1, _COLUMNS_AT_ONCE):
            turns = np.arange(first, first + _COLUMNS_AT_ONCE)
            volts = self._factors.solve((turn[:-1, None] == turns).astype(complex))
            now = is_coupled & np.isin(turn[other], turns)
            ohms[now] = volts[one[now], turn[other[now]] - first]
        return ohms

    def _response_to(self, across: sparse.coo_array) -> sparse.csr_array:
        """The inner voltages for 1 V on each kept node. One solve serves a node of every part."""
        count, (rows, columns) = across.shape[0], across.coords
        pairs, pair = np.unique(self._part[rows] * self.size + columns, return_inverse=True)
        parts, touched = np.divmod(pairs, self.size)
        turn = _turns_within(parts)
        drawn = np.zeros((count, turn.max(initial=0) + 1), dtype=complex)
        np.add.at(drawn, (rows, turn[pair]), -across.data)
        turn_of = sparse.csr_array((turn + 1, (parts, touched)), across.shape)[self._part].tocoo()
        volts = self._factors.solve(drawn)[turn_of.coords[0], turn_of.data - 1]
        return sparse.csr_array((volts, turn_of.coords), (count, self.size))


def assembled(elements: Sequence[Shunt], count: int) -> sparse.csr_array:
    """The admittance matrix of these elements, over so many nodes. Node -1 is the ground."""
    by_size = defaultdict(list)
    for element in elements:
        by_size[len(element[0])].append(element)
    matrix = sparse.csr_array((count + 1, count + 1), dtype=complex)
    for size, alike in by_size.items():
        nodes, values = (np.array(each) for each in zip(*alike, strict=True))
        ends = np.repeat(nodes, size, axis=1).ravel(), np.tile(nodes, size).ravel()
        matrix += sparse.csr_array((values.ravel(), np.mod(ends, count + 1)), matrix.shape)
    return matrix[:count, :count]


def _turns_within(parts: Ints) -> Ints:
    """Numbers the members of each part, from 0."""
    order = np.argsort(parts, kind="stable")
    turns = np.empty_like(order)
    turns[order] = np.arange(len(parts)) - np.searchsorted(parts[order], parts[order])
    return turns


def _dividing_nodes(network: Network) -> Iterator[Ints]:
    """Those of the buses that cut the large zones into small parts."""
    wires = (branch for name, branch in network.branches.items() if name not in network.switches)
    graph = nx.Graph((branch.buses[0], bus) for branch in wires for bus in branch.buses[1:])
    size = dict.fromkeys(graph, 1)
    for near, far in reversed(list(nx.dfs_edges(graph))):
        if size[far] < _MOST_BUSES_IN_A_PART:
            size[near] += size[far]
        else:
            yield np.array(list(network.buses[far].nodes.values()))
