"""Builds each section's circuit once for a network.

A fault leaves most sections as they were, so the cases of a sweep and the re-plans of a storm day
ask for the same circuits again. A circuit knows only the wires, and nothing of loads or limits.
"""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

from cosim.linear.circuit import Circuit, entry_by_link, entry_by_sources
from cosim.linear.contents import Contents
from cosim.linear.sections import Section
from cosim.network.elements import Network
from cosim.network.links import Link

_MOST_BYTES = 32_000_000  # that are kept for one network
_known = WeakKeyDictionary[Network, dict[Hashable, Circuit]]()


def circuit_of(
    network: Network, section: Section, contents: Contents, feed: Link | tuple[str, ...]
) -> Circuit:
    """The section is fed through a link, or by the sources or the generator of these names."""
    known = _known.setdefault(network, {})
    names = feed.switches if isinstance(feed, Link) else feed
    key = tuple(section.zones), tuple(contents.branches), names
    if circuit := known.get(key):
        return circuit
    if isinstance(feed, Link):
        entry = entry_by_link(network, feed, section)
    else:
        supplies = {**network.sources, **network.generators}
        entry = entry_by_sources(network, [supplies[name] for name in feed])
    circuit = Circuit(contents.nodes, contents.branches, entry)
    if circuit.nbytes + sum(each.nbytes for each in known.values()) > _MOST_BYTES:
        known.clear()
    if circuit.nbytes <= _MOST_BYTES:
        known[key] = circuit
    return circuit
