"""Which relays, reclosers and fuses lie between each bus and its supply.

Only those with a setting against overcurrent count. In a closed loop, the shortest way does.
"""

from collections import defaultdict
from dataclasses import dataclass

from cosim.network.elements import GRID, Network, Protector
from cosim.network.supply import Supply

Devices = tuple[Protector, ...]  # the one nearest to the supply first


@dataclass(frozen=True)
class Feed:
    """How a bus is fed: from which bus, through which branches, and past which devices."""

    bus: str
    near: str | None  # None where a walk starts, and at a source
    branches: tuple[str, ...]
    devices: Devices


class Upstream:
    def __init__(self, network: Network) -> None:
        self.network, self.devices = network, overcurrent_devices(network)
        self._watching = defaultdict[str, Devices](tuple)
        for device in self.devices:
            self._watching[device.element] += (device,)
        self._wires: dict[str, dict[str, tuple[str, ...]]] = {}
        self._walks: dict[str, dict[str, Feed]] = {}
        for name, branch in network.branches.items() if self.devices else ():
            first, zone = branch.buses[0], network.zone_at(name)
            for other in dict.fromkeys(branch.buses[1:]) if name not in network.switches else ():
                for near, far in ((first, other), (other, first)) * (
                    network.zone_of[other] == zone
                ):
                    onward = self._wires.setdefault(near, {})
                    onward[far] = (*onward.get(far, ()), name)

    def entries(self, supply: Supply) -> dict[int, Feed]:
        """For each live zone, the bus at which it is fed, with all the devices on the way there."""
        network, found = self.network, dict[int, Feed]()
        for zone, bank in supply.feeds.items():
            buses, own = network.buses_of(bank[0]), self._on(tuple(bank))
            if (parent := supply.parent[zone]) == GRID:
                found[zone] = Feed(buses[0], None, tuple(bank), own)
            else:
                near, far = buses if network.zone_of[buses[0]] == parent else buses[::-1]
                above = found[parent].devices + self.walk(found[parent].bus)[near].devices
                found[zone] = Feed(far, near, tuple(bank), above + own)
        return found

    def walk(self, entry: str) -> dict[str, Feed]:
        """The buses of a zone that is fed at this one, the nearest first, with its own devices."""
        if entry not in self._walks:
            feeds = [Feed(entry, None, (), ())]
            seen = {entry}
            for feed in feeds:
                for far, names in self._wires.get(feed.bus, {}).items():
                    if far not in seen:
                        seen.add(far)
                        feeds.append(Feed(far, feed.bus, names, feed.devices + self._on(names)))
            self._walks[entry] = {feed.bus: feed for feed in feeds}
        return self._walks[entry]

    def _on(self, branches: tuple[str, ...]) -> Devices:
        return tuple(device for name in branches for device in self._watching.get(name, ()))


def overcurrent_devices(network: Network) -> Devices:
    """One that watches a load or a capacitor lies upstream of nothing."""
    carries = network.branches.keys() | network.sources.keys()
    return tuple(d for d in network.protectors if d.has_setting and d.element in carries)
