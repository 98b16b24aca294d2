"""One section as a linear circuit, fed from one side, solved at no load."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.base.arrays import Complexes, Ints
from cosim.linear.sections import Section
from cosim.network.elements import Branch, Network, Source
from cosim.network.links import Link

_BYTES_IN_AN_ENTRY = 24  # of a sparse matrix: a complex number and its index


@dataclass(frozen=True)
class Entry:
    """Branches into a section, whose far ends are held at `emf`."""

    branches: list[Branch]
    far_nodes: Ints
    emf: Complexes


def link_ends(network: Network, link: Link, section: Section) -> tuple[Ints, Ints]:
    """The link's nodes inside the section and outside it, conductor by conductor."""
    inside, outside = [], []
    for line in (network.branches[name] for name in link.switches):
        end = 0 if network.zone_of[line.buses[0]] in section.zones else 1
        inside.append(line.nodes[line.terminal(end)])
        outside.append(line.nodes[line.terminal(1 - end)])
    return np.concatenate(inside), np.concatenate(outside)


def without_common_mode(network: Network, nodes: Ints) -> Complexes:
    """A matrix that removes what three ungrounded wires have in common; else the identity."""
    floating = len(nodes) == 3 and not network.buses[network.node_buses[nodes[0]]].grounded
    return (np.eye(len(nodes)) - (1 / 3 if floating else 0)).astype(complex)


def entry_by_link(network: Network, link: Link, section: Section) -> Entry:
    near, far = link_ends(network, link, section)
    angles = np.angle(without_common_mode(network, near) @ network.volts[near])
    live = network.is_phase[near] & network.is_phase[far]
    emf = np.exp(1j * angles) * network.base_volts[far] * live
    return Entry([network.branches[name] for name in link.switches], far, emf)


def entry_by_sources(network: Network, sources: Sequence[Source]) -> Entry:
    branches, spare = [], len(network.node_names)
    for source in sources:
        inner = spare + np.arange(len(source.nodes))
        spare += len(inner)
        nodes = np.concatenate([inner, source.nodes])
        admittance = np.kron([[1, -1], [-1, 1]], source.admittance).astype(complex)
        branches.append(Branch("", ("", source.bus), nodes, len(inner), admittance, 0, 0))
    far = np.arange(len(network.node_names), spare)
    return Entry(branches, far, np.concatenate([source.emf for source in sources]))


class Circuit:
    """Vectors run over the section's nodes, then the entry's far nodes, then the ground."""

    def __init__(self, nodes: Ints, branches: Sequence[Branch], entry: Entry) -> None:
        branches = [*branches, *entry.branches]
        self.inner, self.size = len(nodes), len(nodes) + len(entry.far_nodes) + 1
        self.far, self.emf = slice(self.inner, self.size - 1), entry.emf
        known = np.concatenate([nodes, entry.far_nodes])
        self._local = np.full(known.max() + 2, self.size - 1)
        self._local[known] = np.arange(len(known))
        self._local[-1] = self.size - 1
        sizes = np.array([len(branch.nodes) for branch in branches])
        starts = np.cumsum(sizes) - sizes
        self.first_conductor = {b.name: s for b, s in zip(branches, starts.tolist(), strict=True)}
        self.conductor_nodes = np.concatenate([branch.nodes for branch in branches])
        ends = self.local(self.conductor_nodes)
        rows, columns, values = _entries(branches, starts)
        self.currents = sparse.csr_array((values, (rows, ends[columns])), (len(ends), self.size))
        self.admittance = sparse.csc_array((values, (ends[rows], ends[columns])), (self.size,) * 2)
        square = self.admittance[: self.inner, : self.inner]
        leak = 1e-9 + 1e-14 * np.abs(square.diagonal())  # so that no spare node floats
        self._square = sparse.csc_array(square + sparse.diags_array(leak))
        held = np.zeros((self.size, 1), dtype=complex)
        held[self.far, 0] = entry.emf
        self.no_load = self.solve(np.zeros_like(held), held)[:, 0]
        entries = self.currents.nnz + self.admittance.nnz + self._square.nnz
        self.nbytes = self._local.nbytes + _BYTES_IN_AN_ENTRY * entries

    def local(self, nodes: Ints) -> Ints:
        return self._local[nodes]

    def solve(self, drawn: Complexes, held: Complexes) -> Complexes:
        """Voltages, column by column, for currents drawn from nodes and far nodes held."""
        volts = held.copy()
        factors = splu(self._square)  # not kept, since they reserve many times their own size
        volts[: self.inner] = factors.solve(-(drawn + self.admittance @ held)[: self.inner])
        return volts


def _entries(branches: Sequence[Branch], starts: Ints) -> tuple[Ints, Ints, Complexes]:
    """The block-diagonal matrix of all admittances, over conductors."""
    by_size = defaultdict(list)
    for index, branch in enumerate(branches):
        by_size[len(branch.nodes)].append(index)
    rows, columns, values = [], [], []
    for size, indices in by_size.items():
        row, column = np.indices((size, size))
        rows.append((starts[indices, None, None] + row).ravel())
        columns.append((starts[indices, None, None] + column).ravel())
        values.append(np.array([branches[index].admittance for index in indices]).ravel())
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
