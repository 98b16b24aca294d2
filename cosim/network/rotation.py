"""Rule 4: a zone keeps its phase rotation, or its motors would run backwards.

The magnitudes of a power flow do not show that. The voltages at a switch's two ends before the
fault do: taken conductor by conductor, they turn the same way or they do not.
"""

from collections.abc import Iterable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from cosim.base.arrays import Complexes
from cosim.network.elements import GRID, Network
from cosim.network.supply import Supply

_LEAST_TURN = 0.2  # the sine of the angle between two phases; the halves of a split phase have 0

_swapping = WeakKeyDictionary[Network, dict[tuple[str, ...], bool]]()


def rotation_of(volts: Complexes) -> int:
    """1 if each conductor lags the one before it, -1 if it leads, and 0 if they do not turn."""
    if len(volts) < 2 or not volts.all():
        return 0
    volts = volts[:3] - (volts[:3].mean() if len(volts) > 2 else 0)
    turn = np.sin(np.angle(volts[0]) - np.angle(volts[1]))
    return int(np.sign(turn)) if abs(turn) > _LEAST_TURN else 0


def reverses_rotation(network: Network, path: Iterable[Sequence[str]]) -> bool:
    """Whether supply through these banks of switches, from a source on, arrives reversed."""
    return sum(_swap_phases(network, path)) % 2 == 1


def needs_its_rotation(network: Network, zones: Iterable[int]) -> bool:
    """Whether these zones had three phases before the fault. Single-phase load has no rotation."""
    buses = (network.buses[bus] for zone in zones for bus in network.zone_buses[zone])
    has_three = any(network.is_phase[list(bus.phases.values())].sum() >= 3 for bus in buses)
    return has_three and bool(network.was_live[list(zones)].any())


def reversed_zones(network: Network, supply: Supply) -> list[int]:
    """The live zones whose rotation is not what it was before the fault."""
    is_reversed = {GRID: False}
    for zone, swaps in zip(supply.feeds, _swap_phases(network, supply.feeds.values()), strict=True):
        is_reversed[zone] = is_reversed[supply.parent[zone]] ^ swaps
    return [
        zone for zone in supply.parent if is_reversed[zone] and needs_its_rotation(network, [zone])
    ]


def _swap_phases(network: Network, banks: Iterable[Sequence[str]]) -> Iterator[bool]:
    """For each bank of switches, whether it joins two rotations that differ."""
    known = _swapping.setdefault(network, {})
    for bank in map(tuple, banks):
        if bank not in known:
            near, far = (rotation_of(network.volts[side]) for side in _sides(network, bank))
            known[bank] = near * far < 0
        yield known[bank]


def _sides(network: Network, bank: Sequence[str]) -> tuple[list[int], list[int]]:
    """The phase nodes at the two ends of a bank, conductor by conductor."""
    near, far = list[int](), list[int]()
    lines = [network.branches[name] for name in bank if name in network.branches]
    for line in lines:
        ends = line.nodes.reshape(2, -1)
        is_turned = network.zone_at(line.name) != network.zone_at(lines[0].name)
        for one, other in (ends[::-1] if is_turned else ends).T.tolist():
            if network.node_phases[one] and one not in near:
                near.append(one)
                far.append(other)
    return near, far
