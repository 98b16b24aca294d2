"""Follows the earths that an order applies. No place may be live while it is earthed."""

import re
from collections.abc import Collection, Iterator

from cosim.network.elements import GRID, Network
from cosim.network.faults import zones_beside
from cosim.network.supply import trace
from cosim.orders.grammar import clauses

_EARTH = r"(earth|ground)(s|ing switch| switch)?\b(?! (trip|fault|relay|protection))"
_APPLIES = re.compile(rf"(apply|attach|install|fit|place|close|hang) (\w+ )*?{_EARTH}|{_EARTH}")
_REMOVES = re.compile(rf"(remove|lift|open|release) (\w+ )*?{_EARTH}|un(earth|ground)")


class Earths:
    def __init__(self, network: Network) -> None:
        self._network, self._zones = network, dict[str, list[int]]()

    def follow(self, action: str, element: str, closed: Collection[str]) -> None:
        """At a switch they are taken to be on its dead side, or on both if both are dead."""
        for words, _ in clauses(action):
            if _REMOVES.match(words):
                self._zones = {n: z for n, z in self._zones.items() if element and n != element}
            elif _APPLIES.match(words) and element in self._network.branches:
                live = trace(self._network, closed).live
                sides = [zone for zone in zones_beside(self._network, element) if zone != GRID]
                self._zones[element] = [zone for zone in sides if not live[zone]] or sides

    def on_live_places(self, closed: Collection[str]) -> Iterator[str]:
        """Each is given once."""
        live = trace(self._network, closed).live if self._zones else None
        for name in [
            n for n, zones in self._zones.items() if live is not None and live[zones].all()
        ]:
            del self._zones[name]
            yield name
